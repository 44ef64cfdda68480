"""A context variable for something that belongs to one request.

On free-threaded Python, or with `-X thread_inherit_context=1`, a new thread starts with a copy of
its starter's context. A pool's thread that started during one request would then see that request's
values in every later job. So on such a Python, `reset` also ends the value in every copy.

On any other, a context is copied only for work that the request asked for, such as a task. That
work keeps the value after `reset`.
"""

import sys
from contextvars import ContextVar, Token
from dataclasses import dataclass
from typing import Generic, TypeVar

_Value = TypeVar("_Value")
_THREADS_INHERIT = bool(getattr(sys.flags, "thread_inherit_context", False))


@dataclass(repr=False)
class _Slot(Generic[_Value]):
    """Holds one value. Every copy of a context has the same slot, so all of them see it end."""

    value: _Value
    has_ended: bool = False


class RequestVar(Generic[_Value]):
    """Used like a `ContextVar` whose default is None."""

    def __init__(self, name: str) -> None:
        self._var: ContextVar[_Slot[_Value]] = ContextVar(name)

    def get(self) -> _Value | None:
        slot = self._var.get(None)
        if slot is None or slot.has_ended:
            return None
        return slot.value

    def set(self, value: _Value) -> Token[_Slot[_Value]]:
        return self._var.set(_Slot(value))

    def reset(self, token: Token[_Slot[_Value]]) -> None:
        slot = self._var.get()
        if _THREADS_INHERIT:  # pragma: no cover (tox tests it on Python 3.14)
            slot.has_ended = True
        self._var.reset(token)
