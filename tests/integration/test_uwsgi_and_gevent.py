"""Sessions, with and without a revocation list, under uWSGI and under gunicorn's gevent worker."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from cookiesession.revocation import SQLiteRevocations

from ..support.list_workers import WSGI_APP, holding
from ..support.servers import ROOT, SITE, Client, serve


@pytest.mark.parametrize(("server", "options"), [("uwsgi", ["--threads", "4"]), ("gevent", [])])
def test_visitors_at_once_keep_their_own_sessions_and_logouts(server, options, tmp_path):
    def visit(name):
        client = Client(started)
        client.get(f"/listed/login?user={name}")
        assert [client.text("/listed/count") for _ in range(2)] == [f"{name} 1 0", f"{name} 2 0"]
        assert client.get("/listed/file").body.startswith(b'"""')
        thief = Client(started, client.jar)
        assert thief.text("/listed/") == f"{name} -1 0"
        assert client.get("/listed/logout").removes
        return thief.text("/listed/")

    site = serve(server, SITE, "--workers", "2", *options, REVOCATIONS=str(tmp_path / "db"))
    with site as started, ThreadPoolExecutor(8) as pool:
        assert set(pool.map(visit, range(24))) == {"nobody 0 0"}


@pytest.mark.parametrize("options", [[], ["--preload"]], ids=["patched first", "imported first"])
def test_a_gevent_worker_serves_others_while_logouts_wait_for_the_lock(options, tmp_path):
    site = serve("gevent", WSGI_APP, *options, REVOCATIONS=str(tmp_path / "db"))
    with site as server, ThreadPoolExecutor(2) as pool:
        staying, *leaving = clients = [Client(server) for _ in range(3)]
        ids = [client.text("/login") for client in clients]
        with holding(tmp_path / "db"):
            logouts = [pool.submit(client.get, "/logout") for client in leaving]
            server.wait_for("A logout has begun.\n" * 2)
            assert staying.text() == ids[0]
            assert not any(logout.done() for logout in logouts)
        assert [logout.result().status for logout in logouts] == [200, 200]
    assert list(map(SQLiteRevocations(tmp_path / "db").is_revoked, ids)) == [False, True, True]


def test_a_read_and_a_start_up_let_other_greenlets_run_while_they_wait(tmp_path):
    code = """if True:
        import sqlite3, sys
        from cookiesession.revocation import SQLiteRevocations
        import gevent.monkey
        gevent.monkey.patch_all()
        store = SQLiteRevocations(sys.argv[1])
        for use in (lambda: SQLiteRevocations(sys.argv[1]), lambda: store.is_revoked("a")):
            other = sqlite3.connect(sys.argv[1])
            other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
            unlocking = gevent.spawn(other.close)
            use()
            assert unlocking.dead"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "db"], cwd=ROOT, check=True, timeout=60)
