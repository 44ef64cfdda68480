"""The dict behind Django's store, where two keys mean more than their value."""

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
    """Django's 0 for "when the browser closes". If it is put back, so is its idle limit."""

    policy: Policy


class DjangoSession(Session):
    """Django keeps a session's own expiry under a key, which packages such as django-hijack use.

    We keep it beside the data. So that key reads and writes the expiry, and is not in `keys()`.
    """

    __slots__ = ()
    _in_thread = staticmethod(in_djangos_thread)  # type: ignore[assignment]

    def __missing__(self, key: str) -> Any:
        policy = self._exchange.draft.session_expiry
        if key != EXPIRY_KEY or policy is None:
            raise KeyError(key)
        if policy.kind == "end":
            zero = _Zero()
            zero.policy = policy
            return zero
        if policy.kind == "at":
            return django_datetime(policy.seconds).isoformat()
        return policy.seconds

    def __contains__(self, key: object) -> bool:
        has_expiry = key == EXPIRY_KEY and self._exchange.draft.session_expiry is not None
        return super().__contains__(key) or has_expiry

    def __setitem__(self, key: str, value: Any) -> None:
        if key == EXPIRY_KEY:
            if not isinstance(value, Expiry):
                is_ours = isinstance(value, _Zero)
                value = as_expiry(value.policy if is_ours else django_expiry(value, SESSION_END))
            self.set_expiry(value)
            dict.pop(self, key, None)  # An earlier release stored it like any other key.
            return
        Session.__setitem__(self, key, value)
        if key == USER_KEY:  # Logging in again renews the session, though no value may change.
            self.modified = True

    def pop(self, key: str, *default: Any) -> Any:
        if key != EXPIRY_KEY or key not in self:
            return super().pop(key, *default)
        value, self[key] = self[key], None
        return value


def django_datetime(second: int) -> datetime:
    return to_datetime(second) if settings.USE_TZ else datetime.fromtimestamp(second)
