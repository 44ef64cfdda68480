"""The way in: which of a request's cookies, if any, becomes its session."""

from __future__ import annotations

import time
from collections.abc import Sequence

from .._wire.cookies import Sent
from ..errors import DecodeError, SessionExpiredError, SessionRevokedError
from .checks import Check, RevocationList
from .decision import Arrival
from .rules import Rules
from .sealer import Loaded


class Reception:
    """Takes the first authentic cookie that has not expired and that passes every check."""

    loaded: Loaded | None = None
    error: DecodeError | None = None  # Why there is none, if a cookie was refused.
    candidates: Sequence[Loaded] = ()  # The authentic cookies that nothing has refused.
    pending: Sequence[Check] = ()  # What has yet to be asked about `loaded`.
    _authentic: Sequence[Loaded] = ()
    _unreadable: DecodeError | None = None
    _listed = False

    def __init__(self, rules: Rules, sent: Sent) -> None:
        self.rules, self.sent = rules, sent
        if sent:
            self._authentic, self._unreadable = rules.authenticate(sent)
            self.candidates, self.error = self._authentic, self._unreadable
            self._take_first()

    def check(self) -> None:
        """Raises what a check raises. Until it has returned, nobody may see `loaded`."""
        while self.pending and self.loaded:
            self._hear(self.pending[0].passes(self.loaded.envelope))

    async def acheck(self) -> None:
        while self.pending and self.loaded:
            self._hear(await self.pending[0].apasses(self.loaded.envelope))

    def tighten(self, rules: Rules) -> None:
        """Look again under stricter rules. What has been refused stays refused."""
        asked, before, self.rules = self.rules.checks, self.loaded, rules
        if self._unreadable:  # The new readers may know it.
            found, self._unreadable = rules.authenticate(self.sent)
            seen = [loaded.value for loaded in self._authentic]
            new = [loaded for loaded in found if loaded.value not in seen]
            self._authentic, self.candidates = [*self._authentic, *new], [*self.candidates, *new]
        self._take_first()
        if self.loaded is before:
            self.pending = [check for check in self.pending if check not in asked]

    def arrival(self) -> Arrival:
        if self.loaded:
            return Arrival.STALE if self.loaded.stale else Arrival.GOOD
        if self._listed:
            return Arrival.LISTED
        refused = self.error and self.rules.may_clear(self.sent, bool(self._authentic))
        return Arrival.REFUSED if refused else Arrival.NOTHING

    def _take_first(self) -> None:
        self.loaded, self.pending = None, ()
        if not self.candidates:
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
            self._listed = True
            self._refuse(SessionRevokedError("The session's id is on the revocation list."))
        else:
            self._refuse(SessionRevokedError("validate refused the session."))

    def _refuse(self, error: DecodeError) -> None:
        self.candidates, self.error = self.candidates[1:], error
        self._take_first()
