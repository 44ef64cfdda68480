"""Single-use keys: once a request has changed any of them, no older cookie shows them again.

A client can always send an older cookie of its session. With a mailed code in it, that would let
the client use the code twice, or take back each wrong guess.

So a cookie that holds single-use keys also holds one random *token* for all of them. The token
stands for the values that they have in that cookie. A request that changes, adds or removes any of
the keys *spends* the token by putting it on the revocation lists, and the keys that remain get a
new one. A cookie whose token is spent is still accepted, but without its single-use keys.

The token is spent even if the change is not saved, as after a 5xx, because the view has already
used the values. If two requests try to spend one token, only the first may save its change.

The token travels in the session's data, which releases without this feature carry along. We take it
out as the cookie arrives, and put it back as the new one is sealed, so the app never sees it.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

from msgspec.structs import replace

from ..._wire import values
from ..decision import Contents, Decision, Issue, Keep, contents_of
from ..draft import random_id
from ..exchange import Data, Exchange
from ..rules import Rules
from ..sealer import Opened
from . import marks, writes

TOKEN_KEY = "_single_use"  # noqa: S105 (it is a key's name, and no secret)


# As a cookie arrives.


def take_token(rules: Rules, cookie: Opened) -> Opened:
    """The cookie, with its token moved from the data to the field `token`."""
    if cookie.token:  # An outer layer has done so.
        return cookie
    token = cookie.data.get(TOKEN_KEY)
    if token is not None:
        cookie = _without(cookie, [TOKEN_KEY])
    elif not _keys_in(rules, cookie.data):
        return cookie
    # A cookie from before the setting has no token, so its id serves as one.
    is_a_token = isinstance(token, str) and token.isascii() and token != ""
    if not is_a_token:
        token = cookie.envelope.id
    return replace(cookie, token=token)


def hide_if_spent(rules: Rules, cookie: Opened) -> Opened:
    """The cookie as the app may see it. This asks the lists only if it has a token."""
    if not (cookie.token and _is_spent(rules, cookie.token)):
        return cookie
    cookie = _without(cookie, _keys_in(rules, cookie.data))
    return replace(cookie, token=None, keys_hidden=True)


def _without(cookie: Opened, keys: Iterable[str]) -> Opened:
    """The cookie as if it had never held these keys, so that their absence is no change."""
    data = values.loads(cookie.envelope.json)
    for key in keys:
        del data[key]
    envelope = replace(cookie.envelope, json=values.dumps(data))
    return replace(cookie, envelope=envelope, data=data)


# As the session is saved.


def with_token(exchange: Exchange, data: Data, json: bytes) -> bytes:
    """The JSON for a new cookie: the session's, and the token for its single-use keys, if any."""
    token = _matching_token(exchange, json)
    if token is None:
        if not _keys_in(exchange.rules, data):
            return json
        token = random_id()
        exchange.ledger.note_token(token, json)
    return values.dumps({**values.loads(json), TOKEN_KEY: token})


def settle(exchange: Exchange, decision: Decision, contents: Contents) -> bool:
    """Spend the tokens that the view has outdated. Returns whether the decision may stand."""
    was_first = spend(exchange, _outdated(exchange, contents.json))
    if type(decision) is Keep:
        return True
    if not was_first:
        return False

    # A request that left the keys alone must not overwrite the cookie of one that has changed them
    # meanwhile. A login or a fresh start may, because the user has asked for it.
    draft = exchange.draft
    if type(decision) is not Issue or draft.cycled or draft.cleared:
        return True
    received_and_kept = _unspent_tokens(exchange).keys() - exchange.ledger.tokens.keys()
    return not any(_is_spent(exchange.rules, token) for token in received_and_kept)


def has_token(exchange: Exchange) -> bool:
    """Whether `settle` may have to ask the lists."""
    return bool(_unspent_tokens(exchange))


# Where no response of ours will follow: after the headers, or outside a request.


def outdated(exchange: Exchange, data: Data) -> list[str]:
    """The tokens whose keys the app has changed."""
    if not has_token(exchange):
        return []
    return _outdated(exchange, contents_of(exchange, data).json)


def spend_unsaved(exchange: Exchange, data: Data, *, may_raise: bool = False) -> None:
    """Spend the tokens for a change that will not be saved. It does not matter who was first."""
    for token in outdated(exchange, data):
        writes.start(exchange, _spend_on_every_list, exchange.rules, token, may_raise=may_raise)
        exchange.ledger.note_spent(token)


# One request's tokens.


def _unspent_tokens(exchange: Exchange) -> dict[str, bytes]:
    """The tokens that the request has received or made, and has not spent.

    Each comes with the JSON of the session in which it stood.
    """
    tokens = {}
    for cookie in (exchange.incoming.loaded, exchange.incoming.assigned):
        if cookie and cookie.token:
            tokens[cookie.token] = cookie.envelope.json
    tokens.update(exchange.ledger.tokens)
    for token in exchange.ledger.spent:
        tokens.pop(token, None)
    return tokens


def _matching_token(exchange: Exchange, json: bytes) -> str | None:
    """The token that stands for the single-use keys as they are in `json`, if there is one."""
    if not json:  # The session is empty, or holds a value that cannot be stored.
        return None
    for token, json_then in _unspent_tokens(exchange).items():
        now = _json_of_keys(exchange.rules, json)
        then = _json_of_keys(exchange.rules, json_then)
        if now == then or values.differ_only_in_order(now, then):
            return token
    return None


def _outdated(exchange: Exchange, json: bytes) -> list[str]:
    matching = _matching_token(exchange, json)
    return [token for token in _unspent_tokens(exchange) if token != matching]


def spend(exchange: Exchange, tokens: list[str]) -> bool:
    """Returns False if another request was first. It then does so each time that it is called."""
    was_first = True
    for token in tokens:
        if _spend_on_every_list(exchange.rules, token):
            exchange.ledger.note_spent(token)
        else:
            was_first = False
    return was_first


def _spend_on_every_list(rules: Rules, token: str) -> bool:
    was_first = [marks.spend(rlist, token) for rlist in rules.revocation_lists]
    return all(was_first)


def _is_spent(rules: Rules, token: str) -> bool:
    return any(marks.is_spent(rlist, token) for rlist in rules.revocation_lists)


# Which keys are single-use.


def _json_of_keys(rules: Rules, json: bytes) -> bytes:
    """The JSON of a session's single-use items alone."""
    data = values.loads(json)
    return values.dumps({key: data[key] for key in sorted(_keys_in(rules, data))})


def _keys_in(rules: Rules, data: dict[Any, Any]) -> set[str]:
    names, prefixes = _names_and_prefixes(rules.single_use)
    keys = dict.keys(data)  # Not data.keys(), which a Session counts as a read.
    found = keys & names
    if prefixes:
        found.update(key for key in keys if isinstance(key, str) and key.startswith(prefixes))
    return found


@lru_cache(maxsize=256)
def _names_and_prefixes(entries: tuple[str, ...]) -> tuple[set[str], tuple[str, ...]]:
    names = {entry for entry in entries if not entry.endswith("*")}
    prefixes = tuple(entry.removesuffix("*") for entry in entries if entry.endswith("*"))
    return names, prefixes
