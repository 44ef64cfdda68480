"""Codecs turn a payload into a cookie value that a client cannot forge, and back."""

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
from .keys import Secret, as_key, subkey

_SALT, _NONCE, _TAG = 16, 12, 16
_ANY_VERSION = re.compile(r"[sp][0-9]+\.")
_NOT_AUTHENTIC = "The cookie was changed, or was made under another key or cookie name."


class Codec(ABC):
    """What protects a session in its cookie. Subclass it to bring your own."""

    fallbacks: Iterable[Codec] = ()
    """Codecs to try, in order, on a cookie that `decode` refuses. They never write."""

    @abstractmethod
    def encode(self, payload: bytes, name: str) -> str:
        """The cookie value for `payload`, bound to the cookie's `name`."""

    @abstractmethod
    def decode(self, value: str, name: str) -> bytes:
        """The payload that `encode` was given. Raises `DecodeError` for any other `value`."""


class ReadOnlyCodec(Codec):
    """For `fallbacks` alone."""

    def encode(self, payload: bytes, name: str) -> str:
        raise EncodeError(f"{type(self).__name__} only reads. It belongs in fallbacks.")


class _KeyedCodec(Codec):
    _purpose: str

    @scrubs_traceback
    def __init__(self, key: Secret, *, fallbacks: Iterable[Codec | Secret] = ()) -> None:
        # Keyed once. Copying a keyed HMAC is three times as fast as keying a new one.
        self._hmac = HMAC(subkey(as_key(key, "key"), self._purpose), SHA256())
        mode = SignedCodec if isinstance(self, SignedCodec) else PrivateCodec
        self.fallbacks = tuple(
            item if isinstance(item, Codec) else mode(as_key(item, f"fallbacks[{index}]"))
            for index, item in enumerate(as_list(fallbacks, "fallbacks"))
        )
        all_fallbacks(self)  # Checks them now, where the mistake was made.

    def __deepcopy__(self, memo: dict[int, object]) -> Codec:
        """The copy shares the HMAC, which never changes. It still keeps a codec out of pickles."""
        memo[id(self._hmac)] = self._hmac
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


class SignedCodec(_KeyedCodec):
    """HMAC-SHA256. The client can read the session, but cannot change it."""

    _purpose = "signing"

    def _tag(self, body: str, name: str) -> str:
        mac = self._hmac.copy()
        mac.update(f"{name}={body}".encode())  # A name holds no "=", so this reads only one way.
        return b64.encode(mac.finalize())

    def encode(self, payload: bytes, name: str) -> str:
        body = "s1." + b64.encode(payload)
        return f"{body}.{self._tag(body, name)}"

    def decode(self, value: str, name: str) -> bytes:
        if value[:3] != "s1." or not value.isascii():
            raise _foreign(value)
        body, _, tag = value.rpartition(".")
        if not compare_digest(tag, self._tag(body, name)):
            raise InvalidSignatureError(_NOT_AUTHENTIC)
        return b64.decode(body[3:])


class PrivateCodec(_KeyedCodec):
    """AES-256-GCM. The client can neither read the session nor change it."""

    _purpose = "encryption"

    def _cipher(self, salt: bytes) -> AESGCM:
        # Random nonces wear one AES-GCM key out after 2**32 messages, so each cookie has its own
        # key: one block of HKDF-Expand, with the cookie's random salt as the info.
        mac = self._hmac.copy()
        mac.update(salt + b"\x01")
        return AESGCM(mac.finalize())

    def encode(self, payload: bytes, name: str) -> str:
        head = os.urandom(_SALT + _NONCE)
        sealed = self._cipher(head[:_SALT]).encrypt(head[_SALT:], payload, f"{name}=p1.".encode())
        return "p1." + b64.encode(head + sealed)

    def decode(self, value: str, name: str) -> bytes:
        if value[:3] != "p1.":
            raise _foreign(value)
        raw = b64.decode(value[3:])
        if len(raw) < _SALT + _NONCE + _TAG:
            raise MalformedCookieError("The cookie is too short to be a private cookie.")
        salt, nonce, sealed = raw[:_SALT], raw[_SALT : _SALT + _NONCE], raw[_SALT + _NONCE :]
        try:
            return self._cipher(salt).decrypt(nonce, sealed, f"{name}=p1.".encode())
        except InvalidTag:
            raise InvalidSignatureError(_NOT_AUTHENTIC) from None


class DangerousPlaintextCodec(Codec):
    """No protection at all: anyone can be anyone. For debugging on your own machine."""

    def __init__(self) -> None:
        warnings.warn(
            "DangerousPlaintextCodec lets any client forge any session. Never deploy it.",
            stacklevel=2,
        )

    def encode(self, payload: bytes, name: str) -> str:
        return b64.encode(payload)

    def decode(self, value: str, name: str) -> bytes:
        return b64.decode(value)


def _foreign(value: str) -> DecodeError:
    """The error for a value that does not start as the codec's own do."""
    if not value.isascii() or not _ANY_VERSION.match(value):
        return MalformedCookieError("The cookie is not in cookiesession's format.")
    if value[1:3] != "1.":
        return UnknownVersionError("The cookie is in an unknown version of the format.")
    return InvalidSignatureError("The cookie was made in the other mode, signed or private.")


def as_list(items: Iterable[Codec | Secret], field: str) -> list[Codec | Secret]:
    if isinstance(items, str | bytes) or not isinstance(items, Iterable):
        raise ConfigError(f"{field} must be a list, even of one: write [old_key].")
    return list(items)


def all_fallbacks(codec: Codec) -> list[Codec]:
    """A codec's fallbacks and theirs, in the order in which they are tried."""
    if isinstance(vars(codec).get("fallbacks"), Iterator):  # It could be read only once.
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
        found += [fallback, *all_fallbacks(fallback)]
    return found


def as_codec(codec: Codec | Secret, field: str = "codec") -> Codec:
    if isinstance(codec, ReadOnlyCodec):
        raise ConfigError(
            f"{field} cannot be {type(codec).__name__}, which only reads. "
            "Put it in fallbacks: SignedCodec(key, fallbacks=[...])."
        )
    return codec if isinstance(codec, Codec) else SignedCodec(as_key(codec, f"{field}'s key"))
