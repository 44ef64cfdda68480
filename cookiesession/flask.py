"""The Flask extension: `CookieSession(app)` puts our session behind `flask.session`."""

from __future__ import annotations

from copy import copy
from typing import Any

import flask
from flask.sessions import SessionInterface, SessionMixin
from werkzeug.local import LocalProxy

from .codec import Codec, all_fallbacks, as_codec
from .config import CookieSessionConfig, as_config
from .errors import discreet
from .expiry import SESSION_END, Expiry, to_seconds
from .frameworks import codec_from, config_from, may_compress
from .headers import ERROR_BODY, ERROR_STATUS
from .keys import Key
from .legacy import FlaskCookies
from .lifetimes import Lifetimes
from .manager import Manager
from .session import Session
from .validation import Validate, require_valid, verdict
from .wsgi import CookieSessionMiddleware

__all__ = ["CookieSession"]

_SETTINGS = (
    "SECRET_KEY",
    "SECRET_KEY_FALLBACKS",
    "APPLICATION_ROOT",
    "PERMANENT_SESSION_LIFETIME",
    "SESSION_REFRESH_EACH_REQUEST",
    "SESSION_COOKIE_NAME",
    "SESSION_COOKIE_DOMAIN",
    "SESSION_COOKIE_PATH",
    "SESSION_COOKIE_HTTPONLY",
    "SESSION_COOKIE_SECURE",
    "SESSION_COOKIE_SAMESITE",
    "SESSION_COOKIE_PARTITIONED",
)


class CookieSession:
    """With no codec or no config, it follows the app's own session settings."""

    @discreet
    def __init__(
        self,
        app: flask.Flask | None = None,
        codec: Codec | Key | str | bytes | None = None,
        config: CookieSessionConfig | None = None,
        *,
        validate: Validate | None = None,
    ) -> None:
        require_valid(validate)
        self._codec = None if codec is None else as_codec(codec)
        self._config = None if config is None else as_config(config)
        self._validate = validate
        if app is not None:
            self.init_app(app)

    @discreet
    def init_app(self, app: flask.Flask) -> None:
        """Install the session on `app`. Load the app's config first: it is checked here."""
        interface = _Interface(self._codec, self._config, self._validate)
        wrapping = _wrapping_manager(app)
        manager = interface.manager(app, wrapping)
        if wrapping is None:
            manager.check_server_limit()
        app.session_interface = interface
        app.extensions["cookiesession"] = self
        _let_json_see_through_the_proxy(app)


class _FlaskSession(Session, SessionMixin):  # type: ignore[override]
    """Adds Flask's `permanent`."""


class _Interface(SessionInterface):
    def __init__(
        self, codec: Codec | None, config: CookieSessionConfig | None, validate: Validate | None
    ) -> None:
        self._codec, self._config, self._validate = codec, config, validate
        self._managers: dict[Manager | None, tuple[list[Any], Manager]] = {}

    def manager(self, app: flask.Flask, outer: Manager | None) -> Manager:
        """The manager for the app's settings as they are now: apps and tests change them late."""
        settings = list(map(app.config.get, _SETTINGS))
        known = self._managers.get(outer)
        if known is None or known[0] != settings:
            known = self._managers[outer] = list(map(copy, settings)), self._build(app, outer)
        return known[1]

    @discreet
    def _build(self, app: flask.Flask, outer: Manager | None) -> Manager:
        codec, validate, also_read = self._codec, self._validate, []
        if codec is None and (outer is None or app.secret_key):
            codec = codec_from(
                app.secret_key,
                app.config.get("SECRET_KEY_FALLBACKS"),
                lambda secret: FlaskCookies(secret, max_age=_lifetime(app)),
            )
        if outer is None:
            config = self._config or self._app_config(app, compress=may_compress(codec))
        else:
            # The middleware's codec and config write the cookie. Ours still read and validate.
            config = outer.config
            also_read = [codec, *all_fallbacks(codec)] if codec else []
            codec, validate = outer.sealer.codec, _both(outer.validate, validate)
        return Manager(
            codec or "",
            config,
            validate,
            lifetimes=_lifetimes(config, app, follow_app=outer is None and self._config is None),
            also_read=also_read,
            session_class=_FlaskSession,
        )

    def _app_config(self, app: flask.Flask, compress: bool) -> CookieSessionConfig:
        return config_from(
            name=self.get_cookie_name(app),
            domain=self.get_cookie_domain(app),
            path=self.get_cookie_path(app),
            http_only=self.get_cookie_httponly(app),
            secure=self.get_cookie_secure(app),
            same_site=self.get_cookie_samesite(app),
            partitioned=app.config.get("SESSION_COOKIE_PARTITIONED"),
            compress=compress,
        )

    def open_session(self, app: flask.Flask, request: flask.Request) -> Any:
        session = request.environ.get("cookiesession")
        if session is None:
            manager = self.manager(app, _wrapping_manager(app))
            return manager.load(manager.cookies.find(request.environ.get("HTTP_COOKIE", "")))
        if not isinstance(session, _FlaskSession):
            session.__class__ = _FlaskSession  # One object serves both.
            self.manager(app, session._manager).take_over(session, self._validate)
        return session

    def save_session(self, app: flask.Flask, session: Any, response: flask.Response) -> None:
        # It is None if `validate` raised. A middleware's session is the middleware's to commit.
        if session is None or session is flask.request.environ.get("cookiesession"):
            return
        manager = session._manager
        before = list(response.headers)
        headers, failed = manager.commit(session, response.status_code, before)
        if failed:
            if session is not flask.session._get_current_object():  # type: ignore[attr-defined]
                session.save()  # In session_transaction() nobody would see a 500, so raise.
            if hasattr(response.response, "close"):
                response.response.close()
            response.status, response.direct_passthrough = ERROR_STATUS, False
            response.set_data(ERROR_BODY)
        if headers is not before:
            response.headers.clear()
            response.headers.extend(headers)
        if response.is_streamed:
            response.call_on_close(lambda: manager.finish(session))


def _lifetime(app: flask.Flask) -> int:
    return to_seconds(app.config["PERMANENT_SESSION_LIFETIME"], "PERMANENT_SESSION_LIFETIME")


def _lifetimes(config: CookieSessionConfig, app: flask.Flask, follow_app: bool) -> Lifetimes:
    seconds = _lifetime(app)
    return Lifetimes(
        config,
        default=Expiry("end", seconds) if follow_app else SESSION_END,
        permanent=Expiry("idle", seconds),
        refresh_permanent=follow_app and bool(app.config["SESSION_REFRESH_EACH_REQUEST"]),
    )


def _both(first: Validate | None, second: Validate | None) -> Validate | None:
    if first is None or second is None or first == second:
        return first or second
    return lambda record: verdict(first, record) and verdict(second, record)


def _wrapping_manager(app: flask.Flask) -> Manager | None:
    """The manager of a middleware in `app.wsgi_app`, which test contexts do not pass through."""
    layer: object = app.wsgi_app
    while layer is not None and not isinstance(layer, CookieSessionMiddleware):
        # By convention a middleware keeps what it wraps in `app`.
        layer = getattr(layer, "__dict__", {}).get("app")
    return None if layer is None else layer._manager


def _let_json_see_through_the_proxy(app: flask.Flask) -> None:
    """`jsonify(session)` hands the encoder Flask's proxy, which it does not take for a dict."""
    default = getattr(app.json, "default", None)
    if default is not None:

        def unwrap(value: Any) -> Any:
            if type(value) is LocalProxy and isinstance(value, Session):
                return value.copy()
            return default(value)

        app.json.default = unwrap  # type: ignore[attr-defined]
