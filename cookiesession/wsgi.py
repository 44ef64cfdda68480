"""The WSGI middleware: PEP 3333's calls, translated for the core.

The cookie travels in the response's headers, but an app may go on changing its session after it has
called `start_response`. So we hold that call back until the app gives the first chunk of its body,
and only then save the session and call the server's `start_response`.

A body such as a generator may change the session later still. So we wrap it in a `_Response`, which
logs such changes when the server closes it. A list or a file runs no more of the app's code, so it
is not wrapped, and the server can still measure it or send it with `sendfile`.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from ._core import outgoing
from ._core.manager import Manager
from ._core.revoking.backend import Revocations
from ._frameworks import django_reports
from ._wire.headers import ERROR_BODY, ERROR_STATUS, Headers
from ._wire.structs import Redacted
from .codec import Codec
from .config import CookieSessionConfig
from .errors import scrub, scrubs_traceback
from .keys import Key, StarletteSecret
from .record import Record
from .session import Session, exchange_of, session_of

_SEQUENCES = (list, tuple)
_Write = Callable[[bytes], object]


class CookieSessionMiddleware:
    """Gives a WSGI app `environ["cookiesession"]`, and saves it with the response.

    A cookie that is refused gives an empty `Session`, with the reason in its `load_error`.

    >>> from werkzeug import Client
    >>> from cookiesession import Key
    >>> def hello(environ, start_response):
    ...     environ["cookiesession"]["user"] = "ada"
    ...     start_response("200 OK", [("Content-Type", "text/plain")])
    ...     return [b"Hello"]
    >>> key = Key.generate()  # In a real app: Key.from_env("SESSION_KEY")
    >>> app = CookieSessionMiddleware(hello, key)
    >>> Client(app).get("/").headers["Set-Cookie"].startswith("session=")
    True

    Args:
        app: The WSGI app to wrap.
        codec: What protects the cookie, such as `PrivateCodec(key)` to encrypt it. A `Key` or a
            secret of at least 32 bytes stands for `SignedCodec(key)`.
        config: The cookie's attributes and the session's limits, or None for the strict defaults.
            It may be a function that takes a request's host, and returns the config for that
            host, or None if the host has no session.
        validate: A function that takes the `Record` of an authentic cookie, and returns False to
            refuse it. It cannot be async.
        revocations: A list of ended sessions, so that a copy of a cookie stops working at logout.
            It needs the config's `max_lifetime`.

    Raises:
        ConfigError: An argument is wrong. The message names it and the fix.
    """

    @scrubs_traceback
    def __init__(
        self,
        app: Callable[[dict[str, Any], Any], Iterable[bytes]],
        codec: Codec | Key | str | bytes | StarletteSecret,
        config: CookieSessionConfig | Callable[[str], CookieSessionConfig | None] | None = None,
        *,
        validate: Callable[[Record], object] | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        self.app = app
        self._manager = Manager(codec, config, validate, revocations)
        self._manager.check_server_limit(stacklevel=3)
        _check_flask_extension(app, self._manager.codec)
        django_reports.mask()

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        """Serve one request, given PEP 3333's `environ` and `start_response`. Return the body.

        An error from the revocation list or from `validate` is raised before the app is called.
        """
        try:
            exchange = self._manager.open(environ)
        except Exception as error:  # From a revocation list or `validate`.
            scrub(error)
            raise
        session = session_of(exchange)
        is_nested = "cookiesession" in environ and _is_open(environ["cookiesession"])
        if is_nested:
            environ = environ.copy()  # Code between the two middlewares keeps the outer session.
        environ["cookiesession"] = session
        environ[exchange.rules.environ_key] = session

        file_wrapper = environ.get("wsgi.file_wrapper")
        response = _Response(session, environ, start_response, file_wrapper)
        wrapper_is_a_function = file_wrapper is not None and not isinstance(file_wrapper, type)
        if wrapper_is_a_function:
            environ["wsgi.file_wrapper"] = response.wrap_file
        try:
            body = self.app(environ, response.start_response)
            response.body = body
            if response.started is None:  # A generator calls `start_response` when it first runs.
                return response
            if response.sent:  # The app has called `write`.
                return response
            runs_no_more_code = type(body) in _SEQUENCES or response.is_file(body)
            if runs_no_more_code:
                response.send_headers()
                if response.failed:  # Our 500's body takes the place of the app's.
                    return response
                return body
            response.run_to_first_chunk()
        except BaseException:
            response.close()
            raise
        return response


def manager_of(middleware: CookieSessionMiddleware) -> Manager:
    """For the Flask extension, whose test contexts do not pass through the middleware."""
    return middleware._manager  # noqa: SLF001 (hidden from users)


def _check_flask_extension(app: object, codec: Codec) -> None:
    """If `app` is a Flask app with our extension, have the extension check our `codec`."""
    flask_app = getattr(app, "__self__", app)  # We may have been given its method `wsgi_app`.
    interface = getattr(flask_app, "session_interface", None)
    require_fit_under = getattr(interface, "require_fit_under", None)
    if require_fit_under is not None:
        require_fit_under(codec)


@lru_cache(maxsize=128)
def _status_code(status: str) -> int:
    """Return 200 for "200 OK"."""
    return int(status[:3])


def _is_open(session: object) -> bool:
    """Whether it is a session of ours whose response has not gone yet."""
    return isinstance(session, Session) and not exchange_of(session).cutoff.passed


class _Response(Redacted):
    """Holds the app's headers back until its first byte, so that every write before it is saved."""

    _session: Session
    _environ: dict[str, Any]
    _start_response: Any  # The server's.
    _file_wrapper: Any  # The server's. It is a class, a function or None.
    started: tuple[str, Headers, Any] | None = None  # What the app gave to `start_response`.
    body: Iterable[bytes] = ()  # What the app returned.
    failed: bool = False  # The session could not be saved, and the plain 500 goes out instead.
    _write: Any = None  # What the server's `start_response` returned.
    _chunks: Iterable[bytes] | None = None  # The whole body, if we have taken its first chunk.
    _file: object = None  # What `wrap_file` last returned.
    sent: bool = False  # The server has been given the headers.
    _closed: bool = False

    def wrap_file(self, *args: Any, **kwargs: Any) -> object:
        """Call a file wrapper that is a function, and keep its result for `is_file`."""
        self._file = self._file_wrapper(*args, **kwargs)
        return self._file

    def is_file(self, body: object) -> bool:
        """Whether the body came from the server's file wrapper."""
        if isinstance(self._file_wrapper, type):
            return isinstance(body, self._file_wrapper)
        return body is self._file

    def start_response(self, status: str, headers: Headers, exc_info: Any = None) -> _Write:
        if self.started is not None and not exc_info:
            raise AssertionError("start_response was called a second time without exc_info.")
        self.started = (status, headers, exc_info)
        if self.sent and not self.failed:  # The app is replacing its response after an error.
            self.sent = False  # Decide again, for the new status.
            self.send_headers()  # The server replaces its headers, or raises if they have gone.
        return self.write

    def send_headers(self) -> None:
        """Save the session and give the server the headers: once, and after `start_response`."""
        if self.sent or self.started is None:
            return
        self.sent = True
        session = self._session
        status, headers, exc_info = self.started
        headers, failed = outgoing.commit(
            exchange_of(session), session, self._environ, _status_code(status), headers
        )
        if failed:
            self.failed = True
            status = ERROR_STATUS
        if not exc_info:
            self._write = self._start_response(status, headers)
            return
        try:
            self._write = self._start_response(status, headers, exc_info)
        finally:
            # Its traceback refers to this frame, so keeping `exc_info` would make a cycle.
            self.started = (status, headers, None)
            exc_info = None

    def write(self, data: bytes) -> None:
        self.send_headers()
        if not self.failed:
            self._write(data)

    def run_to_first_chunk(self) -> None:
        """Take the body's first chunk, and then send the headers.

        It cannot be left to the server: Granian reads the status as soon as the app returns.
        """
        chunks = iter(self.body)
        first_chunk_if_any = list(islice(chunks, 1))
        self._chunks = chain(first_chunk_if_any, chunks)
        self.send_headers()

    def __iter__(self) -> Iterator[bytes]:
        chunks = self._chunks
        if chunks is None:
            chunks = self.body
        try:
            if not self.failed:
                for chunk in chunks:
                    self.send_headers()
                    if self.failed:
                        break
                    yield chunk
            self.send_headers()  # The body may have had no chunk.
        except Exception:
            self.close()  # Now, so that a logout is revoked before the server sends its own 500.
            raise
        if self.failed and self._environ.get("REQUEST_METHOD") != "HEAD":
            yield ERROR_BODY

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            if hasattr(self.body, "close"):
                self.body.close()
        finally:
            outgoing.finish(exchange_of(self._session), self._session)
