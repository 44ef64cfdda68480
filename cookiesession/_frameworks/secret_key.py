"""SECRET_KEY and its fallbacks, which make the codec of a Flask or Django app that gives none."""

import warnings
from collections.abc import Callable
from typing import Any

from .._core.notices import Once
from ..codec import Codec, PrivateCodec, SignedCodec, all_fallbacks, as_list, is_keyed_with
from ..config import spells_a_constant
from ..errors import ConfigError
from ..keys import HOW_TO_MAKE, MIN_BYTES, Key, secret_bytes, warn_of_weak_old_secret
from ..keys._stray_characters import is_blank
from ..legacy import verifies_with

_FALLBACKS_SETTING = "SECRET_KEY_FALLBACKS"
_GUESSABLE_FALLBACK = (
    "SECRET_KEY_FALLBACKS holds the text %r, with which anyone can forge a login. Leave out an "
    "environment variable that is not set."
)
_IGNORED_FALLBACK = (
    "The app's codec is made from SECRET_KEY, but a codec ignores SECRET_KEY_FALLBACKS, and this "
    "one lacks a key that is listed there. Whoever has a cookie under that key is logged out. Add "
    "the key to the codec's own fallbacks."
)


def codec_from(
    secret: Any, old_secrets: Any, *, encrypt: bool, stock_reader: Callable[[Any], Codec]
) -> Codec:
    """A codec that signs or encrypts with `secret`, and reads whatever any of the secrets made.

    It reads both our signed and our encrypted cookies, so that switching encryption on or off logs
    nobody out. It also reads the framework's own, for which `stock_reader` makes a codec from a
    secret.
    """
    _require_long_enough(secret)
    old: list[Any] = as_list(old_secrets or (), _FALLBACKS_SETTING)
    for text in filter(spells_a_constant, old):  # Such as "None", from a variable that is not set.
        warnings.warn(_GUESSABLE_FALLBACK % text, stacklevel=1)

    mode: type[SignedCodec | PrivateCodec] = SignedCodec
    other_mode: type[SignedCodec | PrivateCodec] = PrivateCodec
    if encrypt:
        mode = PrivateCodec
        other_mode = SignedCodec

    key = Key(secret, "SECRET_KEY")
    fallbacks: list[Codec] = [other_mode(key)]
    stock_readers = [stock_reader(secret)]
    for index, old_secret in enumerate(old):
        as_bytes = secret_bytes(old_secret, _FALLBACKS_SETTING)
        if is_blank(as_bytes):  # It is no secret, and anyone could sign a cookie with it.
            continue
        if len(as_bytes) >= MIN_BYTES:
            old_key = Key(old_secret, _FALLBACKS_SETTING)
            fallbacks += [mode(old_key), other_mode(old_key)]
        else:  # It cannot have made a cookie of ours, so it only reads the framework's.
            warn_of_weak_old_secret(as_bytes, f"{_FALLBACKS_SETTING}[{index}]")
        stock_readers.append(stock_reader(old_secret))
    return mode(key, fallbacks=[*fallbacks, *stock_readers])


def report_ignored_fallbacks(codec: Codec, secret: Any, old_secrets: Any, once: Once) -> None:
    """Log it if the app's own codec follows a rotation of SECRET_KEY, and loses the old key.

    A codec with a key of its own is not affected. The app then lists old secrets for the
    framework's other uses of them, so nothing about those is an error here.
    """
    if not isinstance(old_secrets, list | tuple):
        return
    if not _could_be_our_key(secret) or not _reads_under([codec], secret):
        return
    readers = [codec, *all_fallbacks(codec)]
    if not all(_reads_under(readers, old) for old in old_secrets if _could_be_our_key(old)):
        once.warn_at_start_up(_IGNORED_FALLBACK)


def _could_be_our_key(secret: Any) -> bool:
    if not isinstance(secret, str | bytes):
        return False
    as_bytes = secret_bytes(secret, "secret")
    return len(as_bytes) >= MIN_BYTES and not is_blank(as_bytes)


def _reads_under(readers: list[Codec], secret: str | bytes) -> bool:
    as_bytes = secret_bytes(secret, "secret")
    return any(is_keyed_with(each, as_bytes) or verifies_with(each, as_bytes) for each in readers)


def _require_long_enough(secret: Any) -> None:
    if not secret or is_blank(secret_bytes(secret, "SECRET_KEY")):
        raise ConfigError(f"SECRET_KEY is not set. Set it, or give a codec. {HOW_TO_MAKE}")
    if len(secret_bytes(secret, "SECRET_KEY")) < MIN_BYTES:
        raise ConfigError(
            f"SECRET_KEY is too short: it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE} "
            "Move the old one to SECRET_KEY_FALLBACKS, and nobody is logged out."
        )
