"""The Flask extension under the WSGI middleware: two layers that share one session.

The middleware has opened the session, and will save it. The extension can add codecs that read,
checks and limits, and nothing that loosens. Code between the two may already have used the session.
"""

import contextlib
import dataclasses
from functools import lru_cache
from typing import TypeVar

from msgspec.structs import replace

from .._core import incoming, notices, revoking
from .._core.exchange import Exchange, Incoming
from .._core.lifetimes import Lifetimes
from .._core.manager import begin
from .._core.rules import Rules
from .._core.sealer import Opened, Sealer
from .._core.usage import Usage
from .._wire import values
from .._wire.request import Request
from .._wire.times import SESSION_END, Policy
from ..errors import EncodeError
from ..session import Session, attach, exchange_of

_Item = TypeVar("_Item")


def join(session: Session, inner: Rules, request: Request) -> None:
    """Put the middleware's session under the extension's rules too."""
    before = exchange_of(session)
    if inner in before.rules.inner_layers or before.incoming.no_session:
        return
    rules = _stacked(before.rules, inner)
    # If a check raises, an error handler finds an empty session, and the cookie is left alone.
    arrived = incoming.UNCHECKED
    try:
        arrived = _choose_again(before, rules, request)
    finally:
        after = replace(before, rules=rules, incoming=arrived)
        was, now = before.origin(), after.origin()
        attach(session, after)
        if (was and was.value) != (now and now.value):
            _refill(session, was_refused=was is not None)
        elif after.draft.cleared and now and after.draft.id == now.envelope.id:
            after.draft.clear(revoking.id_survives_clear(rules))  # There may be a list now.


def step_aside(session: Session) -> None:
    """The extension has no session on this path, so it has not checked the cookie.

    Refreshing the cookie would get round its limits, and clearing it could remove one that only
    its codec reads.
    """
    exchange = exchange_of(session)
    rules, arrived = _without_upkeep(exchange.rules), replace(exchange.incoming, error=None)
    attach(session, replace(exchange, rules=rules, incoming=arrived))


def convert_now(session: Session) -> None:
    """The middleware saves after Flask's request context has gone, which `convert` may need."""
    exchange = exchange_of(session)
    for key, value in list(dict.items(session)) if exchange.usage.could_differ_unseen() else ():
        try:
            values.dumps({"": value})
        except EncodeError:
            with contextlib.suppress(EncodeError):  # The middleware reports it.
                session[key] = values.loads(values.dumps({"": value}, exchange.rules.convert))[""]


def _choose_again(before: Exchange, rules: Rules, request: Request) -> Incoming:
    """What the outer layer refused stays refused, and no check is asked about a cookie twice."""
    outer, old = before.rules, before.incoming
    first = old.authentic.index(old.loaded) if old.loaded else len(old.authentic)
    untried = [*old.authentic[first:], *_newly_read(rules, old)]
    untried = [incoming.under_current_limits(rules, cookie) for cookie in untried]
    so_far = Incoming(
        old.sent,
        authentic=[*old.authentic[:first], *untried],
        error=old.error,
        listed=old.listed,
        just_ended=old.just_ended,
    )
    for cookie in untried:
        was_accepted = old.loaded is not None and cookie is untried[0]
        checks = _without_checks_of(outer, rules) if was_accepted else rules
        if before.draft.flushed:  # A check that raised would stop the logout.
            checks = _without_checks_of(rules, rules)
        verdict = incoming.judge(checks, cookie.envelope)
        if was_accepted and old.in_grace:
            verdict = "in grace" if verdict in incoming.ACCEPTED else "just listed"
        so_far = incoming.after_verdict(so_far, cookie, verdict, request)
        if so_far.loaded:
            break
    return so_far


@lru_cache(maxsize=256)
def _without_checks_of(asked: Rules, rules: Rules) -> Rules:
    lists = rules.revocation_lists[len(asked.revocation_lists) :]
    validators = rules.validators[len(asked.validators) :]
    return dataclasses.replace(rules, revocation_lists=lists, validators=validators)


def _newly_read(rules: Rules, old: Incoming) -> list[Opened]:
    """The cookies that only the extension's codec can read, such as Flask's stock one."""
    if len(old.authentic) == sum(map(len, old.sent.values())):
        return []
    known = [cookie.value for cookie in old.authentic]
    return [each for each in incoming.authenticate(rules, old.sent)[0] if each.value not in known]


def _refill(session: Session, was_refused: bool) -> None:
    """The session now comes from another cookie, or from none.

    What the app has done so far is done again to that cookie. But changes to a session that has
    just been refused are dropped, or its data would live on.
    """
    exchange = exchange_of(session)
    old, usage, loaded = exchange.draft, exchange.usage, exchange.incoming.loaded
    written = {} if was_refused else dict(dict.items(session))
    if was_refused and usage.written:
        notices.REFUSED_INSIDE.report()
    fresh = begin(exchange.rules, exchange.incoming).draft
    draft = replace(fresh, forced=old.forced, skipped=old.skipped)
    if old.cleared:
        draft.clear(revoking.id_survives_clear(exchange.rules))
    if old.cycled and not was_refused:
        draft.cycle_id()
    if old.expiry_set and not was_refused:
        draft = replace(draft, expiry_set=True, session_expiry=old.session_expiry)

    data = loaded.data if loaded and not old.cleared else {}
    kept = {key: value for key, value in data.items() if key not in usage.popped}
    usage = Usage(accessed=usage.accessed) if was_refused else usage
    usage = replace(usage, written=usage.written or len(kept) < len(data))
    dict.clear(session)
    dict.update(session, kept | written)
    attach(session, replace(exchange, draft=draft, usage=usage))


@lru_cache(maxsize=256)
def _stacked(outer: Rules, inner: Rules) -> Rules:
    others = _merged((outer.sealer.codec, *outer.sealer.others), (inner.sealer.codec,))[1:]
    return dataclasses.replace(
        outer,
        sealer=Sealer(outer.sealer.codec, outer.once, others),
        lifetimes=_stricter(outer.lifetimes, inner.lifetimes),
        revocation_lists=_merged(outer.revocation_lists, inner.revocation_lists),
        validators=_merged(outer.validators, inner.validators),
        convert=outer.convert or inner.convert,
        sends_expires=outer.sends_expires or inner.sends_expires,
        serves_a_framework=True,
        does_upkeep=True,
        inner_layers=(*outer.inner_layers, inner),
    )


@lru_cache(maxsize=256)
def _without_upkeep(rules: Rules) -> Rules:
    return dataclasses.replace(rules, does_upkeep=False)


def _merged(outer: tuple[_Item, ...], inner: tuple[_Item, ...]) -> tuple[_Item, ...]:
    return (*outer, *(item for item in inner if item not in outer))


def _stricter(outer: Lifetimes, inner: Lifetimes) -> Lifetimes:
    # A refresh lengthens a session. So the inner one counts only if no other layer set an expiry.
    sets_the_only_expiry = inner.configured and not (outer.configured or outer.caps)
    refresher = inner if sets_the_only_expiry else outer
    return dataclasses.replace(
        outer,
        default=_shortest(outer.default or SESSION_END, inner.default),
        permanent=_shortest(outer.permanent, inner.permanent),
        max_lifetime=min(outer.max_lifetime, inner.max_lifetime),
        refresh_after=outer.refresh_after or refresher.refresh_after,
        always_save=outer.always_save or refresher.always_save,
        caps=(*outer.caps, inner.configured) if inner.configured else outer.caps,
    )


def _shortest(*policies: Policy | None) -> Policy | None:
    return min(filter(None, policies), key=lambda policy: policy.seconds, default=None)
