"""What a response does to the cookie. Lay `decide` beside the table in docs/behaviour.md."""

from __future__ import annotations

import enum
from typing import Any

from msgspec import Struct

from .._wire.envelope import Envelope
from .._wire.times import SESSION_END
from . import notices
from .lifetimes import Lifetimes


class Arrival(enum.Enum):
    """What the request brought."""

    NOTHING = enum.auto()  # No cookie, or a refused one that is not ours to clear.
    GOOD = enum.auto()
    STALE = enum.auto()  # Good, but under an earlier key, codec, name or scope.
    REFUSED = enum.auto()
    LISTED = enum.auto()  # On a revocation list. A login may just have replaced it.


class Change(enum.Enum):
    NONE = enum.auto()
    WRITTEN = enum.auto()  # Its data, id or expiry has changed, or a save was forced.
    EMPTIED = enum.auto()


class Draft(Struct):
    """The session as the app has left it."""

    envelope: Envelope
    data: dict[Any, Any]
    change: Change
    flushed: bool
    skipped: bool


class Response(Struct):
    status: int = 200
    sets_our_name: bool = False
    takes_unasked: bool = True  # It is not an asset, nor marked for shared caches.
    overtaken: bool = False  # The session's id was revoked while the request ran.


class Keep(Struct):
    loss: notices.Loss | None = None


class Remove(Struct):
    asked: bool
    loss: notices.Loss | None = None


class Issue(Struct):
    envelope: Envelope
    max_age: int | None
    asked: bool


Decision = Keep | Issue | Remove


def decide(
    arrival: Arrival, draft: Draft, response: Response, lifetimes: Lifetimes, now: int
) -> Decision:
    # What keeps a change from being saved.
    if draft.skipped:
        return _unsaved(draft, notices.SKIPPED)
    if response.overtaken:
        return _unsaved(draft, notices.OVERTAKEN)
    if response.status >= 500:
        decision = _unsaved(draft, notices.server_error(response.status))
        clears = not draft.flushed and _clears(arrival, response)
        return Remove(False, decision.loss) if clears else decision
    if response.sets_our_name and draft.change is not Change.EMPTIED:
        return _unsaved(draft, notices.APP_COOKIE)

    # What the app asked for.
    if draft.change is Change.WRITTEN:
        return _issue(draft, lifetimes, now, asked=True)
    if draft.change is Change.EMPTIED:
        return Keep() if arrival is Arrival.LISTED and not draft.flushed else Remove(True)

    # Unasked cookies. One that arrives late would undo a login or a logout made meanwhile.
    if _clears(arrival, response):
        return Remove(False)
    if dict.__len__(draft.data) and (response.takes_unasked or lifetimes.always_save):
        if lifetimes.is_due(draft.envelope, draft.data, now):
            return _issue(draft, lifetimes, now, asked=False)
        if arrival is Arrival.STALE:
            return _issue(draft, lifetimes, now, asked=False, keep_times=True)
    return Keep()


def _unsaved(draft: Draft, why: notices.Loss) -> Keep | Remove:
    """Nothing stops a `flush()`."""
    if draft.flushed:
        return Remove(True, why if draft.change is Change.WRITTEN else None)
    return Keep(None if draft.change is Change.NONE else why)


def _clears(arrival: Arrival, response: Response) -> bool:
    return arrival is Arrival.REFUSED and response.takes_unasked and not response.sets_our_name


def _issue(
    draft: Draft, lifetimes: Lifetimes, now: int, *, asked: bool, keep_times: bool = False
) -> Issue | Remove:
    old = draft.envelope
    policy = lifetimes.policy(old, draft.data)
    saved = old.saved if keep_times else now
    expires = old.expires if keep_times else lifetimes.deadline(old, policy, now)
    if expires <= now:
        return Remove(asked, notices.EXPIRED)
    # The cookie records a policy that the next reader could not know from its own config.
    own = policy if old.own else None
    hint = None if own or lifetimes.configured or policy is SESSION_END else policy
    max_age = None if lifetimes.ends_with_browser(old, policy) else expires - now
    return Issue(Envelope(old.id, old.created, saved, expires, own, hint, old.json), max_age, asked)
