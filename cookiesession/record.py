"""What a cookie holds, as `validate` and tests see it."""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

from ._wire import b64, values
from ._wire.envelope import ID, Envelope, pack, unpack
from ._wire.times import to_datetime, to_second
from .errors import EncodeError, scrubs_traceback
from .expiry import Expiry, as_expiry, as_policy

_TIMES = {"created": "created", "saved": "saved", "expires_at": "expires"}


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a cookie holds. Its times are aware datetimes in UTC, to the second."""

    id: str = field(repr=False)
    data: dict[Any, Any] = field(repr=False)
    created: datetime
    expires_at: datetime
    saved: datetime | None = field(default_factory=lambda: None)  # None means `created`.
    expiry: Expiry | None = None  # What `set_expiry` gave.

    def __post_init__(self) -> None:
        if self.saved is None:
            object.__setattr__(self, "saved", self.created)

    # Hidden from type checkers, which would let any misspelt field pass.
    if not TYPE_CHECKING:  # pragma: no branch

        def __getattr__(self, name: str) -> Any:
            """Work out a field that `lazy_record` left out."""
            if name == "data":
                value = values.loads(self._envelope.json)
            elif name in _TIMES:
                value = to_datetime(getattr(self._envelope, _TIMES[name]))
            else:
                raise AttributeError(f"'Record' object has no attribute {name!r}")
            return vars(self).setdefault(name, value)


def lazy_record(envelope: Envelope) -> Record:
    """For `validate`, which often looks at one field. It pays only for those that it reads."""
    record = object.__new__(Record)
    expiry = as_expiry(envelope.session_expiry)
    vars(record).update(id=envelope.id, expiry=expiry, _envelope=envelope)
    return record


@scrubs_traceback
def encode_record(record: Record) -> str:
    """A record as text, with no signature and no encryption. For tests and debugging."""
    if not re.fullmatch(ID, record.id):
        raise EncodeError("A record's id must be 1 to 64 letters, digits, '-' or '_'.")
    created = to_second(record.created, "created")
    saved = to_second(record.saved or record.created, "saved")
    expires = to_second(record.expires_at, "expires_at")
    expiry, json = as_policy(record.expiry), values.dumps(dict(record.data))
    return b64.encode(pack(Envelope(record.id, created, saved, expires, expiry, None, json)))


@scrubs_traceback
def decode_record(value: str) -> Record:
    """The reverse of `encode_record`. Nothing is verified, not even the expiry."""
    return replace(lazy_record(unpack(b64.decode(value))[0]))
