"""The WSGI middleware: PEP 3333's calls, translated for the core."""

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from ._core import outgoing
from ._core.checks import Validate
from ._core.manager import Config, Manager
from ._core.store import Revocations
from ._frameworks import django_reports
from ._wire.headers import ERROR_BODY, ERROR_STATUS, Headers
from ._wire.structs import Redacted
from .codec import Codec
from .errors import scrub, scrubs_traceback
from .keys import Secret
from .session import Session, exchange_of, session_of

_App = Callable[[dict[str, Any], Any], Iterable[bytes]]
_SEQUENCES = (list, tuple)
_Write = Callable[[bytes], object]


class CookieSessionMiddleware:
    """Gives a WSGI app `environ["cookiesession"]`, and saves it with the response."""

    @scrubs_traceback
    def __init__(
        self,
        app: _App,
        codec: Codec | Secret,
        config: Config | None = None,
        *,
        validate: Validate | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        self.app = app
        self._manager = Manager(codec, config, validate, revocations)
        self._manager.check_server_limit(stacklevel=3)
        # A Flask app, or its `wsgi_app`, may have our extension already.
        interface = getattr(getattr(app, "__self__", app), "session_interface", None)
        require_fit_under = getattr(interface, "require_fit_under", None)
        if require_fit_under is not None:
            require_fit_under(self._manager.codec)
        django_reports.mask()

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        try:
            exchange = self._manager.open(environ)
        except Exception as error:  # From a revocation list or `validate`.
            scrub(error)
            raise
        session = session_of(exchange)
        if "cookiesession" in environ and _is_open(environ["cookiesession"]):
            environ = environ.copy()  # Code between two nested middlewares keeps the outer session.
        environ["cookiesession"] = environ[exchange.rules.environ_key] = session

        file_wrapper = environ.get("wsgi.file_wrapper")
        response = _Response(session, environ, start_response, file_wrapper)
        if file_wrapper is not None and not isinstance(file_wrapper, type):
            environ["wsgi.file_wrapper"] = response.wrap_file
        try:
            body = response.body = self.app(environ, response.start_response)
            if response.started is None:
                return response
            if not response.sent and (type(body) in _SEQUENCES or response.is_file(body)):
                # No more of the app's code will run, so the server can have its very own object.
                response.send_headers()
                return response if response.failed else body
            response.run_to_first_chunk()
        except BaseException:
            response.close()
            raise
        return response


def manager_of(middleware: CookieSessionMiddleware) -> Manager:
    """For the Flask extension, whose test contexts do not pass through the middleware."""
    return middleware._manager  # noqa: SLF001 (hidden from users)


@lru_cache(maxsize=128)
def _code(status: str) -> int:
    return int(status[:3])


def _is_open(session: object) -> bool:
    return isinstance(session, Session) and not exchange_of(session).cutoff.passed


class _Response(Redacted):
    """Holds the app's headers back until its first byte, so that every write before it is saved."""

    _session: Session
    _environ: dict[str, Any]
    _start_response: Any
    _file_wrapper: Any
    started: tuple[str, Headers, Any] | None = None  # What the app gave to `start_response`.
    body: Iterable[bytes] = ()
    failed: bool = False  # The session could not be saved, and the plain 500 goes out instead.
    _write: Any = None
    _chunks: Iterable[bytes] | None = None
    _file: object = None
    sent: bool = False
    _closed: bool = False

    def wrap_file(self, *args: Any, **kwargs: Any) -> object:
        """For a server whose file wrapper is a function: note its result, to know it again."""
        self._file = self._file_wrapper(*args, **kwargs)
        return self._file

    def is_file(self, body: object) -> bool:
        wrapper = self._file_wrapper
        return isinstance(body, wrapper) if isinstance(wrapper, type) else body is self._file

    def start_response(self, status: str, headers: Headers, exc_info: Any = None) -> _Write:
        if self.started is not None and not exc_info:
            raise AssertionError("start_response was called a second time without exc_info.")
        self.started = status, headers, exc_info
        if self.sent and not self.failed:
            self.sent = False  # Decide again, for the new status.
            self.send_headers()  # The server replaces its headers, or raises if they have gone.
        return self.write

    def send_headers(self) -> None:
        if self.sent or self.started is None:
            return
        self.sent, session = True, self._session
        status, headers, exc_info = self.started
        headers, failed = outgoing.commit(
            exchange_of(session), session, self._environ, _code(status), headers
        )
        if failed:
            self.failed, status = True, ERROR_STATUS
        if not exc_info:
            self._write = self._start_response(status, headers)
            return
        try:
            self._write = self._start_response(status, headers, exc_info)
        finally:  # It refers to the frames that refer to it.
            self.started, exc_info = (status, headers, None), None

    def write(self, data: bytes) -> None:
        self.send_headers()
        if not self.failed:
            self._write(data)

    def run_to_first_chunk(self) -> None:
        """Granian reads the status as soon as the app returns, without waiting for a chunk."""
        if not self.sent:
            chunks = iter(self.body)
            self._chunks = chain(list(islice(chunks, 1)), chunks)
            self.send_headers()

    def __iter__(self) -> Iterator[bytes]:
        chunks = self._chunks or self.body
        try:
            for chunk in () if self.failed else chunks:
                self.send_headers()
                if self.failed:
                    break
                yield chunk
            self.send_headers()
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
