"""Codecs turn a payload into a cookie value that a client cannot forge, and back.

The payload is a session's data, id and times, as bytes. Our two codecs write these values, in which
each part after the prefix is in base64url:

    s1.<payload>.<tag>                      signed
    p1.<salt, nonce, ciphertext and tag>    private, which means encrypted

Both tags also cover the prefix and the cookie's name. So a value is worthless under another name,
or in the other mode. docs/format.md has the details.
"""

from __future__ import annotations

import copy
import os
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from hmac import compare_digest

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from ._wire import b64
from .errors import (
    ConfigError,
    DecodeError,
    EncodeError,
    InvalidSignatureError,
    MalformedCookieError,
    UnknownVersionError,
    scrubs_traceback,
)
from .keys import Key, Secret, StarletteSecret, as_key, derive, subkey

_SIGNED = "s1."
_PRIVATE = "p1."
_PREFIX_LENGTH = 3
_ANY_PREFIX = re.compile(r"[sp](?P<version>[0-9]+)\.")

_SALT_BYTES = 16
_NONCE_BYTES = 12
_HEAD_BYTES = _SALT_BYTES + _NONCE_BYTES
_TAG_BYTES = 16
_FIRST_BLOCK = b"\x01"  # HKDF-Expand's counter.

_NOT_AUTHENTIC = "The cookie was changed, or was made under another key or cookie name."


class Codec(ABC):
    """What protects a session in its cookie. Use `SignedCodec` or `PrivateCodec`, or subclass it.

    Attributes:
        fallbacks: Codecs to try, in order, on a cookie that `decode` refuses. They never write.
            You may change them while the app runs.
    """

    fallbacks: Iterable[Codec] = ()
    """Codecs to try, in order, on a cookie that `decode` refuses. They never write."""

    @abstractmethod
    def encode(self, payload: bytes, name: str) -> str:
        """Protect a payload, so that a client cannot change it or use it under another name.

        Args:
            payload: The session's data, id and times.
            name: The cookie's name.

        Returns:
            The cookie's value. It is visible ASCII without a double quote, a comma, a semicolon
            or a backslash, and it does not start with "~".
        """

    @abstractmethod
    def decode(self, value: str, name: str) -> bytes:
        """Check that a cookie is authentic. This does not look at its expiry or its fallbacks.

        Any error gives the view an empty session, but only a `DecodeError` removes the cookie.

        Args:
            value: The cookie's value, as a client sent it.
            name: The cookie's name.

        Returns:
            The payload that `encode` was given.

        Raises:
            DecodeError: `encode` did not make this value for this name.
            TimeoutError, ConnectionError: A service that your own codec needs is down. Then a
                plain write does not replace the cookie either.
        """


class ReadOnlyCodec(Codec):
    """A codec that cannot write, and so is of use only in `fallbacks`."""

    def encode(self, payload: bytes, name: str) -> str:
        """Always raise `EncodeError`, whatever the `payload` and the `name`."""
        raise EncodeError(f"{type(self).__name__} only reads. It belongs in fallbacks.")


class _KeyedCodec(Codec):
    """What the signed and the private codec share: a keyed HMAC, and their fallbacks."""

    _purpose: str  # Which of a Key's two derived keys the codec uses.

    @scrubs_traceback
    def __init__(
        self,
        key: Key | str | bytes | StarletteSecret,
        *,
        fallbacks: Iterable[Codec | Key | str | bytes | StarletteSecret] = (),
    ) -> None:
        key = as_key(key, "key")
        # Each use copies this HMAC, which is three times as fast as keying a new one.
        self._hmac = HMAC(subkey(key, self._purpose), SHA256())
        self.fallbacks = tuple(
            self._as_fallback(fallback, f"fallbacks[{index}]")
            for index, fallback in enumerate(as_list(fallbacks, "fallbacks"))
        )
        all_fallbacks(self)  # This checks them, so that a mistake is raised where it was made.

    def _as_fallback(self, fallback: Codec | Secret, field: str) -> Codec:
        """A bare key stands for a codec in the same mode as this one."""
        if isinstance(fallback, Codec):
            return fallback
        key = as_key(fallback, field)
        if isinstance(self, SignedCodec):
            return SignedCodec(key)
        return PrivateCodec(key)

    def __deepcopy__(self, memo: dict[int, object]) -> Codec:
        """Copy all but the HMAC, which cannot be deep-copied. It never changes, so it is shared.

        Pickling a codec still fails on the HMAC, which keeps its key out of pickles.
        """
        memo[id(self._hmac)] = self._hmac
        twin = copy.copy(self)
        memo[id(self)] = twin
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class SignedCodec(_KeyedCodec):
    """Signs with HMAC-SHA256. The client can read the session, but cannot change it.

    >>> from cookiesession import Key
    >>> codec = SignedCodec(Key.generate())
    >>> value = codec.encode(b"hello", "session")
    >>> codec.decode(value, "session")
    b'hello'

    Args:
        key: The key that writes and reads. It is a `Key`, or a random secret of at least 32 bytes
            as text, bytes or Starlette's `Secret`.
        fallbacks: A list of old keys or codecs, which only read. A cookie that one of them reads
            is issued again under `key`. A bare key here reads only signed cookies.

    Raises:
        ConfigError: A secret is too short, or `fallbacks` is not a list of keys and safe codecs.
    """

    _purpose = "signing"

    def _tag(self, body: str, name: str) -> str:
        mac = self._hmac.copy()
        # A name holds no "=", so no other name and body give the same text.
        mac.update(f"{name}={body}".encode())
        return b64.encode(mac.finalize())

    def encode(self, payload: bytes, name: str) -> str:
        """Return a cookie value that holds `payload`, signed for the cookie called `name`."""
        body = _SIGNED + b64.encode(payload)
        return f"{body}.{self._tag(body, name)}"

    def decode(self, value: str, name: str) -> bytes:
        """Return the payload in `value`, which came in the cookie called `name`.

        Raises:
            DecodeError: The value was not signed for that name with this codec's own key.
        """
        if value[:_PREFIX_LENGTH] != _SIGNED or not value.isascii():
            raise _error_for_other_format(value)
        body, _, tag = value.rpartition(".")
        if not compare_digest(tag, self._tag(body, name)):
            raise InvalidSignatureError(_NOT_AUTHENTIC)
        return b64.decode(body[_PREFIX_LENGTH:])


class PrivateCodec(_KeyedCodec):
    """Encrypts with AES-256-GCM. The client can neither read the session nor change it.

    This one also reads the cookies that were signed before the app began to encrypt:

    >>> from cookiesession import Key, SignedCodec
    >>> key = Key.generate()
    >>> codec = PrivateCodec(key, fallbacks=[SignedCodec(key)])
    >>> value = codec.encode(b"hello", "session")
    >>> codec.decode(value, "session")
    b'hello'

    Args:
        key: The key that writes and reads. It is a `Key`, or a random secret of at least 32 bytes
            as text, bytes or Starlette's `Secret`.
        fallbacks: A list of old keys or codecs, which only read. A cookie that one of them reads
            is issued again under `key`. A bare key here reads only encrypted cookies.

    Raises:
        ConfigError: A secret is too short, or `fallbacks` is not a list of keys and safe codecs.
    """

    _purpose = "encryption"

    def _cipher(self, salt: bytes) -> AESGCM:
        # With random nonces, one AES-GCM key is safe for only 2**32 messages. So each cookie has
        # its own key: one block of HKDF-Expand, with the cookie's random salt as the info.
        mac = self._hmac.copy()
        mac.update(salt + _FIRST_BLOCK)
        return AESGCM(mac.finalize())

    def encode(self, payload: bytes, name: str) -> str:
        """Return a cookie value that holds `payload`, encrypted for the cookie called `name`."""
        head = os.urandom(_HEAD_BYTES)
        salt = head[:_SALT_BYTES]
        nonce = head[_SALT_BYTES:]
        associated_data = f"{name}={_PRIVATE}".encode()
        sealed = self._cipher(salt).encrypt(nonce, payload, associated_data)
        return _PRIVATE + b64.encode(head + sealed)

    def decode(self, value: str, name: str) -> bytes:
        """Return the payload in `value`, which came in the cookie called `name`.

        Raises:
            DecodeError: The value was not encrypted for that name with this codec's own key.
        """
        if value[:_PREFIX_LENGTH] != _PRIVATE:
            raise _error_for_other_format(value)
        raw = b64.decode(value[_PREFIX_LENGTH:])
        if len(raw) < _HEAD_BYTES + _TAG_BYTES:
            raise MalformedCookieError("The cookie is too short to be a private cookie.")
        salt = raw[:_SALT_BYTES]
        nonce = raw[_SALT_BYTES:_HEAD_BYTES]
        sealed = raw[_HEAD_BYTES:]
        associated_data = f"{name}={_PRIVATE}".encode()
        try:
            return self._cipher(salt).decrypt(nonce, sealed, associated_data)
        except InvalidTag:
            raise InvalidSignatureError(_NOT_AUTHENTIC) from None


class DangerousPlaintextCodec(Codec):
    """No protection at all: any client can log in as anyone. It is for debugging on your machine.

    Making one gives a warning, and it cannot be a fallback.
    """

    def __init__(self) -> None:
        warnings.warn(
            "DangerousPlaintextCodec lets any client forge any session. Never deploy it.",
            stacklevel=2,
        )

    def encode(self, payload: bytes, name: str) -> str:
        """Return `payload` in base64url. The cookie's `name` is ignored."""
        return b64.encode(payload)

    def decode(self, value: str, name: str) -> bytes:
        """Return the payload in `value`, whoever made it. The cookie's `name` is ignored.

        Raises:
            DecodeError: The value is not in base64url.
        """
        return b64.decode(value)


def _error_for_other_format(value: str) -> DecodeError:
    """Return the error for a value that does not look like one of the codec's own."""
    prefix = _ANY_PREFIX.match(value)
    if prefix is None or not value.isascii():
        return MalformedCookieError("The cookie is not in cookiesession's format.")
    if prefix["version"] != "1":
        return UnknownVersionError("The cookie is in an unknown version of the format.")
    return InvalidSignatureError("The cookie was made in the other mode, signed or private.")


def is_keyed_with(codec: Codec, secret: bytes) -> bool:
    """Whether it is one of our two codecs, and its own key was made from that secret."""
    if type(codec) is not SignedCodec and type(codec) is not PrivateCodec:
        return False
    own = codec._hmac.copy()  # noqa: SLF001 (hidden from users)
    other = HMAC(derive(secret, codec._purpose), SHA256())  # noqa: SLF001 (hidden from users)
    return compare_digest(own.finalize(), other.finalize())


def as_list(items: Iterable[Codec | Secret], field: str) -> list[Codec | Secret]:
    is_single_item = isinstance(items, str | bytes) or not isinstance(items, Iterable)
    if is_single_item:
        raise ConfigError(f"{field} must be a list, even of one: write [old_key].")
    return list(items)


def all_fallbacks(codec: Codec) -> list[Codec]:
    """Check a codec's fallbacks and theirs, and return them in the order that they are tried in."""
    # An iterator can be read only once, so it is replaced with a list. `vars` leaves out a
    # property, which makes a new iterator each time and may have no setter.
    if isinstance(vars(codec).get("fallbacks"), Iterator):
        codec.fallbacks = list(codec.fallbacks)
    found = []
    for fallback in as_list(codec.fallbacks, "fallbacks"):
        if not isinstance(fallback, Codec):
            raise ConfigError("fallbacks of your own Codec must be codecs: wrap a key in one.")
        if isinstance(fallback, DangerousPlaintextCodec):
            raise ConfigError(
                "fallbacks cannot hold DangerousPlaintextCodec, which would let anyone forge a "
                "session. Remove it."
            )
        found.append(fallback)
        found.extend(all_fallbacks(fallback))
    return found


def as_codec(codec: Codec | Secret, field: str = "codec") -> Codec:
    """Return a codec that can write. A bare key stands for a `SignedCodec`."""
    if isinstance(codec, ReadOnlyCodec):
        raise ConfigError(
            f"{field} cannot be {type(codec).__name__}, which only reads. "
            "Put it in fallbacks: SignedCodec(key, fallbacks=[...])."
        )
    if isinstance(codec, Codec):
        return codec
    return SignedCodec(as_key(codec, f"{field}'s key"))
