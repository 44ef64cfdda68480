"""The SQLite list's files are deleted or replaced while workers use them."""

import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time

import pytest

from cookiesession.revocation import SQLiteRevocations

from ..support.list_workers import FAR_OFF, Worker, holding


@pytest.fixture
def site(tmp_path):
    """Two workers that have both read and written `current/db`, and a way to run a command."""
    (tmp_path / "one").mkdir()
    (tmp_path / "current").symlink_to("one")
    path = tmp_path / "current/db"
    with Worker(path) as first, Worker(path) as second:
        assert (first.revoke("early"), second.revoke("earlier")) == ("done", "done")
        assert (first.ask("earlier"), second.ask("early")) == ("revoked", "revoked")
        yield (
            path,
            first,
            second,
            lambda line: subprocess.check_call(line, shell=True, cwd=tmp_path),
        )


@pytest.mark.parametrize(
    "command",
    [
        "rm one/db",
        "rm one/db*",
        "rm -r one; mkdir one",
        "mv one old; cp -r old one",
        "cp one/db copy; mv copy one/db",
        "mkdir two; cp one/db two; ln -sfn two current",
    ],
)
def test_workers_on_a_dead_file_fail(site, command):
    path, first, second, run = site
    run(command)
    assert (first.revoke("a"), second.ask("a")) == ("error", "error")
    with Worker(path) as new:
        assert (new.revoke("b"), new.ask("b")) == ("done", "revoked")
    assert (first.ask("b"), second.revoke("c")) == ("error", "error")


@pytest.mark.parametrize(
    "command",
    [
        "rm one/db-wal",
        "rm one/db-shm",
        "rm one/db-wal one/db-shm",
        "cp one/db-shm copy; mv copy one/db-shm",
        "cp one/db copy; cp copy one/db",
        "mkdir two; ln -s ../one/db two/db; ln -sfn two current",
    ],
)
def test_logouts_hold_while_the_main_file_is_the_same(site, command):
    path, first, second, run = site
    run(command)
    with Worker(path) as new:
        workers = {"new": new, "first": first, "second": second}
        for id, worker in workers.items():
            assert [each.ask(id) for each in workers.values()] == ["accepted"] * 3
            assert worker.revoke(id) == "done"
            assert [each.ask(id) for each in workers.values()] == ["revoked"] * 3
    assert all(map(SQLiteRevocations(path).is_revoked, ["early", "earlier", *workers]))


def test_a_list_that_is_copied_over_the_file_is_read(site, tmp_path):
    _, first, second, run = site
    SQLiteRevocations(tmp_path / "other").revoke("from-the-other", FAR_OFF)
    run("cp other one/db")
    assert (first.ask("from-the-other"), second.ask("from-the-other")) == ("revoked", "revoked")
    assert (first.revoke("a"), second.ask("a")) == ("done", "revoked")


def test_the_error_says_what_to_do_and_ends_when_the_file_is_back(tmp_path):
    store = SQLiteRevocations(tmp_path / "db")
    store.revoke("a", FAR_OFF)
    os.rename(tmp_path / "db", tmp_path / "away")
    with pytest.raises(sqlite3.OperationalError, match=r"db was deleted or replaced .* Stop the"):
        store.is_revoked("a")
    os.rename(tmp_path / "away", tmp_path / "db")
    assert store.is_revoked("a")


def test_a_file_that_is_replaced_in_the_middle_of_a_logout(tmp_path, monkeypatch):
    def replace_the_file():  # `revoke` reads the clock inside its transaction.
        monkeypatch.undo()
        os.replace(tmp_path / "copy", tmp_path / "db")
        return time.time()

    store = SQLiteRevocations(tmp_path / "db")
    shutil.copy(tmp_path / "db", tmp_path / "copy")
    monkeypatch.setattr(time, "time", replace_the_file)
    with pytest.raises(sqlite3.OperationalError, match="deleted or replaced"):
        store.revoke("a", FAR_OFF)


def test_writers_take_turns_though_the_shm_file_goes_in_the_middle_of_a_logout(
    tmp_path, monkeypatch
):
    def delete_and_compete():  # `revoke` reads the clock inside its transaction.
        monkeypatch.undo()
        (tmp_path / "db-shm").unlink()
        (tmp_path / "db-wal").unlink()
        rival.start()
        rival.join(0.5)
        return time.time()

    store, answers = SQLiteRevocations(tmp_path / "db"), []
    with Worker(tmp_path / "db") as worker:
        assert worker.ask("a") == "accepted"
        rival = threading.Thread(target=lambda: answers.append(worker.revoke("b")))
        monkeypatch.setattr(time, "time", delete_and_compete)
        store.revoke("a", FAR_OFF)
        rival.join()
        assert (answers, worker.ask("a"), store.is_revoked("b")) == (["done"], "revoked", True)


def test_an_shm_file_that_a_reader_made_in_the_middle_of_a_logout_is_not_used(
    tmp_path, monkeypatch
):
    def delete_and_read():
        monkeypatch.undo()
        (tmp_path / "db-shm").unlink()
        assert reader.ask("a") == "revoked"
        return time.time()

    store = SQLiteRevocations(tmp_path / "db")
    with Worker(tmp_path / "db") as reader, holding(tmp_path / "db", "SELECT 1") as other:
        assert reader.revoke("early") == "done"
        with other:  # The new file will point to this in the `-wal`, which is then emptied.
            other.execute("INSERT INTO cookiesession_revoked VALUES ('a', 9999999999)")
        monkeypatch.setattr(time, "time", delete_and_read)
        store.revoke("b", FAR_OFF)
        other.close()
        store.revoke("c", FAR_OFF)
        assert [reader.ask(id) for id in "abc"] == ["revoked"] * 3


@pytest.mark.parametrize("maker", ["another process", "another store"])
def test_a_new_file_is_not_taken_for_the_old_one_after_a_write(tmp_path, maker):
    store = SQLiteRevocations(tmp_path / "db")
    store.revoke("a", FAR_OFF)  # No reader is open now, so the inode's number could be used again.
    for path in tmp_path.iterdir():
        path.unlink()
    if maker == "another store":
        assert not SQLiteRevocations(tmp_path / "db").is_revoked("a")
    else:
        code = "import sys, cookiesession.revocation as r; r.SQLiteRevocations(sys.argv[1])"
        subprocess.run([sys.executable, "-c", code, tmp_path / "db"], check=True)
    with pytest.raises(sqlite3.OperationalError, match="deleted or replaced"):
        store.is_revoked("a")
