"""The two things that an app can give us to refuse an authentic cookie: a store, and `validate`.

A coroutine or a generator is truthy, so one must never be taken for the answer "yes".
"""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import cast

from .._wire.envelope import Envelope
from ..errors import ConfigError
from ..record import Record, lazy_record
from .store import Revocations
from .threads import InThread

Validate = Callable[[Record], object]

_MUST_BE_SYNC = "must be a plain function here. Only the ASGI middleware can await one."
_MUST_RETURN_BOOL = "must be a function that takes a Record and returns True or False."


# Whether an id is listed, without waiting, for an event loop. None means: ask in a thread.
AtOnce = Callable[[str], bool | None]
# Writes a login's entries in one transaction, and gives True. If the id is listed already, it
# writes none and gives False. None means: call `revoke` for each.
Together = Callable[[str, dict[str, datetime]], bool | None]


@dataclass(frozen=True, kw_only=True)
class Abilities:
    """What the core may count on, beyond a store's two methods. The app's own store has none."""

    is_ours: bool = False  # Neither method is the app's code, so any thread may call them.
    is_revoked_at_once: AtOnce | None = None
    revoke_together: Together | None = None


class OurStore(ABC):
    """The private protocol of the stores in this package, which declare it by inheriting."""

    @abstractmethod
    def _abilities(self) -> Abilities: ...


@dataclass(frozen=True, repr=False, kw_only=True)
class RevocationList:
    """A store, and the settings that it is used with. `revoking` has the rules."""

    store: Revocations
    max_lifetime: int
    grace: float  # The config's `cycle_grace` in seconds, or 0.
    # The store's `Abilities`.
    is_ours: bool
    is_revoked_at_once: AtOnce | None
    revoke_together: Together | None


def revocation_list(store: Revocations, max_lifetime: int, grace: float) -> RevocationList:
    abilities = Abilities()
    # Not isinstance(), which a proxy round one of our stores can pass, though it runs other code.
    if issubclass(type(store), OurStore):
        abilities = cast("OurStore", store)._abilities()  # noqa: SLF001 (hidden from the app)
    return RevocationList(
        store=store,
        max_lifetime=max_lifetime,
        grace=grace,
        is_ours=abilities.is_ours,
        is_revoked_at_once=abilities.is_revoked_at_once,
        revoke_together=abilities.revoke_together,
    )


def passes(validate: Validate, envelope: Envelope) -> bool:
    return _as_bool(validate(lazy_record(envelope)))


async def apasses(validate: Validate, envelope: Envelope, in_thread: InThread) -> bool:
    if inspect.iscoroutinefunction(_body(validate)):
        result = validate(lazy_record(envelope))
    else:  # It may well ask a database.
        result = await in_thread(validate, lazy_record(envelope))
    while inspect.isawaitable(result):
        result = await result
    return _as_bool(result)


def require_validate(validate: object, field: str = "validate", *, may_await: bool = False) -> None:
    if validate is None:
        return
    body = _body(validate)
    if body is None or inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body):
        raise ConfigError(f"{field} {_MUST_RETURN_BOOL}")
    if inspect.iscoroutinefunction(body) and not may_await:
        raise ConfigError(f"{field} {_MUST_BE_SYNC}")


def require_store(store: object, field: str = "revocations") -> None:
    methods = [getattr(store, name, None) for name in ("revoke", "is_revoked")]
    if store is not None and (isinstance(store, type) or not all(map(is_plain_function, methods))):
        raise ConfigError(
            f"{field} must be a Revocations, such as SQLiteRevocations('ended.db'), whose revoke "
            "and is_revoked are not async."
        )


def is_plain_function(function: object) -> bool:
    body = _body(function)
    lazy = (inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction)
    return body is not None and not any(test(body) for test in lazy)


def _as_bool(result: object) -> bool:
    if type(result) is bool:
        return result
    if inspect.isawaitable(result):
        if inspect.iscoroutine(result):
            result.close()
        raise ConfigError(f"validate {_MUST_BE_SYNC}")
    if inspect.isgenerator(result) or inspect.isasyncgen(result):
        raise ConfigError(f"validate {_MUST_RETURN_BOOL}")
    return bool(result)


def _body(function: object) -> object:
    """The function that runs when `function` is called, or None if it cannot be called."""
    while isinstance(function, functools.partial):
        function = function.func
    if not callable(function):
        return None
    return function if inspect.isroutine(function) else function.__call__
