"""Lists of ended sessions, so that a copy of a cookie stops working at logout."""

from .._core.store import Revocations
from ._redis import RedisRevocations
from ._sqlite import SQLiteRevocations

__all__ = ["RedisRevocations", "Revocations", "SQLiteRevocations"]

# A repr or a pickle names the place that a class is imported from.
RedisRevocations.__module__ = __name__
SQLiteRevocations.__module__ = __name__
