"""A revocation list in memory, and a config that may be used with a list."""

import asyncio
import contextvars
import re
from concurrent.futures import ThreadPoolExecutor

from cookiesession import (
    CookieSessionConfig,
)
from cookiesession.revocation import Revocations

from .samples import HOUR

CONFIG = CookieSessionConfig(max_lifetime=HOUR)


class InMemory(Revocations):
    """A user's own store, which never drops an entry. It fails a test that calls it in a loop."""

    def __init__(self):
        self.until, self.down, self.calls_in_a_loop, self.jobs = {}, (), 0, []

    def use(self, job):
        self.jobs.append(job)
        self.calls_in_a_loop += asyncio._get_running_loop() is not None
        if job in self.down:
            raise ConnectionError("the store is down")

    def revoke(self, id, until):
        self.use("write")
        assert re.fullmatch(r"[\w-]{22}", id), "it has room only for ids as sessions have them"
        self.until[id] = until

    def is_revoked(self, id):
        self.use("read")
        return id in self.until


def meanwhile(request, *args, **kwargs):
    """Make another request from inside a view, which may be running in an event loop."""
    with ThreadPoolExecutor(1) as pool:
        # Where a thread inherits its starter's context, asgiref would take the two for one request.
        return pool.submit(contextvars.Context().run, request, *args, **kwargs).result()
