"""The way in: which of a request's cookies, if any, becomes its session."""

import time
from collections.abc import Sequence

from .._wire.envelope import Redacted
from ..errors import DecodeError, SessionExpiredError, SessionRevokedError
from .checks import Check, RevocationList
from .cookies import Sent
from .decision import Arrival
from .rules import Rules
from .sealer import Loaded


class Reception(Redacted):
    """Takes the first authentic cookie that has not expired and that passes every check."""

    rules: Rules
    sent: Sent
    authentic: Sequence[Loaded] = ()
    _unreadable: DecodeError | None = None
    candidates: Sequence[Loaded] = ()  # The authentic cookies that nothing has refused.
    error: DecodeError | None = None  # Why none is loaded, if a cookie was refused.
    loaded: Loaded | None = None
    pending: Sequence[Check] = ()  # What has yet to be asked about `loaded`.
    assigned: Loaded | None = None  # What the app opened itself, and put in the place of `loaded`.
    ended: frozenset[str] = frozenset()  # The ids that this very request has revoked.

    def check(self) -> None:
        """Raises what a check raises. Until it has returned, nobody may see `loaded`."""
        while self.pending and self.loaded:
            self._hear(self.pending[0].passes(self.loaded.envelope))

    async def acheck(self) -> None:
        while self.pending and self.loaded:
            self._hear(await self.pending[0].apasses(self.loaded.envelope))

    def tighten(self, rules: Rules) -> None:
        """Look again under stricter rules. What has been refused stays refused."""
        asked = [check for check in self.rules.checks if check not in self.pending]
        before, self.rules = self.loaded, rules
        if self._unreadable:  # The new readers may know it.
            found, self._unreadable = rules.authenticate(self.sent)
            seen = [loaded.value for loaded in self.authentic]
            new = [loaded for loaded in found if loaded.value not in seen]
            self.authentic, self.candidates = [*self.authentic, *new], [*self.candidates, *new]
        self.take_first()
        if self.loaded is before:
            self.pending = [check for check in self.pending if check not in asked]

    def arrival(self) -> Arrival:
        if self.loaded:
            return "stale" if self.loaded.stale else "good"
        if self.authentic and any(loaded.listed for loaded in self.authentic):
            return "listed"
        refused = self.error and self.rules.may_clear(self.sent, bool(self.authentic))
        return "refused" if refused else "nothing"

    def take_first(self) -> None:
        if not self.candidates:
            self.loaded, self.pending = None, ()
            return
        loaded, lifetimes = self.candidates[0], self.rules.lifetimes
        envelope = loaded.envelope
        # Today's settings can shorten a cookie's life, but not lengthen it.
        end = lifetimes.deadline(envelope, lifetimes.policy(envelope, loaded.data), envelope.saved)
        if end < envelope.expires:
            envelope.expires = end
        # No check that it was saved in the past: the issuer's clock may be ahead of ours.
        if time.time() >= envelope.expires:
            self._refuse(SessionExpiredError("The session has expired."))
        else:
            self.loaded, self.error, self.pending = loaded, None, self.rules.checks

    def _hear(self, passes: bool) -> None:
        if passes:
            self.pending = self.pending[1:]
        elif isinstance(self.pending[0], RevocationList):
            self.candidates[0].listed = True
            self._refuse(SessionRevokedError("The session's id is on the revocation list."))
        else:
            self._refuse(SessionRevokedError("validate refused the session."))

    def _refuse(self, error: DecodeError) -> None:
        self.candidates, self.error = self.candidates[1:], error
        self.take_first()


def receive(rules: Rules, sent: Sent) -> Reception:
    if not sent:
        return Reception(rules, sent)
    authentic, unreadable = rules.authenticate(sent)
    reception = Reception(rules, sent, authentic, unreadable, authentic, unreadable)
    if authentic:
        reception.take_first()
    return reception
