"""The two revocation stores: on a real file, a real Redis, and under gunicorn."""

import contextlib
import copy
import fcntl
import os
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import pytest
import redis
import redis.asyncio

from cookiesession import ConfigError
from cookiesession.revocation import RedisRevocations, SQLiteRevocations

from ..support.replays import replay
from ..support.samples import HOUR, KEY
from ..support.servers import SITE, Client, free_port, redis_server, serve
from ..support.sites import Browser, cycle, flush


def at(second):
    return datetime.fromtimestamp(second, timezone.utc)


@pytest.fixture
def client(tmp_path):
    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as client:
        yield client


@pytest.fixture(params=["sqlite", "redis"])
def store(request, tmp_path):
    if request.param == "redis":
        return RedisRevocations(request.getfixturevalue("client"))
    return SQLiteRevocations(tmp_path / "odd name?#%.db")


def test_an_operator_can_revoke_an_id(clock, store):
    store.revoke("a-B", at(clock.now + 100))
    store.revoke("past", at(clock.now - 100))
    assert [store.is_revoked(id_) for id_ in ("a-B", "a-b", "past", "")] == [1, 0, 0, 0]
    assert copy.deepcopy(store).is_revoked("a-B")
    with pytest.raises(ConfigError, match=r"^until needs an aware datetime"):
        store.revoke("a", datetime.now())


def test_threads_share_it(clock, store):
    def log_out(number):
        store.revoke(str(number), at(clock.now + 100))
        return store.is_revoked(str(number))

    with ThreadPoolExecutor(8) as pool:
        assert all(pool.map(log_out, range(200)))


def test_redis_drops_an_entry_by_itself_and_never_early(clock, client):
    for seconds in (1000, 10):
        RedisRevocations(client).revoke("a", at(clock.now + seconds))
    assert 1000 < client.ttl("cookiesession:revoked:a") <= 1060


@pytest.mark.parametrize("bad", ["redis://127.0.0.1", redis.Redis, redis.asyncio.Redis()])
def test_redis_wants_a_plain_client(bad):
    with pytest.raises(ConfigError, match=r"^client must be"):
        RedisRevocations(bad)


class TestSQLite:
    def test_an_entry_goes_by_itself_and_never_early(self, clock, tmp_path):
        store = SQLiteRevocations(tmp_path / "db")
        for seconds in (100, 10):
            store.revoke("a", at(clock.now + seconds))
        clock.tick(99)
        assert store.is_revoked("a")
        clock.tick(1)
        assert not store.is_revoked("a")
        store.revoke("b", at(clock.now + 1))
        with contextlib.closing(sqlite3.connect(tmp_path / "db")) as connection:
            assert connection.execute("SELECT id FROM cookiesession_revoked").fetchall() == [("b",)]

    def test_an_unusable_path_fails_at_start_up(self, tmp_path):
        (tmp_path / "text").write_text("not a database, but long enough to be read as one" * 9)
        for path in ("", ":memory:", None, tmp_path, tmp_path / "no/db", tmp_path / "text"):
            with pytest.raises(ConfigError, match=r"^path "):
                SQLiteRevocations(path)

    def test_a_file_that_has_gone_is_an_error_and_not_an_empty_list(self, tmp_path):
        store = SQLiteRevocations(tmp_path / "db")
        (tmp_path / "db").unlink()
        with pytest.raises(sqlite3.OperationalError):
            store.is_revoked("a")

    def test_it_waits_for_a_worker_that_starts_at_the_same_time(self, tmp_path):
        with contextlib.closing(sqlite3.connect(tmp_path / "db", check_same_thread=False)) as other:
            other.execute("BEGIN IMMEDIATE")
            (timer := threading.Timer(0.2, other.rollback)).start()
            assert not SQLiteRevocations(tmp_path / "db").is_revoked("a")
            timer.join()

    @pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
    def test_parent_and_child_share_it_across_a_fork(self, clock, tmp_path):
        store = SQLiteRevocations(tmp_path / "db")
        store.revoke("parent", at(clock.now + 100))
        if (pid := os.fork()) == 0:
            try:
                store.revoke(f"child saw {store.is_revoked('parent')}", at(clock.now + 100))
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        assert store.is_revoked("child saw True")

    def test_an_acknowledged_logout_survives_kill_9(self, tmp_path):
        code = """if True:
            import datetime as d, os, sys
            from cookiesession.revocation import SQLiteRevocations
            store = SQLiteRevocations(sys.argv[1])
            store.revoke("a", d.datetime.now(d.timezone.utc) + d.timedelta(1))
            os.kill(os.getpid(), 9)"""
        assert subprocess.run([sys.executable, "-c", code, tmp_path / "db"]).returncode == -9
        assert SQLiteRevocations(tmp_path / "db").is_revoked("a")


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
def test_no_replay_is_accepted_under_gunicorn_with_a_worker_killed(kind):
    assert replay(kind, 200) == 0


def test_redis_stopped_and_restarted(tmp_path):
    port = free_port()
    with serve("gunicorn", SITE, REVOCATIONS=f"redis://127.0.0.1:{port}") as server:
        ada, bob = Client(server), Client(server)
        with redis_server(tmp_path, port):
            ada.get("/listed/login?user=ada")
            bob.get("/listed/login?user=bob")
            thief = Client(server, bob.jar)
            bob.get("/listed/logout")
        reply = ada.get("/listed/")
        assert (reply.status, reply.cookies) == (500, [])
        with redis_server(tmp_path, port) as started, redis.Redis("127.0.0.1", port) as client:
            assert (ada.text("/listed/"), thief.text("/listed/")) == ("ada 0 0", "nobody 0 0")
            client.config_set("maxmemory", 1)  # It can be read, but not written.
            reply = ada.get("/listed/logout")
            assert (reply.status, reply.removes, started.process.poll()) == (500, True, None)
        assert "revocation list failed" in server.log


class TestALoginOnSQLite:
    def tab(self, store, jar=None):
        options = {"max_lifetime": HOUR, "cycle_grace": timedelta(seconds=10)}
        return Browser("wsgi", KEY, revocations=store, jar=jar, **options)

    def test_a_logout_while_it_waits_for_the_lock_wins(self, tmp_path, monkeypatch):
        def log_out_first(seconds):
            os.close(folder)
            self.tab(store, jar).get(flush)

        (browser := self.tab(store := SQLiteRevocations(tmp_path / "db"))).put(user="ada")
        jar, folder = dict(browser.jar), os.open(tmp_path, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX)
        monkeypatch.setattr(time, "sleep", log_out_first)
        assert (browser.get(cycle).cookies, self.tab(store, jar).data()) == ([], {})

    @pytest.mark.parametrize("is_overridden", [False, True])
    def test_it_gives_grace_and_calls_a_subclass_for_each_entry(self, tmp_path, is_overridden):
        class Audited(SQLiteRevocations):
            def revoke(self, id, until):
                seen.append(id)
                super().revoke(id, until)

        seen, store = [], (Audited if is_overridden else SQLiteRevocations)(tmp_path / "db")
        (browser := self.tab(store)).put(user="ada")
        old = self.tab(store, browser.jar)
        browser.get(cycle)
        assert (old.data(), old.put(n=1).cookies) == ({"user": "ada"}, [])
        assert len(seen) == 4 * is_overridden

    def test_it_does_not_undo_a_clear_that_waits_for_the_lock(self, tmp_path, monkeypatch):
        def log_in_first(seconds):
            os.close(folder)
            logins.append(self.tab(store, jar).get(cycle))

        store = SQLiteRevocations(tmp_path / "db")
        browser = self.tab(store)
        browser.put(user="ada")
        jar = dict(browser.jar)
        logins = []
        folder = os.open(tmp_path, os.O_RDONLY)
        fcntl.flock(folder, fcntl.LOCK_EX)
        monkeypatch.setattr(time, "sleep", log_in_first)
        browser.get(lambda s: s.clear())
        assert (len(logins), self.tab(store, jar).data()) == (1, {})
