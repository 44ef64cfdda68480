"""What the core asks about a request. Every adapter answers in the names of a WSGI environ."""

import re
from typing import Any, Protocol

_HOST = re.compile(r"([a-z0-9_.-]{1,254}|\[[0-9a-f:.]{2,45}\])(:[0-9]{0,5})?", re.ASCII)
_LOOPBACK = re.compile(r"((?:.+\.)?localhost|127(?:\.[0-9]+){3}|\[::1\])(:[0-9]+)?")
_PAGE_OR_FETCH = frozenset({"", "document", "iframe", "frame", "fencedframe", "empty"})
_FROM_PROXIES = ("FORWARDED", "VIA", "X_FORWARDED_FOR", "X_FORWARDED_PROTO", "X_REAL_IP")


class Request(Protocol):
    def get(self, name: str, default: Any, /) -> Any: ...


def host(request: Request) -> str | None:
    """In lower case and without its port. None if the client's text is no host."""
    text = request.get("HTTP_HOST", None)
    if text is None:
        text = request.get("SERVER_NAME", "")
    found = text.isascii() and _HOST.fullmatch(text.strip().lower())
    return found[1] if found else None


def path(request: Request) -> str:
    return str(request.get("SCRIPT_NAME", "") + request.get("PATH_INFO", ""))


def is_for_asset(request: Request) -> bool:
    return request.get("HTTP_SEC_FETCH_DEST", "").lower() not in _PAGE_OR_FETCH


def is_cross_site_navigation(request: Request) -> bool:
    site, mode = request.get("HTTP_SEC_FETCH_SITE", ""), request.get("HTTP_SEC_FETCH_MODE", "")
    return (site, mode) == ("cross-site", "navigate")


def is_plain_http_on_loopback(request: Request) -> bool:
    """Whether a real client speaks plain HTTP to this machine, with no proxy in sight."""
    if request.get("wsgi.url_scheme", "") != "http":
        return False
    found = _LOOPBACK.fullmatch(request.get("HTTP_HOST", "")[:300])
    if not found or any(request.get(f"HTTP_{name}", "") for name in _FROM_PROXIES):
        return False
    # Frameworks' test clients name no port, and keep a Secure cookie whatever the scheme.
    return bool(found[2] or request.get("REMOTE_PORT", "") or request.get("SERVER_SOFTWARE", ""))
