"""With a list: the keys that a Django store hands out, and its single-use keys."""

import asyncio
from datetime import timedelta

import channels.auth
import pytest
from asgiref.sync import sync_to_async
from django.contrib import auth
from django.core.exceptions import SynchronousOnlyOperation
from django.http import HttpResponse
from django.test import Client, RequestFactory

from cookiesession.django import SessionMiddleware, SessionStore

from ..support.django_client import answer, visit, who, with_ours
from ..support.revocations import InMemory
from ..support.samples import HOUR

GRACE = timedelta(seconds=10)


@pytest.fixture(autouse=True)
def listed(clock):
    settings = {
        "COOKIESESSION_REVOCATIONS": (ended := InMemory()),
        "COOKIESESSION_MAX_LIFETIME": HOUR,
        "COOKIESESSION_CYCLE_GRACE": GRACE,
        "COOKIESESSION_SINGLE_USE": ["otp"],
    }
    with with_ours(**settings):
        yield ended
    assert ended.calls_in_a_loop == 0


def saved(**data):
    (store := SessionStore()).update(data)
    store.save()
    return store.session_key


def data_of(key):
    return dict(SessionStore(key).items())


def in_a_view(steps, key=None, status=200):
    """Run `steps(request)`, and give its result and the cookie that the response set."""
    results = []

    def view(request):
        results.append(steps(request))
        return HttpResponse(status=status)

    morsel = answer(view, f"sessionid={key}" if key else "").cookies.get("sessionid")
    return results[0], morsel and morsel.value


def save(store):
    store["n"] = store.get("n", 0) + 1
    store.save()
    return store.session_key


def cycle(store):
    store.cycle_key()
    return save(store)


@pytest.fixture(params=["no cookie", "a cookie"])
def key(request):
    return saved(user="ada") if request.param == "a cookie" else None


class TestKeysThatItHasHandedOut:
    @pytest.mark.parametrize("status", [200, 503])
    def test_deleting_the_key_from_before_a_login_leaves_no_grace(self, status):
        def steps(request):
            request.session.cycle_key()
            request.session.delete(old)

        _, new = in_a_view(steps, old := saved(user="ada"), status)
        assert (data_of(old), data_of(new)) == ({}, {"user": "ada"} if status == 200 else {})

    def test_that_does_not_hide_another_requests_logout(self):
        def steps(request):
            SessionStore(old).flush()
            request.session.cycle_key()
            request.session.delete(old)

        old = saved(user="ada")
        assert in_a_view(steps, old) == (None, None)

    @pytest.mark.parametrize("make", [save, cycle])
    @pytest.mark.parametrize("end", [lambda s, key: s.flush(), lambda s, key: s.delete(key)])
    @pytest.mark.parametrize("status", [200, 503])
    def test_a_view_ends_them(self, key, make, end, status):
        def steps(request):
            made = make(request.session)
            assert data_of(made)
            end(request.session, made)
            return made

        made, cookie = in_a_view(steps, key, status)
        assert (data_of(made), data_of(key), bool(cookie)) == ({}, {}, False)

    def test_even_if_it_then_raises(self, key):
        def steps(request):
            made.append(cycle(request.session))
            request.session.flush()
            raise KeyboardInterrupt

        made = []
        with pytest.raises(KeyboardInterrupt):
            in_a_view(steps, key)
        assert data_of(made[0]) == {}

    def test_one_that_is_made_after_the_flush_lives(self, key):
        def steps(request):
            before = cycle(request.session)
            request.session.flush()
            return before, save(request.session)

        (before, after), cookie = in_a_view(steps, key)
        assert [data_of(each) for each in (before, after, cookie)] == [{}, {"n": 1}, {"n": 1}]

    def test_a_second_new_id_ends_the_first(self, key):
        (first, second), _ = in_a_view(lambda r: (cycle(r.session), cycle(r.session)), key)
        assert (data_of(first), data_of(second)["n"]) == ({}, 2)

    def test_a_save_before_a_second_click_on_log_in_leaves_the_grace(self):
        old = saved(user="ada")
        for _ in range(3):
            assert in_a_view(lambda r: (r.session.save(), cycle(r.session)), old)[1]
        assert data_of(old) == {"user": "ada"}

    def test_nor_does_a_login_that_ran_meanwhile_lose_its_grace(self):
        def steps(request):
            request.session.save()
            in_a_view(lambda other: cycle(other.session), old)
            cycle(request.session)

        in_a_view(steps, old := saved(user="ada"))
        assert data_of(old) == {"user": "ada"}

    @pytest.mark.parametrize("flushes", [False, True])
    def test_those_of_an_assigned_store_keep_their_grace_but_for_a_flush(self, flushes):
        def view(request):
            if flushes:
                request.session.flush()
            request.session = SessionStore()
            keys.extend([save(request.session), cycle(request.session)])
            return HttpResponse()

        keys = []
        answer(view)
        assert [bool(data_of(each)) for each in keys] == [not flushes, True]

    def test_an_async_view_ends_them_too(self):
        async def view(request):
            keys.append(await sync_to_async(save)(request.session))
            await request.session.aflush()
            return HttpResponse()

        keys = []
        asyncio.run(SessionMiddleware(view)(RequestFactory().get("/")))
        assert data_of(keys[0]) == {}

    def test_outside_a_request_a_flush_ends_the_grace_of_each(self, key):
        store = SessionStore(key)
        keys = [save(store), cycle(store), cycle(store)]
        assert all(map(data_of, keys))
        store.flush()
        assert list(map(data_of, keys)) == [{}, {}, {}]

    def test_a_skipped_save_does_not_bring_the_old_key_back(self):
        store = SessionStore(saved(user="ada"))
        live = cycle(store)
        store.skip_save()
        store.save()
        assert store.session_key == live
        store.flush()
        assert data_of(live) == {}


class TestLoggingInAgainAsTheSameUser:
    def test_a_stolen_copy_does_not_outlive_it(self, ada, clock):
        (client := Client()).force_login(ada)
        (thief := Client()).cookies["sessionid"] = client.cookies["sessionid"].value
        visit(client, lambda request: auth.login(request, ada))
        clock.tick(21)
        assert (who(client), who(thief)) == ("ada", "")

    def test_a_key_that_is_noted_at_that_login_can_end_it(self, ada):
        (client := Client()).force_login(ada)
        noted = visit(client, lambda r: (auth.login(r, ada), r.session.session_key)[1]).result
        SessionStore().delete(noted)
        assert who(client) == ""

    def test_in_async_code(self, ada):
        def log_in(request):
            old_id = request.session.id
            asyncio.run(auth.alogin(request, ada))
            return SessionStore(request.session.session_key).id != old_id

        (client := Client()).force_login(ada)
        assert visit(client, log_in).result

    def test_a_store_that_the_view_assigns_is_saved_though_no_value_changes(self, ada):
        def log_in(request):
            request.session = SessionStore(key)
            auth.login(request, ada)

        (other := Client()).force_login(ada)
        key = other.cookies["sessionid"].value
        visit(client := Client(), log_in)
        assert who(client) == "ada"

    def test_a_websocket_keeps_its_id_because_it_cannot_send_a_cookie(self, ada, clock):
        (client := Client()).force_login(ada)
        scope = {"session": SessionStore(client.cookies["sessionid"].value), "user": ada}
        asyncio.run(channels.auth.login(scope, ada))
        scope["session"].save()
        clock.tick(21)
        assert who(client) == "ada"


class TestSingleUseKeysInAStoreThatTheAppMakes:
    @pytest.fixture
    def key(self):
        return saved(user="ada", otp=[0])

    def test_each_save_of_a_change_spends_them(self, key):
        store, keys = SessionStore(key), [key]
        for tries in (1, 2):
            store["otp"][0] = tries
            keys += [save(store), save(store)]
        assert [data_of(each).get("otp") for each in keys] == [None, None, None, [2], [2]]
        assert {data_of(each)["user"] for each in keys} == {"ada"}

    def test_the_same_value_can_be_set_again(self, key):
        store = SessionStore(key)
        del store["otp"]
        store.save()
        store["otp"] = [0]
        store.save()
        assert (data_of(key).get("otp"), data_of(store.session_key)["otp"]) == (None, [0])

    def test_of_two_stores_only_the_first_is_saved(self, key, logs):
        first, second = SessionStore(key), SessionStore(key)
        first["otp"] = second["otp"] = [1]
        assert (data_of(save(first))["otp"], save(second), save(second)) == ([1], key, key)
        assert "single-use keys while this one ran" in logs()[0]

    def test_a_flush_spends_them_for_the_cookie_in_its_grace(self, key):
        SessionStore(cycle(SessionStore(key))).flush()
        assert data_of(key) == {"user": "ada"}

    def test_the_second_of_two_can_still_start_afresh(self, key):
        first, second = SessionStore(key), SessionStore(key)
        first.flush()
        second.flush()
        assert data_of(save(second)) == {"n": 1}

    def test_a_failure_of_the_list_is_raised_and_the_next_save_tries_again(self, key, listed):
        del (store := SessionStore(key))["otp"]
        listed.down = ("write",)
        with pytest.raises(ConnectionError):
            store.save()
        listed.down = ()
        store.save()
        assert data_of(key) == data_of(store.session_key) == {"user": "ada"}

    def test_async_code_must_await_the_save(self, key):
        async def use(store):
            await store.apop("otp")
            with pytest.raises(SynchronousOnlyOperation, match="asave"):
                store.save()
            await store.asave()

        asyncio.run(use(SessionStore(key)))
        assert data_of(key) == {"user": "ada"}

    @pytest.mark.parametrize("saves", [False, True])
    @pytest.mark.parametrize("is_the_cookie", [False, True])
    @pytest.mark.parametrize("status", [200, 503])
    def test_one_that_a_view_assigns(self, key, saves, is_the_cookie, status, logs):
        def steps(request):
            request.session = SessionStore(key)
            request.session["otp"][0] += 1
            if saves:
                request.session.save()

        _, cookie = in_a_view(steps, key if is_the_cookie else None, status)
        assert (data_of(key), logs()) == ({"user": "ada"}, [])
        assert data_of(cookie) == ({"user": "ada", "otp": [1]} if status == 200 else {})

    @pytest.mark.parametrize("assigns", [False, True])
    def test_a_key_from_the_middle_of_a_view_is_older_than_its_cookie(self, key, assigns):
        def steps(request):
            if assigns:
                request.session = SessionStore(key)
            request.session["otp"] = [1]
            middle = save(request.session)
            request.session["otp"] = [2]
            return middle

        middle, cookie = in_a_view(steps, key)
        assert [data_of(each).get("otp") for each in (key, middle, cookie)] == [None, None, [2]]


class TestABodyThatComesLate:
    """Another request uses the code between this one's headers and its body."""

    @pytest.fixture
    def post(self):
        def post(view, is_used=True, **headers):
            def slow(request):
                if is_used:
                    in_a_view(lambda other: other.session.pop("otp"), key)
                seen.append(view(request.session))
                return HttpResponse()

            key, seen = saved(user="ada", otp=1), []
            request = RequestFactory(headers={"cookie": f"sessionid={key}"}).generic(
                "POST", "/", **headers or {"data": "code=1"}
            )
            return SessionMiddleware(slow)(request).cookies, seen[0]

        return post

    @pytest.mark.parametrize("headers", [{}, {"HTTP_TRANSFER_ENCODING": "chunked"}])
    def test_it_finds_the_keys_gone(self, post, logs, headers):
        cookies, seen = post(lambda s: (s.pop("otp", None), s["user"]), **headers)
        assert (cookies, seen, logs()) == ({}, (None, "ada"), [])

    def test_so_does_async_code(self, post):
        assert post(lambda s: asyncio.run(s.aget("otp")))[1] is None

    def test_a_plain_read_in_an_event_loop_does_not_ask_the_list_there(self, post):
        async def read(store):
            return store["user"]

        assert post(lambda s: asyncio.run(read(s)))[1] == "ada"

    def test_if_nobody_has_used_them_it_can(self, post):
        cookies, seen = post(lambda s: s.pop("otp"), is_used=False)
        assert (data_of(cookies["sessionid"].value), seen) == ({"user": "ada"}, 1)
