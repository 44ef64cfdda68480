"""Django's requests and responses, translated for the core."""

from __future__ import annotations

import contextlib
from functools import partial
from importlib import import_module
from typing import Any, cast

from django.conf import settings
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core.exceptions import DisallowedHost
from django.http import HttpRequest

from .._core import outgoing
from .._core.manager import stand_in
from ..errors import ConfigError, EncodeError, scrub
from ..session import exchange_of
from . import _own_stores, _passwords
from ._arriving import SERVED
from ._responses import headers_of, with_headers
from ._settings import site
from ._threads import add_log_filter, in_djangos_thread, logging_in_thread, to_the_end
from .store import SessionStore


class SessionMiddleware(StockMiddleware):
    """In place of Django's own. It serves WSGI and ASGI."""

    def __init__(self, get_response: Any) -> None:
        # Django's own __init__ is passed over, because its import of the engine runs our checks.
        super(StockMiddleware, self).__init__(get_response)
        ours = settings.SESSION_ENGINE == "cookiesession.django"
        self.SessionStore = (
            SessionStore if ours else import_module(settings.SESSION_ENGINE).SessionStore
        )
        if not issubclass(self.SessionStore, SessionStore):
            raise ConfigError("SESSION_ENGINE must be 'cookiesession.django' under our middleware.")
        site().manager.check_server_limit(stacklevel=1)
        if self.async_mode:
            add_log_filter()
        if type(self).process_request is not SessionMiddleware.process_request:
            vars(self)["process_request"] = partial(_adopt_after, self.process_request)

    def __call__(self, request: HttpRequest) -> Any:
        if self.async_mode:
            return self.__acall__(request)
        token = SERVED.set(request) if site().by_host else None
        try:
            response = self.process_request(request) or self.get_response(request)
            return self.process_response(request, response)
        except BaseException as error:  # Django makes a response of most errors, but not of all.
            scrub(error)
            _abandon(request)
            raise
        finally:
            if token:
                SERVED.reset(token)

    async def __acall__(self, request: HttpRequest) -> Any:
        token = SERVED.set(request) if site().by_host else None
        try:
            is_stock = type(self) is SessionMiddleware and self.SessionStore is SessionStore
            if is_stock and not site().runs_the_apps_code:
                return await self._call_in_loop(request)
            return await super().__acall__(request)
        except BaseException as error:  # Also when the client has gone, and the view is cancelled.
            scrub(error)
            await to_the_end(_abandon, request)
            raise
        finally:
            if token:
                SERVED.reset(token)

    async def _call_in_loop(self, request: Any) -> Any:
        """A hop to a thread costs ten times our work. Only the list and `validate` need one."""
        manager, meta, store = site().manager, _meta(request), SessionStore()
        try:
            exchange = await logging_in_thread(manager.aopen(meta, in_djangos_thread))
        except Exception:
            _give_error_page(request, meta)
            raise
        session, request.session = store.begin(exchange, meta), store
        request.cookiesession = session, store, meta
        response = await cast(Any, self.get_response)(request)
        if getattr(request, "session", store) is not store:
            return await in_djangos_thread(self.process_response, request, response)
        if _passwords.has_new_hash(session):
            return await to_the_end(self.process_response, request, response)
        before, status = headers_of(response), response.status_code
        saving = outgoing.acommit(exchange, session, meta, status, before, to_the_end)
        after, failed = await logging_in_thread(saving)
        return with_headers(response, session, None if after is before else after, failed)

    def process_request(self, request: HttpRequest) -> Any:
        request.session = self._open(request)[1]

    def _open(self, request: Any) -> Any:
        store: Any = self.SessionStore(None)
        meta = _meta(request)
        try:
            if type(store) is SessionStore:  # A subclass may have its own age, so it opens itself.
                session = store.begin(site().manager.open(meta), meta)
            else:
                session = store.open_for(meta)
            opened = request.cookiesession = session, store, meta
        except Exception:
            _give_error_page(request, meta)
            raise
        return opened

    def process_response(self, request: HttpRequest, response: Any) -> Any:
        # A subclass's `process_request` may have left it out.
        session, store, meta = getattr(request, "cookiesession", None) or self._open(request)
        current = getattr(request, "session", store)
        if type(current) is not SessionStore and isinstance(current, SessionStore):
            _call_own_save(current, response.status_code)
        if current is not store:  # Django lets an app assign to `request.session`.
            _own_stores.hand_over(current, session, meta)
        _passwords.note_change(request, session)
        exchange, before = exchange_of(session), headers_of(response)
        after, failed = outgoing.commit(exchange, session, meta, response.status_code, before)
        return with_headers(response, session, None if after is before else after, failed)


def _give_error_page(request: Any, meta: dict[str, Any]) -> None:
    """The list or `validate` has raised, and the site's 500 page may use `request.session`."""
    request.session = SessionStore()
    request.session.begin(stand_in(), meta)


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
