"""Inside the package a time is a whole number of seconds since 1970."""

import math
import time
from datetime import datetime, timedelta, timezone

from msgspec import Struct

from ..errors import ConfigError

LAST_SECOND = 253402300799  # The end of the year 9999, where `datetime` stops.
TWO_WEEKS = 14 * 24 * 3600
_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


class Policy(Struct, frozen=True):
    """An expiry as the cookie records it."""

    kind: str  # "end" (of the browser's session), "idle" or "at".
    seconds: int  # For "at", the time. For the others, how long a save lasts.


SESSION_END = Policy("end", TWO_WEEKS)


def now() -> int:
    return math.floor(time.time())  # Twice as fast as int().


def to_datetime(second: int) -> datetime:
    return _EPOCH + timedelta(seconds=second)


def to_timestamp(moment: datetime, field: str) -> int:
    """A moment as a time between 1970 and `LAST_SECOND`. `field` names it in an error."""
    if not isinstance(moment, datetime) or moment.utcoffset() is None:
        raise ConfigError(
            f"{field} needs an aware datetime: give it a time zone, such as tzinfo=timezone.utc."
        )
    second = (moment - _EPOCH) // timedelta(seconds=1)
    second = max(second, 0)
    return min(second, LAST_SECOND)


def to_seconds(duration: object, field: str) -> int:
    """A positive duration in whole seconds, rounded up. `field` names it in an error."""
    if isinstance(duration, timedelta):
        duration = duration.total_seconds()
    # Python counts a bool as an int, but True is no duration.
    if isinstance(duration, bool) or not isinstance(duration, int | float):
        raise ConfigError(f"{field} must be a timedelta or a number of seconds.")
    if not 0 < duration < math.inf:
        raise ConfigError(f"{field} must be a positive, finite duration.")
    return min(math.ceil(duration), LAST_SECOND)
