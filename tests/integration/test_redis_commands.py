"""What the Redis list sends: how few commands, which ones, and what two calls at once leave."""

import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import pytest
import redis

from cookiesession.revocation import RedisRevocations

from ..support.manual import PAGES
from ..support.samples import HOUR, KEY
from ..support.servers import free_port, redis_server
from ..support.sites import Browser, cycle, flush

ACL = re.search(r"the ACL `(.*?)`", PAGES["docs/stores.md"])[1]
ENTRY = "cookiesession:revoked:a"
GRACE = timedelta(seconds=10)


def after(seconds):
    return datetime.fromtimestamp(time.time() + seconds, timezone.utc)


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("redis")
    with redis_server(folder, more=f"user list on >secret {ACL}") as server:
        yield server.port


@pytest.fixture
def operator(port):
    with redis.Redis("127.0.0.1", port) as client:
        client.flushall()
        yield client


@pytest.fixture
def store(port, operator):
    """It has only the permissions that the manual lists."""
    return RedisRevocations.from_url(f"redis://list:secret@127.0.0.1:{port}")


def round_trips(operator, call, *arguments):
    operator.config_resetstat()
    call(*arguments)
    counts = operator.info("commandstats")
    del counts["cmdstat_config|resetstat"]
    return sum(each["calls"] + each["rejected_calls"] for each in counts.values())


@pytest.mark.parametrize("name", ["wsgi", "asgi", "flask", "django-middleware"])
def test_the_round_trips_are_few_and_as_the_manual_gives_them(name, store, operator):
    def count(view, **options):
        browser = Browser(name, KEY, revocations=store, max_lifetime=HOUR, **options)
        browser.put(user="ada")
        browser.data()  # This connects.
        return round_trips(operator, browser.get, view)

    counts = {
        "A read": count(lambda session: session["user"]),
        "A write": count(lambda session: session.update({"n": 1})),
        "A login that replaces a cookie": count(cycle),
        "The same, with `cycle_grace`": count(cycle, cycle_grace=GRACE),
        "A logout by `clear()`": count(lambda session: session.clear()),
        "A logout by `flush()`": count(flush),
        "That logout, with `cycle_grace`": count(flush, cycle_grace=GRACE),
    }
    assert counts["The same, with `cycle_grace`"] <= 7
    assert count(lambda session: session.clear(), cycle_grace=GRACE) <= 5
    assert count(flush, cycle_grace=GRACE) <= 5
    for request, number in counts.items():
        assert f"| {request} | {number} |" in PAGES["docs/performance.md"]


def test_the_same_entry_again_is_not_written_again(store, operator, clock):
    until = after(1000)
    store.revoke("a", until)
    clock.tick(-1)
    assert round_trips(operator, store.revoke, "a", until) == 2


def test_an_entry_is_extended_and_never_shortened(store, operator):
    for seconds in (100, 1000, 5000, 500):
        store.revoke("a", after(seconds))
    assert 5000 < operator.ttl(ENTRY) <= 5060
    operator.persist(ENTRY)
    store.revoke("a", after(100))
    assert operator.ttl(ENTRY) == -1


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize("step", range(6))
def test_a_longer_call_between_any_two_commands_holds(
    step, is_listed, port, store, operator, monkeypatch
):
    class Interrupted(redis.Redis):
        def execute_command(self, *command, **options):
            if len(sent) == step:
                longer.start()
                assert is_done_or_waiting.wait(20)
            sent.append(command)
            return super().execute_command(*command, **options)

    def revoke_for_longer():
        store.revoke("a", after(5000))
        is_done_or_waiting.set()

    sent = []
    longer = threading.Thread(target=revoke_for_longer)
    is_done_or_waiting = threading.Event()
    monkeypatch.setattr(time, "sleep", lambda seconds: is_done_or_waiting.set())
    if is_listed:
        store.revoke("a", after(10))
    with Interrupted("127.0.0.1", port) as client:
        RedisRevocations(client).revoke("a", after(500))
    if len(sent) <= step:
        longer.start()
    longer.join()
    assert operator.ttl(ENTRY) > 5000


def test_on_a_cluster(tmp_path):
    """One node is enough, because it refuses any command whose keys are in different slots."""
    settings = f"cluster-enabled yes\ncluster-port {free_port()}\ncluster-announce-ip 127.0.0.1"
    with redis_server(tmp_path, more=settings) as server:
        with redis.Redis("127.0.0.1", server.port) as node:
            node.execute_command("CLUSTER ADDSLOTSRANGE 0 16383")
        server.wait_for("Cluster state changed: ok")
        with redis.RedisCluster("127.0.0.1", server.port) as client, ThreadPoolExecutor(4) as pool:
            store = RedisRevocations(client)
            list(pool.map(lambda seconds: store.revoke("a", after(seconds)), [10, 100, 900, 500]))
            assert client.ttl(ENTRY) > 900
            assert (store.is_revoked("a"), store.is_revoked("b")) == (True, False)
