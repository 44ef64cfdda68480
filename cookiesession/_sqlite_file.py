"""A SQLite file that many processes share, and that may be deleted or replaced under them.

A write has a connection of its own, and ends by emptying the `-wal` file into the main file. The
connection for lookups is read-only, and is kept only while nothing changes.
"""

from __future__ import annotations

import os
import sqlite3
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ._log import logger

T = TypeVar("T")

_LOCKED = "database is locked"  # SQLite's own words. Before Python 3.11 an error has no code.
_QUEUED = "database is locked by other logins and logouts"
_FIND = "SELECT 1 FROM sqlite_master WHERE name = ?"
_STILL_IN_WAL = (
    "Another program is reading the revocation list %s, so new entries wait in its -wal file until "
    "a later write or start-up. They are safe, so long as you keep the whole folder."
)

# A process's connections to one file share SQLite's record of its locks and of its `-shm` file, so
# a stale connection spoils each new one. That is why all the stores on one path share one reader.
_files: weakref.WeakValueDictionary[Path, SQLiteFile] = weakref.WeakValueDictionary()
_writing, _reading = threading.Lock(), threading.Lock()  # Neither is ever held across a sleep.
if hasattr(os, "register_at_fork"):  # pragma: no branch (Windows does not fork)
    for _lock in (_reading, _writing):  # A fork waits for other threads. It takes the last first.
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release)
        # uWSGI may run the child's hooks alone, so the child first makes sure to hold the lock.
        os.register_at_fork(after_in_child=partial(_lock.acquire, blocking=False))
        os.register_at_fork(after_in_child=_lock.release)


def patiently(attempt: Callable[..., T], *arguments: Any) -> T:
    """Wait for a lock. If SQLite did the waiting, gevent could not switch.

    Another program's lock gets five seconds. Our own writers' queue is moving, so it gets twenty.
    """
    deadline, pause = time.monotonic() + 20, 0.001
    while True:
        try:
            return attempt(*arguments)
        except sqlite3.OperationalError as error:
            if str(error) not in (_LOCKED, _QUEUED) or time.monotonic() > deadline:
                raise
            if str(error) == _LOCKED:
                deadline = min(deadline, time.monotonic() + 5)
        time.sleep(pause)
        pause = min(pause * 2, 0.02)


def open_file(path: Path) -> SQLiteFile:
    with _writing:
        file = _files.get(path)
        if file is None or not file.is_still_there(_stat(str(path))):
            file = _files[path] = SQLiteFile(path)  # Stores on the file that has gone keep failing.
    return file


class SQLiteFile:
    _reader: sqlite3.Connection | None = None
    _reader_version: object = None

    def __init__(self, path: Path) -> None:
        self._path, self._uri = str(path), path.as_uri()
        # Only start-up makes a missing file: to make one later would forget every logout. This
        # connection is never used. It keeps the file's inode number from going to a new file.
        weakref.finalize(self, self._connect("rwc").close)
        self._original, target = os.stat(self._path), os.path.realpath(self._path)
        self._wal, self._shm = f"{target}-wal", f"{target}-shm"

    def is_still_there(self, found: os.stat_result | None) -> bool:
        return found is not None and os.path.samestat(found, self._original)

    def set_up(self, schema: str, table: str) -> None:
        try:
            self.write(lambda writer: writer.executescript(schema))
        except sqlite3.OperationalError as error:
            # Lookups need no write lock, and gunicorn stops if one new worker fails to start.
            if str(error) not in (_LOCKED, _QUEUED) or not patiently(self.read, _FIND, (table,)):
                raise

    def write(self, change: Callable[[sqlite3.Connection], T]) -> T:
        result, is_blocked = patiently(lambda: self._try_to_write(change))
        for _ in range(20):  # A reader keeps the change out of the main file. Most soon finish.
            if not is_blocked:
                return result
            time.sleep(0.02)
            _, is_blocked = patiently(self._try_to_write, lambda _: None)
        logger().warning(_STILL_IN_WAL, self._path)
        return result

    def _try_to_write(self, change: Callable[[sqlite3.Connection], T]) -> tuple[T, bool]:
        self._look()
        with _writing, _only_writer(os.path.dirname(self._wal)):
            with _reading:
                self._close_reader()
            with closing(self._connect("rw")) as writer:
                writer.execute("PRAGMA synchronous = FULL")
                our_shm = _stat(self._shm)
                with writer:
                    result = change(writer)
                is_blocked = writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                self._look()  # The main file may have been replaced meanwhile.
                if our_shm and (shm := _stat(self._shm)) and shm.st_ino != our_shm.st_ino:
                    os.unlink(self._shm)  # A reader made it, from a `-wal` that we then emptied.
        return result, is_blocked

    def read(self, query: str, values: tuple[object, ...]) -> list[Any]:
        version, _ = self._look()
        with _reading:
            if self._reader is None or version != self._reader_version:
                self._close_reader()
                self._reader = self._connect("ro")
            rows = self._reader.execute(query, values).fetchall()
            self._reader_version = version
            return rows

    def read_at_once(self, query: str, values: tuple[object, ...]) -> list[Any] | None:
        """Give None rather than open the file or meet a write: SQLite can sleep in either case."""
        version, is_being_written = self._look()
        if is_being_written or not _reading.acquire(blocking=False):
            return None
        try:
            if self._reader is None or version != self._reader_version:
                return None
            return self._reader.execute(query, values).fetchall()
        finally:
            _reading.release()

    def _look(self) -> tuple[object, bool]:
        """A version that changes with any write or fork, and whether the `-wal` holds anything."""
        main, wal = _stat(self._path), _stat(self._wal)
        if main is None or not self.is_still_there(main):
            raise sqlite3.OperationalError(
                f"The revocation list {self._path} was deleted or replaced while the app was "
                "running. Stop the app, put the newest copy of the list there, and start it again."
            )
        version = (os.getpid(), main.st_mtime_ns, wal and (wal.st_ino, wal.st_mtime_ns))
        return version, wal is not None and wal.st_size > 0

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{self._uri}?mode={mode}"
        return sqlite3.connect(uri, timeout=0, check_same_thread=False, uri=True)

    def _close_reader(self) -> None:
        """Safe after a fork too: only a connection that can write tidies the files as it closes."""
        if self._reader is not None:
            self._reader.close()
        self._reader = self._reader_version = None

    __del__ = _close_reader


@contextmanager
def _only_writer(folder: str) -> Iterator[None]:
    """Lock the folder. SQLite's own write lock is in the `-shm` file, and goes if that is deleted.

    Also, before 3.51.3, SQLite can lose a commit that overlaps another process's checkpoint.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":  # pragma: no branch (Windows cannot delete an open file)
            import fcntl

            try:
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise sqlite3.OperationalError(_QUEUED) from None
        yield


def _stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None
