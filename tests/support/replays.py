"""Logouts under gunicorn, each replayed at once, with a worker killed midway."""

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


def replay(kind, count):
    """How many of `count` cookies are accepted when replayed straight after their logout."""

    def log_in_and_out(number):
        worker = int(insist(user := Client(server), "/listed/login?user=ada").all("X-Worker")[0])
        thief = Client(server, user.jar)
        assert insist(thief, "/listed/").body == b"ada 0 0"
        assert insist(user, "/listed/logout").status == 200
        if number == count // 2:
            os.kill(worker, signal.SIGKILL)
        reply = insist(thief, "/listed/")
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
