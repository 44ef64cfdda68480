"""The dict behind Django's store, in which two keys have a special meaning.

Django keeps a session's own expiry under `_session_expiry`, and packages such as django-hijack use
that key. We keep the expiry beside the data. So that key reads and writes the expiry, and is not
in `keys()`.

Django's `login()` sets the key for the user's id. That always counts as a change, so that logging
in again renews the session even if every value stays the same.
"""

from datetime import datetime
from typing import Any

from django.conf import settings
from django.contrib.auth import SESSION_KEY as USER_KEY

from .._wire.times import SESSION_END, Policy, to_datetime
from ..expiry import Expiry, as_expiry
from ..legacy import django_expiry
from ..session import Session
from ._threads import in_djangos_thread

EXPIRY_KEY = "_session_expiry"


class _Zero(int):
    """Django's expiry of 0, which means "when the browser closes".

    We also give such a session an idle limit, which a plain 0 cannot express. This 0 carries it in
    `policy`, so that a package which reads the expiry and later puts it back restores the limit.
    """

    policy: Policy


class DjangoSession(Session):
    __slots__ = ()
    _in_thread = staticmethod(in_djangos_thread)  # type: ignore[assignment]

    def __missing__(self, key: str) -> Any:
        policy = self._exchange.draft.session_expiry
        if key != EXPIRY_KEY or policy is None:
            raise KeyError(key)
        return _as_django_keeps_it(policy)

    def __contains__(self, key: object) -> bool:
        if super().__contains__(key):
            return True
        return key == EXPIRY_KEY and self._exchange.draft.session_expiry is not None

    def __setitem__(self, key: str, value: Any) -> None:
        if key == EXPIRY_KEY:
            self.set_expiry(_as_our_expiry(value))
            # A cookie may hold this key among its data, where it would hide the new expiry.
            dict.pop(self, key, None)
            return
        Session.__setitem__(self, key, value)
        if key == USER_KEY:
            self.modified = True

    def pop(self, key: str, *default: Any) -> Any:
        if key == EXPIRY_KEY and key in self:
            expiry = self[key]
            self[key] = None
            return expiry
        return super().pop(key, *default)


def _as_django_keeps_it(policy: Policy) -> int | str:
    if policy.kind == "end":
        zero = _Zero()
        zero.policy = policy
        return zero
    if policy.kind == "at":
        return django_datetime(policy.seconds).isoformat()
    return policy.seconds


def _as_our_expiry(value: Any) -> Expiry | None:
    if isinstance(value, Expiry):
        return value
    if isinstance(value, _Zero):
        return as_expiry(value.policy)
    return as_expiry(django_expiry(value, SESSION_END))


def django_datetime(second: int) -> datetime:
    """That second as the site expects it: aware under USE_TZ, and otherwise in local time."""
    if settings.USE_TZ:
        return to_datetime(second)
    return datetime.fromtimestamp(second)
