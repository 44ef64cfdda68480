"""The current request, for a store that the app makes itself.

Such a store is given only a key. Without the request it would miss the host's config or a split
cookie's parts, and take a live session for an empty one.
"""

from collections.abc import Mapping
from typing import Any

from .._wire.request import Request
from ..config import CookieSessionConfig
from ..session import exchange_of
from ._request_var import RequestVar
from ._settings import site

# Set while a middleware's subclass runs its own `process_request`.
ARRIVING: RequestVar[Mapping[str, Any]] = RequestVar("arriving")
# Set while our middleware has a request, if the config depends on the host.
SERVED: RequestVar[object] = RequestVar("served")


def config_of(request: object) -> CookieSessionConfig | None:
    opened = getattr(request, "cookiesession", None)
    if opened is None or (exchange := exchange_of(opened[0])).incoming.no_session:
        return None
    return exchange.rules.config


def with_key(request: Mapping[str, Any], key: str | None) -> Request:
    """The request as it is if `key` is one of its cookies, and else with `key` in their place."""
    rules = site().manager.rules_for(request)
    sent = rules.find(request.get("HTTP_COOKIE", "")).values() if rules else ()
    if rules is None or any(key in values for values in sent):
        return request
    return {**request, "HTTP_COOKIE": f"{rules.config.name}={key}" if key else ""}
