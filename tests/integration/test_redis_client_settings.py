"""The manual's Redis client fails after one timeout, and gets over a lost connection."""

import contextlib
import errno
import signal
import socket
import time

import pytest
import redis

from ..support.list_workers import FAR_OFF
from ..support.manual import blocks
from ..support.servers import free_port, redis_server


@contextlib.contextmanager
def the_manuals_store(port):
    (block,) = (code for code in blocks("docs/revocation.md") if "redis.Redis(" in code)
    assert "6379" in block
    exec(block.replace("6379", str(port)), names := {})
    with names["client"]:
        yield names["shared"]


@pytest.fixture
def connects(monkeypatch):
    """Every connection that this process tries to make."""
    tried, connect = [], socket.socket.connect
    monkeypatch.setattr(socket.socket, "connect", lambda *call: tried.append(1) or connect(*call))
    return tried


def test_a_server_that_hangs_costs_one_timeout(tmp_path, connects):
    with redis_server(tmp_path) as server, the_manuals_store(server.port) as store:
        store.revoke("a", FAR_OFF)
        server.process.send_signal(signal.SIGSTOP)
        try:
            # The first call uses the open connection, and the second has to make one.
            for new, call in enumerate([store.is_revoked, lambda id: store.revoke(id, FAR_OFF)]):
                connects.clear()
                start = time.monotonic()
                with pytest.raises(redis.TimeoutError):
                    call("b")
                assert len(connects) == new
                assert time.monotonic() - start < 4
        finally:
            server.process.send_signal(signal.SIGCONT)
        assert store.is_revoked("a")


def test_a_server_that_has_ended_fails_without_waiting_and_may_come_back(tmp_path, connects):
    with the_manuals_store(port := free_port()) as store:
        with redis_server(tmp_path, port):
            store.revoke("a", FAR_OFF)
        with redis_server(tmp_path, port):  # A restart between two calls goes unnoticed.
            assert store.is_revoked("a")
        connects.clear()
        with pytest.raises(redis.ConnectionError):
            store.is_revoked("a")
        assert 1 <= len(connects) <= 4
        with redis_server(tmp_path, port):
            assert store.is_revoked("a")


def test_an_idle_connection_that_was_dropped_is_replaced(tmp_path, monkeypatch):
    def reset(*call):
        monkeypatch.undo()
        raise ConnectionResetError(errno.ECONNRESET, "Connection reset by peer")

    with redis_server(tmp_path) as server, the_manuals_store(server.port) as store:
        store.revoke("a", FAR_OFF)
        with redis.Redis("127.0.0.1", server.port) as operator:
            assert operator.client_kill_filter(_type="normal", skipme=True) == 1
        assert store.is_revoked("a")
        # A firewall that has forgotten a connection resets it only when it is next used.
        monkeypatch.setattr(socket.socket, "sendall", reset)
        assert store.is_revoked("a")
        assert socket.socket.sendall is not reset
