"""The lookup that an event loop may make: it answers at once and rightly, or it gives None."""

import sqlite3
import threading
import time

import pytest

from cookiesession.revocation import SQLiteRevocations

from ..support.list_workers import FAR_OFF, Worker, holding


def settled(store):
    """The first lookup makes the `-wal` file, which the second sees as a change."""
    assert [store.is_revoked("listed") for _ in range(2)] == [True, True]
    return store


@pytest.fixture
def store(tmp_path, monkeypatch):
    store = SQLiteRevocations(tmp_path / "db")
    store.revoke("listed", FAR_OFF)
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("It slept."))
    return settled(store)


def test_it_answers_while_nothing_changes(store, clock):
    assert store._is_revoked_at_once("listed") is True
    assert store._is_revoked_at_once("other") is False
    clock.now = int(FAR_OFF.timestamp())
    assert store._is_revoked_at_once("listed") is False


def test_it_leaves_opening_the_file_to_a_thread(store, tmp_path):
    assert SQLiteRevocations(tmp_path / "new")._is_revoked_at_once("a") is None
    with Worker(tmp_path / "db") as worker:
        assert worker.revoke("a") == "done"
    assert store._is_revoked_at_once("a") is None
    assert settled(store)._is_revoked_at_once("a") is True


def test_a_held_write_lock_does_not_stop_it_but_a_write_under_way_does(store, tmp_path):
    with holding(tmp_path / "db") as other:
        assert store._is_revoked_at_once("listed") is True
        other.execute("INSERT INTO cookiesession_revoked VALUES ('a', 9999999999)")
        other.commit()
        assert settled(store).is_revoked("a")
        assert store._is_revoked_at_once("a") is None


def test_it_does_not_wait_for_another_threads_lookup(store):
    class SlowId:
        def __conform__(self, protocol):  # sqlite3 calls this in the middle of the lookup.
            has_begun.set()
            may_end.wait(10)
            return "a"

    has_begun, may_end = threading.Event(), threading.Event()
    (thread := threading.Thread(target=store.is_revoked, args=[SlowId()])).start()
    assert has_begun.wait(30)
    answer = store._is_revoked_at_once("listed")
    may_end.set()
    thread.join()
    assert answer is None


def test_it_leaves_an_error_to_a_thread(store, tmp_path):
    (tmp_path / "db").unlink()
    assert store._is_revoked_at_once("listed") is None
    with pytest.raises(sqlite3.OperationalError):
        store.is_revoked("listed")


def test_it_never_stands_in_for_the_users_own_lookup(store, tmp_path, monkeypatch):
    class Overriding(SQLiteRevocations):
        def is_revoked(self, id):
            return super().is_revoked(id)

    class Inheriting(SQLiteRevocations):
        pass

    assert settled(Overriding(tmp_path / "db"))._is_revoked_at_once("listed") is None
    other = settled(Inheriting(tmp_path / "db"))
    assert other._is_revoked_at_once("listed") is True
    for lookup in (lambda id: False, other.is_revoked):
        store.is_revoked = lookup
        assert store._is_revoked_at_once("listed") is None
    monkeypatch.setattr(SQLiteRevocations, "is_revoked", lambda self, id: False)
    assert other._is_revoked_at_once("listed") is None
