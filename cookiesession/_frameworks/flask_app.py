"""A Flask app's settings and earlier session interface, as a codec, a config and defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import flask
from flask.sessions import SecureCookieSessionInterface
from werkzeug.local import LocalProxy

from .._core.lifetimes import Lifetimes
from .._core.notices import log
from .._core.rules import FrameworkDefaults
from .._wire.times import SESSION_END, Policy, to_seconds
from ..codec import Codec
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..legacy import FlaskCookies
from ..session import Session
from .settings import COOKIE_FIELDS, WORTH_COMPRESSING, codec_from, config_from, setting_of

_GETTERS = {field: "get_cookie_" + field.replace("_", "") for field in COOKIE_FIELDS}
SETTINGS = (
    *("SECRET_KEY", "SECRET_KEY_FALLBACKS", "APPLICATION_ROOT"),
    *("PERMANENT_SESSION_LIFETIME", "SESSION_REFRESH_EACH_REQUEST"),
    *map(setting_of, COOKIE_FIELDS),
)
_STOCK = SecureCookieSessionInterface()
_Overrides = dict[str, Callable[..., Any]]


def require_flask(app: object) -> None:
    if not isinstance(app, flask.Flask):
        raise ConfigError(
            f"app must be a Flask app, not {type(app).__name__}. For Quart or any other ASGI "
            "app, use cookiesession.asgi.CookieSessionMiddleware."
        )
    if not hasattr(app, "json"):
        raise ConfigError(
            "app needs Flask 2.2 or later. Upgrade, or use cookiesession.CookieSessionMiddleware."
        )


def overrides(earlier: object, follow: bool) -> _Overrides:
    """The methods of the app's earlier interface that are its own, and that we go on calling."""

    def own(*names: str) -> _Overrides:
        methods = {name: getattr(earlier, name) for name in names if hasattr(earlier, name)}
        return {
            name: method
            for name, method in methods.items()
            if getattr(method, "__func__", method) is not getattr(type(_STOCK), name, None)
        }

    if dropped := own("open_session", "save_session", "get_expiration_time"):
        log.warning(
            "CookieSession replaces the app's %s, whose own %s will not be called.",
            type(earlier).__name__,
            " and ".join(dropped),
        )
    return own(*_GETTERS.values(), "should_set_cookie") if follow else {}


def codec(app: flask.Flask) -> Codec:
    reader = partial(FlaskCookies, max_age=_lifetime(app))
    return codec_from(app.secret_key, app.config.get("SECRET_KEY_FALLBACKS"), reader)


def config(app: flask.Flask, overrides: _Overrides, compress: bool) -> CookieSessionConfig:
    fields = {}
    for field, name in _GETTERS.items():
        getter = overrides.get(name) or getattr(_STOCK, name, None)  # Partitioned came in 3.1.
        fields[field] = getter(app) if getter else app.config.get("SESSION_COOKIE_PARTITIONED")
    if "get_cookie_domain" in overrides and fields["domain"]:
        fields["domain"] = fields["domain"].partition(":")[0]  # Flask drops a port too.
    return config_from(**fields, compress=compress)


def config_for_reading(
    app: flask.Flask, get_name: Any, compress: bool, host: str
) -> CookieSessionConfig:
    """Before the view only the name is known. The attributes are those that any name allows."""
    return CookieSessionConfig(name=get_name(app), compress=compress)


def defaults(app: flask.Flask, follow: bool) -> FrameworkDefaults:
    seconds = _lifetime(app)
    lifetimes = Lifetimes(
        default=Policy("end", seconds) if follow else SESSION_END,
        permanent=Policy("idle", seconds),
        refresh_permanent=follow and bool(app.config["SESSION_REFRESH_EACH_REQUEST"]),
    )
    over = WORTH_COMPRESSING if follow else 0
    return FrameworkDefaults(
        lifetimes, partial(_as_flask_would, app), sends_expires=True, compress_over=over
    )


def _as_flask_would(app: flask.Flask, value: object) -> Any:
    if not flask.has_app_context():  # The app's JSON provider is found through it.
        with app.app_context():
            return _as_flask_would(app, value)
    return _STOCK.serializer.loads(_STOCK.serializer.dumps(value))


def _lifetime(app: flask.Flask) -> int:
    return to_seconds(app.config["PERMANENT_SESSION_LIFETIME"], "PERMANENT_SESSION_LIFETIME")


def let_json_see_through_the_proxy(app: flask.Flask) -> None:
    """`jsonify(session)` hands the encoder Flask's proxy, which it does not take for a dict."""
    default = getattr(app.json, "default", None)
    if default is not None:

        def unwrap(value: Any) -> Any:
            if type(value) is LocalProxy and isinstance(value, Session):
                return value.copy()
            return default(value)

        app.json.default = unwrap  # type: ignore[attr-defined]
