"""What the core asks about a request. Every adapter answers in the names of a WSGI environ."""

import re
from typing import Any, Literal, Protocol

Purpose = Literal[
    "page",
    "unstated",  # Only browsers say, and only over HTTPS and on loopback.
    "fetch",  # A page's script has asked for it.
    "asset",  # Nobody waits for it: an image, a script, a prefetch or the like.
]

_HOST = re.compile(
    r"""
    (?P<name>
        [a-z0-9_.-]{1,254}      # example.com or 192.0.2.1
      | \[ [0-9a-f:.]{2,45} \]  # [2001:db8::1]
    )
    (?P<port> :[0-9]{0,5} )?
    """,
    re.ASCII | re.VERBOSE,
)
_LOOPBACK = re.compile(
    r"""
    (?P<name>
        (?:.+\.)? localhost  # localhost or app.localhost
      | 127 (?:\.[0-9]+){3}  # 127.0.0.1
      | \[::1\]
    )
    (?P<port> :[0-9]+ )?
    """,
    re.VERBOSE,
)
_LONGEST_HOST = 300  # We cut a client's text to this length before matching it with `_LOOPBACK`.

_FRAMES = frozenset({"iframe", "frame", "fencedframe"})  # Values of Sec-Fetch-Dest.
_PURPOSE_HEADERS = (
    "HTTP_SEC_PURPOSE",  # Browsers.
    "HTTP_PURPOSE",  # Older browsers, as are the next two.
    "HTTP_X_PURPOSE",
    "HTTP_X_MOZ",
    "HTTP_X_SEC_PURPOSE",  # Turbo.
)
_IN_ADVANCE = re.compile("prefetch|prerender|preview", re.IGNORECASE)
_PREFETCH_HEADERS = ("HTTP_NEXT_ROUTER_PREFETCH", "HTTP_HX_PRELOADED")  # Next.js and htmx.
_PROXY_HEADERS = (
    "HTTP_FORWARDED",
    "HTTP_VIA",
    "HTTP_X_FORWARDED_FOR",
    "HTTP_X_FORWARDED_PROTO",
    "HTTP_X_REAL_IP",
)


class Request(Protocol):
    def get(self, name: str, default: Any, /) -> Any: ...


def host(request: Request) -> str | None:
    """The host in lower case and without its port, or None if the client sent no valid one."""
    text = request.get("HTTP_HOST", None)
    if text is None:
        text = request.get("SERVER_NAME", "")
    return _host_name(text)


def _host_name(text: str) -> str | None:
    if not text.isascii():
        return None
    found = _HOST.fullmatch(text.strip().lower())
    if found is None:
        return None
    return found["name"]


def path(request: Request) -> str:
    return str(request.get("SCRIPT_NAME", "") + request.get("PATH_INFO", ""))


def purpose(request: Request) -> Purpose:
    """What the browser wants the response for."""
    if _is_in_advance(request):
        return "asset"
    # The mode comes first, because a service worker passes any request on as "empty".
    mode = request.get("HTTP_SEC_FETCH_MODE", "").lower()
    if mode == "navigate":
        return "page"
    if mode == "no-cors" and request.get("REQUEST_METHOD", "") != "POST":  # A POST is a beacon.
        return "asset"
    destination = request.get("HTTP_SEC_FETCH_DEST", "").lower()
    if destination == "document" or destination in _FRAMES:
        return "page"
    if destination not in ("", "empty"):
        return "asset"
    if destination or mode:
        return "fetch"
    return "unstated"


def _is_in_advance(request: Request) -> bool:
    """Whether it is for a page that may never be shown."""
    for name in _PURPOSE_HEADERS:
        value = request.get(name, "")
        if value and _IN_ADVANCE.search(value):
            return True
    return any(request.get(name, "") for name in _PREFETCH_HEADERS)


def is_for_frame(request: Request) -> bool:
    return request.get("HTTP_SEC_FETCH_DEST", "").lower() in _FRAMES


def is_cross_site_navigation(request: Request) -> bool:
    is_cross_site: bool = request.get("HTTP_SEC_FETCH_SITE", "") == "cross-site"
    return is_cross_site and request.get("HTTP_SEC_FETCH_MODE", "") == "navigate"


def is_plain_http_on_loopback(request: Request) -> bool:
    """Whether a real client speaks plain HTTP to this machine, with no proxy in sight."""
    if request.get("wsgi.url_scheme", "") != "http":
        return False
    loopback = _LOOPBACK.fullmatch(request.get("HTTP_HOST", "")[:_LONGEST_HOST])
    if loopback is None:
        return False
    if any(request.get(name, "") for name in _PROXY_HEADERS):
        return False
    # A framework's test client keeps a Secure cookie whatever the scheme, so it does not count.
    # It shows none of these signs of a real connection.
    has_port = loopback["port"] or request.get("REMOTE_PORT", "")
    return bool(has_port or request.get("SERVER_SOFTWARE", ""))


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
    if _LOOPBACK.fullmatch(page_host[:_LONGEST_HOST]):
        return False  # That case is for `is_plain_http_on_loopback`.
    # Ports are left out, because a proxy may drop the one that the browser sent.
    hosts = (request.get("HTTP_HOST", ""), request.get("HTTP_X_FORWARDED_HOST", ""))
    page_name = _host_name(page_host)
    return page_name is not None and page_name in map(_host_name, hosts)


def _came_over_https(request: Request) -> bool:
    """Whether the server or a proxy says so. A plain HTTP page may link to its HTTPS twin."""
    sources = ("wsgi.url_scheme", "HTTP_X_FORWARDED_PROTO", "HTTP_FORWARDED")
    return any("https" in request.get(name, "").lower() for name in sources)
