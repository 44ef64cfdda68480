"""The SQLite list's one file holds every logout that was answered."""

import contextlib
import fcntl
import itertools
import os
import shutil
import sqlite3
import tempfile
import time
from unittest.mock import Mock

import pytest

from cookiesession import ConfigError
from cookiesession.revocation import SQLiteRevocations

from ..support.list_workers import ASGI_APP, FAR_OFF, WSGI_APP, holding
from ..support.servers import Client, serve


def copy_of_the_one_file(path):
    return SQLiteRevocations(shutil.copy(path, path.with_name("copy")))


@pytest.mark.parametrize(
    ("server", "app", "options"),
    [
        ("uvicorn", ASGI_APP, ["--lifespan", "off"]),
        ("gunicorn", WSGI_APP, ["--workers", "2"]),
        ("uwsgi", WSGI_APP, ["--workers", "2"]),
    ],
    ids=["uvicorn", "gunicorn", "uwsgi"],
)
def test_after_sigterm(server, app, options, tmp_path):
    ids = []
    with serve(server, app, *options, REVOCATIONS=str(tmp_path / "db")) as started:
        for _ in range(5):
            client = Client(started)
            ids.append(client.text("/login"))
            assert client.get("/logout").status == 200
    assert all(map(copy_of_the_one_file(tmp_path / "db").is_revoked, ids))


def test_as_soon_as_revoke_returns(tmp_path):
    store = SQLiteRevocations(tmp_path / "db")
    with holding(tmp_path / "db", "SELECT 1"):  # So ours is not the last connection to close.
        store.revoke("a", FAR_OFF)
        assert copy_of_the_one_file(tmp_path / "db").is_revoked("a")


def test_a_logout_waits_for_a_reader_that_keeps_it_out_of_the_file(tmp_path, monkeypatch):
    store = SQLiteRevocations(tmp_path / "db")
    with holding(tmp_path / "db", "BEGIN") as backup:
        monkeypatch.setattr(time, "sleep", lambda seconds: backup.rollback())
        store.revoke("a", FAR_OFF)
        assert copy_of_the_one_file(tmp_path / "db").is_revoked("a")


def test_a_long_reader_stops_neither_a_logout_nor_a_new_worker(tmp_path, monkeypatch, logs):
    store = SQLiteRevocations(tmp_path / "db")
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    with holding(tmp_path / "db", "BEGIN"):
        store.revoke("a", FAR_OFF)
        assert SQLiteRevocations(tmp_path / "db").is_revoked("a")
    assert "keep the whole folder" in logs()[0]
    store.revoke("b", FAR_OFF)
    assert copy_of_the_one_file(tmp_path / "db").is_revoked("a")


def test_a_logout_that_cannot_be_written_fails(tmp_path, monkeypatch):
    store = SQLiteRevocations(tmp_path / "db")
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    with holding(tmp_path / "db"), pytest.raises(sqlite3.OperationalError, match="locked"):
        store.revoke("a", FAR_OFF)


def test_a_worker_starts_though_another_program_has_the_write_lock(tmp_path, monkeypatch):
    """gunicorn stops altogether if one new worker fails to start."""
    SQLiteRevocations(tmp_path / "db").revoke("a", FAR_OFF)
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    with holding(tmp_path / "db"):
        store = SQLiteRevocations(tmp_path / "db")
        assert (store.is_revoked("a"), store.is_revoked("b")) == (True, False)
    store.revoke("b", FAR_OFF)
    assert store.is_revoked("b")


def test_but_not_if_that_keeps_it_from_making_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    with contextlib.closing(sqlite3.connect(tmp_path / "db")) as other:
        other.executescript("PRAGMA journal_mode = WAL; BEGIN IMMEDIATE")
        with pytest.raises(ConfigError, match="database is locked"):
            SQLiteRevocations(tmp_path / "db")


@pytest.mark.parametrize(("seconds", "succeeds"), [(15, True), (25, False)])
def test_a_queue_of_our_own_writers_is_given_longer(tmp_path, monkeypatch, seconds, succeeds):
    def sleep(_):
        clock.append(clock[-1] + 1)
        if clock[-1] == seconds:
            fcntl.flock(folder, fcntl.LOCK_UN)

    store, folder, clock = SQLiteRevocations(tmp_path / "db"), os.open(tmp_path, os.O_RDONLY), [0]
    fcntl.flock(folder, fcntl.LOCK_EX)
    monkeypatch.setattr(time, "sleep", sleep)
    monkeypatch.setattr(time, "monotonic", lambda: clock[-1])
    with contextlib.suppress(sqlite3.OperationalError):
        store.revoke("a", FAR_OFF)
    os.close(folder)
    assert store.is_revoked("a") is succeeds


def test_a_logout_waits_its_turn_at_the_folder(tmp_path, monkeypatch):
    def let_go(seconds):
        assert not store.is_revoked("a")
        os.close(folder)

    store, folder = SQLiteRevocations(tmp_path / "db"), os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_EX)
    monkeypatch.setattr(time, "sleep", pause := Mock(side_effect=let_go))
    store.revoke("a", FAR_OFF)
    assert (pause.call_count, store.is_revoked("a")) == (1, True)


@pytest.mark.parametrize("others_write", [False, True])
def test_a_folder_that_stays_locked_is_blamed_on_the_right_cause(
    tmp_path, monkeypatch, others_write
):
    def sleep(_):
        if others_write:
            with contextlib.closing(sqlite3.connect(tmp_path / "db")) as other, other:
                other.execute("INSERT INTO cookiesession_revoked VALUES (random(), 1)")

    store = SQLiteRevocations(tmp_path / "db")
    os.utime(
        tmp_path / "db", (0, 0)
    )  # The next write may come within one tick of the file's clock.
    folder = os.open(tmp_path, os.O_RDONLY)
    fcntl.flock(folder, fcntl.LOCK_SH)
    monkeypatch.setattr(time, "sleep", sleep)
    monkeypatch.setattr(time, "monotonic", itertools.count(step=5).__next__)
    with pytest.raises(sqlite3.OperationalError) as caught:
        store.revoke("a", FAR_OFF)
    assert ("other logins" in str(caught.value)) is others_write
    assert (f"a flock on its folder {tmp_path}" in str(caught.value)) is not others_write
    assert not SQLiteRevocations(tmp_path / "db").is_revoked("a")  # A new worker still starts.
    os.close(folder)


@pytest.fixture
def ordinary_users_folder():
    """Root may read any folder. And only its owner may enter pytest's own."""
    user = os.geteuid()
    os.seteuid(user or 65534)
    try:
        with tempfile.TemporaryDirectory() as folder:
            yield folder
    finally:
        os.seteuid(user)


@pytest.mark.parametrize("permissions", [0o300, 0o000], ids=["unreadable", "closed"])
def test_a_folder_that_cannot_be_read_is_named(ordinary_users_folder, monkeypatch, permissions):
    store = SQLiteRevocations(f"{ordinary_users_folder}/db")
    os.chmod(ordinary_users_folder, permissions)
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("It waited."))
    cause = f"{ordinary_users_folder} cannot be read or locked: Permission denied"
    with pytest.raises(sqlite3.OperationalError, match=cause):
        store.revoke("a", FAR_OFF)
    with pytest.raises(ConfigError, match="may read and write"):
        SQLiteRevocations(f"{ordinary_users_folder}/db")
