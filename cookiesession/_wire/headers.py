"""Response headers: those that keep a session out of shared caches, and the plain 500.

Werkzeug is imported where it is used: it takes longer to import than the rest of the package, and
most responses do not need it.
"""

import re
from functools import lru_cache

from .times import now

Headers = list[tuple[str, str]]

ERROR_STATUS = "500 Internal Server Error"
ERROR_BODY = b"Internal Server Error"
ERROR_HEADERS = (
    ("Content-Type", "text/plain; charset=utf-8"),
    ("Content-Length", str(len(ERROR_BODY))),
)

_OURS_TO_READ = ("vary", "set-cookie", "cache-control", "clear-site-data")
_VARY = ("Vary", "Cookie")
_PRIVATE = ("Cache-Control", "private")
# The names of the headers that CDNs obey ahead of Cache-Control end in one of these. The first
# covers CDN-Cache-Control and each vendor's own, such as Cloudflare-CDN-Cache-Control.
_FOR_CDNS = ("-cache-control", "surrogate-control", "edge-control", "x-accel-expires")
_MAX_AGE = re.compile(r"-[0-9]*|[0-9]+")  # A value that browsers heed, such as 3600, 0 or -1.


@lru_cache(maxsize=512)
def concerns_session(name: str | bytes) -> bool:
    """Whether a header of this name is read or changed here."""
    if not isinstance(name, str):
        name = name.decode("latin-1")
    name = name.lower()
    return name in _OURS_TO_READ or name.endswith(_FOR_CDNS)


def cookie_name(line: str) -> str:
    """The name in a Set-Cookie line."""
    pair = line.partition(";")[0]
    return pair.partition("=")[0].strip()


def is_removal(line: str) -> bool:
    """Whether a Set-Cookie line takes a cookie away: it empties it, or has already expired."""
    from werkzeug import http

    pair, *attributes = line.split(";")
    if _unquoted_value(pair) == "":
        return True
    found = {_name(attribute): _value(attribute).strip() for attribute in attributes}
    max_age = found.get("max-age", "")
    if _MAX_AGE.fullmatch(max_age):  # Browsers then ignore Expires.
        is_zero = max_age.lstrip("0") == ""
        return is_zero or max_age.startswith("-")
    expires = http.parse_date(found.get("expires"))
    return expires is not None and expires.timestamp() <= now()


def is_for_shared_caches(headers: Headers) -> bool:
    """Whether the app has asked proxies or CDNs to store the response."""
    for name, value in headers:
        is_for_cdns = name.lower().endswith(_FOR_CDNS)
        if is_for_cdns and _lets_cdns_store(value):
            return True
    directives = _directives(values_of(headers, "cache-control"))
    if _forbids_sharing(directives):
        return False
    has_shared_lifetime = directives.get("s-maxage", "0") != "0"
    return "public" in directives or has_shared_lifetime


def with_session(headers: Headers, lines: list[str], has_relevant: bool) -> Headers:
    """A new list: `headers` with `Vary: Cookie`, and with our Set-Cookie `lines`, if any.

    A response that gets such lines is also made private. `has_relevant` says whether
    `concerns_session` is true of any of `headers`. If not, there is nothing to merge ours with.
    """
    if not lines:
        if has_relevant:
            return _with_vary(headers)
        return [*headers, _VARY]
    if not has_relevant and len(lines) == 1:
        return [*headers, _VARY, _PRIVATE, ("Set-Cookie", lines[0])]

    ours = [("Set-Cookie", line) for line in lines]
    headers = _as_private(_with_vary(headers))
    # We may be removing a cookie of a name that the app sets too. If the app's has another path or
    # domain, both lines take effect. If not, the later line wins, and that must be the app's.
    apps_names = set(map(cookie_name, values_of(headers, "set-cookie")))
    if any(cookie_name(line) in apps_names for line in lines):
        return ours + headers
    return headers + ours


@lru_cache(maxsize=16)  # Most of one second's responses share a date.
def http_date(second: int) -> str:
    from werkzeug import http

    return http.http_date(second)


def _with_vary(headers: Headers) -> Headers:
    """`headers` with Cookie in a single Vary line. Some caches heed only the last of several."""
    names = _items(values_of(headers, "vary"))
    lacks_cookie = {"cookie", "*"}.isdisjoint(map(str.lower, names))
    if lacks_cookie:
        names.append("Cookie")
    return [*_without(headers, "vary"), ("Vary", ", ".join(names))]


def _as_private(headers: Headers) -> Headers:
    """`headers`, changed so that no shared cache stores the response.

    Set-Cookie alone does not stop one (RFC 9111, section 7.3).
    """
    headers = [(name, _closed_to_cdns(name.lower(), value)) for name, value in headers]
    lines = values_of(headers, "cache-control")
    directives = _directives(lines)
    # A cache may ignore `no-store` if `must-understand` stands beside it.
    if "no-store" in directives and "must-understand" not in directives:
        return headers
    kept = [item for item in _items(lines) if not _allows_sharing(item)]
    if "private" not in map(str.lower, kept):
        kept.insert(0, "private")
    return [*_without(headers, "cache-control"), ("Cache-Control", ", ".join(kept))]


def _allows_sharing(directive: str) -> bool:
    """Whether one directive of Cache-Control lets a shared cache store the response."""
    if directive.lower() == "private":
        return False
    # Any "private" that gets here names headers, as in `private="Set-Cookie"`. That lets a cache
    # store the rest of the response, and few caches understand it.
    return _name(directive) in ("public", "private", "s-maxage")


def _closed_to_cdns(name: str, value: str) -> str:
    """For a header that CDNs obey, a value that forbids storing. Any other keeps its value."""
    if not name.endswith(_FOR_CDNS):
        return value
    if name == "x-accel-expires":
        return "0"
    # Surrogate-Control's `content` turns on edge-side includes, which the page needs.
    kept = [item for item in _items([value]) if _name(item) == "content"]
    return ", ".join(["no-store", *kept])


def _lets_cdns_store(value: str) -> bool:
    """Whether the value of a header that CDNs obey says `public`, or gives a lifetime."""
    directives = _directives([value])
    if _forbids_sharing(directives):
        return False
    if "public" in directives:
        return True
    for name, argument in directives.items():
        # A lifetime is a directive such as `max-age=60`, or the bare number of X-Accel-Expires.
        is_lifetime = "age" in name or name[-1:].isdigit()
        lifetime = argument or name
        if is_lifetime and lifetime != "0":
            return True
    return False


def _forbids_sharing(directives: dict[str, str]) -> bool:
    is_wholly_private = directives.get("private") == ""  # It names no headers.
    return is_wholly_private or "no-store" in directives


def _directives(lines: list[str]) -> dict[str, str]:
    """For example, `public, max-age=60` gives {"public": "", "max-age": "60"}."""
    return {_name(item): _unquoted_value(item) for item in _items(lines)}


def _name(pair: str) -> str:
    """The name in `name=value`, in lower case."""
    return pair.partition("=")[0].strip().lower()


def _value(pair: str) -> str:
    return pair.partition("=")[2]


def _unquoted_value(pair: str) -> str:
    return _value(pair).strip(' "')


def _items(lines: list[str]) -> list[str]:
    """The items in all of a header's lines, where each line is a list with commas."""
    if not lines:
        return []
    from werkzeug import http

    items = []
    for line in lines:
        items += [item for item in http.parse_list_header(line) if item]
    return items


def values_of(headers: Headers, name: str) -> list[str]:
    """The value of each header of this name. Give the name in lower case."""
    return [value for key, value in headers if key.lower() == name]


def _without(headers: Headers, name: str) -> Headers:
    return [header for header in headers if header[0].lower() != name]
