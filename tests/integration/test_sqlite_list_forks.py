"""The SQLite list after a fork, including one made in C, of which Python hears nothing."""

import contextlib
import os
import sqlite3
import subprocess
import sys
import threading
import time

import pytest

from cookiesession.revocation import SQLiteRevocations

from ..support.list_workers import FAR_OFF, WSGI_APP, Worker
from ..support.servers import ROOT, Client, uwsgi_daemon


def test_a_daemonized_uwsgi_sees_what_a_script_revokes(tmp_path):
    path = str(tmp_path / "db")
    with uwsgi_daemon(WSGI_APP, tmp_path, "--workers", "2", REVOCATIONS=path) as server:
        for _ in range(3):
            client = Client(server)
            id = client.text("/login")
            assert {client.text() for _ in range(6)} == {id}
            with Worker(path) as script:
                assert script.revoke(id) == "done"
            assert {client.text() for _ in range(6)} == {"nobody"}


def test_uwsgi_may_run_the_hook_after_a_fork_without_the_one_before(tmp_path):
    # Newer Pythons abort on the first option, whatever the app. The second runs both hooks.
    option = "--py-call-osafterfork" if sys.version_info < (3, 13) else "--py-call-uwsgi-fork-hooks"
    with uwsgi_daemon(WSGI_APP, tmp_path, option, REVOCATIONS=str(tmp_path / "db")) as server:
        client = Client(server)
        assert client.text("/login") == client.text()
    assert "RuntimeError" not in (tmp_path / "uwsgi.log").read_text()


def test_a_child_takes_locks_of_its_own_though_two_stores_crossed_the_fork(tmp_path):
    code = """if True:
        import ctypes, os, sys
        from cookiesession.revocation import SQLiteRevocations
        stores = [SQLiteRevocations(sys.argv[1]) for _ in range(2)]
        for store in stores * 2:
            store.is_revoked("a")
        if ctypes.PyDLL(None).fork():
            os._exit(0)
        for line in sys.stdin:
            print(stores[0].is_revoked("a"), flush=True)"""
    command, pipe = [sys.executable, "-c", code, tmp_path / "db"], subprocess.PIPE
    with subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, bufsize=0) as parent:
        assert parent.wait(30) == 0
        parent.stdin.write(b"\n")
        assert parent.stdout.readline() == b"False\n"
        with contextlib.closing(sqlite3.connect(tmp_path / "db", timeout=0)) as other:
            other.execute("PRAGMA locking_mode = EXCLUSIVE")
            with pytest.raises(sqlite3.OperationalError, match="locked"):
                other.execute("SELECT * FROM cookiesession_revoked")
        SQLiteRevocations(tmp_path / "db").revoke("a", FAR_OFF)
        parent.stdin.write(b"\n")
        assert parent.stdout.readline() == b"True\n"


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_a_fork_waits_for_another_threads_logout(tmp_path, monkeypatch):
    def slow_clock():  # `revoke` reads the clock inside its transaction.
        monkeypatch.undo()
        is_writing.set()
        time.sleep(0.1)
        return time.time()

    store, is_writing = SQLiteRevocations(tmp_path / "db"), threading.Event()
    monkeypatch.setattr(time, "time", slow_clock)
    (thread := threading.Thread(target=store.revoke, args=("parent", FAR_OFF))).start()
    assert is_writing.wait(30)
    if (pid := os.fork()) == 0:
        try:
            if store.is_revoked("parent"):
                store.revoke("child", FAR_OFF)
        finally:
            os._exit(0)
    thread.join()
    os.waitpid(pid, 0)
    assert store.is_revoked("child")
