"""One request's session, as a frozen bundle of parts. Each part has one writer.

The session's data is not a part: functions take it as `data`. The `Session` refers to its exchange,
and a reference back would keep each request's plaintext in memory until the garbage collector ran.
"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from types import MappingProxyType
from typing import Any

from .._log import logger
from .._wire.envelope import Envelope
from .._wire.structs import FrozenRedacted, Redacted
from ..errors import DecodeError
from . import notices
from .cookies import Sent
from .draft import Draft
from .rules import Rules
from .sealer import Opened
from .usage import Usage

Data = dict[Any, Any]
size_of = dict.__len__  # In place of len(), which a Session would count as a read by the app.


class Incoming(FrozenRedacted, frozen=True):
    """What the client sent, and what became of it."""

    sent: Sent
    authentic: Sequence[Opened] = ()  # The cookies that one of our keys made, best first.
    loaded: Opened | None = None  # The first of those that nothing refused.
    # If none is loaded, why the last authentic cookie was refused. If none is authentic either, the
    # error from `authenticate`.
    error: DecodeError | None = None
    # The cookies that a revocation list refused. We leave them in the browser: a login may just
    # have replaced one, and a removal would then hit the new cookie.
    listed: Sequence[Opened] = ()
    # A login has replaced the request's cookie within `cycle_grace`.
    in_grace: bool = False
    just_ended: bool = False  # None is loaded, and a logout has ended one within `cycle_grace`.
    no_session: notices.NotSaved | None = None  # Why this request can have no session at all.
    # If a Django view has put a store of its own in `request.session`, that store's cookie.
    assigned: Opened | None = None


class Cutoff:
    """The moment when the response's headers go. A change after it cannot be saved."""

    passed: bool = False
    vary_is_settled: bool = False  # The response has our Vary header, or can never need it.
    # The data at that moment. None if it was as the client sent it, and b"" if it was empty, could
    # not be stored, or had no response to go with.
    json: bytes | None = None
    issued: Envelope | None = None  # The cookie that the response set.
    lines: Sequence[str] = ()  # The Set-Cookie lines that we gave the response.
    has_late_write: bool = False  # The app has changed the session since.
    _more_saves_may_come: bool = False  # Each of them moves the cutoff to its own moment.
    _warned: bool = False

    def reach(
        self,
        vary: bool,
        json: bytes | None = None,
        issued: Envelope | None = None,
        lines: Sequence[str] = (),
    ) -> None:
        """Record that the headers go now, and what they carry. `vary` sets `vary_is_settled`."""
        self.passed = True
        self.vary_is_settled = vary
        self.json = json
        self.issued = issued
        self.lines = lines
        self.has_late_write = False

    def expect_more_saves(self) -> None:
        """The session may be saved more than once, so a late write is not yet sure to be lost."""
        self._more_saves_may_come = True

    def expect_no_more_saves(self) -> None:
        """No further save will come, so a write since the last one is lost."""
        self._more_saves_may_come = False
        if self.has_late_write:
            self.note_late_write()

    def note_late_write(self) -> None:
        """Warn of a write after the cutoff: once, and only when it is sure to be lost."""
        self.has_late_write = True
        if self._more_saves_may_come or self._warned:
            return
        self._warned = True
        logger().warning(notices.LATE_WRITE)


class Ledger(Redacted, gc=False):
    """What this request has put on the revocation lists, and what it may yet have to."""

    states: Mapping[str, str] = MappingProxyType({})  # "replaced" or "ended", by id.
    # The id of each key that a Django store has handed out, with the time when it was created.
    handed_out: Mapping[str, int] = MappingProxyType({})
    # The single-use tokens that it has made, each with the JSON of the session in which it stands.
    tokens: Mapping[str, bytes] = MappingProxyType({})
    spent: frozenset[str] = frozenset()  # The tokens that it has spent.
    pending: tuple[Future[None], ...] = ()  # Writes that go on in a thread.

    def note(self, states: Mapping[str, str]) -> None:
        self.states = {**self.states, **states}

    def note_handed_out(self, id: str, created: int) -> None:
        self.handed_out = {**self.handed_out, id: created}

    def note_token(self, token: str, json: bytes) -> None:
        self.tokens = {**self.tokens, token: json}

    def note_spent(self, token: str) -> None:
        self.spent |= {token}

    def note_pending(self, write: Future[None]) -> None:
        self.pending += (write,)

    def take_over(self, other: "Ledger") -> None:
        """Add what was done through a store that a Django view has put in `request.session`."""
        self.note(other.states)
        self.handed_out = {**self.handed_out, **other.handed_out}
        self.tokens = {**self.tokens, **other.tokens}
        self.spent |= other.spent


class Exchange(FrozenRedacted, frozen=True):
    rules: Rules  # Frozen.
    incoming: Incoming  # Frozen.
    draft: Draft  # Written by its own methods.
    usage: Usage  # Written by the Session.
    cutoff: Cutoff  # Written by its own methods.
    ledger: Ledger  # Written by its own methods.

    def origin(self) -> Opened | None:
        """The cookie that the session comes from. After a `flush()` there is none."""
        if self.draft.flushed:
            return None
        return self.incoming.loaded
