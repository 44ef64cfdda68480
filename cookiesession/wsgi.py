"""The WSGI middleware: PEP 3333's calls, translated for the core."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ._frameworks import django_reports
from .codec import Codec
from .config import CookieSessionConfig
from .errors import discreet
from .headers import ERROR_BODY, ERROR_STATUS, Headers
from .keys import Key
from .manager import Manager
from .session import Session
from .validation import Validate, require_valid

_App = Callable[[dict[str, Any], Any], Iterable[bytes]]
_SEQUENCES = (list, tuple)
_Write = Callable[[bytes], object]


class CookieSessionMiddleware:
    """Gives a WSGI app `environ["cookiesession"]`, and saves it with the response."""

    @discreet
    def __init__(
        self,
        app: _App,
        codec: Codec | Key | str | bytes,
        config: CookieSessionConfig | None = None,
        *,
        validate: Validate | None = None,
    ) -> None:
        require_valid(validate)
        django_reports.mask()
        self.app = app
        self._manager = Manager(codec, config, validate)
        self._manager.check_server_limit()
        self._named_key = f"cookiesession.{self._manager.config.name}"

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        manager = self._manager
        session = manager.load(manager.cookies.find(environ.get("HTTP_COOKIE", "")))
        if "cookiesession" in environ and _is_open(environ["cookiesession"]):
            environ = environ.copy()  # Code between two nested middlewares keeps the outer session.
        environ["cookiesession"] = environ[self._named_key] = session

        response = _Response(session, environ, start_response)
        try:
            body = response.body = self.app(environ, response.start_response)
        except BaseException:
            response.close()
            raise
        if response.status is None or not (type(body) in _SEQUENCES or response.is_file(body)):
            return response

        # No more of the app's code will run, so the server can have its very own object.
        try:
            response.send_headers()
        except BaseException:
            response.close()
            raise
        return response if response.failed else body


def _is_open(session: object) -> bool:
    return isinstance(session, Session) and not session._committed


class _Response:
    """Holds the app's headers back until its first byte, so that every write before it is saved."""

    __slots__ = (
        *("status", "body", "failed", "_session", "_environ", "_start_response", "_headers"),
        *("_exc_info", "_write", "_sent", "_closed", "_file_wrapper", "_file"),
    )

    def __init__(self, session: Session, environ: dict[str, Any], start_response: Any) -> None:
        self.status: str | None = None
        self.body: Iterable[bytes] = ()
        self.failed = False  # The session could not be saved, and the plain 500 goes out instead.
        self._session = session
        self._environ = environ
        self._start_response = start_response
        self._sent = self._closed = False
        self._file: object = None
        self._file_wrapper: Any = environ.get("wsgi.file_wrapper")
        if self._file_wrapper is not None and not isinstance(self._file_wrapper, type):
            environ["wsgi.file_wrapper"] = self._wrap_file

    def _wrap_file(self, *args: Any, **kwargs: Any) -> object:
        """For a server whose file wrapper is a function: note its result, to know it again."""
        self._file = self._file_wrapper(*args, **kwargs)
        return self._file

    def is_file(self, body: object) -> bool:
        wrapper = self._file_wrapper
        return isinstance(body, wrapper) if isinstance(wrapper, type) else body is self._file

    def start_response(self, status: str, headers: Headers, exc_info: Any = None) -> _Write:
        if self.status is not None and not exc_info:
            raise AssertionError("start_response was called a second time without exc_info.")
        self.status, self._headers, self._exc_info = status, headers, exc_info
        if self._sent and not self.failed:
            self._sent = False
            self.send_headers()  # The server replaces its headers, or raises if they have gone.
        return self.write

    def send_headers(self) -> None:
        if self._sent or self.status is None:
            return
        self._sent = True
        session = self._session
        headers, self.failed = session._manager.commit(session, int(self.status[:3]), self._headers)
        status = ERROR_STATUS if self.failed else self.status
        if self._exc_info:
            try:
                self._write = self._start_response(status, headers, self._exc_info)
            finally:
                self._exc_info = None  # It refers to the frames that refer to it.
        else:
            self._write = self._start_response(status, headers)

    def write(self, data: bytes) -> None:
        self.send_headers()
        if not self.failed:
            self._write(data)

    def __iter__(self) -> Iterator[bytes]:
        if not self.failed:
            for chunk in self.body:
                self.send_headers()
                if self.failed:
                    break
                yield chunk
            self.send_headers()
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
            self._session._manager.finish(self._session)
