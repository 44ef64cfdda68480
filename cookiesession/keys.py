"""Master secrets, and the signing and encryption keys derived from them."""

from __future__ import annotations

import hmac
import os

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .errors import ConfigError, discreet

MIN_BYTES = 32
HOW_TO_MAKE = "Make a key with `cookiesession keygen`."
# A byte-order mark; the same, read as Latin-1; and UTF-16's, as a shell's $(cat file) leaves it.
_MARKS = ("\ufeff", "\xef\xbb\xbf", "\udcff\udcfe", "\udcfe\udcff")


def secret_bytes(secret: object, field: str) -> bytes:
    """Bytes are taken as they are. Text loses what an editor or a shell puts around it."""
    if isinstance(secret, bytes):
        return secret
    if not isinstance(secret, str):
        raise ConfigError(
            f"{field} must be a secret as str or bytes, not {type(secret).__name__}. {HOW_TO_MAKE}"
        )
    for mark in _MARKS:
        secret = secret.strip().removeprefix(mark)
    return secret.strip().encode("utf-8", "surrogatepass")


class Key:
    """A secret that signs or encrypts sessions. Make one with a class method."""

    __slots__ = ("_encryption", "_signing")

    @discreet
    def __init__(self, master: str | bytes, /, _field: str = "key") -> None:
        secret = secret_bytes(master, _field)
        if len(secret) < MIN_BYTES:
            problem = "too short" if secret else "empty"
            raise ConfigError(
                f"{_field} is {problem}: it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE}"
            )
        self._signing = HKDF(SHA256(), 32, None, b"cookiesession 1 signing").derive(secret)
        self._encryption = HKDF(SHA256(), 32, None, b"cookiesession 1 encryption").derive(secret)

    @classmethod
    def generate(cls) -> Key:
        """A random key that lives as long as this process: for tests, not for deployment."""
        return cls(os.urandom(MIN_BYTES))

    @classmethod
    @discreet
    def derive_from(cls, master: str | bytes) -> Key:
        """The key for a random master secret of at least 32 bytes."""
        return cls(master)

    @classmethod
    @discreet
    def from_env(cls, name: str) -> Key:
        """The key for the master secret in the environment variable `name`."""
        # Passing the secret in place of its variable's name is an easy slip. Do not echo it.
        plausible = isinstance(name, str) and (len(name) < MIN_BYTES or _is_shouted(name))
        field = f"The environment variable {name}" if plausible else "The variable given by name"
        if not isinstance(name, str) or name not in os.environ:
            raise ConfigError(f"{field} is not set. {HOW_TO_MAKE}")
        return cls(os.environ[name], field)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(self._signing, other._signing)

    def __hash__(self) -> int:
        return hash(Key)  # The same for all keys, so that it says nothing about one.

    def __repr__(self) -> str:
        return "<Key>"


def _is_shouted(name: str) -> bool:
    return name.isupper() and "_" in name


def as_key(key: Key | str | bytes, field: str) -> Key:
    return key if isinstance(key, Key) else Key(key, field)
