"""The warning that a Redis may drop entries early."""

import re
import threading

import pytest
import redis

from cookiesession.revocation import RedisRevocations

from ..support.list_workers import FAR_OFF
from ..support.manual import PAGES
from ..support.redis_eviction import wait_for_the_eviction_check
from ..support.servers import free_port, redis_server

ACL = re.search(r"the ACL `(.*?)`", PAGES["docs/stores.md"])[1]
EVICTS = "maxmemory 50mb\nmaxmemory-policy volatile-lru\n"


def use(store):
    store.revoke("a", FAR_OFF)
    assert [store.is_revoked("a"), store.is_revoked("b")] == [True, False]
    wait_for_the_eviction_check()


@pytest.mark.parametrize(
    ("settings", "warns_of"),
    [
        (EVICTS, ["volatile-lru"]),
        ("maxmemory 50mb\nmaxmemory-policy allkeys-lfu", ["allkeys-lfu"]),
        ("maxmemory 50mb", []),
        ("maxmemory-policy volatile-lru", []),  # With no limit, it is never full.
    ],
)
def test_it_warns_once_if_the_server_can_evict(tmp_path, logs, settings, warns_of):
    with (
        redis_server(tmp_path, more=settings) as server,
        redis.Redis("127.0.0.1", server.port) as operator,
    ):
        connections = operator.info()["total_connections_received"]
        store = RedisRevocations.from_url(f"redis://127.0.0.1:{server.port}")
        wait_for_the_eviction_check()
        assert operator.info()["total_connections_received"] == connections
        use(store)
    assert [re.search(r"policy (\S+)\. .* noeviction", line)[1] for line in logs()] == warns_of


@pytest.mark.parametrize(("more", "warnings", "denials"), [("", 0, 1), ("+info", 1, 0)])
def test_under_the_manuals_acl(tmp_path, logs, more, warnings, denials):
    with (
        redis_server(tmp_path, more=f"{EVICTS}user list on >secret {ACL} {more}") as server,
        redis.Redis("127.0.0.1", server.port) as operator,
    ):
        use(RedisRevocations.from_url(f"redis://list:secret@127.0.0.1:{server.port}"))
        denied = sum(each["count"] for each in operator.acl_log() if each["object"] == "info")
    assert (len(logs()), denied) == (warnings, denials)


def test_a_server_that_was_down_at_first_is_asked_later(tmp_path, logs):
    port = free_port()
    store = RedisRevocations.from_url(f"redis://127.0.0.1:{port}")
    with pytest.raises(redis.ConnectionError):
        store.is_revoked("a")
    with redis_server(tmp_path, port, EVICTS):
        use(store)
    assert len(logs()) == 1


def test_no_call_waits_for_a_slow_answer(tmp_path, logs):
    class Slow(redis.Redis):
        def info(self, *arguments):
            release.wait(20)
            return super().info(*arguments)

    release = threading.Event()
    with redis_server(tmp_path, more=EVICTS) as server, Slow("127.0.0.1", server.port) as client:
        assert not RedisRevocations(client).is_revoked("a")
        assert logs() == []
        release.set()
        wait_for_the_eviction_check()
    assert len(logs()) == 1


def test_no_call_fails_for_want_of_a_thread(tmp_path, monkeypatch):
    def start(thread):
        raise RuntimeError("can't start new thread")

    with redis_server(tmp_path) as server:
        monkeypatch.setattr(threading.Thread, "start", start)
        use(RedisRevocations.from_url(f"redis://127.0.0.1:{server.port}"))


def test_on_a_cluster(tmp_path, logs):
    settings = f"cluster-enabled yes\ncluster-port {free_port()}\ncluster-announce-ip 127.0.0.1"
    with redis_server(tmp_path, more=EVICTS + settings) as server:
        with redis.Redis("127.0.0.1", server.port) as node:
            node.execute_command("CLUSTER ADDSLOTSRANGE 0 16383")
        server.wait_for("Cluster state changed: ok")
        with redis.RedisCluster("127.0.0.1", server.port) as client:
            use(RedisRevocations(client))
    assert len(logs()) == 1
