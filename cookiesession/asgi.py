"""The ASGI middleware: ASGI's messages, translated for the core.

The core reads a request as if it were a WSGI environ, and `_Call.get` answers it from the scope.
The session is saved when the app sends the message that has the response's headers. For speed, the
core is given only the few headers that it reads or changes.
"""

from collections.abc import Awaitable, Callable, MutableMapping
from functools import cache
from typing import Any
from urllib.parse import unquote

from ._core import outgoing, threads
from ._core.manager import Manager, stand_in
from ._core.revoking import writes
from ._core.revoking.backend import Revocations
from ._frameworks import django_reports, litestar
from ._wire.headers import ERROR_BODY, Headers, concerns_session
from ._wire.structs import Redacted
from .codec import Codec
from .config import CookieSessionConfig
from .errors import scrub, scrubs_traceback
from .keys import Key, StarletteSecret
from .record import Record
from .session import session_of

__all__ = ["CookieSessionMiddleware"]

_Message = MutableMapping[str, Any]
_Send = Callable[[_Message], Awaitable[None]]
_RawHeaders = list[tuple[bytes, bytes]]

_TYPES_WITH_HEADERS = ("http.response.start", "websocket.accept", "websocket.http.response.start")
_SWITCHING_PROTOCOLS = 101  # The status of "websocket.accept", whose message names none.
_CLOSE_ON_ERROR = 1011  # A websocket's close code for an error in the server.
# The names that the core adds most often, encoded once as ASGI wants them.
_RAW_NAMES = {name: name.lower().encode() for name in ("Vary", "Cache-Control", "Set-Cookie")}
_REPLACED = (
    'scope["session"] was replaced, and what is written to the replacement is not saved. Remove '
    "any other session middleware, and empty the session with clear() or flush()."
)


class CookieSessionMiddleware:
    """Gives an ASGI app `scope["cookiesession"]`, which is also Starlette's `request.session`.

    The session is saved with the response's headers, or when a websocket is accepted. A cookie
    that is refused gives an empty `Session`, with the reason in its `load_error`.

    >>> from fastapi import FastAPI, Request
    >>> from fastapi.testclient import TestClient
    >>> from cookiesession import Key
    >>> app = FastAPI()
    >>> key = Key.generate()  # In a real app: Key.from_env("SESSION_KEY")
    >>> app.add_middleware(CookieSessionMiddleware, codec=key)
    >>> @app.get("/")
    ... def count(request: Request):
    ...     request.session["visits"] = request.session.get("visits", 0) + 1
    ...     return request.session["visits"]
    >>> client = TestClient(app, base_url="https://testserver")
    >>> client.get("/").json(), client.get("/").json()
    (1, 2)

    Args:
        app: The ASGI app to wrap.
        codec: What protects the cookie, such as `PrivateCodec(key)` to encrypt it. A `Key` or a
            secret of at least 32 bytes stands for `SignedCodec(key)`.
        config: The cookie's attributes and the session's limits, or None for the strict defaults.
            It may be a function that takes a request's host, and returns the config for that
            host, or None if the host has no session.
        validate: A function that takes the `Record` of an authentic cookie, and returns False to
            refuse it. It may be async. A plain function runs in a thread.
        revocations: A list of ended sessions, so that a copy of a cookie stops working at logout.
            It needs the config's `max_lifetime`.

    Raises:
        ConfigError: An argument is wrong. The message names it and the fix.
    """

    @scrubs_traceback
    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        codec: Codec | Key | str | bytes | StarletteSecret,
        config: CookieSessionConfig | Callable[[str], CookieSessionConfig | None] | None = None,
        *,
        validate: Callable[[Record], object] | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        self.app = app
        self._manager = Manager(codec, config, validate, revocations, may_await=True)
        self._manager.check_server_limit(stacklevel=3)
        django_reports.mask()
        litestar.connect()

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """Serve one connection, given ASGI's `scope`, `receive` and `send`.

        An error from the revocation list or from `validate` is raised before the app is called.
        """
        if scope["type"] not in ("http", "websocket"):
            await self.app(scope, receive, send)
            return
        if "session" in scope:  # Another session middleware is around this one.
            await self._call_inside_another(scope, receive, send)
            return
        call = _Call(scope, send)
        manager = self._manager
        try:
            if manager.has_checks:
                exchange = await manager.aopen(call, threads.run)
            else:
                exchange = manager.open(call)
        except Exception as error:  # From a revocation list or `validate`.
            empty_session = session_of(stand_in())  # The app's error page may ask for one.
            scope["session"] = empty_session
            scope["cookiesession"] = empty_session
            scrub(error)
            raise
        session = session_of(exchange)
        call.exchange = exchange
        call.session = session
        scope["session"] = session
        scope["cookiesession"] = session
        scope[exchange.rules.environ_key] = session
        try:
            await self.app(scope, receive, call.send)
        except Exception:
            # After a failed save, this is the error that `call.send` raised to stop the app, though
            # the app may have wrapped it. The client has its 500 already.
            if not call.failed:
                raise
        finally:
            outgoing.finish(exchange, session)
            if exchange.ledger.pending:
                await writes.wait(exchange)

    async def _call_inside_another(self, scope: Any, receive: Any, send: Any) -> None:
        """Run on a copy of the scope, so that an outer middleware keeps its own session."""
        inner_scope = {key: value for key, value in scope.items() if key != "session"}
        try:
            await CookieSessionMiddleware.__call__(self, inner_scope, receive, send)
        finally:
            # Outer middleware must still see what the app has added, such as the route.
            for key, value in inner_scope.items():
                is_outer_session = key in scope and key.startswith(("session", "cookiesession"))
                if not is_outer_session:
                    scope[key] = value


class _Call(Redacted):
    """One connection. The core reads the request through `get`, and the app answers by `send`."""

    _scope: _Message
    _send: _Send
    exchange: Any = None
    session: Any = None
    failed: bool = False  # The session could not be saved, and the plain 500 replaces the response.

    def get(self, name: str, default: Any) -> Any:
        """Return what a WSGI environ would hold under that name."""
        header_name: bytes | None
        if name == "HTTP_COOKIE":
            header_name = b"cookie"
        else:
            header_name = _header_name(name)
        if header_name is None:
            return self._get_other_than_header(name, default)
        lines = []
        for key, value in self._scope["headers"]:
            if key.lower() == header_name:
                lines.append(value)
        if not lines:
            return default
        # HTTP/2 clients send each cookie on a line of its own.
        return b";".join(lines).decode("latin-1")

    def _get_other_than_header(self, name: str, default: Any) -> Any:
        scope = self._scope
        if name == "PATH_INFO":
            return _whole_path(scope)
        server = scope.get("server") or [""]  # The host and the port, if the server knows them.
        environ = {
            "REQUEST_METHOD": scope.get("method", "GET"),  # A websocket's scope names none.
            "wsgi.url_scheme": scope.get("scheme", "http"),
            "SERVER_NAME": server[0],
        }
        return environ.get(name, default)

    async def send(self, message: _Message) -> None:
        """Pass on a message of the app's. If it has the headers, save the session first."""
        exchange = self.exchange
        # A `flush()` after the headers writes to the list in a thread. That must finish before the
        # client hears any more.
        if exchange.ledger.pending:
            await writes.wait(exchange)
        if message["type"] in _TYPES_WITH_HEADERS and not self.failed:
            session = self.session
            if self._scope.get("session") is not session:
                exchange.rules.once.warn(_REPLACED)
            status = message.get("status", _SWITCHING_PROTOCOLS)
            # We change only copies, because the app may send the same objects to other clients.
            headers = [*(message.get("headers") or ())]
            message = {**message}
            message["headers"] = headers

            before = []  # Those of the app's headers that the core reads or changes, as text.
            for name, value in headers:
                hashable_name = name
                if type(name) is not bytes:  # Some apps give a bytearray.
                    hashable_name = bytes(name)
                if concerns_session(hashable_name):
                    before.append((name.decode("latin-1"), value.decode("latin-1")))

            if exchange.rules.revocation_lists:
                after, failed = await outgoing.acommit(exchange, session, self, status, before)
            else:
                after, failed = outgoing.commit(exchange, session, self, status, before)
            if failed:
                self.failed = True
                await self._send_error(after)
            elif after is not before:
                if before:  # `after` takes the place of these.
                    headers[:] = [old for old in headers if not concerns_session(bytes(old[0]))]
                _append_encoded(headers, after)
        if self.failed:
            # This is how ASGI tells an app that nobody is listening. It ends an endless stream too.
            raise OSError("The session could not be saved, so the response was replaced.")
        await self._send(message)

    async def _send_error(self, headers: Headers) -> None:
        """Send the plain 500, or close a websocket if its server cannot send it a response."""
        extensions = self._scope.get("extensions") or ()
        if self._scope["type"] == "http":
            kind = "http.response"
        elif "websocket.http.response" in extensions:
            kind = "websocket.http.response"
        else:
            await self._send({"type": "websocket.close", "code": _CLOSE_ON_ERROR})
            return
        raw_headers: _RawHeaders = []
        _append_encoded(raw_headers, headers)
        if self._scope.get("method") == "HEAD":
            body = b""
        else:
            body = ERROR_BODY
        await self._send({"type": f"{kind}.start", "status": 500, "headers": raw_headers})
        await self._send({"type": f"{kind}.body", "body": body})


def _append_encoded(raw_headers: _RawHeaders, headers: Headers) -> None:
    for name, value in headers:
        raw_name = _RAW_NAMES.get(name) or name.lower().encode()
        raw_headers.append((raw_name, value.encode("latin-1")))


def _whole_path(scope: _Message) -> str:
    """The path with the app's mount point. Uvicorn adds that, but Granian and Hypercorn do not."""
    path: str = scope.get("path", "")
    raw_path = scope.get("raw_path")
    if raw_path:  # We prefer this one, because Litestar rewrites "path" as it routes.
        path = unquote(raw_path)
    # A Starlette `Mount` adds to "root_path", and keeps the server's value in "app_root_path".
    mount_point: str = scope.get("app_root_path", scope.get("root_path")) or ""
    mount_point = mount_point.rstrip("/")
    has_mount_point = path == mount_point or path.startswith(f"{mount_point}/")
    if has_mount_point:
        return path
    return mount_point + path


@cache
def _header_name(name: str) -> bytes | None:
    """Return b"sec-purpose" for "HTTP_SEC_PURPOSE", and None for a name that is no header's."""
    if not name.startswith("HTTP_"):
        return None
    return name.removeprefix("HTTP_").lower().replace("_", "-").encode()
