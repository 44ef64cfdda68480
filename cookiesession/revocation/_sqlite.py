"""The list in SQLite: its table and its queries. `_sqlite_file` has the locks and connections."""

import os
import re
import sqlite3
from datetime import datetime
from functools import partial
from pathlib import Path

from .._core.revoking.backend import Abilities, OurBackend, Revocations
from .._wire.times import now, to_timestamp
from ..errors import ConfigError, scrubs_traceback
from ._sqlite_file import open_file

# A URL, or a connection string, may hold a password. `Path` leaves one slash after the scheme.
_LIKE_A_URL = re.compile(r"\w\w:[/\\]|:.*@|password=", re.IGNORECASE)
_NOT_A_FILE = (
    "path must name a file, and this looks like a URL. For Redis, call "
    "RedisRevocations.from_url(url)."
)

_TABLE = "cookiesession_revoked"
# In WAL mode no reader waits for a writer. The DELETE is there to fail if the file is read-only.
_SCHEMA = """
    PRAGMA journal_mode = WAL;
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS cookiesession_revoked
        (id TEXT PRIMARY KEY, until INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX IF NOT EXISTS cookiesession_until ON cookiesession_revoked (until);
    DELETE FROM cookiesession_revoked WHERE id = '';
"""
_LOOKUP = "SELECT 1 FROM cookiesession_revoked WHERE id = ? AND until > ?"
_ADD_OR_EXTEND = """
    INSERT INTO cookiesession_revoked VALUES (?, ?)
    ON CONFLICT (id) DO UPDATE SET until = excluded.until WHERE until < excluded.until
"""
# A few at a time, so that no logout pays for a long backlog.
_REMOVE_EXPIRED = """
    DELETE FROM cookiesession_revoked
    WHERE id IN (SELECT id FROM cookiesession_revoked WHERE until <= ? LIMIT 100)
"""


class SQLiteRevocations(Revocations, OurBackend):
    """A revocation list in one file, for all the workers of one machine.

    >>> from datetime import datetime, timedelta, timezone
    >>> ended = SQLiteRevocations("ended.sqlite3")
    >>> ended.revoke("an id", until=datetime.now(timezone.utc) + timedelta(days=30))
    >>> ended.is_revoked("an id")
    True

    Args:
        path: The file, which is made if it is missing. Put it on a local disk, in a folder that
            the app may read and write, and keep that folder from one deploy to the next.

    Raises:
        ConfigError: `path` names no file, or the list cannot be kept there.
    """

    @scrubs_traceback
    def __init__(self, path: str | os.PathLike[str]) -> None:
        is_path = isinstance(path, str | os.PathLike)
        if not is_path or os.fspath(path) in ("", ":memory:"):
            raise ConfigError("path must name a file, which all workers share.")
        try:
            self._file = open_file(Path(path).expanduser().absolute())
            self._file.set_up(_SCHEMA, _TABLE)
        except (sqlite3.Error, OSError) as error:
            if _LIKE_A_URL.search(str(os.fspath(path))):
                raise ConfigError(_NOT_A_FILE) from None
            raise ConfigError(
                f"path {os.fspath(path)!r} cannot hold the revocation list ({error}). Name a file "
                "on a local disk, in a folder that exists and that the app may read and write to."
            ) from None

    def revoke(self, id: str, until: datetime) -> None:
        """List `id` until the aware datetime `until`, and return once that is on the disk.

        Raises:
            ConfigError: `until` has no time zone.
            sqlite3.Error: The file is gone, stays locked or cannot be written.
        """
        self._file.write(partial(_add, {id: until}))

    def is_revoked(self, id: str) -> bool:
        """Return whether `id` is listed.

        Raises:
            sqlite3.Error: The file is gone or cannot be read.
        """
        return bool(self._file.read(_LOOKUP, (id, now())))

    # Our own two methods. Comparing with these shows if a subclass or the instance overrides one.
    _own_revoke = revoke
    _own_is_revoked = is_revoked

    def _abilities(self) -> Abilities:
        return Abilities(
            is_ours=self.revoke == self._own_revoke and self.is_revoked == self._own_is_revoked,
            is_revoked_at_once=self._is_revoked_at_once,
            revoke_together=self._revoke_together,
        )

    def _revoke_together(self, id: str, entries: dict[str, datetime]) -> bool | None:
        """Write all the entries in one transaction, and return True.

        Nothing is written if `id` is listed already, which gives False, or if the app has
        overridden `revoke`, which gives None.
        """
        if self.revoke != self._own_revoke:  # The app's own code must see each entry.
            return None

        def add_if_first(writer: sqlite3.Connection) -> bool:
            writer.execute("BEGIN IMMEDIATE")
            if writer.execute(_LOOKUP, (id, now())).fetchall():
                return False
            _add(entries, writer)
            return True

        return self._file.write(add_if_first)

    def _is_revoked_at_once(self, id: str) -> bool | None:
        """`is_revoked` for an event loop. None means that it must be asked in a thread instead."""
        if self.is_revoked != self._own_is_revoked:  # The app's own code may block.
            return None
        try:
            rows = self._file.read_at_once(_LOOKUP, (id, now()))
        except sqlite3.Error:
            return None
        if rows is None:
            return None
        return bool(rows)


def _add(entries: dict[str, datetime], writer: sqlite3.Connection) -> None:
    rows = [(id, to_timestamp(until, "until")) for id, until in entries.items()]
    writer.executemany(_ADD_OR_EXTEND, rows)
    writer.execute(_REMOVE_EXPIRED, (now(),))
