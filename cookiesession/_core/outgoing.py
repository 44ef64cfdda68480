"""The way out: carrying a decision out, and reporting each change that could not be saved.

An adapter calls `commit` when the response's headers are about to go, and `finish` when the request
is over, whether or not there was a response.
"""

from functools import partial

from .._log import logger
from .._wire import headers as http
from .._wire import request as client
from .._wire import values
from .._wire.envelope import Envelope
from .._wire.headers import Headers
from .._wire.request import Request
from .._wire.structs import FrozenRedacted
from ..errors import CookieTooLargeError, EncodeError, scrub
from . import advice, clashes, fitting, notices, revoking, threads
from .cookies import STOCK_FORMAT, is_our_line
from .decision import (
    PLAIN_200,
    Contents,
    Decision,
    Issue,
    Keep,
    Remove,
    Response,
    contents_of,
    decide,
    is_idle,
    is_modified,
)
from .exchange import Data, Exchange
from .threads import InThread


class _Plan(FrozenRedacted, frozen=True, gc=False):
    contents: Contents
    decision: Decision
    envelope: Envelope | None = None  # If the decision is to issue a cookie: what it holds,
    value: str = ""  # and its sealed value.
    failed: bool = False  # The session cannot be saved, and our plain 500 replaces the response.


def commit(
    exchange: Exchange, data: Data, request: Request, status: int, headers: Headers
) -> tuple[Headers, bool]:
    """The response's headers, and whether the adapter must send our plain 500 with them.

    `headers` need hold only those for which `concerns_session` is true. It is never changed, and
    is returned itself when the session adds nothing.
    """
    usage = exchange.usage
    if why := exchange.incoming.no_session:
        exchange.cutoff.mark(True)
        if usage.written:
            why.report()
        return headers, False
    has_relevant = False
    for name, _ in headers:
        has_relevant = has_relevant or http.concerns_session(name)
    if not usage.written and is_idle(exchange, data):
        if has_relevant:
            clashes.check(exchange.rules, request, headers, has_plain_write=False)
        if not exchange.incoming.sent and (usage.accessed or status >= 400):
            advice.check_missing_cookie(exchange.rules, request)
        exchange.cutoff.mark(usage.accessed)
        return (http.with_session(headers, [], has_relevant) if usage.accessed else headers), False

    plan = _plan(exchange, data, request, status, headers if has_relevant else [])
    if exchange.rules.revocation_lists:
        plan = _ask_lists(exchange, plan, status)
    return _carry_out(exchange, plan, request, headers, has_relevant)


async def acommit(
    exchange: Exchange,
    data: Data,
    request: Request,
    status: int,
    headers: Headers,
    in_thread: InThread | None = None,
) -> tuple[Headers, bool]:
    """`commit`, for an event loop."""
    has_lists = exchange.rules.revocation_lists and not exchange.incoming.no_session
    if not has_lists or is_idle(exchange, data):
        return commit(exchange, data, request, status, headers)
    plan = _plan(exchange, data, request, status, headers)
    if not revoking.is_settled_at_once(exchange, plan.decision):
        # Another task may write while we wait, and that would be too late.
        exchange.cutoff.mark(True, plan.contents.json, plan.envelope)
        in_our_pool = partial(threads.run, writes=revoking.ends_an_id(exchange, plan.decision))
        plan = await (in_thread or in_our_pool)(_ask_lists, exchange, plan, status)
    return _carry_out(exchange, plan, request, headers, bool(headers))


def finish(exchange: Exchange, data: Data, *, streamed: bool = True) -> None:
    cutoff, usage = exchange.cutoff, exchange.usage
    if not cutoff.passed:  # The app ended without a response.
        cutoff.mark(True, b"")
        if exchange.draft.flushed and exchange.incoming.sent:
            logger().warning(notices.FLUSH_NOT_SENT)
            revoking.end_now(exchange, may_raise=False)
        elif is_modified(exchange, data):
            notices.NO_RESPONSE.report()
        return
    if streamed and usage.accessed and not cutoff.vary_is_settled:
        exchange.rules.once.warn(notices.LATE_READ)
    if (usage.watched or usage.needs_full_check) and _was_edited_after_cutoff(exchange, data):
        cutoff.note_late_write()


def cookie_value(exchange: Exchange, data: Data, *, can_split: bool = True) -> str:
    """What the client would hold after a plain 200 sent now, or "". Raises `EncodeError`."""
    contents, origin = contents_of(exchange, data), exchange.origin()
    decision, value = decide(exchange, contents, PLAIN_200), ""
    if type(decision) is Issue:
        plan = _seal(exchange, contents, decision, can_split=can_split)
        decision, value = plan.decision, plan.value
    elif decision.not_saved and decision.not_saved in (
        notices.EXPIRED,
        *notices.NEAR_A_CHANGE_OF_ID,
    ):
        decision.not_saved.report()
    return origin.value if origin and type(decision) is Keep else value


def _plan(exchange: Exchange, data: Data, request: Request, status: int, headers: Headers) -> _Plan:
    contents, response = contents_of(exchange, data), PLAIN_200
    clash = False
    if headers:
        has_plain_write = contents.change == "written" and not exchange.draft.cleared
        clash = clashes.check(exchange.rules, request, headers, has_plain_write=has_plain_write)
    if clash or status >= 500 or contents.change == "none":  # Else the details cannot matter.
        shared = bool(headers) and http.is_for_shared_caches(headers)
        response = Response(status, clash, not (shared or client.nobody_waits_for(request)))
    decision = decide(exchange, contents, response)
    if type(decision) is not Issue:
        return _Plan(contents, decision)
    try:
        return _seal(exchange, contents, decision)
    except EncodeError as error:
        logger().error("The session was not saved, and the response is a 500. %s", str(error))
        our_500 = Response(500, allows_upkeep=False)
        return _Plan(contents, decide(exchange, contents, our_500), failed=True)
    except Exception as error:  # From a user's own codec. `finish` will report what is lost.
        scrub(error)
        raise


def _ask_lists(exchange: Exchange, plan: _Plan, status: int) -> _Plan:
    try:
        if revoking.settle(exchange, plan.decision, plan.contents.change):
            return plan
    except Exception as error:
        revoking.report_failure(error)
        decision = Remove() if revoking.ends_an_id(exchange, plan.decision) else Keep()
        # If the app is sending a 500 of its own, that page will do.
        return _Plan(plan.contents, decision, failed=plan.failed or status != 500)
    too_late = decide(exchange, plan.contents, Response(revoked_meanwhile=True))
    return _Plan(plan.contents, too_late, failed=plan.failed)


def _carry_out(
    exchange: Exchange, plan: _Plan, request: Request, headers: Headers, has_relevant: bool
) -> tuple[Headers, bool]:
    decision, lines = plan.decision, []
    if type(decision) is Issue:
        lines = _set_lines(exchange, decision, plan.value, request)
    elif decision.not_saved and not plan.failed:
        decision.not_saved.report()
    if type(decision) is Remove:
        lines = _removal_lines(exchange, decision)
    if plan.failed:
        lines = [*filter(_survives_our_500, http.values_of(headers, "set-cookie")), *lines]
        clearing = [header for header in headers if header[0].lower() == "clear-site-data"]
        headers = [*http.ERROR_HEADERS, *clearing]
    needs_vary = bool(lines) or exchange.usage.accessed
    exchange.cutoff.mark(needs_vary, plan.contents.json, plan.envelope, lines)
    return (http.with_session(headers, lines, has_relevant) if needs_vary else headers), plan.failed


def _seal(exchange: Exchange, contents: Contents, issue: Issue, *, can_split: bool = True) -> _Plan:
    """Raises `EncodeError` if a change cannot be saved."""
    rules, draft = exchange.rules, exchange.draft
    envelope = Envelope(
        draft.id or draft.ensure_id(),
        draft.created,
        issue.saved,
        issue.expires,
        issue.session_expiry,
        issue.framework_expiry,
        contents.json or values.dumps(contents.data, rules.convert),  # This says what is wrong.
    )
    try:
        value = fitting.cookie_value(rules, envelope, can_split=can_split)
    except CookieTooLargeError as error:
        if contents.change == "written":
            raise
        # No write is lost and the client's cookie still works, so the request succeeds.
        rules.once.warn("An unchanged session keeps its old cookie. %s", str(error))
        return _Plan(contents, Keep())
    return _Plan(contents, issue, envelope, value)


def _set_lines(exchange: Exchange, issue: Issue, value: str, request: Request) -> list[str]:
    rules, sent = exchange.rules, exchange.incoming.sent
    lifetime = "" if issue.max_age is None else f"; Max-Age={issue.max_age}"
    if lifetime and rules.sends_expires:
        lifetime += f"; Expires={http.http_date(issue.expires)}"
    lines, size = rules.cookie.set(value, lifetime, sent), len(value)
    if rules.earlier:
        lines = _earlier_removal_lines(exchange) + lines
        size = sum(map(len, lines))
    advice.check_size(rules, request, sent, size)
    if not sent:
        advice.check_first_cookie(rules, request)
    return lines


def _removal_lines(exchange: Exchange, remove: Remove) -> list[str]:
    rules, sent, cookie = exchange.rules, exchange.incoming.sent, exchange.rules.cookie
    if remove.for_upkeep and cookie.name in sent and STOCK_FORMAT.fullmatch(sent[cookie.name][0]):
        rules.once.warn(notices.FRAMEWORK_COOKIE, cookie.name, rules.spell(name=...))
    if not rules.earlier:
        return cookie.remove_sent(sent)
    if not sent:  # The browser may still hold an earlier cookie that is on another path.
        elsewhere = [earlier for earlier in rules.earlier if earlier.path != cookie.path]
        return [line for earlier in elsewhere for line in earlier.remove_all(sent)]
    # A logout also removes the cookie that another request may have moved to our name meanwhile.
    current = cookie.remove_sent(sent) if remove.for_upkeep else cookie.remove_all(sent)
    return _earlier_removal_lines(exchange) + current


def _earlier_removal_lines(exchange: Exchange) -> list[str]:
    """They go before the current cookie's line, in case a browser takes two scopes for one."""
    sent = exchange.incoming.sent
    return [line for earlier in exchange.rules.earlier for line in earlier.remove_all(sent)]


def _survives_our_500(line: str) -> bool:
    """The app's removal of a cookie may be part of a logout, and so may an inner session's line."""
    return http.is_removal(line) or is_our_line(line)


def _was_edited_after_cutoff(exchange: Exchange, data: Data) -> bool:
    """Whether the app has changed a list or a dict in place since the headers went."""
    json, origin = exchange.cutoff.json, exchange.origin()
    if json == b"" or not exchange.usage.could_differ_unseen():
        return False
    try:
        before = json or (origin.envelope.json if origin else None)
        return exchange.usage.compare(data, before, exchange.rules.convert)[1]
    except EncodeError:
        return True
