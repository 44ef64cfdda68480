"""A planned Sentinel failover, with the manual's settings and the manual's client."""

import contextlib
import socket
import time

import pytest
import redis

from cookiesession import SessionRevokedError

from ..support.manual import blocks_under
from ..support.samples import HOUR, KEY
from ..support.servers import free_port, program, redis_server, running
from ..support.sites import Browser, flush

(SETTINGS,) = blocks_under("docs/stores.md", "Replicas and Sentinel", "text")
(CLIENT,) = blocks_under("docs/stores.md", "Replicas and Sentinel")
NO_DELAY = "repl-diskless-sync-delay 0\n"


def wait_until(is_so):
    deadline = time.monotonic() + 30
    while True:
        with contextlib.suppress(redis.RedisError):
            if is_so():
                return
        assert time.monotonic() < deadline
        time.sleep(0.02)


@contextlib.contextmanager
def node(folder, more=""):
    folder.mkdir()
    with (
        redis_server(folder, more=SETTINGS + NO_DELAY + more) as server,
        redis.Redis("127.0.0.1", server.port) as client,
    ):
        yield server.port, client


@contextlib.contextmanager
def sentinel_of(primary_port, folder):
    port = free_port()
    path = folder / "sentinel.conf"
    watch = f"sentinel monitor sessions 127.0.0.1 {primary_port} 1"
    path.write_text(f"bind 127.0.0.1\nport {port}\n{watch}\n")
    with (
        running([program("redis-server"), path, "--sentinel"], port, cwd=folder) as server,
        redis.Redis("127.0.0.1", port) as client,
    ):
        yield server, client


def has_a_replica(server):
    return server.info("replication").get("slave0", {}).get("state") == "online"


def test_the_client_waits_a_second_to_connect_to_a_sentinel(monkeypatch):
    def connect(link, address):
        limits.append(link.gettimeout())
        raise TimeoutError

    limits = []
    exec(CLIENT, names := {})
    monkeypatch.setattr(socket.socket, "connect", connect)
    with pytest.raises(redis.ConnectionError):
        names["shared"].is_revoked("a")
    assert set(limits) == {1}


def test_each_logout_holds_or_fails(tmp_path):
    def browser(jar=None):
        return Browser("wsgi", KEY, revocations=store, max_lifetime=HOUR, jar=jar)

    def log_out():
        """Return the response's status, and a copy of the cookie from before."""
        user = browser()
        user.put(user="ada")
        copy = browser(user.jar)
        return user.get(flush).status, copy

    with (
        node(tmp_path / "old") as (old_port, old),
        node(tmp_path / "new", f"replicaof 127.0.0.1 {old_port}") as (_, new),
    ):
        wait_until(lambda: has_a_replica(old))
        with sentinel_of(old_port, tmp_path) as (sentinel, operator):
            exec(CLIENT.replace("26379", str(sentinel.port)), names := {})
            store = names["shared"]
            before = [log_out() for _ in range(5)]
            offset = old.info("replication")["master_repl_offset"]
            wait_until(lambda: new.info("replication")["master_repl_offset"] >= offset)

            # Sentinel promotes the replica, and leaves the old primary as it is for a while.
            operator.execute_command("SENTINEL DEBUG INFO-PERIOD 100 PUBLISH-PERIOD 60000")
            wait_until(lambda: operator.execute_command("SENTINEL FAILOVER sessions"))
            wait_until(lambda: not has_a_replica(old))
            during = [log_out() for _ in range(5)]

            operator.execute_command("SENTINEL DEBUG PUBLISH-PERIOD 50")  # That ends the while.
            wait_until(lambda: has_a_replica(new))
            after = [log_out() for _ in range(5)]

            for status, copy in before + during + after:
                assert status == 500 or copy.error() is SessionRevokedError
            statuses = [status for status, _ in before + during + after]
            assert statuses == [200] * 5 + [500] * 5 + [200] * 5
            store._client.close()
            names["sentinel"].sentinels[0].close()
