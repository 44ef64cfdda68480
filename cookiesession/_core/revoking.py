"""Every rule about the revocation lists: when they are asked, and what goes on them.

An id is in one of three states:

    live      It is not listed. Finding that out takes one lookup.
    replaced  `cycle_id()` gave the session a new id. A second click on "Log in" may do so again.
    ended     The session was flushed, cleared or emptied, or an operator revoked the id.

A store can only list ids. So a replaced id is listed like an ended one, and a second id that is
derived from it, a mark, says that it was replaced. A later logout adds the mark "ended". An
operator's `revoke` adds no mark, so it changes nothing for an id that is replaced already.
"""

import hashlib
import math
import time
from collections.abc import Container, Mapping
from datetime import datetime
from typing import Literal

from .._log import logger
from .._wire import b64
from .._wire.times import LAST_SECOND, to_datetime
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrub
from . import notices, threads
from .checks import RevocationList
from .decision import Change, Decision, Issue, Keep, Remove
from .exchange import Exchange
from .rules import Rules

Ids = Mapping[str, int]  # Session ids, each with the time when it was created.
Entries = dict[str, datetime]  # Ids and marks to list, each with the time until which it must stay.
State = Literal["live", "replaced", "ended"]
TimedMeaning = Literal["grace", "ending"]


def require_max_lifetime(config: CookieSessionConfig | None, field: str) -> None:
    if not (config and config.max_lifetime):
        raise ConfigError(
            f"revocations needs max_lifetime, which says how long an id stays listed. Give "
            f"{field} one: CookieSessionConfig(max_lifetime=timedelta(days=30))."
        )


def id_survives_clear(rules: Rules) -> bool:
    """With a list, `clear()` is a logout. So whatever is written after it needs a new id."""
    return not rules.revocation_lists


# As a request arrives.


def verdict(rules: Rules, id: str) -> Literal["accepted", "in grace", "listed", "just listed"]:
    found: Literal["accepted", "in grace"] = "accepted"
    for rlist in rules.revocation_lists:
        if not rlist.store.is_revoked(id):
            continue
        if not rlist.grace:
            return "listed"
        if _was_only_replaced(rlist, id):
            if not _has_recent_mark(rlist, id, "grace"):
                return "listed"
            found = "in grace"
        elif _has_recent_mark(rlist, id, "ending"):
            return "just listed"
        else:
            return "listed"
    return found


def is_live_at_once(rules: Rules, id: str) -> bool:
    """For an event loop: whether every list says so without waiting. Only our SQLite store can."""
    for rlist in rules.revocation_lists:
        if rlist.is_revoked_at_once is None or rlist.is_revoked_at_once(id) is not False:
            return False
    return True


# As a response changes the cookie.


def settle(exchange: Exchange, decision: Decision, change: Change) -> bool:
    """Revoke the ids that the response gives up. Returns whether it may change the cookie."""
    if type(decision) is Keep:
        return True
    if type(decision) is Remove and decision.for_upkeep and not exchange.incoming.loaded:
        return True  # Discarding a refused cookie is no logout.
    return _settle(exchange, _ids_in_use(exchange), type(decision) is Issue, change)


def is_settled_at_once(exchange: Exchange, decision: Decision) -> bool:
    """For an event loop: whether `settle` would revoke nothing and return True."""
    if type(decision) is Keep:
        return True
    is_live = (is_live_at_once(exchange.rules, id) for id in _ids_in_use(exchange))
    return not ends_an_id(exchange, decision) and all(is_live)


def ends_an_id(exchange: Exchange, decision: Decision) -> bool:
    if exchange.draft.flushed and exchange.incoming.authentic:
        return True
    return bool(_given_up(exchange, _ids_in_use(exchange), type(decision) is Issue))


def _settle(exchange: Exchange, in_use: Ids, has_cookie: bool, change: Change) -> bool:
    """`in_use` are the ids that the session came from. `has_cookie` says whether it goes on."""
    draft, given_up = exchange.draft, _given_up(exchange, in_use, has_cookie)

    # A flush, or a fresh start. Neither can bring an old session back, so nothing stops it.
    if draft.flushed or (draft.cleared and change == "written"):
        if given_up or draft.flushed:
            _end_sent(exchange, given_up)
        return True

    # Anything else asks the list again. If another request has logged in or out meanwhile, this
    # response could put an old session in the place of what the browser holds by now.
    states = {id: _state(exchange, id, created) for id, created in in_use.items()}
    # A password change is the exception. It outdates the old cookie, so it is what made the other
    # request log out, and its own session is the only one that can still work.
    outlives_logout = has_cookie and draft.cycled and draft.has_new_password
    if "ended" in states.values() and not outlives_logout:
        return False
    is_live = "replaced" not in states.values()

    # A login, perhaps the second of a double click. That one does not renew the grace.
    if has_cookie and draft.cycled:
        lists = exchange.rules.revocation_lists
        for id, created in given_up.items():
            if states[id] == "live" and id not in exchange.revoked.states:
                were_first = [_replace(rlist, id, created) for rlist in lists]
                may_have_lost = not all(were_first) and not outlives_logout
                if may_have_lost and _state(exchange, id, created) == "ended":
                    return False  # A logout came while we waited for the store.
                exchange.revoked.note({id: "replaced"})
        if given_up:  # End any other cookie that the client sent.
            _end_sent(exchange, {}, but_not={*_ids_in_use(exchange), *in_use})
        return True

    # A plain write must not undo a login.
    if has_cookie and not is_live:
        return False
    if given_up:
        _end_sent(exchange, given_up, seen_live=[id for id in states if states[id] == "live"])
    # Nor may a removal. But a clear() that arrived after that login is a later logout.
    return is_live or (exchange.incoming.in_grace and draft.cleared)


# Where no response of ours will follow: after the headers, or outside a request.


def gives_up(exchange: Exchange, old: Ids, has_cookie: bool) -> bool:
    """Whether a save outside a request gives up the `old` id, so that `supersede` is due."""
    return bool(_given_up(exchange, old, has_cookie)) and not exchange.draft.skipped


def supersede(exchange: Exchange, old: Ids, has_cookie: bool) -> bool:
    """`settle`, for such a save."""
    if _settle(exchange, old, has_cookie, "written" if has_cookie else "emptied"):
        return True
    notices.REVOKED_MEANWHILE.report()
    exchange.draft.skip()
    return False


def end_now(exchange: Exchange, also: Ids | None = None, *, may_raise: bool = True) -> None:
    """End the request's cookies, and `also`. A failure is raised, or else logged.

    An event loop must not wait for the list. There the work goes on in a thread: see `wait`.
    """
    if not exchange.rules.revocation_lists:
        return
    also = dict(also or {})
    if issued := exchange.cutoff.issued:
        also[issued.id] = issued.created
    if threads.in_event_loop():
        exchange.revoked.note_pending(threads.start(_end_or_report, exchange, also, writes=True))
    elif may_raise:
        _end_sent(exchange, also)
    else:
        _end_or_report(exchange, also)


async def wait(exchange: Exchange) -> None:
    for future in exchange.revoked.pending:
        if not future.done():
            await threads.wait(future)


def end_other(rules: Rules, ids: Ids) -> None:
    """For Django's `delete(key)`, which may name anyone's session."""
    for rlist in rules.revocation_lists:
        for id, created in ids.items():
            _end(rlist, id, created)


def report_unreadable(rules: Rules) -> None:
    if rules.revocation_lists:  # Without one, nobody expects another cookie to be ended.
        logger().warning(notices.UNREADABLE_KEY)


def report_failure(error: Exception) -> None:
    scrub(error)
    logger().error(notices.STORE_FAILED, exc_info=error)


def _end_or_report(exchange: Exchange, also: Ids) -> None:
    try:
        _end_sent(exchange, also)
    except Exception as error:
        report_failure(error)


# One request's ids.


def _ids_in_use(exchange: Exchange) -> Ids:
    cookies = filter(None, [exchange.incoming.loaded, exchange.incoming.assigned])
    return {cookie.envelope.id: cookie.envelope.created for cookie in cookies}


def _given_up(exchange: Exchange, ids: Ids, has_cookie: bool) -> Ids:
    return {id: at for id, at in ids.items() if not (has_cookie and id == exchange.draft.id)}


def _state(exchange: Exchange, id: str, created: int) -> State:
    """The worst that any list says. What this request has revoked itself does not count."""
    own_doing = exchange.revoked.states.get(id)
    state: State = "live"
    for rlist in () if own_doing == "ended" else exchange.rules.revocation_lists:
        if rlist.store.is_revoked(id):
            if not _was_only_replaced(rlist, id):
                return "ended"
            state = "replaced"
        if exchange.draft.cycled and time.time() >= _until(rlist, created):
            return "ended"  # The list may have forgotten a logout, which a new id would outlive.
    return "live" if own_doing else state


def _end_sent(
    exchange: Exchange, also: Ids, *, but_not: Container[str] = (), seen_live: Container[str] = ()
) -> None:
    """Every cookie that the client sent ends, or the next in line would keep it logged in."""
    incoming = exchange.incoming
    sent = {cookie.envelope.id: cookie.envelope.created for cookie in incoming.authentic}
    came_listed = [cookie.envelope.id for cookie in incoming.listed]
    for id, created in {**sent, **also}.items():
        if id in but_not or exchange.revoked.states.get(id) == "ended":
            continue
        for rlist in exchange.rules.revocation_lists:
            _end(
                rlist,
                id,
                created,
                may_be_listed=incoming.in_grace or id in came_listed,
                was_just_live=id in seen_live and id not in exchange.revoked.states,
            )
        exchange.revoked.note({id: "ended"})


# The entries on one list.


def _end(
    rlist: RevocationList,
    id: str,
    created: int,
    *,
    may_be_listed: bool = False,
    was_just_live: bool = False,
) -> None:
    """List the id as ended. The two flags say what the caller has seen, which saves store calls."""
    store = rlist.store
    until = to_datetime(_until(rlist, created))
    ending = _timed_mark(rlist, id, "ending")

    was_listed = may_be_listed and store.is_revoked(id)
    if not was_listed:
        entries = {**ending, id: until}  # The id goes last, so nobody finds it without its mark.
        if not (ending and _revoke_together(rlist, id, entries)):
            _revoke_each(rlist, entries)

    # If a login has replaced the id, or is doing so now, its marks must be overruled.
    login_marks = [_mark(id, "replacing")]
    has_to_be_replacing = was_just_live and rlist.revoke_together is None
    if not has_to_be_replacing:
        login_marks.append(_mark(id, "replaced"))
    if any(map(store.is_revoked, login_marks)) and not store.is_revoked(_mark(id, "ended")):
        if was_listed:
            _revoke_each(rlist, ending)
        store.revoke(_mark(id, "ended"), until)


def _replace(rlist: RevocationList, id: str, created: int) -> bool:
    """List the id as replaced. Returns False if another request has listed it first."""
    until = to_datetime(_until(rlist, created))
    # The id goes last, so that nobody finds it without its marks.
    entries = {_mark(id, "replaced"): until, **_timed_mark(rlist, id, "grace"), id: until}
    was_first = _revoke_together(rlist, id, entries)
    if was_first is not None:
        return was_first

    # One at a time. A logout at the same moment lists the id, and then looks for this mark. We
    # write the mark, and then look for the id. So one of us is sure to see the other.
    rlist.store.revoke(_mark(id, "replacing"), to_datetime(math.ceil(time.time()) + 300))
    if rlist.store.is_revoked(id):
        return False
    _revoke_each(rlist, entries)
    return True


def _revoke_together(rlist: RevocationList, id: str, entries: Entries) -> bool | None:
    """Write all in one step, unless the id is listed. None if the store cannot do that."""
    if rlist.revoke_together is None:
        return None
    return rlist.revoke_together(id, entries)


def _revoke_each(rlist: RevocationList, entries: Entries) -> None:
    for entry, until in entries.items():
        rlist.store.revoke(entry, until)


def _was_only_replaced(rlist: RevocationList, id: str) -> bool:
    store = rlist.store
    return store.is_revoked(_mark(id, "replaced")) and not store.is_revoked(_mark(id, "ended"))


def _timed_mark(rlist: RevocationList, id: str, meaning: TimedMeaning) -> Entries:
    """A mark that says what happens to the id now. There is none without a grace.

    A store may keep an entry for longer than it was asked to, so the mark itself holds the time.
    Time is cut into periods as long as the grace, and the mark names the current one.
    """
    if not rlist.grace:
        return {}
    period = _period(rlist)
    until = to_datetime(math.ceil((period + 2) * rlist.grace))
    return {_mark(id, f"{meaning} {rlist.grace} {period}"): until}


def _has_recent_mark(rlist: RevocationList, id: str, meaning: TimedMeaning) -> bool:
    """A timed mark counts in its own period and in the next.

    It also counts in the one before, for a machine whose clock is behind the writer's.
    """
    now = _period(rlist)
    marks = (_mark(id, f"{meaning} {rlist.grace} {period}") for period in (now, now - 1, now + 1))
    return any(map(rlist.store.is_revoked, marks))


def _period(rlist: RevocationList) -> int:
    return math.floor(time.time() / rlist.grace)


def _until(rlist: RevocationList, created: int) -> int:
    """Another copy of a cookie may expire later than the one we saw, but none outlives this."""
    return min(created + rlist.max_lifetime, LAST_SECOND)


def _mark(id: str, meaning: str) -> str:
    """It has the shape of a session's id, so any store has room for it."""
    return b64.encode(hashlib.sha256(f"cookiesession {meaning} {id}".encode()).digest()[:16])
