"""Cookies made by the real, stock frameworks, read after the switch."""

import sys
from datetime import datetime, timedelta, timezone
from uuid import UUID

import flask
import pytest
from django.contrib.auth.models import User
from django.test import Client, override_settings
from markupsafe import Markup

from cookiesession import (
    ConfigError,
    CookieSessionMiddleware,
    EncodeError,
    SessionExpiredError,
    SessionRevokedError,
    SignedCodec,
    asgi,
)
from cookiesession.legacy import DjangoCookies, FlaskCookies, StarletteCookies
from cookiesession.testing import read_cookie

from ..support import django_client as dj
from ..support import flask_client as fl
from ..support.samples import DAY, KEY, noise, same
from ..support.sites import Browser
from ..support.stock_cookies import (
    STOCK_DJANGO,
    fastapi_app,
    from_django,
    from_flask,
    from_starlette,
)


@pytest.mark.parametrize(
    ("make", "reader", "age"),
    [
        (from_flask, FlaskCookies, 31 * DAY),
        (from_django, DjangoCookies, 14 * DAY),
        (from_starlette, StarletteCookies, 14 * DAY),
    ],
    ids=["flask", "django", "starlette"],
)
@pytest.mark.both_modes
class TestEachReader:
    data = {"user": "ada", "_permanent": True, "big": 2**70}  # noqa: RUF012

    @pytest.fixture
    def after(self, clock, make, reader, age, mode):
        self.old = make("dev", self.data)
        codec = mode(KEY, fallbacks=[reader("dev")])
        return lambda adapter="wsgi", value=self.old, **options: Browser(
            adapter, codec, jar={"session": value}, **options
        )

    def test_reissued_with_its_remaining_lifetime(self, clock, after, age, mode):
        clock.tick(age - 100)
        reply = after().get()
        record = read_cookie(reply.value, mode(KEY))
        assert (record.data, reply.attributes["max-age"]) == (self.data, "100")
        clock.tick(100)
        assert after().error() is after(value=reply.value).error() is SessionExpiredError

    def test_every_adapter_reads_it(self, after, adapter):
        browser = after(adapter)
        assert browser.data() == browser.data() == self.data
        assert browser.jar["session"][:3] in ("s1.", "p1.")

    def test_forged_is_refused(self, after, make):
        for value in (make("other", self.data), self.old[:-5], f"A{self.old}", "a.b.c", "a:b:c"):
            assert after(value=value).data() == {}

    def test_a_replay_cannot_dodge_validate_or_max_lifetime(self, clock, after, make):
        def identity(value):
            return after(value=value).ask(lambda s: None if s.new else (s.id, s.created))

        first = identity(self.old)
        assert identity(make("dev", {"user": "bob"}))[0] != first[0]
        clock.tick(100)
        # itsdangerous accepts several spellings of one signature.
        spellings = [self.old + "=", *(self.old[:-1] + chr(code) for code in range(48, 123))]
        assert set(map(identity, spellings)) == {first, None}
        assert after(validate=lambda r: r.id != first[0]).error() is SessionRevokedError
        assert after(max_lifetime=timedelta(seconds=100)).error() is SessionExpiredError

    @pytest.mark.except_for("django")  # It compresses, so Starlette's always fits. See below.
    def test_one_that_does_not_fit_still_serves_reads(self, after, make, adapter, logs):
        data = {"text": noise(2985 if make is from_starlette else 4430)}
        value = make("dev", data)
        browser = after(adapter, value)
        assert browser.data() == browser.data() == data
        assert browser.jar == {"session": value}
        assert "keeps its old cookie" in logs()[0]
        assert browser.put(n=1).status == 500

    def test_it_only_reads(self, make, reader, age):
        with pytest.raises(ConfigError, match="only reads"):
            CookieSessionMiddleware(id, reader("dev"))
        with pytest.raises(EncodeError, match="only reads"):
            reader("dev").encode(b"", "session")

    def test_bad_arguments(self, make, reader, age, monkeypatch):
        for secret, max_age, field in (
            ("", 1, "secret"),
            (None, 1, "secret"),
            (b"x", 0, "max_age"),
        ):
            with pytest.raises(ConfigError, match=f"^{field}"):
                reader(secret, max_age=max_age)
        for module in ("itsdangerous", "django.core.signing"):
            monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ConfigError, match="not installed"):
            reader("dev")


def after_switch(reader, value):
    return Browser("wsgi", SignedCodec(KEY, fallbacks=[reader]), jar={"session": value})


def test_flasks_types_and_browser_session(clock):
    moment = datetime(2030, 1, 1, tzinfo=timezone.utc)
    data = {"a": (1, b"x"), "b": Markup("<b>"), "c": UUID(int=1), "d": moment}
    browser = after_switch(FlaskCookies("dev"), from_flask("dev", data))
    clock.tick(20 * DAY)
    assert "max-age" not in browser.get().attributes
    assert same(browser.data(), data)


def test_django_keeps_a_stock_cookie_that_does_not_fit():
    value = from_django("dev", {"text": noise(4430)})
    browser = Browser("django", SignedCodec(KEY, fallbacks=[DjangoCookies("dev")]))
    assert browser.data(cookie=f"session={value}") == {"text": noise(4430)}
    assert browser.jar == {"session": value}


def test_what_cannot_be_stored_is_refused():
    deep = []
    for _ in range(70):
        deep = [deep]
    assert after_switch(FlaskCookies("dev"), from_flask("dev", {"deep": deep})).data() == {}


@pytest.mark.parametrize("kind", ["seconds", "datetime", "browser"])
def test_djangos_own_expiry_is_carried_over(clock, kind):
    end = datetime.fromtimestamp(clock.now + 300, timezone.utc)
    expiry = {"seconds": 300, "datetime": end, "browser": 0}[kind]
    browser = after_switch(DjangoCookies("dev"), from_django("dev", {"n": 1}, expiry))
    clock.tick(100)
    assert browser.get().attributes.get("max-age") == (None if kind == "browser" else "200")
    clock.tick(200)
    assert browser.data() == ({"n": 1} if kind == "browser" else {})


def test_starlette_without_max_age(clock):
    value = from_starlette("dev", {"n": 1})
    clock.tick(100 * DAY)
    browser = after_switch(StarletteCookies("dev", max_age=None), value)
    assert "max-age" not in browser.get().attributes
    assert browser.data() == {"n": 1}
    clock.tick(14 * DAY)
    assert browser.data() == {}


@pytest.mark.parametrize(
    ("old", "fallbacks"), [(KEY, []), (f"{KEY}\n", [f"{KEY}\n"]), ("dev", ["dev"])]
)
class TestOneLineSwitch:
    def test_flask(self, old, fallbacks):
        fl.log_in(client := fl.stock(old).test_client())
        client = fl.moved(client, fl.ours(KEY, SECRET_KEY_FALLBACKS=fallbacks))
        assert fl.data(client) == {"user": "ada"}
        assert read_cookie(client.get_cookie("session").value, KEY).data == {"user": "ada"}

    def test_django(self, old, fallbacks):
        user = User.objects.create_user("grace", password="password")
        try:
            with override_settings(SESSION_ENGINE=STOCK_DJANGO, SECRET_KEY=old):
                (before := Client()).force_login(user)
            (client := Client()).cookies = before.cookies
            with override_settings(SECRET_KEY=KEY, SECRET_KEY_FALLBACKS=fallbacks):
                assert dj.who(client) == "grace"
            with override_settings(SECRET_KEY=KEY):
                assert dj.who(client) == "grace"
        finally:
            user.delete()

    def test_starlette(self, old, fallbacks):
        codec = SignedCodec(KEY, fallbacks=[StarletteCookies(old)])
        client = fastapi_app(asgi.CookieSessionMiddleware, {}, codec=codec)
        response = client.get(
            "/", headers={"Cookie": f"session={from_starlette(old, {'user': 1})}"}
        )
        assert response.json() == ["user"]
        assert read_cookie(response.cookies["session"], KEY).data == {"user": 1}


def test_one_session_goes_round_three_frameworks():
    fl.visit(client := fl.ours().test_client(), lambda: flask.session.update(flask=(1, b"x")))
    with override_settings(SECRET_KEY=KEY, SESSION_COOKIE_NAME="session"):
        (django := Client()).cookies["session"] = first = client.get_cookie("session").value
        dj.on_session(django, lambda s: s.update({"django": s["flask"][0] + 1}))
    response = fastapi_app(asgi.CookieSessionMiddleware, {"fastapi": {3}}, codec=KEY).get(
        "/", headers={"Cookie": f"session={django.cookies['session'].value}"}
    )
    assert response.json() == ["django", "fastapi", "flask"]
    client.set_cookie("session", response.cookies["session"])
    with client.session_transaction() as session:
        assert same(dict(session), {"flask": (1, b"x"), "django": 2, "fastapi": {3}})
        assert session.id == read_cookie(first, KEY).id
