"""Django's store beyond the behaviour table, and our middleware among Django's other parts."""

import asyncio
import io
from datetime import timedelta

import pytest
from asgiref.sync import sync_to_async
from channels.sessions import SessionMiddlewareStack
from django.contrib import auth
from django.contrib.auth.models import User
from django.contrib.sessions.backends import signed_cookies
from django.core import checks
from django.core.cache import cache
from django.core.handlers.wsgi import WSGIHandler
from django.http import FileResponse, HttpRequest, HttpResponse, QueryDict, StreamingHttpResponse
from django.test import AsyncClient, Client, override_settings

import cookiesession.django
from cookiesession import ConfigError, CookieSessionConfig, Expiry
from cookiesession.django import SessionMiddleware
from cookiesession.django.store import SessionStore
from cookiesession.testing import make_cookie, read_cookie

from ..support.calls import call_asgi, parse
from ..support.django_client import (
    OURS,
    STOCK,
    answer,
    engine_of,
    log_in,
    max_age,
    on_session,
    read_cookie_of,
    user_is_active,
    visit,
    who,
    with_ours,
)
from ..support.django_site import SECRET
from ..support.revocations import CONFIG, InMemory
from ..support.samples import DAY, HOUR, noise


@pytest.mark.usefixtures("either")
class TestAsSignedCookiesDoes:
    @pytest.mark.parametrize("age", [300, 30 * DAY])
    def test_a_subclass_sets_the_age(self, clock, monkeypatch, age):
        class Store(SessionStore):
            def __init__(self, session_key=None):
                super().__init__(session_key)
                self.age = age

            def get_session_cookie_age(self):
                return self.age

        with engine_of(Store, monkeypatch):
            assert max_age(log_in(client := Client())) == age
            clock.tick(age - 1)
            assert on_session(client, lambda s: "user" in s).result
            clock.tick(1)
            assert not on_session(client, lambda s: "user" in s).result

    def test_a_subclass_may_look_at_the_session_for_it(self, clock, monkeypatch):
        class Store(SessionStore):
            def get_session_cookie_age(self):
                return 300 if self.get("user") else DAY

        with engine_of(Store, monkeypatch):
            log_in(client := Client())
            clock.tick(300)
            assert not on_session(client, lambda s: "user" in s).result

    @pytest.mark.parametrize(("age", "lives"), [(300, False), (30 * DAY, True)])
    def test_expiry_zero_follows_the_setting(self, clock, age, lives):
        on_session(client := Client(), lambda s: (s.update({"n": 1}), s.set_expiry(0)))
        with override_settings(SESSION_COOKIE_AGE=age):
            on_session(client, lambda s: s.update({"n": 2}) if lives else None)
            clock.tick(20 * DAY if lives else 300)
            assert on_session(client, lambda s: "n" in s).result is lives

    def test_clear_drops_an_expiry_that_was_just_set(self):
        response = on_session(Client(), lambda s: (s.set_expiry(9), s.clear(), s.update({"n": 1})))
        assert max_age(response) == 14 * DAY

    def test_after_each_save_the_key_holds_the_data(self):
        def view(session):
            for role in ("admin", "viewer"):
                session["role"] = role
                session.save()
                assert read_cookie_of(session.session_key).data == session.load() == {"role": role}

        on_session(client := Client(), lambda s: s.update({"role": "viewer"}))
        on_session(client, view)
        assert client.session["role"] == "viewer"

    def test_modified(self):
        log_in(client := Client())
        seen = on_session(client, lambda s: (s.modified, s.update({"n": 1}), s.modified)).result
        assert seen == (False, None, True)

    def test_skip_save(self):
        log_in(client := Client())
        assert not on_session(client, lambda s: (s.skip_save(), s.update({"n": 1}))).cookies
        assert max_age(on_session(client, lambda s: (s.skip_save(), s.flush()))) == 0

    def test_a_query_dict_comes_back_with_lists(self):
        on_session(client := Client(), lambda s: s.update({"form": QueryDict("a=1")}))
        assert client.session["form"] == {"a": ["1"]}


def test_the_private_name_of_the_key_that_other_apps_use():
    (store := SessionStore())._session_key = make_cookie(
        {"n": 1}, SECRET, CookieSessionConfig(name="sessionid")
    )
    assert (store["n"], store._session_key) == (1, store.session_key)


def test_channels_with_a_consumer_that_leaves_the_session_alone(ada):
    async def consumer(scope, receive, send):
        await send({"type": "http.response.start", "status": 200, "headers": []})

    (client := Client()).force_login(ada)
    header = (b"cookie", f"sessionid={client.cookies['sessionid'].value}".encode())
    with override_settings(COOKIESESSION_VALIDATE=user_is_active):
        (start,) = call_asgi(SessionMiddlewareStack(consumer), [header])
    assert start["headers"] == []


EMBEDDED = CookieSessionConfig(name="__Host-embed", same_site="none", partitioned=True)


def test_the_test_client_follows_the_configs_name(ada):
    with with_ours(COOKIESESSION_CONFIG=f"{__name__}.EMBEDDED"):
        (client := Client()).force_login(ada)
        assert who(client) == "ada"
        morsel = log_in(client).cookies["__Host-embed"]
        assert (morsel["samesite"], morsel["max-age"], client.session["user"]) == (
            "None",
            "",
            "ada",
        )
    morsel["samesite"] = "Lax"  # As other middleware may.
    assert {"Partitioned", "SameSite=Lax"} <= set(morsel.OutputString().split("; "))


def test_the_cache_middleware_stores_no_cookie_of_ours():
    def view(request):
        calls.append(request.session.update({"n": 1}) if request.GET else None)

    calls, names = [], ("UpdateCacheMiddleware", "FetchFromCacheMiddleware")
    with with_ours(*(f"django.middleware.cache.{name}" for name in names)):
        cache.clear()
        replies = [visit(Client(), view, data=query) for query in ({"a": 1}, {"a": 1}, {}, {})]
    assert len(calls) == 3
    assert replies[0].cookies["sessionid"].value != replies[1].cookies["sessionid"].value


def test_a_replaced_file_is_closed():
    file = io.BytesIO()
    response = answer(lambda r: r.session.update({"text": noise(9000)}) or FileResponse(file))
    response.close()
    assert (response.status_code, file.closed) == (500, True)


def test_a_change_while_streaming_is_logged(logs):
    def view(request):
        cart = request.session.setdefault("cart", [1])
        return StreamingHttpResponse(str(cart.pop()) for _ in range(1))

    response = answer(view)
    assert list(response) == [b"1"]
    response.close()
    assert "changed after the response's headers" in logs()[0]


def test_a_subclass_may_answer_without_a_session():
    class Gate(SessionMiddleware):
        def process_request(self, request):
            return HttpResponse(status=403)

    assert answer(id, middleware=Gate).status_code == 403


@pytest.mark.parametrize("header", ["Set-Cookie", "SET-COOKIE"])
def test_a_cookie_that_the_view_sets_as_a_header_stays(header):
    def view(request):
        request.session["n"] = 1
        return HttpResponse(headers={header: "theme=dark"})

    response = answer(view)
    assert (response["Set-Cookie"], list(response.cookies)) == ("theme=dark", ["sessionid"])


class TestRevocations:
    @pytest.fixture(autouse=True)
    def store(self):
        store = InMemory()
        with with_ours(COOKIESESSION_REVOCATIONS=store, COOKIESESSION_MAX_LIFETIME=HOUR):
            yield store
        assert store.calls_in_a_loop == 0

    def copy_of(self, client):
        (other := Client()).cookies["sessionid"] = client.cookies["sessionid"].value
        return other

    def test_login_and_logout_need_nothing_more(self, ada):
        on_session(client := Client(), lambda s: s.update({"cart": 1}))
        before = self.copy_of(client)
        visit(client, lambda request: auth.login(request, User.objects.get()))
        assert not on_session(before, lambda s: "cart" in s).result
        stolen = self.copy_of(client)
        assert who(stolen) == "ada"
        visit(client, auth.logout)
        assert who(stolen) == ""

    @pytest.mark.parametrize("cancelled", [False, True])
    def test_an_async_logout(self, ada, cancelled):
        async def view(request):
            await auth.alogout(request)
            if cancelled:
                raise asyncio.CancelledError
            return HttpResponse()

        async def log_out():
            (browser := AsyncClient()).cookies = self.copy_of(client).cookies
            header = (b"cookie", f"sessionid={client.cookies['sessionid'].value}".encode())
            scope = {"method": "GET", "path": "/async/", "headers": [header], "test.view": view}
            await asyncio.gather(browser.request(**scope), return_exceptions=True)

        (client := Client()).force_login(ada)
        asyncio.run(log_out())
        assert who(client) == ""

    def test_delete_ends_a_session_by_any_of_its_keys(self, clock):
        config = CookieSessionConfig(
            name="new", previous=[CookieSessionConfig()], max_lifetime=HOUR
        )
        key = make_cookie(
            {"user": "ada"}, SECRET, CookieSessionConfig(expiry=Expiry.on_inactivity(9))
        )
        with override_settings(COOKIESESSION_CONFIG=lambda host: config):
            (client := Client()).cookies["session"] = key
            on_session(client, lambda s: s.update({"n": 1}))
            clock.tick(10)
            assert on_session(client, lambda s: "user" in s).result
            on_session(Client(), lambda s: s.delete(key))
            assert not on_session(client, lambda s: "user" in s).result

    def test_deleting_the_key_from_before_a_login_keeps_the_login(self):
        log_in(client := Client())
        on_session(client, lambda s: (key := s.session_key, s.cycle_key(), s.delete(key)))
        assert on_session(client, lambda s: "user" in s).result

    def test_a_store_outside_a_request_can_end_a_session(self, ada):
        for end in (lambda key: SessionStore(key).flush(), SessionStore().delete):
            (client := Client()).force_login(ada)
            end(client.cookies["sessionid"].value)
            assert who(client) == ""


def test_the_host_is_the_one_that_django_trusts():
    hosts = []
    options = {"USE_X_FORWARDED_HOST": True, "ALLOWED_HOSTS": [".shop.test"]}
    with with_ours(COOKIESESSION_CONFIG=hosts.append, **options):
        for host in ("north.shop.test", "evil.test"):
            visit(Client(), headers={"X-Forwarded-Host": host})
    assert hosts == ["north.shop.test"]


def test_the_limit_settings_hold_beside_a_config(clock):
    with with_ours(COOKIESESSION_CONFIG=CookieSessionConfig(), COOKIESESSION_MAX_LIFETIME=HOUR):
        log_in(client := Client())
        clock.tick(3600)
        assert not on_session(client, lambda s: "user" in s).result


@pytest.mark.parametrize("middleware", [[STOCK], [STOCK, OURS], []])
@pytest.mark.parametrize(
    "setting", [{"COOKIESESSION_CONFIG": CONFIG}, {"COOKIESESSION_REVOCATIONS": InMemory()}]
)
def test_what_the_engine_alone_cannot_honour_is_an_error(middleware, setting):
    with override_settings(MIDDLEWARE=middleware, COOKIESESSION_MAX_LIFETIME=HOUR, **setting):
        assert "cookiesession.E001" in [message.id for message in checks.run_checks()]
        with pytest.raises(ConfigError, match=f"^{next(iter(setting))} needs '{OURS}'"):
            WSGIHandler() if middleware else cookiesession.django.SessionStore


def test_a_middleware_that_cannot_be_imported_is_left_to_django():
    with override_settings(MIDDLEWARE=["no.such.Middleware"], COOKIESESSION_CONFIG=CONFIG):
        assert cookiesession.django.SessionStore is SessionStore


@pytest.mark.parametrize(
    ("words", "setting"),
    [
        ("COOKIESESSION_CONFIG must be", {"COOKIESESSION_CONFIG": {"name": "s"}}),
        ("COOKIESESSION_REVOCATIONS must be", {"COOKIESESSION_REVOCATIONS": 1}),
        ("needs COOKIESESSION_MAX_LIFETIME", {"COOKIESESSION_REVOCATIONS": InMemory()}),
        ("differs", {"COOKIESESSION_CONFIG": CONFIG, "COOKIESESSION_MAX_LIFETIME": timedelta(1)}),
        ("SESSION_ENGINE must be", {"SESSION_ENGINE": signed_cookies.__name__}),
    ],
)
def test_a_bad_setting_stops_our_middleware(words, setting):
    with with_ours(**setting), pytest.raises(ConfigError, match=words):
        WSGIHandler()


def test_a_bare_request_as_tests_make_them():
    SessionMiddleware(id).process_request(request := HttpRequest())
    request.session["n"] = 1
    request.session.save()
    assert read_cookie_of(request.session._get_session_key()).data == {"n": 1}


def test_delete_knows_an_earlier_key_of_its_own_session():
    (store := SessionStore()).create()
    key, store["n"] = store.session_key, 1
    store.save()
    store.delete(key)
    assert store.is_empty()


def through_channels(change, value):
    async def consumer(scope, receive, send):
        await sync_to_async(change)(scope["session"])
        await send({"type": "http.response.start", "status": 200, "headers": []})

    (start,) = call_asgi(
        SessionMiddlewareStack(consumer), [(b"cookie", f"session={value}".encode())]
    )
    return parse(start["headers"][0][1].decode().strip())


@pytest.mark.parametrize("change", [lambda s: s.clear(), lambda s: s.cycle_key()])
def test_channels_follows_the_configs_attributes_and_revokes(change):
    config, store = CookieSessionConfig(domain="shop.test", max_lifetime=HOUR), InMemory()
    with with_ours(COOKIESESSION_CONFIG=config, COOKIESESSION_REVOCATIONS=store):
        WSGIHandler()
        found = through_channels(change, key := make_cookie({"n": 1}, SECRET))[2]
    assert {"domain": "shop.test", "samesite": "Strict", "secure": ""}.items() <= found.items()
    assert (read_cookie(key, SECRET).id in store.until, store.calls_in_a_loop) == (True, 0)
