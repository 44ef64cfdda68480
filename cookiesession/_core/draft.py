"""What the app has asked of its session so far, apart from changes to the data."""

from __future__ import annotations

import os

from .._wire import b64
from .._wire.structs import Redacted
from .._wire.times import Policy, now

_ID_BYTES = 16


def random_id() -> str:
    return b64.encode(os.urandom(_ID_BYTES))


class Draft(Redacted, gc=False):
    """The id and expiry that the session's next cookie would have, and the calls that were made.

    Only its own methods change it. Each flag says that the call named beside it was made.
    """

    id: str  # Empty until a new id is needed: see `ensure_id`.
    created: int
    session_expiry: Policy | None = None  # What `set_expiry` gave, in this request or before.
    framework_expiry: Policy | None = None  # The default that the cookie's issuer recorded.

    forced: bool = False  # modified = True
    skipped: bool = False  # skip_save()
    cleared: bool = False  # clear() or flush()
    flushed: bool = False  # flush()
    cycled: bool = False  # cycle_id()
    expiry_set: bool = False  # set_expiry()
    keeps_empty: bool = False  # Django's save(), which gives even an empty session a cookie.
    has_new_password: bool = False  # Django's update_session_auth_hash(), after a password change.

    def ensure_id(self) -> str:
        """Give the session an id if it has none yet. Most visitors without a cookie need none."""
        if not self.id:
            self.id = random_id()
        return self.id

    def force(self, forced: bool) -> None:
        self.forced = forced

    def skip(self) -> None:
        self.skipped = True

    def clear(self, keep_id: bool) -> None:
        self.cleared = True
        self.keeps_empty = False
        # Whoever fills the session again does not inherit the last user's expiry. Only one that
        # was set in this request stays.
        self.framework_expiry = None
        if not self.expiry_set:
            self.session_expiry = None
        if not keep_id:
            self.id = ""

    def flush(self) -> None:
        self.clear(keep_id=False)
        self.flushed = True
        self.created = now()
        self.session_expiry = None

    def cycle_id(self) -> None:
        self.cycled = True
        self.id = ""
        self.created = now()

    def set_expiry(self, expiry: Policy | None) -> None:
        if expiry is None and self.session_expiry is None:
            return  # There is no expiry to take away, so this is no change.
        self.expiry_set = True
        self.session_expiry = expiry

    def keep_empty(self) -> None:
        self.keeps_empty = True

    def note_new_password(self) -> None:
        self.has_new_password = True
