"""A payload to a cookie value and back, with the codec and its fallbacks."""

import re
from collections.abc import Callable
from typing import Any, final

from .._wire import values
from .._wire.envelope import Envelope, unpack
from .._wire.structs import FrozenRedacted
from ..codec import Codec, PrivateCodec, SignedCodec, all_fallbacks
from ..errors import DecodeError, EncodeError, MalformedCookieError
from . import notices

# RFC 6265's cookie-octets. A leading "~" would pass for the start of a split cookie.
_COOKIE_VALUE = re.compile(r"(?!~)[!#-+\--:<-\[\]-~]+")
_OURS = (SignedCodec, PrivateCodec)  # What these give and take needs no second look.
_FAILED = "The codec could not read the cookie."
_DOWN = "The codec could not reach what it needs to read the cookie."


@final
class Opened(FrozenRedacted, frozen=True):
    """An authentic cookie."""

    name: str
    value: str
    envelope: Envelope
    data: dict[Any, Any]
    stale: bool  # It is under an earlier key, codec, name or scope.


class Sealer:
    def __init__(self, codec: Codec, once: notices.Once, others: tuple[Codec, ...] = ()) -> None:
        """`others` are the codecs of inner layers, which only read."""
        self.codec, self.others = codec, others
        all_fallbacks(codec)  # Checks them at start-up.
        self.seal: Callable[[bytes, str], str] = self._encode_and_check
        if type(codec) in _OURS:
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
        """The cookie, or else the current codec's reason to refuse it."""
        refusal, readers = None, [self.codec]
        for reader in readers:
            try:
                payload = reader.decode(value, name)  # This authenticates it.
                envelope, data = unpack(payload)
                if type(reader) not in _OURS:
                    values.require_storable(data)
                return Opened(name, value, envelope, data, reader is not self.codec)
            except DecodeError as error:
                refusal = refusal or detached(error)
            except Exception as error:  # A user's own codec is down, or has choked on the value.
                self._once.warn(notices.CODEC_RAISED, type(reader).__name__, type(error).__name__)
                is_down = isinstance(error, TimeoutError | ConnectionError)
                refusal = MalformedCookieError(_DOWN if is_down else _FAILED)
            # The fallbacks are looked up now, because a codec may change them while the app runs.
            if len(readers) == 1 and (self.codec.fallbacks or self.others):
                readers += all_fallbacks(self.codec)
                for other in self.others:
                    readers += [other, *all_fallbacks(other)]
        return refusal or MalformedCookieError()


def is_codec_failure(error: object) -> bool:
    """Whether a codec raised something other than a DecodeError, and so gave no verdict."""
    return type(error) is MalformedCookieError and error.args in ((_FAILED,), (_DOWN,))


def is_codec_outage(error: DecodeError) -> bool:
    """A time-out passes. Any other error may recur, and must not stop that client logging in."""
    return error.args == (_DOWN,)


def detached(error: DecodeError) -> DecodeError:
    """The error without the frames that raised it, whose variables hold the cookie."""
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)
