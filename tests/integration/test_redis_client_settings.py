"""`RedisRevocations.from_url`: its queue, its timeouts, its reconnections and its password."""

import contextlib
import errno
import pathlib
import signal
import socket
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest
import redis
from django.test import override_settings
from django.views.debug import ExceptionReporter

from cookiesession import ConfigError
from cookiesession.revocation import RedisRevocations, SQLiteRevocations
from cookiesession.testing import make_cookie

from ..support.list_workers import FAR_OFF
from ..support.manual import blocks_under
from ..support.samples import KEY
from ..support.servers import SITE, Client, free_port, redis_server, serve

PASSWORD = "open-sesame"


@contextlib.contextmanager
def the_manuals_store(port):
    (block,) = blocks_under("docs/stores.md", "Redis")
    assert "6379" in block
    exec(block.replace("6379", str(port)), names := {})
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
                with pytest.raises(redis.TimeoutError):
                    call("b")
                assert len(connects) == new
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


@pytest.mark.parametrize("options", [[], ["--preload"]], ids=["plain", "preloaded"])
def test_200_requests_at_once_queue_in_one_gevent_worker(tmp_path, options):
    def visit(_):
        return Client(site, {"session": make_cookie({"user": "ada"}, KEY)}).text("/listed/")

    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as operator:
        # Redis is held until the requests have piled up, so neither timeout may run out.
        url = f"redis://127.0.0.1:{server.port}?timeout=15&socket_timeout=15"
        with serve("gevent", SITE, *options, REVOCATIONS=url) as site:
            assert visit(0) == "ada 0 0"
            operator.client_pause(1000)
            with ThreadPoolExecutor(200) as pool:
                assert set(pool.map(visit, range(200))) == {"ada 0 0"}
            assert operator.info()["connected_clients"] == 50 + 1


def test_options_override_the_defaults_and_the_queue_has_a_timeout(tmp_path):
    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as operator:
        url = f"redis://127.0.0.1:{server.port}"
        store = RedisRevocations.from_url(url, max_connections=1, socket_timeout=20, db=3)
        operator.client_pause(20_000, all=False)  # Only writes wait.
        with ThreadPoolExecutor(1) as pool:
            logout = pool.submit(store.revoke, "a", FAR_OFF)
            while not operator.info()["blocked_clients"]:
                assert not logout.done()
            with pytest.raises(redis.ConnectionError, match="No connection available"):
                store.is_revoked("a")
            operator.client_unpause()
        assert store.is_revoked("a")
        assert operator.info()["db3"]["keys"] == 1


def all_that_is_shown(error):
    """The traceback, and Django's debug page with each frame's variables, but for this file's."""
    report = ExceptionReporter(None, type(error), error, error.__traceback__.tb_next)
    with override_settings(DEBUG=True):
        return "".join(traceback.format_exception(error)) + report.get_traceback_html()


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("trouble", ["wrong password", "hangs", "down"])
def test_no_failure_shows_the_password(tmp_path, trouble, protocol):
    with redis_server(tmp_path, more="requirepass another") as server:
        port = free_port() if trouble == "down" else server.port
        url = f"redis://:{PASSWORD}@127.0.0.1:{port}"
        store = RedisRevocations.from_url(url, socket_timeout=0.2, protocol=protocol)
        del url  # With chained errors, Django shows this frame too.
        if trouble == "hangs":
            server.process.send_signal(signal.SIGSTOP)
        try:
            with pytest.raises(redis.RedisError) as caught:
                store.is_revoked("a")
        finally:
            server.process.send_signal(signal.SIGCONT)
    with override_settings(COOKIESESSION_REVOCATIONS=store):
        shown = all_that_is_shown(caught.value)
    assert "cookiesession.revocation.RedisRevocations object" in shown
    assert PASSWORD not in shown


def test_an_error_that_the_app_was_handling_keeps_its_variables():
    def view(order):
        raise KeyError

    store = RedisRevocations.from_url(f"redis://127.0.0.1:{free_port()}")
    try:
        view(order=7)
    except KeyError as error:
        with pytest.raises(redis.ConnectionError):
            store.revoke("a", FAR_OFF)
        assert error.__traceback__.tb_next.tb_frame.f_locals == {"order": 7}


@pytest.mark.parametrize(
    ("url", "options", "field"),
    [
        (None, {"password": PASSWORD}, "url"),
        (f"http://:{PASSWORD}@127.0.0.1", {}, "url"),
        (f"redis://:{PASSWORD}/more@127.0.0.1", {}, "url"),
        (f"redis://:123#{PASSWORD}@127.0.0.1", {}, "url"),
        (f"redis://:{PASSWORD}@127.0.0.1?socket_timeout=soon", {}, "options"),
        (f"redis://:{PASSWORD}@127.0.0.1", {"soket_timeout": 1}, "options.*soket_timeout"),
        (f"redis://:{PASSWORD}@127.0.0.1", {"protocol": 9}, "options"),
        (f"redis://127.0.0.1?password=a&{PASSWORD}=b", {}, "options.*%26"),
        (f"unix:///redis.sock?db=1&password=a&{PASSWORD}=b", {}, "options.*%26"),
        (f"rediss://127.0.0.1?ssl_password=a&{PASSWORD}=b", {}, "options.*%26"),
        (f"rediss://127.0.0.1?password=a&ssl_cert_reqs={PASSWORD}", {}, "options.*%26"),
        (f"redis://:{PASSWORD}@127.0.0.1?retry=yes", {}, "options"),
    ],
)
def test_a_mistake_fails_at_start_up_and_shows_no_password(url, options, field):
    with pytest.raises(ConfigError, match=f"^{field}") as caught:
        RedisRevocations.from_url(url, **options)
    assert PASSWORD not in all_that_is_shown(caught.value)


def test_a_url_in_place_of_a_client_is_not_shown():
    with pytest.raises(ConfigError, match="from_url") as caught:
        RedisRevocations(f"redis://:{PASSWORD}@127.0.0.1")
    assert PASSWORD not in all_that_is_shown(caught.value)


@pytest.mark.parametrize("as_given", [str, pathlib.Path, "/no/folder/{}".format])
@pytest.mark.parametrize(
    "url",
    [
        f"redis://:{PASSWORD}@127.0.0.1/0",
        f"unix:///redis.sock?password={PASSWORD}",
        f"postgres://ada:{PASSWORD}@127.0.0.1/site",
        f"ada:{PASSWORD}@127.0.0.1/0",
    ],
)
def test_a_url_in_place_of_a_file_is_not_shown(url, as_given):
    with pytest.raises(ConfigError, match=r"^path .*from_url") as caught:
        SQLiteRevocations(as_given(url))
    assert PASSWORD not in all_that_is_shown(caught.value)


def test_without_redis_py_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "redis", None)
    with pytest.raises(ConfigError, match=r"pip install 'cookiesession\[redis\]'"):
        RedisRevocations.from_url("redis://127.0.0.1")
