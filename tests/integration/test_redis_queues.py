"""Calls that queue for a thread or a connection: they fail if Redis hangs, and only then."""

import asyncio
import contextlib
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis

from cookiesession import asgi
from cookiesession._core import threads
from cookiesession.revocation import RedisRevocations
from cookiesession.testing import make_cookie

from ..support.list_workers import FAR_OFF
from ..support.revocations import CONFIG
from ..support.samples import KEY
from ..support.servers import redis_server

THREADS = 32  # In each of our pools.


@pytest.fixture(autouse=True)
def new_pools():
    """Coverage does not trace a thread that an earlier test started while it was off."""
    threads._pool.cache_clear()


@pytest.fixture
def server(tmp_path):
    with redis_server(tmp_path) as server:
        yield server


@pytest.fixture
def operator(server):
    with redis.Redis("127.0.0.1", server.port) as client:
        yield client


def store_on(server, **options):
    return RedisRevocations.from_url(f"redis://127.0.0.1:{server.port}", **options)


@contextlib.contextmanager
def stopped(server):
    server.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        server.process.send_signal(signal.SIGCONT)


async def request(store, view=dict, **options):
    """The response's status, and whether it has a Set-Cookie."""

    async def site(scope, receive, send):
        view(scope["session"])
        await send({"type": "http.response.start", "status": 200, "headers": []})

    async def send(message):
        sent.append(message)

    sent = []
    app = asgi.CookieSessionMiddleware(site, KEY, CONFIG, revocations=store, **options)
    cookie = f"session={make_cookie({'user': 'ada'}, KEY)}"
    await app({"type": "http", "headers": [(b"cookie", cookie.encode())]}, None, send)
    return sent[0]["status"], b"set-cookie" in dict(sent[0]["headers"])


def at_once(number, store, view=dict):
    async def main():
        requests = [request(store, view) for _ in range(number)]
        return await asyncio.gather(*requests, return_exceptions=True)

    return asyncio.run(main())


def log_out(session):
    session.flush()


def test_lookups_do_not_take_turns_to_wait_for_a_redis_that_hangs(server):
    store = store_on(server)
    with stopped(server):
        errors = at_once(300, store)
    assert {type(error) for error in errors} == {redis.TimeoutError}
    assert sum("was not sent" not in str(error) for error in errors) <= 4 * THREADS
    assert set(at_once(300, store)) == {(200, False)}


def test_logouts_do_not_either_and_each_is_a_logged_failure(server, operator, caplog):
    operator.client_pause(30_000, all=False)  # Only writes wait.
    assert set(at_once(300, store_on(server, max_connections=100), log_out)) == {(500, True)}
    operator.client_unpause()
    errors = [each.exc_info[1] for each in caplog.records if "list failed" in each.getMessage()]
    assert len(errors) == 300
    assert sum("was not sent" not in str(error) for error in errors) <= 4 * THREADS


@pytest.fixture
def skip_ahead(monkeypatch):
    """A function that makes every job in a queue older by some seconds."""
    skipped, monotonic = [], time.monotonic
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + sum(skipped))
    return skipped.append


@pytest.mark.parametrize(
    ("trouble", "is_long", "fails"),
    [(None, True, False), ("refusal", True, False), ("hang", False, False), ("hang", True, True)],
)
def test_a_lookup_behind_slow_validates(server, operator, skip_ahead, trouble, is_long, fails):
    def validate(record):
        arrived.release()
        return release.wait(20)

    async def main():
        slow = asyncio.gather(*(request(None, validate=validate) for _ in range(THREADS)))
        for _ in range(THREADS):
            assert await asyncio.to_thread(arrived.acquire, timeout=20)
        queued = asyncio.ensure_future(request(store))
        await asyncio.sleep(0)
        if trouble == "hang":
            with stopped(server), pytest.raises(redis.TimeoutError):
                store.is_revoked("a")
        if trouble == "refusal":
            operator.config_set("maxmemory", 1)
            with pytest.raises(redis.ResponseError):
                store.revoke("a", FAR_OFF)
        skip_ahead(60 if is_long else -60)
        release.set()
        assert set(await slow) == {(200, False)}
        return await queued

    arrived, release = threading.Semaphore(0), threading.Event()
    store = store_on(server, socket_timeout=0.2)
    if fails:
        with pytest.raises(redis.TimeoutError, match="was not sent"):
            asyncio.run(main())
    else:
        assert asyncio.run(main()) == (200, False)


def test_cancelled_logouts_go_on_after_a_long_queue(server, operator, skip_ahead):
    async def main():
        logouts = [asyncio.ensure_future(request(store, note_and_log_out)) for _ in range(50)]
        while len(seen) < 50:
            await asyncio.sleep(0.01)
        for each in logouts:
            each.cancel()
        await asyncio.wait(logouts)

    def note_and_log_out(session):
        seen.append(session.id)
        session.flush()

    seen, store = [], store_on(server, socket_timeout=20, max_connections=100)
    operator.client_pause(20_000, all=False)
    asyncio.run(main())
    skip_ahead(60)
    operator.client_unpause()
    deadline = time.monotonic() + 20
    while not all(map(store.is_revoked, seen)):
        assert time.monotonic() < deadline


def test_calls_wait_for_a_connection_as_long_as_redis_answers(server):
    """Django under ASGI gives each request a thread, so hundreds can want a connection at once."""

    class Distant(redis.Connection):
        def read_response(self, *arguments, **options):
            time.sleep(0.01)
            return super().read_response(*arguments, **options)

    store = store_on(server, connection_class=Distant, max_connections=1, timeout=0.5)
    with ThreadPoolExecutor(100) as pool:  # The queue takes twice `timeout` to clear.
        assert set(pool.map(store.is_revoked, map(str, range(100)))) == {False}
