"""The way out: carrying a decision out, by sealing the cookie and revoking what it ends."""

import asyncio
from typing import Any

from .._wire import request as asked
from .._wire import values
from .._wire.envelope import Envelope
from .._wire.request import Request
from .._wire.times import now
from ..config import SameSite
from ..errors import CookieTooLargeError, EncodeError, scrub
from . import notices
from .decision import Decision, Draft, Issue, Keep, Remove, Response, decide
from .notices import log
from .reception import Reception
from .rules import Rules

NEAR_PROXY_BUFFER = 3500  # Of nginx's 4096, which the status line and all other headers share.


def deliver(
    reception: Reception, draft: Draft, response: Response, request: Request
) -> tuple[list[str], bool]:
    """The Set-Cookie lines, and whether the response must become the plain 500."""
    rules, arrival, value, failed = reception.rules, reception.arrival(), "", False
    decision = decide(arrival, draft, response, rules.lifetimes, now())
    try:
        if type(decision) is Issue:
            decision, value = seal(decision, draft.data, rules)
    except EncodeError as error:
        log.error("The session was not saved, and the response is a 500. %s", str(error))
        failure = Response(500, allows_upkeep=False)
        decision, failed = decide(arrival, draft, failure, rules.lifetimes, now()), True
    if rules.revocation_lists and type(decision) is not Keep:
        decision, store_failed = _consult_lists(decision, reception, draft)
        failed |= store_failed and response.status != 500  # The app's own 500 will do.

    if type(decision) is Issue:
        lines = rules.set_lines(decision, value, reception.sent)
        if (size := sum(map(len, lines)) if rules.earlier else len(value)) > NEAR_PROXY_BUFFER:
            rules.once.warn(notices.NEAR_PROXY_LIMIT, size)
        if not reception.sent:
            _ask_why_none_came(rules, request)
        return lines, failed
    if decision.loss and not failed:
        decision.loss.report()
    if type(decision) is Remove:
        return rules.removal_lines(decision.asked, reception.sent), failed
    return [], failed


def seal(issue: Issue, data: dict[Any, Any], rules: Rules) -> tuple[Decision, str]:
    """The decision as it now stands, and the cookie's value. Raises `EncodeError`."""
    if not issue.envelope.json:
        issue.envelope.json = values.dumps(data, rules.convert)  # This says what is wrong.
    try:
        return issue, rules.sealer.seal(issue.envelope, rules.cookie, rules.compress_over)
    except CookieTooLargeError as error:
        if issue.asked:
            raise
        # No write is lost and the client's cookie still works, so the request succeeds.
        rules.once.warn("An unchanged session keeps its old cookie. %s", str(error))
        return Keep(), ""


def _ask_why_none_came(rules: Rules, request: Request) -> None:
    if rules.config.secure and asked.is_plain_http_on_loopback(request):
        rules.once.warn(notices.SECURE_OVER_HTTP)
    if rules.config.same_site is SameSite.STRICT and asked.is_cross_site_navigation(request):
        rules.once.warn(notices.STRICT_WITHHELD)


def _consult_lists(
    decision: Issue | Remove, reception: Reception, draft: Draft
) -> tuple[Decision, bool]:
    rules = reception.rules
    olds = [loaded.envelope for loaded in (reception.loaded, reception.assigned) if loaded]
    kept = decision.envelope.id if type(decision) is Issue else None
    left = [old for old in olds if old.id != kept]
    ends = draft.flushed or left
    is_logout = draft.flushed and type(decision) is Remove
    try:
        if not is_logout and was_revoked_meanwhile(reception, *olds):
            return decide(
                "good", draft, Response(revoked_meanwhile=True), rules.lifetimes, now()
            ), False
        if ends:
            _revoke(reception, *left)
    except Exception as error:
        _report(error)
        return Remove(True) if ends else Keep(), True
    return decision, False


def was_revoked_meanwhile(reception: Reception, *olds: Envelope) -> bool:
    """Asked again, or a slow request would put an ended session in its successor's place."""
    live = {old.id: old for old in olds if old.id not in reception.ended}.values()
    return not all(each.passes(old) for each in reception.rules.revocation_lists for old in live)


def _revoke(reception: Reception, *also: Envelope) -> None:
    """Every cookie that the client sent ends, or the next in line would keep it logged in."""
    sent = [loaded.envelope for loaded in reception.authentic if not loaded.listed]
    by_id = {each.id: each for each in [*sent, *also] if each.id and each.id not in reception.ended}
    for revocations in reception.rules.revocation_lists:
        for envelope in by_id.values():
            revocations.add(envelope)
    reception.ended = reception.ended.union(by_id)


def revoke_now(reception: Reception, *also: Envelope) -> None:
    """For a logout that no response will carry. Raises what the list raises, where it can."""
    if reception.rules.revocation_lists and in_event_loop():
        asyncio.get_running_loop().run_in_executor(None, revoke_or_report, reception, *also)
    else:
        _revoke(reception, *also)


def revoke_or_report(reception: Reception, *also: Envelope) -> None:
    try:
        _revoke(reception, *also)
    except Exception as error:
        _report(error)


def _report(error: Exception) -> None:
    scrub(error)
    log.error(notices.STORE_FAILED, exc_info=error)


def in_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
