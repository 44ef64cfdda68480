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


def cookie_value(rules: Rules, envelope: Envelope, *, can_split: bool) -> str:
    """The envelope, compressed as the config says, and sealed. Raises `CookieTooLargeError`.

    `can_split` says that it is we who set the cookie, so that a higher limit could help.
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
        remedy = _remedy(rules, envelope, len(value), can_split)
        raise CookieTooLargeError(f"{problem} {remedy}")
    return value


def _compressed(payload: bytes, envelope: Envelope, compress: Compress) -> bytes:
    if compress == "separately":
        return deflate_separately(payload, envelope.json)
    return deflate(payload)


def _problem(envelope: Envelope, size: int, limit: int, limit_name: str) -> str:
    largest = values.sizes(values.loads(envelope.json))[:5]
    keys = ", ".join(f"{values.describe_key(key)} ({count} bytes)" for key, count in largest)
    return (
        f"The session takes {size} bytes and the limit is {limit} ({limit_name}). "
        f"Largest keys: {keys}."
    )


def _remedy(rules: Rules, envelope: Envelope, size: int, can_split: bool) -> str:
    """Name a setting only if this very session would fit with it."""
    # Compressing a whole session is safe to advise only where the client can read it anyway.
    compress: Compress = "separately"
    if isinstance(rules.sealer.codec, SignedCodec):
        compress = True
    payload = _compressed(pack(envelope), envelope, compress)
    if len(rules.sealer.seal(payload, rules.cookie.name)) <= rules.cookie.limit:
        return f"It would fit with {rules.spell(compress=compress)}."

    rounded_up = min(math.ceil(size / 1000) * 1000, HARD_LIMIT)
    if size <= rules.cookie.highest_limit and (can_split or rounded_up <= BROWSER_LIMIT):
        return (
            f"It would fit with {rules.spell(max_cookie_bytes=rounded_up)}, if your servers take "
            "headers of that size: see docs/deployment.md."
        )
    return _STORE_LESS
