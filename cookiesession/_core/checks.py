"""The two things that an app can give us to refuse an authentic cookie: a store, and `validate`.

Calling an async function or a generator function runs none of its code, and gives an object that
counts as true. That object must never be taken for the answer "yes". So a function of the wrong
kind is refused at start-up, and what `validate` returns is checked on each request as well.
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


# Says whether an id is on the list, without blocking, so an event loop may call it. It returns None
# if it cannot tell at once. The caller must then call `is_revoked` in a thread.
AtOnce = Callable[[str], bool | None]
# Takes the id that a login or a logout gives up, and the entries to list for it. It writes them in
# one transaction, and returns True. If the id is on the list already, it writes nothing and returns
# False. If it returns None, the caller must call `revoke` for each entry.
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
    abilities: Abilities


def revocation_list(store: Revocations, max_lifetime: int, grace: float) -> RevocationList:
    abilities = Abilities()
    # A proxy around one of our stores can pass isinstance(), though it runs the app's own code.
    if issubclass(type(store), OurStore):
        abilities = cast("OurStore", store)._abilities()  # noqa: SLF001 (hidden from the app)
    return RevocationList(store=store, max_lifetime=max_lifetime, grace=grace, abilities=abilities)


def passes(validate: Validate, envelope: Envelope) -> bool:
    """Whether `validate` accepts the session."""
    return _as_bool(validate(lazy_record(envelope)))


async def apasses(validate: Validate, envelope: Envelope, in_thread: InThread) -> bool:
    """`passes`, for an event loop."""
    if inspect.iscoroutinefunction(_body(validate)):
        result = validate(lazy_record(envelope))
    else:  # It may well ask a database, which would block the loop.
        result = await in_thread(validate, lazy_record(envelope))
    while inspect.isawaitable(result):
        result = await result
    return _as_bool(result)


def require_validate(validate: object, field: str = "validate", *, may_await: bool = False) -> None:
    """Raise `ConfigError` unless `validate` is None, or a function that the adapter can use."""
    if validate is None:
        return
    body = _body(validate)
    if body is None or _is_generator_function(body):
        raise ConfigError(f"{field} {_MUST_RETURN_BOOL}")
    if inspect.iscoroutinefunction(body) and not may_await:
        raise ConfigError(f"{field} {_MUST_BE_SYNC}")


def require_store(store: object, field: str = "revocations") -> None:
    """Raise `ConfigError` unless `store` is None, or an object with a store's two methods."""
    if store is None:
        return
    methods = [getattr(store, name, None) for name in ("revoke", "is_revoked")]
    is_a_class = isinstance(store, type)  # It has the methods too, but they need an instance.
    if is_a_class or not all(map(is_plain_function, methods)):
        raise ConfigError(
            f"{field} must be a Revocations, such as SQLiteRevocations('ended.db'), whose revoke "
            "and is_revoked are not async."
        )


def is_plain_function(function: object) -> bool:
    """Whether it can be called, and is neither async nor a generator."""
    body = _body(function)
    if body is None:
        return False
    return not (inspect.iscoroutinefunction(body) or _is_generator_function(body))


def _is_generator_function(body: object) -> bool:
    return inspect.isgeneratorfunction(body) or inspect.isasyncgenfunction(body)


def _as_bool(result: object) -> bool:
    """The answer in what `validate` returned. Raises `ConfigError` if its code has yet to run."""
    if type(result) is bool:
        return result
    if inspect.isawaitable(result):
        if inspect.iscoroutine(result):
            result.close()  # Otherwise Python also warns that it was never awaited.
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
    if inspect.isroutine(function):
        return function
    return function.__call__
