"""The session that a view sees: a dict that notes how it is used."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from ._core import incoming, outgoing, revoking, threads
from ._core.decision import Issue, Keep, is_modified, preview
from ._core.exchange import Exchange
from ._core.rules import Rules
from ._core.sealer import Opened
from ._core.usage import MUTABLE, Usage
from ._wire.times import now, to_datetime
from ._wire.values import is_simple
from .errors import ConfigError, DecodeError, scrubs_traceback
from .expiry import Expiry, as_expiry, as_policy

if TYPE_CHECKING:
    from _collections_abc import dict_items, dict_keys, dict_values

_MISSING = object()
_get, _item, _set = dict.get, dict.__getitem__, dict.__setitem__


class Session(dict[str, Any]):
    """One request's session. Changes are saved with the response, nested ones too.

    It is a real dict, because JSON encoders and frameworks insist on one. So every method of
    dict that reads or writes is overridden here.
    """

    __slots__ = ("__dict__", "__weakref__", "_exchange", "_usage")  # Frameworks add attributes.

    _exchange: Exchange
    _usage: Usage
    _in_thread = staticmethod(threads.run)  # Where `ais_live` runs the app's own code.

    def _read(self) -> Exchange:
        self._usage.accessed = True
        return self._exchange

    def _write(self) -> Exchange:
        self._usage.accessed = self._usage.written = True
        if self._exchange.cutoff.passed:
            self._exchange.cutoff.note_late_write()
        return self._exchange

    @property
    def id(self) -> str:
        """A random name for this session. It holds until `cycle_id()` or `flush()`."""
        return self._read().draft.ensure_id()

    @property
    def new(self) -> bool:
        """Whether the session did not come from a cookie."""
        return self._read().origin() is None

    @property
    def created(self) -> datetime:
        """When the session got its id."""
        return to_datetime(self._read().draft.created)

    @property
    def expires_at(self) -> datetime:
        """When the session ends, if the response goes out with the session as it is now.

        Once the headers have gone, it is when the cookie that the client then holds ends.
        """
        exchange = self._read()
        lifetimes, draft = exchange.rules.lifetimes, exchange.draft
        if exchange.cutoff.passed:
            loaded = exchange.incoming.loaded
            held = exchange.cutoff.issued or (loaded.envelope if loaded else None)
            end = held.expires if held else lifetimes.deadline(draft, self, draft.created)
            return to_datetime(end)
        decision = preview(exchange, self)
        if isinstance(decision, Issue):
            return to_datetime(decision.expires)
        if isinstance(decision, Keep) and (origin := exchange.origin()):
            return to_datetime(origin.envelope.expires)
        return to_datetime(lifetimes.deadline(draft, self, now()))

    @property
    def expiry(self) -> Expiry | None:
        """What `set_expiry` gave, or else the config's expiry."""
        return as_expiry(self._read().draft.session_expiry) or self._exchange.rules.config.expiry

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, if it was."""
        return self._read().incoming.error

    @property
    def accessed(self) -> bool:
        """Whether the app has read or written the session."""
        return self._usage.accessed

    @accessed.setter
    def accessed(self, value: bool) -> None:
        self._usage.accessed = value

    @property
    def modified(self) -> bool:
        """Whether the session has changed. True forces a save, and False takes only that back."""
        return is_modified(self._exchange, self)

    @modified.setter
    def modified(self, value: bool) -> None:
        self._exchange.draft.force(bool(value))
        if value:
            self._write()

    @property
    def permanent(self) -> bool:
        """Flask's flag. Only the Flask extension gives it a lifetime."""
        return bool(self.get("_permanent"))

    @permanent.setter
    def permanent(self, value: bool) -> None:
        self["_permanent"] = bool(value)

    def mark_accessed(self) -> None:
        """Starlette's spelling of `accessed = True`."""
        self._usage.accessed = True

    def mark_modified(self) -> None:
        """Starlette's spelling of `modified = True`."""
        self.modified = True

    def set_expiry(self, expiry: Expiry | None) -> None:
        """Give this session its own expiry, from now on. None returns to the config's."""
        if expiry is not None and not isinstance(expiry, Expiry):
            raise ConfigError("expiry must be None or an Expiry, such as Expiry.on_inactivity(60).")
        self._write().draft.set_expiry(as_policy(expiry))

    def cycle_id(self) -> None:
        """Keep the data under a new id, and restart `created`. Call it at login."""
        self._write().draft.cycle_id()

    def flush(self) -> None:
        """End the session and remove its cookie. A later write starts a new session."""
        self.clear()
        self._exchange.draft.flush()
        if self._exchange.cutoff.passed:  # No response will carry this logout.
            revoking.end_now(self._exchange)

    def skip_save(self) -> None:
        """This response neither saves nor refreshes the session. A `flush()` still holds."""
        self._exchange.draft.skip()

    @scrubs_traceback
    def save(self) -> None:
        """Raise now the `EncodeError` that saving with the response would run into."""
        outgoing.cookie_value(self._read(), self)

    def is_live(self) -> bool:
        """Whether the cookie that this request brought would still be accepted now."""
        rules, cookie = self._brought()
        return cookie is not None and incoming.judge(rules, cookie.envelope) in incoming.ACCEPTED

    async def ais_live(self) -> bool:
        """`is_live()`, for async code."""
        rules, cookie = self._brought()
        verdict = cookie and await incoming.ajudge(rules, cookie.envelope, self._in_thread)
        return verdict in incoming.ACCEPTED

    def _brought(self) -> tuple[Rules, Opened | None]:
        # A page that depends on the answer needs Vary. A stream that asks later is not warned.
        exchange = self._exchange if self._exchange.cutoff.passed else self._read()
        return exchange.rules, exchange.incoming.loaded

    # Reads.

    def __getitem__(self, key: str) -> Any:
        self._usage.accessed = True
        value = _item(self, key)
        if type(value) in MUTABLE:
            self._usage.watch(value)
        return value

    def get(self, key: str, default: Any = None) -> Any:
        self._usage.accessed = True
        value = _get(self, key, default)
        if type(value) in MUTABLE and dict.__contains__(self, key):
            self._usage.watch(value)
        return value

    def _watch_all(self) -> None:
        self._usage.accessed = self._usage.saw_order = True
        for value in dict.values(self):
            if type(value) in MUTABLE:
                self._usage.watch(value)

    def __contains__(self, key: object) -> bool:
        self._usage.accessed = True
        return dict.__contains__(self, key)

    def __len__(self) -> int:
        self._usage.accessed = True
        return dict.__len__(self)

    def __iter__(self) -> Iterator[str]:
        self._usage.accessed = True
        return dict.__iter__(self)

    def __reversed__(self) -> Iterator[str]:
        self._usage.accessed = True
        return dict.__reversed__(self)

    def keys(self) -> dict_keys[str, Any]:
        self._usage.accessed = True
        return dict.keys(self)

    def values(self) -> dict_values[str, Any]:
        self._watch_all()
        return dict.values(self)

    def items(self) -> dict_items[str, Any]:
        self._watch_all()
        return dict.items(self)

    def copy(self) -> dict[str, Any]:
        return dict(self.items())

    def __or__(self, other: Any) -> Any:
        return self.copy() | other

    def __ror__(self, other: Any) -> Any:
        return other | self.copy()

    def __eq__(self, other: object) -> bool:
        self._usage.accessed = True
        return dict.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)  # A copy is the data alone, without the codec and its keys.

    def __repr__(self) -> str:
        return f"<Session with {dict.__len__(self)} keys>"

    __sentry_repr__ = __repr__  # Sentry would otherwise send the items of any dict in a frame.

    # Writes.

    def __setitem__(self, key: str, value: Any) -> None:
        self._write()
        if type(key) is not str or not is_simple(value):
            self._usage.needs_full_check = True
        _set(self, key, value)

    def __delitem__(self, key: str) -> None:
        self.pop(key)

    def pop(self, key: str, default: Any = _MISSING) -> Any:
        if self._exchange.incoming.error:
            self._usage.popped |= {key}
        if key in self:
            self._write()
            self._usage.saw_order = True
        return dict.pop(self, key) if default is _MISSING else dict.pop(self, key, default)

    def popitem(self) -> tuple[str, Any]:
        self._write()
        self._usage.saw_order = True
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
        exchange = self._write()
        exchange.draft.clear(keep_id=revoking.id_survives_clear(exchange.rules))
        self._usage.saw_order = True
        dict.clear(self)


def session_of(exchange: Exchange, kind: type[Session] = Session) -> Session:
    loaded = exchange.incoming.loaded
    session = kind(loaded.data) if loaded else kind()
    session._exchange, session._usage = exchange, exchange.usage  # noqa: SLF001 (its constructor)
    return session


def attach(session: Session, exchange: Exchange) -> None:
    """An exchange is frozen. To change a session's rules, build a new exchange and attach that."""
    session._exchange, session._usage = exchange, exchange.usage  # noqa: SLF001 (hidden from users)


# For adapters, which ask each time, because another exchange may have been attached. A public
# attribute would hide a key of the same name in templates.
exchange_of: Callable[[Session], Exchange] = attrgetter("_exchange")
