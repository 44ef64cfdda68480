"""The error family. No message holds a key, a cookie value or a session value."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


class CookieSessionError(Exception):
    """The base of every error that cookiesession raises."""


class ConfigError(CookieSessionError, ValueError):
    """A setting is wrong. The message names the field and the fix."""

    _field: str = ""  # The field at fault, if the error is about a `CookieSessionConfig`.


class DecodeError(CookieSessionError):
    """A cookie was refused. Views find the reason in `session.load_error`."""


class MalformedCookieError(DecodeError):
    """The cookie is not in the format, is too long, or lacks one of its parts."""

    # Set if the app's codec gave no verdict on the cookie. `_core/sealer.py` explains the kinds.
    _codec_failure: Literal["outage", "other"] | None = None


class InvalidSignatureError(DecodeError):
    """The cookie was changed, or was made under another key, mode or cookie name."""


class UnknownVersionError(DecodeError):
    """The cookie is in a version of the format that this release cannot read."""


class SessionExpiredError(DecodeError):
    """The cookie is authentic, but its time is up."""


class SessionRevokedError(DecodeError):
    """The cookie is authentic, but `validate` or the revocation list refused it."""


class EncodeError(CookieSessionError):
    """The session cannot be saved."""


class CookieTooLargeError(EncodeError):
    """The session does not fit in its cookie."""


def with_its_causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield the error, and then each error that led to it. Such a chain may hold a cycle."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def scrub(error: BaseException | None) -> None:
    """Delete the local variables of our own frames, in an error and in the errors behind it.

    Debug pages and error trackers show those variables, which may hold a key or a session.
    """
    for each in with_its_causes(error):
        for frame, _ in traceback.walk_tb(each.__traceback__):
            module_name = frame.f_globals.get("__name__", "")
            if module_name.partition(".")[0] == __package__:
                with contextlib.suppress(RuntimeError):  # A running frame cannot be cleared.
                    frame.clear()


def scrubs_traceback(function: _Function) -> _Function:
    """Decorate a function that handles a key, a cookie or data, to `scrub` what it raises."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except Exception as error:
            del args, kwargs  # This frame is still running, so `scrub` cannot clear it.
            scrub(error)
            raise

    return cast("_Function", call)
