"""The manual's revocation list in PostgreSQL, on a real server."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import psycopg
import pytest

from cookiesession import SessionRevokedError

from ..support.manual import blocks_under
from ..support.postgres import postgres_server
from ..support.revocations import CONFIG
from ..support.samples import HOUR, KEY
from ..support.servers import Client, serve
from ..support.sites import Browser

(CODE,) = blocks_under("docs/stores.md", "PostgreSQL")
CREATE_TABLE, REMOVE_OLD_ROWS = blocks_under("docs/stores.md", "PostgreSQL", "sql")

PRELOADED_APP = """
from datetime import timedelta

from cookiesession import CookieSessionConfig, CookieSessionMiddleware

store = PostgresRevocations(os.environ["DATABASE"])
store.is_revoked("used before the fork")


def view(environ, start_response):
    session = environ["cookiesession"]
    if environ["PATH_INFO"] == "/login":
        session["user"] = "ada"
    elif environ["PATH_INFO"] == "/logout":
        session.flush()
    start_response("200 OK", [])
    return [session.get("user", "nobody").encode()]


limited = CookieSessionConfig(max_lifetime=timedelta(hours=1))
app = CookieSessionMiddleware(view, os.environ["SESSION_KEY"], limited, revocations=store)
"""


def hours_from_now(hours):
    return datetime.now(timezone.utc) + timedelta(hours=hours)


@pytest.fixture(scope="module")
def server():
    with postgres_server() as server:
        server.run(CREATE_TABLE)
        yield server


@pytest.fixture
def store(server):
    server.run("TRUNCATE ended_sessions")
    exec(CODE, names := {"__name__": __name__})
    yield (store := names["PostgresRevocations"](server.url))
    for connection in store.idle.get(os.getpid(), []):
        connection.close()


@pytest.mark.parametrize("name", ["wsgi", "asgi", "flask", "django-middleware"])
def test_a_views_rollback_does_not_undo_a_logout(name, server, store):
    def log_out(session):
        views_connection.execute("CREATE TABLE orders ()")
        session.flush()

    browser = Browser(name, KEY, config=CONFIG, revocations=store)
    browser.put(user="ada")
    thief = Browser(name, KEY, config=CONFIG, revocations=store, jar=browser.jar)
    assert thief.data() == {"user": "ada"}
    with psycopg.connect(server.url) as views_connection:
        browser.get(log_out, status=500)
        views_connection.rollback()
    assert server.run("SELECT to_regclass('orders')") == [(None,)]
    assert server.run("SELECT count(*) FROM ended_sessions") == [(1,)]
    assert thief.error() is SessionRevokedError


def test_an_id_that_is_listed_twice_keeps_the_later_time(server, store):
    early, late = hours_from_now(1), datetime(9999, 12, 31, 23, 59, 59, tzinfo=timezone.utc)
    for until in (early, early, late, early):
        store.revoke("twice", until)
    rows = server.run("SELECT extract(epoch FROM until) FROM ended_sessions")
    assert rows == [(late.timestamp(),)]


def test_threads_see_each_others_entries_and_reuse_connections(store):
    def work(number):
        before = store.is_revoked(f"id{number}")
        store.revoke(f"id{number}", hours_from_now(1))
        store.revoke("shared", hours_from_now(1))
        return before, store.is_revoked(f"id{number}")

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(work, range(100))) == {(False, True)}
    assert all(store.is_revoked(f"id{number}") for number in range(100))
    assert 1 <= len(store.idle[os.getpid()]) <= 8


def test_preloaded_workers_leave_their_parents_connection_alone(server, store, tmp_path):
    def log_in_and_out(_):
        (client := Client(site)).get("/login")
        thief = Client(site, client.jar)
        before = thief.text()
        client.get("/logout")
        return before, thief.text()

    (tmp_path / "preloaded.py").write_text(CODE + PRELOADED_APP)
    options = ["--preload", "--workers", "2", "--threads", "2", "--pythonpath", str(tmp_path)]
    url = f"{server.url}?application_name=preloaded"
    activity = "SELECT pid, query_start FROM pg_stat_activity WHERE application_name = 'preloaded'"
    with serve("gunicorn", "preloaded:app", *options, DATABASE=url) as site:
        (parents,) = server.run(activity)
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(log_in_and_out, range(20))) == {("ada", "nobody")}
        assert parents in server.run(activity)


def test_no_request_fails_after_a_restart(server, store):
    store.idle[os.getpid()] = [store.connect() for _ in range(3)]
    store.revoke("before", hours_from_now(1))
    server.stop()
    server.start()
    assert store.is_revoked("before")
    assert not store.is_revoked("another")


def test_an_outage_lets_nobody_in_and_logs_nobody_out(server, store):
    browser = Browser("wsgi", KEY, max_lifetime=HOUR, revocations=store)
    browser.put(user="ada")
    assert browser.data() == {"user": "ada"}
    server.stop()
    try:
        with pytest.raises(psycopg.OperationalError):
            browser.data()
    finally:
        server.start()
    assert browser.data() == {"user": "ada"}


def test_a_locked_table_and_a_silent_server_time_out(server, store):
    store.is_revoked("opens a connection")
    with psycopg.connect(server.url) as locker, ThreadPoolExecutor(2) as pool:
        locker.execute("LOCK ended_sessions")
        server.process.send_signal(signal.SIGSTOP)  # Only new connections go unanswered.
        try:
            calls = [pool.submit(store.revoke, "late", hours_from_now(1)) for _ in range(2)]
            errors = {type(call.exception(20)) for call in calls}
        finally:
            server.process.send_signal(signal.SIGCONT)
            locker.rollback()
    assert errors == {psycopg.errors.QueryCanceled, psycopg.errors.ConnectionTimeout}
    assert not store.is_revoked("late")


@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="only Linux has the option")
def test_the_kernel_is_told_to_give_up_on_a_lost_machine(store):
    with store.connect() as connection, socket.socket(fileno=os.dup(connection.fileno())) as link:
        assert link.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) == 2000


def test_only_old_rows_are_removed(server, store):
    for name, hours in {"old": -2, "for a slow clock": -0.5, "live": 1}.items():
        store.revoke(name, hours_from_now(hours))
    server.run(REMOVE_OLD_ROWS)
    assert set(server.run("SELECT id FROM ended_sessions")) == {("for a slow clock",), ("live",)}
