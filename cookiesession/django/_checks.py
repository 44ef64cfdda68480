"""The settings' checks: as a server starts, and for `manage.py check`."""

from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core import checks
from django.utils.module_loading import import_string

from .._frameworks.settings import CONFIG, REVOCATIONS
from ..config import BROWSER_LIMIT
from ..errors import ConfigError
from . import _allauth
from ._settings import NAMES, READER, site
from .middleware import SessionMiddleware

_STOCK_SERIALIZERS = (
    "django.contrib.sessions.serializers.JSONSerializer",
    "django.core.signing.JSONSerializer",
)


def require_good_settings() -> None:
    """Raise a `ConfigError` for a bad setting, or one that needs our middleware and lacks it."""
    site()  # Building it checks each setting.
    needing_ours = _settings_that_need_our_middleware()
    if not needing_ours:
        return
    classes = _middleware_classes()
    if classes is None:
        return
    has_ours = any(issubclass(each, SessionMiddleware) for each in classes)
    if not has_ours:
        raise ConfigError(
            f"{needing_ours[0]} needs 'cookiesession.django.SessionMiddleware' in MIDDLEWARE, "
            "in place of Django's own. The engine alone sees neither the request nor the response."
        )
    # A subclass of Django's may stay, because it may serve a second cookie, as djangosaml2's does.
    if StockMiddleware in classes:
        raise ConfigError(
            f"{needing_ours[0]} needs 'cookiesession.django.SessionMiddleware' to be the only "
            "one that serves request.session. Remove Django's SessionMiddleware from MIDDLEWARE."
        )


def _settings_that_need_our_middleware() -> list[str]:
    found = [name for name in (CONFIG, REVOCATIONS) if READER.read(name) is not None]
    config = site().config
    in_use_by_field = {
        "exclude": config.exclude,
        "previous": config.previous,
        "partitioned": config.partitioned,
        "max_cookie_bytes": config.max_cookie_bytes > BROWSER_LIMIT,
        "clear_on_decode_error": not config.clear_on_decode_error,
    }
    for field, is_in_use in in_use_by_field.items():
        if is_in_use:
            found.append(NAMES.of_field[field])
    return found


def _middleware_classes() -> list[type] | None:
    """The classes in MIDDLEWARE, or None if an entry cannot be imported.

    Such an entry is either a mistake, which Django reports, or in a module that is only half
    imported because it is importing us.
    """
    try:
        middleware = [import_string(path) for path in settings.MIDDLEWARE]
    except ImportError:
        return None
    return [each for each in middleware if isinstance(each, type)]


@checks.register(checks.Tags.security)
def check_settings(**_: object) -> list[checks.CheckMessage]:
    if settings.SESSION_ENGINE != "cookiesession.django":
        return []
    try:
        require_good_settings()
    except ConfigError as error:
        return [checks.Error(str(error), id="cookiesession.E001")]
    found = _allauth.problems(site().manager.codec)
    if settings.SESSION_SERIALIZER not in _STOCK_SERIALIZERS:
        found.append(
            checks.Warning(
                "SESSION_SERIALIZER is ignored: cookiesession has its own, which keeps types.",
                hint="Remove the setting. Old sessions are carried over only if they are JSON.",
                id="cookiesession.W001",
            )
        )
    return found
