"""The way in: which of a request's cookies, if any, becomes its session.

A client may send several cookies of our name. The session is the first one that is authentic, has
not expired, is on no revocation list, and passes `validate`.
"""

import time
from collections.abc import Sequence
from typing import Literal

from msgspec.structs import replace

from .._wire import request as client
from .._wire.envelope import Envelope
from .._wire.request import Request
from ..config import BROWSER_LIMIT
from ..errors import DecodeError, MalformedCookieError, SessionExpiredError, SessionRevokedError
from . import checks, notices, revoking, threads
from .cookies import MAX_CANDIDATES, Sent
from .exchange import Incoming
from .rules import Rules
from .sealer import Opened, detached, is_codec_failure
from .threads import InThread

NO_COOKIE = Incoming({})
EXCLUDED = Incoming({}, no_session=notices.EXCLUDED)
UNCHECKED = Incoming({}, no_session=notices.UNCHECKED)

Verdict = Literal[
    "accepted",
    "in grace",  # It has been replaced, and is accepted only thanks to `cycle_grace`.
    "expired",
    "listed",  # It is on a revocation list.
    "just listed",  # The same, since less than `cycle_grace`.
    "invalid",  # `validate` refused it.
]
ACCEPTED = ("accepted", "in grace")
LISTED = ("listed", "just listed")


def choose(rules: Rules, sent: Sent, request: Request) -> Incoming:
    """If a revocation list or `validate` raises, so does this, and no session is opened."""
    authentic, error = authenticate(rules, sent)
    so_far = Incoming(sent, authentic, error=error)
    for cookie in authentic:
        so_far = after_verdict(so_far, cookie, judge(rules, cookie.envelope), request)
        if so_far.loaded:
            break
    return so_far


async def achoose(rules: Rules, sent: Sent, request: Request, in_thread: InThread) -> Incoming:
    """`choose`, for an event loop."""
    authentic, error = authenticate(rules, sent)
    so_far = Incoming(sent, authentic, error=error)
    for cookie in authentic:
        verdict = await ajudge(rules, cookie.envelope, in_thread)
        so_far = after_verdict(so_far, cookie, verdict, request)
        if so_far.loaded:
            break
    return so_far


def after_verdict(so_far: Incoming, cookie: Opened, verdict: Verdict, request: Request) -> Incoming:
    """What has become of the request's cookies, now that one more has been judged."""
    if verdict in ACCEPTED:
        in_grace = verdict == "in grace"
        return Incoming(
            so_far.sent, so_far.authentic, loaded=cookie, listed=so_far.listed, in_grace=in_grace
        )
    if verdict in LISTED:
        # A page that the user asks for is no late poll. The browser has missed the response that
        # ended the cookie, as after a double click on "Log out", and needs a new session.
        is_late = verdict == "just listed" and not client.is_users_own_navigation(request)
        return replace(
            so_far,
            error=SessionRevokedError("The session's id is on the revocation list."),
            listed=[*so_far.listed, cookie],
            just_ended=so_far.just_ended or is_late,
        )
    if verdict == "expired":
        return replace(so_far, error=SessionExpiredError("The session has expired."))
    return replace(so_far, error=SessionRevokedError("validate refused the session."))


def judge(rules: Rules, envelope: Envelope) -> Verdict:
    """Whether an authentic cookie is accepted now."""
    # A cookie that was saved in the future is fine: the issuer's clock may be ahead of ours.
    if time.time() >= envelope.expires:
        return "expired"
    if not (rules.revocation_lists or rules.validators):
        return "accepted"
    verdict = revoking.verdict(rules, envelope.id)
    if verdict in LISTED:
        return verdict
    for validate in rules.validators:
        if not checks.passes(validate, envelope):
            return _refused_by_validate(verdict)
    return _unless_expired(envelope, verdict)


async def ajudge(rules: Rules, envelope: Envelope, in_thread: InThread) -> Verdict:
    """`judge`, for an event loop."""
    if time.time() >= envelope.expires:
        return "expired"
    verdict: Verdict = "accepted"
    if not revoking.is_live_at_once(rules, envelope.id):
        # Only the app's own code needs its framework's thread, which all sockets may be sharing.
        run = in_thread
        if all(each.is_ours for each in rules.revocation_lists):
            run = threads.run
        verdict = await run(revoking.verdict, rules, envelope.id)
    if verdict in LISTED:
        return verdict
    for validate in rules.validators:
        if not await checks.apasses(validate, envelope, in_thread):
            return _refused_by_validate(verdict)
    return _unless_expired(envelope, verdict)


def _refused_by_validate(verdict_of_lists: Verdict) -> Verdict:
    """A cookie in its grace has a successor, which neither a removal nor a write may hit."""
    if verdict_of_lists == "in grace":
        return "just listed"
    return "invalid"


def _unless_expired(envelope: Envelope, verdict: Verdict) -> Verdict:
    """Asked again, because a list forgets an id once its cookies have expired, perhaps just now."""
    if time.time() >= envelope.expires:
        return "expired"
    return verdict


def authenticate(rules: Rules, sent: Sent) -> tuple[list[Opened], DecodeError | None]:
    """The authentic cookies, best first, and what was wrong with the first of the others."""
    found: list[Opened] = []
    error: DecodeError | None = None
    for name in rules.by_name:
        for value in sent[name][:MAX_CANDIDATES] if name in sent else ():
            if len(value) > BROWSER_LIMIT or "~" in value or not value.isascii():
                result = _open_split_or_odd(rules, sent, name, value)
            else:
                result = rules.sealer.open(value, name)
            if type(result) is Opened:
                found.append(under_current_limits(rules, result))
            else:
                error = result if error is None or is_codec_failure(result) else error
    if len(found) > 1 or rules.earlier:
        found = [each for name in rules.by_name for each in _best_first(rules, found, name)]
    if not (found or error):
        error = MalformedCookieError("The first part of a split cookie is missing.")
    return found, error


def envelopes_in(rules: Rules, value: str | None) -> list[Envelope]:
    """What a value holds if it is authentic under one of our names, expired or not."""
    found = authenticate(rules, {name: [value] for name in rules.by_name})[0] if value else ()
    return [cookie.envelope for cookie in found]


def under_current_limits(rules: Rules, cookie: Opened) -> Opened:
    """Today's settings can shorten the life of a cookie already issued, but not lengthen it."""
    envelope = cookie.envelope
    end = rules.lifetimes.deadline(envelope, cookie.data, envelope.saved)
    if end < envelope.expires:
        return replace(cookie, envelope=replace(envelope, expires=end))
    return cookie


def _open_split_or_odd(rules: Rules, sent: Sent, name: str, first: str) -> Opened | DecodeError:
    try:
        value = rules.by_name[name].join(sent, sent[name].index(first))
    except DecodeError as error:
        return detached(error)
    if len(value) > rules.read_limit or not value.isascii():
        return MalformedCookieError("The cookie is too long, or is not ASCII.")
    return rules.sealer.open(value, name)


def _best_first(rules: Rules, found: list[Opened], name: str) -> Sequence[Opened]:
    """The cookies of one name. Those that may be under an earlier name or scope become stale."""
    same_name = [cookie for cookie in found if cookie.name == name]
    if len(same_name) < 2 and name == rules.cookie.name:
        return same_name
    if not any(cookie.name == name for cookie in rules.earlier):
        rules.once.warn(notices.DUPLICATE, name, rules.spell(previous=[...]))
        return same_name
    # A request does not say which domain or path a cookie has, so the latest save wins. Between
    # two of the same second the last wins, because browsers send the older cookie first.
    oldest_first = sorted(same_name, key=lambda cookie: cookie.envelope.saved)
    return [replace(cookie, stale=True) for cookie in reversed(oldest_first)]
