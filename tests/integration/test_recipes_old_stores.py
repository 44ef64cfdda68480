"""The manual's ways to leave Django's database sessions and Flask-Session."""

import asyncio
import contextlib
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta, timezone

import flask
import flask_session
import pytest
import redis
from cachelib import SimpleCache
from django.contrib import auth
from django.core.handlers.wsgi import WSGIHandler
from django.db import connections
from django.http import HttpResponse
from django.test import AsyncClient, override_settings

from cookiesession import CookieSessionConfig, PrivateCodec
from cookiesession.flask import CookieSession
from cookiesession.testing import read_cookie

from ..support import flask_client
from ..support.calls import call_wsgi
from ..support.django_client import with_ours
from ..support.manual import PAGES, blocks_under
from ..support.revocations import InMemory
from ..support.samples import DAY, KEY, OLD_KEY, noise
from ..support.servers import redis_server
from ..support.sites import django_settings

LIFETIME = timedelta(days=60)
HEADINGS = ["Leaving server-side sessions", "From Django's database", "From Flask-Session"]
CODE = "\n".join(block for each in HEADINGS for block in blocks_under("docs/recipes.md", each))
DJANGO_CODEC, FLASK_CODEC = re.findall(r"(codec_with\(.*\))`", PAGES["docs/recipes.md"])


class Site:
    """Starts on the old store. A view is a function of the session."""

    def __init__(self):
        exec(CODE, names := {"__name__": __name__})
        self.recipes, self.ended = names, InMemory()
        self.switched = datetime.now(timezone.utc).replace(microsecond=0) - timedelta(days=2)

    def get(self, value=None, view=lambda session: None):
        def run(session):
            view(session)
            return self.user(session) or "nobody"

        reply = self.call(value and f"{self.name}={value}", run)
        reply.headers = [header for header in reply.headers if "csrftoken=" not in header[1]]
        return reply

    def who(self, value):
        return self.get(value).body.decode()

    def record(self, value):
        return read_cookie(value, PrivateCodec(KEY), CookieSessionConfig(name=self.name))


class DjangoSite(Site):
    name = "sessionid"

    def __init__(self, account, key=KEY):
        super().__init__()
        self.account, self.current = account, threading.local()
        engine = "django.contrib.sessions.backends.db"
        django_settings.enter_context(override_settings(SESSION_ENGINE=engine, SECRET_KEY=key))

    def switch(self, key=KEY, old_keys=()):
        keys = {"SECRET_KEY": key, "SECRET_KEY_FALLBACKS": list(old_keys)}
        settings = with_ours(
            **keys,
            SESSION_ENGINE="cookiesession.django",
            COOKIESESSION_CODEC=eval(
                DJANGO_CODEC, {**self.recipes, **keys, "switched": self.switched}
            ),
            COOKIESESSION_REVOCATIONS=self.ended,
            COOKIESESSION_MAX_LIFETIME=LIFETIME,
        )
        django_settings.enter_context(settings)

    def call(self, cookie, run):
        def view(request):
            self.current.request = request
            return HttpResponse(run(request.session))

        try:
            return call_wsgi(WSGIHandler(), cookie, **{"test.view": view})
        finally:
            connections.close_all()

    def log_in(self, session):
        auth.login(self.current.request, self.account)

    def log_out(self, session):
        auth.logout(self.current.request)

    def user(self, session):
        return self.current.request.user.get_username()


class FlaskSite(Site):
    name = "session"

    def __init__(self, **config):
        super().__init__()
        self.config = config or {"SESSION_TYPE": "cachelib", "SESSION_CACHELIB": SimpleCache()}
        self.start()

    def start(self, key=KEY):
        self.app = flask_client.stock(key, **self.config)
        flask_session.Session(self.app)

    def switch(self, key=KEY, old_keys=()):
        self.start(key)
        if old_keys:
            self.app.config["SECRET_KEY_FALLBACKS"] = list(old_keys)
        names = {**self.recipes, "app": self.app, "switched": self.switched}
        self.app.config.update(
            COOKIESESSION_CODEC=eval(FLASK_CODEC, names),
            COOKIESESSION_REVOCATIONS=self.ended,
            COOKIESESSION_MAX_LIFETIME=LIFETIME,
        )
        CookieSession(self.app)

    def call(self, cookie, run):
        view = {"test.view": lambda: run(flask.session)}
        return call_wsgi(self.app, cookie, PATH_INFO="/", **view)

    def log_in(self, session):
        session["user"] = "ada"

    def log_out(self, session):
        session.flush()

    def user(self, session):
        return session.get("user")


@pytest.fixture(params=["django", "flask"])
def site(request, ada):
    return DjangoSite(ada) if request.param == "django" else FlaskSite()


def old_cookie(site, view=lambda session: session.update({"cart": [1, 2]})):
    """Log in under the old store, and then switch."""
    value = site.get(view=lambda session: (site.log_in(session), view(session))).value
    site.switch()
    return value


def test_a_login_moves_into_our_cookie(site, logs):
    old = old_cookie(site)
    new = site.get(old).value
    assert (site.who(new), site.record(new).data["cart"]) == ("ada", [1, 2])
    assert site.record(new).created == site.switched
    assert old[:20] not in site.record(new).id
    assert logs() == []


def test_a_key_rotation_logs_nobody_out(site, logs):
    old = site.get(view=site.log_in).value  # This user has not come back since the switch.
    ours = site.get(old_cookie(site)).value
    site.switch(OLD_KEY, [KEY])
    replies = [site.get(old), site.get(ours)]
    assert ([reply.body for reply in replies], logs()) == ([b"ada", b"ada"], [])
    site.switch(OLD_KEY)
    assert [site.who(reply.value) for reply in replies] == ["ada", "ada"]
    assert site.who(ours) == "nobody"


def test_a_short_key_can_move_to_the_fallbacks_with_the_switch(ada):
    site = DjangoSite(ada, key="short")
    old = site.get(view=site.log_in).value
    site.switch(KEY, ["short"])
    assert site.who(site.get(old).value) == "ada"


def test_parallel_requests_all_stay_logged_in(site):
    old, together = old_cookie(site), threading.Barrier(4, timeout=20)
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(lambda _: site.get(old, lambda s: together.wait()), range(4)))
    replies.append(site.get(old))  # One that was slow to arrive.
    assert {reply.body for reply in replies} == {b"ada"}
    assert len({site.record(reply.value).id for reply in replies}) == 1


@pytest.mark.parametrize("logs_out_with", ["old", "new"])
def test_a_logout_ends_the_old_cookie_and_every_new_one(site, logs_out_with):
    old = old_cookie(site)
    cookies = {"old": old, "new": site.get(old).value, "parallel": site.get(old).value}
    assert site.get(cookies[logs_out_with], site.log_out).removes
    assert [site.who(value) for value in cookies.values()] == ["nobody"] * 3


def test_a_copy_that_moved_later_does_not_outlive_the_lists_entry(site, clock):
    old = old_cookie(site)
    users = site.get(old).value
    clock.tick(DAY)
    thiefs = site.get(old).value
    site.get(users, site.log_out)
    record = site.record(thiefs)
    assert site.ended.until[record.id] >= record.created + LIFETIME


def test_a_logout_ends_nobody_elses_session(site):
    others = site.get(view=site.log_in).value
    site.get(old_cookie(site), site.log_out)
    assert site.who(others) == "ada"


@pytest.mark.parametrize("value", ["x" * 32, "p1.AAAA", "\xff'%s", "x" * 4000])
def test_an_unknown_cookie_is_cleared(site, value):
    site.switch()
    reply = site.get(value)
    assert (reply.body, reply.removes) == (b"nobody", True)


def test_a_session_that_is_too_large_is_only_read(site):
    old = old_cookie(site, lambda session: session.update({"pad": noise(9000)}))
    assert (site.who(old), site.get(old).cookies) == ("ada", [])
    assert site.get(old, lambda session: session.update({"n": 1})).status == 500


@pytest.mark.parametrize("use_tz", [True, False])
@pytest.mark.parametrize(
    ("expiry", "max_age"), [(None, 14 * DAY), (0, None), (300, 300), (timedelta(hours=1), 3600)]
)
def test_djangos_expiry_carries_over(ada, expiry, max_age, use_tz):
    django_settings.enter_context(override_settings(USE_TZ=use_tz))
    site = DjangoSite(ada)
    moved = site.get(old_cookie(site, lambda session: session.set_expiry(expiry)))
    saved = site.get(moved.value, lambda session: session.update({"n": 1}))
    for reply in (moved, saved):
        seconds = reply.attributes.get("max-age")
        assert (seconds and int(seconds)) == pytest.approx(max_age, abs=30)


def test_the_database_is_read_under_asgi_too(ada):
    async def view(request):
        return HttpResponse((await request.auser()).get_username())

    headers = [(b"cookie", f"sessionid={old_cookie(DjangoSite(ada))}".encode())]
    client = AsyncClient()
    request = client.request(method="GET", path="/async/", headers=headers, **{"test.view": view})
    assert asyncio.run(request).content == b"ada"


def test_an_expired_row_logs_nobody_in(ada, clock):
    site = DjangoSite(ada)
    old = old_cookie(site, lambda session: session.set_expiry(300))
    assert site.who(old) == "ada"
    clock.tick(400)
    assert site.who(old) == "nobody"


@pytest.mark.parametrize("permanent", [True, False])
def test_flask_session_on_redis(tmp_path, permanent):
    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as client:
        site = FlaskSite(SESSION_TYPE="redis", SESSION_REDIS=client, SESSION_PERMANENT=permanent)
        old = old_cookie(site)
        moved = site.get(old)
        assert (moved.body, "max-age" in moved.attributes) == (b"ada", permanent)
        client.flushall()  # As when the old entry runs out.
        assert (site.who(old), site.who(moved.value)) == ("nobody", "ada")


def assert_an_outage_keeps_the_cookie(site, old, outage, logs):
    with outage:
        reply = site.get(old)
    assert (reply.body, reply.cookies) == (b"nobody", [])
    (warning,) = logs()
    assert "Sessions.decode raised" in warning
    assert site.who(site.get(old).value) == "ada"


def test_an_outage_of_the_database_leaves_the_old_cookie_in_place(ada, logs):
    @contextlib.contextmanager
    def without_the_table():
        connections["default"].cursor().execute("ALTER TABLE django_session RENAME TO away")
        try:
            yield
        finally:
            connections["default"].cursor().execute("ALTER TABLE away RENAME TO django_session")

    site = DjangoSite(ada)
    assert_an_outage_keeps_the_cookie(site, old_cookie(site), without_the_table(), logs)


def test_an_outage_of_redis_leaves_the_old_cookie_in_place(tmp_path, logs):
    @contextlib.contextmanager
    def refusing_reads():
        client.execute_command("ACL SETUSER default -get")
        yield
        client.execute_command("ACL SETUSER default +get")

    with redis_server(tmp_path) as server, redis.Redis("127.0.0.1", server.port) as client:
        site = FlaskSite(SESSION_TYPE="redis", SESSION_REDIS=client)
        assert_an_outage_keeps_the_cookie(site, old_cookie(site), refusing_reads(), logs)


@pytest.mark.filterwarnings("ignore:The 'use_signer' option")
def test_another_spelling_of_a_signed_id_is_ended_too():
    cache = {"SESSION_TYPE": "cachelib", "SESSION_CACHELIB": SimpleCache()}
    site = FlaskSite(**cache, SESSION_USE_SIGNER=True)
    old = old_cookie(site)
    assert site.who(old + "=") == "ada"
    site.get(old, site.log_out)
    assert site.who(old + "=") == "nobody"
