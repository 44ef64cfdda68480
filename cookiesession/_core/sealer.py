"""A payload to a cookie value and back, with the codec and its fallbacks.

A codec refuses a cookie by raising a `DecodeError`. The app's own codec may also raise something
else, for example when its key service is down. We call that a failure: the session is empty all the
same, but the cookie may be good, so it must be left in the browser. An outage is a failure that is
likely to pass: a time-out or a lost connection.
"""

import re
from collections.abc import Callable
from typing import Any, Literal, final

from .._wire import values
from .._wire.envelope import Envelope, unpack
from .._wire.structs import FrozenRedacted
from ..codec import Codec, PrivateCodec, SignedCodec, all_fallbacks
from ..errors import DecodeError, EncodeError, MalformedCookieError
from . import notices

_COOKIE_VALUE = re.compile(
    r"""
    (?!~)                  # With a leading "~" it would pass for the first part of a split cookie.
    [!#-+\--:<-\[\]-~]+    # Visible ASCII without " , ; and the backslash, as RFC 6265 says.
    """,
    re.VERBOSE,
)
_OUR_CODECS = (SignedCodec, PrivateCodec)  # What these write and read needs no further check.
_FAILED = "The codec could not read the cookie."
_DOWN = "The codec could not reach what it needs to read the cookie."


@final
class Opened(FrozenRedacted, frozen=True):
    """An authentic cookie."""

    name: str
    value: str
    envelope: Envelope
    data: dict[Any, Any]
    stale: bool  # It is under an earlier key, codec, name or scope, and is due to be reissued.
    # These two are for `single_use`.
    token: str | None = None  # It stands for the values of the single-use keys in `data`.
    keys_hidden: bool = False  # Its token was spent, so those keys have been taken out of `data`.


class Sealer:
    def __init__(self, codec: Codec, once: notices.Once, others: tuple[Codec, ...] = ()) -> None:
        """`others` are further codecs that only read: those of a Flask extension inside the app."""
        self.codec = codec
        self.others = others
        all_fallbacks(codec)  # This raises for a bad fallback, so the mistake shows at start-up.
        # Takes a payload and the cookie's name, and gives the cookie's value.
        self.seal: Callable[[bytes, str], str] = self._encode_and_check
        if type(codec) in _OUR_CODECS:
            self.seal = codec.encode
        self._once = once

    def _encode_and_check(self, payload: bytes, name: str) -> str:
        value = self.codec.encode(payload, name)
        if isinstance(value, str) and _COOKIE_VALUE.fullmatch(value):
            return value
        raise EncodeError(
            f"{type(self.codec).__name__}.encode must return a str of visible ASCII without "
            '" , ; or \\ that does not start with ~.'
        )

    def open(self, value: str, name: str) -> Opened | DecodeError:
        """The cookie, if any codec reads it.

        Otherwise the current codec's error, unless a fallback failed: then that failure.
        """
        result = self._open_with(self.codec, value, name)
        if type(result) is Opened:
            return result
        refusal = result
        if not self.codec.fallbacks and not self.others:
            return refusal
        for fallback in self._fallbacks():
            result = self._open_with(fallback, value, name)
            if type(result) is Opened:
                return result
            if is_codec_failure(result):  # The cookie may be a good one of that fallback's.
                refusal = result
        return refusal

    def _open_with(self, reader: Codec, value: str, name: str) -> Opened | DecodeError:
        try:
            payload = reader.decode(value, name)  # This authenticates it.
            envelope, data = unpack(payload)
            if type(reader) not in _OUR_CODECS:
                values.require_storable(data)
        except DecodeError as error:
            return detached(error)
        except Exception as error:
            self._once.warn(notices.CODEC_RAISED, type(reader).__name__, type(error).__name__)
            if isinstance(error, TimeoutError | ConnectionError):
                return _failure(_DOWN, kind="outage")
            return _failure(_FAILED, kind="other")
        stale = reader is not self.codec
        return Opened(name, value, envelope, data, stale)

    def _fallbacks(self) -> list[Codec]:
        """The codecs that only read. The app may change them as it runs, so they are not cached."""
        readers = all_fallbacks(self.codec)
        for other in self.others:
            readers += [other, *all_fallbacks(other)]
        return readers


def _failure(message: str, *, kind: Literal["outage", "other"]) -> MalformedCookieError:
    """The error for a codec's failure. It is no subclass: views may test for the exact class."""
    error = MalformedCookieError(message)
    error._codec_failure = kind  # noqa: SLF001 (hidden from users)
    return error


def _failure_kind(error: object) -> str | None:
    if isinstance(error, MalformedCookieError):
        return error._codec_failure  # noqa: SLF001 (hidden from users)
    return None


def is_codec_failure(error: object) -> bool:
    """Whether a codec raised something other than a DecodeError, and so gave no verdict."""
    return _failure_kind(error) is not None


def is_codec_outage(error: DecodeError) -> bool:
    """Whether a codec failed with a time-out or a lost connection.

    An outage passes, so no write may replace the cookie meanwhile. Any other failure may recur each
    time that this cookie is sent, and must not stop its owner from logging in again.
    """
    return _failure_kind(error) == "outage"


def detached(error: DecodeError) -> DecodeError:
    """The error without the frames that raised it, whose variables hold the cookie."""
    error.__context__ = None
    error.__cause__ = None
    return error.with_traceback(None)
