"""What a response does to the cookie. Lay `decide` beside the table in docs/behaviour.md."""

from typing import Any, Literal, final

from msgspec import Struct

from .._wire.envelope import Envelope, Redacted
from .._wire.times import SESSION_END
from . import notices
from .lifetimes import Lifetimes

# The states are strings, because an enum's member takes a tenth of a microsecond to look up.
Arrival = Literal[
    "nothing",  # No cookie, or a refused one that is not ours to clear.
    "good",
    "stale",  # Good, but under an earlier key, codec, name or scope.
    "refused",
    "listed",  # On a revocation list. A login may just have replaced it.
]
Change = Literal[
    "none",
    "written",  # Its data, id or expiry has changed, or a save was forced.
    "emptied",
]


class Draft(Redacted, gc=False):
    """The session as the app has left it."""

    envelope: Envelope  # For its id, times and expiry.
    data: dict[Any, Any]
    json: bytes  # Empty if there is no data, or if it cannot be stored.
    change: Change
    cleared: bool
    flushed: bool
    skipped: bool


class Response(Struct):
    status: int = 200
    sets_our_name: bool = False
    allows_upkeep: bool = True  # It is not an asset, nor marked for shared caches.
    revoked_meanwhile: bool = False  # The session's id was revoked while the request ran.


@final
class Keep(Struct):
    loss: notices.NotSaved | None = None


@final
class Remove(Struct):
    asked: bool
    loss: notices.NotSaved | None = None


@final
class Issue(Struct, gc=False):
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
    if response.revoked_meanwhile:
        return _unsaved(draft, notices.REVOKED_MEANWHILE)
    if response.status >= 500:
        decision = _unsaved(draft, notices.server_error(response.status))
        clears = not draft.flushed and _clears(arrival, response)
        return Remove(False, decision.loss) if clears else decision
    if response.sets_our_name and draft.change != "emptied":
        lost = notices.APP_COOKIE
        return Remove(True, lost) if draft.cleared else _unsaved(draft, lost)

    # What the app asked for.
    if draft.change == "written":
        return _issue(draft, lifetimes, now, now)
    if draft.change == "emptied":
        return Keep() if arrival == "listed" and not draft.flushed else Remove(True)

    # Unasked cookies. One that arrives late would undo a login or a logout made meanwhile.
    if _clears(arrival, response):
        return Remove(False)
    if draft.json not in (b"", b"{}") and (response.allows_upkeep or lifetimes.always_save):
        if lifetimes.is_due(draft.envelope, draft.data, now):
            return _issue(draft, lifetimes, now, now)
        if arrival == "stale":
            return _issue(draft, lifetimes, now, None)
    return Keep()


def _unsaved(draft: Draft, why: notices.NotSaved) -> Keep | Remove:
    """Nothing stops a `flush()`."""
    if draft.flushed:
        return Remove(True, why if draft.change == "written" else None)
    return Keep(None if draft.change == "none" else why)


def _clears(arrival: Arrival, response: Response) -> bool:
    return arrival == "refused" and response.allows_upkeep and not response.sets_our_name


def _issue(draft: Draft, lifetimes: Lifetimes, now: int, saved: int | None) -> Issue | Remove:
    """With `saved` None, the new cookie keeps the times of the old."""
    old, asked = draft.envelope, draft.change == "written"
    policy = lifetimes.policy(old, draft.data)
    if saved is None:
        saved, expires = old.saved, old.expires
    else:
        expires = lifetimes.deadline(old, policy, saved)
    if expires <= now:
        return Remove(asked, notices.EXPIRED)
    # The cookie records a policy that the next reader could not know from its own config.
    own = policy if old.session_expiry else None
    hint = None if own or lifetimes.configured or policy is SESSION_END else policy
    ends_with_browser = policy.kind == "end" or (lifetimes.capped_at_close and not own)
    envelope = Envelope(old.id, old.created, saved, expires, own, hint, draft.json)
    return Issue(envelope, None if ends_with_browser else expires - now, asked)
