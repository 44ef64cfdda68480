"""The settings that Flask and Django spell alike, as a codec and a config."""

import difflib
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

from ..codec import Codec, SignedCodec, as_list
from ..config import CookieSessionConfig, spells_a_constant
from ..errors import ConfigError
from ..keys import HOW_TO_MAKE, MIN_BYTES, Key, secret_bytes

# Below this, deflating takes a quarter of a request and gains some 50 bytes.
WORTH_COMPRESSING = 256
COOKIE_FIELDS = ("name", "http_only", "same_site", "secure", "path", "domain", "partitioned")
_GUESSABLE_FALLBACK = (
    "SECRET_KEY_FALLBACKS holds the text %r, with which anyone can forge a login. Leave out an "
    "environment variable that is not set."
)


def codec_from(secret: Any, old_secrets: Any, legacy: Callable[[Any], Codec]) -> SignedCodec:
    """Sign with SECRET_KEY. Read what it or an old secret signed, ours or the stock cookie."""
    if not secret:
        raise ConfigError(f"SECRET_KEY is not set. Set it, or give a codec. {HOW_TO_MAKE}")
    if len(secret_bytes(secret, "SECRET_KEY")) < MIN_BYTES:
        raise ConfigError(
            f"SECRET_KEY is too short: it needs at least {MIN_BYTES} bytes. {HOW_TO_MAKE} "
            "Move the old one to SECRET_KEY_FALLBACKS, and nobody is logged out."
        )
    old: list[Any] = as_list(old_secrets or (), "SECRET_KEY_FALLBACKS")
    for text in filter(spells_a_constant, old):
        warnings.warn(_GUESSABLE_FALLBACK % text, stacklevel=1)
    # A short secret never signed a cookie of ours, so it only reads stock ones.
    long = [key for key in old if len(secret_bytes(key, "SECRET_KEY_FALLBACKS")) >= MIN_BYTES]
    fallbacks: list[Codec | Key] = [Key(key, "SECRET_KEY_FALLBACKS") for key in long]
    fallbacks += [legacy(key) for key in [secret, *old] if key]
    return SignedCodec(Key(secret, "SECRET_KEY"), fallbacks=fallbacks)


def may_compress(codec: Codec | None) -> bool:
    """Both frameworks compress. We follow only where the client can read the data anyway,
    because the length of a compressed private cookie says something about what is in it."""
    return isinstance(codec, SignedCodec)


def config_from(**fields: Any) -> CookieSessionConfig:
    """A config from SESSION_COOKIE_* settings, whose errors name the setting."""
    for field in ("http_only", "secure", "partitioned", "always_save"):
        if fields.get(field, "") in (None, 0, 1):  # A string stays, and is refused.
            fields[field] = bool(fields[field])
    for field in ("domain", "same_site"):
        fields[field] = fields[field] or None
    try:
        return CookieSessionConfig(**fields)
    except ConfigError as error:
        raise ConfigError(f"{setting_of(str(error).split()[0])}: {error}") from None


def flag(name: str, read: Callable[[str], object]) -> bool:
    """The frameworks take any text for True, even "False". So do we, but not in silence."""
    value = read(name)
    if value and isinstance(value, str) and value.strip().lower() not in ("true", "1", "yes", "on"):
        fix = "Convert what an environment variable gives to True or False."
        warnings.warn(f"{name} is the text {value!r}, which counts as True. {fix}", stacklevel=1)
    return bool(value)


def warn_of_unread_settings(names: Iterable[str], known: Collection[str], fix: str) -> None:
    """A misspelt setting would leave its feature off, and nothing else would show that."""
    for name in map(str, names):
        start = name.replace("_", "")[: len("COOKIESESSION")]
        if name not in known and difflib.get_close_matches(start, ["COOKIESESSION"], cutoff=0.85):
            warnings.warn(f"{name} is not a setting that cookiesession reads. {fix}", stacklevel=1)


def setting_of(field: str) -> str:
    if field in COOKIE_FIELDS:
        return "SESSION_COOKIE_" + field.replace("_", "").upper()
    return (
        "SESSION_SAVE_EVERY_REQUEST" if field == "always_save" else f"COOKIESESSION_{field.upper()}"
    )
