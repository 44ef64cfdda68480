"""Sending a command to Redis: how long it may queue, and what its error may show.

A call may queue twice: under ASGI for one of our threads, and then for a connection. A plain time
limit would fail logins on a server that is only busy. With no limit, each call in the queue would
take its turn to wait for a Redis that hangs. So a call queues for as long as Redis answers, and
fails once it has queued for a second and Redis does not.
"""

import math
import sys
import time
import traceback
from typing import Any

from .._core import threads
from ..errors import with_its_causes

_POOL_IS_BUSY = "No connection available."  # redis-py has no class of error for it.
_NOT_SENT = "The call was not sent, because Redis stopped answering while it queued for a thread."


class Sender:
    def __init__(self, client: Any) -> None:
        self._client = client
        # By `time.monotonic`, the last time that Redis answered a call, and that it did not.
        self._answered_at = -math.inf
        self._unanswered_at = -math.inf

    def send(self, command: str, *arguments: object, **options: object) -> Any:
        if self._unanswered_at > threads.overdue_since():
            # An app may catch redis-py's errors. Its client need not be from redis-py, though.
            raise getattr(sys.modules.get("redis"), "TimeoutError", TimeoutError)(_NOT_SENT)
        apps_own_error = sys.exc_info()[1]
        while True:
            began = time.monotonic()
            try:
                reply = getattr(self._client, command)(*arguments, **options)
            except Exception as error:
                found_no_connection = str(error) == _POOL_IS_BUSY
                if found_no_connection and self._unanswered_at < began < self._answered_at:
                    continue  # Nothing was sent, and the queue is moving.
                if not is_refusal(error):
                    self._unanswered_at = time.monotonic()
                _empty_frames(error, but_not=apps_own_error)
                raise
            self._answered_at = time.monotonic()
            return reply


def is_refusal(error: Exception) -> bool:
    """Whether Redis answered with an error. We go by the name, which valkey-py has too."""
    return any(kind.__name__ == "ResponseError" for kind in type(error).__mro__)


def _empty_frames(error: BaseException | None, but_not: BaseException | None) -> None:
    """Clear the variables in the tracebacks of `error` and of the errors that led to it.

    Debug pages and error trackers show them, and those in redis-py's frames hold the password.
    `but_not` is an error that the app was handling already. It keeps its variables.
    """
    for each in with_its_causes(error):
        if each is but_not:
            break
        traceback.clear_frames(each.__traceback__)
