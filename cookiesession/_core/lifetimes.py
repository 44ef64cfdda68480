"""When a session ends, and when an unchanged one is due for a fresh cookie."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from .._wire.envelope import Envelope
from .._wire.times import LAST_SECOND, SESSION_END, Policy, now, to_seconds
from ..config import CookieSessionConfig
from ..expiry import as_policy
from .draft import Draft

Dated = Envelope | Draft


@dataclass(slots=True)
class Lifetimes:
    # From a framework's settings.
    default: Policy | None = None
    permanent: Policy | None = None  # Flask's, for a session with a true "_permanent" key.
    refresh_permanent: bool = False
    refresh_all: bool = False  # Flask's `should_set_cookie` has said yes.
    browser_session: Policy | None = None  # Django's, in place of the default two weeks.
    # From the config.
    configured: Policy | None = None
    max_lifetime: int = LAST_SECOND
    refresh_after: float = 0
    always_save: bool = False
    # The expiries of inner layers' configs, which can only shorten a session.
    caps: tuple[Policy, ...] = ()

    may_be_due: bool = field(init=False)  # Whether `is_due` is worth asking.
    capped_at_close: bool = field(init=False)  # One of `caps` ends with the browser.

    def __post_init__(self) -> None:
        refreshes = self.refresh_all or self.refresh_permanent or bool(self.refresh_after)
        self.may_be_due = self.always_save or refreshes
        self.capped_at_close = any(cap.kind == "end" for cap in self.caps)

    def under(self, config: CookieSessionConfig) -> Lifetimes:
        configured, at_close = as_policy(config.expiry), self.browser_session
        if at_close and configured and configured.kind == "end" and configured != SESSION_END:
            at_close = configured  # Django's set_expiry(0) must not lift the config's idle limit.
        return replace(
            self,
            browser_session=at_close,
            configured=configured,
            max_lifetime=to_seconds(config.max_lifetime or LAST_SECOND, "max_lifetime"),
            refresh_after=(config.refresh_after or timedelta()).total_seconds(),
            always_save=config.always_save,
        )

    def policy(self, session: Dated, data: dict[Any, Any]) -> Policy:
        """The expiry in force: the session's own, the config's, or else a framework's default.

        The default that the cookie's issuer recorded comes last. It keeps its lifetime on a session
        that reaches an app with no expiry of its own, through a switch-over or a shared cookie.
        """
        if chosen := session.session_expiry:
            return (self.browser_session or chosen) if chosen == SESSION_END else chosen
        if self.configured:
            return self.configured
        if self.permanent and dict.get(data, "_permanent"):
            return self.permanent
        return self.default or session.framework_expiry or SESSION_END

    def deadline(self, session: Dated, data: Any, saved: int, policy: Policy | None = None) -> int:
        """When the session ends if it is saved at that time. Give the `policy` if you have it."""
        policy = policy or self.policy(session, data)
        end = policy.seconds if policy.kind == "at" else saved + policy.seconds
        if self.caps and not session.session_expiry:
            for cap in self.caps:
                end = min(end, cap.seconds if cap.kind == "at" else saved + cap.seconds)
        latest = session.created + self.max_lifetime
        if end > latest:  # Not min(), which costs every request a fiftieth more.
            end = latest
        return end if end < LAST_SECOND else LAST_SECOND

    def is_due(self, envelope: Envelope, data: dict[Any, Any]) -> bool:
        """Whether a session that has not changed is due to be saved again."""
        permanent = self.refresh_permanent and dict.get(data, "_permanent")
        if self.always_save or self.refresh_all or permanent:
            return True
        if not self.refresh_after or now() - envelope.saved < self.refresh_after:
            return False
        return self.deadline(envelope, data, now()) > envelope.expires  # Else it gains nothing.
