"""Making a session fit its cookie: compression, the limits, and what would help if it does not."""

import math

from .._wire import values
from .._wire.compression import MAX_INFLATED, deflate, deflate_separately
from .._wire.envelope import Envelope, pack
from ..codec import SignedCodec
from ..config import BROWSER_LIMIT, HARD_LIMIT, Compress
from ..errors import CookieTooLargeError
from .rules import Rules

_STORE_LESS = "Store less, such as an id in place of the data."
_KEYS_TO_NAME = 5
_ROUND_SIZE = 1000  # A limit that we advise is a multiple of this.


def cookie_value(rules: Rules, envelope: Envelope, *, can_split: bool) -> str:
    """The envelope, compressed as the config says, and sealed. Raises `CookieTooLargeError`.

    `can_split` says that we write the Set-Cookie lines, and so can split a long value. Only then
    may the error advise a limit above the size of one cookie.
    """
    payload = pack(envelope)
    if len(payload) > MAX_INFLATED:
        problem = _problem(envelope, len(payload), MAX_INFLATED, "before compression")
        raise CookieTooLargeError(f"{problem} {_STORE_LESS}")
    if len(payload) > rules.compress_over:
        payload = _compressed(payload, envelope, rules.config.compress)

    cookie = rules.cookie
    value = rules.sealer.seal(payload, cookie.name)
    if len(value) > cookie.limit:
        problem = _problem(envelope, len(value), cookie.limit, cookie.limit_name)
        remedy = _remedy(rules, envelope, len(value), can_split=can_split)
        raise CookieTooLargeError(f"{problem} {remedy}")
    return value


def _compressed(payload: bytes, envelope: Envelope, compress: Compress) -> bytes:
    if compress == "separately":
        return deflate_separately(payload, envelope.json)
    return deflate(payload)


def _problem(envelope: Envelope, size: int, limit: int, limit_name: str) -> str:
    """The start of the error's message: the size, the limit, and the keys that take the most."""
    largest = values.sizes(values.loads(envelope.json))[:_KEYS_TO_NAME]
    keys = ", ".join(f"{values.describe_key(key)} ({count} bytes)" for key, count in largest)
    return (
        f"The session takes {size} bytes and the limit is {limit} ({limit_name}). "
        f"Largest keys: {keys}."
    )


def _remedy(rules: Rules, envelope: Envelope, size: int, *, can_split: bool) -> str:
    """The end of the error's message. It names a setting only if this session would then fit."""
    # Compressing a whole session is safe to advise only where the client can read it anyway.
    compress: Compress = "separately"
    if isinstance(rules.sealer.codec, SignedCodec):
        compress = True
    payload = _compressed(pack(envelope), envelope, compress)
    if len(rules.sealer.seal(payload, rules.cookie.name)) <= rules.cookie.limit:
        return f"It would fit with {rules.spell(compress=compress)}."

    rounded_up = math.ceil(size / _ROUND_SIZE) * _ROUND_SIZE
    new_limit = min(rounded_up, HARD_LIMIT)
    fits_highest_limit = size <= rules.cookie.highest_limit
    can_be_sent = can_split or new_limit <= BROWSER_LIMIT
    if fits_highest_limit and can_be_sent:
        return (
            f"It would fit with {rules.spell(max_cookie_bytes=new_limit)}, if your servers take "
            "headers of that size: see docs/deployment.md."
        )
    return _STORE_LESS
