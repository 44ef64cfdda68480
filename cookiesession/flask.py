"""The Flask extension: `CookieSession(app)` puts our session behind `flask.session`."""

from copy import copy
from functools import partial
from typing import Any, cast

import flask
from flask.sessions import SessionInterface, SessionMixin
from werkzeug.local import LocalProxy

from ._core import outgoing
from ._core.checks import Store, Validate, require_store, require_validate
from ._core.manager import Config, Manager, require_config, stand_in
from ._core.notices import Once
from ._frameworks import flask_app, flask_layers, flask_overrides
from ._frameworks.settings import may_compress, warn_of_unread_settings
from ._wire.headers import ERROR_BODY, ERROR_STATUS, concerns_session
from .codec import Codec, as_codec, require_stackable
from .errors import scrubs_traceback
from .keys import Key, Secret
from .session import Session, exchange_of, session_of
from .wsgi import CookieSessionMiddleware, manager_of

__all__ = ["CookieSession", "session"]

session = cast(Session, flask.session)  # Flask's own proxy, typed as what it stands for.

_REPLACED = (
    "app.session_interface was replaced after CookieSession(app), so its codec, config, validate "
    "and revocations no longer apply. Install the other interface first, or leave it out."
)
_NO_SETTINGS = "In Flask, give it to CookieSession(app, ...) as an argument."

SessionMixin.register(Session)


class CookieSession:
    """With no codec or no config, it follows the app's own session settings."""

    @scrubs_traceback
    def __init__(
        self,
        app: flask.Flask | None = None,
        codec: Codec | Secret | None = None,
        config: Config | None = None,
        *,
        validate: Validate | None = None,
        revocations: Store | None = None,
    ) -> None:
        require_validate(validate)
        require_store(revocations)
        require_config(config, revocations)
        self._arguments = None if codec is None else as_codec(codec), config, validate, revocations
        if app is not None:
            self.init_app(app)

    @scrubs_traceback
    def init_app(self, app: flask.Flask) -> None:
        """Install the session on `app`. Load the app's config first: it is checked here."""
        flask_app.require_flask(app)
        warn_of_unread_settings(app.config, (), _NO_SETTINGS)
        earlier = app.session_interface
        earlier = earlier.earlier if isinstance(earlier, _Interface) else earlier
        interface = _Interface(earlier, *self._arguments)
        outer = _wrapping_manager(app)
        manager = interface.manager(app, outer is not None)
        if outer is None:
            manager.check_server_limit(stacklevel=3)
        else:
            require_stackable(outer.codec, interface.codec)
        app.session_interface = interface
        app.extensions["cookiesession"] = self
        # First in the list, so that it runs last.
        app.teardown_request_funcs.setdefault(None, []).insert(0, partial(interface.tear_down, app))
        flask_app.let_json_see_through_the_proxy(app)


class _OwnSession(Session):
    """One that the extension opened, and must save. A middleware saves its own."""

    __slots__ = ()


class _Interface(SessionInterface):
    def __init__(
        self,
        earlier: Any,
        codec: Codec | None,
        config: Config | None,
        validate: Validate | None,
        store: Store | None,
    ) -> None:
        self.earlier, self.codec = earlier, codec
        self._config, self._validate, self._store = config, validate, store
        self._overrides = flask_overrides.find(earlier, follow=config is None)
        vars(self).update(self._overrides)  # Other extensions ask the app's interface.
        self._known: tuple[list[Any], Manager] | None = None
        self._once = Once()

    def manager(self, app: flask.Flask, wrapped: bool) -> Manager:
        """The manager for the app's settings as they are now: apps and tests change them late."""
        settings = [*map(app.config.get, flask_app.SETTINGS), wrapped and not app.secret_key]
        known = self._known
        if known is None or known[0] != settings:
            known = self._known = list(map(copy, settings)), self._build(app, wrapped)
        return known[1]

    @scrubs_traceback
    def _build(self, app: flask.Flask, wrapped: bool) -> Manager:
        # Under a middleware the app needs no key. A random one reads nothing.
        keyless = wrapped and not app.secret_key
        codec = self.codec or (as_codec(Key.generate()) if keyless else flask_app.codec(app))
        config, compress = self._config, may_compress(codec)
        if self._overrides:
            config = partial(
                flask_overrides.config_for_reading, app, self.get_cookie_name, compress
            )
        elif config is None:
            config = flask_app.config(app, {}, compress)
        defaults = flask_app.defaults(app, follow=self._config is None)
        return Manager(codec, config, self._validate, self._store, defaults)

    @scrubs_traceback
    def open_session(self, app: flask.Flask, request: flask.Request) -> Any:
        notes = vars(request)
        notes["cookiesession"] = None  # For `tear_down`: this request did come by here.
        try:
            session = notes["cookiesession"] = self._open(app, request.environ)
        except Exception:  # From a revocation list or `validate`.
            flask_app.give_error_page(session_of(stand_in(), _OwnSession))
            raise
        return session

    def _open(self, app: flask.Flask, environ: dict[str, Any]) -> Session:
        session: Session | None = environ.get("cookiesession")
        if session is None and (outer := _wrapping_manager(app)):  # A test context skips it.
            session = session_of(outer.open(environ), _OwnSession)
        if session is None:
            return session_of(self.manager(app, False).open(environ), _OwnSession)
        manager = self.manager(app, True)
        if rules := manager.rules_for(environ):
            flask_layers.join(session, rules)
            return session
        # This app has no session on this path, whatever the middleware has.
        flask_layers.step_aside(session)
        return session_of(manager.open(environ), _OwnSession)

    def save_session(self, app: flask.Flask, session: Any, response: flask.Response) -> None:
        session = _unwrapped(session)
        if type(session) is not _OwnSession:
            flask_layers.convert_now(session)
            return
        has_session = not exchange_of(session).incoming.no_session
        if self._overrides and has_session and not _wrapping_manager(app):
            flask_overrides.follow(app, self._overrides, self.manager(app, False), session)
        exchange, headers = exchange_of(session), response.headers
        before = [header for header in headers if concerns_session(header[0])]
        environ = flask.request.environ
        after, failed = outgoing.commit(exchange, session, environ, response.status_code, before)
        if failed:
            if session is not _unwrapped(flask.session):
                session.save()  # In session_transaction() nobody would see a 500, so raise.
            if hasattr(response.response, "close"):
                response.response.close()
            response.status, response.direct_passthrough = ERROR_STATUS, False
            response.set_data(ERROR_BODY)
            headers.clear()
        if after is not before:
            for name, _ in before:
                headers.remove(name)
            for name, value in after:
                headers.add(name, value)
        if response.is_streamed:
            response.call_on_close(partial(outgoing.finish, exchange, session))

    def tear_down(self, app: flask.Flask, error: BaseException | None) -> None:
        """Flask skips `save_session` when an `after_request` function raises."""
        notes = vars(_unwrapped(flask.request))
        session = notes.get("cookiesession")
        if type(session) is _OwnSession:
            exchange = exchange_of(session)
            if error is not None or exchange.cutoff.passed:
                outgoing.finish(exchange, session, streamed=False)
        elif "cookiesession" not in notes and not isinstance(app.session_interface, _Interface):
            self._once.warn(_REPLACED)


def _unwrapped(value: Any) -> Any:
    if type(value) is LocalProxy:
        return value._get_current_object()  # noqa: SLF001 (Flask's documented way)
    return value


def _wrapping_manager(app: flask.Flask) -> Manager | None:
    layer: object = app.wsgi_app
    while layer is not None and not isinstance(layer, CookieSessionMiddleware):
        # By convention a middleware keeps what it wraps in `app`.
        layer = getattr(layer, "__dict__", {}).get("app")
    return None if layer is None else manager_of(layer)
