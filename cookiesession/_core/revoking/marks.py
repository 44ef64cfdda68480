"""How the entries on one list spell what has become of an id or a token.

A backend can only list an id, and say whether one is listed. It cannot hold a state, or take an
entry back. So replaced and ended ids are listed alike, and further entries tell them apart. Such an
entry is a *mark*: a hash of the id and one of the words below.

A backend may keep an entry for longer than it was asked to, so a *timed* mark holds the time
itself. Time is cut into periods as long as the grace, and the number of the current period is
hashed into the mark. A reader looks only for the marks of the periods around its own. Without a
`cycle_grace` there are no timed marks.

A login and a logout may list one id at the same moment. If neither noticed the other, the id would
count as merely replaced, and the logout would be undone. So a logout first lists the id, and then
looks for a login's marks. A login does one of two things. If the backend can, it writes the id and
its marks in one step, which fails if the id is listed. Otherwise it first writes `_LOGIN_BEGAN`,
and then looks for the id. Each side writes before it looks, so at least one sees the other. A login
that sees the logout is not saved, and a logout that sees the login adds `_LOGOUT_WINS`.
"""

import hashlib
import math
import time
from datetime import datetime
from typing import Literal

from ..._wire import b64
from ..._wire.times import LAST_SECOND, to_datetime
from .backend import RevocationList

State = Literal["live", "replaced", "ended"]  # `ids` explains them.
_Entries = dict[str, datetime]  # Ids and marks to list, each with the time until which it stays.

# The marks. Their words are part of the list's format, so they never change.
_LOGIN_BEGAN = "replacing"  # A login is about to list the id.
_BY_A_LOGIN = "replaced"  # A login listed the id. A listed id without this mark is ended.
# A logout came as well, which overrules the login. An operator's `revoke` writes no mark, so it
# changes nothing for an id that is replaced already.
_LOGOUT_WINS = "ended"
_RECENT_LOGIN = "grace"  # Timed: the id was replaced a moment ago.
_RECENT_LOGOUT = "ending"  # Timed: the id was ended a moment ago.
_SPENT = "spent"  # This one is not about an id, but about a token of `single_use`.

_LOGIN_BEGAN_SECONDS = 300  # How long that mark stays. It must outlast a login's writes.
_MARK_BYTES = 16  # As many as a session's id has.


# Asking.


def is_listed(rlist: RevocationList, id: str) -> bool:
    return rlist.backend.is_revoked(id)


def state_of_listed(rlist: RevocationList, id: str) -> State:
    """The state of an id that is on the list."""
    is_revoked = rlist.backend.is_revoked
    if is_revoked(_mark(id, _BY_A_LOGIN)) and not is_revoked(_mark(id, _LOGOUT_WINS)):
        return "replaced"
    return "ended"


def was_just_replaced(rlist: RevocationList, id: str) -> bool:
    return _has_recent_mark(rlist, id, _RECENT_LOGIN)


def was_just_ended(rlist: RevocationList, id: str) -> bool:
    return _has_recent_mark(rlist, id, _RECENT_LOGOUT)


def is_spent(rlist: RevocationList, token: str) -> bool:
    return rlist.backend.is_revoked(_mark(token, _SPENT))


def listed_until(rlist: RevocationList, created: int) -> int:
    """The time until which an id stays listed.

    Another cookie with that id may expire later than the one we saw, but none outlives this.
    """
    return min(created + rlist.max_lifetime, LAST_SECOND)


# Writing.


def end(rlist: RevocationList, id: str, created: int, *, may_be_listed: bool = False) -> None:
    """List the id as ended. `may_be_listed` says that it may have been on the list for a while."""
    backend = rlist.backend
    until = to_datetime(listed_until(rlist, created))
    recent_logout = _timed_mark(rlist, id, _RECENT_LOGOUT)

    # An id that is listed already is not listed again, which would renew its timed mark.
    was_listed = may_be_listed and backend.is_revoked(id)
    if not was_listed:
        # The id goes last, so nobody finds it without its mark.
        entries = {**recent_logout, id: until}
        has_a_mark = len(entries) > 1
        is_written = has_a_mark and _revoke_together(rlist, id, entries)
        if not is_written:
            _revoke_each(rlist, entries)

    # If a login has replaced the id, or is doing so now, its marks must be overruled.
    login_marks = (_mark(id, _LOGIN_BEGAN), _mark(id, _BY_A_LOGIN))
    if not any(map(backend.is_revoked, login_marks)):
        return
    logout_wins = _mark(id, _LOGOUT_WINS)
    if not backend.is_revoked(logout_wins):
        if was_listed:  # It was only replaced until now, so it has no such mark yet.
            _revoke_each(rlist, recent_logout)
        backend.revoke(logout_wins, until)


def replace(rlist: RevocationList, id: str, created: int) -> bool:
    """List the id as replaced. Returns False if another request has listed it first."""
    until = to_datetime(listed_until(rlist, created))
    entries = {
        _mark(id, _BY_A_LOGIN): until,
        **_timed_mark(rlist, id, _RECENT_LOGIN),
        id: until,  # The id goes last, so nobody finds it without its marks.
    }
    was_first = _revoke_together(rlist, id, entries)
    if was_first is not None:
        return was_first

    # The backend writes one entry at a time, so we announce the login before we look for a logout.
    began_until = to_datetime(math.ceil(time.time()) + _LOGIN_BEGAN_SECONDS)
    rlist.backend.revoke(_mark(id, _LOGIN_BEGAN), began_until)
    if rlist.backend.is_revoked(id):
        return False
    _revoke_each(rlist, entries)
    return True


def spend(rlist: RevocationList, token: str) -> bool:
    """List the token as spent. Returns False if another request has done so first."""
    spent = _mark(token, _SPENT)
    # The cookies that hold this token were created by now, and so end within `max_lifetime`.
    until = to_datetime(listed_until(rlist, created=math.ceil(time.time())))
    was_first = _revoke_together(rlist, spent, {spent: until})
    if was_first is not None:
        return was_first
    if rlist.backend.is_revoked(spent):
        return False
    rlist.backend.revoke(spent, until)
    return True


def _revoke_together(rlist: RevocationList, id: str, entries: _Entries) -> bool | None:
    """Write all the entries in one step, and return True.

    Nothing is written if the id is listed already, which gives False, or if the backend cannot
    write them in one step, which gives None.
    """
    if rlist.abilities.revoke_together is None:
        return None
    return rlist.abilities.revoke_together(id, entries)


def _revoke_each(rlist: RevocationList, entries: _Entries) -> None:
    for entry, until in entries.items():
        rlist.backend.revoke(entry, until)


# Spelling a mark.


def _timed_mark(rlist: RevocationList, id: str, word: str) -> _Entries:
    """The entry that says what happens to the id now. There is none without a grace."""
    if not rlist.grace:
        return {}
    period = _period(rlist)
    end_of_next_period = math.ceil((period + 2) * rlist.grace)
    return {_mark_in_period(rlist, id, word, period): to_datetime(end_of_next_period)}


def _has_recent_mark(rlist: RevocationList, id: str, word: str) -> bool:
    """A timed mark counts in its own period and in the next, so it lasts at least one grace.

    It also counts in the one before, for a machine whose clock is behind the writer's.
    """
    current = _period(rlist)
    for period in (current, current - 1, current + 1):
        if rlist.backend.is_revoked(_mark_in_period(rlist, id, word, period)):
            return True
    return False


def _period(rlist: RevocationList) -> int:
    """The number of the current period. Each is as long as the grace."""
    return math.floor(time.time() / rlist.grace)


def _mark_in_period(rlist: RevocationList, id: str, word: str, period: int) -> str:
    return _mark(id, f"{word} {rlist.grace} {period}")


def _mark(id: str, word: str) -> str:
    """A mark has the shape of a session's id, so any backend has room for it."""
    digest = hashlib.sha256(f"cookiesession {word} {id}".encode()).digest()
    return b64.encode(digest[:_MARK_BYTES])
