"""A SQLite file that many processes share, and that may be deleted or replaced under them.

The file is in WAL mode, so that a lookup never waits for a logout. SQLite then keeps two more files
beside it: `-wal` holds the latest writes, and `-shm` holds an index of them and SQLite's locks.
People copy, restore and tidy away such files, and a logout must survive that or fail loudly.

A write therefore opens a connection of its own, syncs its change, empties the `-wal` file into the
main file, and closes. So once a logout is answered, the main file alone is the whole list. The
exception is when another program's long read keeps the change in `-wal`, and we log that. Writers
take turns through a `flock` on the folder, because SQLite's own lock goes if `-shm` is deleted.

Lookups share one read-only connection in each process. It is kept only while nothing changes: each
lookup first looks at the files, and reconnects after any write or fork. If the main file is no
longer the one that we opened, every call fails, because a new file would have forgotten logouts.

SQLite is never allowed to wait for a lock, because gevent could not switch to another request
meanwhile. An attempt fails at once, and `_patiently` sleeps and tries again.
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

from .._log import logger

T = TypeVar("T")

_SQLITE_BUSY = 5
_WAIT_FOR_SQLITE = 5  # Seconds. Only another program holds SQLite's lock for long.
_WAIT_FOR_THE_FOLDER = 20  # Seconds. Our own writers may be in a long queue, which is moving.

_FIND_TABLE = "SELECT 1 FROM sqlite_master WHERE name = ?"

_STILL_IN_WAL = (
    "Another program is reading the revocation list %s, so new entries wait in its -wal file until "
    "a later write or start-up. They are safe, so long as you keep the whole folder."
)
_GONE = (
    "The revocation list {path} was deleted or replaced while the app was running. Stop the app, "
    "put the newest copy of the list there, and start it again."
)
_FOLDER_UNUSABLE = (
    "The folder {folder} cannot be read or locked: {reason}. The app's user needs permission to "
    "read, write and enter the revocation list's folder, which must be on a local disk."
)
_FOLDER_HELD = (
    "The revocation list is locked, and nobody has written to it while we waited. Another program "
    "holds a flock on its folder {folder}, or a worker has stopped in the middle of a write. End "
    "that process, or give the list a folder of its own."
)
_LONG_QUEUE = (
    "The revocation list is locked by other logins and logouts, which come faster than the disk "
    "can take them. Use a faster disk, or RedisRevocations."
)

# A process's connections to one file share SQLite's record of its locks and of its `-shm` file, so
# a stale connection spoils each new one. That is why all the stores on one path share one reader.
_files: weakref.WeakValueDictionary[Path, SQLiteFile] = weakref.WeakValueDictionary()

# We never sleep while we hold either lock. Whoever needs both takes `_writing` first.
_writing = threading.Lock()
_reading = threading.Lock()

if hasattr(os, "register_at_fork"):  # pragma: no branch (Windows does not fork)
    # A fork takes both locks, so that the child inherits neither from another thread. The `before`
    # hooks run in reverse order, so `_writing` is taken first.
    for _lock in (_reading, _writing):
        os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release)
        # uWSGI may skip the `before` hook. So the child takes the lock if it is free, or the
        # release would raise.
        os.register_at_fork(after_in_child=partial(_lock.acquire, blocking=False))
        os.register_at_fork(after_in_child=_lock.release)


class FolderLockedError(sqlite3.OperationalError):
    """Someone else holds the lock on the list's folder."""


def open_file(path: Path) -> SQLiteFile:
    """The `SQLiteFile` that this process's stores on `path` share."""
    with _writing:
        file = _files.get(path)
        if file is None or not file.is_still_there(_stat(str(path))):
            # If the file has gone, earlier stores keep the old `SQLiteFile` and go on failing.
            file = SQLiteFile(path)
            _files[path] = file
    return file


class SQLiteFile:
    _reader: sqlite3.Connection | None = None
    _reader_version: object = None

    def __init__(self, path: Path) -> None:
        self._path = str(path)
        self._uri = path.as_uri()
        target = os.path.realpath(self._path)
        self._folder = os.path.dirname(target)
        self._wal = f"{target}-wal"
        self._shm = f"{target}-shm"

        # Only this connection may create the file ("rwc"), because a file made later would have
        # forgotten every logout. It runs no query, but stays open so that no new file can get this
        # one's inode number and pass for it.
        keeper = self._connect("rwc")
        weakref.finalize(self, keeper.close)
        self._original = os.stat(self._path)

    def is_still_there(self, found: os.stat_result | None) -> bool:
        return found is not None and os.path.samestat(found, self._original)

    def set_up(self, schema: str, table: str) -> None:
        """Run the script `schema`. A locked file is no error if it has `table` already."""
        try:
            self.write(lambda writer: writer.executescript(schema))
        except sqlite3.OperationalError as error:
            # Lookups need no write lock, and gunicorn stops if one new worker fails to start.
            is_locked = isinstance(error, FolderLockedError) or _is_busy(error)
            if not is_locked or not self.read(_FIND_TABLE, (table,)):
                raise

    def write(self, change: Callable[[sqlite3.Connection], T]) -> T:
        """Run `change` in one transaction, and return its result once that is on the disk."""
        result, is_in_wal = self._write_in_turn(change)
        # While a reader is at work, the change stays in the `-wal` file. Most readers soon finish,
        # and an empty write then moves it to the main file.
        for _ in range(20):
            if not is_in_wal:
                break
            time.sleep(0.02)
            _, is_in_wal = self._write_in_turn(lambda writer: None)
        if is_in_wal:
            logger().warning(_STILL_IN_WAL, self._path)
        return result

    def read(self, query: str, values: tuple[object, ...]) -> list[Any]:
        return _patiently(self._try_to_read, query, values)

    def read_at_once(self, query: str, values: tuple[object, ...]) -> list[Any] | None:
        """`read` for an event loop. It gives None if the read might have to wait.

        That is so if another thread is reading, if we must reconnect, or if a write is under way.
        In the last two cases SQLite itself can sleep, even with a timeout of 0.
        """
        version, is_being_written = self._look_at_files()
        if is_being_written:
            return None
        if not _reading.acquire(blocking=False):
            return None
        try:
            if self._reader is None or version != self._reader_version:
                return None
            return self._reader.execute(query, values).fetchall()
        finally:
            _reading.release()

    def _write_in_turn(self, change: Callable[[sqlite3.Connection], T]) -> tuple[T, bool]:
        """Wait for the locks, and write. If the folder stays locked, the error says who has it.

        A `flock` does not name its holder. But if the file changed while we waited, we were queuing
        behind our own writers.
        """
        last_written = self._stat_main_file().st_mtime_ns
        try:
            return _patiently(self._try_to_write, change)
        except FolderLockedError:
            if self._stat_main_file().st_mtime_ns == last_written:
                raise FolderLockedError(_FOLDER_HELD.format(folder=self._folder)) from None
            raise FolderLockedError(_LONG_QUEUE) from None

    def _try_to_write(self, change: Callable[[sqlite3.Connection], T]) -> tuple[T, bool]:
        """Return the result of `change`, and whether a reader has kept it in the `-wal` file."""
        self._stat_main_file()  # Raises if the file has gone.
        with _writing, _only_writer(self._folder):
            with _reading:
                self._close_reader()
            with closing(self._connect("rw")) as writer:
                writer.execute("PRAGMA synchronous = FULL")
                our_shm = _stat(self._shm)
                with writer:
                    result = change(writer)
                is_in_wal = writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]
                self._stat_main_file()  # It may have been replaced meanwhile.
                self._remove_shm_unless_it_is(our_shm)
        return result, is_in_wal

    def _remove_shm_unless_it_is(self, ours: os.stat_result | None) -> None:
        """Remove a `-shm` file other than `ours`, the one that this write used.

        If ours was deleted during the write, a reader may have made another. That one is an index
        of the `-wal` file as it was before we emptied it.
        """
        found = _stat(self._shm)
        if ours and found and found.st_ino != ours.st_ino:
            os.unlink(self._shm)

    def _try_to_read(self, query: str, values: tuple[object, ...]) -> list[Any]:
        version, _ = self._look_at_files()
        with _reading:
            if self._reader is None or version != self._reader_version:
                self._close_reader()
                self._reader = self._connect("ro")
            rows = self._reader.execute(query, values).fetchall()
            self._reader_version = version
            return rows

    def _look_at_files(self) -> tuple[object, bool]:
        """Return the files' version, and whether the `-wal` file holds anything.

        The version is only for comparing. It changes with any write or fork.
        """
        main = self._stat_main_file()
        wal = _stat(self._wal)
        if wal is None:
            return (os.getpid(), main.st_mtime_ns), False
        return (os.getpid(), main.st_mtime_ns, wal.st_ino, wal.st_mtime_ns), wal.st_size > 0

    def _stat_main_file(self) -> os.stat_result:
        """Raises unless it is still the file that we opened."""
        try:
            found = os.stat(self._path)
        except PermissionError as error:
            raise _unusable(self._folder, error) from None
        except OSError:
            found = None
        if found is None or not self.is_still_there(found):
            raise sqlite3.OperationalError(_GONE.format(path=self._path))
        return found

    def _connect(self, mode: str) -> sqlite3.Connection:
        uri = f"{self._uri}?mode={mode}"
        return sqlite3.connect(uri, timeout=0, check_same_thread=False, uri=True)

    def _close_reader(self) -> None:
        """This is safe in a forked child too, because a read-only connection removes no files."""
        if self._reader is not None:
            self._reader.close()
        self._reader = None
        self._reader_version = None

    __del__ = _close_reader


def _patiently(attempt: Callable[..., T], *arguments: Any) -> T:
    """Call `attempt` again and again while it meets a lock, until the time for that lock is up."""
    deadline = time.monotonic() + _WAIT_FOR_THE_FOLDER
    pause = 0.001
    while True:
        try:
            return attempt(*arguments)
        except FolderLockedError:
            if time.monotonic() > deadline:
                raise
        except sqlite3.OperationalError as error:
            if not _is_busy(error) or time.monotonic() > deadline:
                raise
            # SQLite's own lock gets the shorter wait, counted from when we first meet it.
            deadline = min(deadline, time.monotonic() + _WAIT_FOR_SQLITE)
        time.sleep(pause)
        pause = min(pause * 2, 0.02)


def _is_busy(error: sqlite3.OperationalError) -> bool:
    """Whether another connection holds one of SQLite's own locks."""
    if sys.version_info < (3, 11):  # pragma: no cover (there an error has only SQLite's words)
        return str(error) == "database is locked"
    code = getattr(error, "sqlite_errorcode", 0)  # An error that we raised has none.
    return code & 0xFF == _SQLITE_BUSY  # The higher bits say which kind of busy.


@contextmanager
def _only_writer(folder: str) -> Iterator[None]:
    """Lock the folder against other writers, or raise `FolderLockedError` at once.

    SQLite's own write lock is not enough. It is in the `-shm` file, and goes if that is deleted.
    Also, before 3.51.3, SQLite can lose a commit that overlaps another process's checkpoint.
    """
    with ExitStack() as stack:
        if sys.platform != "win32":  # pragma: no branch (Windows cannot delete an open file)
            import fcntl

            try:
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise FolderLockedError from None
            except OSError as error:
                raise _unusable(folder, error) from None
        yield


def _unusable(folder: str, error: OSError) -> sqlite3.OperationalError:
    return sqlite3.OperationalError(_FOLDER_UNUSABLE.format(folder=folder, reason=error.strerror))


def _stat(path: str) -> os.stat_result | None:
    try:
        return os.stat(path)
    except OSError:
        return None
