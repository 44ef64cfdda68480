"""What a response does to the cookie. Lay `decide` beside the table in docs/behaviour.md.

Nothing here changes anything, so an adapter may also ask what a response would do.
"""

from typing import Literal, final

from msgspec import Struct

from .._wire import values
from .._wire.structs import Redacted
from .._wire.times import SESSION_END, Policy, now
from . import notices
from .cookies import MAX_CANDIDATES, OUR_FORMAT
from .exchange import Data, Exchange, Incoming, size_of
from .notices import NotSaved
from .sealer import is_codec_failure, is_codec_outage

# These are strings, because an enum's member takes a tenth of a microsecond to look up.
Change = Literal[
    "none",
    "written",  # The data, the id or the expiry has changed, or the app has forced a save.
    "emptied",  # The app has written to the session, and left nothing in it.
]
Upkeep = Literal[
    "discard",  # Remove a refused cookie.
    "refresh",  # Save the session again, so that its expiry counts from now.
    "move",  # Issue it under the current key and name, with the times that it has.
]


class Contents(Redacted, gc=False):
    """The session's data as the app has left it."""

    data: Data
    json: bytes  # Empty if there is no data, or if it cannot be stored.
    change: Change


class Response(Struct, frozen=True):
    status: int = 200
    sets_our_name: bool = False  # The app sets a cookie of its own with our cookie's name.
    allows_upkeep: bool = True  # Somebody waits for it, and it is not marked for shared caches.
    revoked_meanwhile: bool = False  # Another request revoked the session's id while this one ran.


@final
class Keep(Struct):
    """Leave the client's cookie as it is."""

    not_saved: NotSaved | None = None


@final
class Remove(Struct):
    """Remove the client's cookie."""

    for_upkeep: bool = False
    not_saved: NotSaved | None = None


@final
class Issue(Struct, gc=False):
    """Set a cookie that holds the session, with these times and expiry."""

    saved: int
    expires: int
    session_expiry: Policy | None
    framework_expiry: Policy | None
    max_age: int | None


Decision = Keep | Issue | Remove
PLAIN_200 = Response()


def decide(exchange: Exchange, contents: Contents, response: Response) -> Decision:
    """`outgoing` asks again if the cookie cannot be sealed, or its id was revoked meanwhile."""
    draft, incoming, change = exchange.draft, exchange.incoming, contents.change

    # What keeps a change from being saved.
    if draft.skipped:
        return _unsaved(exchange, change, notices.SKIPPED)
    if response.revoked_meanwhile:
        return _unsaved(exchange, change, notices.REVOKED_MEANWHILE)
    if response.status >= 500:
        decision = _unsaved(exchange, change, notices.server_error(response.status))
        if not draft.flushed and _upkeep_now(exchange, contents, response) == "discard":
            return Remove(for_upkeep=True, not_saved=decision.not_saved)
        return decision
    if response.sets_our_name and change != "emptied":
        if draft.cleared:  # What was written after clear() is lost, but the logout holds.
            return Remove(not_saved=notices.APP_COOKIE)
        return _unsaved(exchange, change, notices.APP_COOKIE)
    if change == "written" and not (draft.cycled or draft.cleared):
        if incoming.in_grace:
            return Keep(notices.IN_GRACE)
        if incoming.just_ended:
            return Keep(notices.JUST_ENDED)
        if incoming.error and is_codec_outage(incoming.error):
            return Keep(notices.UNCHECKED)

    # What the app has asked for.
    if change == "written":
        return _issue(exchange, contents)
    if change == "emptied":
        is_logout = draft.flushed or (draft.cleared and not incoming.listed)
        return Keep() if _must_stay(incoming) and not is_logout else Remove()

    # What an unchanged session needs.
    job = _upkeep_now(exchange, contents, response)
    if job == "discard":
        return Remove(for_upkeep=True)
    return _issue(exchange, contents, keep_times=job == "move") if job else Keep()


def upkeep(exchange: Exchange, data: Data) -> Upkeep | None:
    """What the cookie needs though the app has changed nothing."""
    rules, incoming = exchange.rules, exchange.incoming
    loaded = incoming.loaded
    if loaded is None:
        return "discard" if incoming.error and _may_discard(exchange) else None
    lifetimes = rules.lifetimes
    due = lifetimes.may_be_due and lifetimes.is_due(loaded.envelope, data)
    if (due or loaded.stale) and size_of(data) and rules.does_upkeep and not incoming.in_grace:
        return "refresh" if due else "move"
    return None


def is_idle(exchange: Exchange, data: Data) -> bool:
    """Whether `decide` is sure to keep the cookie, whatever the response. Most requests are."""
    usage = exchange.usage
    if usage.written or (usage.watched and usage.could_differ()):
        return False
    return upkeep(exchange, data) is None


def contents_of(exchange: Exchange, data: Data) -> Contents:
    draft, usage, origin = exchange.draft, exchange.usage, exchange.origin()
    if not (size_of(data) or draft.keeps_empty):
        return Contents(data, b"", "emptied" if usage.written else "none")
    before = origin.envelope.json if origin else None
    try:
        json, changed = usage.compare(data, before, exchange.rules.convert)
        # Another writer may spell the same data in other bytes, such as 1e+22 for our 1e22.
        if changed and origin and dict.__eq__(data, origin.data):
            changed = json != values.dumps(values.loads(origin.envelope.json))
    except Exception:  # If the data cannot be stored, sealing the cookie will say why.
        json, changed = b"", True
    if changed or origin is None or draft.forced or draft.expiry_set:
        return Contents(data, json, "written")
    was = origin.envelope
    same = draft.id == was.id and draft.session_expiry == was.session_expiry
    return Contents(data, json, "none" if same else "written")


def is_modified(exchange: Exchange, data: Data) -> bool:
    draft = exchange.draft
    if draft.forced or draft.flushed or draft.cycled or draft.expiry_set:
        return True
    if exchange.incoming.loaded is None:
        return size_of(data) > 0
    return exchange.usage.could_differ() and contents_of(exchange, data).change != "none"


def preview(exchange: Exchange, data: Data) -> Decision:
    """The decision for a plain 200 that went out now."""
    return decide(exchange, contents_of(exchange, data), PLAIN_200)


def _unsaved(exchange: Exchange, change: Change, why: NotSaved) -> Keep | Remove:
    """The change is dropped, but a `flush()` still removes the cookie."""
    if exchange.draft.flushed:
        return Remove(not_saved=why if change == "written" else None)
    return Keep(None if change == "none" else why)


def _upkeep_now(exchange: Exchange, contents: Contents, response: Response) -> Upkeep | None:
    """The upkeep that this response may carry.

    Nobody waits for an image or a prefetch. If one arrived late with a cookie, it would undo a
    login or a logout made meanwhile. So upkeep waits for the next page. Only `always_save` does not
    wait.
    """
    job = upkeep(exchange, contents.data)
    if job == "discard":
        return job if response.allows_upkeep and not response.sets_our_name else None
    return job if response.allows_upkeep or exchange.rules.lifetimes.always_save else None


def _must_stay(incoming: Incoming) -> bool:
    """Whether the cookie was refused, and yet the browser may hold a good one."""
    return not incoming.loaded and (bool(incoming.listed) or is_codec_failure(incoming.error))


def _may_discard(exchange: Exchange) -> bool:
    rules, incoming = exchange.rules, exchange.incoming
    if _must_stay(incoming):
        return False
    for name, sent in incoming.sent.items():
        if len(sent) > MAX_CANDIDATES:  # A good cookie may be among those that were not tried.
            return False
        may_be_the_apps = name in rules.apps_cookies and not incoming.authentic
        if may_be_the_apps and not any(map(OUR_FORMAT.match, sent)):
            return False
    return rules.config.clear_on_decode_error


def _issue(exchange: Exchange, contents: Contents, keep_times: bool = False) -> Issue | Remove:
    draft, lifetimes, loaded = exchange.draft, exchange.rules.lifetimes, exchange.incoming.loaded
    time, policy = now(), lifetimes.policy(draft, contents.data)
    if keep_times and loaded:
        saved, expires = loaded.envelope.saved, loaded.envelope.expires
    else:
        saved, expires = time, lifetimes.deadline(draft, contents.data, time, policy)
    if expires <= time:
        return Remove(for_upkeep=contents.change == "none", not_saved=notices.EXPIRED)

    # The cookie records an expiry only if the next reader could not know it from its own config.
    session_expiry, framework_expiry = draft.session_expiry, None
    if not (session_expiry or lifetimes.configured or policy is SESSION_END):
        framework_expiry = policy
    ends_with_browser = policy.kind == "end" or (lifetimes.capped_at_close and not session_expiry)
    max_age = None if ends_with_browser else expires - time
    return Issue(saved, expires, session_expiry, framework_expiry, max_age)
