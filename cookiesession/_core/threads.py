"""Work that may block, kept off an event loop: asyncio's or Trio's.

It runs in pools of our own. In asyncio's default pool, the app's own threads would stall every
session, and a list that hangs would stall the app's name lookups.
"""

from __future__ import annotations

import contextlib
import contextvars
import math
import os
import sys
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache, partial
from typing import Any, TypeVar

_Result = TypeVar("_Result")
InThread = Callable[..., Awaitable[Any]]  # `run`, or a framework's own function like it.

_THREADS_IN_A_POOL = 32
_OVERDUE_AFTER = 1  # Seconds in a pool's queue.

_overdue_since = contextvars.ContextVar("cookiesession_overdue_since", default=math.inf)


def in_event_loop() -> bool:
    return _in_asyncio() or _trio_token() is not None


async def run(job: Callable[..., _Result], *args: Any, writes: bool = False) -> _Result:
    """The result of `job(*args)`, run in a thread. `writes` says that it writes to a list."""
    future = start(job, *args, writes=writes)
    return await wait(future)


def start(job: Callable[..., _Result], *args: Any, writes: bool) -> Future[_Result]:
    """Like `run`, but it does not wait for the result."""
    pool = _pool(os.getpid(), writes)
    in_this_context = partial(contextvars.copy_context().run, _begin, time.monotonic(), job, *args)
    # `submit` may start a thread. On free-threaded Python that thread inherits the current context,
    # and would keep this request in memory for good. So it is given an empty one.
    return contextvars.Context().run(pool.submit, in_this_context)


async def wait(future: Future[_Result]) -> _Result:
    """The job's result. If the request is cancelled the job goes on, as it may be a logout."""
    if _in_asyncio():
        asyncio = sys.modules["asyncio"]
        await asyncio.shield(asyncio.wrap_future(future))
    else:
        done = sys.modules["trio"].Event()
        token = _trio_token()  # With it, another thread can have the loop run a function.
        future.add_done_callback(lambda _: token.run_sync_soon(done.set))
        await done.wait()
    return future.result()


def overdue_since() -> float:
    """When the running job joined the queue, by `time.monotonic`. Infinity unless it waited long.

    A pool never drops a job, because a long queue may only mean a busy server or a slow `validate`.
    A backend knows whether it hangs, and can use this to fail the jobs that have piled up.
    """
    return _overdue_since.get()


def _begin(queued_at: float, job: Callable[..., _Result], *args: Any) -> _Result:
    if time.monotonic() - queued_at > _OVERDUE_AFTER:
        _overdue_since.set(queued_at)  # The job has a context of its own.
    return job(*args)


@lru_cache(maxsize=2)
def _pool(pid: int, writes: bool) -> ThreadPoolExecutor:
    """One pool for writes and one for lookups. The arguments serve only as the cache's key.

    A forked process needs new pools, because threads do not survive a fork. Writes have their own,
    so that no lookup queues behind writes that are waiting for a lock.
    """
    return ThreadPoolExecutor(max_workers=_THREADS_IN_A_POOL, thread_name_prefix="cookiesession")


# Neither library is imported here. An app that runs on one has imported it already. So a
# KeyError below means that the library is not in use, and a RuntimeError that this thread is not
# running its loop.


def _in_asyncio() -> bool:
    with contextlib.suppress(KeyError, RuntimeError):
        sys.modules["asyncio"].get_running_loop()
        return True
    return False


def _trio_token() -> Any:
    with contextlib.suppress(KeyError, RuntimeError):
        return sys.modules["trio"].lowlevel.current_trio_token()
    return None
