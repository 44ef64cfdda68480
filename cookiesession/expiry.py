"""When a session ends. Users give an `Expiry`, and the core works with it as a `Policy`."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

from ._wire.times import SESSION_END, Policy, to_datetime, to_seconds, to_timestamp


@dataclass(frozen=True, slots=True, repr=False)
class Expiry:
    """When a session ends. The cookie holds its own end, and the server enforces it.

    Make one with a class method, not by calling the class. Give it to the config as `expiry`, or
    to one session's `set_expiry()`.

    >>> from datetime import timedelta
    >>> Expiry.on_inactivity(timedelta(hours=2))
    <Expiry on 7200 s without a save>
    >>> Expiry.on_session_end(idle=timedelta(minutes=15))
    <Expiry on browser close or 900 s without a save>

    A duration counts from the last save, and reading is not saving. To keep an active user logged
    in, set the config's `refresh_after` too.
    """

    # The same as the fields of `Policy`.
    _kind: str
    _seconds: int

    @classmethod
    def on_session_end(cls, *, idle: timedelta | float = SESSION_END.seconds) -> Expiry:
        """Return an expiry that ends the session when the browser closes, or after it lay idle.

        Args:
            idle: How long after the last save the server accepts the cookie, as a timedelta or a
                number of seconds. The default is two weeks.

        Raises:
            ConfigError: `idle` is not a positive, finite duration.
        """
        return cls("end", to_seconds(idle, "expiry: the idle of on_session_end"))

    @classmethod
    def on_inactivity(cls, duration: timedelta | float) -> Expiry:
        """Return an expiry that counts from the last save, even if the browser closes meanwhile.

        Args:
            duration: How long the session lasts, as a timedelta or a number of seconds.

        Raises:
            ConfigError: `duration` is not a positive, finite duration.
        """
        return cls("idle", to_seconds(duration, "expiry: the duration of on_inactivity"))

    @classmethod
    def at_datetime(cls, moment: datetime) -> Expiry:
        """Return an expiry that ends the session at a fixed time, however active it is.

        Args:
            moment: That time, as an aware datetime.

        Raises:
            ConfigError: `moment` is not a datetime with a time zone.
        """
        return cls("at", to_timestamp(moment, "expiry: at_datetime"))

    def __repr__(self) -> str:
        if self._kind == "at":
            return f"<Expiry at {to_datetime(self._seconds).isoformat()}>"
        if self._kind == "end":
            return f"<Expiry on browser close or {self._seconds} s without a save>"
        return f"<Expiry on {self._seconds} s without a save>"


def as_policy(expiry: Expiry | None) -> Policy | None:
    if expiry is None:
        return None
    return Policy(expiry._kind, expiry._seconds)  # noqa: SLF001 (hidden from users)


def as_expiry(policy: Policy | None) -> Expiry | None:
    if policy is None:
        return None
    return Expiry(policy.kind, policy.seconds)
