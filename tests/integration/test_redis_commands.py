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
from ..support.redis_eviction import wait_for_the_eviction_check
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
    store = RedisRevocations.from_url(f"redis://list:secret@127.0.0.1:{port}")
    store.is_revoked("a")  # It connects, and asks whether the server can evict.
    wait_for_the_eviction_check()
    return store


def clear(session):
    session.clear()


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
        "A logout by `clear()`": count(clear),
        "A logout by `flush()`": count(flush),
    }
    assert counts["The same, with `cycle_grace`"] <= 7
    assert counts["A logout by `flush()`"] <= 4
    (more,) = {count(view, cycle_grace=GRACE) - count(view) for view in (clear, flush)}
    counts["Either logout, with `cycle_grace`"] = f"{more} more"
    for request, number in counts.items():
        assert f"| {request} | {number} |" in PAGES["docs/stores.md"]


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


def add_if_first(store, id="a", seconds=1000):
    return store._abilities().revoke_together(id, {id: after(seconds)})


def losing_a_reply(port, key, meanwhile=lambda: None, **options):
    """A list whose connection breaks once, after Redis has carried out a command on `key`."""

    class Breaking(redis.Connection):
        def send_command(self, *command, **options):
            self.is_about_key = key in command
            super().send_command(*command, **options)

        def read_response(self, *arguments, **options):
            reply = super().read_response(*arguments, **options)
            if self.is_about_key and not lost:
                lost.append(reply)
                meanwhile()
                raise redis.ConnectionError("The reply was lost.")
            return reply

    lost = []
    url = f"redis://list:secret@127.0.0.1:{port}"
    return RedisRevocations.from_url(url, connection_class=Breaking, **options), lost


def test_after_a_lost_reply_a_call_does_not_wait_for_its_own_lock(
    port, store, operator, monkeypatch
):
    store.revoke("a", after(10))
    unlucky, lost = losing_a_reply(port, f"{ENTRY}:extending")
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it waited"))
    unlucky.revoke("a", after(500))
    assert len(lost) == 1
    assert operator.ttl(ENTRY) > 500


class TestListingAnEntryUnlessItIsListed:
    def test_it_is_one_round_trip_and_only_the_first_writes(self, store, operator):
        store.revoke("listed", after(1000))
        answers = []
        for id, seconds in [("a", 1000), ("a", 5000), ("listed", 1000), ("past", -100)]:
            ask = lambda *entry: answers.append(add_if_first(store, *entry))  # noqa: E731
            assert round_trips(operator, ask, id, seconds) == 1
        assert answers == [True, False, False, True]
        assert store.is_revoked("a")
        assert 1000 < operator.ttl(ENTRY) <= 1060

    def test_of_many_at_once_one_is_first(self, store):
        with ThreadPoolExecutor(8) as pool:
            for id in "abcdefghij":
                answers = pool.map(add_if_first, [store] * 8, [id] * 8)
                assert sorted(answers) == [False] * 7 + [True]

    @pytest.mark.parametrize("decode_responses", [False, True])
    @pytest.mark.parametrize("is_first", [False, True])
    def test_a_lost_reply_changes_no_answer(self, port, store, is_first, decode_responses):
        def another_asks():
            others.append(add_if_first(store))

        others = []
        if not is_first:
            another_asks()
        unlucky, lost = losing_a_reply(port, ENTRY, another_asks, decode_responses=decode_responses)
        assert add_if_first(unlucky) is is_first
        assert len(lost) == 1
        assert others == ([False] if is_first else [True, False])

    def test_it_declines_several_entries_and_an_overridden_revoke(self, store, operator):
        entries = {"b": after(1000), "a": after(1000)}
        assert store._abilities().revoke_together("a", entries) is None
        store.revoke = lambda id, until: None
        assert add_if_first(store) is None
        assert operator.dbsize() == 0

    def test_on_a_server_that_refuses_nx_with_get(self, port, operator):
        class BeforeRedis7(redis.Redis):
            def execute_command(self, *command, **options):
                words = ["UNKNOWN" if word == "GET" else word for word in command]
                return super().execute_command(*words, **options)

        with BeforeRedis7("127.0.0.1", port) as client:
            store = RedisRevocations(client)
            assert [add_if_first(store), add_if_first(store)] == [True, False]
            store.revoke("a", after(5000))
        assert operator.ttl(ENTRY) > 5000

    def test_a_failure_is_raised(self, store, operator):
        with pytest.raises(redis.ConnectionError):
            add_if_first(RedisRevocations.from_url(f"redis://127.0.0.1:{free_port()}"))
        operator.config_set("maxmemory", 1)
        try:
            with pytest.raises(redis.ResponseError, match="maxmemory"):
                add_if_first(store)
        finally:
            operator.config_set("maxmemory", 0)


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
            assert [add_if_first(store, id) for id in "abb"] == [False, True, False]
