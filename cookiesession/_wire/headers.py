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
# CDNs obey these ahead of Cache-Control. So they do CDN-Cache-Control and each vendor's own.
_FOR_CDNS = ("-cache-control", "surrogate-control", "edge-control", "x-accel-expires")


@lru_cache(maxsize=512)
def concerns_session(name: str | bytes) -> bool:
    """Whether a header of this name is read or changed here."""
    name = (name if isinstance(name, str) else name.decode("latin-1")).lower()
    return name in _OURS_TO_READ or name.endswith(_FOR_CDNS)


def cookie_name(line: str) -> str:
    """The name in a Set-Cookie line."""
    pair = line.partition(";")[0]
    return pair.partition("=")[0].strip()


def is_removal(line: str) -> bool:
    """Whether a Set-Cookie line takes a cookie away: it empties it, or has already expired."""
    from werkzeug import http

    pair, *attributes = line.split(";")
    found = {_name(attribute): attribute.partition("=")[2].strip() for attribute in attributes}
    if not pair.partition("=")[2].strip(' "'):
        return True
    if age := re.fullmatch("(-?)0*([0-9]*)", found.get("max-age") or "none"):  # It beats Expires.
        return bool(age[1] or not age[2])
    expires = http.parse_date(found.get("expires"))
    return expires is not None and expires.timestamp() <= now()


def is_for_shared_caches(headers: Headers) -> bool:
    """Whether the app has asked proxies or CDNs to store the response."""
    for name, value in headers:
        if name.lower().endswith(_FOR_CDNS) and _invites_cdns(_directives([value])):
            return True
    found = _directives(values_of(headers, "cache-control"))
    return not _forbids(found) and ("public" in found or found.get("s-maxage", "0") != "0")


def with_session(headers: Headers, lines: list[str], notable: bool) -> Headers:
    """A new list: `headers` with `Vary: Cookie`, and with our Set-Cookie lines, if any."""
    if not lines:
        return _with_vary(headers) if notable else [*headers, _VARY]
    if not notable and len(lines) == 1:
        return [*headers, _VARY, ("Cache-Control", "private"), ("Set-Cookie", lines[0])]
    ours = [("Set-Cookie", line) for line in lines]
    headers = _as_private(_with_vary(headers))
    # A removal must hold even if the app's cookie of that name has another path or domain. It
    # goes first, so that the app's wins if it has not.
    apps_names = set(map(cookie_name, values_of(headers, "set-cookie")))
    if any(cookie_name(line) in apps_names for line in lines):
        return ours + headers
    return headers + ours


def _with_vary(headers: Headers) -> Headers:
    """One Vary line, because some caches heed only the last of several."""
    names = _items(values_of(headers, "vary"))
    if {"cookie", "*"}.isdisjoint(map(str.lower, names)):
        names.append("Cookie")
    return [*_without(headers, "vary"), ("Vary", ", ".join(names))]


def _as_private(headers: Headers) -> Headers:
    """Set-Cookie alone stops no shared cache (RFC 9111, 7.3)."""
    headers = [(name, _for_no_cdn(name.lower(), value)) for name, value in headers]
    lines = values_of(headers, "cache-control")
    found = _directives(lines)
    if "no-store" in found and "must-understand" not in found:  # The second can lift the first.
        return headers
    # `private="Set-Cookie"` goes too: it lets a cache store the rest, and few understand it.
    lifted = ("public", "private", "s-maxage")
    kept = [
        item for item in _items(lines) if item.lower() == "private" or _name(item) not in lifted
    ]
    if "private" not in map(str.lower, kept):
        kept.insert(0, "private")
    return [*_without(headers, "cache-control"), ("Cache-Control", ", ".join(kept))]


@lru_cache(maxsize=16)  # Most of one second's responses share a date.
def http_date(second: int) -> str:
    from werkzeug import http

    return http.http_date(second)


def _for_no_cdn(name: str, value: str) -> str:
    if not name.endswith(_FOR_CDNS):
        return value
    if name == "x-accel-expires":
        return "0"
    # Surrogate-Control's `content` turns on edge-side includes, which the page needs.
    return ", ".join(["no-store", *(item for item in _items([value]) if _name(item) == "content")])


def _invites_cdns(found: dict[str, str]) -> bool:
    ages = [age or name for name, age in found.items() if "age" in name or name[-1:].isdigit()]
    return not _forbids(found) and ("public" in found or any(age != "0" for age in ages))


def _forbids(found: dict[str, str]) -> bool:
    return "no-store" in found or found.get("private") == ""


def _directives(lines: list[str]) -> dict[str, str]:
    return {_name(item): item.partition("=")[2].strip(' "') for item in _items(lines)}


def _name(directive: str) -> str:
    return directive.partition("=")[0].strip().lower()


def _items(lines: list[str]) -> list[str]:
    if not lines:
        return []
    from werkzeug import http

    return [item for line in lines for item in http.parse_list_header(line) if item]


def values_of(headers: Headers, name: str) -> list[str]:
    return [value for key, value in headers if key.lower() == name]


def _without(headers: Headers, name: str) -> Headers:
    return [header for header in headers if header[0].lower() != name]
