"""The session that a view sees: a dict that notes how it is used."""

from __future__ import annotations

import os
from collections.abc import Iterator
from datetime import datetime
from typing import TYPE_CHECKING, Any

from . import b64, notices, values
from .errors import ConfigError, DecodeError, EncodeError, discreet
from .expiry import Expiry, now, to_datetime
from .values import SIMPLE

if TYPE_CHECKING:
    from _collections_abc import dict_items, dict_keys, dict_values

    from .cookies import Sent
    from .manager import Manager
    from .record import Envelope

_MUTABLE = frozenset({dict, list, set, tuple})  # A tuple can hold a list.


class Session(dict[str, Any]):
    """One request's session. Changes are saved with the response, nested ones too.

    It is a real dict, because JSON encoders and frameworks insist on one. So every method of
    dict that reads or writes is overridden here.
    """

    # With slots, a request spends a tenth less. Frameworks may still add attributes of their own.
    __slots__ = (
        *("__dict__", "__weakref__", "accessed", "_manager", "_sent", "_tried", "_loaded"),
        *("_stale", "_error", "_written", "_lent", "_complex", "_forced", "_flushed", "_renewed"),
        *("_id", "_created", "_own", "_committed", "_varied", "_last_json", "_warned"),
    )

    def __init__(self, manager: Manager, sent: Sent) -> None:
        self.accessed = False
        """Whether the app has read or written the session."""
        # What the request brought.
        self._manager = manager
        self._sent = sent
        self._tried = 0  # How many of the cookies of our name have been tried.
        self._loaded: Envelope | None = None
        self._stale = False  # A fallback read the cookie.
        self._error: DecodeError | None = None
        # What the app did.
        self._written = self._forced = self._flushed = False
        self._lent = False  # It got hold of a value that it can change in place.
        self._complex = False  # It stored a value that is not `values.SIMPLE`.
        self._renewed = False  # The id or the expiry changed.
        self._id: str | None = None
        self._created = 0
        self._own: Expiry | None = None
        # What the response carried.
        self._committed = self._varied = self._warned = False
        self._last_json: bytes | None = None

    @property
    def id(self) -> str:
        """A random name for this session. It holds until `cycle_id()` or `flush()`."""
        self.accessed = True
        return self._identity()[0]

    @property
    def new(self) -> bool:
        """Whether the session did not come from a cookie."""
        self.accessed = True
        return self._loaded is None

    @property
    def created(self) -> datetime:
        """When the session got its id."""
        self.accessed = True
        return to_datetime(self._identity()[1])

    @property
    def expires_at(self) -> datetime:
        """When the session ends, if the response goes out with the session as it is now."""
        self.accessed = True
        return to_datetime(self._manager.lifetimes.expires(self, self.modified, now()))

    @property
    def expiry(self) -> Expiry | None:
        """What `set_expiry` gave, or else the config's expiry."""
        self.accessed = True
        return self._own or self._manager.config.expiry

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, if it was."""
        self.accessed = True
        return self._error

    @property
    def modified(self) -> bool:
        """Whether the session has changed. Set it to True to force a save."""
        if self._forced or self._renewed or self._flushed:
            return True
        if self._loaded is None:
            return dict.__len__(self) > 0
        try:
            return self._json() != self._loaded.json
        except EncodeError:
            return True

    @modified.setter
    def modified(self, value: bool) -> None:
        # False takes back a forced save. It never discards a change.
        self._forced = bool(value)
        if value:
            self._write()

    def set_expiry(self, expiry: Expiry | None) -> None:
        """Give this session its own expiry, from now on. None returns to the config's."""
        if expiry is not None and not isinstance(expiry, Expiry):
            raise ConfigError("expiry must be None or an Expiry, such as Expiry.on_inactivity(60).")
        self._write()
        self._renewed = self._renewed or expiry is not None or self._own is not None
        self._own = expiry

    def cycle_id(self) -> None:
        """Keep the data under a new id, and restart `created`. Call it at login."""
        self._write()
        self._id = None
        self._renewed = True

    def flush(self) -> None:
        """End the session and remove its cookie. A later write starts a new session."""
        self._write()
        self._forget()
        self._flushed = True

    @discreet
    def save(self) -> None:
        """Raise now the `EncodeError` that saving with the response would run into."""
        self.accessed = True
        self._manager.decide(self, 200)

    def mark_accessed(self) -> None:
        """Note a read. Starlette's `request.session` calls this."""
        self.accessed = True

    def _forget(self) -> None:
        dict.clear(self)
        self._loaded = self._id = self._own = None

    def _identity(self) -> tuple[str, int]:
        if self._id is None:
            self._id, self._created = b64.encode(os.urandom(16)), now()
        return self._id, self._created

    def _json(self) -> bytes:
        """The data as it would be saved."""
        loaded = self._loaded
        if loaded is not None and not (self._written or self._lent):
            return loaded.json
        plain = not (self._lent or self._complex) and (loaded is None or loaded.json[:1] == b"{")
        json = values.dumps(self, plain)
        # Assigning an equal dict is no change, whatever its order. Reordering one that was read is.
        if self._complex and not self._lent and loaded:
            return loaded.json if values.differ_only_in_order(json, loaded.json) else json
        return json

    def _write(self) -> None:
        self.accessed = self._written = True
        if self._committed:
            self._warn_late()

    def _warn_late(self) -> None:
        if not self._warned:
            self._warned = True
            notices.log.warning(notices.LATE_WRITE)

    # Reads.

    def __getitem__(self, key: str) -> Any:
        self.accessed = True
        value = dict.__getitem__(self, key)
        if type(value) in _MUTABLE:
            self._lent = True
        return value

    def get(self, key: str, default: Any = None) -> Any:
        self.accessed = True
        value = dict.get(self, key, default)
        if type(value) in _MUTABLE:
            self._lent = True
        return value

    def __contains__(self, key: object) -> bool:
        self.accessed = True
        return dict.__contains__(self, key)

    def __len__(self) -> int:
        self.accessed = True
        return dict.__len__(self)

    def __iter__(self) -> Iterator[str]:
        self.accessed = True
        return dict.__iter__(self)

    def __reversed__(self) -> Iterator[str]:
        self.accessed = True
        return dict.__reversed__(self)

    def keys(self) -> dict_keys[str, Any]:
        self.accessed = True
        return dict.keys(self)

    def values(self) -> dict_values[str, Any]:
        self.accessed = self._lent = True
        return dict.values(self)

    def items(self) -> dict_items[str, Any]:
        self.accessed = self._lent = True
        return dict.items(self)

    def copy(self) -> dict[str, Any]:
        return dict(self.items())

    def __or__(self, other: Any) -> Any:
        return self.copy() | other

    def __ror__(self, other: Any) -> Any:
        return other | self.copy()

    def __eq__(self, other: object) -> bool:
        self.accessed = True
        return dict.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)  # A copy is the data alone, without the codec and its keys.

    def __repr__(self) -> str:
        return f"<Session with {dict.__len__(self)} keys>"

    # Writes.

    def __setitem__(self, key: str, value: Any) -> None:
        self._write()
        if type(value) not in SIMPLE:
            self._complex = True
        dict.__setitem__(self, key, value)

    def __delitem__(self, key: str) -> None:
        self.pop(key)

    def pop(self, key: str, *default: Any) -> Any:
        if key in self:
            self._write()
            self._lent = True
        return dict.pop(self, key, *default)

    def popitem(self) -> tuple[str, Any]:
        self._write()
        self._lent = True
        return dict.popitem(self)

    def setdefault(self, key: str, default: Any = None) -> Any:
        if key not in self:
            self[key] = default
        return self[key]

    def update(self, /, *args: Any, **kwargs: Any) -> None:
        for key, value in dict(*args, **kwargs).items():
            self[key] = value

    def __ior__(self, other: Any) -> Any:
        self.update(other)
        return self

    def clear(self) -> None:
        self._write()
        dict.clear(self)
