"""The envelope: a session's data with its id and times, as bytes that nothing protects yet."""

import re
from functools import lru_cache
from typing import Any

from msgspec import Raw
from msgspec.json import decode, encode

from ..errors import MalformedCookieError, UnknownVersionError
from . import values
from .compression import inflate
from .structs import FrozenRedacted
from .times import LAST_SECOND, Policy

ID = r"[A-Za-z0-9_-]{1,64}"
_NUMBER = r"[0-9]{1,12}"
_POLICY = r'(?:null|"~?(?:end|idle|at):[1-9][0-9]{0,11}")'
_HEAD = re.compile(rf'\[1,"{ID}",{_NUMBER},{_NUMBER},{_NUMBER},{_POLICY},'.encode())
_CLOSING_BRACKET = ord("]")
_TOO_LATE = "The cookie holds a time past the year 9999."
_OTHER_VERSION = re.compile(rb"\[(?!1,)[0-9]+,")


class Envelope(FrozenRedacted, frozen=True, gc=False):
    id: str
    created: int  # When the session got this id.
    saved: int  # When its expiry last started counting.
    expires: int
    session_expiry: Policy | None  # What `set_expiry` gave. It overrides the config.
    framework_expiry: Policy | None  # The issuer's default. It holds where nothing else is set.
    json: bytes  # The data.


def pack(e: Envelope) -> bytes:
    text = None
    if policy := e.session_expiry or e.framework_expiry:
        text = f"{'' if e.session_expiry else '~'}{policy.kind}:{policy.seconds}"
    return encode((1, e.id, e.created, e.saved, e.expires, text, Raw(e.json)))


def unpack(payload: bytes) -> tuple[Envelope, dict[Any, Any]]:
    """The envelope and its data. Callers authenticate the payload first."""
    head = _HEAD.match(payload)
    if head is None and payload[:1] == b"z":
        payload = inflate(payload[1:])
        head = _HEAD.match(payload)
    try:
        # The pattern has checked the type of each field but the last.
        _, id_, created, saved, expires, text, data = decode(payload if head else b"")
    except values.JSON_ERRORS:
        head = None  # Raised below, because this error may quote the payload.
    if head is None or payload[-1] != _CLOSING_BRACKET:
        if _OTHER_VERSION.match(payload):
            raise UnknownVersionError("The cookie's envelope is of an unknown version.")
        raise MalformedCookieError("The cookie does not hold a session envelope.")
    if created > LAST_SECOND or saved > LAST_SECOND or expires > LAST_SECOND:
        raise MalformedCookieError(_TOO_LATE)
    session_expiry, framework_expiry = (None, None) if text is None else _policies(text)
    if type(data) is not dict:
        data = values.from_tagged(data)
    json = payload[head.end() : -1]
    return Envelope(id_, created, saved, expires, session_expiry, framework_expiry, json), data


@lru_cache(maxsize=64)  # A site has a few policies, and nearly every cookie repeats one.
def _policies(text: str) -> tuple[Policy | None, Policy | None]:
    """The session's own expiry, and a framework's, which has a "~" before it."""
    kind, _, seconds = text.removeprefix("~").partition(":")
    policy = Policy(kind, int(seconds))
    if policy.seconds > LAST_SECOND:
        raise MalformedCookieError(_TOO_LATE)
    return (None, policy) if text[0] == "~" else (policy, None)
