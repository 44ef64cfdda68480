"""What the core asks about a request. Every adapter answers in the names of a WSGI environ."""

import re
from typing import Any, Protocol

_HOST = re.compile(r"([a-z0-9_.-]{1,254}|\[[0-9a-f:.]{2,45}\])(:[0-9]{0,5})?", re.ASCII)
_LOOPBACK = re.compile(r"((?:.+\.)?localhost|127(?:\.[0-9]+){3}|\[::1\])(:[0-9]+)?")
_FRAMES = frozenset({"iframe", "frame", "fencedframe"})
_PAGE_OR_FETCH = frozenset({"", "document", "empty", *_FRAMES})
# Browsers send the first today, and some of the next three in older versions. Turbo sends the last.
_PURPOSE_HEADERS = (
    "HTTP_SEC_PURPOSE",
    "HTTP_PURPOSE",
    "HTTP_X_PURPOSE",
    "HTTP_X_MOZ",
    "HTTP_X_SEC_PURPOSE",
)
_IN_ADVANCE = re.compile("prefetch|prerender|preview", re.IGNORECASE)
_PREFETCH_HEADERS = ("HTTP_NEXT_ROUTER_PREFETCH", "HTTP_HX_PRELOADED")  # Next.js and htmx.
_FROM_PROXIES = ("FORWARDED", "VIA", "X_FORWARDED_FOR", "X_FORWARDED_PROTO", "X_REAL_IP")


class Request(Protocol):
    def get(self, name: str, default: Any, /) -> Any: ...


def host(request: Request) -> str | None:
    """In lower case and without its port. None if the client's text is no host."""
    text = request.get("HTTP_HOST", None)
    if text is None:
        text = request.get("SERVER_NAME", "")
    return _host_name(text)


def _host_name(text: str) -> str | None:
    found = text.isascii() and _HOST.fullmatch(text.strip().lower())
    return found[1] if found else None


def path(request: Request) -> str:
    return str(request.get("SCRIPT_NAME", "") + request.get("PATH_INFO", ""))


def nobody_waits_for(request: Request) -> bool:
    """Whether it is for an image, a script or the like, or for a page that may never be shown."""
    if request.get("HTTP_SEC_FETCH_DEST", "").lower() not in _PAGE_OR_FETCH:
        return True
    for name in _PURPOSE_HEADERS:
        purpose = request.get(name, "")
        if purpose and _IN_ADVANCE.search(purpose):
            return True
    return any(request.get(name, "") for name in _PREFETCH_HEADERS)


def is_users_own_navigation(request: Request) -> bool:
    """Whether the user clicked or typed for this page, as opposed to a script or a timer asking."""
    return request.get("HTTP_SEC_FETCH_USER", "") == "?1" and not nobody_waits_for(request)


def is_for_frame(request: Request) -> bool:
    return request.get("HTTP_SEC_FETCH_DEST", "").lower() in _FRAMES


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


def is_plain_http_in_browser(request: Request) -> bool:
    """Whether a browser says that it is on a plain HTTP page of the very host that it is asking."""
    # Browsers send this header only over HTTPS and to loopback, where they keep a Secure cookie.
    if request.get("HTTP_SEC_FETCH_SITE", ""):
        return False
    page = request.get("HTTP_ORIGIN", "")
    if page in ("", "null"):
        page = request.get("HTTP_REFERER", "")
    if not page.startswith("http://") or _came_over_https(request):
        return False
    page_host = page.removeprefix("http://").partition("/")[0]
    if _LOOPBACK.fullmatch(page_host[:300]):  # `is_plain_http_on_loopback` knows more about these.
        return False
    # Ports are left out, because a proxy may drop the one that the browser sent.
    hosts = (request.get("HTTP_HOST", ""), request.get("HTTP_X_FORWARDED_HOST", ""))
    page_name = _host_name(page_host)
    return page_name is not None and page_name in map(_host_name, hosts)


def _came_over_https(request: Request) -> bool:
    """Whether the server or a proxy says so. A plain HTTP page may link to its HTTPS twin."""
    sources = ("wsgi.url_scheme", "HTTP_X_FORWARDED_PROTO", "HTTP_FORWARDED")
    return any("https" in request.get(name, "").lower() for name in sources)
