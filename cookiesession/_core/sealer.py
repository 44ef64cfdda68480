"""An envelope to a cookie value and back: compression, the codec, its fallbacks, size limits."""

import re
from typing import Any, final

from .._wire import values
from .._wire.envelope import MAX_INFLATED, Envelope, deflate, pack, unpack
from .._wire.structs import FrozenRedacted
from ..codec import Codec, PrivateCodec, SignedCodec, all_fallbacks
from ..errors import CookieTooLargeError, DecodeError, EncodeError, MalformedCookieError
from . import notices
from .cookies import Cookie

# RFC 6265's cookie-octets. A leading "~" would pass for the start of a split cookie.
_COOKIE_VALUE = re.compile(r"(?!~)[!#-+\--:<-\[\]-~]+")
_OURS = (SignedCodec, PrivateCodec)  # What these give and take needs no second look.


@final
class Opened(FrozenRedacted, frozen=True):
    """An authentic cookie."""

    name: str
    value: str
    envelope: Envelope
    data: dict[Any, Any]
    stale: bool  # It is under an earlier key, codec, name or scope.


class Sealer:
    def __init__(
        self, codec: Codec, once: notices.Once, readers: list[Codec] | None = None
    ) -> None:
        self.codec = codec
        self.readers = readers or [codec, *all_fallbacks(codec)]
        self._encode = codec.encode if type(codec) in _OURS else self._encode_and_check
        self._once = once

    def seal(self, envelope: Envelope, cookie: Cookie, compress_over: int) -> str:
        payload = pack(envelope)
        if len(payload) > MAX_INFLATED:
            raise _too_large(envelope, len(payload), MAX_INFLATED, "before compression")
        value = self._encode(
            deflate(payload) if len(payload) > compress_over else payload, cookie.name
        )
        if len(value) > cookie.limit:
            raise _too_large(envelope, len(value), cookie.limit, cookie.limit_name)
        return value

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
        refusal = None
        for reader in self.readers:
            try:
                payload = reader.decode(value, name)
            except DecodeError as error:
                refusal = refusal or detached(error)
                continue
            except Exception as error:  # A user's own codec choked on what a client sent.
                self._once.warn(notices.CODEC_RAISED, type(reader).__name__, type(error).__name__)
                refusal = refusal or MalformedCookieError("The codec could not read the cookie.")
                continue
            try:
                envelope, data = unpack(payload)
                if type(reader) not in _OURS:
                    values.require_storable(data)
            except DecodeError as error:
                return detached(error)
            return Opened(name, value, envelope, data, reader is not self.codec)
        return refusal or MalformedCookieError()


def detached(error: DecodeError) -> DecodeError:
    """The error without the frames that raised it, whose variables hold the cookie."""
    error.__context__ = error.__cause__ = None
    return error.with_traceback(None)


def _too_large(envelope: Envelope, size: int, limit: int, why: str) -> CookieTooLargeError:
    largest = values.sizes(values.loads(envelope.json))[:5]
    keys = ", ".join(f"{values.describe_key(key)} ({count} bytes)" for key, count in largest)
    return CookieTooLargeError(
        f"The session takes {size} bytes and the limit is {limit} ({why}). Largest keys: {keys}."
    )
