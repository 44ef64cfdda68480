"""Flask's session interface, translated for the core."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import flask
from flask.sessions import SessionInterface

from .._core import outgoing
from .._core.manager import Manager, stand_in
from .._core.notices import Once
from .._wire.headers import ERROR_BODY, ERROR_STATUS, Headers, concerns_session
from ..codec import Codec
from ..errors import scrubs_traceback
from ..session import Session, exchange_of, session_of
from ..wsgi import CookieSessionMiddleware, manager_of
from . import _layers, _overrides, _settings, _setup
from ._patches import give_error_page, unwrapped
from ._settings import ALL_SETTINGS, Arguments
from ._setup import Setup

_REPLACED = (
    "app.session_interface was replaced after CookieSession(app), so its codec, config, validate "
    "and revocations no longer apply. Install the other interface first, or leave it out."
)


class _OwnSession(Session):
    """One that the extension opened, and must save. A middleware saves its own."""

    __slots__ = ()


class Interface(SessionInterface):
    def __init__(self, app: flask.Flask, arguments: Arguments) -> None:
        """Checks the app's settings. The app still has its earlier interface."""
        earlier = app.session_interface
        if isinstance(earlier, Interface):
            earlier = earlier.earlier
        self.earlier: SessionInterface = earlier
        self._arguments = arguments
        self._once = Once()
        self._known: tuple[list[Any], Setup] | None = None  # Settings, and what they led to.

        _overrides.report_dropped(earlier)
        outer = _wrapping_manager(app)
        setup = self._setup(app, wrapped=outer is not None)
        self._first_setup = setup
        vars(self).update(setup.overrides)  # Other extensions ask the app's interface.
        if outer is None:
            setup.manager.check_server_limit(stacklevel=4)
        else:
            setup.require_fit_under(outer.codec)

    def require_fit_under(self, outer: Codec) -> None:
        """Our WSGI middleware calls this, if it is put around the app later."""
        self._first_setup.require_fit_under(outer)

    def _setup(self, app: flask.Flask, *, wrapped: bool) -> Setup:
        """For the app's settings as they are now, because apps and tests change them late."""
        settings = [wrapped, *map(app.config.get, ALL_SETTINGS)]
        known = self._known
        if known is None or known[0] != settings:
            setup = _setup.build(app, self._arguments, self.earlier, self._once, wrapped=wrapped)
            known = (list(map(_snapshot, settings)), setup)
            self._known = known
        return known[1]

    @scrubs_traceback
    def open_session(self, app: flask.Flask, request: flask.Request) -> Any:
        notes = vars(request)
        notes["cookiesession"] = None  # For `tear_down`: this request did come by here.
        try:
            session = self._open(app, request.environ)
        except Exception:  # From a revocation list or `validate`.
            give_error_page(session_of(stand_in(), _OwnSession))
            raise
        notes["cookiesession"] = session
        if type(session) is _OwnSession:
            exchange_of(session).cutoff.allow_moving()  # The app may call `save_session` early.
        return session

    def _open(self, app: flask.Flask, environ: dict[str, Any]) -> Session:
        session: Session | None = environ.get("cookiesession")
        if session is None:
            outer = _wrapping_manager(app)
            if outer is None:
                manager = self._setup(app, wrapped=False).manager
                return session_of(manager.open(environ), _OwnSession)
            # A test context does not pass through the middleware.
            session = session_of(outer.open(environ), _OwnSession)

        setup = self._setup(app, wrapped=True)
        rules = setup.manager.rules_for(environ)
        if rules is None:  # This app has no session on this path, whatever the middleware has.
            _layers.step_aside(session)
            return session_of(setup.manager.open(environ), _OwnSession)
        setup.require_fit_under(exchange_of(session).rules.sealer.codec)
        _layers.join(session, rules, environ)
        return session

    def save_session(self, app: flask.Flask, session: Any, response: flask.Response) -> None:
        session = unwrapped(session)
        _settings.report_overridden_lifetime(app, session, self._once)
        if type(session) is not _OwnSession:
            _layers.convert_now(session)
            return
        if self._first_setup.overrides:
            self._follow_overrides(app, session)

        exchange = exchange_of(session)
        if exchange.cutoff.lines:  # This is a second call, which decides afresh.
            _take_back(response, exchange.cutoff.lines)
        before = [header for header in response.headers if concerns_session(header[0])]
        environ = flask.request.environ
        after, failed = outgoing.commit(exchange, session, environ, response.status_code, before)
        if failed:
            if session is not unwrapped(flask.session):
                session.save()  # In session_transaction() nobody would see a 500, so raise.
            _make_plain_500(response)
        if after is not before:
            _replace_headers(response, before, after)
        if response.is_streamed:
            response.call_on_close(partial(outgoing.finish, exchange, session))

    def _follow_overrides(self, app: flask.Flask, session: Session) -> None:
        if exchange_of(session).incoming.no_session or _wrapping_manager(app):
            return
        setup = self._setup(app, wrapped=False)
        if setup.overrides:
            _overrides.follow(app, setup.overrides, setup.manager, session)

    def tear_down(self, app: flask.Flask, error: BaseException | None) -> None:
        """Flask skips `save_session` when an `after_request` function raises."""
        notes = vars(unwrapped(flask.request))
        session = notes.get("cookiesession")
        if type(session) is _OwnSession:
            exchange = exchange_of(session)
            exchange.cutoff.stop_moving()
            if error is not None or exchange.cutoff.passed:
                outgoing.finish(exchange, session, streamed=False)
        elif "cookiesession" not in notes and not isinstance(app.session_interface, Interface):
            self._once.warn(_REPLACED)


def _snapshot(setting: Any) -> Any:
    """A copy of a list, so that a later change in place shows."""
    if type(setting) in (list, set):
        return setting.copy()
    return setting


def _wrapping_manager(app: flask.Flask) -> Manager | None:
    """That of our WSGI middleware, if it is somewhere around `app.wsgi_app`."""
    layer: object = app.wsgi_app
    while layer is not None:
        if isinstance(layer, CookieSessionMiddleware):
            return manager_of(layer)
        # By convention a middleware keeps what it wraps in `app`.
        layer = getattr(layer, "__dict__", {}).get("app")
    return None


def _take_back(response: flask.Response, our_lines: Sequence[str]) -> None:
    lines = response.headers.getlist("Set-Cookie")
    response.headers.setlist("Set-Cookie", [line for line in lines if line not in our_lines])


def _replace_headers(response: flask.Response, before: Headers, after: Headers) -> None:
    for name, _ in before:
        response.headers.remove(name)
    for name, value in after:
        response.headers.add(name, value)


def _make_plain_500(response: flask.Response) -> None:
    if hasattr(response.response, "close"):
        response.response.close()
    response.status = ERROR_STATUS
    response.direct_passthrough = False
    response.set_data(ERROR_BODY)
    response.headers.clear()
