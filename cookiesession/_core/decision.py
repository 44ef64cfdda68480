"""What a response does to the cookie. `decide` follows the table in docs/behaviour.md.

A response can keep the client's cookie, issue a new one, or remove it. Mostly that follows from
what the app has done to the session. But a cookie may also need *upkeep*, which is a change that
the app did not ask for, such as a refresh.

Nothing here changes anything, so an adapter may also ask what a response would do.
"""

from typing import Literal, final

from msgspec import Struct

from .._wire import values
from .._wire.request import Purpose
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
    """What `decide` needs to know about the response."""

    status: int = 200
    sets_our_name: bool = False  # The app sets a cookie of its own with our cookie's name.
    serves: Purpose = "unstated"  # A response for a shared cache counts as an asset.
    revoked_meanwhile: bool = False  # Another request revoked the session's id while this one ran.
    spent_meanwhile: bool = False  # Another changed its single-use keys while this one ran.


@final
class Keep(Struct):
    """Leave the client's cookie as it is."""

    not_saved: NotSaved | None = None  # If that drops a change, the reason to log.


@final
class Remove(Struct):
    """Remove the client's cookie."""

    for_upkeep: bool = False  # The app did not ask for it.
    not_saved: NotSaved | None = None  # If that drops a change, the reason to log.


@final
class Issue(Struct, gc=False):
    """Set a cookie that holds the session, with these times and expiry."""

    saved: int
    expires: int
    session_expiry: Policy | None
    framework_expiry: Policy | None
    max_age: int | None  # None if the browser is to drop the cookie when it closes.


Decision = Keep | Issue | Remove
PLAIN_200 = Response()


def decide(exchange: Exchange, contents: Contents, response: Response) -> Decision:
    """Keep, issue or remove the cookie. The first case that fits decides.

    `outgoing` asks a second time if the cookie cannot be sealed, or the lists overrule it.
    """
    draft = exchange.draft
    incoming = exchange.incoming
    change = contents.change

    # What keeps a change from being saved.
    if draft.skipped:
        return _unsaved(exchange, change, notices.SKIPPED)
    if response.revoked_meanwhile:
        return _unsaved(exchange, change, notices.REVOKED_MEANWHILE)
    if response.spent_meanwhile:
        return _unsaved_but_clear_holds(exchange, change, notices.SPENT_MEANWHILE)
    if response.status >= 500:
        return _after_server_error(exchange, contents, response)
    if response.sets_our_name and change != "emptied":
        return _unsaved_but_clear_holds(exchange, change, notices.APP_COOKIE)
    is_plain_write = change == "written" and not (draft.cycled or draft.cleared)
    if is_plain_write:  # It must not overwrite a cookie that is newer, or that may still be good.
        if incoming.in_grace:
            return Keep(not_saved=notices.IN_GRACE)
        if incoming.error and is_codec_outage(incoming.error):
            return Keep(not_saved=notices.UNCHECKED)

    # What the app has asked for.
    if change == "written":
        return _issue(exchange, contents)
    if change == "emptied":
        # clear() is no logout if the request's cookie was already revoked: it had nothing to end,
        # and a login may since have given the browser a new cookie.
        is_logout = draft.flushed or (draft.cleared and not incoming.listed)
        if _may_hold_a_good_cookie(incoming) and not is_logout:
            return Keep()
        return Remove()

    # What an unchanged session needs.
    job = _upkeep_now(exchange, contents, response)
    if job == "discard":
        return Remove(for_upkeep=True)
    if job == "refresh":
        return _issue(exchange, contents)
    if job == "move":
        return _issue(exchange, contents, keep_times=True)
    return Keep()


def upkeep(exchange: Exchange, data: Data) -> Upkeep | None:
    """What the cookie needs though the app has changed nothing."""
    incoming = exchange.incoming
    loaded = incoming.loaded
    if loaded is None:
        if incoming.error and _may_discard(exchange):
            return "discard"
        return None

    lifetimes = exchange.rules.lifetimes
    is_due = lifetimes.may_be_due and lifetimes.is_due(loaded.envelope, data)
    if loaded.keys_hidden:  # `contents_of` takes a forced save of such a cookie for no change.
        is_due = is_due or exchange.draft.forced or exchange.draft.expiry_set
    if not (is_due or loaded.stale):
        return None
    if incoming.in_grace or size_of(data) == 0 or not exchange.rules.does_upkeep:
        return None
    if is_due:
        return "refresh"
    return "move"


def is_idle(exchange: Exchange, data: Data) -> bool:
    """Whether `decide` is sure to keep the cookie, whatever the response. It usually is."""
    usage = exchange.usage
    if usage.written:
        return False
    if usage.watched and usage.could_differ():
        return False
    return upkeep(exchange, data) is None


def contents_of(exchange: Exchange, data: Data) -> Contents:
    """The data as JSON, and how the session differs from the cookie that it came from."""
    draft = exchange.draft
    usage = exchange.usage
    origin = exchange.origin()
    if size_of(data) == 0 and not draft.keeps_empty:
        # If hiding spent keys has left nothing, it was not the app that emptied the session.
        came_empty = origin is not None and origin.keys_hidden and not origin.data
        if usage.written and (draft.cleared or not came_empty):
            return Contents(data, json=b"", change="emptied")
        return Contents(data, json=b"", change="none")

    before = None
    if origin:
        before = origin.envelope.json
    try:
        json, data_changed = usage.compare(data, before, exchange.rules.convert)
        # Another writer may spell the same data in other bytes, such as 1e+22 for our 1e22. So
        # equal data is compared again, with the cookie's JSON as we would have spelled it.
        if data_changed and origin and dict.__eq__(data, origin.data):
            data_changed = json != values.dumps(values.loads(origin.envelope.json))
    except Exception:  # If the data cannot be stored, sealing the cookie will say why.
        return Contents(data, json=b"", change="written")

    if data_changed or origin is None:
        return Contents(data, json, "written")
    # Some apps force a save on each request. With hidden keys, that is only upkeep.
    app_wants_a_save = (draft.forced or draft.expiry_set) and not origin.keys_hidden
    old = origin.envelope
    has_new_id_or_expiry = draft.id != old.id or draft.session_expiry != old.session_expiry
    # An earlier save may have spent the token, though the data has since been changed back.
    needs_new_token = origin.token in exchange.ledger.spent
    if app_wants_a_save or has_new_id_or_expiry or needs_new_token:
        return Contents(data, json, "written")
    return Contents(data, json, "none")


def is_modified(exchange: Exchange, data: Data) -> bool:
    """Whether the app has changed the session, or asked for a save. Upkeep does not count."""
    draft = exchange.draft
    changed_by_a_call = draft.forced or draft.flushed or draft.cycled or draft.expiry_set
    if changed_by_a_call:
        return True
    if exchange.incoming.loaded is None:
        return size_of(data) > 0
    if not exchange.usage.could_differ():
        return False
    return contents_of(exchange, data).change != "none"


def preview(exchange: Exchange, data: Data) -> Decision:
    """The decision for a plain 200 that went out now."""
    return decide(exchange, contents_of(exchange, data), PLAIN_200)


def _unsaved(exchange: Exchange, change: Change, why: NotSaved) -> Keep | Remove:
    """The change is dropped, but a `flush()` still removes the cookie."""
    if exchange.draft.flushed:
        if change == "written":  # What was written after the flush is lost.
            return Remove(not_saved=why)
        return Remove()
    if change == "none":
        return Keep()
    return Keep(not_saved=why)


def _unsaved_but_clear_holds(exchange: Exchange, change: Change, why: NotSaved) -> Keep | Remove:
    """Like `_unsaved`, but a `clear()` removes the cookie too."""
    if not exchange.draft.cleared:
        return _unsaved(exchange, change, why)
    if change == "written":  # What was written after clear() is lost.
        return Remove(not_saved=why)
    return Remove()


def _after_server_error(exchange: Exchange, contents: Contents, response: Response) -> Decision:
    """A 5xx saves nothing, but it still discards a refused cookie."""
    decision = _unsaved(exchange, contents.change, notices.server_error(response.status))
    if exchange.draft.flushed:
        return decision
    if _upkeep_now(exchange, contents, response) == "discard":
        return Remove(for_upkeep=True, not_saved=decision.not_saved)
    return decision


def _upkeep_now(exchange: Exchange, contents: Contents, response: Response) -> Upkeep | None:
    """The upkeep that this response may carry.

    A cookie that lands late undoes whatever was saved meanwhile, be it a login, a logout or any
    write. Nobody waits for an asset, so it carries no upkeep unless `always_save` is on. A `fetch`
    often runs beside others. It must keep a session alive, but a move can wait for the next page.

    A cookie whose single-use keys are hidden has a successor, which a poll must not overwrite. But
    if a page brings it, the browser has missed that one, and its user must not time out.
    """
    job = upkeep(exchange, contents.data)
    loaded = exchange.incoming.loaded
    if job == "discard":
        is_allowed = response.serves != "asset" and not response.sets_our_name
    elif loaded and loaded.keys_hidden:
        is_allowed = job == "refresh" and response.serves == "page"
    elif job == "refresh":
        is_allowed = response.serves != "asset" or exchange.rules.lifetimes.always_save
    else:
        is_allowed = response.serves in ("page", "unstated")
    if not is_allowed:
        return None
    return job


def _may_hold_a_good_cookie(incoming: Incoming) -> bool:
    """Whether the request's cookie was refused, and yet the browser may hold a good one.

    A login may have replaced a revoked cookie since. And a codec that failed gave no verdict.
    """
    if incoming.loaded:
        return False
    return bool(incoming.listed) or is_codec_failure(incoming.error)


def _may_discard(exchange: Exchange) -> bool:
    """Whether the refused cookie can be removed without hitting a good one, or the app's own."""
    rules = exchange.rules
    incoming = exchange.incoming
    if _may_hold_a_good_cookie(incoming):
        return False
    for name, sent in incoming.sent.items():
        if len(sent) > MAX_CANDIDATES:  # A good cookie may be among those that were not tried.
            return False
        may_be_the_apps = name in rules.apps_cookies and not incoming.authentic
        if may_be_the_apps and not any(map(OUR_FORMAT.match, sent)):
            return False
    return rules.config.clear_on_decode_error


def _issue(exchange: Exchange, contents: Contents, *, keep_times: bool = False) -> Issue | Remove:
    """Work out the new cookie's times. If the session has run out, remove the cookie instead."""
    draft = exchange.draft
    lifetimes = exchange.rules.lifetimes
    loaded = exchange.incoming.loaded
    this_second = now()
    policy = lifetimes.policy(draft, contents.data)
    if keep_times and loaded:
        saved = loaded.envelope.saved
        expires = loaded.envelope.expires
    else:
        saved = this_second
        expires = lifetimes.deadline(draft, contents.data, saved, policy)
    if expires <= this_second:
        return Remove(for_upkeep=contents.change == "none", not_saved=notices.EXPIRED)

    # The cookie records the session's own expiry, or a framework's default. It leaves out the
    # config's expiry and our default, which the next reader knows for itself.
    session_expiry = draft.session_expiry
    framework_expiry = None
    is_from_framework = not (session_expiry or lifetimes.configured or policy is SESSION_END)
    if is_from_framework:
        framework_expiry = policy

    max_age = None
    is_capped_at_close = lifetimes.capped_at_close and not session_expiry
    ends_with_browser = policy.kind == "end" or is_capped_at_close
    if not ends_with_browser:
        max_age = expires - this_second

    return Issue(
        saved=saved,
        expires=expires,
        session_expiry=session_expiry,
        framework_expiry=framework_expiry,
        max_age=max_age,
    )
