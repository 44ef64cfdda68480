"""Single-use keys: once a request has changed any of them, no older cookie shows them again."""

import itertools
import logging
from datetime import date, timedelta

import pytest

from cookiesession import ConfigError, CookieSessionConfig, CookieSessionMiddleware, SignedCodec
from cookiesession.testing import make_cookie, read_cookie

from .support.calls import call_wsgi
from .support.revocations import meanwhile
from .support.samples import HOUR, KEY, OLD_KEY, noise
from .support.sites import cycle, flush, remember

pytestmark = pytest.mark.except_for("django")
GRACE = timedelta(seconds=10)
KEYS = ["otp*", "sudo"]
REST = {"user": "ada", "cart": [1]}
HELD = {"otp": {"code": "123", "tries": 0}, "otp_sent": date(2030, 1, 1), "sudo": True}


def guess(session):
    session["otp"]["tries"] += 1


def use(session):
    del session["otp"]


def log_in(session):
    use(session)
    cycle(session)


CHANGES = {
    "nested": guess,
    "removed": use,
    "assigned": lambda s: s.update(sudo=False),
    "an equal value of another type": lambda s: s.update(sudo=1),
    "added": lambda s: s.update(otp_tries=1),
    "all removed": lambda s: [s.pop(key) for key in HELD],
}
each_change = pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)


@pytest.fixture
def options(clock, store):
    return {"revocations": store, "max_lifetime": HOUR, "cycle_grace": GRACE, "single_use": KEYS}


@pytest.fixture
def tab(visit, options):
    """A function that gives a browser with the one cookie from before any change."""
    (first := visit(**options)).put(**REST, **HELD)
    return lambda **more: visit(**{"jar": first.jar} | options | more)


def during(browser, view, other):
    """Run `other` as a whole request with the same cookie, while `view`'s is under way."""
    cookie = f"session={browser.jar['session']}"
    return browser.get(lambda s: (meanwhile(browser.get, other, cookie=cookie), view(s)))


class TestAnOlderCookie:
    @pytest.mark.both_modes
    @each_change
    def test_it_loses_them_all_and_keeps_the_rest(self, tab, logs, change):
        assert tab().data() == REST | HELD
        expected = (browser := tab()).ask(lambda s: (change(s), dict(s.items()))[1])
        assert (browser.data(), tab().data(), tab().error()) == (expected, REST, type(None))
        assert logs() == []

    def test_so_does_each_cookie_of_a_row_of_guesses(self, tab):
        browser, jars = tab(), []
        for _ in range(3):
            jars.append(dict(browser.jar))
            browser.get(guess)
        assert [tab(jar=jar).data() for jar in jars] == [REST] * 3
        assert browser.data()["otp"]["tries"] == 3

    def test_and_one_that_only_other_writes_came_between(self, tab):
        (browser := tab()).put(n=1)
        browser.get(cycle)
        assert tab().data() == REST | HELD
        browser.get(use)
        assert tab().data() == REST

    def test_a_write_with_it_does_not_bring_them_back(self, tab):
        tab().get(use)
        for view in (cycle, lambda s: s.update(n=1), lambda s: s.update(otp_tries=0)):
            (browser := tab()).get(view)
            assert "otp" not in browser.data()

    def test_in_the_grace_of_the_login_that_used_them(self, tab):
        tab().get(log_in)
        assert tab().data() == REST

    def test_after_a_change_in_the_grace_that_is_not_saved(self, tab):
        (browser := tab()).get(cycle)
        assert tab().get(guess).cookies == []
        assert (tab().data(), browser.data()) == (REST, REST)

    def test_in_the_grace_after_a_logout_with_the_newer_cookie(self, tab):
        (browser := tab()).get(cycle)
        browser.get(flush)
        assert tab().data() == REST

    @each_change
    def test_after_a_5xx(self, tab, change):
        reply = tab().get(change, status=503)
        assert (reply.status, reply.cookies, tab().data()) == (503, [], REST)

    @each_change
    def test_after_an_exception(self, tab, change):
        with pytest.raises(ZeroDivisionError):
            tab().get(lambda s: (change(s), 1 / 0))
        assert tab().data() == REST

    @pytest.mark.parametrize("value", [object(), noise(9000)], ids=["unstorable", "too large"])
    def test_after_a_save_that_fails(self, tab, value):
        assert tab().get(lambda s: (guess(s), s.update(n=value))).status == 500
        assert tab().data() == REST

    def test_after_skip_save(self, tab):
        assert tab().get(lambda s: (guess(s), s.skip_save())).cookies == []
        assert tab().data() == REST

    def test_until_the_end_of_its_lifetime(self, clock, tab, store):
        clock.tick(600)
        (browser := tab()).get(cycle)  # The newer cookie lasts ten minutes longer.
        jar = dict(browser.jar)
        browser.get(use)
        clock.tick(3599)
        store.until = {id_: end for id_, end in store.until.items() if end.timestamp() > clock.now}
        assert tab(jar=jar).data() == REST

    def test_behind_a_refused_cookie_of_the_same_name(self, tab, visit, options):
        (ended := visit(**options)).put(n=1)
        cookie = f"session={ended.jar['session']}; session={tab().jar['session']}"
        ended.get(flush)
        assert tab().data(cookie=cookie) == REST | HELD
        tab().get(use)
        assert tab().data(cookie=cookie) == REST

    def test_validate_sees_what_the_view_does(self, tab):
        seen = []

        def validate(record):
            seen.append(record.data)
            return True

        tab(validate=validate).get(use)
        assert seen[-1] == REST | HELD
        tab(validate=validate).get()
        assert seen[-1] == REST


class TestACookieFromBeforeTheSetting:
    @pytest.fixture
    def tab(self, visit, options):
        jar = {"session": make_cookie(REST | HELD, KEY)}
        return lambda: visit(jar=jar, **options)

    @each_change
    def test_it_works_once(self, tab, change):
        assert (tab().data(), tab().get().cookies) == (REST | HELD, [])
        tab().get(change)
        assert tab().data() == REST

    def test_even_if_the_session_has_had_a_new_id_since(self, tab):
        (browser := tab()).get(cycle)
        browser.get(use)
        assert tab().data() == REST

    @pytest.mark.parametrize("token", [1, "", "\ud800", ["a"]])
    def test_so_does_one_in_which_the_app_has_used_our_key(self, visit, options, token):
        jar = {"session": make_cookie(REST | HELD | {"_single_use": token}, KEY)}
        assert visit(jar=jar, **options).get(use).value
        assert visit(jar=jar, **options).data() == REST


class TestTwoRequestsAtOnce:
    @pytest.mark.parametrize("view", [guess, use, log_in])
    def test_only_the_first_is_saved(self, tab, logs, view):
        reply = during(browser := tab(), view, guess)
        assert (reply.status, reply.cookies, browser.data()["otp"]["tries"]) == (200, [], 1)
        assert "changed the session's single-use keys while this one ran" in logs()[0]

    @pytest.mark.parametrize("log_out", [flush, lambda s: s.clear()])
    @pytest.mark.parametrize("then", [{}, {"note": "bye"}])
    def test_a_logout_holds_though_it_is_second(self, tab, log_out, then):
        jars = []
        (first := tab()).get(
            lambda s: (jars.append(meanwhile(tab().get, guess).value), log_out(s), s.update(then))
        )
        assert (first.jar, tab(jar={"session": jars[0]}).data()) == ({}, {})

    def test_the_second_does_not_end_the_session_by_removing_its_last_key(self, visit, options):
        (browser := visit(**options)).put(otp=1)
        assert during(browser, use, lambda s: (use(s), s.update(passed=True))).cookies == []
        assert browser.data() == {"passed": True}

    def test_another_write_does_not_overwrite_the_change(self, tab, logs):
        assert during(browser := tab(), lambda s: s.update(seen=1), guess).cookies == []
        assert (browser.data()["otp"]["tries"], len(logs())) == (1, 1)

    def test_nor_does_a_refresh(self, tab, logs):
        during(browser := tab(always_save=True), lambda s: s["user"], guess)
        assert (browser.data()["otp"]["tries"], logs()) == (1, [])

    @pytest.mark.parametrize("begin", [cycle, lambda s: (s.clear(), s.update(REST | HELD))])
    def test_a_login_that_leaves_them_alone_is_saved_without_them(self, tab, begin):
        during(browser := tab(), lambda s: (begin(s), s.update(user="bob")), guess)
        assert browser.data() == REST | {"user": "bob"}


class TestAnHonestUser:
    def test_the_same_value_can_be_set_again(self, tab):
        browser = tab()
        for _ in range(2):
            browser.get(lambda s: s.pop("sudo"))
            browser.put(sudo=True)
            assert browser.data() == REST | HELD

    @pytest.mark.parametrize(
        "view",
        [
            lambda s: (s["otp"], s["sudo"]),
            lambda s: s.update(sudo=True, n=1),
            lambda s: s.update(otp={"tries": 0, "code": "123"}),
            lambda s: s.update(otp=s.pop("otp")),
            lambda s: s["cart"].append(2),
            lambda s: s.update(sudoku=1, top=1),
            lambda s: (s.__setitem__(7, "a key that is no text"), s.save()),
        ],
    )
    @pytest.mark.parametrize("status", [200, 503])
    def test_what_leaves_them_as_they_are_spends_nothing(self, tab, store, view, status):
        (browser := tab()).get(view, status=status)
        assert (browser.data()["otp"], tab().data()) == (HELD["otp"], REST | HELD)
        assert store.until == {}

    def test_nor_does_an_exception(self, tab):
        with pytest.raises(ZeroDivisionError):
            tab().get(lambda s: (s["otp"], s.update(n=1), 1 / 0))
        assert tab().data() == REST | HELD

    @pytest.mark.parametrize(
        "poll", [None, lambda s: s["user"], lambda s: setattr(s, "modified", True)]
    )
    def test_a_poll_with_the_older_cookie_sends_none(self, clock, tab, logs, poll):
        tab().get(guess)
        clock.tick(60)
        moves = SignedCodec(OLD_KEY, fallbacks=[KEY])
        refreshes = timedelta(seconds=30)
        for more in ({}, {"always_save": True}, {"refresh_after": refreshes}, {"codec": moves}):
            assert tab(**more).get(poll).cookies == []
        assert logs(logging.INFO) == []

    @pytest.mark.parametrize("how", ["refresh_after", "a forced save", "set_expiry"])
    def test_a_page_keeps_the_user_of_that_cookie_from_timing_out(self, clock, visit, options, how):
        options["idle"] = 100
        if how == "refresh_after":
            options["refresh_after"] = timedelta(seconds=30)
        view = {
            "a forced save": lambda s: setattr(s, "modified", True),
            "set_expiry": remember(100),
        }
        (browser := visit(**options)).get(lambda s: (s.update(REST | HELD), remember(100)(s)))
        visit(jar=browser.jar, **options).get(guess)
        clock.tick(60)
        assert browser.get(view.get(how), HTTP_SEC_FETCH_MODE="cors").cookies == []
        browser.get(view.get(how), HTTP_SEC_FETCH_MODE="navigate")
        clock.tick(60)
        assert browser.data() == REST

    def test_a_poll_does_not_end_a_session_that_held_nothing_else(self, visit, options):
        (browser := visit(**options)).put(otp=1)
        older = dict(browser.jar)
        browser.put(otp=2)
        reply = visit(jar=older, **options).get(lambda s: setattr(s, "modified", True))
        assert (reply.cookies, browser.data()) == ([], {"otp": 2})
        visit(jar=older, **options).get(lambda s: s.clear())
        assert browser.data() == {}

    @pytest.mark.parametrize("write", [HELD, {"csrf": 1}])
    def test_a_browser_that_missed_the_response_goes_on_at_once(self, tab, logs, write):
        tab().get(guess)
        (browser := tab()).put(**write)
        assert (browser.data(), logs()) == (REST | write, [])

    def test_a_move_and_a_refresh_keep_them(self, tab):
        moves = SignedCodec(OLD_KEY, fallbacks=[KEY])
        for more in ({"codec": moves}, {"always_save": True}):
            browser = tab(**more)
            assert browser.get().value
            assert browser.data() == REST | HELD
        browser.get(use)
        assert tab().data() == REST


class TestTheList:
    def test_a_session_without_such_keys_makes_no_extra_call(self, visit, options, store):
        def calls(**more):
            store.jobs.clear()
            (browser := visit(**options | more)).put(**REST)
            for view in (None, lambda s: s.update(n=1), cycle, flush):
                browser.get(view)
            return list(store.jobs)

        assert calls() == calls(single_use=[])

    def test_nor_does_one_that_no_longer_has_any(self, tab, store):
        (browser := tab()).get(CHANGES["all removed"])
        store.jobs.clear()
        assert (browser.data(), store.jobs) == (REST, ["read"])

    def test_a_change_asks_about_its_token_twice_and_lists_it_once(self, tab, store, adapter):
        browser = tab()
        store.jobs.clear()
        browser.get(guess)
        again_for_the_extension = "flask" in adapter and adapter != "flask"
        assert store.jobs.count("write") == 1
        assert store.jobs.count("read") == 4 + again_for_the_extension

    def test_if_it_cannot_be_read_no_view_runs(self, tab, store):
        store.down = ("read",)
        with pytest.raises(ConnectionError):
            tab().get(lambda s: pytest.fail("The view ran."))

    @pytest.mark.parametrize("status", [200, 503])
    def test_if_it_cannot_be_written_the_answer_is_withheld(self, tab, store, logs, status):
        store.down = ("write",)
        reply = (browser := tab()).get(guess, status=status)
        assert (reply.status, reply.cookies, b"from the app" in reply.body) == (500, [], False)
        assert (browser.data(), len(logs(logging.ERROR))) == (REST | HELD, 1)

    def test_its_failure_after_an_exception_is_logged(self, tab, store, logs):
        store.down = ("write",)
        with pytest.raises(ZeroDivisionError):
            tab().get(lambda s: (guess(s), 1 / 0))
        assert len(logs(logging.ERROR)) == 1


def test_a_worker_without_the_setting_carries_the_token_along(tab):
    (browser := tab(single_use=[])).put(n=1)
    assert browser.data().items() >= (REST | HELD).items()
    tab().get(use)
    assert tab(jar=browser.jar).data() == REST | {"n": 1}


def test_a_lone_star_matches_every_key(tab):
    tab(single_use=["*"]).put(n=1)
    assert tab(single_use=["*"]).data() == {}


@pytest.mark.except_for("wsgi", "asgi", "django")
def test_the_keys_of_login_packages_need_only_a_list(adapter, visit, options):
    key = "account_login" if "django" in adapter else "tf_user_id"
    for own, expected in [([], {"sudo": True}), (KEYS, {})]:
        (browser := visit(**options | {"single_use": own})).put(**{key: 1, "sudo": True})
        older = f"session={browser.jar['session']}"
        browser.get(lambda s: s.pop(key))
        assert browser.data(cookie=older) == expected


def test_an_app_that_shares_the_cookie_does_not_bring_another_frameworks_keys_back(visit, options):
    (browser := visit(**options)).put(account_login=1, tf_user_id=1, sudo=True)
    older = dict(browser.jar)
    browser.put(sudo=False)
    (browser := visit(jar=older, **options)).put(sudo=True)
    assert browser.data() == {"sudo": True}


def test_the_testing_functions_take_such_a_config_and_hide_the_token(tab):
    config = CookieSessionConfig(single_use=KEYS)
    for value in (tab().jar["session"], make_cookie(REST | HELD, KEY, config)):
        assert read_cookie(value, KEY, config).data == read_cookie(value, KEY).data == REST | HELD


def test_a_change_in_a_streamed_body_spends_them(options):
    def app(environ, start_response):
        start_response("200 OK", [])
        yield b"Code: "
        yield str(environ["cookiesession"].pop("otp", None)).encode()

    config = CookieSessionConfig(max_lifetime=HOUR, single_use=KEYS)
    wrapped = CookieSessionMiddleware(app, KEY, config, revocations=options["revocations"])
    cookie = f"session={make_cookie({'otp': 1}, KEY)}"
    assert [call_wsgi(wrapped, cookie).body for _ in range(2)] == [b"Code: 1", b"Code: None"]


def test_without_a_list_it_is_refused():
    with pytest.raises(ConfigError, match=r"^single_use needs a revocation list.*revocations="):
        CookieSessionMiddleware(print, KEY, CookieSessionConfig(single_use=KEYS))


@pytest.mark.parametrize(
    "bad", ["otp", b"otp", None, [1], [""], ["*otp"], ["o*p"], ["otp**"], ["otp*, sudo"], [["otp"]]]
)
def test_a_malformed_entry_is_named(bad):
    with pytest.raises(ConfigError, match=r"^single_use .*\['otp\*', 'sudo'\]"):
        CookieSessionConfig(single_use=bad)


@pytest.mark.parametrize("doubtful", ["otp,sudo", " sudo", "otp?", "['otp']", "otp|sudo"])
def test_an_entry_that_looks_like_several_gets_a_warning(doubtful):
    with pytest.warns(UserWarning, match="^single_use holds .* letter for letter"):
        CookieSessionConfig(single_use=[doubtful])


def test_any_iterable_of_keys_will_do():
    assert CookieSessionConfig(single_use=itertools.chain(KEYS)).single_use == tuple(KEYS)
