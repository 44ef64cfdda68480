"""The Flask extension under the WSGI middleware: two layers that share one session.

The middleware is the outer layer. It has opened the session, and will save it. The extension is the
inner layer. It can add checks, limits and a codec for reading, but can loosen nothing.

When the request reaches the extension, `join` stacks the rules of both layers, and chooses among
the request's cookies again. That may give another answer: the extension may refuse the cookie that
the middleware accepted, or read one that the middleware could not. Code between the two layers may
already hold the session and have used it, so that same object is refilled from the new cookie.
"""

import contextlib
import dataclasses
from functools import lru_cache
from typing import TypeVar

from msgspec.structs import replace

from .._core import incoming, notices
from .._core.draft import Draft
from .._core.exchange import Exchange, Incoming
from .._core.lifetimes import Lifetimes
from .._core.manager import begin
from .._core.revoking import ids, single_use
from .._core.revoking.known_keys import with_known
from .._core.rules import Rules
from .._core.sealer import Opened, Sealer
from .._core.usage import Usage
from .._wire import values
from .._wire.times import SESSION_END, Policy
from ..errors import EncodeError
from ..session import Session, attach, exchange_of

_Item = TypeVar("_Item")
_ANY_KEY = ""  # `values.dumps` takes a whole session, so a lone value needs a key.


def join(session: Session, inner: Rules) -> None:
    """Put the middleware's session under the extension's rules, `inner`, as well as its own."""
    before = exchange_of(session)
    has_joined = inner in before.rules.inner_layers
    if has_joined or before.incoming.no_session:
        return
    rules = _stacked(before.rules, inner)
    # If a list or `validate` raises, `arrived` stays UNCHECKED. An error handler then finds an
    # empty session, and the cookie is left alone.
    arrived = incoming.UNCHECKED
    try:
        arrived = _choose_again(before, rules)
    finally:
        _switch(session, before, replace(before, rules=rules, incoming=arrived))


def step_aside(session: Session) -> None:
    """Keep the middleware from refreshing or clearing a cookie that the extension has not checked.

    This is for a path on which the extension has no session. A refresh would get round the
    extension's limits, and clearing could remove a cookie that only the extension's codec reads.
    """
    exchange = exchange_of(session)
    rules = _without_upkeep(exchange.rules)
    arrived = replace(exchange.incoming, error=None)
    attach(session, replace(exchange, rules=rules, incoming=arrived))


def convert_now(session: Session) -> None:
    """Replace each value that cannot be stored with what `convert` makes of it.

    `convert` may need Flask's request context, which has gone by the time the middleware saves.
    """
    exchange = exchange_of(session)
    if not exchange.usage.could_differ_unseen():
        return
    for key, value in list(dict.items(session)):
        if not _can_be_stored(value):
            # The middleware meets the same error as it saves, and logs it.
            with contextlib.suppress(EncodeError):
                session[key] = _converted(value, exchange.rules)


def _can_be_stored(value: object) -> bool:
    try:
        values.dumps({_ANY_KEY: value})
    except EncodeError:
        return False
    return True


def _converted(value: object, rules: Rules) -> object:
    """The value as the next request would read it."""
    json = values.dumps({_ANY_KEY: value}, rules.convert)
    return values.loads(json)[_ANY_KEY]


# Choosing the cookie again.


def _choose_again(before: Exchange, rules: Rules) -> Incoming:
    """Choose among the request's cookies under `rules`, which are those of both layers.

    What the outer layer refused stays refused, and no check is asked about a cookie twice.
    """
    old = before.incoming
    # The outer layer tried the cookies in order, so it refused all before the one that it loaded.
    refused_count = len(old.authentic)
    if old.loaded:
        refused_count = [cookie.value for cookie in old.authentic].index(old.loaded.value)
    refused = old.authentic[:refused_count]
    candidates = [*old.authentic[refused_count:], *_newly_read(rules, old)]
    candidates = [incoming.under_current_rules(rules, cookie) for cookie in candidates]

    so_far = Incoming(
        old.sent,
        authentic=[*refused, *candidates],
        error=old.error,
        listed=old.listed,
        in_grace=old.in_grace and not old.loaded,
        just_ended=old.just_ended,
    )
    for cookie in candidates:
        was_accepted = old.loaded is not None and cookie is candidates[0]
        if not before.draft.flushed:  # An error from a list would stop the logout.
            cookie = single_use.hide_if_spent(rules, cookie)
        verdict = _judge_again(before, rules, cookie, was_accepted=was_accepted)
        so_far = incoming.after_verdict(so_far, cookie, verdict)
        if so_far.loaded:
            break
    return so_far


def _judge_again(
    before: Exchange, rules: Rules, cookie: Opened, *, was_accepted: bool
) -> incoming.Verdict:
    """Judge one cookie under `rules`. `was_accepted` says that the outer layer loaded it."""
    if before.draft.flushed:
        # Leave out every list and `validate`, because an error from one would stop the logout.
        rules = _without_checks_of(rules, rules)
    elif was_accepted:  # It has passed the outer layer's checks already.
        rules = _without_checks_of(before.rules, rules)
    verdict = incoming.judge(rules, cookie.envelope)

    # The outer layer may have found that a login has just replaced this cookie. Our verdict must
    # still say so, even if we refuse it, or a removal or a write could hit the login's new cookie.
    if was_accepted and before.incoming.in_grace:
        if verdict in incoming.ACCEPTED:
            return "in grace"
        return "invalid in grace"
    return verdict


@lru_cache(maxsize=256)
def _without_checks_of(asked: Rules, rules: Rules) -> Rules:
    """`rules` without the lists and validators of `asked`. In `rules`, those must come first."""
    lists = rules.revocation_lists[len(asked.revocation_lists) :]
    validators = rules.validators[len(asked.validators) :]
    return dataclasses.replace(rules, revocation_lists=lists, validators=validators)


def _newly_read(rules: Rules, old: Incoming) -> list[Opened]:
    """The cookies that only the extension's codec can read, such as Flask's stock one."""
    sent_count = sum(map(len, old.sent.values()))
    if len(old.authentic) == sent_count:
        return []
    known = [cookie.value for cookie in old.authentic]
    authentic, _ = incoming.authenticate(rules, old.sent)
    return [cookie for cookie in authentic if cookie.value not in known]


# Bringing the session into line with that choice.


def _switch(session: Session, before: Exchange, after: Exchange) -> None:
    """Give the session the exchange `after`, and refill it if that has chosen another cookie."""
    old_origin = before.origin()
    new_origin = after.origin()
    attach(session, after)
    if _value_of(old_origin) != _value_of(new_origin):
        _refill(session, was_refused=old_origin is not None)
        return
    if old_origin and new_origin:  # Only now may we know that some of its keys are single-use.
        for key in old_origin.data.keys() - new_origin.data.keys():
            dict.pop(session, key, None)
    # `clear()` keeps the id only if there is no revocation list. If the app has called it already,
    # only the outer layer's lists counted. So we repeat it under the rules of both layers.
    has_kept_id = new_origin is not None and after.draft.id == new_origin.envelope.id
    if after.draft.cleared and has_kept_id:
        after.draft.clear(keep_id=ids.id_survives_clear(after.rules))


def _value_of(cookie: Opened | None) -> str | None:
    if cookie is None:
        return None
    return cookie.value


def _refill(session: Session, *, was_refused: bool) -> None:
    """Fill the session again, because it comes from another cookie than before, or from none.

    The app's changes so far are made again on the new cookie's data. `was_refused` says that the
    session came from a cookie that the extension has just refused. The changes are then dropped,
    because they could carry that cookie's data on.
    """
    exchange = exchange_of(session)
    usage = exchange.usage
    written = {}
    if not was_refused:
        written = dict(dict.items(session))
    elif usage.written:
        notices.REFUSED_INSIDE.report()
    draft = _draft_again(exchange, was_refused=was_refused)

    loaded = exchange.incoming.loaded
    data = {}
    if loaded and not exchange.draft.cleared:
        data = loaded.data
    # A key that the app has popped must go from this cookie too, even if the pop found nothing.
    kept = {key: value for key, value in data.items() if key not in usage.popped}
    has_lost_a_key = len(kept) < len(data)

    if was_refused:
        usage = Usage(accessed=usage.accessed)
    usage = replace(usage, written=usage.written or has_lost_a_key)
    dict.clear(session)
    dict.update(session, kept | written)
    attach(session, replace(exchange, draft=draft, usage=usage))


def _draft_again(exchange: Exchange, *, was_refused: bool) -> Draft:
    """A draft for the new cookie, with the calls that the app has made so far, such as `clear`."""
    old = exchange.draft
    fresh = begin(exchange.rules, exchange.incoming).draft
    draft = replace(fresh, forced=old.forced, skipped=old.skipped)
    if old.cleared:
        draft.clear(keep_id=ids.id_survives_clear(exchange.rules))
    if was_refused:
        return draft
    if old.cycled:
        draft.cycle_id()
    if old.expiry_set:
        draft = replace(draft, expiry_set=True, session_expiry=old.session_expiry)
    return draft


# The rules of both layers together.


@lru_cache(maxsize=256)
def _stacked(outer: Rules, inner: Rules) -> Rules:
    outer_codecs = (outer.sealer.codec, *outer.sealer.others)
    writer, *readers = _merged(outer_codecs, (inner.sealer.codec,))
    lists = _merged(outer.revocation_lists, inner.revocation_lists)
    single_use_keys: tuple[str, ...] = ()
    if lists:  # Even if only the middleware has one.
        single_use_keys = with_known(_merged(outer.single_use, inner.single_use))
    return dataclasses.replace(
        outer,
        sealer=Sealer(writer, outer.once, tuple(readers)),
        lifetimes=_stricter(outer.lifetimes, inner.lifetimes),
        revocation_lists=lists,
        single_use=single_use_keys,
        validators=_merged(outer.validators, inner.validators),
        convert=outer.convert or inner.convert,
        sends_expires=outer.sends_expires or inner.sends_expires,
        serves_a_framework=True,
        does_upkeep=True,
        inner_layers=(*outer.inner_layers, inner),
    )


@lru_cache(maxsize=256)
def _without_upkeep(rules: Rules) -> Rules:
    """These rules, but the cookie of an unchanged session is never issued again."""
    return dataclasses.replace(rules, does_upkeep=False)


def _merged(outer: tuple[_Item, ...], inner: tuple[_Item, ...]) -> tuple[_Item, ...]:
    added = [item for item in inner if item not in outer]
    return (*outer, *added)


def _stricter(outer: Lifetimes, inner: Lifetimes) -> Lifetimes:
    """The lifetimes of both layers together, in which the shorter of each limit holds."""
    # A refresh lengthens a session. So the inner layer's wish for one counts only if that layer has
    # set an expiry and no other layer has.
    refresh_after = outer.refresh_after
    always_save = outer.always_save
    outer_has_expiry = outer.configured or outer.caps
    if inner.configured and not outer_has_expiry:
        refresh_after = refresh_after or inner.refresh_after
        always_save = always_save or inner.always_save

    caps = outer.caps
    if inner.configured:
        caps = (*caps, inner.configured)

    return dataclasses.replace(
        outer,
        default=_shortest(outer.default or SESSION_END, inner.default),
        permanent=_shortest(outer.permanent, inner.permanent),
        max_lifetime=min(outer.max_lifetime, inner.max_lifetime),
        refresh_after=refresh_after,
        always_save=always_save,
        caps=caps,
    )


def _shortest(*policies: Policy | None) -> Policy | None:
    given = [policy for policy in policies if policy is not None]
    return min(given, key=lambda policy: policy.seconds, default=None)
