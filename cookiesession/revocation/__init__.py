"""Lists of ended sessions, so that a copy of a cookie stops working at logout."""

from .._core.revoking.backend import Revocations
from ._redis import RedisRevocations
from ._sqlite import SQLiteRevocations

__all__ = ["RedisRevocations", "Revocations", "SQLiteRevocations"]

# So that a repr or a pickle names this public module, and not a private one.
RedisRevocations.__module__ = __name__
SQLiteRevocations.__module__ = __name__
