"""Flask's session interface, translated for the core."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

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
from . import _layers, _overrides, _remember_me, _settings, _setup
from ._patches import give_error_page_a_session, unwrapped
from ._settings import ALL_SETTINGS, Arguments
from ._setup import Setup

_REPLACED = (
    "app.session_interface was replaced after CookieSession(app), so its codec, config, validate "
    "and revocations no longer apply. Install the other interface first, or leave it out."
)


class _OwnSession(Session):
    """A session that the extension opened, and so must save. A middleware saves its own."""

    __slots__ = ()


class _CachedSetup(NamedTuple):
    """The values of the app's settings when we last read them, and the setup that they gave."""

    settings: list[Any]
    setup: Setup


class Interface(SessionInterface):
    """Our `app.session_interface`. The one that it replaces is called the earlier interface."""

    def __init__(self, app: flask.Flask, arguments: Arguments) -> None:
        """Check the app's settings. This does not install the interface: the caller does that."""
        earlier = app.session_interface
        if isinstance(earlier, Interface):  # The extension is being installed a second time.
            earlier = earlier.earlier
        self.earlier: SessionInterface = earlier
        self._arguments = arguments
        self._once = Once()
        self._cached: _CachedSetup | None = None

        _overrides.report_dropped(earlier)
        outer = _wrapping_manager(app)
        setup = self._setup(app, wrapped=outer is not None)
        self._first_setup = setup
        # Other extensions call `get_cookie_name` and the like on the app's interface. We take over
        # the earlier interface's overrides, so that they get the same answers as before.
        for name, method in setup.overrides.items():
            setattr(self, name, method)
        if outer is None:
            setup.manager.check_server_limit(stacklevel=4)  # Warns at the call of `init_app`.
        else:
            setup.require_fit_under(outer.codec)

    def require_fit_under(self, outer: Codec) -> None:
        """Our WSGI middleware calls this with its codec, if it wraps the app after `init_app`."""
        self._first_setup.require_fit_under(outer)

    def _setup(self, app: flask.Flask, *, wrapped: bool) -> Setup:
        """The setup for the app's current settings, which apps and tests may change at any time.

        `wrapped` says that our WSGI middleware is around the app.
        """
        settings = [wrapped, *map(app.config.get, ALL_SETTINGS)]
        cached = self._cached
        if cached is not None and cached.settings == settings:
            return cached.setup
        setup = _setup.build(app, self._arguments, self.earlier, self._once, wrapped=wrapped)
        snapshots = [_snapshot(setting) for setting in settings]
        self._cached = _CachedSetup(snapshots, setup)
        return setup

    @scrubs_traceback
    def open_session(self, app: flask.Flask, request: Any) -> Any:
        # The attribute tells `tear_down` that Flask has called us, even if we go on to raise.
        request.cookiesession = None
        try:
            session = self._open(app, request.environ)
        except Exception:  # From a revocation list or `validate`.
            give_error_page_a_session(session_of(stand_in(), _OwnSession))
            raise
        request.cookiesession = session
        exchange = exchange_of(session)
        if exchange.incoming.just_ended:
            _remember_me.ignore_cookie(app, request, session)
        if type(session) is _OwnSession:
            # The app may call `save_session` itself, before Flask does. A write between the two
            # calls is still saved, so it must not be logged as too late.
            exchange.cutoff.expect_more_saves()
        return session

    def _open(self, app: flask.Flask, environ: dict[str, Any]) -> Session:
        session: Session | None = environ.get("cookiesession")  # Our middleware puts it there.
        if session is None:
            outer = _wrapping_manager(app)
            if outer is None:
                manager = self._setup(app, wrapped=False).manager
                return session_of(manager.open(environ), _OwnSession)
            # The middleware is there, but a test's request context does not pass through it.
            session = session_of(outer.open(environ), _OwnSession)

        setup = self._setup(app, wrapped=True)
        rules = setup.manager.rules_for(environ)
        if rules is None:  # This app has no session on this path, whatever the middleware has.
            _layers.step_aside(session)
            return session_of(setup.manager.open(environ), _OwnSession)
        setup.require_fit_under(exchange_of(session).rules.sealer.codec)
        _layers.join(session, rules)
        return session

    def save_session(self, app: flask.Flask, session: Any, response: flask.Response) -> None:
        session = unwrapped(session)
        _settings.report_overridden_lifetime(app, session, self._once)
        if type(session) is not _OwnSession:  # The middleware will save it.
            _layers.convert_now(session)
            return
        if self._first_setup.overrides:
            self._follow_overrides(app, session)

        exchange = exchange_of(session)
        if exchange.cutoff.lines:  # This is a second save, which replaces the first.
            _take_back(response, exchange.cutoff.lines)
        before = [(name, value) for name, value in response.headers if concerns_session(name)]
        environ = flask.request.environ
        after, failed = outgoing.commit(exchange, session, environ, response.status_code, before)
        if failed:
            if session is not unwrapped(flask.session):
                # This is a test's `session_transaction()`, where nobody would see a 500. So we
                # call `save()`, which raises the `EncodeError`.
                session.save()
            _make_plain_500(response)
        if after is not before:
            _replace_headers(response, before, after)
        if response.is_streamed:
            response.call_on_close(partial(outgoing.finish, exchange, session))

    def _follow_overrides(self, app: flask.Flask, session: Session) -> None:
        # Under the middleware the overrides do not count, because its config describes the cookie.
        if exchange_of(session).incoming.no_session or _wrapping_manager(app):
            return
        setup = self._setup(app, wrapped=False)
        if setup.overrides:
            _overrides.follow(app, setup.overrides, setup.manager, session)

    def tear_down(self, app: flask.Flask, error: BaseException | None) -> None:
        """Log any change that was not saved, once all of the app's code has run.

        `save_session` cannot do that. The app may write after it, and Flask skips it when an
        `after_request` function raises.
        """
        request = unwrapped(flask.request)
        session = getattr(request, "cookiesession", None)
        if type(session) is _OwnSession:
            exchange = exchange_of(session)
            exchange.cutoff.expect_no_more_saves()
            if error is not None or exchange.cutoff.passed:
                outgoing.finish(exchange, session, streamed=False)
            return
        # Another interface may wrap ours, which is fine as long as it calls ours.
        we_were_called = hasattr(request, "cookiesession")
        if not we_were_called and not isinstance(app.session_interface, Interface):
            self._once.warn(_REPLACED)


def _snapshot(setting: Any) -> Any:
    """The value to compare with later. A list or a set is copied, so a change in place shows."""
    if type(setting) in (list, set):
        return setting.copy()
    return setting


def _wrapping_manager(app: flask.Flask) -> Manager | None:
    """The manager of our WSGI middleware, if that is one of the layers of `app.wsgi_app`."""
    layer: object = app.wsgi_app
    while layer is not None:
        if isinstance(layer, CookieSessionMiddleware):
            return manager_of(layer)
        # By convention a middleware keeps what it wraps in `app`.
        attributes = getattr(layer, "__dict__", {})
        layer = attributes.get("app")
    return None


def _take_back(response: flask.Response, our_lines: Sequence[str]) -> None:
    """Remove the Set-Cookie lines that an earlier save gave this response."""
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
