"""Rows of the behaviour table that concern caches, assets and opting out."""

import logging
from datetime import timedelta

import pytest

from cookiesession.testing import make_cookie

from .harness import KEY, OLD_KEY, cycle, noise

pytestmark = pytest.mark.except_for("django")


@pytest.mark.parametrize("change", [lambda s: s.update(n=1), lambda s: s.flush()])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("public, max-age=60", "private, max-age=60"),
        ("max-age=60,PUBLIC,S-MaxAge=600, immutable", "private, max-age=60, immutable"),
        ('no-cache="Set-Cookie, public"', 'private, no-cache="Set-Cookie, public"'),
        ('private="X-A, X-B", max-age=5', "private, max-age=5"),
        ("max-age=5, private", "max-age=5, private"),
        ("public, No-Store", "public, No-Store"),
        ("no-store, must-understand", "private, no-store, must-understand"),
        ("", "private"),
    ],
)
def test_a_response_with_our_cookie_is_private(user, change, theirs, ours):
    assert user.get(change, headers=[("cache-control", theirs)]).all("Cache-Control") == [ours]


@pytest.mark.except_for("django-middleware")  # A Django response has one line for each name.
def test_several_cache_control_lines_become_one(user):
    headers = [("Cache-Control", "public"), ("Cache-Control", "max-age=5")]
    assert user.get(cycle, headers=headers).all("Cache-Control") == ["private, max-age=5"]


FOR_CDNS = [
    ("CDN-Cache-Control", "max-age=60", "no-store"),
    ("Cloudflare-CDN-Cache-Control", "public", "no-store"),
    ("Surrogate-Control", 'max-age=60, content="ESI/1.0"', 'no-store, content="ESI/1.0"'),
    ("Edge-Control", "!no-store, cache-maxage=60s", "no-store"),
    ("X-Accel-Expires", "60", "0"),
]


@pytest.mark.parametrize(("name", "theirs", "ours"), FOR_CDNS)
def test_headers_that_cdns_obey_first_are_turned_off(user, name, theirs, ours):
    assert user.get(dict, headers=[(name, theirs)]).all(name) == [theirs]
    assert user.get(cycle, headers=[(name, theirs)]).all(name) == [ours]


@pytest.fixture(params=["refresh", "re-issue", "clearing"])
def due(request, clock, visit, mode):
    """A browser whose next page brings a cookie that the app did not ask for."""
    value = {"refresh": KEY, "re-issue": OLD_KEY, "clearing": KEY[::-1]}[request.param]
    jar = {"session": make_cookie({"n": 1}, mode(value))}
    clock.tick(60 if request.param == "refresh" else 0)
    return visit(mode(KEY, fallbacks=[OLD_KEY]), refresh_after=timedelta(seconds=30), jar=jar)


@pytest.mark.parametrize("asset", ["image", "script", "style", "font", "video", "manifest"])
def test_an_unasked_cookie_keeps_off_an_asset(due, asset):
    reply = due.get(HTTP_SEC_FETCH_DEST=asset)
    assert reply.cookies == reply.all("Vary") == reply.all("Cache-Control") == []
    assert due.get(HTTP_SEC_FETCH_DEST=asset, status=500).cookies == []
    assert due.get().cookies


@pytest.mark.parametrize("page", ["document", "iframe", "empty"])
def test_a_page_or_a_fetch_carries_it(due, page):
    assert due.get(HTTP_SEC_FETCH_DEST=page).cookies


@pytest.mark.parametrize(
    "header",
    [("Cache-Control", "Public"), ("Cache-Control", "s-maxage=9"), *(h[:2] for h in FOR_CDNS)],
)
def test_an_unasked_cookie_keeps_off_what_is_marked_for_shared_caches(due, header):
    reply = due.get(headers=[header])
    assert (reply.cookies, reply.all(header[0])) == ([], [header[1]])


@pytest.mark.parametrize(
    "header",
    [
        *(("Cache-Control", text) for text in ["max-age=9", "s-maxage=0", "private, s-maxage=9"]),
        *[("CDN-Cache-Control", "no-store"), ("X-Accel-Expires", "0")],
        ("Surrogate-Control", 'content="ESI/1.0"'),
    ],
)
def test_other_caching_headers_do_not_hold_it_back(due, header):
    assert due.get(headers=[header]).cookies


def test_what_the_app_asks_for_goes_out_on_any_response(user, visit):
    asset = {"HTTP_SEC_FETCH_DEST": "image", "headers": [("Cache-Control", "public")]}
    reply = visit(always_save=True, jar=user.jar).get(**asset)
    assert (bool(reply.value), reply.all("Cache-Control")) == (True, ["private"])
    assert user.get(lambda s: s.update(n=1), **asset).value
    assert user.get(lambda s: s.flush(), **asset).removes


class TestExclude:
    def test_there_is_no_session_and_no_header(self, visit, user, logs):
        browser = visit(exclude=["/a", "/run"], always_save=True, validate=lambda r: 1 / 0)
        for cookie in (f"session={user.jar['session']}", "session=bad"):
            reply = browser.get(lambda s: (dict(s), s.load_error), cookie=cookie)
            assert reply.result == ({}, None)
            assert {name.lower() for name, _ in reply.headers} <= {"content-type", "content-length"}
        assert logs() == []

    @pytest.mark.parametrize("change", [lambda s: s.update(n=1), lambda s: s.flush()])
    def test_a_change_is_logged(self, visit, user, logs, change):
        assert visit(exclude=["/run/"], jar=user.jar).get(change).cookies == []
        (message,) = logs()
        assert "exclude" in message

    @pytest.mark.parametrize("prefix", ["/café/run", "/caf%C3%A9/"])
    def test_it_matches_the_start_of_the_whole_path(self, visit, user, prefix):
        browser = visit(exclude=[prefix, "/un"], jar=user.jar)
        assert browser.data()
        assert not browser.data(SCRIPT_NAME="/café".encode().decode("latin-1"))


class TestSkipSave:
    def test_nothing_unasked_goes_out(self, due):
        assert due.get(lambda s: s.skip_save()).cookies == []

    def test_polling_does_not_keep_a_session_alive(self, clock, visit):
        browser = visit(idle=100, always_save=True)
        browser.put(n=1)
        clock.tick(99)
        reply = browser.get(lambda s: (s.skip_save(), s["n"]))
        assert (reply.cookies, reply.all("Vary")) == ([], ["Cookie"])
        clock.tick(1)
        assert browser.data() == {}

    @pytest.mark.parametrize(
        "change", [cycle, lambda s: s.clear(), lambda s: s.update(n=noise(9000))]
    )
    def test_no_change_is_saved(self, user, logs, change):
        reply = user.get(lambda s: (s.skip_save(), change(s)))
        assert (reply.status, reply.cookies) == (200, [])
        assert "skip_save()" in logs(logging.INFO)[0]

    def test_it_never_stops_a_flush(self, user):
        assert user.get(lambda s: (s.skip_save(), s.flush(), s.update(n=1))).removes


class TestAdvice:
    local = {"HTTP_HOST": "127.0.0.1:8000"}  # noqa: RUF012
    link = {"HTTP_SEC_FETCH_SITE": "cross-site", "HTTP_SEC_FETCH_MODE": "navigate"}  # noqa: RUF012

    def log_in(self, browser, **request):
        browser.get(lambda s: s.update(n=1), **{"cookie": "", **request})

    @pytest.mark.parametrize("host", ["127.0.0.1:8000", "localhost:80", "[::1]:1", "a.localhost:1"])
    def test_a_secure_cookie_over_plain_http_on_loopback(self, visit, logs, host):
        browser = visit()
        for _ in range(2):
            self.log_in(browser, HTTP_HOST=host)
        (message,) = logs()
        assert "secure=False" in message

    def test_a_new_session_on_a_link_from_another_site(self, visit, logs):
        browser = visit()
        for _ in range(2):
            self.log_in(browser, **self.link)
        (message,) = logs()
        assert "same_site='lax'" in message

    def test_otherwise_nothing_is_said(self, visit, user, logs):
        self.log_in(visit(secure=False, same_site="lax"), **self.local, **self.link)
        self.log_in(visit(), **self.local, **{"wsgi.url_scheme": "https"})
        self.log_in(visit(), **self.local, HTTP_X_FORWARDED_FOR="192.0.2.1")
        self.log_in(visit(), HTTP_HOST="localhost.example:80", HTTP_SEC_FETCH_SITE="cross-site")
        user.get(lambda s: s.update(n=1), **self.local)
        visit().get(dict, **self.link)
        assert logs() == []


def test_a_partitioned_session_past_the_browsers_quota_is_too_large(visit, logs):
    browser = visit(partitioned=True, max_cookie_bytes=32768)
    assert browser.put(text=noise(7400)).status == 200
    assert browser.put(text=noise(7700)).status == 500
    assert "10240 bytes of partitioned cookies" in logs()[-1]
