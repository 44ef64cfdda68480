"""A Django response's headers and cookies, as the core's list of headers and back."""

from __future__ import annotations

from functools import lru_cache, partial
from http.cookies import Morsel
from typing import Any

from django.http import HttpResponse

from .._core import outgoing
from .._wire.headers import ERROR_BODY, Headers, concerns_session
from ..session import Session, exchange_of

_COOKIE = "SET-COOKIE"  # Spelled so, it stands for the next of `response.cookies`.
_ONLY_VARY = [("Vary", "Cookie")]


def headers_of(response: Any) -> Headers:
    found = []
    for name in response.headers:
        if concerns_session(name):
            found.append((name, response.headers[name]))
    for morsel in response.cookies.values():
        found.append((_COOKIE, _outline(morsel)))
    return found


def with_headers(response: Any, session: Session, headers: Headers | None, failed: bool) -> Any:
    """The response as the core wants it. `headers` is None if they stay as they are."""
    closers = response._resource_closers  # noqa: SLF001 (Django has no public hook on close)
    if failed and headers:
        lines = {_outline(morsel): morsel.OutputString() for morsel in response.cookies.values()}
        headers = [(name, lines.get(value, value)) for name, value in headers]
        response = HttpResponse(ERROR_BODY, status=500)
        vars(response)["_resource_closers"] = closers
    if headers == _ONLY_VARY:  # Most responses.
        response.headers["Vary"] = "Cookie"
    elif headers:
        _set_headers(response, headers)
    closers.append(_Closer(outgoing.finish, exchange_of(session), session))
    return response


class _Closer(partial[None]):
    def __reduce__(self) -> Any:
        """The cache middleware pickles a response. It gets a function that does nothing."""
        return partial, (tuple,)


def _outline(morsel: Morsel[str]) -> str:
    """What the core reads of a Set-Cookie line. Spelling the whole line takes ten times as long."""
    value = morsel.value and "set"
    return f"{morsel.key}={value}; Max-Age={morsel['max-age']}; Expires={morsel['expires']}"


def _set_headers(response: HttpResponse, headers: Headers) -> None:
    """Django keeps one cookie a name. Our removals of other scopes take keys of their own."""
    jar, theirs = response.cookies, []
    if jar:
        theirs = list(jar.items())
        jar.clear()
    for name, value in headers:
        if name != _COOKIE and (name != "Set-Cookie" or response.get(name) == value):
            response.headers[name] = value
            continue
        key, morsel = theirs.pop(0) if name == _COOKIE else _Morsel.of(value)
        if key in jar:
            dict.__setitem__(jar, f"{key}#{len(jar)}", jar.pop(key))
        dict.__setitem__(jar, key, morsel)


class _Morsel(Morsel):  # type: ignore[type-arg]
    """Goes out as the core spelled it, unless other middleware has changed it."""

    _as_made: tuple[str, str, dict[str, Any]] | None = None

    @classmethod
    def of(cls, line: str) -> tuple[str, _Morsel]:
        pair, _, text = line.partition("; ")
        name, _, value = pair.partition("=")
        morsel, attributes = cls.__new__(cls), _attributes(text)
        dict.update(morsel, attributes)
        state = {"_key": name, "_value": value, "_coded_value": value}  # As unpickling sets it.
        vars(morsel).update(state, _as_made=(line, value, attributes))
        return name, morsel

    def OutputString(self, attrs: Any = None) -> str:
        line, value, attributes = self._as_made or ("", None, {})
        if attrs is None and self.coded_value == value and dict.__eq__(self, attributes):
            return line
        line = super().OutputString(attrs)
        lacks = self.get("partitioned") and "; Partitioned" not in line  # Before Python 3.14.
        return f"{line}; Partitioned" if lacks else line


@lru_cache(maxsize=16)
def _attributes(text: str) -> dict[str, Any]:
    found: dict[str, Any] = dict(Morsel())
    for key, equals, value in (attribute.partition("=") for attribute in text.split("; ")):
        found[key.lower()] = int(value) if key == "Max-Age" else value if equals else True
    return found
