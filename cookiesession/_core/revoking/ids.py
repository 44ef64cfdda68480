"""The rules about ids: which ones a request gives up, and whether its change may be saved.

                            Meanwhile, another request has
    This request            done nothing          replaced its id       ended its id
    --------------------    ------------------    ------------------    -------------
    flush()                 saved, id ended       saved, id ended       saved
    clear(), and a write    saved, id ended       saved, id ended       saved
    cycle_id()              saved, id replaced    saved                 not saved (1)
    empties the session     saved, id ended       id ended (2)          not saved
    any other write         saved                 not saved             not saved

    (1) Django's password change is saved all the same.
    (2) The cookie is left in the browser, where it may be the login's by now.

A copy of a cookie stays authentic after a logout. So when a session gives up its id, we put that id
on a list, and refuse every cookie whose id is listed. An id is in one of three states:

    live      It is not listed. Finding that out takes one lookup, which is all most requests need.
    replaced  `cycle_id()` gave the session a new id, as a login does. A second click on "Log in"
              may replace the same id again. For the config's `cycle_grace` its cookie is still
              read, for the sake of requests that left the browser before the new cookie arrived.
    ended     The session was flushed, cleared or emptied, or an operator revoked the id.

The lists are asked as a request arrives, and again before its response changes the cookie, because
another request may have logged in or out meanwhile. *Settling* is that second step, and follows the
table above.
"""

import time
from collections.abc import Container, Mapping
from typing import Literal

from ..._log import logger
from ...config import CookieSessionConfig
from ...errors import ConfigError
from .. import notices
from ..decision import Change, Decision, Issue, Keep, Remove
from ..exchange import Exchange
from ..rules import Rules
from . import marks, writes
from .marks import State

Ids = Mapping[str, int]  # Session ids, each with the time when it was created.
States = Mapping[str, State]  # By id.


def require_max_lifetime(config: CookieSessionConfig | None, field: str) -> None:
    if not (config and config.max_lifetime):
        raise ConfigError(
            f"revocations needs max_lifetime, which says how long an id stays listed. Give "
            f"{field} one: CookieSessionConfig(max_lifetime=timedelta(days=30))."
        )


def id_survives_clear(rules: Rules) -> bool:
    """With a list, `clear()` ends the id. So whatever is written after it needs a new id."""
    return not rules.revocation_lists


# As a request arrives.


def verdict(rules: Rules, id: str) -> Literal["accepted", "in grace", "listed", "just ended"]:
    """What the lists say of a cookie with this id. `incoming.Verdict` explains the answers."""
    found: Literal["accepted", "in grace"] = "accepted"
    for rlist in rules.revocation_lists:
        if not marks.is_listed(rlist, id):
            continue
        if not rlist.grace:
            return "listed"
        if marks.state_of_listed(rlist, id) == "replaced":
            if not marks.was_just_replaced(rlist, id):
                return "listed"
            found = "in grace"
        elif marks.was_just_ended(rlist, id):
            return "just ended"
        else:
            return "listed"
    return found


def is_live_at_once(rules: Rules, id: str) -> bool:
    """For an event loop: whether every list can say, without waiting, that the id is live.

    Only our SQLite backend can. False means that the lists must be asked in a thread.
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
    if not _settle(exchange, _ids_in_use(exchange), change, has_cookie=has_cookie):
        return False
    _end_each(exchange, _left_behind(exchange, has_cookie=has_cookie))
    return True


def is_settled_at_once(exchange: Exchange, decision: Decision) -> bool:
    """For an event loop: whether `settle` would revoke nothing and return True."""
    if type(decision) is Keep:
        return True
    if ends_an_id(exchange, decision):
        return False
    return all(is_live_at_once(exchange.rules, id) for id in _ids_in_use(exchange))


def ends_an_id(exchange: Exchange, decision: Decision) -> bool:
    """Whether the response gives up an id, as a login or a logout does."""
    if type(decision) is Keep:
        return False
    if exchange.draft.flushed and exchange.incoming.authentic:
        return True
    has_cookie = type(decision) is Issue
    given_up = _given_up(exchange, _ids_in_use(exchange), has_cookie=has_cookie)
    return bool(given_up or _left_behind(exchange, has_cookie=has_cookie))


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
        is_listed = states[id] != "live" or id in exchange.ledger.states
        if is_listed:
            continue  # Listing it again would renew its grace.
        was_first = _replace_on_every_list(exchange.rules, id, created)
        may_have_to_yield = yields_to_logout and not was_first
        if may_have_to_yield and _state(exchange, id, created) == "ended":
            return False  # A logout came while we waited for the list.
        exchange.ledger.note({id: "replaced"})

    if given_up:  # End any other cookie that the client sent.
        own_ids = {*_ids_in_use(exchange), *states}
        _end_sent(exchange, also={}, but_not=own_ids)
    return True


def _settle_write(exchange: Exchange, given_up: Ids, states: States) -> bool:
    """Any other new cookie. It must not take the place of one that a login has set meanwhile."""
    if "replaced" in states.values():
        return False
    _end_given_up(exchange, given_up)
    return True


def _settle_removal(exchange: Exchange, given_up: Ids, states: States) -> bool:
    """A removal without `flush()`. It ends the id, but must not remove a newer login's cookie."""
    _end_given_up(exchange, given_up)
    if "replaced" not in states.values():
        return True
    # A request that arrived after that login, and then called `clear()`, is a later logout.
    return exchange.incoming.in_grace and exchange.draft.cleared


def _end_given_up(exchange: Exchange, given_up: Ids) -> None:
    if given_up:
        _end_sent(exchange, also=given_up)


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


def end_now(exchange: Exchange, *, may_raise: bool = True) -> None:
    """End the ids of the cookies that the request sent, and of those that it was given."""
    if not exchange.rules.revocation_lists:
        return
    also = dict(exchange.ledger.handed_out)
    issued = exchange.cutoff.issued
    if issued:
        also[issued.id] = issued.created
    writes.start(exchange, _end_sent, exchange, also, may_raise=may_raise)


def end_other(exchange: Exchange, ids: Ids) -> None:
    """For Django's `delete(key)`. The key may be anyone's, or an earlier one of this session's."""
    for id, created in ids.items():
        # If another request's logout came first, that must still stop this request's save.
        if _state(exchange, id, created) != "ended":
            _end_each(exchange, {id: created})


def report_unreadable(rules: Rules) -> None:
    """Warn that a session cannot be ended, because none of our codecs reads its cookie."""
    if rules.revocation_lists:  # Without a list, nobody expects another cookie to be ended.
        logger().warning(notices.UNREADABLE_KEY)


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


def _left_behind(exchange: Exchange, *, has_cookie: bool) -> Ids:
    """The ids that a Django store has handed out during the request, and has since given up.

    An id that is settled already is left out, so that it keeps its grace. A flush ends that too.
    """
    ledger = exchange.ledger
    left_behind = _given_up(exchange, ledger.handed_out, has_cookie=has_cookie)
    if exchange.draft.flushed:
        return left_behind
    settled = {*ledger.states, *_ids_in_use(exchange)}
    return {id: created for id, created in left_behind.items() if id not in settled}


def _state(exchange: Exchange, id: str, created: int) -> State:
    """The id's state across all lists, where "ended" outranks "replaced".

    An id that this request has itself listed counts as live, unless another has ended it since we
    replaced it.
    """
    listed_by_us_as = exchange.ledger.states.get(id)
    if listed_by_us_as == "ended":
        return "live"
    state: State = "live"
    for rlist in exchange.rules.revocation_lists:
        if marks.is_listed(rlist, id):
            if marks.state_of_listed(rlist, id) == "ended":
                return "ended"
            state = "replaced"
        # Past `max_lifetime` the list may have forgotten a logout. `cycle_id()` restarts that
        # lifetime, and so could bring an ended session back.
        if exchange.draft.cycled and time.time() >= marks.listed_until(rlist, created):
            return "ended"
    if listed_by_us_as == "replaced":
        return "live"
    return state


def _end_sent(exchange: Exchange, also: Ids, *, but_not: Container[str] = ()) -> None:
    """End the id of every authentic cookie that the client sent, and those in `also`.

    If only the session's own cookie ended, the next one in line would keep the client logged in.
    The ids in `but_not` are spared.
    """
    ids = {cookie.envelope.id: cookie.envelope.created for cookie in exchange.incoming.authentic}
    ids.update(also)
    _end_each(exchange, {id: created for id, created in ids.items() if id not in but_not})


def _end_each(exchange: Exchange, ids: Ids) -> None:
    incoming = exchange.incoming
    came_listed = [cookie.envelope.id for cookie in incoming.listed]
    for id, created in ids.items():
        if exchange.ledger.states.get(id) == "ended":
            continue
        may_be_listed = incoming.in_grace or id in came_listed
        for rlist in exchange.rules.revocation_lists:
            marks.end(rlist, id, created, may_be_listed=may_be_listed)
        exchange.ledger.note({id: "ended"})


def _replace_on_every_list(rules: Rules, id: str, created: int) -> bool:
    """Returns False if another request was first to put the id on any of the lists."""
    was_first = True
    for rlist in rules.revocation_lists:
        if not marks.replace(rlist, id, created):
            was_first = False
    return was_first
