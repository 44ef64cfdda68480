"""The envelope: a session's data with its id and times, as bytes that nothing protects yet.

It is a JSON array, `[1,"ID",CREATED,SAVED,EXPIRES,POLICY,DATA]`, where 1 is the version. All that
comes before the data is called the head. docs/format.md describes each field.
"""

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

_VERSION = 1
_FRAMEWORK_PREFIX = "~"  # Before a policy, it says that this is a framework's default.

ID = r"[A-Za-z0-9_-]{1,64}"
_TIME = r"[0-9]{1,12}"
_POLICY_KIND = r"(?:end|idle|at)"
_POLICY_SECONDS = r"[1-9][0-9]{0,11}"
# For example null, "idle:3600" or "~end:1209600".
_POLICY = rf'(?:null|"{_FRAMEWORK_PREFIX}?{_POLICY_KIND}:{_POLICY_SECONDS}")'
# For example [1,"Zm9v",1700000000,1700000000,1700003600,"idle:3600",
_HEAD = re.compile(rf'\[{_VERSION},"{ID}",{_TIME},{_TIME},{_TIME},{_POLICY},'.encode())
_OTHER_VERSION = re.compile(rf"\[(?!{_VERSION},)[0-9]+,".encode())  # For example [2,
_CLOSING_BRACKET = ord("]")

_NO_ENVELOPE = "The cookie does not hold a session envelope."
_TOO_LATE = "The cookie holds a time past the year 9999."


class Envelope(FrozenRedacted, frozen=True, gc=False):
    id: str
    created: int  # When the session got this id.
    saved: int  # When its expiry last started counting.
    expires: int
    session_expiry: Policy | None  # What `set_expiry` gave. It overrides the config.
    framework_expiry: Policy | None  # The default of the framework that saved it.
    json: bytes  # The data.


def pack(envelope: Envelope) -> bytes:
    policy = None
    if envelope.session_expiry:
        policy = f"{envelope.session_expiry.kind}:{envelope.session_expiry.seconds}"
    elif envelope.framework_expiry:
        default = envelope.framework_expiry
        policy = f"{_FRAMEWORK_PREFIX}{default.kind}:{default.seconds}"
    fields = (
        _VERSION,
        envelope.id,
        envelope.created,
        envelope.saved,
        envelope.expires,
        policy,
        Raw(envelope.json),
    )
    return encode(fields)


def unpack(payload: bytes) -> tuple[Envelope, dict[Any, Any]]:
    """The envelope and its data. Callers authenticate the payload first. Raises `DecodeError`."""
    head = _HEAD.match(payload)
    if head is None and payload[:1] == b"z":  # It is compressed.
        payload = inflate(payload[1:])
        head = _HEAD.match(payload)
    if head is None or payload[-1] != _CLOSING_BRACKET:
        if _OTHER_VERSION.match(payload):
            raise UnknownVersionError("The cookie's envelope is of an unknown version.")
        raise MalformedCookieError(_NO_ENVELOPE)

    is_damaged = False
    try:
        # `_HEAD` has checked the type of each field but the data.
        _version, id_, created, saved, expires, policy, data = decode(payload)
    except values.JSON_ERRORS:
        is_damaged = True  # The decoder's error may quote the payload, so ours is raised outside.
    if is_damaged:
        raise MalformedCookieError(_NO_ENVELOPE)
    if created > LAST_SECOND or saved > LAST_SECOND or expires > LAST_SECOND:
        raise MalformedCookieError(_TOO_LATE)

    session_expiry = None
    framework_expiry = None
    if policy is not None:
        session_expiry, framework_expiry = _read_policy(policy)
    if type(data) is not dict:
        data = values.from_tagged(data)
    json = payload[head.end() : -1]  # All between the head and the closing bracket.
    # Every read comes here, so the arguments go by position, which is faster.
    envelope = Envelope(id_, created, saved, expires, session_expiry, framework_expiry, json)
    return envelope, data


@lru_cache(maxsize=64)  # A site has a few policies, and nearly every cookie repeats one.
def _read_policy(text: str) -> tuple[Policy | None, Policy | None]:
    """The session's own expiry and a framework's default. The text gives one, the other is None."""
    kind, _, seconds = text.removeprefix(_FRAMEWORK_PREFIX).partition(":")
    policy = Policy(kind, int(seconds))
    if policy.seconds > LAST_SECOND:
        raise MalformedCookieError(_TOO_LATE)
    if text.startswith(_FRAMEWORK_PREFIX):
        return None, policy
    return policy, None
