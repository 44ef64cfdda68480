"""Stores that the app makes itself: in a view, in a middleware's subclass, outside a request."""

import asyncio
import logging
from datetime import timedelta

import pytest
from asgiref.sync import sync_to_async
from django.contrib.sessions.backends import signed_cookies
from django.core.exceptions import SynchronousOnlyOperation
from django.http import HttpResponse
from django.test import Client, RequestFactory, override_settings

from cookiesession import CookieSessionConfig
from cookiesession.django import SessionMiddleware
from cookiesession.django.store import SessionStore
from cookiesession.testing import make_cookie, read_cookie

from ..support.django_client import answer, engine_of, log_in, on_session, read_cookie_of, with_ours
from ..support.django_site import SECRET
from ..support.revocations import InMemory
from ..support.samples import HOUR, noise


@pytest.fixture
def listed():
    store = InMemory()
    with with_ours(COOKIESESSION_REVOCATIONS=store, COOKIESESSION_MAX_LIFETIME=HOUR):
        yield store
    assert store.calls_in_a_loop == 0


def key_of(**data):
    return make_cookie(data, SECRET, CookieSessionConfig(name="sessionid"))


def user_of(key):
    return SessionStore(key).get("user")


def write(store):
    store["n"] = 1


class TestAReplacedStore:
    def replace(self, make, change=lambda store: None, before=lambda store: None, status=200):
        def view(request):
            before(request.session)
            request.session = make()
            change(request.session)
            return HttpResponse(status=status)

        return answer(view, f"sessionid={key_of(user='ada')}").cookies.get("sessionid")

    def test_it_is_saved_if_it_changed(self):
        other = lambda: SessionStore(key_of(user="bob"))  # noqa: E731
        assert self.replace(other) is None
        morsel = self.replace(other, lambda s: s.update({"n": 1}))
        assert read_cookie_of(morsel.value).data == {"user": "bob", "n": 1}

    def test_an_empty_one_is_a_logout(self):
        assert self.replace(SessionStore)["max-age"] == 0

    def test_one_that_was_only_saved_is_sent(self):
        morsel = self.replace(lambda: SessionStore(key_of(user="bob")), lambda s: s.save())
        assert read_cookie_of(morsel.value).data == {"user": "bob"}

    def test_the_session_that_it_replaces_is_revoked(self, listed):
        def log_in(store):
            store.cycle_key()
            store["user"] = "bob"

        ids = [read_cookie_of(key := key_of(n=1)).id]
        morsel = self.replace(lambda: SessionStore(key), log_in, lambda s: ids.append(s.id))
        assert read_cookie_of(morsel.value).data == {"n": 1, "user": "bob"}
        assert [id_ in listed.until for id_ in ids] == [True, True]
        assert user_of(morsel.value) == "bob"

    def test_the_same_session_opened_again_is_not_revoked(self, listed):
        def view(request):
            request.session = SessionStore(request.COOKIES["sessionid"])
            request.session["n"] = 1
            return HttpResponse()

        key = key_of(user="ada")
        record = read_cookie_of(answer(view, f"sessionid={key}").cookies["sessionid"].value)
        assert (record.id, record.data) == (read_cookie_of(key).id, {"user": "ada", "n": 1})
        assert not listed.until

    def test_a_flush_before_it_holds_on_a_5xx(self):
        morsel = self.replace(SessionStore, lambda s: s.update({"n": 1}), lambda s: s.flush(), 503)
        assert morsel["max-age"] == 0

    def test_another_engines_is_logged(self, logs):
        assert self.replace(signed_cookies.SessionStore) is None
        assert "was replaced" in logs()[0]

    @pytest.mark.parametrize(
        "change",
        [lambda s: (write(s), s.save(), s.skip_save()), lambda s: s.update({"a": noise(9000)})],
    )
    def test_a_flush_before_it_holds_when_it_is_not_saved(self, change):
        assert self.replace(SessionStore, change, lambda s: s.flush())["max-age"] == 0

    def test_a_flush_before_it_holds_when_the_list_fails(self, listed):
        listed.down = ["write"]
        assert self.replace(SessionStore, write, lambda s: s.flush())["max-age"] == 0

    def test_its_own_flush_holds_on_a_5xx(self):
        assert self.replace(SessionStore, lambda s: s.flush(), status=503)["max-age"] == 0

    def test_an_empty_one_that_skips_the_save_is_no_logout(self):
        assert self.replace(SessionStore, lambda s: s.skip_save()) is None

    def test_the_old_cookie_stays_good_if_it_is_too_large(self, listed):
        assert self.replace(SessionStore, lambda s: s.update({"a": noise(9000)})) is None
        assert not listed.until

    def test_the_same_session_opened_again_can_be_cycled(self, listed):
        def view(request):
            request.session = SessionStore(key)
            request.session.cycle_key()
            return HttpResponse()

        key = key_of(user="ada")
        new = answer(view, f"sessionid={key}").cookies["sessionid"].value
        assert (user_of(key), user_of(new)) == (None, "ada")

    @pytest.mark.parametrize(
        "end", [lambda s: s.clear(), lambda s: s.pop("user"), lambda s: (s.clear(), write(s))]
    )
    def test_emptying_it_revokes_its_own_key(self, listed, end):
        key = key_of(user="bob")
        self.replace(lambda: SessionStore(key), end)
        assert user_of(key) is None

    def test_writing_to_it_keeps_its_own_key(self, listed):
        key = key_of(user="bob")
        assert user_of(self.replace(lambda: SessionStore(key), write).value) == "bob"
        assert (user_of(key), len(listed.until)) == ("bob", 1)

    @pytest.mark.parametrize("change", [write, lambda s: (s.cycle_key(), write(s))])
    def test_it_sends_nothing_once_another_request_has_ended_it(self, listed, logs, change):
        store = SessionStore(key := key_of(user="bob"))
        SessionStore(key).flush()
        assert self.replace(lambda: store, change) is None
        assert "revoked while" in logs()[0]

    def test_one_that_starts_from_nothing_is_saved_though_its_key_has_ended(self, listed):
        store = SessionStore(key := key_of(user="bob"))
        SessionStore(key).flush()
        morsel = self.replace(lambda: store, lambda s: (s.clear(), write(s)))
        assert read_cookie_of(morsel.value).data == {"n": 1}

    @pytest.mark.parametrize("change", [write, id])
    def test_a_write_after_the_response_is_logged(self, logs, change):
        store = SessionStore(key_of(user="bob"))
        self.replace(lambda: store, change)
        store["late"] = 1
        assert "changed after the response's headers" in logs()[0]


class TestAnOwnProcessRequest:
    def run(self, change, cookie, status=200, early=lambda store: None, key=None):
        class Own(SessionMiddleware):
            def process_request(self, request):
                request.session = self.SessionStore(key or request.COOKIES.get("sessionid"))
                early(request.session)

        def view(request):
            self.result = change(request.session)
            return HttpResponse(status=status)

        return answer(view, cookie, Own).cookies

    def test_a_slow_login_does_not_undo_a_logout(self, listed, logs):
        key = key_of(user="ada")
        assert not self.run(
            lambda s: (SessionStore(key).flush(), s.cycle_key()), f"sessionid={key}"
        )
        assert "revoked while" in logs()[0]

    @pytest.mark.parametrize("early", [lambda s: None, write, lambda s: s.set_expiry(60)])
    def test_a_split_cookie_is_read(self, listed, early):
        config = CookieSessionConfig(name="sessionid", max_cookie_bytes=7000)
        with override_settings(COOKIESESSION_CONFIG=config):
            parts = self.run(lambda s: s.update({"user": "ada", "a": noise(4000)}), "").values()
            header = "; ".join(f"{part.key}={part.value}" for part in parts)
            self.run(lambda s: s.get("user"), header, early=early)
        assert (len(parts), self.result, listed.until) == (2, "ada", {})

    def test_it_sees_the_session_of_the_requests_host(self):
        config = CookieSessionConfig(name="north")
        key = make_cookie({"cart": [1]}, SECRET, config)
        with with_ours(COOKIESESSION_CONFIG=lambda host: config):
            cookies = self.run(
                dict, f"north={key}", early=lambda s: s.setdefault("cart", []), key=key
            )
        assert (self.result, cookies) == ({"cart": [1]}, {})

    def test_a_cookie_that_it_does_not_ask_for_is_left_alone(self):
        old = CookieSessionConfig(name="old")
        key = make_cookie({"user": "ada"}, SECRET, old)
        with with_ours(COOKIESESSION_CONFIG=CookieSessionConfig(name="sessionid", previous=[old])):
            assert not self.run(dict, f"old={key}")
            assert user_of(self.run(dict, f"old={key}", key=key)["sessionid"].value) == "ada"

    def test_a_store_that_it_opened_earlier_is_saved_like_an_assigned_one(self):
        class Own(SessionMiddleware):
            def process_request(self, request):
                request.session = store

        store = SessionStore(key_of(user="bob"))
        response = answer(lambda request: write(request.session) or HttpResponse(), "", Own)
        assert read_cookie_of(response.cookies["sessionid"].value).data == {"user": "bob", "n": 1}

    def test_exclude_holds(self):
        config = CookieSessionConfig(name="sessionid", exclude=["/"])
        with with_ours(COOKIESESSION_CONFIG=config):
            self.run(lambda s: s.get("user"), f"sessionid={key_of(user='ada')}")
        assert self.result is None

    @pytest.mark.parametrize("when", ["change", "early"])
    def test_a_flush_holds_on_a_5xx(self, when):
        steps = {"change": id, when: lambda s: s.flush()}
        cookies = self.run(cookie=f"sessionid={key_of(n=1)}", status=500, **steps)
        assert cookies["sessionid"]["max-age"] == 0

    def test_a_key_from_elsewhere_is_revoked_at_logout(self, listed):
        self.run(lambda s: s.flush(), "", key=(key := key_of(user="ada")))
        assert user_of(key) is None

    def test_skip_save_stops_a_refresh(self):
        with override_settings(SESSION_SAVE_EVERY_REQUEST=True):
            assert not self.run(lambda s: s.skip_save(), f"sessionid={key_of(n=1)}")

    def test_a_login_that_fails_revokes_nothing(self, listed):
        self.run(lambda s: s.cycle_key(), f"sessionid={key_of(n=1)}", 500)
        assert not listed.until

    @pytest.mark.parametrize("known", [False, True])
    def test_a_key_that_it_creates_is_sent(self, listed, known):
        header = f"sessionid={key_of(n=1)}" * known
        cookies = self.run(lambda s: s.session_key, header, early=lambda s: s.create())
        assert SessionStore(cookies["sessionid"].value).id == SessionStore(self.result).id
        assert SessionStore(self.result).load_error is None

    def test_it_may_call_ours_under_asgi(self):
        class Own(SessionMiddleware):
            def process_request(self, request):
                super().process_request(request)
                write(request.session)

        async def view(request):
            return HttpResponse()

        response = asyncio.run(Own(view)(RequestFactory().get("/")))
        assert read_cookie_of(response.cookies["sessionid"].value).data == {"n": 1}


@pytest.mark.usefixtures("listed")
class TestOutsideARequest:
    @pytest.mark.parametrize("loaded", [False, True])
    @pytest.mark.parametrize(
        "end",
        [
            lambda s: s.flush(),
            lambda s: s.cycle_key(),
            lambda s: (s.clear(), s.save()),
            lambda s: (s.clear(), s.flush()),
        ],
    )
    def test_each_key_that_it_gave_is_ended(self, end, loaded):
        store = SessionStore(key_of(n=1) if loaded else None)
        store["user"] = "ada"
        store.cycle_key()
        key = store.session_key
        store.save()
        assert user_of(key) == "ada"
        end(store)
        assert user_of(key) is None

    def test_one_that_was_saved_empty_can_be_filled_again(self):
        store = SessionStore(key_of(user="ada"))
        del store["user"]
        store.save()
        assert store.get_expiry_age() == 0  # Channels takes Max-Age from it.
        store["user"] = "bob"
        store.save()
        assert user_of(store.session_key) == "bob"

    def test_a_flush_writes_to_the_list_once(self, listed, monkeypatch):
        store, jobs = SessionStore(key_of(user="ada")), []
        monkeypatch.setattr(listed, "use", jobs.append)
        store.flush()
        assert jobs.count("write") == 1

    def test_it_does_not_undo_a_logout(self, logs):
        store = SessionStore(key := key_of(user="ada"))
        SessionStore(key).flush()
        store.cycle_key()
        write(store)
        store.save()
        assert (store.session_key, store.modified) == (key, False)
        assert "revoked while" in logs()[0]

    def test_a_login_that_a_logout_overtook_gives_no_key(self):
        store = SessionStore(key := key_of(user="ada"))
        SessionStore(key).flush()
        store.cycle_key()
        assert user_of(store.session_key) is None

    def test_one_that_is_cleared_and_filled_is_saved_though_its_key_has_ended(self):
        store = SessionStore(key := key_of(user="ada"))
        SessionStore(key).flush()
        store.clear()
        store["user"] = "bob"
        store.save()
        assert user_of(store.session_key) == "bob"

    def test_async_code_must_await_a_new_key(self):
        async def log_in(store):
            with pytest.raises(SynchronousOnlyOperation, match="acycle_key"):
                store.cycle_key()
            await store.acycle_key()

        asyncio.run(log_in(store := SessionStore(key := key_of(user="ada"))))
        assert (user_of(key), user_of(store.session_key)) == (None, "ada")

    def test_unless_djangos_own_switch_allows_it(self, listed, monkeypatch):
        async def log_in(store):
            store.cycle_key()

        monkeypatch.setenv("DJANGO_ALLOW_ASYNC_UNSAFE", "true")
        monkeypatch.setattr(listed, "use", id)
        asyncio.run(log_in(store := SessionStore(key := key_of(user="ada"))))
        assert (user_of(key), user_of(store.session_key)) == (None, "ada")

    def test_a_skipped_save_revokes_nothing(self):
        (store := SessionStore(key := key_of(user="ada"))).skip_save()
        store.cycle_key()
        assert user_of(key) == "ada"

    @pytest.mark.parametrize(
        "end", [lambda key: SessionStore(key).flush(), lambda key: SessionStore().delete(key)]
    )
    def test_a_key_that_it_cannot_read_is_logged(self, end, logs):
        end(make_cookie({"n": 1}, SECRET, CookieSessionConfig(name="north")))
        assert "nothing is revoked" in logs(logging.WARNING)[0]


@pytest.mark.usefixtures("listed")
class TestWithGrace:
    @pytest.fixture
    def replaced(self, clock, listed):
        with override_settings(COOKIESESSION_CYCLE_GRACE=timedelta(seconds=10)):
            (store := SessionStore(key := key_of(user="ada"))).cycle_key()
            store.cycle_key()
            yield key

    def test_a_write_outside_a_request_is_logged_and_not_saved(self, replaced, logs):
        write(store := SessionStore(replaced))
        assert (store["user"], store.modified, len(logs())) == ("ada", False, 1)
        store.save()
        assert (store.session_key, len(logs())) == (replaced, 2)

    @pytest.mark.parametrize(
        "end", [lambda key: SessionStore(key).flush(), lambda key: SessionStore().delete(key)]
    )
    def test_a_logout_outside_a_request_ends_it(self, replaced, end):
        end(replaced)
        assert user_of(replaced) is None

    def test_further_logins_do_not_cut_it_short(self, replaced):
        (store := SessionStore(replaced)).cycle_key()
        store.cycle_key()
        assert user_of(replaced) == "ada"

    def test_a_flush_holds_though_another_store_is_then_assigned(self, replaced):
        def view(request):
            request.session.flush()
            request.session = SessionStore(key_of(user="bob"))
            write(request.session)
            return HttpResponse()

        new = answer(view, f"sessionid={replaced}").cookies["sessionid"].value
        assert (user_of(replaced), user_of(new)) == (None, "bob")

    @pytest.mark.parametrize("reopen", [lambda s: (s.save(), s.session_key)[1], lambda s: None])
    def test_a_second_login_on_an_assigned_store_is_saved(self, replaced, reopen):
        def view(request):
            request.session.cycle_key()
            request.session = SessionStore(reopen(request.session))
            request.session["user"] = "bob"
            return HttpResponse()

        assert user_of(answer(view, f"sessionid={replaced}").cookies["sessionid"].value) == "bob"


class TestAStoreMadeDuringARequest:
    NORTH = CookieSessionConfig(name="north", previous=[CookieSessionConfig(name="old")])

    @pytest.mark.parametrize("is_async", [False, True])
    @pytest.mark.parametrize(("name", "saves"), [("north", True), ("north", False), ("old", False)])
    def test_it_follows_that_requests_config(self, is_async, name, saves):
        def view(request):
            if saves:
                request.session.save()
            request.session = type(request.session)(request.session.session_key)
            write(request.session)
            return HttpResponse()

        key = make_cookie({"user": "ada"}, SECRET, CookieSessionConfig(name=name))
        with with_ours(COOKIESESSION_CONFIG=lambda host: self.NORTH):
            request = RequestFactory(headers={"cookie": f"{name}={key}"}).get("/")
            handle = SessionMiddleware(sync_to_async(view) if is_async else view)
            response = asyncio.run(handle(request)) if is_async else handle(request)
            assert user_of(key) is None  # Afterwards there is no request to follow.
        record = read_cookie(response.cookies["north"].value, SECRET, self.NORTH)
        assert record.data == {"user": "ada", "n": 1}

    def test_on_a_host_without_a_session_it_follows_the_settings(self):
        with with_ours(COOKIESESSION_CONFIG=lambda host: None):
            assert answer(lambda _: HttpResponse(user_of(key_of(user="ada")))).content == b"ada"


class TestSubclasses:
    def test_a_middleware_that_takes_the_key_from_elsewhere(self):
        class FromHeader(SessionMiddleware):
            def process_request(self, request):
                request.session = self.SessionStore(key)

        key = make_cookie({"user": "ada"}, SECRET, CookieSessionConfig(name="sessionid"))
        response = answer(lambda r: r.session.update({"n": 1}) or HttpResponse(), "", FromHeader)
        assert read_cookie_of(response.cookies["sessionid"].value).data == {"user": "ada", "n": 1}

    def test_a_stores_own_save_is_called(self, monkeypatch):
        class Store(SessionStore):
            def save(self, must_create=False):
                self["stamped"] = True
                super().save(must_create)

        with with_ours(), engine_of(Store, monkeypatch):
            assert read_cookie_of(log_in(Client()).cookies["sessionid"].value).data["stamped"]
            assert on_session(Client(), lambda s: s.update({"a": noise(9000)})).status_code == 500
