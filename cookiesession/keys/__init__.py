"""Master secrets, and the signing and encryption keys derived from them.

A `Key` keeps only the two derived keys, never the secret. In this module, `field` is how a message
names the place that a secret came from, such as "SECRET_KEY". No message quotes the secret.
"""

from __future__ import annotations

import hashlib
import hmac
import os
import warnings
from typing import Protocol

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .._log import warn_at_start_up
from ..errors import ConfigError, scrubs_traceback
from ._guessable import is_guessable
from ._mistaken_text import is_placeholder, reads_as_words, slip
from ._stray_characters import is_blank, revealed, text_of_file, trimmed

MIN_BYTES = 32
HOW_TO_MAKE = "Make a key with `cookiesession keygen`."
_DERIVED_BYTES = 32
_MAX_FILE_BYTES = 65536
_LONGEST_ROOT = len("C:/")
_GUESSABLE = (
    "%s looks guessable: it is made of words, sequences or repeats. Whoever guesses it can log in "
    f"as anyone, even while it is only a fallback. {HOW_TO_MAKE} docs/deployment.md says how to "
    "rotate to it."
)
_WEAK_OLD_SECRET = (
    f"%s is under {MIN_BYTES} bytes, or looks like a placeholder. We still read the framework's "
    "cookies with it, so whoever guesses it can log in as anyone. Remove it once the sessions that "
    "it signed have run out, or at once if it signed none."
)

_logged_as_guessable: set[bytes] = set()  # A hash of each such key.


class StarletteSecret(Protocol):
    """Lets a signature accept `starlette.datastructures.Secret` without importing Starlette."""

    _value: str


def secret_bytes(secret: object, field: str) -> bytes:
    """Bytes are taken as they are. Text loses what an editor or a shell puts around it."""
    secret = revealed(secret)
    if isinstance(secret, bytes):
        return secret
    if not isinstance(secret, str):
        raise ConfigError(
            f"{field} must be a secret as str or bytes, not {type(secret).__name__}. {HOW_TO_MAKE}"
        )
    return trimmed(secret).encode("utf-8", "surrogatepass")


class Key:
    """A secret that signs or encrypts sessions. Whoever knows it can log in as anyone.

    Make one with a class method, not by calling the class. The command `cookiesession keygen`
    prints a good secret. Read it with `Key.from_env` or `Key.from_file`.

    >>> import secrets
    >>> secret = secrets.token_urlsafe(32)
    >>> key = Key.derive_from(secret)
    >>> key == Key.derive_from(secret)
    True
    >>> key
    <Key>
    """

    __slots__ = ("_encryption", "_signing")

    @scrubs_traceback
    def __init__(self, master: str | bytes | StarletteSecret, /, _field: str = "key") -> None:
        secret = secret_bytes(master, _field)
        _require_length(secret, _field)
        if not isinstance(master, bytes):
            _warn_of_slip(str(master), _field)
        self._signing = derive(secret, "signing")
        self._encryption = derive(secret, "encryption")
        if _can_be_guessed(secret):
            _log_once(secret, _GUESSABLE, _field)

    @classmethod
    def generate(cls) -> Key:
        """Return a random key, for tests. No other worker shares it, and a restart loses it."""
        return cls(os.urandom(MIN_BYTES))

    @classmethod
    @scrubs_traceback
    def derive_from(cls, master: str | bytes | StarletteSecret) -> Key:
        """Return the key for a secret. The same secret always gives the same key.

        Args:
            master: A random secret of at least 32 bytes, not a password. Text loses surrounding
                white space and a byte-order mark. Bytes are taken exactly.

        Raises:
            ConfigError: `master` is too short, or is not text, bytes or Starlette's `Secret`.
        """
        return cls(master)

    @classmethod
    @scrubs_traceback
    def from_env(cls, name: str) -> Key:
        """Return the key for the secret in an environment variable.

        Args:
            name: The variable's name, such as "SESSION_KEY".

        Raises:
            ConfigError: The variable is not set, or holds fewer than 32 bytes.
        """
        if isinstance(name, str) and _is_surely_a_name(name):
            field = f"The environment variable {name}"
        else:
            field = "The variable given by name"
        is_set = isinstance(name, str) and name in os.environ
        if not is_set:
            raise ConfigError(f"{field} is not set. {HOW_TO_MAKE}")
        return cls(os.environ[name], field)

    @classmethod
    @scrubs_traceback
    def from_file(cls, path: str | os.PathLike[str]) -> Key:
        """Return the key for the secret in a file.

        Args:
            path: A text file in UTF-8 or UTF-16, whose one line is the secret. A leading "~"
                stands for the home folder.

        Raises:
            ConfigError: The file cannot be read, holds fewer than 32 bytes, or plainly holds more
                than the secret, such as quotes or a second line.
        """
        if not isinstance(path, str | os.PathLike):
            raise ConfigError("path must be a file's path, as a str or a Path.")
        if _is_surely_a_path(path):
            field = f"The file {os.fspath(path)!r}"
        else:
            field = "The file given by path"
        problem: str | None
        try:
            text = _read_text(path)
        except OSError as error:
            problem = f"cannot be read ({error.strerror})"
        except ValueError:
            problem = "is ambiguous: it is not text in UTF-8 or UTF-16"
        else:
            problem = _ambiguity_of(text)
            if problem is None:
                return cls(text, field)
        # This is outside `except`, because the error that was caught may quote the secret.
        raise ConfigError(f"{field} {problem}. It must hold the key and no more. {HOW_TO_MAKE}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Key):
            return False
        return hmac.compare_digest(self._signing, subkey(other, "signing"))

    def __hash__(self) -> int:
        return hash(Key)  # The same for all keys, so that it says nothing about one.

    def __repr__(self) -> str:
        return "<Key>"


Secret = Key | str | bytes | StarletteSecret


def as_key(key: Secret, field: str) -> Key:
    if isinstance(key, Key):
        return key
    return Key(key, field)


def subkey(key: Key, purpose: str) -> bytes:
    """Return a derived key, for a codec. As a method of `Key` it would show that key to users."""
    if purpose == "signing":
        return key._signing  # noqa: SLF001 (hidden from users)
    return key._encryption  # noqa: SLF001 (hidden from users)


def warn_of_weak_old_secret(secret: bytes, field: str) -> None:
    """Log it if a secret that reads a framework's own cookies is short or can be guessed."""
    if len(secret) < MIN_BYTES or _can_be_guessed(secret):
        _log_once(secret, _WEAK_OLD_SECRET, field)


def derive(secret: bytes, purpose: str) -> bytes:
    """The key for "signing" or for "encryption". This does not check the secret."""
    info = f"cookiesession 1 {purpose}".encode()
    return HKDF(algorithm=SHA256(), length=_DERIVED_BYTES, salt=None, info=info).derive(secret)


def _require_length(secret: bytes, field: str) -> None:
    advice = f"it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE}"
    if is_blank(secret):
        raise ConfigError(f"{field} is empty: {advice}")
    if len(secret) < MIN_BYTES:
        raise ConfigError(f"{field} is too short: {advice}")


def _warn_of_slip(text: str, field: str) -> None:
    """Warn if the text seems to be something else than was meant, such as a file's path."""
    mistake = slip(trimmed(text))
    if mistake:
        advice = "Correcting it changes the key: see docs/deployment.md."
        # A warning prints the line that it points to, and the caller's line may spell the secret.
        warnings.warn(f"{field} {mistake}. {advice}", stacklevel=1)


def _can_be_guessed(secret: bytes) -> bool:
    return is_guessable(secret) or is_placeholder(secret.decode("latin-1"))


def _log_once(secret: bytes, message: str, field: str) -> None:
    """Log one warning for each secret, because an app may build many codecs from it."""
    fingerprint = hashlib.sha256(derive(secret, "signing")).digest()
    if fingerprint not in _logged_as_guessable:
        _logged_as_guessable.add(fingerprint)
        warn_at_start_up(message, field)


def _read_text(path: str | os.PathLike[str]) -> str:
    with open(os.path.expanduser(path), "rb") as file:
        raw = file.read(_MAX_FILE_BYTES)
    return trimmed(text_of_file(raw))


def _ambiguity_of(text: str) -> str | None:
    """Say why a file's text is not just a secret, or return None if it may be."""
    if not text.isprintable():
        return "is ambiguous: it has several lines, or characters that do not show"
    mistake = slip(text, certain_only=True)
    if mistake:
        return f"is ambiguous: its text {mistake}"
    return None


# It is an easy mistake to pass the secret itself in place of its variable's name or its file's
# path. So a message quotes that argument only if one of these two finds that it does not look like
# a random secret of full length.


def _is_surely_a_name(name: str) -> bool:
    too_short_for_a_secret = len(name) < MIN_BYTES
    spelled_like_a_variable = name.isupper() and "_" in name
    return too_short_for_a_secret or spelled_like_a_variable


def _is_surely_a_path(path: str | os.PathLike[str]) -> bool:
    text = os.fspath(path)
    too_short_for_a_secret = len(text) < MIN_BYTES
    # A secret in base64 may start with a slash, so a very short folder proves nothing.
    folder = os.path.dirname(text)
    in_a_real_folder = len(folder) > _LONGEST_ROOT and os.path.isdir(folder)
    return too_short_for_a_secret or in_a_real_folder or reads_as_words(text)
