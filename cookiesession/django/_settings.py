"""Django's settings, as a manager."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import django.views.debug  # noqa: F401  (for `mask`)
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.utils.module_loading import import_string

from .._core.checks import require_store, require_validate
from .._core.lifetimes import Lifetimes
from .._core.manager import Manager, require_config
from .._core.rules import FrameworkDefaults
from .._frameworks import django_reports
from .._frameworks.settings import (
    WORTH_COMPRESSING,
    codec_from,
    config_from,
    flag,
    may_compress,
    setting_of,
    warn_of_unread_settings,
)
from .._wire.secrets import reads_as_import_path
from .._wire.times import TWO_WEEKS, Policy, to_seconds
from ..codec import PrivateCodec, SignedCodec, all_fallbacks, as_codec
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrubs_traceback
from ..legacy import DjangoCookies, FlaskCookies, StarletteCookies

_LIMITS = ("max_lifetime", "refresh_after", "cycle_grace")
_SETTINGS = [*map(setting_of, ("codec", "config", "validate", "revocations", *_LIMITS))]
_OUR_CODECS = (SignedCodec, PrivateCodec, DjangoCookies, FlaskCookies, StarletteCookies)


class Site(NamedTuple):
    manager: Manager
    config: CookieSessionConfig  # For a store that is made outside a request, and has no host.
    by_host: bool
    runs_the_apps_code: bool  # Its config function, codec or `convert`, which may use a database.


@lru_cache(maxsize=64)
@scrubs_traceback
def site(age: int | None = None) -> Site:
    """`age` is what a store's `get_session_cookie_age()` gives."""
    django_reports.mask()
    warn_of_unread_settings(dir(settings), _SETTINGS, f"Those are: {', '.join(_SETTINGS)}.")
    seconds = to_seconds(settings.SESSION_COOKIE_AGE if age is None else age, "SESSION_COOKIE_AGE")
    codec = _imported("COOKIESESSION_CODEC")
    if codec is None:
        codec = codec_from(
            _secret_key(),
            settings.SECRET_KEY_FALLBACKS,
            lambda secret: DjangoCookies(secret, max_age=seconds),
        )
    codec = as_codec(codec, "COOKIESESSION_CODEC")
    validate, store = _imported("COOKIESESSION_VALIDATE"), _imported("COOKIESESSION_REVOCATIONS")
    require_validate(validate, "COOKIESESSION_VALIDATE")
    require_store(store, "COOKIESESSION_REVOCATIONS")

    given = _imported("COOKIESESSION_CONFIG")
    require_config(given, None, "COOKIESESSION_CONFIG")
    if isinstance(given, CookieSessionConfig):
        config = given = _with_limits(given)
        for field in ("name", "domain", "path", "secure", "http_only", "same_site"):
            value = getattr(config, field)  # The test client and Channels look in the settings.
            setattr(settings, setting_of(field), getattr(value, "value", value))
    else:
        config = _config_from_settings(may_compress(codec))
    if store is not None and not callable(given) and not config.max_lifetime:
        raise ConfigError(
            "COOKIESESSION_REVOCATIONS needs COOKIESESSION_MAX_LIFETIME, or the config's "
            "max_lifetime, which says how long an id stays listed."
        )

    if given is None:
        at_close = flag("SESSION_EXPIRE_AT_BROWSER_CLOSE", partial(getattr, settings))
        default = Policy("end" if at_close else "idle", seconds)
    else:  # A config without an expiry means the browser's session, here as everywhere.
        default = Policy("end", min(seconds, TWO_WEEKS))
    lifetimes = Lifetimes(default, browser_session=Policy("end", seconds))
    over = WORTH_COMPRESSING if given is None else 0
    defaults = FrameworkDefaults(
        lifetimes, sends_expires=True, compress_over=over, follows_settings=given is None
    )
    by_host = (lambda host: _with_limits(given(host))) if callable(given) else None
    manager = Manager(codec, by_host or config, validate, store, defaults)
    is_ours = all(type(each) in _OUR_CODECS for each in [codec, *all_fallbacks(codec)])
    runs_the_apps_code = callable(given) or config.convert is not None or not is_ours
    return Site(manager, config, callable(given), runs_the_apps_code)


def _limits() -> dict[str, Any]:
    return {field: getattr(settings, setting_of(field), None) for field in _LIMITS}


def _with_limits(config: Any) -> Any:
    """Those settings hold beside a config. Dropping them would lengthen sessions unasked."""
    for field, value in _limits().items() if isinstance(config, CookieSessionConfig) else ():
        if value is not None and getattr(config, field) not in (None, value):
            raise ConfigError(f"{setting_of(field)} differs from the config's {field}. Keep one.")
        config = config if value is None else replace(config, **{field: value})
    return config


def _config_from_settings(compress: bool) -> CookieSessionConfig:
    return config_from(
        name=settings.SESSION_COOKIE_NAME,
        domain=settings.SESSION_COOKIE_DOMAIN,
        path=settings.SESSION_COOKIE_PATH,
        http_only=settings.SESSION_COOKIE_HTTPONLY,
        secure=settings.SESSION_COOKIE_SECURE,
        same_site=settings.SESSION_COOKIE_SAMESITE,
        always_save=settings.SESSION_SAVE_EVERY_REQUEST,
        compress=compress,
        **_limits(),
    )


def _secret_key() -> object:
    try:
        return settings.SECRET_KEY
    except ImproperlyConfigured:  # It is empty.
        return None


def _imported(name: str) -> Any:
    """A setting that is an object, or a dotted path to one: settings cannot import models."""
    value = getattr(settings, name, None)
    if not isinstance(value, str) or not reads_as_import_path(value):
        return value
    try:
        return import_string(value)
    except (ImportError, TypeError, ValueError):  # The last two are for a stray dot.
        pass  # Raised below without the path, which may be a secret that looks like one.
    raise ConfigError(
        f"{name} reads as a dotted path, but cannot be imported. Spell it 'package.module.name', "
        "with no call or brackets."
    )


def _forget(**_: object) -> None:
    site.cache_clear()


setting_changed.connect(_forget)
