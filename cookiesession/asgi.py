"""The ASGI middleware: ASGI's messages, translated for the core."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, MutableMapping
from typing import Any

from ._frameworks import django_reports
from .codec import Codec
from .config import CookieSessionConfig
from .errors import discreet
from .headers import ERROR_BODY
from .keys import Key
from .manager import Manager
from .session import Session
from .validation import Validate, async_verdict, require_valid

__all__ = ["CookieSessionMiddleware"]

_Message = MutableMapping[str, Any]
_Send = Callable[[_Message], Awaitable[None]]
_HAS_HEADERS = ("http.response.start", "websocket.accept", "websocket.http.response.start")
_REPLACED = (
    'scope["session"] was replaced, and what is written to the replacement is not saved. Remove '
    "any other session middleware, and empty the session with clear() or flush()."
)


class CookieSessionMiddleware:
    """Gives an ASGI app `scope["cookiesession"]`, which is also Starlette's `request.session`."""

    @discreet
    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        codec: Codec | Key | str | bytes,
        config: CookieSessionConfig | None = None,
        *,
        validate: Validate | None = None,
    ) -> None:
        require_valid(validate, may_await=True)
        django_reports.mask()
        self.app = app
        self._manager = Manager(codec, config)  # `validate` is asked here, where it can be awaited.
        self._validate = validate
        self._manager.check_server_limit()
        self._named_key = f"cookiesession.{self._manager.config.name}"

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] not in ("http", "websocket"):
            await self.app(scope, receive, send)
            return
        manager = self._manager
        # HTTP/2 clients send each cookie on a line of its own.
        lines = [value for name, value in scope["headers"] if name.lower() == b"cookie"]
        session = manager.load(manager.cookies.find(b";".join(lines).decode("latin-1")))
        if (validate := self._validate) is not None:
            while session._loaded and not await async_verdict(
                validate, session._loaded.to_record()
            ):
                manager.revoke(session)
        if "session" in scope:
            scope = dict(scope)  # An outer session middleware, ours or another, keeps its own.
        scope["session"] = scope["cookiesession"] = scope[self._named_key] = session

        response = _Response(session, scope, send)
        try:
            await self.app(scope, receive, response.send)
        except Exception:
            if not response.failed:  # Otherwise it is ours, however the app has wrapped it.
                raise
        finally:
            manager.finish(session)


class _Response:
    failed = False  # The session could not be saved, and the plain 500 replaces the response.

    def __init__(self, session: Session, scope: _Message, send: _Send) -> None:
        self._session = session
        self._scope = scope
        self._send = send

    async def send(self, message: _Message) -> None:
        if message["type"] in _HAS_HEADERS and not self.failed:
            message = self._commit(message)
            if self.failed:
                await self._send_error(message["headers"])
        if self.failed:
            # ASGI's way to tell an app that nobody is listening. It ends an endless stream too.
            raise OSError("The session could not be saved, so the response was replaced.")
        await self._send(message)

    def _commit(self, message: _Message) -> _Message:
        session = self._session
        if self._scope.get("session") is not session:
            session._manager.once.warn(_REPLACED)
        raw = list(message.get("headers") or ())
        before = [(name.decode("latin-1"), value.decode("latin-1")) for name, value in raw]
        after, self.failed = session._manager.commit(session, message.get("status", 101), before)
        if after is not before:
            raw = [(name.lower().encode("latin-1"), text.encode("latin-1")) for name, text in after]
        return {**message, "headers": raw}

    async def _send_error(self, headers: object) -> None:
        kind = "http.response" if self._scope["type"] == "http" else "websocket.http.response"
        if kind != "http.response" and kind not in (self._scope.get("extensions") or ()):
            await self._send({"type": "websocket.close", "code": 1011})
            return
        body = b"" if self._scope.get("method") == "HEAD" else ERROR_BODY
        await self._send({"type": f"{kind}.start", "status": 500, "headers": headers})
        await self._send({"type": f"{kind}.body", "body": body})
