import asyncio
import io
import re
import subprocess
import sys
from datetime import datetime, timedelta, timezone

import pytest
from django.contrib import auth, messages
from django.core import checks
from django.core.handlers.wsgi import WSGIHandler
from django.core.management import call_command
from django.core.management.base import SystemCheckError
from django.http import HttpResponse
from django.middleware.csrf import get_token
from django.test import AsyncClient, Client, override_settings

import cookiesession.django
from cookiesession import ConfigError, PrivateCodec

from ..support.django_client import (
    max_age,
    on_session,
    read_cookie_of,
    visit,
    who,
    with_ours,
)
from ..support.samples import DAY, KEY, noise

CODEC = PrivateCodec(KEY)


async def async_validate(record):
    return False


def test_admin_login_password_change_and_logout(ada):
    client, other = Client(), Client()
    other.force_login(ada)
    on_session(client, lambda s: s.update({"cart": (1,)}))
    before = on_session(client, lambda s: s.id).result
    client.post("/admin/login/", {"username": "ada", "password": "old password"})
    assert client.get("/admin/").status_code == other.get("/admin/").status_code == 200
    assert (client.session["cart"], client.session.id == before) == ((1,), False)
    form = {"old_password": "old password", "new_password1": "new", "new_password2": "new"}
    assert client.post("/admin/password_change/", form).status_code == 302
    assert (who(client), who(other)) == ("ada", "")
    assert max_age(client.post("/admin/logout/")) == 0
    assert who(client) == ""


def test_the_test_clients_login_and_logout(ada):
    client = Client()
    assert client.session.session_key
    assert client.login(username="ada", password="old password")
    assert who(client) == "ada"
    client.logout()
    assert who(client) == ""


def test_an_edit_to_client_session_needs_its_cookie_set():
    client = Client()
    session = client.session
    session["n"] = 1
    session.save()
    assert "n" not in client.session
    client.cookies["sessionid"] = session.session_key
    assert on_session(client, lambda s: s["n"]).result == 1


@override_settings(MESSAGE_STORAGE="django.contrib.messages.storage.session.SessionStorage")
def test_messages():
    visit(client := Client(), lambda request: messages.info(request, "saved"))
    seen = [visit(client, lambda r: list(map(str, messages.get_messages(r)))) for _ in range(2)]
    assert [response.result for response in seen] == [["saved"], []]


@override_settings(CSRF_USE_SESSIONS=True)
def test_csrf_in_the_session():
    client, stranger = Client(enforce_csrf_checks=True), Client(enforce_csrf_checks=True)
    form = {"csrfmiddlewaretoken": visit(client, get_token).result}
    assert list(client.cookies) == ["sessionid"]
    assert visit(client, method="post", data=form).status_code == 200
    assert visit(stranger, method="post", data=form).status_code == 403


def test_clearsessions():
    call_command("clearsessions", stdout=(output := io.StringIO()), stderr=output)
    assert output.getvalue() == ""


@override_settings(COOKIESESSION_VALIDATE="tests.support.django_client.user_is_active")
def test_async_methods_with_a_validate_that_uses_the_database(ada):
    async def view(request):
        session = request.session
        assert (await request.auser()).username == "ada"
        await session.aset("a", [1])
        await session.aupdate({"b": 2, "c": 3})
        (await session.asetdefault("a", [])).append(2)
        assert [await session.apop("c"), await session.apop("c", default=0)] == [3, 0]
        await session.aset_expiry(300)
        assert await session.aget_expiry_age() == 300
        assert not await session.aget_expire_at_browser_close()
        await session.acycle_key()
        return HttpResponse()

    async def log_out(request):
        await auth.alogout(request)
        return HttpResponse()

    async def visits():
        client = AsyncClient()
        await client.aforce_login(ada)
        response = await client.request(**scope(view))
        session = await client.asession()
        assert not (session.accessed or session.modified)
        assert (await session.aget("a"), await session.ahas_key("c")) == ([1, 2], False)
        return max_age(response), max_age(await client.request(**scope(log_out)))

    def scope(view):
        return {"method": "GET", "path": "/async/", "headers": [], "test.view": view}

    assert asyncio.run(visits()) == (300, 0)


class TestExpiry:
    @pytest.mark.parametrize("use_tz", [True, False])
    @pytest.mark.parametrize("kind", ["seconds", "timedelta", "datetime"])
    def test_set_expiry(self, clock, kind, use_tz):
        with override_settings(USE_TZ=use_tz):
            end = datetime.fromtimestamp(clock.now + 300, timezone.utc if use_tz else None)
            value = {"seconds": 300, "timedelta": timedelta(minutes=5), "datetime": end}[kind]
            client = Client()
            assert (
                max_age(on_session(client, lambda s: (s.update({"n": 1}), s.set_expiry(value))))
                == 300
            )
            session, earlier = client.session, end - timedelta(seconds=400)
            assert (session.get_expiry_date(), session.get_expiry_age()) == (end, 300)
            assert session.get_expiry_age(modification=earlier) == (
                300 if kind == "seconds" else 400
            )
            assert session.get_expiry_date(expiry=end) == end
            clock.tick(299)
            assert "n" in client.session
            clock.tick(1)
            assert "n" not in client.session

    def test_zero_means_until_the_browser_closes(self):
        on_session(client := Client(), lambda s: s.update({"n": 1}))
        assert client.cookies["sessionid"]["max-age"] == 14 * DAY
        assert max_age(on_session(client, lambda s: s.set_expiry(0))) == ""
        assert client.session.get_expiry_age(expiry=None) == 14 * DAY

    def test_a_time_in_the_past_ends_the_session(self):
        client = Client()
        for _ in range(2):
            response = on_session(client, lambda s: (s.update({"n": 1}), s.set_expiry(-1)))
            assert (max_age(response), response.cookies["sessionid"].value) == (0, "")
            on_session(client, lambda s: s.update({"n": 1}))


def test_the_rest_of_the_store():
    session = cookiesession.django.SessionStore()
    session.create()
    assert read_cookie_of(session.session_key).data == {}
    session.set_test_cookie()
    assert (
        session.load() == {"testcookie": "worked"} == session.decode(session.encode(session.load()))
    )
    session.delete_test_cookie()
    session.accessed = False
    assert not session.accessed
    assert session.exists(session.session_key)
    session["n"] = 1
    session.delete("another session's key")
    assert not session.is_empty()
    session.delete()
    assert session.is_empty()
    assert not hasattr(cookiesession.django, "Store")


def test_a_created_empty_session_keeps_its_id():
    first = on_session(client := Client(), lambda s: (s.create(), s.id)[1]).result
    response = on_session(client, lambda s: s.id)
    assert (response.result, list(response.cookies)) == (first, [])


@pytest.mark.parametrize("setting", [CODEC, f"{__name__}.CODEC"])
def test_codec_setting_and_compression(setting):
    def saved():
        return (
            on_session(Client(), lambda s: s.update({"a": "a" * 1000})).cookies["sessionid"].value
        )

    assert len(saved()) < 300
    with override_settings(COOKIESESSION_CODEC=setting):
        assert len(saved()) > 1000
        assert read_cookie_of(saved(), CODEC).data == {"a": "a" * 1000}


def test_oversize_is_loud():
    with pytest.raises(cookiesession.CookieTooLargeError, match="'text'"):
        on_session(Client(), lambda s: s.update({"text": noise(9000)}))


class TestChecks:
    @pytest.mark.parametrize(
        ("setting", "value"),
        [
            ("SECRET_KEY", "short"),
            ("SECRET_KEY", ""),
            ("SESSION_COOKIE_NAME", "a;b"),
            ("SESSION_COOKIE_SAMESITE", "None"),
            ("SESSION_COOKIE_AGE", 0),
            ("SESSION_SAVE_EVERY_REQUEST", "no"),
            ("COOKIESESSION_CODEC", "short"),
            ("COOKIESESSION_CODEC", "no.such.module.however.long.its.name"),
            ("COOKIESESSION_CODEC", "my-project.sessions:the_codec_of_the_site "),
            ("COOKIESESSION_VALIDATE", async_validate),
            ("COOKIESESSION_VALIDATE", "not_a_path"),
            ("COOKIESESSION_MAX_LIFETIME", "60"),
            ("COOKIESESSION_REFRESH_AFTER", timedelta()),
        ],
    )
    def test_a_bad_setting_fails_the_check_and_the_server(self, setting, value):
        with override_settings(**{setting: value}):
            with pytest.raises(
                SystemCheckError, match=re.escape(f"(cookiesession.E001) {setting}")
            ):
                call_command("check", no_color=True)
            with pytest.raises(ConfigError, match=setting):
                WSGIHandler()

    def test_good_settings_and_other_engines_pass(self):
        assert checks.run_checks() == []
        with override_settings(
            SESSION_ENGINE="django.contrib.sessions.backends.db", SECRET_KEY="x"
        ):
            assert checks.run_checks() == []

    @override_settings(SESSION_SERIALIZER="own.Serializer")
    def test_a_serializer_is_reported_as_ignored(self):
        assert [message.id for message in checks.run_checks()] == ["cookiesession.W001"]

    @pytest.mark.one_python
    def test_a_real_manage_py(self, tmp_path):
        def run(*command):
            return subprocess.run(
                [sys.executable, *command], cwd=tmp_path, capture_output=True, text=True
            )

        run("-m", "django", "startproject", "shop", ".")
        with (tmp_path / "shop" / "settings.py").open("a") as file:
            print("from cookiesession.django import SessionStore", file=file)
            print('SESSION_ENGINE = "cookiesession.django"', file=file)
            print("INSTALLED_APPS += [SESSION_ENGINE]", file=file, flush=True)
            assert "no issues" in run("manage.py", "check").stdout
            print('SECRET_KEY = "short"', file=file, flush=True)
        assert "SECRET_KEY_FALLBACKS" in run("manage.py", "check").stderr


def test_the_engines_own_tests_pass_under_our_middleware(ada):
    with with_ours():
        assert checks.run_checks() == []
        test_the_test_clients_login_and_logout(ada)
        test_async_methods_with_a_validate_that_uses_the_database(ada)
        test_admin_login_password_change_and_logout(ada)
        test_messages()
        test_csrf_in_the_session()
        test_a_created_empty_session_keeps_its_id()
