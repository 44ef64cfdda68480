"""What a cookie holds, as `validate` and tests see it."""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ._wire import b64, values
from ._wire.envelope import ID, Envelope, pack, unpack
from ._wire.times import to_datetime, to_timestamp
from .errors import EncodeError, scrubs_traceback
from .expiry import Expiry, as_expiry, as_policy

# Each time of a Record, and its name in an Envelope.
_TIMES = {"created": "created", "saved": "saved", "expires_at": "expires"}


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a cookie holds. `validate` is given one, and `read_cookie` returns one.

    The times in a record that comes from a cookie are aware datetimes in UTC, to the second.

    Args:
        id: The session's id.
        data: The session's items.
        created: When the session got this id.
        expires_at: When the cookie ends.
        saved: When the expiry last started counting. If you leave it out, it is `created`.
        expiry: What `set_expiry()` gave this session, or None.
    """

    id: str = field(repr=False)
    data: dict[Any, Any] = field(repr=False)
    created: datetime
    expires_at: datetime
    # `= None` would make a class attribute, and a lazy record's `__getattr__` would never be asked.
    saved: datetime | None = field(default_factory=lambda: None)
    expiry: Expiry | None = None

    def __post_init__(self) -> None:
        if self.saved is None:
            object.__setattr__(self, "saved", self.created)

    # A type checker that saw `__getattr__` would let any misspelt field pass.
    if not TYPE_CHECKING:  # pragma: no branch

        def __getattr__(self, name: str) -> Any:
            """Work out a field that `lazy_record` left out, and keep it for the next read."""
            if name == "data":
                value = values.loads(self._envelope.json)
            elif name in _TIMES:
                value = to_datetime(getattr(self._envelope, _TIMES[name]))
            else:
                raise AttributeError(f"'Record' object has no attribute {name!r}")
            return vars(self).setdefault(name, value)


def lazy_record(envelope: Envelope) -> Record:
    """Return a record that works out its data and its times only when they are read.

    `validate` runs on every request, and often looks at one field. `dataclasses.replace` reads
    every field, and so turns a lazy record into an ordinary one.
    """
    record = object.__new__(Record)
    expiry = as_expiry(envelope.session_expiry)
    # A record is frozen, so its attributes cannot be assigned.
    vars(record).update(id=envelope.id, expiry=expiry, _envelope=envelope)
    return record


@scrubs_traceback
def encode_record(record: Record) -> str:
    """Turn a record into text, with no signature and no encryption. It is for tests and debugging.

    Args:
        record: The record to encode.

    Returns:
        Text in base64url, which `decode_record` reads.

    Raises:
        EncodeError: The id is not 1 to 64 letters, digits, "-" or "_", or the data holds a value
            that cannot be stored.
        ConfigError: One of the times has no time zone.
    """
    if not re.fullmatch(ID, record.id):
        raise EncodeError("A record's id must be 1 to 64 letters, digits, '-' or '_'.")
    envelope = Envelope(
        id=record.id,
        created=to_timestamp(record.created, "created"),
        saved=to_timestamp(record.saved or record.created, "saved"),
        expires=to_timestamp(record.expires_at, "expires_at"),
        session_expiry=as_policy(record.expiry),
        framework_expiry=None,
        json=values.dumps(dict(record.data)),
    )
    return b64.encode(pack(envelope))


@scrubs_traceback
def decode_record(value: str) -> Record:
    """Turn text back into a record. Nothing is verified, not even the expiry.

    Args:
        value: What `encode_record` returned.

    Returns:
        The record that the text holds.

    Raises:
        DecodeError: `value` is not an encoded record.
    """
    envelope, _ = unpack(b64.decode(value))
    return replace(lazy_record(envelope))  # The copy has every field filled in.
