"""The way out: carrying a decision out, and reporting each change that could not be saved.

An adapter calls `commit` when the response's headers are about to go, and `finish` when the request
is over, whether or not there was a response.

Most requests leave the cookie alone, and `commit` is done with those at once. Any other takes three
steps. `_plan` asks `decide` what to do, and seals the new cookie. `_ask_lists` lets the revocation
lists overrule that plan. `_carry_out` turns the plan into headers.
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
from . import advice, clashes, fitting, notices, threads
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
from .revoking import ids, single_use, writes
from .threads import InThread

# `cookie_value` logs an unsaved change only for these reasons.
_LOGGED_BY_COOKIE_VALUE = (notices.EXPIRED, notices.IN_GRACE)


class _Plan(FrozenRedacted, frozen=True, gc=False):
    """A decision, with all that is needed to carry it out."""

    contents: Contents
    decision: Decision
    envelope: Envelope | None = None  # What the new cookie holds, if one is to be issued.
    value: str = ""  # That envelope, sealed.
    failed: bool = False  # The session cannot be saved, and our plain 500 replaces the response.


def commit(
    exchange: Exchange, data: Data, request: Request, status: int, headers: Headers
) -> tuple[Headers, bool]:
    """The response's headers, and whether the adapter must send our plain 500 with them.

    A header is "relevant" if `concerns_session` is true of its name, and an adapter may leave the
    others out. We never change the list `headers`. If the session adds nothing, we return it.
    """
    usage = exchange.usage
    no_session = exchange.incoming.no_session
    if no_session:
        exchange.cutoff.reach(vary=True)
        if usage.written:
            no_session.report()
        return headers, False

    has_relevant = False
    for name, _ in headers:
        if http.concerns_session(name):
            has_relevant = True
            break

    # The fast path: the cookie stays as it is, and at most `Vary` is added.
    if not usage.written and is_idle(exchange, data):
        if has_relevant:
            clashes.check(exchange.rules, request, headers, has_plain_write=False)
        may_have_needed_a_cookie = usage.accessed or status >= 400
        if may_have_needed_a_cookie and not exchange.incoming.sent:
            advice.check_missing_cookie(exchange.rules, request)
        exchange.cutoff.reach(vary=usage.accessed)
        if usage.accessed:
            headers = http.with_session(headers, [], has_relevant)
        return headers, False

    plan = _plan(exchange, data, request, status, headers, has_relevant=has_relevant)
    if exchange.rules.revocation_lists:
        plan = _ask_lists(exchange, plan, status)
    return _carry_out(exchange, plan, request, headers, has_relevant=has_relevant)


async def acommit(
    exchange: Exchange,
    data: Data,
    request: Request,
    status: int,
    headers: Headers,
    in_thread: InThread | None = None,
) -> tuple[Headers, bool]:
    """`commit`, for an event loop. The lists are asked with `in_thread`, or else in our pool."""
    has_lists = exchange.rules.revocation_lists and not exchange.incoming.no_session
    if not has_lists or is_idle(exchange, data):
        return commit(exchange, data, request, status, headers)

    has_relevant = bool(headers)
    plan = _plan(exchange, data, request, status, headers, has_relevant=has_relevant)
    has_token = single_use.has_token(exchange)
    if has_token or not ids.is_settled_at_once(exchange, plan.decision):
        # The cookie is sealed, so what another task writes while we wait comes too late.
        exchange.cutoff.reach(vary=True, json=plan.contents.json, issued=plan.envelope)
        if in_thread is None:
            may_write = has_token or ids.ends_an_id(exchange, plan.decision)
            in_thread = partial(threads.run, writes=may_write)
        plan = await in_thread(_ask_lists, exchange, plan, status)
    return _carry_out(exchange, plan, request, headers, has_relevant=has_relevant)


def finish(exchange: Exchange, data: Data, *, streamed: bool = True) -> None:
    """Log what came too late for the response, or was lost because there was none.

    `streamed` says that the body may have been made after the headers went. Only then can a late
    read of the session have affected it.
    """
    cutoff = exchange.cutoff
    usage = exchange.usage
    if not cutoff.passed:
        _finish_without_response(exchange, data)
        return
    lacks_vary = usage.accessed and not cutoff.vary_is_settled
    if lacks_vary and streamed:
        exchange.rules.once.warn(notices.LATE_READ)
    app_holds_a_reference = usage.watched or usage.needs_full_check
    if app_holds_a_reference and _was_edited_after_cutoff(exchange, data):
        cutoff.note_late_write()
    if cutoff.has_late_write:
        single_use.spend_unsaved(exchange, data)


def cookie_value(exchange: Exchange, data: Data, *, can_split: bool = True) -> str:
    """What the client would hold after a plain 200 sent now, or "". Raises `EncodeError`."""
    contents = contents_of(exchange, data)
    origin = exchange.origin()
    decision = decide(exchange, contents, PLAIN_200)
    value = ""
    if type(decision) is Issue:
        plan = _seal(exchange, contents, decision, can_split=can_split)
        decision = plan.decision
        value = plan.value
    elif decision.not_saved in _LOGGED_BY_COOKIE_VALUE:
        decision.not_saved.report()
    if origin and type(decision) is Keep:
        return origin.value
    return value


# The three steps of a commit.


def _plan(
    exchange: Exchange,
    data: Data,
    request: Request,
    status: int,
    headers: Headers,
    *,
    has_relevant: bool,
) -> _Plan:
    """Decide what happens to the cookie, and seal the new one if there is one."""
    contents = contents_of(exchange, data)
    has_clash = False
    if has_relevant:
        has_plain_write = contents.change == "written" and not exchange.draft.cleared
        has_clash = clashes.check(exchange.rules, request, headers, has_plain_write=has_plain_write)

    # An ordinary change is decided as for a plain 200, so we need not look at the response.
    response = PLAIN_200
    response_matters = has_clash or status >= 500 or contents.change == "none"
    if response_matters:
        serves = client.purpose(request)
        if has_relevant and http.is_for_shared_caches(headers):
            serves = "asset"
        response = Response(status=status, sets_our_name=has_clash, serves=serves)

    decision = decide(exchange, contents, response)
    if type(decision) is not Issue:
        return _Plan(contents, decision)
    try:
        return _seal(exchange, contents, decision)
    except EncodeError as error:
        logger().error("The session was not saved, and the response is a 500. %s", str(error))
        our_500 = Response(status=500, serves="asset")
        return _Plan(contents, decide(exchange, contents, our_500), failed=True)
    except Exception as error:  # From a user's own codec. `finish` will report what is lost.
        scrub(error)
        raise


def _seal(exchange: Exchange, contents: Contents, issue: Issue, *, can_split: bool = True) -> _Plan:
    """The plan that issues this cookie. Raises `EncodeError` if a change cannot be saved."""
    rules = exchange.rules
    draft = exchange.draft
    # Data that cannot be stored has no JSON. Trying again raises the error that says why.
    json = contents.json or values.dumps(contents.data, rules.convert)
    if rules.single_use:
        json = single_use.with_token(exchange, contents.data, json)
    envelope = Envelope(
        id=draft.ensure_id(),
        created=draft.created,
        saved=issue.saved,
        expires=issue.expires,
        session_expiry=issue.session_expiry,
        framework_expiry=issue.framework_expiry,
        json=json,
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


def _ask_lists(exchange: Exchange, plan: _Plan, status: int) -> _Plan:
    """List the tokens and ids that the request gives up. Return the plan, or what overrules it."""
    try:
        if not single_use.settle(exchange, plan.decision, plan.contents):
            plan = _overruled(exchange, plan, Response(spent_meanwhile=True))
        if not ids.settle(exchange, plan.decision, plan.contents.change):
            plan = _overruled(exchange, plan, Response(revoked_meanwhile=True))
    except Exception as error:
        writes.report_failure(error)
        return _after_list_failure(exchange, plan, status)
    return plan


def _overruled(exchange: Exchange, plan: _Plan, response: Response) -> _Plan:
    decision = decide(exchange, plan.contents, response)
    return _Plan(plan.contents, decision, failed=plan.failed)


def _after_list_failure(exchange: Exchange, plan: _Plan, status: int) -> _Plan:
    """Nothing is saved and the response is a 500. A login or a logout still removes the cookie."""
    failed = plan.failed or status != 500  # If the app is sending a 500 of its own, that will do.
    if ids.ends_an_id(exchange, plan.decision):
        return _Plan(plan.contents, Remove(), failed=failed)
    return _Plan(plan.contents, Keep(), failed=failed)


def _carry_out(
    exchange: Exchange, plan: _Plan, request: Request, headers: Headers, *, has_relevant: bool
) -> tuple[Headers, bool]:
    """Turn the plan into what `commit` returns, and log a change that it drops."""
    decision = plan.decision
    if type(decision) is Issue:
        lines = _set_lines(exchange, decision, plan.value, request)
    else:
        if decision.not_saved and not plan.failed:  # A failure has been logged already.
            decision.not_saved.report()
        lines = []
        if type(decision) is Remove:
            lines = _removal_lines(exchange, decision)

    if plan.failed:
        lines = _lines_that_survive_our_500(headers) + lines
        headers = _headers_of_our_500(headers)

    needs_vary = bool(lines) or exchange.usage.accessed
    exchange.cutoff.reach(
        vary=needs_vary, json=plan.contents.json, issued=plan.envelope, lines=lines
    )
    if needs_vary:
        headers = http.with_session(headers, lines, has_relevant)
    return headers, plan.failed


# Set-Cookie lines. An "earlier" cookie is one with a name or scope from the config's `previous`.


def _set_lines(exchange: Exchange, issue: Issue, value: str, request: Request) -> list[str]:
    """The lines that set the new cookie, and remove every earlier one."""
    rules = exchange.rules
    sent = exchange.incoming.sent
    lifetime = ""
    if issue.max_age is not None:
        lifetime = f"; Max-Age={issue.max_age}"
        if rules.sends_expires:
            lifetime += f"; Expires={http.http_date(issue.expires)}"
    lines = rules.cookie.set(value, lifetime, sent)
    size = len(value)
    if rules.earlier:
        lines = _earlier_removal_lines(exchange) + lines
        size = sum(map(len, lines))  # The removals count towards a server's limit too.
    advice.check_size(rules, request, sent, size)
    if not sent:
        advice.check_first_cookie(rules, request)
    return lines


def _removal_lines(exchange: Exchange, remove: Remove) -> list[str]:
    """The lines that remove the current cookie, and every earlier one."""
    rules = exchange.rules
    sent = exchange.incoming.sent
    cookie = rules.cookie
    if remove.for_upkeep and _has_a_frameworks_cookie(exchange):
        rules.once.warn(notices.FRAMEWORK_COOKIE, cookie.name, rules.spell(name=...))
    if not rules.earlier:
        return cookie.remove_sent(sent)

    if not sent:  # The browser may still hold an earlier cookie that is on another path.
        lines = []
        for earlier in rules.earlier:
            if earlier.path != cookie.path:
                lines += earlier.remove_all(sent)
        return lines

    if remove.for_upkeep:
        return _earlier_removal_lines(exchange) + cookie.remove_sent(sent)
    # A logout also removes the cookie that another request may have moved to our name meanwhile.
    return _earlier_removal_lines(exchange) + cookie.remove_all(sent)


def _earlier_removal_lines(exchange: Exchange) -> list[str]:
    """The lines that remove every earlier cookie.

    Put them before the current cookie's line. A browser may take an earlier scope and the current
    one for the same, and would then remove the cookie that it has just been given.
    """
    lines = []
    for earlier in exchange.rules.earlier:
        lines += earlier.remove_all(exchange.incoming.sent)
    return lines


def _has_a_frameworks_cookie(exchange: Exchange) -> bool:
    """Whether the first cookie of our name looks like a Flask, Django or Starlette session."""
    sent = exchange.incoming.sent
    name = exchange.rules.cookie.name
    return name in sent and STOCK_FORMAT.fullmatch(sent[name][0]) is not None


# Our plain 500, which keeps whatever in the app's response may be part of a logout.


def _lines_that_survive_our_500(headers: Headers) -> list[str]:
    """The app's removals of cookies, and the lines of another session of ours inside this one."""
    lines = http.values_of(headers, "set-cookie")
    return [line for line in lines if http.is_removal(line) or is_our_line(line)]


def _headers_of_our_500(headers: Headers) -> Headers:
    clearing = [(name, value) for name, value in headers if name.lower() == "clear-site-data"]
    return [*http.ERROR_HEADERS, *clearing]


# When the request is over.


def _finish_without_response(exchange: Exchange, data: Data) -> None:
    """No cookie can be set or removed. But a token can still be spent, and an id be ended."""
    exchange.cutoff.reach(vary=True, json=b"")
    single_use.spend_unsaved(exchange, data)
    if exchange.draft.flushed and exchange.incoming.sent:
        logger().warning(notices.FLUSH_NOT_SENT)
    elif is_modified(exchange, data):
        notices.NO_RESPONSE.report()
    if exchange.draft.flushed:
        ids.end_now(exchange, may_raise=False)


def _was_edited_after_cutoff(exchange: Exchange, data: Data) -> bool:
    """Whether the app has changed a list or a dict in place since the headers went."""
    before = exchange.cutoff.json
    if before == b"":  # The session held nothing that could be edited.
        return False
    if not exchange.usage.could_differ_unseen():
        return False
    origin = exchange.origin()
    if before is None and origin:  # The data was still as the client sent it.
        before = origin.envelope.json
    try:
        _, changed = exchange.usage.compare(data, before, exchange.rules.convert)
    except EncodeError:
        return True
    return changed
