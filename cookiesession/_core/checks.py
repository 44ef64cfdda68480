"""The two things that an app can give us to refuse an authentic cookie: a store, and `validate`.

A coroutine or a generator is truthy, so one must never be taken for the answer "yes".
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

from .._wire.envelope import Envelope
from ..errors import ConfigError
from ..record import Record, lazy_record
from .threads import InThread

Validate = Callable[[Record], object]

_MUST_BE_SYNC = "must be a plain function here. Only the ASGI middleware can await one."
_MUST_RETURN_BOOL = "must be a function that takes a Record and returns True or False."


class Store(Protocol):
    """What the core needs of a `cookiesession.revocation.Revocations`."""

    def revoke(self, id: str, until: datetime) -> None: ...

    def is_revoked(self, id: str) -> bool: ...


@dataclass(frozen=True, repr=False)
class RevocationList:
    """A store, and the settings that it is used with. `revoking` has the rules."""

    store: Store
    max_lifetime: int
    grace: float  # The config's `cycle_grace` in seconds, or 0.
    # Two shortcuts that only our SQLite store has. Each gives None when it cannot be taken.
    is_revoked_at_once: Callable[[str], bool | None] | None
    revoke_together: Callable[[str, dict[str, datetime]], bool | None] | None

    @property
    def is_ours(self) -> bool:
        return type(self.store).__module__ == "cookiesession.revocation"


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
