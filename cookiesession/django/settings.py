"""Django's settings, as a manager."""

from __future__ import annotations

from functools import cache
from typing import Any

import django.views.debug  # noqa: F401  (for `mask`)
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.signals import setting_changed
from django.utils.module_loading import import_string

from .._frameworks import django_reports
from .._wire.secrets import reads_as_import_path
from ..codec import as_codec
from ..errors import ConfigError, discreet
from ..expiry import Expiry, to_seconds
from ..frameworks import codec_from, config_from, may_compress
from ..legacy import DjangoCookies
from ..lifetimes import Lifetimes
from ..manager import Manager
from ..validation import require_valid


@cache
@discreet
def manager() -> Manager:
    django_reports.mask()
    age = to_seconds(settings.SESSION_COOKIE_AGE, "SESSION_COOKIE_AGE")
    codec = _imported("COOKIESESSION_CODEC")
    if codec is None:
        codec = codec_from(
            _secret_key(),
            settings.SECRET_KEY_FALLBACKS,
            lambda secret: DjangoCookies(secret, max_age=age),
        )
    codec = as_codec(codec, "COOKIESESSION_CODEC")
    config = config_from(
        name=settings.SESSION_COOKIE_NAME,
        domain=settings.SESSION_COOKIE_DOMAIN,
        path=settings.SESSION_COOKIE_PATH,
        http_only=settings.SESSION_COOKIE_HTTPONLY,
        secure=settings.SESSION_COOKIE_SECURE,
        same_site=settings.SESSION_COOKIE_SAMESITE,
        always_save=settings.SESSION_SAVE_EVERY_REQUEST,
        max_lifetime=getattr(settings, "COOKIESESSION_MAX_LIFETIME", None),
        refresh_after=getattr(settings, "COOKIESESSION_REFRESH_AFTER", None),
        compress=may_compress(codec),
    )
    default = Expiry("end" if settings.SESSION_EXPIRE_AT_BROWSER_CLOSE else "idle", age)
    validate = _imported("COOKIESESSION_VALIDATE")
    require_valid(validate, "COOKIESESSION_VALIDATE")
    return Manager(codec, config, validate, lifetimes=Lifetimes(config, default))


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
    manager.cache_clear()


setting_changed.connect(_forget)
