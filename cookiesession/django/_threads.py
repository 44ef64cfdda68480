"""Under ASGI, the app's code runs in Django's thread, where it may block or use the database."""

import asyncio
from collections.abc import Awaitable
from logging import LogRecord
from typing import Any

from asgiref.sync import sync_to_async

from .._core.threads import in_event_loop
from .._log import logger
from ._request_var import RequestVar

# The log records that wait to be handled in Django's thread. See `logging_in_thread`.
_HELD: RequestVar[list[LogRecord]] = RequestVar("held")


async def in_djangos_thread(job: Any, *args: Any) -> Any:
    return await sync_to_async(job)(*args)


async def to_the_end(job: Any, *args: Any) -> Any:
    """`in_djangos_thread`, for a job that must run even if the request is cancelled: a logout."""
    return await asyncio.shield(in_djangos_thread(job, *args))


async def logging_in_thread(work: Awaitable[Any]) -> Any:
    """Await `work`, hold back what it logs in the event loop, and then log that in a thread.

    A log handler is the app's code too, and may block: Django's own sends mail.
    """
    held: list[LogRecord] = []
    token = _HELD.set(held)
    try:
        return await work
    finally:
        _HELD.reset(token)
        for record in held:
            await to_the_end(logger().handle, record)


def _pass_or_hold(record: LogRecord) -> bool:
    """A log filter. It lets the record pass, or holds it back for `logging_in_thread`."""
    held = _HELD.get()
    if held is None or not in_event_loop():
        return True
    held.append(record)
    return False


def add_log_filter() -> None:
    """Install the filter with which `logging_in_thread` holds records back.

    It goes first, or the app's own filters would see a held record twice.
    """
    log = logger()
    other_filters = [each for each in log.filters if each is not _pass_or_hold]
    log.filters = [_pass_or_hold, *other_filters]
