"""Calling the app's `validate`, and checking that a function of the app's is of the right kind.

Calling an async function or a generator function runs none of its code, and gives an object that
counts as true. That object must never be taken for the answer "yes". So a function of the wrong
kind is refused at start-up, and what `validate` returns is checked on each request as well.
"""

import functools
import inspect
from collections.abc import Callable

from .._wire.envelope import Envelope
from ..errors import ConfigError
from ..record import Record, lazy_record
from .threads import InThread

Validate = Callable[[Record], object]

_MUST_BE_SYNC = "must be a plain function here. Only the ASGI middleware can await one."
_MUST_RETURN_BOOL = "must be a function that takes a Record and returns True or False."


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
