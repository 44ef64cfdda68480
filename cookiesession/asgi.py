"""The ASGI middleware: ASGI's messages, translated for the core."""

from collections.abc import Awaitable, Callable, MutableMapping
from functools import cache
from typing import Any
from urllib.parse import unquote

from ._core import outgoing, revoking, threads
from ._core.checks import Validate
from ._core.manager import Config, Manager, stand_in
from ._core.store import Revocations
from ._frameworks import django_reports, litestar
from ._wire.headers import ERROR_BODY, concerns_session
from ._wire.structs import Redacted
from .codec import Codec
from .errors import scrub, scrubs_traceback
from .keys import Secret
from .session import session_of

__all__ = ["CookieSessionMiddleware"]

_Message = MutableMapping[str, Any]
_Send = Callable[[_Message], Awaitable[None]]
_HAS_HEADERS = ("http.response.start", "websocket.accept", "websocket.http.response.start")
_SPELLED = {name: name.lower().encode() for name in ("Vary", "Cache-Control", "Set-Cookie")}
_REPLACED = (
    'scope["session"] was replaced, and what is written to the replacement is not saved. Remove '
    "any other session middleware, and empty the session with clear() or flush()."
)


class CookieSessionMiddleware:
    """Gives an ASGI app `scope["cookiesession"]`, which is also Starlette's `request.session`."""

    @scrubs_traceback
    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        codec: Codec | Secret,
        config: Config | None = None,
        *,
        validate: Validate | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        self.app = app
        self._manager = Manager(codec, config, validate, revocations, may_await=True)
        self._manager.check_server_limit(stacklevel=3)
        django_reports.mask()
        litestar.connect()

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] not in ("http", "websocket"):
            await self.app(scope, receive, send)
            return
        if "session" in scope:
            await self._call_inside_another(scope, receive, send)
            return
        call, manager = _Call(scope, send), self._manager
        try:
            if manager.has_checks:
                exchange = await manager.aopen(call, threads.run)
            else:
                exchange = manager.open(call)
        except Exception as error:  # From a revocation list or `validate`.
            scope["session"] = scope["cookiesession"] = session_of(stand_in())
            scrub(error)
            raise
        session = session_of(exchange)
        call.exchange, call.session = exchange, session
        scope["session"] = scope["cookiesession"] = scope[exchange.rules.environ_key] = session
        try:
            await self.app(scope, receive, call.send)
        except Exception:
            if not call.failed:  # Otherwise it is ours, however the app has wrapped it.
                raise
        finally:
            outgoing.finish(exchange, session)
            if exchange.revoked.pending:
                await revoking.wait(exchange)

    async def _call_inside_another(self, scope: Any, receive: Any, send: Any) -> None:
        """An outer session middleware, ours or another, keeps its own session."""
        inner = {key: value for key, value in scope.items() if key != "session"}
        try:
            await CookieSessionMiddleware.__call__(self, inner, receive, send)
        finally:
            theirs = [key for key in scope if key.startswith(("session", "cookiesession"))]
            scope.update(inner | {key: scope[key] for key in theirs})


class _Call(Redacted):
    """One request as the core asks about it, and its response."""

    _scope: _Message
    _send: _Send
    exchange: Any = None
    session: Any = None
    failed: bool = False  # The session could not be saved, and the plain 500 replaces the response.

    def get(self, name: str, default: Any) -> Any:
        """What a WSGI environ would hold under that name."""
        scope, found = self._scope, None
        wanted = b"cookie" if name == "HTTP_COOKIE" else _header_name(name)
        if wanted is None:
            if name == "PATH_INFO":
                return _whole_path(scope)
            return {
                "REQUEST_METHOD": scope.get("method", "GET"),  # A websocket's scope names none.
                "wsgi.url_scheme": scope.get("scheme", "http"),
                "SERVER_NAME": (scope.get("server") or [""])[0],
            }.get(name, default)
        for key, value in scope["headers"]:
            if key.lower() == wanted:  # HTTP/2 clients send each cookie on a line of its own.
                found = value if found is None else found + b";" + value
        return default if found is None else found.decode("latin-1")

    async def send(self, message: _Message) -> None:
        exchange, session = self.exchange, self.session
        if exchange.revoked.pending:  # A late logout is on the list before the client hears of it.
            await revoking.wait(exchange)
        if message["type"] in _HAS_HEADERS and not self.failed:
            if self._scope.get("session") is not session:
                exchange.rules.once.warn(_REPLACED)
            message, status, before = {**message}, message.get("status", 101), []
            raw = message["headers"] = [*(message.get("headers") or ())]
            for name, value in raw:
                if concerns_session(name if type(name) is bytes else bytes(name)):
                    before.append((name.decode("latin-1"), value.decode("latin-1")))
            if exchange.rules.revocation_lists:
                after, failed = await outgoing.acommit(exchange, session, self, status, before)
            else:
                after, failed = outgoing.commit(exchange, session, self, status, before)
            if after is not before:
                if before or failed:
                    raw[:] = [old for old in raw if not (failed or concerns_session(bytes(old[0])))]
                for name, text in after:
                    spelled = _SPELLED.get(name) or name.lower().encode()
                    raw.append((spelled, text.encode("latin-1")))
            if failed:
                self.failed = True
                await self._send_error(raw)
        if self.failed:
            # ASGI's way to tell an app that nobody is listening. It ends an endless stream too.
            raise OSError("The session could not be saved, so the response was replaced.")
        await self._send(message)

    async def _send_error(self, headers: object) -> None:
        kind = "http.response" if self._scope["type"] == "http" else "websocket.http.response"
        if kind != "http.response" and kind not in (self._scope.get("extensions") or ()):
            await self._send({"type": "websocket.close", "code": 1011})
            return
        body = b"" if self._scope.get("method") == "HEAD" else ERROR_BODY
        await self._send({"type": f"{kind}.start", "status": 500, "headers": headers})
        await self._send({"type": f"{kind}.body", "body": body})


def _whole_path(scope: _Message) -> str:
    """The path with the app's mount point. Uvicorn adds that, but Granian and Hypercorn do not."""
    path: str = scope.get("path", "")
    if raw_path := scope.get("raw_path"):  # Litestar rewrites "path" as it routes.
        path = unquote(raw_path)
    # Inside a Starlette `Mount`, "root_path" has grown, and "app_root_path" is the server's.
    mount_point: str = scope.get("app_root_path", scope.get("root_path")) or ""
    mount_point = mount_point.rstrip("/")
    if path == mount_point or path.startswith(f"{mount_point}/"):
        return path
    return mount_point + path


@cache
def _header_name(name: str) -> bytes | None:
    return name[5:].lower().replace("_", "-").encode() if name.startswith("HTTP_") else None
