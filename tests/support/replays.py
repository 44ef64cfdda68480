"""Logouts under gunicorn, each replayed at once. `cycle_grace` is on, and a worker is killed."""

import contextlib
import http.client
import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor

from .servers import SITE, Client, redis_server, serve


def insist(client, path):
    """Ask again if the killed worker had the request."""
    for _ in range(4):
        with contextlib.suppress(OSError, http.client.HTTPException):
            return client.get(path)
    return client.get(path)


def log_out(client):
    assert insist(client, "/grace/logout").status == 200


def cycle(client):
    assert insist(client, "/grace/relogin?user=ada").status == 200


def working_copy(client):
    copy = Client(client, client.jar)
    assert insist(copy, "/grace/").body == b"ada 0 0"
    return copy


# The ways to log out. Each takes a logged-in user, and gives a copy of the cookie that logged out.


def with_the_cookie_in_hand(user):
    copy = working_copy(user)
    log_out(user)
    return copy


def with_the_cookie_from_cycle_id(user):
    cycle(user)
    return with_the_cookie_in_hand(user)


def with_a_replaced_cookie_in_its_grace(user):
    cycle(Client(user, user.jar))
    return with_the_cookie_in_hand(user)


def while_another_request_calls_cycle_id(user):
    with ThreadPoolExecutor(1) as pool:
        copy = working_copy(user)
        cycling = pool.submit(cycle, Client(user, user.jar))
        log_out(user)
        cycling.result()
    return copy


WAYS = [
    with_the_cookie_in_hand,
    with_the_cookie_from_cycle_id,
    with_a_replaced_cookie_in_its_grace,
    while_another_request_calls_cycle_id,
]


def replay(kind, count):
    """How many of `count` cookies are accepted when replayed straight after their logout."""

    def log_in_and_out(number):
        worker = int(insist(user := Client(server), "/grace/login?user=ada").all("X-Worker")[0])
        thief = WAYS[number % len(WAYS)](user)
        if number == count // 2:
            os.kill(worker, signal.SIGKILL)
        reply = insist(thief, "/grace/")
        workers.add(worker)
        assert reply.status == 200
        return reply.body != b"nobody 0 0"

    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        where, workers = f"{folder}/ended.db", set()
        if kind == "redis":
            where = f"redis://127.0.0.1:{stack.enter_context(redis_server(folder)).port}"
        options = ("--workers", "3", "--threads", "4", "--preload")
        server = stack.enter_context(serve("gunicorn", SITE, *options, REVOCATIONS=where))
        with ThreadPoolExecutor(16) as pool:
            accepted = sum(pool.map(log_in_and_out, range(count)))
    assert len(workers) > 1
    return accepted
