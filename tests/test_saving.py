"""Rows of the behaviour table that concern what a save holds, and `skip_save()`."""

import logging
from datetime import date

import pytest

from cookiesession import CookieSessionConfig
from cookiesession.testing import make_cookie

from .support.calls import parse
from .support.samples import DAY, OLD_KEY, noise, same
from .support.sites import cycle, flush, remember

not_django = pytest.mark.except_for("django")


@pytest.mark.parametrize("also", [lambda s: setattr(s, "modified", True), remember(60)])
def test_a_save_writes_what_the_session_holds(user, also):
    user.put(prefs={"a": 2, "b": 1})
    user.get(lambda s: (s.update(prefs={"b": 1, "a": 2}), also(s)))
    assert list(user.data()["prefs"]) == ["b", "a"]


@pytest.mark.parametrize(
    ("before", "after"),
    [([1], (1,)), ("a", b"a"), (None, float("nan")), ({"1": 1}, {1: 1}), (1, True), (0.0, -0.0)],
)
@pytest.mark.parametrize("beside", [0, date.min])
def test_a_change_in_place_that_json_would_hide_is_saved(user, before, after, beside):
    user.put(box=[before, beside])
    user.get(lambda s: s["box"].__setitem__(0, after))
    assert same(user.data()["box"], [after, beside])


def test_whoever_fills_a_cleared_session_inherits_no_expiry(user):
    user.get(remember(5000))
    assert "max-age" not in user.get(lambda s: (s.clear(), s.update(user="bob"))).attributes
    reply = user.get(lambda s: (s.clear(), remember(60)(s), s.update(user="eve")))
    assert reply.attributes["max-age"] == "60"


@pytest.mark.parametrize("also", [id, remember(None)])
def test_logging_in_again_with_the_same_data_drops_remember_me(user, also):
    user.get(remember(5000))
    reply = user.get(lambda s: (s.clear(), s.update(user="ada", cart=[1]), also(s)))
    assert "max-age" not in reply.attributes


@not_django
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


@not_django
@pytest.mark.parametrize("call", [cycle, flush, remember(60)])
def test_a_call_that_changes_no_data_still_modifies_a_new_session(visit, call):
    assert visit().ask(lambda s: (call(s), s.modified)[1]) is True


def test_setting_the_same_expiry_again_renews_the_cookie(clock, user):
    user.get(remember(60))
    clock.tick(50)
    assert user.get(remember(60)).attributes["max-age"] == "60"


@not_django
def test_max_age_may_be_longer_than_the_clock_has_run(visit):
    century = 36500 * DAY
    assert visit(idle=century).put(n=1).attributes["max-age"] == str(century)


@not_django
def test_a_session_with_no_data_is_not_refreshed(visit, codec):
    browser = visit(always_save=True, jar={"session": make_cookie({}, codec)})
    assert browser.get(dict).cookies == []


@not_django
class TestOnAServerError:
    def test_a_write_after_a_flush_is_logged_as_lost(self, user, logs):
        assert user.get(lambda s: (s.flush(), s.update(n=1)), status=503).removes
        (message,) = logs(logging.INFO)
        assert "503" in message

    def test_a_flush_alone_loses_nothing(self, user, logs):
        assert user.get(flush, status=503).removes
        assert logs(logging.INFO) == []

    def test_an_unchanged_session_loses_nothing(self, user, logs):
        assert user.get(lambda s: s.update(user="ada"), status=503).cookies == []
        assert logs(logging.INFO) == []

    def test_a_flush_is_a_logout_though_the_cookie_was_refused(self, visit):
        browser = visit(name="new", previous=[CookieSessionConfig()])
        reply = browser.get(flush, cookie="session=bad", status=503)
        assert [parse(line)[0] for line in reply.cookies] == ["session", "new"]


@not_django
def test_a_499_carries_a_refresh(visit):
    browser = visit(always_save=True)
    browser.put(n=1)
    assert browser.get(status=499).value


@not_django
class TestBesideTheAppsCookieOfOurName:
    theirs = (("Set-Cookie", "session=theirs; Path=/"),)

    def test_taking_the_last_key_still_removes_ours(self, user):
        reply = user.get(lambda s: (s.pop("user"), s.pop("cart")), headers=self.theirs)
        assert [parse(line)[1] for line in reply.cookies] == ["", "theirs"]

    @pytest.mark.parametrize("status", [200, 503])
    def test_a_refused_cookie_is_not_cleared(self, visit, status):
        jar = {"session": make_cookie({"n": 1}, OLD_KEY)}
        assert visit(jar=jar).get(headers=self.theirs, status=status).value == "theirs"


@not_django
def test_a_cookie_does_not_carry_its_configs_expiry_to_another_app(visit):
    browser = visit(idle=100)
    browser.put(n=1)
    assert "max-age" not in visit(jar=browser.jar).put(n=2).attributes
