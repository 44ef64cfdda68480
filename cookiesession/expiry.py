"""Expiry policies, as users give them."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

from ._wire.times import SESSION_END, Policy, to_datetime, to_second, to_seconds


@dataclass(frozen=True, slots=True, repr=False)
class Expiry:
    """When a session ends. Make one with a class method."""

    _kind: str
    _seconds: int

    @classmethod
    def on_session_end(cls, *, idle: timedelta | float = SESSION_END.seconds) -> Expiry:
        """When the browser closes, or `idle` after the last save. That is two weeks by default."""
        return cls("end", to_seconds(idle, "expiry: the idle of on_session_end"))

    @classmethod
    def on_inactivity(cls, duration: timedelta | float) -> Expiry:
        """When `duration`, a timedelta or a number of seconds, has passed since the last save."""
        return cls("idle", to_seconds(duration, "expiry: the duration of on_inactivity"))

    @classmethod
    def at_datetime(cls, moment: datetime) -> Expiry:
        """At a fixed time, given as an aware datetime."""
        return cls("at", to_second(moment, "expiry: at_datetime"))

    def __repr__(self) -> str:
        if self._kind == "at":
            return f"<Expiry at {to_datetime(self._seconds).isoformat()}>"
        close = "browser close or " if self._kind == "end" else ""
        return f"<Expiry on {close}{self._seconds} s without a save>"


def as_policy(expiry: Expiry | None) -> Policy | None:
    if expiry is None:
        return None
    return Policy(expiry._kind, expiry._seconds)  # noqa: SLF001 (hidden from users)


def as_expiry(policy: Policy | None) -> Expiry | None:
    return Expiry(policy.kind, policy.seconds) if policy else None
