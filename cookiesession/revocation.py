"""Lists of ended sessions, so that a copy of a cookie stops working at logout."""

from __future__ import annotations

import math
import os
import sqlite3
import time
from abc import ABC, abstractmethod
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from ._sqlite_file import open_file, patiently
from ._wire.times import now, to_second
from .errors import ConfigError

__all__ = ["RedisRevocations", "Revocations", "SQLiteRevocations"]


class Revocations(ABC):
    """The ids of ended sessions. Many threads call both methods, which raise on failure."""

    @abstractmethod
    def revoke(self, id: str, until: datetime) -> None:
        """List `id`, at least until that aware datetime. Return only once that is safely stored.

        The id may be listed already, and that is no failure.
        """

    @abstractmethod
    def is_revoked(self, id: str) -> bool:
        """Whether `id` is listed."""

    def __deepcopy__(self, memo: object) -> Revocations:
        return self  # Litestar copies a middleware's arguments, and there must be one list.


class SQLiteRevocations(Revocations):
    """For all the workers of one machine. The file is made if it is missing."""

    _SCHEMA = """
        PRAGMA journal_mode = WAL;
        BEGIN IMMEDIATE;
        CREATE TABLE IF NOT EXISTS cookiesession_revoked
            (id TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID;
        CREATE INDEX IF NOT EXISTS cookiesession_until ON cookiesession_revoked (until);
        DELETE FROM cookiesession_revoked WHERE id = '';
    """  # In WAL mode no reader waits for a writer. The DELETE fails if the file is read-only.
    _LOOKUP = "SELECT 1 FROM cookiesession_revoked WHERE id = ? AND until > ?"

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
            raise ConfigError("path must name a file, which all workers share.")
        try:
            self._file = open_file(Path(path).expanduser().absolute())
            self._file.set_up(self._SCHEMA, "cookiesession_revoked")
        except (sqlite3.Error, OSError) as error:
            raise ConfigError(
                f"path {os.fspath(path)!r} cannot hold the revocation list ({error}). Name a file "
                "on a local disk, in a folder that exists and that the app may write to."
            ) from None

    def revoke(self, id: str, until: datetime) -> None:
        self._file.write(partial(_add, {id: until}))

    def is_revoked(self, id: str) -> bool:
        return bool(patiently(self._file.read, self._LOOKUP, (id, now())))

    _own_revoke, _own_is_revoked = revoke, is_revoked  # To tell when a user has overridden one.

    def _revoke_together(self, id: str, entries: dict[str, datetime]) -> bool | None:
        """One transaction for a login's entries. False, and none is written, if `id` is listed."""

        def add_if_first(writer: sqlite3.Connection) -> bool:
            writer.execute("BEGIN IMMEDIATE")
            if is_first := not writer.execute(self._LOOKUP, (id, now())).fetchall():
                _add(entries, writer)
            return is_first

        return self._file.write(add_if_first) if self.revoke == self._own_revoke else None

    def _is_revoked_at_once(self, id: str) -> bool | None:
        """For an event loop, so it never waits. None means: call `is_revoked` in a thread."""
        if self.is_revoked != self._own_is_revoked:  # The user's own code may block.
            return None
        try:
            rows = self._file.read_at_once(self._LOOKUP, (id, now()))
        except sqlite3.Error:
            return None
        return None if rows is None else bool(rows)


def _add(entries: dict[str, datetime], writer: sqlite3.Connection) -> None:
    writer.executemany(
        "INSERT INTO cookiesession_revoked VALUES (?, ?) ON CONFLICT (id) "
        "DO UPDATE SET until = excluded.until WHERE until < excluded.until",
        [(id, to_second(until, "until")) for id, until in entries.items()],
    )
    # A few at a time, so that no logout pays for a long backlog.
    writer.execute(
        "DELETE FROM cookiesession_revoked WHERE id IN "
        "(SELECT id FROM cookiesession_revoked WHERE until <= ? LIMIT 100)",
        (now(),),
    )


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
