"""Django's requests and responses, translated for the core."""

from __future__ import annotations

import asyncio
from functools import partial
from http.cookies import Morsel
from importlib import import_module
from typing import Any

from asgiref.sync import sync_to_async
from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core.exceptions import DisallowedHost
from django.http import HttpRequest, HttpResponse
from django.utils.deprecation import MiddlewareMixin

from .._wire.headers import ERROR_BODY, NOTABLE, Headers
from ..errors import ConfigError
from ..session import Session, exchange_of
from ._settings import site
from .store import SessionStore

_REPLACED = "request.session was replaced with another engine's store, which is not saved."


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

    def __call__(self, request: HttpRequest) -> Any:
        try:
            return super().__call__(request)
        except BaseException:  # Django makes a response of most errors, but not of all.
            _abandon(request)
            raise

    async def __acall__(self, request: HttpRequest) -> Any:
        try:
            return await super().__acall__(request)
        except BaseException:  # Also when the client has gone, and the view is cancelled.
            await asyncio.shield(sync_to_async(_abandon)(request))
            raise

    def process_request(self, request: HttpRequest) -> None:
        store: Any = self.SessionStore(None)
        meta = _meta(request)
        vars(request)["cookiesession"] = store.open_for(meta), store, meta
        request.session = store

    def process_response(self, request: HttpRequest, response: Any) -> Any:
        if "cookiesession" not in vars(request):  # A subclass has answered without a session.
            return response
        session, store, meta = vars(request)["cookiesession"]
        if getattr(request, "session", store) is not store:
            session = _after_replacement(session, request.session)
        exchange = exchange_of(session)
        before = [header for header in response.items() if header[0].lower().endswith(NOTABLE)]
        for morsel in response.cookies.values():
            before.append(("Set-Cookie", f"{morsel.key}={morsel.value and 'set'}"))
        after, failed = exchange.commit(session, meta, response.status_code, before)
        closers = response._resource_closers  # noqa: SLF001 (Django has no public hook on close)
        if failed:
            response = HttpResponse(ERROR_BODY, status=500)
            vars(response)["_resource_closers"] = closers
        if after is not before:
            _set_headers(response, after)
        closers.append(partial(exchange.finish, session))
        return response


def _meta(request: HttpRequest) -> dict[str, Any]:
    meta = request.META
    if "wsgi.url_scheme" not in meta:
        meta = {**meta, "wsgi.url_scheme": request.scheme}
    if site().by_host:
        try:  # This heeds USE_X_FORWARDED_HOST and ALLOWED_HOSTS.
            meta = {**meta, "HTTP_HOST": request.get_host()}
        except DisallowedHost:
            meta = {**meta, "HTTP_HOST": ""}
    return meta


def _abandon(request: HttpRequest) -> None:
    if found := vars(request).get("cookiesession"):
        exchange_of(found[0]).finish(found[0])


def _after_replacement(session: Session, store: object) -> Session:
    """The session to commit when the app has assigned to `request.session`, as Django allows."""
    session.mark_accessed()
    if not isinstance(store, SessionStore):
        exchange_of(session).rules.once.warn(_REPLACED)
    elif store.is_empty():
        session.flush()
    elif store.modified:
        other = store.open_for(None)
        exchange_of(other).stand_in_for(exchange_of(session))
        return other
    return session


def _set_headers(response: HttpResponse, headers: Headers) -> None:
    """Django keeps one cookie a name. Our removals of other scopes take keys of their own."""
    theirs, jar = iter(list(response.cookies.items())), response.cookies
    jar.clear()
    for name, value in headers:
        if name != "Set-Cookie":
            response[name] = value
            continue
        key, morsel = _Cookie.of(value) if ";" in value else next(theirs)
        if key in jar:
            dict.__setitem__(jar, f"{key}#{len(jar)}", jar.pop(key))
        dict.__setitem__(jar, key, morsel)


class _Cookie(Morsel):  # type: ignore[type-arg]
    """Before Python 3.14, `Morsel` does not know Partitioned."""

    @classmethod
    def of(cls, line: str) -> tuple[str, _Cookie]:
        morsel = cls()
        pair, *attributes = line.split("; ")
        name, _, value = pair.partition("=")
        vars(morsel).update(_key=name, _value=value, _coded_value=value)
        for attribute in attributes:
            key, equals, text = attribute.partition("=")
            setting = int(text) if key == "Max-Age" else text if equals else True
            dict.__setitem__(morsel, key.lower(), setting)
        return name, morsel

    def OutputString(self, attrs: Any = None) -> str:
        line = super().OutputString(attrs)
        lacks = self.get("partitioned") and "; Partitioned" not in line
        return f"{line}; Partitioned" if lacks else line
