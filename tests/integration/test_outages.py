"""A revocation list or a `validate` that is down or hangs, and the threads that they run in."""

import asyncio
import contextvars
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import flask
import flask_login
import pytest
import trio
from asgiref.sync import sync_to_async
from django.core.handlers.asgi import ASGIHandler
from django.http import HttpResponse
from django.test import Client, RequestFactory
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.responses import JSONResponse
from starlette.testclient import TestClient

from cookiesession import Codec, CookieSessionConfig, CookieSessionMiddleware, SignedCodec, asgi
from cookiesession.django import SessionMiddleware, SessionStore
from cookiesession.flask import CookieSession
from cookiesession.revocation import RedisRevocations, SQLiteRevocations
from cookiesession.testing import make_cookie

from ..support.calls import call_asgi
from ..support.django_client import engine_of, on_session, with_ours
from ..support.django_site import SECRET
from ..support.flask_client import stock, visit
from ..support.revocations import CONFIG, InMemory
from ..support.samples import HOUR, KEY, noise

VALUE = make_cookie({"user": "ada"}, KEY)
DJANGO_VALUE = make_cookie({"user": "ada"}, SECRET, CookieSessionConfig(name="sessionid"))


async def site(scope, receive, send):
    scope["view"](scope["session"])
    await send({"type": "http.response.start", "status": 200, "headers": []})


async def request(app, view=dict, value=VALUE):
    """The response's headers."""
    sent = []

    async def send(message):
        sent.append(message)

    headers = [(b"cookie", f"session={value}".encode())] if value else []
    await app({"type": "http", "headers": headers, "view": view}, None, send)
    return dict(sent[0]["headers"])


def write(session):
    session["n"] = 1


class TestTheErrorPage:
    @pytest.mark.parametrize("layered", [False, True])
    def test_flasks_renders_with_flask_login(self, store, layered):
        def error_page(error):
            flask.flash("A write here must not replace the user's cookie.")
            return flask.render_template_string("{{ current_user.is_anonymous }} {{ g.x }}"), 503

        CookieSession(app := stock(), config=CONFIG, revocations=store)
        if layered:
            app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, KEY)
        flask_login.LoginManager(app).user_loader(lambda id_: None)
        app.testing, store.down = False, ["read"]
        app.register_error_handler(500, error_page)
        (client := app.test_client()).set_cookie("session", VALUE)
        response = visit(client)
        assert (response.status_code, response.text) == (503, "True ")
        assert "Set-Cookie" not in response.headers

    def test_opening_a_flask_session_by_hand_raises_the_stores_own_error(self, store):
        CookieSession(app := stock(), config=CONFIG, revocations=store)
        store.down = ["read"]
        with pytest.raises(ConnectionError):
            request = flask.Request({"HTTP_COOKIE": f"session={VALUE}"})
            app.session_interface.open_session(app, request)

    def test_starlettes_has_an_empty_session(self, store):
        ours = Middleware(asgi.CookieSessionMiddleware, KEY, CONFIG, revocations=store)
        handlers = {500: lambda request, error: JSONResponse(request.session, 500)}
        app, store.down = Starlette(middleware=[ours], exception_handlers=handlers), ["read"]
        client = TestClient(app, raise_server_exceptions=False, cookies={"session": VALUE})
        assert client.get("/").json() == {}

    @pytest.mark.parametrize("is_async", [False, True])
    def test_djangos_has_an_empty_session(self, store, is_async):
        async def view(request):
            pytest.fail("the view ran")

        store.down = ["read"]
        request = RequestFactory(headers={"cookie": f"sessionid={DJANGO_VALUE}"}).get("/")
        with (
            with_ours(COOKIESESSION_REVOCATIONS=store, COOKIESESSION_MAX_LIFETIME=HOUR),
            pytest.raises(ConnectionError),
        ):
            asyncio.run(SessionMiddleware(view if is_async else id)(request))
        assert dict(request.session.items()) == {}


class TestThreads:
    @pytest.fixture
    def release(self):
        yield (event := threading.Event())
        event.set()

    def test_the_apps_own_threads_stall_no_session(self, store, release):
        async def main():
            asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
            busy = asyncio.ensure_future(asyncio.to_thread(release.wait, 20))
            await asyncio.sleep(0)
            assert b"set-cookie" in await request(app, lambda s: s.flush())
            assert not busy.done()
            release.set()

        app = asgi.CookieSessionMiddleware(site, KEY, CONFIG, revocations=store, validate=bool)
        asyncio.run(main())

    def test_a_hung_store_stalls_neither_the_app_nor_visitors_without_a_cookie(self, release):
        class Hung(InMemory):
            def is_revoked(self, id):
                return not release.wait(20)

        async def main():
            waiting = [asyncio.ensure_future(request(app)) for _ in range(50)]
            await asyncio.sleep(0)
            assert await asyncio.to_thread(len, "ab") == 2
            for view in (
                write,
                lambda s: (s.cycle_id(), write(s)),
                lambda s: (s.flush(), write(s)),
            ):
                assert b"set-cookie" in await request(app, view, value=None)
            assert b"set-cookie" in await request(app, value="forged")
            assert not any(each.done() for each in waiting)
            release.set()
            await asyncio.gather(*waiting)

        app = asgi.CookieSessionMiddleware(site, KEY, CONFIG, revocations=Hung())
        asyncio.run(main())

    def test_writes_that_wait_for_a_lock_stall_no_lookup(self, release):
        class Locked(InMemory):
            def revoke(self, id, until):
                arrived.release()
                release.wait(20)

        async def main():
            logouts = [asyncio.ensure_future(request(app, lambda s: s.flush())) for _ in range(50)]
            for _ in range(32):
                assert await asyncio.to_thread(arrived.acquire, timeout=20)
            assert await request(app, write)
            assert not any(each.done() for each in logouts)
            release.set()
            await asyncio.gather(*logouts)

        arrived = threading.Semaphore(0)
        app = asgi.CookieSessionMiddleware(site, KEY, CONFIG, revocations=Locked())
        asyncio.run(main())

    def test_a_hung_redis_leaves_the_thread_that_channels_shares_free(self, release):
        async def main():
            socket = SessionStore(DJANGO_VALUE)
            assert await socket.ais_live()
            client.exists.side_effect = lambda key: not release.wait(20)
            asking = asyncio.ensure_future(socket.ais_live())
            await asyncio.sleep(0)
            assert (await sync_to_async(len)("ab"), asking.done()) == (2, False)
            release.set()
            assert await asking

        client = Mock(spec=["exists", "set", "ttl"], **{"exists.return_value": 0})
        settings = {"COOKIESESSION_MAX_LIFETIME": HOUR}
        with with_ours(COOKIESESSION_REVOCATIONS=RedisRevocations(client), **settings):
            asyncio.run(main())

    def test_under_trio(self, store):
        async def socket(scope, receive, send):
            await send({"type": "http.response.start", "status": 200, "headers": []})
            seen.append(await scope["session"].ais_live())
            scope["session"].flush()

        def validate(record):
            return not seen.append(threading.current_thread() is threading.main_thread())

        seen, options = [], {"revocations": store, "validate": validate}
        assert trio.run(request, asgi.CookieSessionMiddleware(site, KEY, CONFIG, **options), write)
        trio.run(request, asgi.CookieSessionMiddleware(socket, KEY, CONFIG, **options))
        assert (seen, len(store.until)) == ([False, False, False, True], 1)

    def test_validate_sees_the_requests_context_variables(self):
        async def main():
            tenant.set("north")
            await request(asgi.CookieSessionMiddleware(site, KEY, validate=validate))

        tenant, seen = contextvars.ContextVar("tenant"), []
        validate = lambda record: seen.append(tenant.get())  # noqa: E731
        asyncio.run(main())
        assert seen == ["north"]

    def test_a_late_logout_is_listed_before_the_client_hears_of_it(self, store):
        async def socket(scope, receive, send):
            await send({"type": "websocket.accept"})
            scope["session"].flush()
            await send({"type": "websocket.send", "text": "bye"})
            seen.append(len(store.until))

        def slow(job):
            threading.Event().wait(0.05)

        seen, store.use = [], slow
        app = asgi.CookieSessionMiddleware(socket, KEY, CONFIG, revocations=store)
        call_asgi(app, [(b"cookie", f"session={VALUE}".encode())], type="websocket")
        assert seen == [1]

    def test_sqlite_is_read_in_the_loop_and_written_in_a_thread(self, tmp_path):
        def waits(view):
            steps = request(app, view).__await__()
            return next(steps, "done") != "done"

        async def main():
            for _ in range(2):  # These open the file.
                await request(app)
            assert [waits(dict), waits(write), waits(lambda s: s.flush())] == [False, False, True]

        store = SQLiteRevocations(tmp_path / "db")
        app = asgi.CookieSessionMiddleware(site, KEY, CONFIG, revocations=store)
        asyncio.run(main())


class TestDjangoUnderAsgi:
    """The app's own code may use the database, which Django forbids in an event loop."""

    def run(self, value=1, saves=True, **settings):
        async def view(request):
            await request.session.aset("n", value)
            return HttpResponse()

        header = (b"cookie", f"sessionid={DJANGO_VALUE}".encode())
        with with_ours(**settings):
            start, *_ = call_asgi(ASGIHandler(), [header], path="/async/", **{"test.view": view})
        assert (start["status"] == 200, b"Set-Cookie" in dict(start["headers"])) == (saves, saves)

    def note(self, result):
        self.in_loop = [*getattr(self, "in_loop", ()), asyncio._get_running_loop() is not None]
        return result

    def test_validate(self):
        self.run(COOKIESESSION_VALIDATE=lambda record: self.note(True))
        assert self.in_loop == [False]

    def test_a_config_function(self):
        self.run(COOKIESESSION_CONFIG=lambda host: self.note(CookieSessionConfig()))
        assert self.in_loop == [False]

    def test_convert(self):
        self.run(object(), COOKIESESSION_CONFIG=CookieSessionConfig(convert=lambda _: self.note(1)))
        assert set(self.in_loop) == {False}

    def test_a_codec_among_the_fallbacks(self):
        class Own(Codec):
            encode = None
            decode = staticmethod(lambda *args: self.note(SignedCodec(SECRET).decode(*args)))

        self.run(COOKIESESSION_CODEC=SignedCodec(KEY, fallbacks=[Own()]))
        assert self.in_loop == [False]

    @pytest.mark.parametrize("size", [2400, 9000], ids=["a warning", "an error"])
    def test_a_log_handler(self, size, request):
        handler = logging.Handler(logging.WARNING)
        handler.emit = self.note
        logging.getLogger("cookiesession").addHandler(handler)
        request.addfinalizer(lambda: logging.getLogger("cookiesession").removeHandler(handler))
        self.run(noise(size), saves=size < 9000, COOKIESESSION_CONFIG=CookieSessionConfig())
        assert self.in_loop == [False]

    def test_a_filter_on_our_logger(self, monkeypatch):
        log = logging.getLogger("cookiesession")
        monkeypatch.setattr(log, "filters", [self.note, *log.filters])
        self.run(noise(9000), saves=False, COOKIESESSION_CONFIG=CookieSessionConfig())
        assert self.in_loop == [False]

    def test_a_stores_subclass(self, monkeypatch):
        class Store(SessionStore):
            get_session_cookie_age = staticmethod(lambda: self.note(60))

        with engine_of(Store, monkeypatch):
            self.run()
        assert set(self.in_loop) == {False}

    def test_without_any_of_those_nothing_waits(self):
        async def view(request):
            request.session["n"] = 1
            return HttpResponse()

        with pytest.raises(StopIteration) as done:
            SessionMiddleware(view)(RequestFactory().get("/")).send(None)
        assert done.value.value.cookies["sessionid"].value

    def test_an_assigned_store_is_saved(self):
        async def view(request):
            request.session = SessionStore()
            request.session["n"] = 1
            return HttpResponse()

        response = asyncio.run(SessionMiddleware(view)(RequestFactory().get("/")))
        assert SessionStore(response.cookies["sessionid"].value)["n"] == 1


def test_djangos_exists_is_true_for_a_key_that_would_be_accepted(clock, store):
    with with_ours(COOKIESESSION_REVOCATIONS=store, COOKIESESSION_MAX_LIFETIME=HOUR):
        first, second = (
            on_session(client := Client(), write).cookies["sessionid"].value for _ in range(2)
        )
        keys = [first, second, first[:-1], "", None]
        assert [SessionStore().exists(key) for key in keys] == [True, True, False, False, False]
        on_session(client, lambda s: s.flush())
        assert [asyncio.run(SessionStore().aexists(key)) for key in keys[:2]] == [True, False]
        clock.tick(3600)
        assert not SessionStore().exists(first)
