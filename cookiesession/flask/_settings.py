"""A Flask app's settings, as a codec, a config and the framework's defaults."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import flask
from flask.sessions import SecureCookieSessionInterface

from .._core.checks import Validate
from .._core.exchange import size_of
from .._core.lifetimes import Lifetimes
from .._core.manager import Config
from .._core.notices import Once
from .._core.revoking.backend import Revocations
from .._core.rules import FrameworkDefaults
from .._frameworks import own_config, secret_key
from .._frameworks.settings import COOKIE_SETTINGS, WORTH_COMPRESSING, Names, Reader
from .._wire.times import SESSION_END, Policy, to_seconds
from ..codec import Codec
from ..config import CookieSessionConfig
from ..expiry import as_policy
from ..session import Session, exchange_of
from . import _old_cookies

NAMES = Names({**COOKIE_SETTINGS, "partitioned": "SESSION_COOKIE_PARTITIONED"})
# By field, the method of Flask's interface that gives it: "http_only" has "get_cookie_httponly".
GETTERS = {field: "get_cookie_" + field.replace("_", "") for field in NAMES.theirs}
STOCK = SecureCookieSessionInterface()

_LIFETIME = "PERMANENT_SESSION_LIFETIME"
_SLIDING = "SESSION_REFRESH_EACH_REQUEST"
# If any of these changes, the extension reads them all again.
ALL_SETTINGS = (
    "SECRET_KEY",
    "SECRET_KEY_FALLBACKS",
    "APPLICATION_ROOT",
    _LIFETIME,
    _SLIDING,
    *NAMES.theirs.values(),
    *NAMES.all_ours,
)

_STOPS_SLIDING = (
    "The config overrides SESSION_REFRESH_EACH_REQUEST, so a permanent session ends that long "
    "after its last change, however active its user is. To keep it sliding, give the config "
    "refresh_after or always_save=True. If it should not slide, set that setting to False."
)
_OUTLIVES_LIFETIME = (
    "The config overrides PERMANENT_SESSION_LIFETIME for a session that is not permanent, which "
    "lasts two weeks instead. To keep that limit, give the config "
    "expiry=Expiry.on_session_end(idle=%d), or leave the config out and use the COOKIESESSION_ "
    "settings."
)

# The methods that the app's earlier session interface has overridden, by name.
Overrides = dict[str, Callable[..., Any]]


class Arguments(NamedTuple):
    """What `CookieSession` was given. Each of them wins over its setting."""

    codec: Codec | None
    config: Config | None
    validate: Validate | None
    backend: Revocations | None


def reader_of(app: flask.Flask) -> Reader:
    return Reader(NAMES, app.config.get)


def default_codec(app: flask.Flask, earlier: object) -> Codec:
    """The codec made from SECRET_KEY. `earlier` is the session interface that ours replaces."""
    return secret_key.codec_from(
        app.secret_key,
        app.config.get("SECRET_KEY_FALLBACKS"),
        encrypt=reader_of(app).encrypts(),
        stock_reader=partial(_old_cookies.reader, earlier, _lifetime(app)),
    )


def config_from_settings(
    app: flask.Flask, overrides: Overrides, codec: Codec
) -> CookieSessionConfig:
    """The config of an app that gives none, with the cookie that Flask itself would set."""
    fields = {}
    for field, name in GETTERS.items():
        getter = overrides.get(name) or getattr(STOCK, name, None)
        if getter is None:  # pragma: no cover (Flask before 3.1 has none for Partitioned)
            fields[field] = app.config.get(NAMES.theirs[field])
        else:
            fields[field] = getter(app)
    if "get_cookie_domain" in overrides and fields["domain"]:
        host, _, _port = fields["domain"].partition(":")
        fields["domain"] = host  # Flask drops a port too.
    return reader_of(app).config_from_settings(fields, codec)


def defaults(app: flask.Flask, *, follows_settings: bool) -> FrameworkDefaults:
    """What Flask adds to a config. `follows_settings` is false if the app has given its own."""
    seconds = _lifetime(app)
    permanent = Policy("idle", seconds)
    convert = partial(_as_flask_would, app)
    if not follows_settings:
        return FrameworkDefaults(
            lifetimes=Lifetimes(default=SESSION_END, permanent=permanent),
            convert=convert,
            sends_expires=True,
            serves_a_framework=True,
        )
    lifetimes = Lifetimes(
        default=Policy("end", seconds),
        permanent=permanent,
        refresh_permanent=reader_of(app).flag_of_theirs(_SLIDING),
    )
    return FrameworkDefaults(
        lifetimes=lifetimes,
        convert=convert,
        sends_expires=True,
        serves_a_framework=True,
        compress_over=WORTH_COMPRESSING,
        spell=NAMES.spell,
    )


def report_overridden(app: flask.Flask, config: CookieSessionConfig, once: Once) -> None:
    """Log each of Flask's settings that the app has changed, and that its config overrides."""

    def is_changed(setting: str) -> bool:
        return bool(app.config.get(setting) != flask.Flask.default_config.get(setting))

    settings = dict(NAMES.theirs)
    if not app.config.get(settings["path"]):
        settings["path"] = "APPLICATION_ROOT"  # Flask falls back on this.
    changed = {}
    for field, setting in settings.items():
        if is_changed(setting):
            changed[field] = (setting, app.config.get(setting))
    own_config.report_overridden_fields(config, changed, once)

    expiry = as_policy(config.expiry)
    if expiry is None or not is_changed(_LIFETIME):
        return
    if expiry.seconds != _lifetime(app):
        argument = f"expiry=Expiry.on_inactivity({_lifetime(app)})"
        own_config.report_overridden(_LIFETIME, argument, once)


def report_overridden_lifetime(app: flask.Flask, session: Session, once: Once) -> None:
    """Log it if the app's config takes away the lifetime that Flask would give this session.

    That depends on whether the session is permanent, so it is asked at each save.
    """
    exchange = exchange_of(session)
    lifetimes = exchange.rules.lifetimes
    if dict.get(session, "_permanent"):
        is_ever_refreshed = lifetimes.may_be_due
        if not is_ever_refreshed and app.config[_SLIDING]:
            once.warn(_STOPS_SLIDING)
        return
    # `defaults` uses this very object only for an app that has given a config.
    has_own_config = lifetimes.default is SESSION_END
    if has_own_config and size_of(session) > 0:
        lasts_two_weeks = lifetimes.policy(exchange.draft, session) is SESSION_END
        if lasts_two_weeks and _lifetime(app) < SESSION_END.seconds:
            once.warn(_OUTLIVES_LIFETIME, _lifetime(app))


def _lifetime(app: flask.Flask) -> int:
    return to_seconds(app.config[_LIFETIME], _LIFETIME)


def _as_flask_would(app: flask.Flask, value: object) -> Any:
    """The default `convert`: what Flask's own session would give back for this value."""
    if not flask.has_app_context():  # The serializer finds the app's JSON provider through it.
        with app.app_context():
            return _as_flask_would(app, value)
    return STOCK.serializer.loads(STOCK.serializer.dumps(value))
