"""The session that a view sees: a dict that notes how it is used.

A session holds only the data. All else about its request is in its `Exchange`. The methods here
decide nothing: they note reads and writes in the exchange's `usage`, and calls such as `flush()` in
its `draft`. When the response's headers go, the core saves the session according to those notes.
That moment is the `cutoff`, and a change after it cannot be saved.

A view can also change a list or a dict inside the session, without calling any method here. So a
method that hands out such a value asks `usage` to watch it.

A real dict is needed because JSON encoders and frameworks insist on one. So every method of dict
that reads or writes is overridden.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from datetime import datetime
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from ._core import incoming, outgoing, threads
from ._core.decision import Issue, Keep, is_modified, preview
from ._core.exchange import Exchange
from ._core.revoking import ids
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
# The commonest calls are looked up once, for speed.
_dict_get = dict.get
_dict_getitem = dict.__getitem__
_dict_setitem = dict.__setitem__


class Session(dict[str, Any]):
    """One request's session, as a dict. Changes are saved with the response, nested ones too.

    The middleware makes it. Do not call the class yourself.

    >>> from werkzeug import Client, Request, Response
    >>> from cookiesession import CookieSessionMiddleware, Key
    >>> @Request.application
    ... def app(request):
    ...     session = request.environ["cookiesession"]
    ...     if request.path == "/login":
    ...         session.cycle_id()
    ...         session["user"] = "ada"
    ...     if request.path == "/logout":
    ...         session.flush()
    ...     return Response(session.get("user", "nobody"))
    >>> client = Client(CookieSessionMiddleware(app, Key.generate()))
    >>> [client.get(path).text for path in ("/login", "/", "/logout", "/")]
    ['ada', 'ada', 'nobody', 'nobody']

    It can store None, bool, int, float, str, bytes, list, tuple, set, dict, datetime, date,
    timedelta, Decimal, UUID and Markup. If it holds anything else that the config's `convert`
    does not handle, or is too large for its cookie, the response becomes a plain 500.
    """

    __slots__ = ("__dict__", "__weakref__", "_exchange", "_usage")  # Frameworks add attributes.

    _exchange: Exchange
    _usage: Usage
    _in_thread = staticmethod(threads.run)  # Where `ais_live` runs the app's own code.

    def _read(self) -> Exchange:
        """Note that the app has read the session, and return the exchange."""
        self._usage.accessed = True
        return self._exchange

    def _write(self) -> Exchange:
        """Note that the app has written to the session, and return the exchange."""
        self._usage.accessed = True
        self._usage.written = True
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
        """When the session got its id, as an aware datetime in UTC."""
        return to_datetime(self._read().draft.created)

    @property
    def expires_at(self) -> datetime:
        """When the session ends, if the response goes out with the session as it is now.

        It is an aware datetime in UTC. Once the headers have gone, it is the end of the cookie
        that the response set, or else of the one that the request brought.
        """
        exchange = self._read()
        if exchange.cutoff.passed:
            return to_datetime(self._end_as_sent(exchange))
        return to_datetime(self._end_if_sent_now(exchange))

    def _end_as_sent(self, exchange: Exchange) -> int:
        if exchange.cutoff.issued:
            return exchange.cutoff.issued.expires
        if exchange.incoming.loaded:
            return exchange.incoming.loaded.envelope.expires
        # The client holds no cookie. Counting from `created` keeps the answer from moving.
        draft = exchange.draft
        return exchange.rules.lifetimes.deadline(draft, self, draft.created)

    def _end_if_sent_now(self, exchange: Exchange) -> int:
        decision = preview(exchange, self)
        if isinstance(decision, Issue):
            return decision.expires
        origin = exchange.origin()
        if isinstance(decision, Keep) and origin is not None:
            return origin.envelope.expires
        return exchange.rules.lifetimes.deadline(exchange.draft, self, now())

    @property
    def expiry(self) -> Expiry | None:
        """What `set_expiry()` gave this session, or else the config's expiry, which may be None."""
        exchange = self._read()
        own_expiry = as_expiry(exchange.draft.session_expiry)
        return own_expiry or exchange.rules.config.expiry

    @property
    def load_error(self) -> DecodeError | None:
        """Why the request's cookie was refused, or None if it was accepted or there was none.

        For example, a login page can look for `SessionExpiredError`, and say that time ran out.
        """
        return self._read().incoming.error

    @property
    def accessed(self) -> bool:
        """Whether the app has read or written the session, which adds `Vary: Cookie`."""
        return self._usage.accessed

    @accessed.setter
    def accessed(self, value: bool) -> None:
        self._usage.accessed = value

    @property
    def modified(self) -> bool:
        """Whether the session has changed. Nested changes are seen without your help.

        Set it to True to force a save. False undoes only that, and never discards a change.
        """
        return is_modified(self._exchange, self)

    @modified.setter
    def modified(self, value: bool) -> None:
        self._exchange.draft.force(bool(value))
        if value:
            self._write()

    @property
    def permanent(self) -> bool:
        """Flask's flag for a session that outlives the browser. Only our extension heeds it."""
        return bool(self.get("_permanent"))

    @permanent.setter
    def permanent(self, value: bool) -> None:
        self["_permanent"] = bool(value)

    def mark_accessed(self) -> None:
        """Set `accessed` to True. This is how Starlette does it."""
        self._usage.accessed = True

    def mark_modified(self) -> None:
        """Set `modified` to True, which forces a save. This is how Starlette does it."""
        self.modified = True

    def set_expiry(self, expiry: Expiry | None) -> None:
        """Give this session its own expiry, as for "remember me". It holds on later requests too.

        Args:
            expiry: The new expiry, which the config's `max_lifetime` still caps. None returns to
                the config's expiry.

        Raises:
            ConfigError: `expiry` is neither None nor an `Expiry`.
        """
        if expiry is not None and not isinstance(expiry, Expiry):
            raise ConfigError("expiry must be None or an Expiry, such as Expiry.on_inactivity(60).")
        self._write().draft.set_expiry(as_policy(expiry))

    def cycle_id(self) -> None:
        """Keep the data under a new id, and restart `created`. Call it at login.

        With a revocation list, a copy of the old cookie stops working.
        """
        self._write().draft.cycle_id()

    def flush(self) -> None:
        """End the session and remove its cookie. Call it at logout.

        A later write starts a new session. A copy of the old cookie works until it expires, unless
        the app has a revocation list or a `validate` that refuses it.
        """
        self.clear()
        self._exchange.draft.flush()
        if self._exchange.cutoff.passed:  # The save is over, so the id must be revoked here.
            ids.end_now(self._exchange)

    def skip_save(self) -> None:
        """Keep this response from saving or refreshing the session, which suits polling.

        A `flush()` still removes the cookie.
        """
        self._exchange.draft.skip()

    @scrubs_traceback
    def save(self) -> None:
        """Check that the session can be saved, while the view can still do something about it.

        Saving itself needs no call. It happens with the response.

        Raises:
            CookieTooLargeError: The session does not fit in its cookie.
            EncodeError: The session holds a value that cannot be stored.
        """
        outgoing.cookie_value(self._read(), self)

    def is_live(self) -> bool:
        """Check again the cookie that this request brought. It is for streams and websockets.

        It asks the revocation list and `validate`, and raises whatever they raise.

        Returns:
            Whether the cookie would still be accepted now. False if the request brought none.
        """
        rules, cookie = self._rules_and_cookie()
        if cookie is None:
            return False
        verdict = incoming.judge(rules, cookie.envelope)
        return verdict in incoming.ACCEPTED

    async def ais_live(self) -> bool:
        """Do what `is_live()` does, without blocking the event loop.

        Returns:
            Whether the cookie that this request brought would still be accepted now.
        """
        rules, cookie = self._rules_and_cookie()
        if cookie is None:
            return False
        verdict = await incoming.ajudge(rules, cookie.envelope, self._in_thread)
        return verdict in incoming.ACCEPTED

    def _rules_and_cookie(self) -> tuple[Rules, Opened | None]:
        exchange = self._exchange
        # A page that depends on the answer needs Vary, so asking counts as a read. After the
        # headers it does not, or every stream that asks would be warned of a late read.
        if not exchange.cutoff.passed:
            self._read()
        return exchange.rules, exchange.incoming.loaded

    # Reads.

    def __getitem__(self, key: str) -> Any:
        self._usage.accessed = True
        value = _dict_getitem(self, key)
        if type(value) in MUTABLE:
            self._usage.watch(value)
        return value

    def get(self, key: str, default: Any = None) -> Any:
        self._usage.accessed = True
        value = _dict_get(self, key, default)
        if type(value) in MUTABLE and dict.__contains__(self, key):
            self._usage.watch(value)
        return value

    def _watch_all(self) -> None:
        self._usage.accessed = True
        self._usage.saw_order = True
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
        """Return the items as a plain dict. The copy is shallow."""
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
        _dict_setitem(self, key, value)

    def __delitem__(self, key: str) -> None:
        self.pop(key)

    def pop(self, key: str, default: Any = _MISSING) -> Any:
        if self._exchange.incoming.error:
            # Our Flask extension, running under the middleware, may yet accept the cookie that was
            # refused here. It then leaves this key out of the data that it loads.
            self._usage.popped |= {key}
        if key in self:
            self._write()
            self._usage.saw_order = True
        if default is _MISSING:
            return dict.pop(self, key)
        return dict.pop(self, key, default)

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
        """Remove every item, and the expiry that an earlier request gave this session.

        An empty session has no cookie, and a revocation list ends its id. But like any change, this
        is dropped by a 5xx, an exception or `skip_save()`. To log a user out, call `flush()`.
        """
        exchange = self._write()
        exchange.draft.clear(keep_id=ids.id_survives_clear(exchange.rules))
        self._usage.saw_order = True
        dict.clear(self)


def session_of(exchange: Exchange, kind: type[Session] = Session) -> Session:
    """Make an exchange's session, with the data of the cookie that was accepted, if any."""
    loaded = exchange.incoming.loaded
    if loaded:
        session = kind(loaded.data)
    else:
        session = kind()
    # This repeats `attach`, to save a call on every request.
    session._exchange = exchange  # noqa: SLF001 (hidden from users)
    session._usage = exchange.usage  # noqa: SLF001 (hidden from users)
    return session


def attach(session: Session, exchange: Exchange) -> None:
    """Give a session another exchange. An exchange is frozen, so this is how its rules change."""
    session._exchange = exchange  # noqa: SLF001 (hidden from users)
    session._usage = exchange.usage  # noqa: SLF001 (hidden from users)


# Returns a session's exchange. Adapters call it each time, because another exchange may have been
# attached. A public attribute would not do: in a template it would hide a key of the same name.
exchange_of: Callable[[Session], Exchange] = attrgetter("_exchange")
