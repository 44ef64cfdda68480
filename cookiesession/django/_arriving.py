"""The request, for a store that a middleware's subclass makes in its own `process_request`.

Such a store is given only a key. Without the request it would miss a split cookie's parts and the
host's config, and take a live session for an empty one.
"""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

from .._wire.request import Request
from ._settings import site

ARRIVING: ContextVar[Mapping[str, Any] | None] = ContextVar("arriving", default=None)


def with_key(request: Mapping[str, Any], key: str | None) -> Request:
    """The request as it is if `key` is one of its cookies, and else with `key` in their place."""
    rules = site().manager.rules_for(request)
    sent = rules.find(request.get("HTTP_COOKIE", "")).values() if rules else ()
    if rules is None or any(key in values for values in sent):
        return request
    return {**request, "HTTP_COOKIE": f"{rules.config.name}={key}" if key else ""}
