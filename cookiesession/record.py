"""The envelope: a session's data with its id and times, as bytes that nothing protects yet."""

from __future__ import annotations

import re
import zlib
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import orjson

from . import b64, values
from .errors import EncodeError, MalformedCookieError, UnknownVersionError, discreet
from .expiry import LAST_SECOND, Expiry, to_datetime, to_second

MAX_INFLATED = 256 * 1024

_ID = r"[A-Za-z0-9_-]{1,64}"
_NUMBER = r"[0-9]{1,12}"
_POLICY = r'(?:null|"~?(?:end|idle|at):[1-9][0-9]{0,11}")'
_HEAD = re.compile(rf'\[1,"{_ID}",{_NUMBER},{_NUMBER},{_NUMBER},{_POLICY},'.encode())
_CLOSING_BRACKET = ord("]")
_TOO_LATE = "The cookie holds a time past the year 9999."
_OTHER_VERSION = re.compile(rb"\[(?!1,)[0-9]+,")


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a cookie holds. Its times are aware datetimes in UTC, to the second."""

    id: str = field(repr=False)
    data: dict[Any, Any] = field(repr=False)
    created: datetime
    expires_at: datetime
    saved: datetime | None = None  # Always set in a record that was read. None means `created`.
    expiry: Expiry | None = None  # What `set_expiry` gave.

    def __post_init__(self) -> None:
        if self.saved is None:
            object.__setattr__(self, "saved", self.created)


@dataclass(slots=True, repr=False)
class Envelope:
    """A record as the request path wants it: times as integers, and the data as JSON."""

    id: str
    created: int
    saved: int
    expires: int
    own: Expiry | None  # What `set_expiry` gave. It overrides the config.
    hint: Expiry | None  # A framework's default. It holds only where nothing else is set.
    json: bytes

    def to_record(self) -> Record:
        return Record(
            id=self.id,
            data=values.loads(self.json),
            created=to_datetime(self.created),
            expires_at=to_datetime(self.expires),
            saved=to_datetime(self.saved),
            expiry=self.own,
        )


def pack(e: Envelope) -> bytes:
    policy = None
    if expiry := e.own or e.hint:
        policy = f"{'' if e.own else '~'}{expiry._kind}:{expiry._seconds}"
    return orjson.dumps([1, e.id, e.created, e.saved, e.expires, policy, orjson.Fragment(e.json)])


def unpack(payload: bytes) -> tuple[Envelope, dict[Any, Any]]:
    """The envelope and its data. Callers authenticate the payload first."""
    head = _HEAD.match(payload)
    if head is None and payload.startswith(b"z"):
        payload = _inflate(payload[1:])
        head = _HEAD.match(payload)
    try:
        # The pattern has checked the type of each field but the last.
        _, id_, created, saved, expires, policy, data = orjson.loads(payload if head else b"")
    except ValueError:
        head = None  # Raised below, because this error holds the payload.
    if head is None or payload[-1] != _CLOSING_BRACKET:
        if _OTHER_VERSION.match(payload):
            raise UnknownVersionError("The cookie's envelope is of an unknown version.")
        raise MalformedCookieError("The cookie does not hold a session envelope.")
    if created > LAST_SECOND or saved > LAST_SECOND or expires > LAST_SECOND:
        raise MalformedCookieError(_TOO_LATE)
    own = hint = None
    if policy is not None:
        kind, _, seconds = policy.removeprefix("~").partition(":")
        expiry = Expiry(kind, int(seconds))
        if expiry._seconds > LAST_SECOND:
            raise MalformedCookieError(_TOO_LATE)
        own, hint = (None, expiry) if policy[0] == "~" else (expiry, None)
    json = payload[head.end() : -1]
    if type(data) is not dict:
        data = values.from_tagged(data)
    return Envelope(id_, created, saved, expires, own, hint, json), data


def deflate(payload: bytes) -> bytes:
    """The compressed form of a payload, or the payload itself if that is no longer."""
    compressor = zlib.compressobj(wbits=-15)
    return min(payload, b"z" + compressor.compress(payload) + compressor.flush(), key=len)


def _inflate(stream: bytes) -> bytes:
    decompressor = zlib.decompressobj(wbits=-15)
    try:
        payload = decompressor.decompress(stream, MAX_INFLATED + 1)
    except zlib.error:
        payload = b""
    if not decompressor.eof or decompressor.unused_data or len(payload) > MAX_INFLATED:
        raise MalformedCookieError("The cookie's compressed data is damaged or too large.")
    return payload


@discreet
def encode_record(record: Record) -> str:
    """A record as text, with no signature and no encryption. For tests and debugging."""
    if not re.fullmatch(_ID, record.id):
        raise EncodeError("A record's id must be 1 to 64 letters, digits, '-' or '_'.")
    created = to_second(record.created, "created")
    saved = to_second(record.saved or record.created, "saved")
    expires = to_second(record.expires_at, "expires_at")
    json = values.dumps(dict(record.data))
    return b64.encode(pack(Envelope(record.id, created, saved, expires, record.expiry, None, json)))


@discreet
def decode_record(value: str) -> Record:
    """The reverse of `encode_record`. Nothing is verified, not even the expiry."""
    return unpack(b64.decode(value))[0].to_record()
