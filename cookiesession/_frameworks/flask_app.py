"""A Flask app's settings, as a codec, a config and the framework's defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any

import flask
from flask.sessions import SecureCookieSessionInterface
from werkzeug.local import LocalProxy

from .._core.lifetimes import Lifetimes
from .._core.rules import FrameworkDefaults
from .._wire.times import SESSION_END, Policy, to_seconds
from ..codec import Codec
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..legacy import FlaskCookies
from ..session import Session
from .settings import COOKIE_FIELDS, WORTH_COMPRESSING, codec_from, config_from, flag, setting_of

GETTERS = {field: "get_cookie_" + field.replace("_", "") for field in COOKIE_FIELDS}
SETTINGS = (
    *("SECRET_KEY", "SECRET_KEY_FALLBACKS", "APPLICATION_ROOT"),
    *("PERMANENT_SESSION_LIFETIME", "SESSION_REFRESH_EACH_REQUEST"),
    *map(setting_of, COOKIE_FIELDS),
)
STOCK = SecureCookieSessionInterface()
Overrides = dict[str, Callable[..., Any]]


def require_flask(app: object) -> None:
    if not isinstance(app, flask.Flask):
        raise ConfigError(
            f"app must be a Flask app, not {type(app).__name__}. For an ASGI app, use "
            "cookiesession.asgi.CookieSessionMiddleware. Quart also needs its recipe in "
            "docs/recipes.md."
        )
    if not hasattr(app, "json"):
        raise ConfigError(
            "app needs Flask 2.2 or later. Upgrade, or use cookiesession.CookieSessionMiddleware."
        )


def codec(app: flask.Flask) -> Codec:
    reader = partial(FlaskCookies, max_age=_lifetime(app))
    return codec_from(app.secret_key, app.config.get("SECRET_KEY_FALLBACKS"), reader)


def config(app: flask.Flask, overrides: Overrides, compress: bool) -> CookieSessionConfig:
    fields = {}
    for field, name in GETTERS.items():
        getter = overrides.get(name) or getattr(STOCK, name, None)  # Partitioned came in 3.1.
        fields[field] = getter(app) if getter else app.config.get("SESSION_COOKIE_PARTITIONED")
    if "get_cookie_domain" in overrides and fields["domain"]:
        fields["domain"] = fields["domain"].partition(":")[0]  # Flask drops a port too.
    return config_from(**fields, compress=compress)


def defaults(app: flask.Flask, follow: bool) -> FrameworkDefaults:
    seconds = _lifetime(app)
    lifetimes = Lifetimes(
        default=Policy("end", seconds) if follow else SESSION_END,
        permanent=Policy("idle", seconds),
        refresh_permanent=follow and flag("SESSION_REFRESH_EACH_REQUEST", app.config.get),
    )
    over = WORTH_COMPRESSING if follow else 0
    convert = partial(_as_flask_would, app)
    return FrameworkDefaults(
        lifetimes, convert, sends_expires=True, compress_over=over, follows_settings=follow
    )


def _as_flask_would(app: flask.Flask, value: object) -> Any:
    if not flask.has_app_context():  # The app's JSON provider is found through it.
        with app.app_context():
            return _as_flask_would(app, value)
    return STOCK.serializer.loads(STOCK.serializer.dumps(value))


def _lifetime(app: flask.Flask) -> int:
    return to_seconds(app.config["PERMANENT_SESSION_LIFETIME"], "PERMANENT_SESSION_LIFETIME")


def give_error_page(session: Session) -> None:
    """If `open_session` raises, Flask renders the 500 page without a session, and that fails."""
    context = flask.globals.request_ctx
    for name in ("session", "_session"):  # It was renamed in Flask 3.1.3.
        if context and vars(context).get(name, "not in this version") is None:
            setattr(context, name, session)


def let_json_see_through_the_proxy(app: flask.Flask) -> None:
    """`jsonify(session)` hands the encoder Flask's proxy, which it does not take for a dict."""
    default = getattr(app.json, "default", None)
    if default is not None:

        def unwrap(value: Any) -> Any:
            if type(value) is LocalProxy and isinstance(value, Session):
                return value.copy()
            return default(value)

        app.json.default = unwrap  # type: ignore[attr-defined]
