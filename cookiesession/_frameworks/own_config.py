"""A Flask or Django app that gives a config of its own, and has settings too.

The config replaces the framework's settings. That is easy to overlook, so we log each one that the
app has changed and the config overrides.

Our COOKIESESSION_ settings still count: they fill in the fields that the config leaves at their
defaults. To ignore one such as COOKIESESSION_MAX_LIFETIME would silently lengthen sessions.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from .._core.manager import Config
from .._core.notices import Once
from ..config import FLAGS, CookieSessionConfig, SameSite, ascii_domain
from ..errors import ConfigError
from .settings import Reader

Adjust = Callable[[CookieSessionConfig], CookieSessionConfig]

_DEFAULTS = CookieSessionConfig()


def adjusted(given: Config, adjust: Adjust) -> Config:
    """Apply `adjust` to the config or, if it is a function of the host, to each of its results."""
    if isinstance(given, CookieSessionConfig):
        return adjust(given)
    adjust_once = lru_cache(maxsize=256)(adjust)

    def for_host(host: str) -> CookieSessionConfig | None:
        config = given(host)
        if isinstance(config, CookieSessionConfig):
            return adjust_once(config)
        return config

    return for_host


def filled_in(
    config: CookieSessionConfig, reader: Reader, once: Once, *, is_argument: bool = False
) -> CookieSessionConfig:
    """The config, with our settings in the fields that it leaves at their defaults.

    A setting that contradicts the config is a `ConfigError`. `is_argument` says that the config
    is an argument of Flask's `CookieSession`. It then wins instead, and we log that.
    """
    fields = reader.fields()
    from_settings = reader.with_fields(_DEFAULTS, fields)
    missing = {}
    for field in fields:
        in_setting = getattr(from_settings, field)
        in_config = getattr(config, field)
        setting = reader.names.of_field[field]
        if in_config == getattr(_DEFAULTS, field):
            missing[field] = in_setting
        elif in_config != in_setting:
            if not is_argument:
                raise ConfigError(f"{setting} differs from the config's {field}. Keep one.")
            once.warn_at_start_up(f"The config's {field} overrides {setting}. Keep one.")
    if not missing:
        return config
    return reader.with_fields(config, missing)


def report_overridden_fields(
    config: CookieSessionConfig, changed: Mapping[str, tuple[str, Any]], once: Once
) -> None:
    """Log each of the framework's settings that the app has changed, and the config contradicts.

    `changed` gives, by field, the name and value of each setting that the app has changed.
    """
    for field, (setting, value) in changed.items():
        if _comparable(field, value) == _comparable(field, getattr(config, field)):
            continue
        if field in FLAGS:
            value = bool(value)
        elif not value:
            value = None  # The frameworks leave an attribute out for any false value.
        report_overridden(setting, f"{field}={value!r}", once)


def report_overridden(setting: str, argument: str, once: Once) -> None:
    """Log that the config overrides `setting`, and advise giving the config `argument`."""
    once.warn_at_start_up(
        f"The config overrides {setting}, which this app has changed. To keep that, give the "
        f"config {argument}, or leave the config out and use the COOKIESESSION_ settings."
    )


def _comparable(field: str, value: Any) -> object:
    """One spelling for all the values of a field that mean the same, such as "Lax" and "lax"."""
    if field in FLAGS:
        return bool(value)
    if field == "domain":
        return ascii_domain(value).lower()
    if isinstance(value, SameSite):
        return value.value.lower()
    if field == "same_site":
        return str(value or "").lower()
    return value
