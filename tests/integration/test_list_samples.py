"""Revocation lists in layout 1. The samples are frozen: never write them again.

Release f7635a4 wrote the entries of `entries.json` three times: to `closed.db` in a process that
exited, to `killed.db` in a process that SIGTERM ended, and to Redis, whose keys the JSON records.
"""

import contextlib
import json
import shutil
import sqlite3
from datetime import datetime, timezone

import pytest
import redis

from cookiesession.revocation import RedisRevocations, SQLiteRevocations

from ..support.manual import ROOT
from ..support.servers import redis_server

FOLDER = ROOT / "tests" / "vectors" / "list-v1"
SAMPLE = json.loads((FOLDER / "entries.json").read_text("utf-8"))


@pytest.fixture
def samples(tmp_path, clock):
    clock.now = SAMPLE["written_at"]
    return shutil.copytree(FOLDER, tmp_path / "samples")


@pytest.fixture
def client(tmp_path, clock):
    clock.now = SAMPLE["written_at"]
    with (
        redis_server(tmp_path) as server,
        redis.Redis("127.0.0.1", server.port, decode_responses=True) as client,
    ):
        yield client


def revoke_the_entries(store):
    for id, until in SAMPLE["until"].items():
        store.revoke(id, datetime.fromtimestamp(until, timezone.utc))


def layout(path):
    with contextlib.closing(sqlite3.connect(path)) as connection:
        pragmas = ("journal_mode", "user_version", "application_id", "encoding")
        settings = [connection.execute(f"PRAGMA {name}").fetchone() for name in pragmas]
        return settings, [" ".join(statement.split()) for statement in connection.iterdump()]


@pytest.mark.parametrize("name", ["closed.db", "killed.db"])
def test_each_sqlite_entry_is_read_and_lasts_as_long_as_it_did(name, samples, clock):
    store = SQLiteRevocations(samples / name)
    assert len(SAMPLE["until"]) == 5
    for id, until in SAMPLE["until"].items():
        clock.now = until - 1
        assert store.is_revoked(id)
        clock.tick(1)
        assert not store.is_revoked(id)


def test_start_up_moves_entries_that_were_only_in_the_wal_into_the_file(samples):
    def count_in_the_one_file(name):
        copy = SQLiteRevocations(shutil.copy(samples / "killed.db", samples / name))
        return sum(map(copy.is_revoked, SAMPLE["until"]))

    assert count_in_the_one_file("before") == 0
    SQLiteRevocations(samples / "killed.db")
    assert count_in_the_one_file("after") == 5


def test_we_write_the_same_sqlite_layout(samples):
    revoke_the_entries(SQLiteRevocations(samples / "new.db"))
    assert layout(samples / "new.db") == layout(samples / "closed.db")


def test_each_redis_key_is_read(client):
    store = RedisRevocations(client)
    assert not any(map(store.is_revoked, SAMPLE["until"]))
    for key, entry in SAMPLE["redis"].items():
        client.set(key, entry["value"], ex=entry["ttl"])
    assert all(map(store.is_revoked, SAMPLE["until"]))


def test_we_write_the_same_redis_keys(client):
    revoke_the_entries(RedisRevocations(client))
    assert set(client.keys()) == set(SAMPLE["redis"])
    for key, entry in SAMPLE["redis"].items():
        assert client.get(key) == entry["value"]
        assert entry["ttl"] - 20 < client.ttl(key) <= entry["ttl"]
