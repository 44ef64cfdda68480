"""A Django response's headers and cookies, as the core's list of headers and back.

The core reads and returns a list of headers, but Django keeps a response's cookies apart from its
headers, as Morsels in `response.cookies`. So each of the app's cookies goes into the list as a
placeholder. When the list comes back, each placeholder becomes its Morsel again, and each
Set-Cookie line that the core has added becomes a new Morsel. That keeps the core's order.
"""

from __future__ import annotations

from functools import lru_cache, partial
from http.cookies import Morsel, SimpleCookie
from typing import Any

from django.http import HttpResponse

from .._core import outgoing
from .._wire.headers import ERROR_BODY, Headers, concerns_session
from ..session import Session, exchange_of

# A placeholder's header name. The core ignores case, and so reads it as Set-Cookie. We tell it from
# the core's own lines by its capitals. Its value is the cookie's `_outline`.
_PLACEHOLDER = "SET-COOKIE"
_ONLY_VARY = [("Vary", "Cookie")]


def headers_of(response: Any) -> Headers:
    """Those of the response's headers that the core reads, and a placeholder for each cookie."""
    found = []
    for name in response.headers:
        if concerns_session(name):
            # No header of the app's may pass for a placeholder.
            found.append((name.replace(_PLACEHOLDER, "Set-Cookie"), response.headers[name]))
    for morsel in response.cookies.values():
        found.append((_PLACEHOLDER, _outline(morsel)))
    return found


def with_headers(
    response: Any, session: Session, before: Headers, after: Headers, *, failed: bool
) -> Any:
    """Give the response the core's headers, and have `outgoing.finish` run when it is closed.

    The core was given the headers `before`, and has returned `after` and `failed`. If the save has
    failed, our plain 500 replaces the response.
    """
    closers = response._resource_closers  # noqa: SLF001 (Django has no public hook on close)
    if failed:
        after = _with_whole_lines(after, response.cookies)
        response = HttpResponse(ERROR_BODY, status=500)
        response._resource_closers = closers  # noqa: SLF001 (the app's files must still be closed)
    if after is not before:
        if after == _ONLY_VARY:  # This is all that most responses need.
            response.headers["Vary"] = "Cookie"
        else:
            _set_headers(response, after)
    closers.append(_Closer(outgoing.finish, exchange_of(session), session))
    return response


class _Closer(partial[None]):
    """A call that Django makes when it closes the response."""

    def __reduce__(self) -> Any:
        """Pickle as `partial(tuple)`, which does nothing when it is called.

        The cache middleware pickles a response, and the session must not go into the cache.
        """
        return partial, (tuple,)


def _outline(morsel: Morsel[str]) -> str:
    """As much of a cookie's line as the core reads. Making it whole takes ten times as long."""
    value = morsel.value
    if value:
        value = "set"  # The core asks only whether there is one.
    return f"{morsel.key}={value}; Max-Age={morsel['max-age']}; Expires={morsel['expires']}"


def _with_whole_lines(headers: Headers, jar: SimpleCookie) -> Headers:
    """Replace each outline with its cookie's whole line, because our 500 has no Morsel for it."""
    line_of_outline = {_outline(morsel): morsel.OutputString() for morsel in jar.values()}
    return [(name, line_of_outline.get(value, value)) for name, value in headers]


def _set_headers(response: HttpResponse, headers: Headers) -> None:
    jar = response.cookies
    apps_cookies = []
    if jar:
        apps_cookies = list(jar.items())
        jar.clear()
    for name, value in headers:
        if name == _PLACEHOLDER:
            key, morsel = apps_cookies.pop(0)
            _add_cookie(jar, key, morsel)
        # A Set-Cookie line is the core's, unless the app has set that very line as a header.
        elif name == "Set-Cookie" and response.get(name) != value:
            morsel = _Morsel(value)
            _add_cookie(jar, morsel.key, morsel)
        else:
            response.headers[name] = value


def _add_cookie(jar: SimpleCookie, key: str, morsel: Morsel[str]) -> None:
    """Add a cookie, and keep any of the same name, such as our removal of one on another path.

    The jar holds one cookie for each key, so the earlier one moves to a spare key. It still goes
    out under its real name, which Django takes from the Morsel and not from the key.
    """
    if key in jar:
        spare_key = f"{key}#{len(jar)}"
        dict.__setitem__(jar, spare_key, jar.pop(key))
    dict.__setitem__(jar, key, morsel)


class _Morsel(Morsel):  # type: ignore[type-arg]
    """A cookie that goes out as the core spelled it, unless other middleware has changed it."""

    # Its line, value and attributes when it was made. A pickled copy lacks them.
    _as_made: tuple[str, str, dict[str, Any]] | None = None

    def __init__(self, line: str) -> None:
        """Make the Morsel for one of the core's Set-Cookie lines."""
        pair, _, attribute_text = line.partition("; ")
        name, _, value = pair.partition("=")
        attributes = _attributes(attribute_text)

        # We fill it in as unpickling does. Morsel's own methods would check each part again.
        dict.update(self, attributes)
        self._key = name
        self._value = value
        self._coded_value = value
        self._as_made = (line, value, attributes)

    def OutputString(self, attrs: Any = None) -> str:
        if attrs is None and self._as_made is not None:
            line, value, attributes = self._as_made
            is_unchanged = self.coded_value == value and dict.__eq__(self, attributes)
            if is_unchanged:
                return line
        line = super().OutputString(attrs)
        # Before Python 3.14, a Morsel leaves this attribute out.
        if self.get("partitioned") and "; Partitioned" not in line:
            line += "; Partitioned"
        return line


@lru_cache(maxsize=16)
def _attributes(text: str) -> dict[str, Any]:
    """What a Morsel holds for attributes such as "Path=/; Max-Age=60; Secure"."""
    found: dict[str, Any] = dict(Morsel())
    for attribute in text.split("; "):
        name, equals, value = attribute.partition("=")
        key = name.lower()
        if name == "Max-Age":
            found[key] = int(value)
        elif equals:
            found[key] = value
        else:
            found[key] = True
    return found
