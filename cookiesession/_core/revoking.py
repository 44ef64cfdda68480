"""Every rule about the revocation lists: when they are asked, and which ids go on them."""

import asyncio
from collections.abc import Mapping

from .._wire.times import LAST_SECOND, now, to_datetime
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrub
from . import notices
from .decision import Decision, Issue, Keep, Remove
from .exchange import Exchange
from .rules import Rules

Ids = Mapping[str, int]  # Session ids, each with the time when it was created.


def require_max_lifetime(config: CookieSessionConfig | None, field: str) -> None:
    if not (config and config.max_lifetime):
        raise ConfigError(
            f"revocations needs max_lifetime, which says how long an id stays listed. Give "
            f"{field} one: CookieSessionConfig(max_lifetime=timedelta(days=30))."
        )


def id_survives_clear(rules: Rules) -> bool:
    """With a list, `clear()` is a logout. So whatever is written after it needs a new id."""
    return not rules.revocation_lists


def is_listed(rules: Rules, id: str) -> bool:
    return any(each.store.is_revoked(id) for each in rules.revocation_lists)


def settle(exchange: Exchange, decision: Decision) -> bool:
    """Before a response changes the cookie, revoke the ids that it leaves behind.

    Returns False, and revokes nothing, if another request has revoked the session meanwhile. This
    response would put that ended session in the place of whatever the browser holds by now.
    """
    if type(decision) is Keep:
        return True
    is_logout = exchange.draft.flushed and type(decision) is Remove
    if not is_logout and _was_revoked_meanwhile(exchange, _ids_in_use(exchange)):
        return False
    if (
        type(decision) is Issue
        and not is_logout
        and _is_past_recall(exchange, _ids_in_use(exchange))
    ):
        return False
    if ends_an_id(exchange, decision):
        _revoke_all(exchange, _ids_left_behind(exchange, decision))
    return True


def ends_an_id(exchange: Exchange, decision: Decision) -> bool:
    return exchange.draft.flushed or bool(_ids_left_behind(exchange, decision))


def left_by_save(exchange: Exchange, old: Ids, is_kept: bool) -> Ids:
    """For a session that is saved outside a request: the ids that this save leaves behind."""
    kept = exchange.draft.id if is_kept else None
    return {} if exchange.draft.skipped else {id: at for id, at in old.items() if id != kept}


def supersede(exchange: Exchange, left: Ids) -> bool:
    """`settle`, for such a save."""
    if _was_revoked_meanwhile(exchange, left) or _is_past_recall(exchange, left):
        notices.REVOKED_MEANWHILE.report()
        exchange.draft.skip()
        return False
    _revoke_all(exchange, left)
    return True


def end_now(exchange: Exchange, also: Ids) -> None:
    """For a logout that no response of ours will carry.

    It raises what the list raises. But an event loop must not wait for the list, so there the work
    goes on in a thread, and a failure is logged.
    """
    if exchange.rules.revocation_lists and in_event_loop():
        asyncio.get_running_loop().run_in_executor(None, end_or_report, exchange, also)
    else:
        _revoke_all(exchange, also)


def end_or_report(exchange: Exchange, also: Ids) -> None:
    try:
        _revoke_all(exchange, also)
    except Exception as error:
        report_failure(error)


def revoke(rules: Rules, ids: Ids) -> None:
    for each in rules.revocation_lists:
        for id, created in ids.items():
            # Another copy of the cookie may expire later than the one that we saw, but no copy
            # outlives max_lifetime.
            each.store.revoke(id, to_datetime(min(created + each.max_lifetime, LAST_SECOND)))


def report_unreadable(rules: Rules) -> None:
    if rules.revocation_lists:  # Without one, nobody expects another cookie to be ended.
        notices.log.warning(notices.UNREADABLE_KEY)


def report_failure(error: Exception) -> None:
    scrub(error)
    notices.log.error(notices.STORE_FAILED, exc_info=error)


def in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _ids_in_use(exchange: Exchange) -> Ids:
    cookies = filter(None, [exchange.incoming.loaded, exchange.incoming.assigned])
    return {cookie.envelope.id: cookie.envelope.created for cookie in cookies}


def _ids_left_behind(exchange: Exchange, decision: Decision) -> Ids:
    kept = exchange.draft.id if type(decision) is Issue else None
    return {id: created for id, created in _ids_in_use(exchange).items() if id != kept}


def _was_revoked_meanwhile(exchange: Exchange, ids: Ids) -> bool:
    return any(is_listed(exchange.rules, id) for id in ids if id not in exchange.revoked)


def _is_past_recall(exchange: Exchange, ids: Ids) -> bool:
    """Whether a list may have forgotten one of these ids by now, so that its "no" means nothing."""
    lists = exchange.rules.revocation_lists
    return any(now() >= at + each.max_lifetime for at in ids.values() for each in lists)


def _revoke_all(exchange: Exchange, also: Ids) -> None:
    """Every cookie that the client sent ends, or the next in line would keep it logged in."""
    incoming = exchange.incoming
    sent = [cookie.envelope for cookie in incoming.authentic if cookie not in incoming.listed]
    ids = {**{envelope.id: envelope.created for envelope in sent}, **also}
    new = {id: created for id, created in ids.items() if id and id not in exchange.revoked}
    revoke(exchange.rules, new)
    exchange.revoked.update(new)
