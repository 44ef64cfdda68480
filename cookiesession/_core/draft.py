"""What the app has asked of its session so far, apart from changes to the data."""

from __future__ import annotations

import os

from .._wire import b64
from .._wire.structs import Redacted
from .._wire.times import Policy, now


class Draft(Redacted, gc=False):
    """Only its own methods change it. Each flag says that one public call was made."""

    id: str  # Empty until a new id is needed: see `ensure_id`.
    created: int
    session_expiry: Policy | None = None
    framework_expiry: Policy | None = None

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
        self.id = self.id or b64.encode(os.urandom(16))
        return self.id

    def force(self, forced: bool) -> None:
        self.forced = forced

    def skip(self) -> None:
        self.skipped = True

    def clear(self, keep_id: bool) -> None:
        """Whoever fills the session again does not inherit the last user's expiry."""
        self.cleared, self.keeps_empty, self.framework_expiry = True, False, None
        if not self.expiry_set:
            self.session_expiry = None
        if not keep_id:
            self.id = ""

    def flush(self) -> None:
        self.clear(keep_id=False)
        self.flushed, self.created, self.session_expiry = True, now(), None

    def cycle_id(self) -> None:
        self.cycled, self.id, self.created = True, "", now()

    def set_expiry(self, expiry: Policy | None) -> None:
        if expiry or self.session_expiry:
            self.expiry_set, self.session_expiry = True, expiry

    def keep_empty(self) -> None:
        self.keeps_empty = True

    def note_new_password(self) -> None:
        self.has_new_password = True
