"""Rows of the behaviour table that concern caches and assets."""

from datetime import timedelta

import pytest

from cookiesession import SignedCodec
from cookiesession.testing import make_cookie, read_cookie

from .support.samples import KEY, OLD_KEY
from .support.sites import cycle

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


@pytest.mark.parametrize("asset", ["image", "script", "style", "font", "video", "manifest"])
def test_an_unasked_cookie_keeps_off_an_asset(due, asset):
    reply = due.get(HTTP_SEC_FETCH_DEST=asset)
    assert reply.cookies == reply.all("Vary") == reply.all("Cache-Control") == []
    assert due.get(HTTP_SEC_FETCH_DEST=asset, status=500).cookies == []
    assert due.get().cookies


@pytest.mark.parametrize(
    "header",
    [
        {"HTTP_SEC_PURPOSE": "prefetch"},
        {"HTTP_SEC_PURPOSE": "prefetch;prerender", "HTTP_SEC_FETCH_DEST": "document"},
        {"HTTP_PURPOSE": "prefetch"},
        {"HTTP_X_PURPOSE": "preview"},
        {"HTTP_X_MOZ": "prefetch"},
        {"HTTP_X_SEC_PURPOSE": "prefetch"},
        {"HTTP_NEXT_ROUTER_PREFETCH": "1"},
        {"HTTP_HX_PRELOADED": "true"},
    ],
)
def test_it_keeps_off_a_prefetch_too_but_a_write_does_not(due, header):
    assert due.get(dict, **header).cookies == []
    assert due.get(lambda s: s.update(n=2), **header).value


def test_another_purpose_is_no_prefetch(due):
    assert due.get(HTTP_PURPOSE="checkout").cookies


def sec_fetch(destination, mode):
    headers = {"HTTP_SEC_FETCH_DEST": destination, "HTTP_SEC_FETCH_MODE": mode}
    return {name: value for name, value in headers.items() if value}


# A service worker passes each request on with the destination "empty".
PAGES = [
    ("", ""),
    ("document", ""),
    ("iframe", ""),
    ("document", "navigate"),
    ("empty", "navigate"),
]
FETCHES = [("empty", ""), ("empty", "cors"), ("empty", "same-origin"), ("", "cors")]
ASSETS = [("image", "no-cors"), ("empty", "no-cors"), ("", "no-cors"), ("font", "cors")]


@pytest.mark.parametrize("page", PAGES)
@pytest.mark.both_modes
def test_a_page_carries_it(due, page):
    assert due.get(**sec_fetch(*page)).cookies


@pytest.mark.parametrize("fetch", FETCHES)
def test_a_fetch_carries_all_but_a_move(request, due, fetch):
    is_move = request.node.callspec.params["due"] == "re-issue"
    assert bool(due.get(dict, **sec_fetch(*fetch)).cookies) is not is_move


@pytest.mark.parametrize("asset", ASSETS)
def test_the_mode_shows_an_asset_too(due, asset):
    assert due.get(dict, **sec_fetch(*asset)).cookies == []


def test_a_beacon_keeps_a_session_alive(clock, user, visit):
    clock.tick(30)
    browser = visit(jar=user.jar, refresh_after=timedelta(seconds=30))
    assert browser.get(REQUEST_METHOD="POST", **sec_fetch("empty", "no-cors")).value


@pytest.mark.parametrize("why", ["a write", "a refresh"])
def test_a_fetch_moves_the_cookie_when_it_sends_one_anyway(clock, visit, why):
    jar = {"session": make_cookie({"n": 1}, OLD_KEY)}
    codec = SignedCodec(KEY, fallbacks=[OLD_KEY])
    browser = visit(codec, jar=jar, refresh_after=timedelta(seconds=30))
    clock.tick(30 * (why == "a refresh"))
    n = 1 + (why == "a write")
    reply = browser.get(lambda s: s.update(n=n), **sec_fetch("empty", "cors"))
    assert read_cookie(reply.value, KEY).data == {"n": n}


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
