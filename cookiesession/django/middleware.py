"""Django's requests and responses, translated for the core."""

from __future__ import annotations

import asyncio
import contextlib
from functools import lru_cache, partial
from http.cookies import Morsel
from importlib import import_module
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core.exceptions import DisallowedHost
from django.http import HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin

from .._core import outgoing
from .._wire.headers import ERROR_BODY, Headers, concerns_session
from ..errors import ConfigError, EncodeError, scrub
from ..session import exchange_of
from . import _own_stores
from ._settings import site
from .store import SessionStore

_COOKIE = "SET-COOKIE"  # Spelled so, it stands for the next of `response.cookies`.


class SessionMiddleware(StockMiddleware):
    """In place of Django's own. Under ASGI, the base class runs both halves in a thread."""

    def __init__(self, get_response: Any) -> None:
        MiddlewareMixin.__init__(self, get_response)
        ours = settings.SESSION_ENGINE == "cookiesession.django"
        self.SessionStore = (
            SessionStore if ours else import_module(settings.SESSION_ENGINE).SessionStore
        )
        if not issubclass(self.SessionStore, SessionStore):
            raise ConfigError("SESSION_ENGINE must be 'cookiesession.django' under our middleware.")
        site().manager.check_server_limit(stacklevel=1)
        if type(self).process_request is not SessionMiddleware.process_request:
            vars(self)["process_request"] = partial(_adopt_after, self.process_request)

    def __call__(self, request: HttpRequest) -> Any:
        if self.async_mode:
            return self.__acall__(request)
        try:
            response = self.process_request(request) or self.get_response(request)
            return self.process_response(request, response)
        except BaseException as error:  # Django makes a response of most errors, but not of all.
            scrub(error)
            _abandon(request)
            raise

    async def __acall__(self, request: HttpRequest) -> Any:
        try:
            return await super().__acall__(request)
        except BaseException as error:  # Also when the client has gone, and the view is cancelled.
            scrub(error)
            await asyncio.shield(sync_to_async(_abandon)(request))
            raise

    def process_request(self, request: HttpRequest) -> Any:
        request.session = self._open(request)[1]

    def _open(self, request: Any) -> Any:
        store: Any = self.SessionStore(None)
        meta = _meta(request)
        opened = request.cookiesession = store.open_for(meta), store, meta
        return opened

    def process_response(self, request: HttpRequest, response: Any) -> Any:
        # A subclass's `process_request` may have left it out.
        session, store, meta = getattr(request, "cookiesession", None) or self._open(request)
        current = getattr(request, "session", store)
        if type(current) is not SessionStore and isinstance(current, SessionStore):
            _call_own_save(current, response.status_code)
        if current is not store:  # Django lets an app assign to `request.session`.
            _own_stores.hand_over(current, session, meta)
        exchange, before = exchange_of(session), []
        for name in response.headers:
            if concerns_session(name):
                before.append((name, response.headers[name]))
        for morsel in response.cookies.values():
            before.append((_COOKIE, _outline(morsel)))
        after, failed = outgoing.commit(exchange, session, meta, response.status_code, before)
        closers = response._resource_closers  # noqa: SLF001 (Django has no public hook on close)
        if failed:
            cookies, response = response.cookies.values(), HttpResponse(ERROR_BODY, status=500)
            lines = {_outline(morsel): morsel.OutputString() for morsel in cookies}
            after = [(name, lines.get(value, value)) for name, value in after]
            vars(response)["_resource_closers"] = closers
        if after is not before:
            _set_headers(response, after)
        closers.append(_Closer(outgoing.finish, exchange, session))
        return response


class _Closer(partial[None]):
    def __reduce__(self) -> Any:
        """The cache middleware pickles a response. It gets a function that does nothing."""
        return partial, (tuple,)


def _meta(request: HttpRequest) -> dict[str, Any]:
    meta = request.META
    if "wsgi.url_scheme" in meta and not site().by_host:
        return meta
    return {**meta, "wsgi.url_scheme": request.scheme, "HTTP_HOST": _host(request)}


def _host(request: HttpRequest) -> str:
    try:
        return request.get_host()  # This heeds USE_X_FORWARDED_HOST and ALLOWED_HOSTS.
    except (DisallowedHost, KeyError):  # The second is for a request made by hand.
        return ""


def _abandon(request: HttpRequest) -> None:
    if found := getattr(request, "cookiesession", None):
        outgoing.finish(exchange_of(found[0]), found[0])


def _call_own_save(store: SessionStore, status: int) -> None:
    """Django's middleware calls it, so a subclass may count on that."""
    if status < 500 and store.modified and not store.is_empty():
        with contextlib.suppress(EncodeError):  # `commit` reports it.
            store.save()


def _adopt_after(process_request: Any, request: Any) -> Any:
    return _own_stores.adopt_after(process_request, request, _meta(request))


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
