"""Rows of the behaviour table that concern a cookie's earlier names and scopes."""

from datetime import timedelta

import pytest

from cookiesession import CookieSessionConfig as Config
from cookiesession.legacy import FlaskCookies
from cookiesession.testing import make_cookie, read_cookie

from .support.calls import parse
from .support.flask_client import stock_flask_cookie
from .support.samples import KEY, noise

pytestmark = pytest.mark.except_for("django")
RENAMED = {"name": "__Host-session", "previous": [Config(domain="shop.test", path="/run")]}


def scopes(reply):
    """Each Set-Cookie as its name, whether it sets, its domain, its path, and Partitioned."""
    return [
        (name, bool(value), found.get("domain"), found["path"], "partitioned" in found)
        for name, value, found in map(parse, reply.cookies)
    ]


def test_an_apps_own_cookie_of_an_earlier_name_is_no_clash_and_is_not_cleared(visit, logs):
    browser = visit(**RENAMED)
    browser.get(headers=[("Set-Cookie", "session=theirs")])
    assert (browser.get(dict).cookies, logs()) == ([], [])


def test_an_earlier_name_is_issued_again_with_its_id_and_expiry(clock, visit, user, codec):
    before = read_cookie(user.jar["session"], codec)
    clock.tick(100)
    browser = visit(**RENAMED, jar=user.jar)
    assert browser.get(HTTP_SEC_FETCH_DEST="image").cookies == []
    assert scopes(browser.get()) == [
        ("session", False, "shop.test", "/run", False),
        ("__Host-session", True, None, "/", False),
    ]
    assert read_cookie(browser.jar["__Host-session"], codec, Config(**RENAMED)) == before
    assert browser.get(dict).cookies == []


@pytest.mark.both_modes
def test_a_split_one_moves_whole(visit):
    (browser := visit(max_cookie_bytes=16000)).put(text=noise(9000))
    previous = [Config(max_cookie_bytes=16000)]
    browser = visit(name="new", max_cookie_bytes=16000, previous=previous, jar=browser.jar)
    assert browser.data() == browser.data() == {"text": noise(9000)}
    assert list(browser.jar) == ["new", "new~1", "new~2"]


def test_a_stock_one_moves(visit, mode):
    codec = mode(KEY, fallbacks=[FlaskCookies("dev")])
    browser = visit(codec, **RENAMED, jar={"session": stock_flask_cookie("dev", {"n": 1})})
    assert browser.data() == browser.data() == {"n": 1}
    assert list(browser.jar) == ["__Host-session"]


@pytest.mark.parametrize("now", [{"domain": "shop.test"}, {"path": "/run"}, {"partitioned": True}])
@pytest.mark.parametrize("sets", [True, False])
def test_the_earlier_scope_is_removed_first(visit, user, now, sets):
    browser = visit(**now, previous=[Config()], jar=user.jar)
    reply = browser.get(lambda s: s.update(n=1) if sets else s.flush())
    scope = (now.get("domain"), now.get("path", "/"), "partitioned" in now)
    assert scopes(reply) == [("session", False, None, "/", False), ("session", sets, *scope)]


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_scopes_the_later_save_wins_and_ends_the_other(clock, visit, codec, logs, order):
    values = [(make_cookie({"user": who}, codec), clock.tick(1))[0] for who in ("old", "new")]
    header = "; ".join(f"session={value}" for value in values[::order])
    reply = visit(domain="shop.test", previous=[Config()]).get(dict, cookie=header)
    assert (reply.result, [sets for _, sets, *_ in scopes(reply)]) == ({"user": "new"}, [0, 1])
    assert logs() == []


def test_our_name_wins_over_an_earlier_one_and_logout_ends_both(visit, user, codec):
    jar = {**user.jar, "__Host-session": make_cookie({"user": "bob"}, codec, Config(**RENAMED))}
    browser = visit(**RENAMED, jar=jar)
    assert browser.data() == {"user": "bob"}
    browser.get(lambda s: s.flush())
    assert browser.jar == {}


def test_logout_reaches_cookies_that_the_request_did_not_show(visit, user):
    assert visit(**RENAMED).get(lambda s: s.flush()).attributes["path"] == "/run"
    assert visit(name="new", previous=[Config()]).get(lambda s: s.flush()).cookies == []
    reply = visit(name="new", previous=[Config()], jar=user.jar).get(lambda s: s.flush())
    assert [name for name, *_ in scopes(reply)] == ["session", "new"]


@pytest.mark.both_modes
def test_a_refused_earlier_cookie_is_cleared_without_touching_ours(visit):
    reply = visit(**RENAMED).get(cookie="session=bad")
    assert [name for name, *_ in scopes(reply)] == ["session"]


def test_two_authentic_cookies_of_one_name_are_logged_once(user, logs):
    pair = f"session={user.jar['session']}"
    user.get(cookie=f"session=bad; {pair}")
    assert logs() == []
    for _ in range(2):
        user.get(cookie=f"{pair}; {pair}")
    (message,) = logs()
    assert "previous=" in message


@pytest.mark.both_modes
def test_the_removals_count_towards_the_proxys_buffer(visit, logs):
    visit(name="new", previous=[Config(max_cookie_bytes=32768)]).put(text=noise(2200))
    assert "proxy_buffer_size" in logs()[0]


@pytest.mark.parametrize("earlier_name", ["older", "used_before"])
@pytest.mark.parametrize("count", [2, 3])
def test_another_earlier_name_does_not_excuse_duplicates(visit, codec, logs, earlier_name, count):
    header = "; ".join(f"session={make_cookie({'n': n}, codec)}" for n in range(count))
    reply = visit(previous=[Config(name=earlier_name)]).get(dict, cookie=header)
    assert (reply.result, reply.cookies) == ({"n": 0}, [])
    (message,) = logs()
    assert "previous=" in message


@pytest.mark.parametrize("status", [200, 503])
def test_clearing_a_refused_earlier_cookie_is_no_logout(visit, status):
    reply = visit(**RENAMED).get(cookie="session=bad", status=status)
    assert [name for name, *_ in scopes(reply)] == ["session"]


@pytest.mark.parametrize(
    ("data", "removed"), [({}, ["session"]), ({"n": 1}, ["session", "new"])], ids=["read", "write"]
)
def test_a_session_that_runs_out_in_the_view_loses_the_new_name_only_by_a_write(
    clock, visit, data, removed
):
    def view(session):
        clock.tick(100)
        session.update(data)

    earlier = visit(max_lifetime=timedelta(seconds=100))
    earlier.put(user="ada")
    browser = visit(
        name="new", previous=[Config()], max_lifetime=timedelta(seconds=100), jar=earlier.jar
    )
    reply = browser.get(view)
    assert [name for name, sets, *_ in scopes(reply) if not sets] == removed
