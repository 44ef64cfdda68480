"""The way in: which of a request's cookies, if any, becomes its session.

A client may send several cookies of our name. The session is the first one that is authentic, has
not expired, is on no revocation list, and passes `validate`. `authenticate` makes the first of
these checks on every cookie. `judge` makes the others, on one authentic cookie at a time. Just
before that, a cookie loses any spent single-use keys, so that `validate` does not see them either.
"""

import time
from collections.abc import Sequence
from typing import Literal

from msgspec.structs import replace

from .._wire.envelope import Envelope
from ..config import BROWSER_LIMIT
from ..errors import DecodeError, MalformedCookieError, SessionExpiredError, SessionRevokedError
from . import checks, notices, threads
from .cookies import MAX_CANDIDATES, Sent
from .exchange import Incoming
from .revoking import ids, single_use
from .rules import Rules
from .sealer import Opened, detached, is_codec_failure
from .threads import InThread

NO_COOKIE = Incoming(sent={})
EXCLUDED = Incoming(sent={}, no_session=notices.EXCLUDED)
UNCHECKED = Incoming(sent={}, no_session=notices.UNCHECKED)

Verdict = Literal[
    "accepted",
    "in grace",  # It has been replaced, and is accepted only thanks to `cycle_grace`.
    "expired",
    "listed",  # It is on a revocation list.
    "just ended",  # The same, and a request has ended it within `cycle_grace`.
    "invalid",  # `validate` refused it.
    "invalid in grace",  # The same, and a login has replaced it within `cycle_grace`.
]
ACCEPTED = ("accepted", "in grace")
LISTED = ("listed", "just ended", "invalid in grace")


def choose(rules: Rules, sent: Sent) -> Incoming:
    """Judge the authentic cookies in turn, until one is accepted.

    If a revocation list or `validate` raises, so does this, and no session is opened.
    """
    authentic, error = authenticate(rules, sent)
    if not authentic:
        return Incoming(sent, authentic, error=error)

    best = authentic[0]
    if best.token:
        best = single_use.hide_if_spent(rules, best)
    verdict = judge(rules, best.envelope)
    if verdict == "accepted":  # Nearly every request ends here, so it takes the shortest way.
        return Incoming(sent, authentic, loaded=best)

    so_far = Incoming(sent, authentic, error=error)
    so_far = after_verdict(so_far, best, verdict)
    untried = authentic[1:]
    while untried and not so_far.loaded:
        cookie = single_use.hide_if_spent(rules, untried.pop(0))
        verdict = judge(rules, cookie.envelope)
        so_far = after_verdict(so_far, cookie, verdict)
    return so_far


async def achoose(rules: Rules, sent: Sent, in_thread: InThread) -> Incoming:
    """`choose`, for an event loop."""
    authentic, error = authenticate(rules, sent)
    so_far = Incoming(sent, authentic, error=error)
    for cookie in authentic:
        if cookie.token:
            cookie = await _for_lists(rules, in_thread)(single_use.hide_if_spent, rules, cookie)
        verdict = await ajudge(rules, cookie.envelope, in_thread)
        so_far = after_verdict(so_far, cookie, verdict)
        if so_far.loaded:
            break
    return so_far


def after_verdict(so_far: Incoming, cookie: Opened, verdict: Verdict) -> Incoming:
    """What has become of the request's cookies, now that one more has been judged."""
    if verdict in ACCEPTED:
        return Incoming(
            sent=so_far.sent,
            authentic=so_far.authentic,
            loaded=cookie,
            listed=so_far.listed,
            in_grace=verdict == "in grace",
        )
    if not is_codec_failure(so_far.error):  # That error stays, because its cookie may be good.
        so_far = replace(so_far, error=_refusal(verdict))
    if verdict in LISTED:
        return replace(
            so_far,
            listed=[*so_far.listed, cookie],
            in_grace=so_far.in_grace or verdict == "invalid in grace",
            just_ended=so_far.just_ended or verdict == "just ended",
        )
    return so_far


def _refusal(verdict: Verdict) -> DecodeError:
    if verdict in LISTED:
        return SessionRevokedError("The session's id is on the revocation list.")
    if verdict == "expired":
        return SessionExpiredError("The session has expired.")
    return SessionRevokedError("validate refused the session.")


def judge(rules: Rules, envelope: Envelope) -> Verdict:
    """Whether an authentic cookie is accepted now."""
    # A cookie that was saved in the future is fine: the issuer's clock may be ahead of ours.
    if time.time() >= envelope.expires:
        return "expired"
    if not (rules.revocation_lists or rules.validators):
        return "accepted"
    verdict = ids.verdict(rules, envelope.id)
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
    if not ids.is_live_at_once(rules, envelope.id):
        verdict = await _for_lists(rules, in_thread)(ids.verdict, rules, envelope.id)
    if verdict in LISTED:
        return verdict
    for validate in rules.validators:
        if not await checks.apasses(validate, envelope, in_thread):
            return _refused_by_validate(verdict)
    return _unless_expired(envelope, verdict)


def _for_lists(rules: Rules, in_thread: InThread) -> InThread:
    """The function with which to ask the lists in a thread.

    A backend that the app wrote may need its framework's thread. Ours do not, and stay off it,
    because all of a process's sockets may be sharing that one thread.
    """
    if all(each.abilities.is_ours for each in rules.revocation_lists):
        return threads.run
    return in_thread


def _refused_by_validate(verdict_of_lists: Verdict) -> Verdict:
    """In its grace, a login has just set a newer cookie, which this request must leave alone."""
    if verdict_of_lists == "in grace":
        return "invalid in grace"
    return "invalid"


def _unless_expired(envelope: Envelope, verdict: Verdict) -> Verdict:
    """Check the expiry a second time, after the lists and `validate` have answered.

    A list forgets an id once its cookies have expired, which may have happened while we waited.
    """
    if time.time() >= envelope.expires:
        return "expired"
    return verdict


def authenticate(rules: Rules, sent: Sent) -> tuple[list[Opened], DecodeError | None]:
    """The authentic cookies, best first, and the error of the first cookie that is not authentic.

    If a codec failed on any cookie, that is the error instead, because that cookie may be good.
    """
    found: list[Opened] = []
    error: DecodeError | None = None
    for name in rules.by_name:
        if name not in sent:
            continue
        for value in sent[name][:MAX_CANDIDATES]:
            is_split_or_odd = len(value) > BROWSER_LIMIT or "~" in value or not value.isascii()
            if is_split_or_odd:
                result = _open_split_or_odd(rules, sent, name, value)
            else:
                result = rules.sealer.open(value, name)
            if type(result) is Opened:
                found.append(under_current_rules(rules, result))
            elif error is None or is_codec_failure(result):
                error = result
    if len(found) > 1 or rules.earlier:
        found = _best_first(rules, found)
    if not found and error is None:  # The client sent only later parts, such as "session~1".
        error = MalformedCookieError("The first part of a split cookie is missing.")
    return found, error


def envelopes_in(rules: Rules, value: str | None) -> list[Envelope]:
    """What a value holds if it is authentic under one of our names, expired or not."""
    if not value:
        return []
    found, _ = authenticate(rules, {name: [value] for name in rules.by_name})
    return [cookie.envelope for cookie in found]


def under_current_rules(rules: Rules, cookie: Opened) -> Opened:
    """The cookie with its token set apart, and an earlier end if the settings now give it one."""
    if rules.single_use:
        cookie = single_use.take_token(rules, cookie)
    envelope = cookie.envelope
    end = rules.lifetimes.deadline(envelope, cookie.data, envelope.saved)
    if end < envelope.expires:
        return replace(cookie, envelope=replace(envelope, expires=end))
    return cookie


def _open_split_or_odd(rules: Rules, sent: Sent, name: str, first: str) -> Opened | DecodeError:
    """Open a value that may be the first part of a split cookie, too long, or not ASCII."""
    position = sent[name].index(first)
    try:
        value = rules.by_name[name].join(sent, position)
    except DecodeError as error:
        return detached(error)
    if len(value) > rules.read_limit or not value.isascii():
        return MalformedCookieError("The cookie is too long, or is not ASCII.")
    return rules.sealer.open(value, name)


def _best_first(rules: Rules, found: list[Opened]) -> list[Opened]:
    """The cookies under the current name come first, and then those under each earlier name."""
    ordered: list[Opened] = []
    for name in rules.by_name:
        ordered += _best_first_of_name(rules, found, name)
    return ordered


def _best_first_of_name(rules: Rules, found: list[Opened], name: str) -> Sequence[Opened]:
    """The cookies of one name, best first.

    Those that may be under an earlier name, domain or path become stale: they are due to be issued
    again under the current ones.
    """
    same_name = [cookie for cookie in found if cookie.name == name]
    if len(same_name) < 2 and name == rules.cookie.name:
        return same_name
    # The current name is in `previous` too, if only the cookie's scope has changed.
    is_in_previous = any(earlier.name == name for earlier in rules.earlier)
    if not is_in_previous:
        rules.once.warn(notices.DUPLICATE, name, rules.spell(previous=[...]))
        return same_name
    # A request does not say which domain or path a cookie has, so the latest save wins. Between
    # two of the same second the last wins, because browsers send the older cookie first.
    oldest_first = sorted(same_name, key=lambda cookie: cookie.envelope.saved)
    return [replace(cookie, stale=True) for cookie in reversed(oldest_first)]
