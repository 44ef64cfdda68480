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
from . import _own_stores, _passwords, _slow_bodies
from ._arriving import SERVED
from ._request_session import RequestSession
from ._responses import headers_of, with_headers
from ._settings import site
from ._threads import add_log_filter, in_djangos_thread, logging_in_thread, to_the_end
from .store import SessionStore


class SessionMiddleware(StockMiddleware):
    """Opens `request.session` from the cookie, and saves it with the response.

    Put `"cookiesession.django.SessionMiddleware"` in `MIDDLEWARE`, in place of Django's own, and
    set `SESSION_ENGINE = "cookiesession.django"`. It serves both WSGI and ASGI.

    Args:
        get_response: The next middleware, or the view. Django passes it.

    Raises:
        ConfigError: A setting is wrong, or the store of `SESSION_ENGINE` is neither our
            `SessionStore` nor a subclass of it.
    """

    def __init__(self, get_response: Any) -> None:
        # This skips the `__init__` of Django's session middleware, and calls its parent's. The
        # skipped one would ask our package for the store. That runs `_checks`, which imports every
        # entry of MIDDLEWARE.
        super(StockMiddleware, self).__init__(get_response)
        if settings.SESSION_ENGINE == "cookiesession.django":
            self.SessionStore = SessionStore
        else:
            self.SessionStore = import_module(settings.SESSION_ENGINE).SessionStore
        if not issubclass(self.SessionStore, SessionStore):
            raise ConfigError("SESSION_ENGINE must be 'cookiesession.django' under our middleware.")
        site().manager.check_server_limit(stacklevel=1)
        if self.async_mode:
            add_log_filter()

        # A subclass's own `process_request` may make a store, which we must then save. So we wrap
        # that method. See `_own_stores`.
        if type(self).process_request is not SessionMiddleware.process_request:
            adopting = partial(_adopt_after, self.process_request)
            self.process_request = adopting  # type: ignore[method-assign]

    def __call__(self, request: HttpRequest) -> Any:
        """Serve `request`. Returns the response, or under ASGI a coroutine that gives it."""
        if self.async_mode:
            return self.__acall__(request)
        token = None
        if site().by_host:
            token = SERVED.set(request)
        try:
            response = self.process_request(request)
            if not response:
                response = self.get_response(request)
            return self.process_response(request, response)
        except BaseException as error:  # Django makes a response of most errors, but not of all.
            scrub(error)
            _finish_without_response(request)
            raise
        finally:
            if token is not None:
                SERVED.reset(token)

    async def __acall__(self, request: HttpRequest) -> Any:
        token = None
        if site().by_host:
            token = SERVED.set(request)
        try:
            is_subclassed = (
                type(self) is not SessionMiddleware or self.SessionStore is not SessionStore
            )
            if is_subclassed or site().runs_the_apps_code:
                # The app's code may block. Django's `__acall__` runs `process_request` and
                # `process_response` in a thread.
                return await super().__acall__(request)
            return await self._call_in_loop(request)
        except BaseException as error:  # Also when the client has gone, and the view is cancelled.
            scrub(error)
            await to_the_end(_finish_without_response, request)
            raise
        finally:
            if token is not None:
                SERVED.reset(token)

    async def _call_in_loop(self, request: Any) -> Any:
        """Serve the request in the event loop, and use a thread only for what may block.

        Going to a thread and back costs ten times as much as all of our work.
        """
        manager = site().manager
        meta = _meta(request)
        store = SessionStore()
        try:
            exchange = await logging_in_thread(manager.aopen(meta, in_djangos_thread))
        except Exception:
            _give_error_page_a_session(request, meta)
            raise
        session = store.begin(exchange, meta)
        request.session = store
        request.cookiesession = RequestSession(session, store, meta)

        response = await cast(Any, self.get_response)(request)

        store_was_replaced = getattr(request, "session", store) is not store
        if store_was_replaced:  # Opening the one that the app has put there may block.
            return await in_djangos_thread(self.process_response, request, response)
        if _passwords.has_new_hash(session):  # We may have to load `request.user`.
            return await to_the_end(self.process_response, request, response)
        before = headers_of(response)
        saving = outgoing.acommit(
            exchange, session, meta, response.status_code, before, in_thread=to_the_end
        )
        after, failed = await logging_in_thread(saving)
        return with_headers(response, session, before, after, failed=failed)

    def process_request(self, request: HttpRequest) -> Any:
        """Open the request's session, and put its store in `request.session`.

        Args:
            request: The request, before the view sees it.

        Returns:
            None. A subclass may return a response, which then stands in for the view's.

        Raises:
            Exception: Whatever the revocation list or `validate` raises. The site's error page
                then finds an empty session, and the cookie is left alone.
        """
        request.session = self._open(request).store

    def _open(self, request: Any) -> RequestSession:
        store: Any = self.SessionStore(None)
        meta = _meta(request)
        try:
            if type(store) is SessionStore:
                session = store.begin(site().manager.open(meta), meta)
            else:  # A subclass may override `get_session_cookie_age`, which `ensure_open` heeds.
                session = store.ensure_open(meta)
            opened = RequestSession(session, store, meta)
            request.cookiesession = opened
        except Exception:
            _give_error_page_a_session(request, meta)
            raise
        loaded = exchange_of(session).incoming.loaded
        if loaded and loaded.token and _slow_bodies.has_body(meta) and not session.accessed:
            store.check_again_at_first_use()
        return opened

    def process_response(self, request: HttpRequest, response: Any) -> Any:
        """Save the session, which sets or removes the cookie if that is needed.

        Args:
            request: The request whose session it is.
            response: What the view answered.

        Returns:
            That response, with our headers. If the session cannot be stored or the revocation list
            fails, we log that and return a plain 500 instead.
        """
        opened = getattr(request, "cookiesession", None)
        if opened is None:  # A subclass's `process_request` has not called ours.
            opened = self._open(request)
        session = opened.session

        current_store = getattr(request, "session", opened.store)
        if type(current_store) is not SessionStore:
            _call_save_of_subclass(current_store, response.status_code)
        if current_store is not opened.store:  # Django lets an app assign to `request.session`.
            _own_stores.hand_over(current_store, session, opened.meta)
        _passwords.note_change(request, session)

        exchange = exchange_of(session)
        before = headers_of(response)
        status = response.status_code
        after, failed = outgoing.commit(exchange, session, opened.meta, status, before)
        return with_headers(response, session, before, after, failed=failed)


def _give_error_page_a_session(request: Any, meta: dict[str, Any]) -> None:
    """Set an empty `request.session` for the 500 page, after the list or `validate` has raised."""
    request.session = SessionStore()
    request.session.begin(stand_in(), meta)


def _meta(request: HttpRequest) -> dict[str, Any]:
    """The request as the core reads it, which is like a WSGI environ.

    That is `request.META`, but for two cases. Under ASGI we must add the scheme. And if the config
    is a function of the host, that function must get the host that Django has checked.
    """
    meta = request.META
    if "wsgi.url_scheme" in meta and not site().by_host:
        return meta
    return {**meta, "wsgi.url_scheme": request.scheme, "HTTP_HOST": _host(request)}


def _host(request: HttpRequest) -> str:
    try:
        return request.get_host()  # This heeds USE_X_FORWARDED_HOST and ALLOWED_HOSTS.
    except (DisallowedHost, KeyError):  # A request that was made by hand may have no host at all.
        return ""


def _finish_without_response(request: HttpRequest) -> None:
    """Let the core log a change that is lost, and still revoke the id of a flushed session."""
    opened = getattr(request, "cookiesession", None)
    if opened is not None:
        outgoing.finish(exchange_of(opened.session), opened.session)


def _call_save_of_subclass(store: object, status: int) -> None:
    """Call `save()` when Django's middleware would, because a subclass may count on that."""
    if not isinstance(store, SessionStore) or status >= 500:
        return
    if store.modified and not store.is_empty():
        with contextlib.suppress(EncodeError):  # `commit` meets the same error, and logs it.
            store.save()


def _adopt_after(process_request: Any, request: Any) -> Any:
    return _own_stores.adopt_after(process_request, request, _meta(request))
