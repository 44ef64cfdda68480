"""When a session ends, and when an unchanged one is due for a fresh cookie."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from .._wire.envelope import Envelope
from .._wire.times import LAST_SECOND, SESSION_END, Policy, to_seconds
from ..config import CookieSessionConfig
from ..expiry import as_policy


@dataclass(slots=True)
class Lifetimes:
    # From a framework's settings.
    default: Policy | None = None
    permanent: Policy | None = None  # Flask's, for a session with a true "_permanent" key.
    refresh_permanent: bool = False
    refresh_all: bool = False  # Flask's `should_set_cookie` has said yes.
    browser_session: Policy | None = None  # Django's, for a session that chose "end".
    # From the config.
    configured: Policy | None = None
    max_lifetime: int = LAST_SECOND
    refresh_after: float = 0
    always_save: bool = False
    # From the configs of inner layers.
    caps: tuple[Policy, ...] = ()

    may_be_due: bool = field(init=False)
    capped_at_close: bool = field(init=False)

    def __post_init__(self) -> None:
        refreshes = self.refresh_all or self.refresh_permanent or bool(self.refresh_after)
        self.may_be_due = self.always_save or refreshes
        self.capped_at_close = any(cap.kind == "end" for cap in self.caps)

    def under(self, config: CookieSessionConfig) -> Lifetimes:
        return replace(
            self,
            configured=as_policy(config.expiry),
            max_lifetime=to_seconds(config.max_lifetime or LAST_SECOND, "max_lifetime"),
            refresh_after=(config.refresh_after or timedelta()).total_seconds(),
            always_save=config.always_save,
        )

    def tightened(self, inner: Lifetimes) -> Lifetimes:
        """These with an inner layer's limits. Its refresh comes only with the one expiry set."""
        slider = inner if inner.configured and not (self.configured or self.caps) else self
        return replace(
            self,
            default=_shortest(self.default or SESSION_END, inner.default),
            permanent=_shortest(self.permanent, inner.permanent),
            max_lifetime=min(self.max_lifetime, inner.max_lifetime),
            refresh_after=self.refresh_after or slider.refresh_after,
            always_save=self.always_save or slider.always_save,
            caps=(*self.caps, inner.configured) if inner.configured else self.caps,
        )

    def policy(self, envelope: Envelope, data: dict[Any, Any]) -> Policy:
        """The expiry in force.

        Last comes the cookie's hint. It keeps a framework's lifetime on a session that reaches an
        app with no expiry of its own, through a switch-over or a shared cookie.
        """
        if own := envelope.session_expiry:
            return (own.kind == "end" and self.browser_session) or own
        permanent = self.permanent if self.permanent and dict.get(data, "_permanent") else None
        return (
            self.configured or permanent or self.default or envelope.framework_expiry or SESSION_END
        )

    def deadline(self, envelope: Envelope, policy: Policy, saved: int) -> int:
        """When the session ends if it is saved at that time."""
        end = policy.seconds if policy.kind == "at" else saved + policy.seconds
        latest = envelope.created + self.max_lifetime
        if self.caps and not envelope.session_expiry:
            for cap in self.caps:
                end = min(end, cap.seconds if cap.kind == "at" else saved + cap.seconds)
        if end > latest:  # Not min(), which costs every request a fiftieth more.
            end = latest
        return end if end < LAST_SECOND else LAST_SECOND

    def is_due(self, envelope: Envelope, data: dict[Any, Any], now: int) -> bool:
        """Whether the session is saved again though it has not changed."""
        permanent = self.refresh_permanent and dict.get(data, "_permanent")
        if self.always_save or self.refresh_all or permanent:
            return True
        if not self.refresh_after or now - envelope.saved < self.refresh_after:
            return False
        return self.deadline(envelope, self.policy(envelope, data), now) > envelope.expires


def _shortest(*policies: Policy | None) -> Policy | None:
    return min(filter(None, policies), key=lambda policy: policy.seconds, default=None)
