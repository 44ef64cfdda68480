"""With a revocation list: an id that a login replaced, one that was ended, and `cycle_grace`."""

from datetime import timedelta

import pytest

from cookiesession import ConfigError, CookieSessionConfig, SessionRevokedError
from cookiesession.revocation import Revocations, SQLiteRevocations

from .support.revocations import meanwhile
from .support.samples import HOUR
from .support.sites import cycle, flush, session_id

pytestmark = pytest.mark.except_for("django")
GRACE = 10


def log_in(session):
    cycle(session)
    session["user"] = "ada"


LOGOUTS = {
    "flush": flush,
    "flush and a message": lambda s: (s.flush(), s.update(note="bye")),
    "clear": lambda s: s.clear(),
    "clear and a message": lambda s: (s.clear(), s.update(note="bye")),
    "clear, a new id and a message": lambda s: (s.clear(), cycle(s), s.update(note="bye")),
    "a new id, clear and a message": lambda s: (cycle(s), s.clear(), s.update(note="bye")),
    "the last key goes": lambda s: s.pop("cart"),
}
each_logout = pytest.mark.parametrize("log_out", LOGOUTS.values(), ids=LOGOUTS)


@pytest.fixture
def grace():
    return timedelta(seconds=GRACE)


@pytest.fixture
def tab(clock, visit, store, grace):
    """A function that gives a browser with the one cookie from before the login."""
    options = {"revocations": store, "max_lifetime": HOUR, "cycle_grace": grace}
    (first := visit(**options)).put(cart=[1])

    def make(**more):
        return visit(jar=first.jar, **options | more)

    return make


def during(browser, view, *others):
    """Run each of `others` as a whole request while `view`'s is under way."""

    def slow(session):
        for other in others:
            meanwhile(browser.get, other, cookie=cookie)
        view(session)

    cookie = f"session={browser.jar['session']}"
    return browser.get(slow)


@pytest.mark.parametrize("grace", [None, timedelta(seconds=GRACE)])
class TestWhileARequestRuns:
    def test_the_second_click_on_log_in_logs_in(self, tab, logs):
        assert during(browser := tab(), log_in, log_in).value
        assert (browser.data(), logs()) == ({"cart": [1], "user": "ada"}, [])

    @each_logout
    def test_a_login_never_undoes_a_logout(self, tab, logs, log_out):
        assert during(tab(), log_in, log_out).cookies == []
        assert "revoked while this request ran" in logs()[0]

    @each_logout
    def test_nor_one_that_overlapped_another_login(self, tab, log_out):
        def slow_login(session):
            meanwhile(during, tab(), log_out, log_in)
            log_in(session)

        assert tab().get(slow_login).cookies == []

    def test_nor_a_flush_that_came_after_another_login(self, tab):
        assert during(tab(), log_in, log_in, flush).cookies == []

    def test_a_login_never_undoes_an_operators_revoke(self, tab, store):
        reply = tab().get(lambda s: (meanwhile(store.revoke, s.id, None), log_in(s)))
        assert reply.cookies == []

    def test_a_plain_write_does_not_undo_a_login(self, tab, logs):
        assert during(tab(), lambda s: s.update(n=1), log_in).cookies == []
        assert "revoked while this request ran" in logs()[0]

    def test_emptying_it_ends_the_old_id_and_leaves_the_logins_cookie(self, tab):
        assert during(tab(), lambda s: s.clear(), log_in).cookies == []
        assert tab().error() is SessionRevokedError

    @pytest.mark.parametrize("other", [log_in, flush])
    @pytest.mark.parametrize("start_over", ["flush", "clear"])
    def test_one_that_starts_from_nothing_is_saved(self, tab, other, start_over):
        during(browser := tab(), lambda s: (getattr(s, start_over)(), s.update(n=1)), other)
        assert (browser.data(), tab().error()) == ({"n": 1}, SessionRevokedError)


class TestGrace:
    def test_it_is_off_by_default(self, tab):
        tab(cycle_grace=None).get(log_in)
        assert tab(cycle_grace=None).error() is tab().error() is SessionRevokedError

    @pytest.mark.parametrize("start", [0, 1, 5, 9])
    def test_it_lasts_at_least_that_long_and_at_most_twice(self, clock, tab, start):
        clock.tick(GRACE - clock.now % GRACE + start)
        tab().get(log_in)
        clock.tick(GRACE)
        assert tab().data() == {"cart": [1]}
        clock.tick(GRACE)
        assert (tab().error(), tab().get().cookies) == (SessionRevokedError, [])

    def test_a_store_may_drop_each_entry_on_time(self, clock, tab, store):
        tab().get(log_in)
        clock.tick(GRACE)
        store.until = {id_: end for id_, end in store.until.items() if end.timestamp() > clock.now}
        assert tab().data() == {"cart": [1]}

    def test_a_machine_whose_clock_is_behind_gives_it_too(self, clock, tab):
        clock.tick(GRACE - clock.now % GRACE)
        tab().get(log_in)
        clock.tick(-1)
        assert tab().data() == {"cart": [1]}

    def test_a_write_is_logged_and_not_saved(self, tab, logs):
        tab().get(log_in)
        assert tab().put(n=1).cookies == []
        assert "see cycle_grace" in logs()[0]

    def test_the_cookie_is_not_refreshed(self, tab, logs):
        tab().get(log_in)
        assert (tab(always_save=True).get().cookies, logs()) == ([], [])

    def test_a_late_second_click_logs_in_and_does_not_renew_it(self, clock, tab):
        tab().get(log_in)
        clock.tick(GRACE)
        (browser := tab()).get(log_in)
        clock.tick(GRACE)
        assert (browser.data(), tab().data()) == ({"cart": [1], "user": "ada"}, {})

    @each_logout
    def test_a_logout_made_with_it_ends_it_at_once(self, tab, log_out):
        tab().get(log_in)
        reply = (browser := tab()).get(log_out)
        assert ("cart" in browser.data(), tab().error()) == (False, SessionRevokedError)
        # A page that only shows the last flashed message must not remove the login's cookie.
        assert bool(reply.cookies) is (log_out is not LOGOUTS["the last key goes"])

    @each_logout
    def test_that_logout_lists_no_id_a_second_time(self, tab, store, log_out):
        tab().get(log_in)
        tab().get(log_out)
        assert store.jobs.count("write") == len(store.until)

    def test_a_refusal_by_validate_leaves_the_logins_cookie_alone(self, tab):
        tab().get(log_in)
        assert tab(validate=lambda record: False).get().cookies == []

    @each_logout
    def test_an_ended_id_has_none(self, tab, log_out):
        tab().get(log_out)
        assert tab().error() is SessionRevokedError

    def test_an_id_that_an_operator_revoked_has_none(self, tab, store):
        store.revoke(tab().ask(session_id), None)
        assert tab().error() is SessionRevokedError

    def test_validate_and_expiry_still_apply(self, clock, tab):
        tab().get(log_in)
        clock.tick(2)
        assert tab(validate=lambda record: False).data() == tab(idle=1).data() == {}

    @pytest.mark.parametrize("calls_before", range(7))
    @pytest.mark.parametrize("other", [flush, log_in])
    def test_another_request_at_any_moment_of_a_login(self, tab, store, calls_before, other):
        def use(job):
            if next(calls) == calls_before:
                others.append(meanwhile(tab().get, other))

        calls, others, store.use = iter(range(99)), [], use
        (browser := tab()).get(log_in)
        assert (len(others), "cart" in tab().data()) == (1, other is log_in)
        # The login's fourth call to the store is its last look at the id.
        assert ("cart" in browser.data()) is (other is log_in or calls_before > 3)

    def test_an_accepted_cookie_costs_one_lookup(self, tab, store):
        (browser := tab()).get(log_in)
        store.jobs.clear()
        assert (browser.data()["user"], store.jobs) == ("ada", ["read"])


@pytest.mark.parametrize("grace", [10, "10", timedelta(), timedelta(minutes=5, seconds=1)])
def test_a_bad_grace_is_named(grace):
    with pytest.raises(ConfigError, match=r"^cycle_grace must be"):
        CookieSessionConfig(cycle_grace=grace)


class TestABrowserThatMissedTheLogout:
    @each_logout
    @pytest.mark.parametrize("headers", [{}, {"HTTP_SEC_FETCH_MODE": "cors"}])
    def test_its_write_is_saved_at_once(self, tab, logs, log_out, headers):
        """Such as a login form's CSRF token, an OAuth state, or a guest's cart."""
        tab().get(log_out)
        (browser := tab()).get(lambda s: s.update(csrf=1), **headers)
        assert (browser.data(), tab().data(), logs()) == ({"csrf": 1}, {}, [])

    @each_logout
    def test_so_is_one_after_a_logout_in_a_logins_grace(self, tab, log_out):
        tab().get(log_in)
        tab().get(log_out)
        assert tab().put(n=1).value

    @pytest.mark.parametrize("begin", [cycle, flush, lambda s: s.clear()])
    def test_so_is_its_login(self, tab, logs, begin):
        tab().get(flush)
        (browser := tab()).get(lambda s: (begin(s), s.update(user="ada")))
        assert (browser.data(), logs()) == ({"user": "ada"}, [])

    def test_and_a_write_after_an_operators_revoke(self, tab, store):
        store.revoke(tab().ask(session_id), None)
        assert tab().put(n=1).value

    def test_a_live_cookie_beside_the_ended_one_is_written_to(self, tab, visit):
        tab().get(flush)
        live = visit().put(n=1).value
        cookie = f"session={tab().jar['session']}; session={live}"
        assert tab().get(lambda s: s.update(n=2), cookie=cookie).value


def test_a_replaced_cookie_that_validate_refuses_does_not_overwrite_the_login(
    tab, visit, store, logs
):
    older = visit().put(n=1).value
    store.revoke(visit().ask(session_id, cookie=f"session={older}"), None)
    tab().get(log_in)
    cookie = f"session={tab().jar['session']}; session={older}"
    reply = tab(validate=lambda record: False).get(lambda s: s.update(n=2), cookie=cookie)
    assert (reply.cookies, "see cycle_grace" in logs()[-1]) == ([], True)


@pytest.mark.parametrize("grace", [timedelta(minutes=5)])
class TestAStoreThatDropsEntriesOnTime:
    @pytest.fixture
    def wait(self, clock, store):
        def wait(seconds):
            clock.tick(seconds)
            store.until = {
                id_: end for id_, end in store.until.items() if end.timestamp() > clock.now
            }

        clock.tick(-clock.now % 300)  # The grace is longest from the start of a period.
        return wait

    @pytest.mark.parametrize("calls_before", range(7))
    def test_a_logout_at_any_moment_of_a_slow_login_holds(self, tab, store, wait, calls_before):
        def use(job):
            if next(calls) == calls_before:
                wait(290)
                logouts.append(meanwhile(tab().get, flush))

        calls = iter(range(99))
        logouts = []
        store.use = use
        tab().get(log_in)
        assert (len(logouts), tab().data()) == (1, {})

    @each_logout
    def test_a_logout_late_in_the_grace_holds(self, tab, wait, log_out):
        tab().get(log_in)
        wait(400)
        assert tab().data() == {"cart": [1]}
        tab().get(log_out)
        assert tab().data() == {}


def test_a_logout_in_the_grace_ends_the_clients_other_cookies_too(tab, visit):
    other = f"session={visit().put(user='bob').value}"
    tab().get(log_in)
    tab().get(flush, cookie=f"session={tab().jar['session']}; {other}")
    assert tab().data(cookie=other) == {}


def test_a_new_id_for_a_session_that_is_then_cleared_gives_no_grace(tab):
    tab().get(lambda s: (cycle(s), s.clear()))
    assert tab().error() is SessionRevokedError


def test_a_clear_ends_an_id_that_a_worker_with_another_kind_of_store_replaces(
    clock, visit, tmp_path
):
    """SQLite writes a login's entries in one step, and a store around it writes them one by one."""
    sqlite = SQLiteRevocations(tmp_path / "ended.db")
    options = {"max_lifetime": HOUR, "cycle_grace": timedelta(seconds=GRACE)}
    (first := visit(revocations=sqlite, **options)).put(cart=[1])
    logins = [visit(revocations=sqlite, jar=first.jar, **options)]

    class Wrapper(Revocations):
        def is_revoked(self, id):
            return sqlite.is_revoked(id)

        def revoke(self, id, until):
            while logins:
                assert meanwhile(logins.pop().get, log_in).value
            sqlite.revoke(id, until)

    visit(revocations=Wrapper(), jar=first.jar, **options).get(lambda s: s.clear())
    assert (logins, first.error()) == ([], SessionRevokedError)
