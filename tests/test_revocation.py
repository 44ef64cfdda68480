"""The rules of a revocation list, in every adapter. The stores have tests of their own."""

import asyncio
import contextlib
import logging
import traceback
from datetime import datetime, timezone

import flask
import pytest

from cookiesession import (
    Codec,
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    SessionRevokedError,
    asgi,
)
from cookiesession.flask import CookieSession
from cookiesession.legacy import FlaskCookies
from cookiesession.revocation import SQLiteRevocations
from cookiesession.testing import make_cookie

from .support.calls import call_asgi, call_wsgi, parse
from .support.flask_client import stock_flask_cookie
from .support.revocations import CONFIG, InMemory, meanwhile
from .support.samples import HOUR, KEY, noise
from .support.sites import cycle, flask_app, flush, session_id, wsgi_caller

pytestmark = pytest.mark.except_for("django")


@pytest.fixture
def site(visit, store):
    return lambda *args, **options: visit(*args, revocations=store, max_lifetime=HOUR, **options)


@pytest.fixture
def ada(site):
    browser = site()
    browser.put(user="ada")
    return browser


@pytest.fixture
def thief(site, ada):
    return site(jar=ada.jar)


@pytest.mark.parametrize(
    ("end", "options"),
    [
        (flush, {}),
        (flush, {"status": 503}),
        (flush, {"headers": [("Set-Cookie", "session=theirs")]}),
        (lambda s: (s.skip_save(), s.flush()), {}),
        (lambda s: (s.flush(), s.update(note="bye")), {}),
        (lambda s: (s.flush(), s.update(note=noise(9000))), {}),
        (lambda s: s.clear(), {}),
        (lambda s: s.clear(), {"headers": [("Set-Cookie", "session=; Max-Age=0")]}),
        (lambda s: (s.clear(), s.update(note="bye")), {}),
        (lambda s: (s.clear(), s.update(note="bye")), {"headers": [("Set-Cookie", "session=")]}),
        (lambda s: s.pop("user"), {}),
        (cycle, {}),
    ],
)
def test_no_copy_outlives_its_session(ada, thief, end, options):
    ada.put(user="ada again")  # The thief's copy is an older one.
    ada.get(end, **options)
    assert (thief.data(), thief.error()) == ({}, SessionRevokedError)
    assert ada.error() is not SessionRevokedError


def test_a_flush_is_revoked_when_the_view_then_raises(ada, thief):
    with pytest.raises(ZeroDivisionError):
        ada.get(lambda s: (s.flush(), 1 / 0))
    assert ada.data() == thief.data() == {}


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda s: s.update(n=1), {}),
        (cycle, {"status": 500}),
        (cycle, {"headers": [("Set-Cookie", "session=theirs")]}),
        (lambda s: (cycle(s), s.skip_save()), {}),
        (lambda s: (cycle(s), s.update(n=noise(9000))), {}),
        (lambda s: s.clear(), {"status": 500}),
    ],
)
def test_a_session_that_goes_on_is_not_revoked(ada, thief, store, change, options):
    ada.get(change, **options)
    assert (thief.data(), store.until) == ({"user": "ada"}, {})


def test_an_entry_lasts_until_no_copy_could_be_valid(clock, site, store):
    start = datetime.fromtimestamp(clock.now, timezone.utc)
    (browser := site(idle=100)).put(n=1)
    clock.tick(50)
    id_ = browser.ask(lambda s: (s.id, s.flush())[0])
    assert store.until == {id_: start + HOUR}


def test_clearing_and_filling_does_not_restart_max_lifetime(clock, ada):
    clock.tick(3599)
    ada.get(lambda s: (s.clear(), s.update(user="ada")))
    clock.tick(1)
    assert ada.data() == {}


def test_a_stock_cookie_and_its_successor_end_together(site, mode):
    codec, jar = (
        mode(KEY, fallbacks=[FlaskCookies("dev")]),
        {"session": stock_flask_cookie("dev", {"n": 1})},
    )
    browser = site(codec, jar=jar)
    assert browser.data() == {"n": 1}
    browser.get(flush)
    assert site(codec, jar=jar).error() is SessionRevokedError


def test_logout_ends_every_cookie_that_the_client_sent(ada, codec):
    header = f"session={ada.jar['session']}; session={make_cookie({'user': 'bob'}, codec)}"
    ada.get(flush, cookie=header)
    assert ada.data(cookie=header) == {}


def test_it_works_beside_validate(site, ada, store):
    asked = []
    assert site(validate=lambda record: False, jar=ada.jar).get().removes
    store.revoke(ada.ask(session_id), None)
    assert site(validate=asked.append, jar=ada.jar).error() is SessionRevokedError
    assert asked == []


class TestInFlightDuringALogin:
    @pytest.mark.parametrize("view", [dict, lambda s: (s.update(n=1), s.pop("n"))])
    def test_a_request_that_arrives_after_it_clears_nothing(self, ada, thief, view):
        ada.get(cycle)
        assert thief.get(view).cookies == []

    @pytest.mark.parametrize("change", [lambda s: s.update(n=1), lambda s: s.clear(), cycle])
    def test_a_request_that_began_before_it_sets_nothing(self, ada, store, logs, change):
        def view(session):
            store.until[session.id] = None
            change(session)

        assert ada.get(view).cookies == []
        assert "revoked while this request ran" in logs()[0]

    def test_a_refused_client_can_still_log_in_and_out(self, ada, thief):
        ada.get(cycle)
        assert thief.get(flush, cookie=f"session={thief.jar['session']}").removes
        assert thief.put(user="bob").value


class TestAStoreThatFails:
    def test_unread_nobody_gets_in_and_nobody_is_logged_out(self, ada, store):
        store.down = ["read"]
        with pytest.raises(ConnectionError):
            ada.get(lambda s: pytest.fail("the view ran"))
        store.down = []
        assert ada.data() == {"user": "ada"}

    @pytest.mark.parametrize("end", [flush, lambda s: s.clear(), cycle])
    @pytest.mark.parametrize("down", [["write"], ["read", "write"]])
    def test_unwritten_the_logout_is_a_500(self, ada, store, logs, end, down):
        reply = ada.get(lambda s: (end(s), setattr(store, "down", down)))
        assert (reply.status, reply.removes, reply.body) == (500, True, b"Internal Server Error")
        assert "revocation list failed" in logs(logging.ERROR)[0]

    @pytest.mark.parametrize(
        ("line", "is_kept"),
        [
            ("other=; Path=/; Max-Age=0", True),
            ('other=""; Path=/', True),
            ("other=deleted; Path=/; Max-Age=-1", True),
            ("other=deleted; Path=/; expires=Thu, 01-Jan-1970 00:00:01 GMT", True),
            ("other=value; Path=/", False),
            ("other=value; Path=/; Expires=Fri, 01 Jan 2100 00:00:00 GMT", False),
            ("other=value; Path=/; Max-Age=10; Expires=Thu, 01 Jan 1970 00:00:00 GMT", False),
        ],
    )
    @pytest.mark.parametrize("end", [flush, lambda s: (s.flush(), s.update(n=noise(9000)))])
    def test_our_500_keeps_the_apps_removals(self, ada, store, end, line, is_kept):
        store.down = ["write"] if end is flush else []
        reply = ada.get(end, headers=[("Set-Cookie", line), ("Clear-Site-Data", '"cookies"')])
        others = [parse(cookie) for cookie in reply.cookies if cookie.startswith("other=")]
        assert (reply.status, others) == (500, [parse(line)] * is_kept)
        assert reply.all("Clear-Site-Data") == ['"cookies"']

    def test_a_write_that_cannot_be_checked_is_a_500(self, ada, store):
        reply = ada.get(lambda s: (s.update(n=1), setattr(store, "down", ["read"])))
        assert (reply.status, reply.cookies) == (500, [])

    def test_the_views_own_error_is_the_one_that_propagates(self, ada, store, logs):
        store.down = ["write"]
        with pytest.raises(ZeroDivisionError):
            ada.get(lambda s: (s.flush(), 1 / 0))
        assert "revocation list failed" in logs(logging.ERROR)[0]


COOKIE = f"session={make_cookie({'user': 'ada'}, KEY)}"


def test_a_cancelled_asgi_request_still_revokes(store):
    async def app(scope, receive, send):
        scope["session"].flush()
        asyncio.current_task().cancel()
        await asyncio.sleep(0)

    wrapped = asgi.CookieSessionMiddleware(app, KEY, CONFIG, revocations=store)
    with pytest.raises(asyncio.CancelledError):
        call_asgi(wrapped, [(b"cookie", COOKIE.encode())])
    assert len(store.until) == 1


@pytest.mark.parametrize("fails", [True, False])
def test_it_is_done_before_the_first_byte(store, fails):
    def app(environ, start_response):
        environ["cookiesession"].flush()
        start_response("200 OK", [])
        yield str(1 / (not fails)).encode()

    body = CookieSessionMiddleware(app, KEY, CONFIG, revocations=store)(
        {"HTTP_COOKIE": COOKIE}, lambda *args: None
    )
    with pytest.raises(ZeroDivisionError) if fails else contextlib.nullcontext():
        next(iter(body))
    assert len(store.until) == 1


def test_a_flush_after_the_headers_still_revokes(store):
    def app(environ, start_response):
        start_response("200 OK", [])
        yield b"a"
        environ["cookiesession"].flush()

    async def socket(scope, receive, send):
        await send({"type": "websocket.accept"})
        scope["session"].flush()

    call_wsgi(CookieSessionMiddleware(app, KEY, CONFIG, revocations=store), COOKIE)
    assert store.until.popitem()
    wrapped = asgi.CookieSessionMiddleware(socket, KEY, CONFIG, revocations=store)
    call_asgi(wrapped, [(b"cookie", COOKIE.encode())], type="websocket")
    assert store.until.popitem()


class Async(InMemory):
    async def revoke(self, id, until):
        pass


@pytest.mark.parametrize(
    "make",
    [CookieSessionMiddleware, asgi.CookieSessionMiddleware, CookieSession],
    ids=["wsgi", "asgi", "flask"],
)
def test_bad_arguments_fail_at_start_up(make):
    for config in (None, CookieSessionConfig()):
        with pytest.raises(ConfigError, match=r"^revocations needs max_lifetime"):
            make(flask.Flask(__name__), KEY, config, revocations=InMemory())
    for store in ("ended.db", InMemory, Async()):
        with pytest.raises(ConfigError, match=r"^revocations must be"):
            make(None, KEY, CONFIG, revocations=store)


def test_each_hosts_config_needs_max_lifetime(visit, store):
    with pytest.raises(ConfigError, match="needs max_lifetime"):
        visit(config=lambda host: CookieSessionConfig(), revocations=store).get()


def test_a_flush_ends_a_cookie_that_validate_refused(site, ada, thief):
    site(validate=lambda record: False, jar=ada.jar).get(flush)
    assert thief.data() == {}


@pytest.mark.parametrize("first", [dict, lambda s: s.clear(), cycle])
def test_a_late_flush_ends_the_id_that_the_response_carried(store, first):
    async def socket(scope, receive, send):
        scope["session"]["user"] = "ada"
        await send({"type": "websocket.accept"})
        ids.append(scope["session"].id)
        first(scope["session"])
        scope["session"].flush()

    ids = []
    call_asgi(
        asgi.CookieSessionMiddleware(socket, KEY, CONFIG, revocations=store), type="websocket"
    )
    assert list(store.until) == ids


def test_a_codec_that_raises_loses_no_logout_and_shows_no_data(site, ada, thief, codec):
    class Down(Codec):
        decode = staticmethod(codec.decode)

        def encode(self, payload, name):
            raise TimeoutError

    with pytest.raises(TimeoutError) as caught:
        site(Down(), jar=ada.jar).get(lambda s: (s.flush(), s.update(note=noise(9))))
    ours = [frame.locals for frame in caught.traceback if "cookiesession" in frame.path.parts]
    assert (thief.data(), noise(9) in repr(ours)) == ({}, False)


class TestAtTheEndOfMaxLifetime:
    """A store may forget an id at the very second when its cookies expire."""

    @pytest.fixture(autouse=True)
    def forgetful(self, clock, store, monkeypatch):
        def is_revoked(id_):
            clock.tick(self.lookup_takes)
            return id_ in store.until and store.until[id_].timestamp() > clock.now

        self.lookup_takes = 0
        monkeypatch.setattr(store, "is_revoked", is_revoked)

    def test_a_replay_is_refused_however_long_the_lookup_takes(self, clock, ada, thief):
        ada.get(flush)
        clock.tick(3599)
        self.lookup_takes = 1
        assert thief.ask(lambda s: (s.get("user"), cycle(s))[0]) is None
        assert thief.data() == {}

    def test_a_slow_request_gets_no_fresh_session(self, clock, ada, thief, logs):
        def view(session):
            meanwhile(ada.get, flush)
            clock.tick(3600)
            cycle(session)

        assert thief.get(view).cookies == []
        assert "revoked while this request ran" in logs()[0]


@pytest.mark.parametrize("end", [flush, cycle])
def test_sqlite_refuses_a_copy_whether_or_not_it_must_wait(visit, tmp_path, end):
    """An event loop asks in a thread just after the file has changed, and later at once."""
    options = {"revocations": SQLiteRevocations(tmp_path / "db"), "max_lifetime": HOUR}
    ada = visit(**options)
    ada.put(user="ada")
    thief = visit(jar=ada.jar, **options)
    ada.get(end)
    assert [thief.data() for _ in range(4)] == [{}] * 4


def test_a_login_ends_every_other_cookie_that_the_client_sent(ada, codec):
    other = f"session={make_cookie({'user': 'bob'}, codec)}"
    ada.get(cycle, cookie=f"session={ada.jar['session']}; {other}")
    assert ada.data(cookie=other) == {}


def test_a_clear_with_a_revoked_cookie_leaves_the_logins_cookie_alone(ada, thief):
    ada.get(cycle)
    assert thief.get(lambda s: s.clear()).cookies == []


def test_a_login_long_after_max_lifetime_gets_no_fresh_session(clock, ada):
    assert ada.get(lambda s: (clock.tick(4000), cycle(s))).cookies == []


def test_a_session_that_runs_out_before_its_refresh_is_listed(clock, site, store):
    browser = site(always_save=True)
    browser.put(user="ada")
    id_ = browser.ask(session_id)
    assert browser.get(lambda s: clock.tick(3600)).removes
    assert list(store.until) == [id_]


def test_a_flush_after_the_headers_raises_if_the_store_fails(store):
    def app(environ, start_response):
        start_response("200 OK", [])
        yield b"a"
        environ["cookiesession"].flush()

    store.down = ["write"]
    with pytest.raises(ConnectionError):
        call_wsgi(CookieSessionMiddleware(app, KEY, CONFIG, revocations=store), COOKIE)


def test_taking_the_last_key_removes_a_cookie_that_came_behind_a_revoked_one(ada, thief):
    ada.get(cycle)
    header = f"session={thief.jar['session']}; session={ada.jar['session']}"
    assert ada.get(lambda s: s.pop("user"), cookie=header).removes


def test_the_logged_failure_of_a_store_holds_no_id(ada, store, caplog):
    id_ = ada.ask(session_id)
    store.down = ["write"]
    ada.get(flush)
    (record,) = [record for record in caplog.records if record.name == "cookiesession"]
    frames = [frame for frame, _ in traceback.walk_tb(record.exc_info[2])]
    ours = [
        frame.f_locals
        for frame in frames
        if frame.f_globals["__name__"].startswith("cookiesession.")
    ]
    assert ours
    assert id_ not in repr(ours)


@pytest.mark.parametrize("layer", ["extension", "middleware"])
def test_of_the_middlewares_and_flasks_lists_either_ends_a_session(layer):
    def view(session):
        seen.append(session.is_live())
        stores[layer].revoke(session.id, None)
        seen.append(session.is_live())
        return 200, []

    seen = []
    stores = {"extension": InMemory(), "middleware": InMemory()}
    app = flask_app()
    CookieSession(app, KEY, CONFIG, revocations=stores["extension"])
    call = wsgi_caller(CookieSessionMiddleware(app, KEY, CONFIG, revocations=stores["middleware"]))
    call(view, COOKIE, {})
    assert seen == [True, False]
