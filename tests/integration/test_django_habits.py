"""What real Django sites do with a list: serve a second cookie, and change passwords."""

import pytest
from django.conf import settings
from django.contrib import auth
from django.contrib.sessions.middleware import SessionMiddleware as StockMiddleware
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import Client, override_settings

from cookiesession import ConfigError, CookieTooLargeError

from ..support.calls import call_asgi, call_wsgi, keep_cookies
from ..support.django_client import OURS, STOCK, ada, on_session, visit, with_ours  # noqa: F401
from ..support.revocations import InMemory, meanwhile
from ..support.samples import KEY, noise
from ..support.sites import InMemoryASGIHandler, asgi_reply, asgi_request


class SecondCookie(StockMiddleware):
    """Like djangosaml2's, it keeps a store of its own in a cookie of its own."""

    def process_request(self, request):
        request.second = self.SessionStore(request.COOKIES.get("second_session"))

    def process_response(self, request, response):
        if request.second.modified:
            request.second.save()
            response.set_cookie("second_session", request.second.session_key)
        return response


def with_a_list(*outside, **more):
    return with_ours(
        *outside, COOKIESESSION_REVOCATIONS=InMemory(), COOKIESESSION_MAX_LIFETIME=3600, **more
    )


class TestASecondCookie:
    def test_it_works_beside_our_middleware_and_a_list(self, logs):
        with with_a_list(f"{__name__}.SecondCookie"):
            visit(
                client := Client(),
                lambda r: (r.second.update({"a": 1}), r.session.update({"b": 2})),
            )
            seen = visit(client, lambda r: (dict(r.second.items()), dict(r.session.items())))
        assert (seen.result, logs()) == (({"a": 1}, {"b": 2}), [])

    def test_a_key_that_no_cookie_holds_is_logged(self, logs):
        with with_a_list(f"{__name__}.SecondCookie", COOKIESESSION_MAX_COOKIE_BYTES=8000):
            visit(Client(), lambda r: (r.session.update({"a": noise(5000)}), r.session.save()))
            (about_header_limits,) = logs()
            visit(Client(), lambda request: request.second.update({"a": noise(5000)}))
        assert "uWSGI" in about_header_limits
        assert "the browser drops it" in logs()[1]

    def test_one_that_is_too_large_is_not_advised_to_split(self, logs):
        with with_a_list(f"{__name__}.SecondCookie"), pytest.raises(CookieTooLargeError):
            visit(Client(), lambda request: request.second.update({"a": noise(5000)}))
        assert "Store less" in logs()[0]

    def test_the_largest_session_under_djangos_own_middleware_is_not(self, logs):
        with override_settings(COOKIESESSION_COMPRESS=False):
            response = on_session(Client(), lambda s: s.update({"a": "a" * 2935}))
        assert 4064 < len(response.cookies["sessionid"].value) <= 4087
        assert logs() == []

    def test_djangos_own_middleware_beside_ours_is_refused_as_such(self):
        with with_a_list(STOCK), pytest.raises(ConfigError, match="Remove Django's Session"):
            WSGIHandler()

    def test_a_subclass_of_djangos_does_not_stand_in_for_ours(self):
        middleware = override_settings(MIDDLEWARE=[f"{__name__}.SecondCookie"])
        with with_a_list(), middleware, pytest.raises(ConfigError, match="in place of Django's"):
            WSGIHandler()


@pytest.fixture(params=["wsgi", "asgi"])
def get(request):
    """A request to a site with a list. The browser's cookies are in `jar`."""

    def get(view, jar, server=request.param):
        def run(request):
            return HttpResponse(view(request) or "")

        cookie = "; ".join(map("=".join, jar.items()))
        if server == "wsgi":
            reply = call_wsgi(WSGIHandler(), cookie, **{"test.view": run})
        else:
            scope = asgi_request(cookie, {}) | {"test.view": run}
            reply = asgi_reply(call_asgi(InMemoryASGIHandler(), **scope))
        keep_cookies(jar, reply)
        return reply.body.decode()

    with with_a_list(COOKIESESSION_CYCLE_GRACE=10):
        yield get


def who(request):
    return request.user.get_username()


@pytest.fixture
def jar(get, ada):  # noqa: F811
    get(lambda request: auth.login(request, ada), jar := {})
    return jar


@pytest.mark.parametrize("old_keys", [[], [KEY]], ids=["one key", "with fallbacks"])
def test_a_password_change_outlives_the_flush_that_it_causes(get, jar, logs, old_keys):
    def change_password(request):
        request.user.set_password("a new password")
        request.user.save()
        assert meanwhile(get, who, jar, "wsgi") == ""
        auth.update_session_auth_hash(request, request.user)

    old = dict(jar)
    with override_settings(SECRET_KEY_FALLBACKS=old_keys):
        get(change_password, jar)
        assert (get(who, jar), get(who, old), logs()) == ("ada", "", [])


@pytest.mark.parametrize("calls_before", range(1, 4))
def test_and_one_that_comes_while_it_writes_to_the_list(get, jar, calls_before):
    def change_password(request):
        request.user.set_password("a new password")
        request.user.save()
        auth.update_session_auth_hash(request, request.user)

    def use(job):
        if next(calls) == calls_before:
            polls.append(meanwhile(get, who, jar, "wsgi"))

    calls, polls, settings.COOKIESESSION_REVOCATIONS.use = iter(range(99)), [], use
    get(change_password, jar)
    assert (polls, get(who, jar)) == ([""], "ada")


def test_a_key_rotation_does_not_outlive_a_logout(get, jar):
    def slow_page(request):
        name = who(request)
        meanwhile(get, auth.logout, jar, "wsgi")
        return name

    with override_settings(SECRET_KEY=KEY, SECRET_KEY_FALLBACKS=[settings.SECRET_KEY]):
        assert get(slow_page, jar) == "ada"
        assert get(who, jar) == ""


def test_nor_does_a_new_hash_whose_cause_is_unknown(get, jar):
    def slow_page(request):
        meanwhile(get, lambda request: request.session.flush(), dict(jar), "wsgi")
        request.session.cycle_key()
        request.session[auth.HASH_SESSION_KEY] = "another"

    before = dict(jar)
    with override_settings(MIDDLEWARE=[OURS], SECRET_KEY_FALLBACKS=[KEY]):
        get(slow_page, jar)
    assert jar == before
