"""The codec of a Flask or Django app that gives none: one made from SECRET_KEY."""

import warnings
from collections.abc import Callable
from typing import Any

from ..codec import Codec, PrivateCodec, SignedCodec, as_list
from ..config import spells_a_constant
from ..errors import ConfigError
from ..keys import HOW_TO_MAKE, MIN_BYTES, Key, secret_bytes

_FALLBACKS_SETTING = "SECRET_KEY_FALLBACKS"
_GUESSABLE_FALLBACK = (
    "SECRET_KEY_FALLBACKS holds the text %r, with which anyone can forge a login. Leave out an "
    "environment variable that is not set."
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
    for old_secret in old:
        # A short secret cannot have made a cookie of ours, so it only reads the framework's.
        if len(secret_bytes(old_secret, _FALLBACKS_SETTING)) >= MIN_BYTES:
            old_key = Key(old_secret, _FALLBACKS_SETTING)
            fallbacks += [mode(old_key), other_mode(old_key)]
    fallbacks.append(stock_reader(secret))
    fallbacks += [stock_reader(old_secret) for old_secret in old if old_secret]
    return mode(key, fallbacks=fallbacks)


def _require_long_enough(secret: Any) -> None:
    if not secret:
        raise ConfigError(f"SECRET_KEY is not set. Set it, or give a codec. {HOW_TO_MAKE}")
    if len(secret_bytes(secret, "SECRET_KEY")) < MIN_BYTES:
        raise ConfigError(
            f"SECRET_KEY is too short: it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE} "
            "Move the old one to SECRET_KEY_FALLBACKS, and nobody is logged out."
        )
