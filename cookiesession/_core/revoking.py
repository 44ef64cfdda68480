"""Every rule about the revocation lists: when they are asked, and what goes on them.

A copy of a cookie stays authentic after a logout. So when a session gives up its id, we put that id
on a list, and refuse every cookie whose id is listed. An id is in one of three states:

    live      It is not listed. Finding that out takes one lookup, which is all most requests need.
    replaced  `cycle_id()` gave the session a new id, as a login does. A second click on "Log in"
              may replace the same id again.
    ended     The session was flushed, cleared or emptied, or an operator revoked the id.

A store can only list an id, and say whether one is listed. It cannot hold a state, or take an entry
back. So replaced and ended ids are listed alike, and further entries tell them apart. Such an entry
is a *mark*: a hash of the id and a meaning. There are five meanings:

    "replaced"   A login listed the id. A listed id without this mark is ended.
    "ended"      A logout came as well, which overrules "replaced". An operator's `revoke` writes no
                 mark, so it changes nothing for an id that is replaced already.
    "replacing"  A login is about to list the id. See the last paragraph.
    "grace"      The id was replaced a moment ago. Its cookie is still accepted, for the sake of
                 requests that left the browser before the new cookie arrived.
    "ending"     The id was ended a moment ago. Its cookie is refused, and a request that was still
                 on its way may not start a new session, which would overwrite a newer cookie.

The last two are *timed* marks, and are written only if the config has a `cycle_grace`. A store may
keep an entry for longer than it was asked to, so a timed mark holds the time itself. Time is cut
into periods as long as the grace, and the number of the current period is hashed into the mark. A
reader looks only for the marks of the periods around its own.

The lists are asked as a request arrives, and again before its response changes the cookie, because
another request may have logged in or out meanwhile. *Settling* is that second step: it decides
whether the change may go out, and lists the ids that the response gives up.

A login and a logout may list one id at the same moment. If neither noticed the other, the id would
count as merely replaced, and the logout would be undone. So a logout first lists the id, and then
looks for a login's marks. A login does one of two things. If the store can, it writes the id and
its marks in one step, which fails if the id is listed. Otherwise it first writes "replacing", and
then looks for the id. Each side writes before it looks, so at least one sees the other. A login
that sees the logout is not saved, and a logout that sees the login adds the mark "ended".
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
States = Mapping[str, State]  # By id.
TimedMeaning = Literal["grace", "ending"]

_REPLACING_SECONDS = 300  # How long the mark "replacing" stays. It must outlast a login's writes.
_MARK_BYTES = 16  # As many as a session's id has.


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
    """What the lists say of a cookie with this id. `incoming.Verdict` explains the answers."""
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
    """For an event loop: whether every list can say, without waiting, that the id is live.

    Only our SQLite store can. False means that the lists must be asked in a thread.
    """
    for rlist in rules.revocation_lists:
        is_revoked_at_once = rlist.abilities.is_revoked_at_once
        if is_revoked_at_once is None:
            return False
        if is_revoked_at_once(id) is not False:  # It gives None if it would have to wait.
            return False
    return True


# As a response changes the cookie.


def settle(exchange: Exchange, decision: Decision, change: Change) -> bool:
    """Revoke the ids that the response gives up. Returns whether it may change the cookie."""
    if type(decision) is Keep:
        return True
    is_upkeep_removal = type(decision) is Remove and decision.for_upkeep
    if is_upkeep_removal and not exchange.incoming.loaded:
        return True  # Discarding a refused cookie is no logout.
    has_cookie = type(decision) is Issue
    return _settle(exchange, _ids_in_use(exchange), change, has_cookie=has_cookie)


def is_settled_at_once(exchange: Exchange, decision: Decision) -> bool:
    """For an event loop: whether `settle` would revoke nothing and return True."""
    if type(decision) is Keep:
        return True
    if ends_an_id(exchange, decision):
        return False
    return all(is_live_at_once(exchange.rules, id) for id in _ids_in_use(exchange))


def ends_an_id(exchange: Exchange, decision: Decision) -> bool:
    """Whether the response gives up an id, as a login or a logout does."""
    if exchange.draft.flushed and exchange.incoming.authentic:
        return True
    has_cookie = type(decision) is Issue
    return bool(_given_up(exchange, _ids_in_use(exchange), has_cookie=has_cookie))


def _settle(exchange: Exchange, in_use: Ids, change: Change, *, has_cookie: bool) -> bool:
    """Take the step that fits what the app has done. Each returns whether the cookie may change.

    `in_use` are the ids that the session came from. `has_cookie` says whether the session goes on
    in a new cookie, as opposed to being removed.
    """
    draft = exchange.draft
    given_up = _given_up(exchange, in_use, has_cookie=has_cookie)
    is_refilled = draft.cleared and change == "written"
    if draft.flushed or is_refilled:
        return _settle_fresh_start(exchange, given_up)

    # Anything else asks the lists again. If another request has logged in or out meanwhile, this
    # response could put an old session in the place of what the browser holds by now.
    states = {id: _state(exchange, id, created) for id, created in in_use.items()}
    if has_cookie and draft.cycled:
        return _settle_login(exchange, given_up, states)
    if "ended" in states.values():
        return False
    if has_cookie:
        return _settle_write(exchange, given_up, states)
    return _settle_removal(exchange, given_up, states)


def _settle_fresh_start(exchange: Exchange, given_up: Ids) -> bool:
    """A `flush()`, or a write after `clear()`. Always allowed: it brings no old session back."""
    if given_up or exchange.draft.flushed:
        _end_sent(exchange, also=given_up)
    return True


def _settle_login(exchange: Exchange, given_up: Ids, states: States) -> bool:
    """A `cycle_id()`. Another login does not stop it, so a double click works. A logout does."""
    # A password change is not stopped by a logout. Django logs out any other request that brings
    # the old cookie after the change, and that must not end the session with the new password.
    yields_to_logout = not exchange.draft.has_new_password
    if yields_to_logout and "ended" in states.values():
        return False

    for id, created in given_up.items():
        is_listed = states[id] != "live" or id in exchange.revoked.states
        if is_listed:
            continue  # Listing it again would renew its grace.
        was_first = _replace_on_every_list(exchange.rules, id, created)
        may_have_to_yield = yields_to_logout and not was_first
        if may_have_to_yield and _state(exchange, id, created) == "ended":
            return False  # A logout came while we waited for the store.
        exchange.revoked.note({id: "replaced"})

    if given_up:  # End any other cookie that the client sent.
        own_ids = {*_ids_in_use(exchange), *states}
        _end_sent(exchange, also={}, but_not=own_ids)
    return True


def _settle_write(exchange: Exchange, given_up: Ids, states: States) -> bool:
    """Any other new cookie. It must not take the place of one that a login has set meanwhile."""
    if "replaced" in states.values():
        return False
    _end_given_up(exchange, given_up, states)
    return True


def _settle_removal(exchange: Exchange, given_up: Ids, states: States) -> bool:
    """A removal without `flush()`. It ends the id, but must not remove a newer login's cookie."""
    _end_given_up(exchange, given_up, states)
    if "replaced" not in states.values():
        return True
    # A request that arrived after that login, and then called `clear()`, is a later logout.
    return exchange.incoming.in_grace and exchange.draft.cleared


def _end_given_up(exchange: Exchange, given_up: Ids, states: States) -> None:
    if given_up:
        seen_live = [id for id, state in states.items() if state == "live"]
        _end_sent(exchange, also=given_up, seen_live=seen_live)


# Where no response of ours will follow: after the headers, or outside a request.


def gives_up(exchange: Exchange, old: Ids, has_cookie: bool) -> bool:
    """Whether a save outside a request gives up the `old` id, so that `supersede` is due."""
    if exchange.draft.skipped:
        return False
    return bool(_given_up(exchange, old, has_cookie=has_cookie))


def supersede(exchange: Exchange, old: Ids, has_cookie: bool) -> bool:
    """`settle`, for a save outside a request. If this one is refused, later saves are skipped."""
    change: Change = "emptied"
    if has_cookie:
        change = "written"
    if _settle(exchange, old, change, has_cookie=has_cookie):
        return True
    notices.REVOKED_MEANWHILE.report()
    exchange.draft.skip()
    return False


def end_now(exchange: Exchange, also: Ids | None = None, *, may_raise: bool = True) -> None:
    """End the ids of the cookies that the request sent or was given, and those in `also`.

    A store's failure is raised if `may_raise`, and logged otherwise. An event loop must not wait
    for the store, so there the work goes on in a thread, and a failure is always logged.
    """
    if not exchange.rules.revocation_lists:
        return
    also = dict(also or {})
    issued = exchange.cutoff.issued
    if issued:
        also[issued.id] = issued.created
    if threads.in_event_loop():
        write = threads.start(_end_or_report, exchange, also, writes=True)
        exchange.revoked.note_pending(write)
    elif may_raise:
        _end_sent(exchange, also)
    else:
        _end_or_report(exchange, also)


async def wait(exchange: Exchange) -> None:
    """Wait for the writes that `end_now` has left to a thread."""
    for future in exchange.revoked.pending:
        if not future.done():
            await threads.wait(future)


def end_other(rules: Rules, ids: Ids) -> None:
    """For Django's `delete(key)`, which may name anyone's session."""
    for rlist in rules.revocation_lists:
        for id, created in ids.items():
            _end(rlist, id, created)


def report_unreadable(rules: Rules) -> None:
    """Warn that a session cannot be ended, because none of our codecs reads its cookie."""
    if rules.revocation_lists:  # Without a list, nobody expects another cookie to be ended.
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
    """The ids that the session came from: its cookie's, and that of a store a Django view made."""
    ids = {}
    for cookie in (exchange.incoming.loaded, exchange.incoming.assigned):
        if cookie:
            ids[cookie.envelope.id] = cookie.envelope.created
    return ids


def _given_up(exchange: Exchange, ids: Ids, *, has_cookie: bool) -> Ids:
    """All of `ids`, but for the one that the new cookie carries on."""
    given_up = dict(ids)
    if has_cookie:
        given_up.pop(exchange.draft.id, None)
    return given_up


def _state(exchange: Exchange, id: str, created: int) -> State:
    """The id's state across all lists, where "ended" outranks "replaced".

    An id that this request has itself listed counts as live, unless another has ended it since we
    replaced it.
    """
    listed_by_us_as = exchange.revoked.states.get(id)
    if listed_by_us_as == "ended":
        return "live"
    state: State = "live"
    for rlist in exchange.rules.revocation_lists:
        if rlist.store.is_revoked(id):
            if not _was_only_replaced(rlist, id):
                return "ended"
            state = "replaced"
        # Past `max_lifetime` the list may have forgotten a logout. `cycle_id()` restarts that
        # lifetime, and so could bring an ended session back.
        if exchange.draft.cycled and time.time() >= _until(rlist, created):
            return "ended"
    if listed_by_us_as == "replaced":
        return "live"
    return state


def _end_sent(
    exchange: Exchange, also: Ids, *, but_not: Container[str] = (), seen_live: Container[str] = ()
) -> None:
    """End the id of every authentic cookie that the client sent, and those in `also`.

    If only the session's own cookie ended, the next one in line would keep the client logged in.
    The ids in `but_not` are spared. Those in `seen_live` were found live a moment ago.
    """
    incoming = exchange.incoming
    revoked = exchange.revoked
    ids = {cookie.envelope.id: cookie.envelope.created for cookie in incoming.authentic}
    ids.update(also)
    came_listed = [cookie.envelope.id for cookie in incoming.listed]
    for id, created in ids.items():
        if id in but_not or revoked.states.get(id) == "ended":
            continue
        for rlist in exchange.rules.revocation_lists:
            _end(
                rlist,
                id,
                created,
                may_be_listed=incoming.in_grace or id in came_listed,
                was_just_live=id in seen_live and id not in revoked.states,
            )
        revoked.note({id: "ended"})


def _replace_on_every_list(rules: Rules, id: str, created: int) -> bool:
    """Returns False if another request was first to put the id on any of the lists."""
    was_first = True
    for rlist in rules.revocation_lists:
        if not _replace(rlist, id, created):
            was_first = False
    return was_first


# The entries on one list.


def _end(
    rlist: RevocationList,
    id: str,
    created: int,
    *,
    may_be_listed: bool = False,
    was_just_live: bool = False,
) -> None:
    """List the id as ended.

    `may_be_listed` says that the id may have been on the list when the request arrived.
    `was_just_live` says that a lookup found it live a moment ago. Both serve to save store calls.
    """
    store = rlist.store
    until = to_datetime(_until(rlist, created))
    ending = _timed_mark(rlist, id, "ending")

    # An id that is listed already is not listed again, which would renew its mark "ending".
    was_listed = may_be_listed and store.is_revoked(id)
    if not was_listed:
        entries = {**ending, id: until}  # The id goes last, so nobody finds it without its mark.
        has_a_mark = len(entries) > 1
        is_written = has_a_mark and _revoke_together(rlist, id, entries)
        if not is_written:
            _revoke_each(rlist, entries)

    # If a login has replaced the id, or is doing so now, its marks must be overruled.
    if not _has_login_mark(rlist, id, was_just_live=was_just_live):
        return
    ended = _mark(id, "ended")
    if not store.is_revoked(ended):
        if was_listed:  # It was only replaced until now, so it has no mark "ending" yet.
            _revoke_each(rlist, ending)
        store.revoke(ended, until)


def _has_login_mark(rlist: RevocationList, id: str, *, was_just_live: bool) -> bool:
    """Whether a login has replaced the id, or is about to."""
    if rlist.store.is_revoked(_mark(id, "replacing")):
        return True
    # If the id was live a moment ago, any login is recent. On a store that writes one entry at a
    # time it would have left "replacing", which we did not find.
    if was_just_live and rlist.abilities.revoke_together is None:
        return False
    return rlist.store.is_revoked(_mark(id, "replaced"))


def _replace(rlist: RevocationList, id: str, created: int) -> bool:
    """List the id as replaced. Returns False if another request has listed it first."""
    until = to_datetime(_until(rlist, created))
    entries = {
        _mark(id, "replaced"): until,
        **_timed_mark(rlist, id, "grace"),
        id: until,  # The id goes last, so nobody finds it without its marks.
    }
    was_first = _revoke_together(rlist, id, entries)
    if was_first is not None:
        return was_first

    # The store writes one entry at a time. A logout at the same moment lists the id, and then looks
    # for this mark. We write the mark, and then look for the id. So one is sure to see the other.
    replacing_until = to_datetime(math.ceil(time.time()) + _REPLACING_SECONDS)
    rlist.store.revoke(_mark(id, "replacing"), replacing_until)
    if rlist.store.is_revoked(id):
        return False
    _revoke_each(rlist, entries)
    return True


def _revoke_together(rlist: RevocationList, id: str, entries: Entries) -> bool | None:
    """Write all the entries in one step, and return True.

    Nothing is written if the id is listed already, which gives False, or if the store cannot write
    in one step, which gives None.
    """
    if rlist.abilities.revoke_together is None:
        return None
    return rlist.abilities.revoke_together(id, entries)


def _revoke_each(rlist: RevocationList, entries: Entries) -> None:
    for entry, until in entries.items():
        rlist.store.revoke(entry, until)


def _was_only_replaced(rlist: RevocationList, id: str) -> bool:
    store = rlist.store
    return store.is_revoked(_mark(id, "replaced")) and not store.is_revoked(_mark(id, "ended"))


def _timed_mark(rlist: RevocationList, id: str, meaning: TimedMeaning) -> Entries:
    """The entry that says what happens to the id now. There is none without a grace."""
    if not rlist.grace:
        return {}
    period = _period(rlist)
    end_of_next_period = math.ceil((period + 2) * rlist.grace)
    return {_mark_in_period(rlist, id, meaning, period): to_datetime(end_of_next_period)}


def _has_recent_mark(rlist: RevocationList, id: str, meaning: TimedMeaning) -> bool:
    """A timed mark counts in its own period and in the next, so it lasts at least one grace.

    It also counts in the one before, for a machine whose clock is behind the writer's.
    """
    current = _period(rlist)
    for period in (current, current - 1, current + 1):
        if rlist.store.is_revoked(_mark_in_period(rlist, id, meaning, period)):
            return True
    return False


def _period(rlist: RevocationList) -> int:
    """The number of the current period. Each is as long as the grace."""
    return math.floor(time.time() / rlist.grace)


def _until(rlist: RevocationList, created: int) -> int:
    """The time until which an id stays listed.

    Another cookie with that id may expire later than the one we saw, but none outlives this.
    """
    return min(created + rlist.max_lifetime, LAST_SECOND)


def _mark_in_period(rlist: RevocationList, id: str, meaning: TimedMeaning, period: int) -> str:
    return _mark(id, f"{meaning} {rlist.grace} {period}")


def _mark(id: str, meaning: str) -> str:
    """A mark has the shape of a session's id, so any store has room for it."""
    digest = hashlib.sha256(f"cookiesession {meaning} {id}".encode()).digest()
    return b64.encode(digest[:_MARK_BYTES])
