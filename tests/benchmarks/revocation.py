"""The WSGI middleware on each revocation store, filled with random ids."""

import contextlib
import secrets
import sqlite3
import tempfile
import time
from datetime import timedelta

import redis

from cookiesession import CookieSessionConfig
from cookiesession.revocation import RedisRevocations, SQLiteRevocations

from ..support.samples import DAY, KEY
from ..support.servers import redis_server
from .layers import ours


def ids(count):
    return (secrets.token_urlsafe(16) for _ in range(count))


def on_sqlite(stack, folder, count):
    store, until = SQLiteRevocations(f"{folder}/ended.db"), int(time.time()) + DAY
    with contextlib.closing(sqlite3.connect(f"{folder}/ended.db")) as connection, connection:
        rows = ((id_, until) for id_ in ids(count))
        connection.executemany("INSERT INTO cookiesession_revoked VALUES (?, ?)", rows)
    return store


def on_redis(stack, folder, count):
    port = stack.enter_context(redis_server(folder)).port
    client = stack.enter_context(redis.Redis("127.0.0.1", port))
    for _ in range(count // 1000):
        client.mset({f"cookiesession:revoked:{id_}": 1 for id_ in ids(1000)})
    return RedisRevocations(client)


@contextlib.contextmanager
def layers_by_store():
    config = CookieSessionConfig(max_lifetime=timedelta(days=1))
    found = {"no list": ours(KEY, config)}
    with contextlib.ExitStack() as stack:
        for name, make in {"SQLite": on_sqlite, "Redis": on_redis}.items():
            for count in (1000, 1_000_000):
                store = make(stack, stack.enter_context(tempfile.TemporaryDirectory()), count)
                found[f"{name}, {count:,}"] = ours(KEY, config, revocations=store)
        yield found
