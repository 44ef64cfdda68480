"""A Django site's settings, put together as the core's `Manager`."""

from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import django.views.debug  # noqa: F401  (`django_reports.mask` acts only once this is imported)
from django.conf import global_settings, settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed

from .._core.lifetimes import Lifetimes
from .._core.manager import Config, Manager
from .._core.notices import Once
from .._core.rules import FrameworkDefaults
from .._frameworks import django_reports, own_config, secret_key
from .._frameworks.settings import (
    COOKIE_SETTINGS,
    WORTH_COMPRESSING,
    Names,
    Reader,
    require_max_lifetime,
)
from .._wire.times import TWO_WEEKS, Policy, to_seconds
from ..codec import Codec, PrivateCodec, SignedCodec, all_fallbacks
from ..config import CookieSessionConfig, SameSite
from ..errors import scrubs_traceback
from ..expiry import as_policy
from ..legacy import DjangoCookies, FlaskCookies, StarletteCookies
from . import _allauth

_AGE = "SESSION_COOKIE_AGE"
_AT_CLOSE = "SESSION_EXPIRE_AT_BROWSER_CLOSE"
# The fields that take the value of one of Django's settings. The expiry is worked out from two.
_SETTING_OF_FIELD = {**COOKIE_SETTINGS, "always_save": "SESSION_SAVE_EVERY_REQUEST"}
NAMES = Names({**_SETTING_OF_FIELD, "expiry": _AGE})
READER = Reader(NAMES, lambda name: getattr(settings, name, None))

_OUR_CODECS = (SignedCodec, PrivateCodec, DjangoCookies, FlaskCookies, StarletteCookies)


class Site(NamedTuple):
    manager: Manager
    config: CookieSessionConfig  # For a store that is made outside a request, and has no host.
    by_host: bool  # The app's config is a function of the host.
    # The app has its own config function, codec or `convert`, any of which may use a database.
    runs_the_apps_code: bool


@lru_cache(maxsize=64)
@scrubs_traceback
def site(age: int | None = None) -> Site:
    """Read and check the settings. The result is kept until one of them is changed.

    `age` stands in for SESSION_COOKIE_AGE, for a store with its own `get_session_cookie_age()`.
    """
    django_reports.mask()
    NAMES.warn_of_unread(dir(settings))
    if age is None:
        age = settings.SESSION_COOKIE_AGE
    seconds = to_seconds(age, _AGE)
    codec = READER.codec()
    if codec is None:
        codec = _default_codec(seconds)
    else:
        old_secrets = settings.SECRET_KEY_FALLBACKS
        secret_key.report_ignored_fallbacks(codec, _secret_key(), old_secrets, _once())
    validate = READER.validate()
    backend = READER.backend()
    READER.require_list_for_single_use(backend)
    given = READER.config()

    config: Config
    if given is None:
        config = _config_from_settings(codec)
        READER.report_unsafe_compression(codec, config.compress, _once())
    else:
        config = own_config.adjusted(given, partial(_adjust, codec))
    require_max_lifetime(backend, config)
    _allauth.log_problems(codec)

    if isinstance(config, CookieSessionConfig):
        without_host = config
    else:
        without_host = _config_from_settings(codec)
    if isinstance(given, CookieSessionConfig):
        _copy_to_settings(given)

    by_host = callable(given)
    codecs = [codec, *all_fallbacks(codec)]
    has_own_codec = any(type(each) not in _OUR_CODECS for each in codecs)
    defaults = _defaults(seconds, follows_settings=given is None)
    return Site(
        manager=Manager(codec, config, validate=validate, backend=backend, defaults=defaults),
        config=without_host,
        by_host=by_host,
        runs_the_apps_code=by_host or has_own_codec or without_host.convert is not None,
    )


def _default_codec(seconds: int) -> Codec:
    return secret_key.codec_from(
        _secret_key(),
        settings.SECRET_KEY_FALLBACKS,
        encrypt=READER.encrypts(default=bool(_allauth.code_flows())),
        stock_reader=partial(DjangoCookies, max_age=seconds),
    )


def _config_from_settings(codec: Codec) -> CookieSessionConfig:
    theirs = {field: getattr(settings, setting) for field, setting in _SETTING_OF_FIELD.items()}
    return READER.config_from_settings(theirs, codec)


def _defaults(seconds: int, *, follows_settings: bool) -> FrameworkDefaults:
    browser_session = Policy("end", seconds)
    if not follows_settings:
        lifetimes = Lifetimes(_expiry_under_a_config(seconds), browser_session=browser_session)
        return FrameworkDefaults(lifetimes, sends_expires=True, serves_a_framework=True)
    return FrameworkDefaults(
        Lifetimes(_expiry_from_settings(seconds), browser_session=browser_session),
        sends_expires=True,
        serves_a_framework=True,
        compress_over=WORTH_COMPRESSING,
        spell=NAMES.spell,
    )


def _expiry_from_settings(seconds: int) -> Policy:
    if READER.flag_of_theirs(_AT_CLOSE):
        return Policy("end", seconds)
    return Policy("idle", seconds)


def _expiry_under_a_config(seconds: int) -> Policy:
    """The expiry under a config that gives none: until the browser closes, with an idle limit."""
    return Policy("end", min(seconds, TWO_WEEKS))


def _adjust(codec: Codec, config: CookieSessionConfig) -> CookieSessionConfig:
    """Fill in the app's config from our settings, and log those of Django's that it overrides."""
    once = _once()
    config = own_config.filled_in(config, READER, once)
    READER.report_unsafe_compression(codec, config.compress, once)
    changed = {}
    for field, setting in _SETTING_OF_FIELD.items():
        if _is_changed(setting):
            changed[field] = (setting, getattr(settings, setting))
    own_config.report_overridden_fields(config, changed, once)
    _report_overridden_expiry(config, once)
    return config


@cache
def _once() -> Once:
    """The warnings logged so far. `site` builds one `Site` for each age, and all share these."""
    return Once()


def _report_overridden_expiry(config: CookieSessionConfig, once: Once) -> None:
    seconds = to_seconds(settings.SESSION_COOKIE_AGE, _AGE)
    wanted = _expiry_from_settings(seconds)
    actual = as_policy(config.expiry) or _expiry_under_a_config(seconds)
    if wanted.kind == "end":
        argument = f"expiry=Expiry.on_session_end(idle={seconds})"
    else:
        argument = f"expiry=Expiry.on_inactivity({seconds})"

    if _is_changed(_AT_CLOSE) and actual.kind != wanted.kind:
        own_config.report_overridden(_AT_CLOSE, argument, once)
    elif _is_changed(_AGE) and actual != wanted:
        own_config.report_overridden(_AGE, argument, once)


def _is_changed(setting: str) -> bool:
    return bool(getattr(settings, setting) != getattr(global_settings, setting))


def _copy_to_settings(config: CookieSessionConfig) -> None:
    """Copy the cookie's name and attributes to where the test client and Channels look for them."""
    for field, setting in COOKIE_SETTINGS.items():
        value: Any = getattr(config, field)
        if isinstance(value, SameSite):
            value = value.value
        setattr(settings, setting, value)


def _secret_key() -> object:
    try:
        return settings.SECRET_KEY
    except ImproperlyConfigured:  # Django raises this for an empty key.
        return None


def _forget(**_: object) -> None:
    """Drop what we have read, because a test has changed a setting with `override_settings`."""
    site.cache_clear()
    _once.cache_clear()


setting_changed.connect(_forget)
