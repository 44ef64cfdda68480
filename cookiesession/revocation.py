"""Lists of ended sessions, so that a copy of a cookie stops working at logout."""

from __future__ import annotations

import contextlib
import math
import os
import sqlite3
import time
import weakref
from abc import ABC, abstractmethod
from datetime import datetime
from pathlib import Path
from typing import Any

from ._wire.times import now, to_second
from .errors import ConfigError

__all__ = ["RedisRevocations", "Revocations", "SQLiteRevocations"]


class Revocations(ABC):
    """The ids of ended sessions. Many threads call both methods, which raise on failure."""

    @abstractmethod
    def revoke(self, id: str, until: datetime) -> None:
        """List `id`, at least until that aware datetime. Return only once that is safely stored."""

    @abstractmethod
    def is_revoked(self, id: str) -> bool:
        """Whether `id` is listed."""

    def __deepcopy__(self, memo: object) -> Revocations:
        return self  # Litestar copies a middleware's arguments, and there must be one list.


class SQLiteRevocations(Revocations):
    """For all the workers of one machine. The file is made if it is missing."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
            raise ConfigError("path must name a file, which all workers share.")
        self._uri = Path(path).expanduser().absolute().as_uri()
        self._idle: list[sqlite3.Connection] = []
        try:
            self._create()
        except sqlite3.Error as error:
            raise ConfigError(
                f"path {os.fspath(path)!r} cannot hold the revocation list ({error}). Name a file "
                "on a local disk, in a folder that exists and that the app may write to."
            ) from None
        weakref.finalize(self, _close, self._idle)
        if hasattr(os, "register_at_fork"):  # pragma: no branch (Windows does not fork)
            # A connection that crosses a fork can corrupt the file.
            os.register_at_fork(before=lambda idle=self._idle: _close(idle))

    def _create(self) -> None:
        with contextlib.closing(self._connect("rwc")) as connection:
            # In WAL mode no reader waits. To switch to it, SQLite does not wait for other workers.
            for _ in range(100):  # pragma: no branch (else the script below fails, and says why)
                with contextlib.suppress(sqlite3.OperationalError):
                    connection.execute("PRAGMA journal_mode = WAL")
                    break
                time.sleep(0.01)
            connection.executescript("""
                BEGIN IMMEDIATE;
                CREATE TABLE IF NOT EXISTS cookiesession_revoked
                    (id TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID;
                CREATE INDEX IF NOT EXISTS cookiesession_until ON cookiesession_revoked (until);
                DELETE FROM cookiesession_revoked WHERE id = '';
                COMMIT;
            """)  # The DELETE fails now if the file is read-only.

    def _connect(self, mode: str = "rw") -> sqlite3.Connection:
        """A file that has gone is an error. Making a new one would forget every logout."""
        uri = f"{self._uri}?mode={mode}"
        return sqlite3.connect(uri, timeout=5, check_same_thread=False, uri=True)

    def _take(self) -> sqlite3.Connection:
        try:
            return self._idle.pop()
        except IndexError:
            return self._connect()

    def revoke(self, id: str, until: datetime) -> None:
        row, connection = (id, to_second(until, "until")), self._take()
        try:
            connection.execute("PRAGMA synchronous = FULL")
            with connection:
                connection.execute(
                    "INSERT INTO cookiesession_revoked VALUES (?, ?) "
                    "ON CONFLICT (id) DO UPDATE SET until = max(until, excluded.until)",
                    row,
                )
                # A few at a time, so that no logout pays for a long backlog.
                connection.execute(
                    "DELETE FROM cookiesession_revoked WHERE id IN "
                    "(SELECT id FROM cookiesession_revoked WHERE until <= ? LIMIT 100)",
                    (now(),),
                )
            # No exit handler runs when Uvicorn stops, so the entry must leave the -wal file now.
            for _ in range(500):
                if not connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                    return
                time.sleep(0.01)
            raise sqlite3.OperationalError("database is locked")
        finally:
            self._idle.append(connection)

    def is_revoked(self, id: str) -> bool:
        connection = self._take()
        try:
            query = "SELECT until FROM cookiesession_revoked WHERE id = ?"
            rows = connection.execute(query, (id,)).fetchall()
        finally:
            self._idle.append(connection)
        return bool(rows) and rows[0][0] > now()


def _close(connections: list[sqlite3.Connection]) -> None:
    with contextlib.suppress(IndexError):  # Another thread may take the last one.
        while True:
            connections.pop().close()


class RedisRevocations(Revocations):
    """For many machines. `client` is your own `redis.Redis`, with its timeouts."""

    _PREFIX = "cookiesession:revoked:"
    _SKEW = 60  # Seconds. A machine whose clock is behind accepts a cookie for that much longer.

    def __init__(self, client: Any) -> None:
        has_commands = all(hasattr(client, name) for name in ("exists", "set", "ttl"))
        if not has_commands or isinstance(client, type) or hasattr(client, "__aenter__"):
            raise ConfigError(
                "client must be a redis.Redis, such as redis.Redis.from_url(url), and not "
                "redis.asyncio's. Under ASGI it is called in a thread."
            )
        self._client = client

    def revoke(self, id: str, until: datetime) -> None:
        key, seconds = self._PREFIX + id, math.ceil(to_second(until, "until") - time.time())
        if seconds > 0 and self._client.ttl(key) < seconds + self._SKEW:
            self._client.set(key, 1, ex=seconds + self._SKEW)

    def is_revoked(self, id: str) -> bool:
        return bool(self._client.exists(self._PREFIX + id))
