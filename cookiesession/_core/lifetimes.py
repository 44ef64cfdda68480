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

Dated = Envelope | Draft  # Either says when a session was created, and which expiry it has.


@dataclass(slots=True)
class Lifetimes:
    """Every setting that bears on how long a session lasts. Durations are in seconds."""

    # From a framework's settings.
    default: Policy | None = None
    permanent: Policy | None = None  # Flask's, for a session with a true "_permanent" key.
    refresh_permanent: bool = False  # Flask saves such a session on every request.
    refresh_all: bool = False  # Flask's `should_set_cookie` has said yes.
    browser_session: Policy | None = None  # What Django's `set_expiry(0)` stands for.
    # From the config.
    configured: Policy | None = None
    max_lifetime: int = LAST_SECOND
    refresh_after: float = 0
    always_save: bool = False
    # If our Flask extension runs under the middleware, the expiry of the extension's config. Such a
    # cap can only shorten a session.
    caps: tuple[Policy, ...] = ()

    may_be_due: bool = field(init=False)  # Whether `is_due` is worth asking.
    capped_at_close: bool = field(init=False)  # One of `caps` ends with the browser.
    # `refresh_after` takes the place of Flask's refresh on each request, if it comes in time.
    refresh_after_wins: bool = field(init=False)

    def __post_init__(self) -> None:
        refreshes = self.refresh_all or self.refresh_permanent or bool(self.refresh_after)
        self.may_be_due = self.always_save or refreshes
        self.capped_at_close = any(cap.kind == "end" for cap in self.caps)
        expiry = self.configured or self.permanent
        self.refresh_after_wins = expiry is not None and 0 < self.refresh_after < expiry.seconds

    def under(self, config: CookieSessionConfig) -> Lifetimes:
        """A framework's lifetimes, with the config's settings added."""
        configured = as_policy(config.expiry)
        browser_session = self.browser_session
        has_idle_limit = configured and configured.kind == "end" and configured != SESSION_END
        if browser_session and has_idle_limit:
            browser_session = configured  # Django's set_expiry(0) must not lift that limit.
        refresh_after = config.refresh_after or timedelta(0)
        return replace(
            self,
            browser_session=browser_session,
            configured=configured,
            max_lifetime=to_seconds(config.max_lifetime or LAST_SECOND, "max_lifetime"),
            refresh_after=refresh_after.total_seconds(),
            always_save=config.always_save,
        )

    def policy(self, session: Dated, data: dict[Any, Any]) -> Policy:
        """The expiry in force: the session's own, the config's, or else a framework's default.

        If this app sets none of those, we use the default that the cookie's issuer recorded. So a
        session keeps its lifetime after a switch-over, or where several apps share a cookie.
        """
        own = session.session_expiry
        if own:
            if self.browser_session and own == SESSION_END:
                return self.browser_session
            return own
        if self.configured:
            return self.configured
        if self.permanent and dict.get(data, "_permanent"):
            return self.permanent
        return self.default or session.framework_expiry or SESSION_END

    def deadline(self, session: Dated, data: Any, saved: int, policy: Policy | None = None) -> int:
        """When the session ends if it is saved at `saved`. Passing `policy` spares a lookup."""
        if policy is None:
            policy = self.policy(session, data)
        end = _end_under(policy, saved)
        if self.caps and not session.session_expiry:
            for cap in self.caps:
                end = min(end, _end_under(cap, saved))
        # Using min() for these two limits would make every request 2% slower.
        latest = session.created + self.max_lifetime
        if end > latest:
            end = latest
        if end > LAST_SECOND:
            end = LAST_SECOND
        return end

    def is_due(self, envelope: Envelope, data: dict[Any, Any]) -> bool:
        """Whether a session that has not changed is due to be saved again."""
        if self.always_save:
            return True
        flask_would = self.refresh_all or (self.refresh_permanent and dict.get(data, "_permanent"))
        if flask_would and not self.refresh_after_wins:
            return True
        if not self.refresh_after:
            return False
        age = now() - envelope.saved
        if age < self.refresh_after:
            return False
        # A save is worth it only if the session would then end later.
        return self.deadline(envelope, data, saved=now()) > envelope.expires


def _end_under(policy: Policy, saved: int) -> int:
    """When this policy alone would end a session that is saved at that time."""
    if policy.kind == "at":
        return policy.seconds
    return saved + policy.seconds
