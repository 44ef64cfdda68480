"""Master secrets, and the signing and encryption keys derived from them."""

from __future__ import annotations

import hashlib
import hmac
import os
import warnings
from typing import Protocol

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ._log import warn_at_start_up
from ._wire import guessing, secrets
from .errors import ConfigError, scrubs_traceback

MIN_BYTES = 32
HOW_TO_MAKE = "Make a key with `cookiesession keygen`."
_GUESSABLE = (
    "%s looks guessable: it is made of words, sequences or repeats. Whoever guesses it can log in "
    f"as anyone, even while it is only a fallback. {HOW_TO_MAKE} docs/deployment.md says how to "
    "rotate to it."
)

_logged_as_guessable: set[bytes] = set()  # A hash of each such key.


class Hidden(Protocol):
    """Starlette's `Secret`, for type checkers."""

    _value: str


def secret_bytes(secret: object, field: str) -> bytes:
    """Bytes are taken as they are. Text loses what an editor or a shell puts around it."""
    secret = secrets.revealed(secret)
    if isinstance(secret, bytes):
        return secret
    if not isinstance(secret, str):
        raise ConfigError(
            f"{field} must be a secret as str or bytes, not {type(secret).__name__}. {HOW_TO_MAKE}"
        )
    return secrets.trimmed(secret).encode("utf-8", "surrogatepass")


class Key:
    """A secret that signs or encrypts sessions. Make one with a class method."""

    __slots__ = ("_encryption", "_signing")

    @scrubs_traceback
    def __init__(self, master: str | bytes | Hidden, /, _field: str = "key") -> None:
        secret = secret_bytes(master, _field)
        if len(secret) < MIN_BYTES:
            problem = "too short" if secret else "empty"
            raise ConfigError(
                f"{_field} is {problem}: it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE}"
            )
        if not isinstance(master, bytes) and (slip := secrets.slip(secrets.trimmed(str(master)))):
            # A warning prints the line that it points to, and the caller's may spell the secret.
            advice = "Correcting it changes the key: see docs/deployment.md."
            warnings.warn(f"{_field} {slip}. {advice}", stacklevel=1)
        self._signing = HKDF(SHA256(), 32, None, b"cookiesession 1 signing").derive(secret)
        self._encryption = HKDF(SHA256(), 32, None, b"cookiesession 1 encryption").derive(secret)
        if guessing.is_guessable(secret):
            _log_as_guessable(self, _field)

    @classmethod
    def generate(cls) -> Key:
        """A random key that lives as long as this process: for tests, not for deployment."""
        return cls(os.urandom(MIN_BYTES))

    @classmethod
    @scrubs_traceback
    def derive_from(cls, master: str | bytes | Hidden) -> Key:
        """The key for a random master secret of at least 32 bytes."""
        return cls(master)

    @classmethod
    @scrubs_traceback
    def from_env(cls, name: str) -> Key:
        """The key for the master secret in the environment variable `name`."""
        # Passing the secret in place of its variable's name is an easy slip. Do not echo it.
        safe = isinstance(name, str) and (len(name) < MIN_BYTES or (name.isupper() and "_" in name))
        field = f"The environment variable {name}" if safe else "The variable given by name"
        if not isinstance(name, str) or name not in os.environ:
            raise ConfigError(f"{field} is not set. {HOW_TO_MAKE}")
        return cls(os.environ[name], field)

    @classmethod
    @scrubs_traceback
    def from_file(cls, path: str | os.PathLike[str]) -> Key:
        """The key for the master secret that is the one line of a text file."""
        if not isinstance(path, str | os.PathLike):
            raise ConfigError("path must be a file's path, as a str or a Path.")
        field = f"The file {os.fspath(path)!r}" if _is_path(path) else "The file given by path"
        try:
            with open(os.path.expanduser(path), "rb") as file:
                text = secrets.trimmed(secrets.text_of_file(file.read(65536)))
        except OSError as error:
            problem = f"cannot be read ({error.strerror})"
        except ValueError:
            problem = "is ambiguous: it is not text in UTF-8 or UTF-16"
        else:
            if not text.isprintable():
                problem = "is ambiguous: it has several lines, or characters that do not show"
            elif slip := secrets.slip(text, certain_only=True):
                problem = f"is ambiguous: its text {slip}"
            else:
                return cls(text, field)
        raise ConfigError(f"{field} {problem}. It must hold the key and no more. {HOW_TO_MAKE}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Key) and hmac.compare_digest(
            self._signing, subkey(other, "signing")
        )

    def __hash__(self) -> int:
        return hash(Key)  # The same for all keys, so that it says nothing about one.

    def __repr__(self) -> str:
        return "<Key>"


Secret = Key | str | bytes | Hidden


def _log_as_guessable(key: Key, field: str) -> None:
    """Once for each key, because an app may build many codecs from one secret."""
    fingerprint = hashlib.sha256(subkey(key, "signing")).digest()
    if fingerprint not in _logged_as_guessable:
        _logged_as_guessable.add(fingerprint)
        warn_at_start_up(_GUESSABLE, field)


def _is_path(path: str | os.PathLike[str]) -> bool:
    """Whether it is safe to echo: it is not the secret itself, given in its file's place."""
    text = os.fspath(path)
    in_a_folder = len(folder := os.path.dirname(text)) > 3 and os.path.isdir(folder)
    return len(text) < MIN_BYTES or in_a_folder or secrets.reads_as_words(text)


def subkey(key: Key, purpose: str) -> bytes:
    """For the codecs. As a method it would be an open door to the key."""
    return key._signing if purpose == "signing" else key._encryption  # noqa: SLF001 (as above)


def as_key(key: Secret, field: str) -> Key:
    return key if isinstance(key, Key) else Key(key, field)
