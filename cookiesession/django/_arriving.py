"""The current request, for a store that the app makes itself.

Such a store is given only a key. Without the request, it could use the wrong host's config, or miss
the other parts of a split cookie. It would then take a live session for an empty one.
"""

from collections.abc import Mapping
from typing import Any

from .._wire.request import Request
from ..config import CookieSessionConfig
from ..session import exchange_of
from ._request_session import RequestSession
from ._request_var import RequestVar
from ._settings import site

# The request's META, while a subclass of our middleware runs its own `process_request`.
ARRIVING: RequestVar[Mapping[str, Any]] = RequestVar("arriving")
# The request that our middleware is serving. It is set only if the config depends on the host.
SERVED: RequestVar[object] = RequestVar("served")


def config_of(request: object) -> CookieSessionConfig | None:
    """The config of the request's session. None if there is no request, or it has no session."""
    opened: RequestSession | None = getattr(request, "cookiesession", None)
    if opened is None:
        return None
    exchange = exchange_of(opened.session)
    if exchange.incoming.no_session:
        return None
    return exchange.rules.config


def with_key(request: Mapping[str, Any], key: str | None) -> Request:
    """The request from which to open a store that was given `key`.

    If the key is one of the request's cookies, that is the request as it is. Otherwise it is a copy
    whose only cookie is the key.
    """
    rules = site().manager.rules_for(request)
    if rules is None:  # This host or path has no session, whatever the key.
        return request
    sent = rules.find(request.get("HTTP_COOKIE", ""))
    if any(key in values for values in sent.values()):
        return request
    if not key:
        return {**request, "HTTP_COOKIE": ""}
    return {**request, "HTTP_COOKIE": f"{rules.config.name}={key}"}
