"""The settings' checks: as a server starts, and for `manage.py check`."""

from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core import checks
from django.utils.module_loading import import_string

from ..errors import ConfigError
from ._settings import site
from .middleware import SessionMiddleware

_STOCK_SERIALIZERS = (
    "django.contrib.sessions.serializers.JSONSerializer",
    "django.core.signing.JSONSerializer",
)


def require_good_settings() -> None:
    site()
    for name in ("COOKIESESSION_CONFIG", "COOKIESESSION_REVOCATIONS"):
        if getattr(settings, name, None) is not None and _lacks_our_middleware():
            raise ConfigError(
                f"{name} needs 'cookiesession.django.SessionMiddleware' in MIDDLEWARE, in place "
                "of Django's own. The engine alone sees neither the request nor the response."
            )


def _lacks_our_middleware() -> bool:
    try:
        classes = [
            each for each in map(import_string, settings.MIDDLEWARE) if isinstance(each, type)
        ]
    except ImportError:  # One of them is importing us, or is a mistake that Django reports.
        return False
    found = [each for each in classes if issubclass(each, StockMiddleware)]
    return not found or not all(issubclass(each, SessionMiddleware) for each in found)


@checks.register(checks.Tags.security)
def check_settings(**_: object) -> list[checks.CheckMessage]:
    if settings.SESSION_ENGINE != "cookiesession.django":
        return []
    try:
        require_good_settings()
    except ConfigError as error:
        return [checks.Error(str(error), id="cookiesession.E001")]
    found: list[checks.CheckMessage] = []
    if settings.SESSION_SERIALIZER not in _STOCK_SERIALIZERS:
        found.append(
            checks.Warning(
                "SESSION_SERIALIZER is ignored: cookiesession has its own, which keeps types.",
                hint="Remove the setting. Old sessions are carried over only if they are JSON.",
                id="cookiesession.W001",
            )
        )
    return found
