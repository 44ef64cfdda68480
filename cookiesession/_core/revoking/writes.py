"""Writing to the lists when no response of ours waits for it: after the headers, or without any."""

from collections.abc import Callable
from typing import Any

from ..._log import logger
from ...errors import scrub
from .. import notices, threads
from ..exchange import Exchange


def start(exchange: Exchange, write: Callable[..., object], *args: Any, may_raise: bool) -> None:
    """Call `write(*args)`. A list's failure is raised if `may_raise`, and logged otherwise.

    An event loop must not wait for a list, so there the work goes on in a thread, and a failure is
    always logged.
    """
    if threads.in_event_loop():
        future = threads.start(_write_or_report, write, *args, writes=True)
        exchange.ledger.note_pending(future)
    elif may_raise:
        write(*args)
    else:
        _write_or_report(write, *args)


async def wait(exchange: Exchange) -> None:
    """Wait for the writes that `start` has left to a thread."""
    for future in exchange.ledger.pending:
        if not future.done():
            await threads.wait(future)


def report_failure(error: Exception) -> None:
    scrub(error)
    logger().error(notices.LIST_FAILED, exc_info=error)


def _write_or_report(write: Callable[..., object], *args: Any) -> None:
    try:
        write(*args)
    except Exception as error:
        report_failure(error)
