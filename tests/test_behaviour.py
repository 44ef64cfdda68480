"""The behaviour table. Each case runs against every adapter.

`except_for` marks the exceptions, which docs/behaviour.md lists.
"""

import dataclasses
import logging
from datetime import datetime, timedelta, timezone
from decimal import Decimal

import pytest

from cookiesession import (
    CookieSessionConfig,
    CookieTooLargeError,
    EncodeError,
    Expiry,
    InvalidSignatureError,
    MalformedCookieError,
    PrivateCodec,
    SessionExpiredError,
    SessionRevokedError,
    SignedCodec,
    UnknownVersionError,
)
from cookiesession import Expiry as E
from cookiesession.testing import make_cookie, read_cookie

from .support.samples import DAY, KEY, OLD_KEY, noise, same
from .support.sites import Browser, cycle, remember, session_id

not_django = pytest.mark.except_for("django")


class TestReadsAndWrites:
    def test_untouched_adds_no_header(self, user, visit):
        for reply in (user.get(), visit().get()):
            assert {name.lower() for name, _ in reply.headers} <= {"content-type", "content-length"}

    @pytest.mark.parametrize(
        "read",
        [lambda s: "x" in s, lambda s: s.get("x"), lambda s: s["cart"], dict, session_id],
        ids=["in", "get", "item", "dict", "id"],
    )
    def test_read_varies_and_sets_nothing(self, user, read):
        reply = user.get(read)
        assert reply.all("Vary") == ["Cookie"]
        assert reply.cookies == reply.all("Cache-Control") == []

    def test_vary_is_merged(self, user):
        assert user.get(dict, headers=[("Vary", "Origin")]).all("Vary") == ["Origin, Cookie"]

    @pytest.mark.both_modes
    def test_write_sets_one_cookie(self, visit):
        browser = visit()
        reply = browser.put(user="ada")
        assert reply.attributes == {"path": "/", "secure": "", "httponly": "", "samesite": "Strict"}
        assert reply.all("Vary") == ["Cookie"]
        assert browser.data() == {"user": "ada"}

    @pytest.mark.both_modes
    def test_change_in_place_is_saved(self, user):
        assert user.get(lambda s: s["cart"].append(2)).value
        assert user.data()["cart"] == [1, 2]

    @pytest.mark.both_modes
    def test_equal_value_is_no_change(self, user):
        assert user.put(user="ada", cart=[1]).cookies == []

    @pytest.mark.parametrize("cart", [[True], [1.0], (1,), [Decimal(1)]])
    def test_equal_value_of_another_type_is_a_change(self, user, cart):
        user.put(cart=cart)
        assert same(user.data()["cart"], cart)

    def test_modified_forces_a_cookie(self, user):
        assert user.get(lambda s: setattr(s, "modified", True)).value

    @not_django
    def test_cache_control(self, user):
        assert user.put(n=1).all("Cache-Control") == ["private"]
        reply = user.get(lambda s: s.update(n=2), headers=[("Cache-Control", "no-store")])
        assert reply.all("Cache-Control") == ["no-store"]

    def test_the_apps_cookies_stay(self, user):
        user.get(lambda s: s.update({"n": 1}), headers=[("Set-Cookie", "theme=dark")])
        assert user.jar["theme"] == "dark"
        assert user.data()["n"] == 1

    def test_id_holds_from_save_to_save(self, user):
        before = user.ask(session_id)
        user.put(n=1)
        assert user.ask(session_id) == before
        assert len(before) == 22


class TestEnding:
    @pytest.mark.parametrize(
        "end",
        [lambda s: s.flush(), lambda s: s.clear(), lambda s: (s.pop("user"), s.pop("cart"))],
        ids=["flush", "clear", "pop"],
    )
    def test_removal(self, visit, end):
        browser = visit(path="/run", domain="example.com", same_site="lax")
        browser.put(user="ada", cart=[])
        reply = browser.get(end)
        assert reply.removes
        wanted = {"path": "/run", "domain": "example.com", "samesite": "Lax"}
        assert wanted.items() <= reply.attributes.items()
        assert reply.all("Vary") == ["Cookie"]

    def test_no_removal_if_none_was_sent(self, visit):
        assert visit().get(lambda s: s.flush()).cookies == []
        assert visit().get(lambda s: (s.update({"a": 1}), s.pop("a"))).cookies == []

    def test_write_after_flush_starts_a_new_session(self, user):
        before = user.ask(session_id)
        assert user.get(lambda s: (s.flush(), s.update({"note": "bye"}))).value
        assert user.data() == {"note": "bye"}
        assert user.ask(session_id) != before

    def test_cycle_id(self, clock, user, codec):
        before = read_cookie(user.jar["session"], codec)
        clock.tick(100)
        after = read_cookie(user.get(cycle).value, codec)
        assert after.data == before.data
        assert after.id != before.id
        assert after.created == before.created + timedelta(seconds=100)


class TestFailures:
    @pytest.mark.parametrize("change", [lambda s: s.update({"n": 1}), lambda s: s.clear(), cycle])
    def test_5xx_saves_nothing(self, user, change):
        assert user.get(change, status=503).cookies == []

    def test_4xx_saves(self, user):
        assert user.get(lambda s: s.update({"n": 1}), status=499).value

    def test_flush_holds_on_5xx(self, user):
        assert user.get(lambda s: s.flush(), status=500).removes

    @not_django
    def test_flush_then_write_on_5xx_removes(self, user):
        assert user.get(lambda s: (s.flush(), s.update(n=1)), status=500).removes

    @not_django
    @pytest.mark.both_modes
    def test_flush_then_oversize_write_removes(self, user):
        reply = user.get(lambda s: (s.flush(), s.update(n=noise(9000))))
        assert reply.status == 500
        assert reply.removes

    def test_app_raises(self, adapter, user):
        def view(session):
            session["n"] = 1
            raise KeyError("from the view")

        if adapter == "django":
            assert user.get(view).cookies == []
        else:
            with pytest.raises(KeyError, match="from the view"):
                user.get(view)
        assert "n" not in user.data()

    @pytest.mark.parametrize(
        ("value", "words"),
        [(noise(9000), ["limit is 4089", "'bad' (9008 bytes)"]), (object(), ["'bad'", "object"])],
        ids=["oversize", "unstorable"],
    )
    @pytest.mark.both_modes
    def test_unsaveable_gives_500(self, user, logs, value, words):
        reply = user.get(lambda s: s.update({"bad": value}), headers=[("X-App", "1")])
        assert reply.status == 500
        assert reply.cookies == reply.all("X-App") == []
        assert b"from the app" not in reply.body
        (message,) = logs()
        assert all(word in message for word in words)
        assert noise(20) not in message
        assert user.data() == {"user": "ada", "cart": [1]}

    @pytest.mark.both_modes
    def test_save_raises_at_once_and_the_view_goes_on(self, user):
        def view(session):
            for value, error in ((noise(9000), CookieTooLargeError), (object(), EncodeError)):
                session["bad"] = value
                with pytest.raises(error):
                    session.save()
            session["bad"] = "trimmed"
            session.save()

        assert user.get(view).status == 200
        assert user.data()["bad"] == "trimmed"


@pytest.mark.both_modes
class TestBadCookies:
    @pytest.fixture(params=["tampered", "garbage", "version", "expired", "key", "name", "mode"])
    def bad(self, request, clock, mode, codec):
        good = make_cookie({"user": "ada"}, codec)
        other_mode = PrivateCodec if mode is SignedCodec else SignedCodec
        elsewhere = CookieSessionConfig(name="other")
        brief = CookieSessionConfig(expiry=E.on_inactivity(5))
        cases = {
            "tampered": (good[:9] + "AB"[good[9] == "A"] + good[10:], InvalidSignatureError),
            "garbage": ("garbage", MalformedCookieError),
            "version": (good.replace("1", "2", 1), UnknownVersionError),
            "expired": (make_cookie({"user": "ada"}, codec, brief), SessionExpiredError),
            "key": (make_cookie({"user": "ada"}, mode(OLD_KEY)), InvalidSignatureError),
            "name": (make_cookie({"user": "ada"}, codec, elsewhere), InvalidSignatureError),
            "mode": (make_cookie({"user": "ada"}, other_mode(KEY)), InvalidSignatureError),
        }
        clock.tick(5)
        value, self.reason = cases[request.param]
        return f"session={value}"

    def test_refused_cleared_and_replaced(self, visit, bad):
        browser = visit()
        assert browser.data(cookie=bad) == {}
        assert browser.error(cookie=bad) is self.reason
        assert browser.get(cookie=bad).removes
        assert browser.get(lambda s: s.update({"n": 1}), cookie=bad).value
        assert browser.data() == {"n": 1}

    @not_django
    def test_clearing_can_be_turned_off(self, visit):
        browser = visit(clear_on_decode_error=False)
        assert browser.get(dict, cookie="session=bad").cookies == []
        assert browser.get(lambda s: s.flush(), cookie="session=bad").removes
        assert browser.get(lambda s: s.clear(), cookie="session=bad").removes

    @not_django
    def test_first_valid_of_several_wins(self, user):
        reply = user.get(dict, cookie=f"session=bad; session={user.jar['session']}; session=worse")
        assert reply.result["user"] == "ada"
        assert reply.cookies == []


@not_django
class TestClash:
    theirs = (("Set-Cookie", "session=theirs; Path=/"),)

    def test_the_apps_cookie_is_left_alone_and_logged_once(self, visit, logs):
        browser = visit()
        for view in (None, dict, lambda s: s.update(n=1)):
            assert browser.get(view, headers=self.theirs).value == "theirs"
        assert browser.get(dict).cookies == []
        (message,) = logs()
        assert "'session'" in message
        assert "CookieSessionConfig(name=" in message

    removal = (("Set-Cookie", "session=; Max-Age=0; Path=/"),)

    @pytest.mark.parametrize("view", [None, dict, lambda s: s.flush(), lambda s: s.clear()])
    def test_a_logout_that_also_removes_the_cookie_is_no_clash(self, user, logs, view):
        user.get(view, headers=self.removal)
        assert (user.jar, logs()) == ({}, [])
        user.get(headers=self.theirs)
        assert "clashes" in logs()[0]

    def test_a_removal_that_costs_a_write_is_one(self, user, logs):
        user.get(lambda s: s.update(n=1), headers=self.removal)
        (message,) = logs()
        assert "clashes" in message
        assert "Flask" not in message

    def test_logout_still_goes_out_before_it(self, user):
        ours, theirs = user.get(lambda s: s.flush(), headers=self.theirs).cookies
        assert ours.startswith("session=; Max-Age=0")
        assert theirs.startswith("session=theirs")


class TestExpiry:
    def test_default_has_no_max_age_and_lasts_two_weeks(self, clock, user):
        clock.tick(DAY)
        assert "max-age" not in user.put(n=1).attributes
        clock.tick(14 * DAY - 1)
        assert user.data()
        clock.tick(1)
        assert user.error() is SessionExpiredError

    def test_inactivity_counts_from_the_last_save(self, clock, visit):
        browser = visit(idle=100)
        assert browser.put(n=1).attributes["max-age"] == "100"
        clock.tick(99)
        assert browser.put(n=2).attributes["max-age"] == "100"
        clock.tick(99)
        assert browser.data() == {"n": 2}
        clock.tick(1)
        assert browser.data() == {}

    def test_always_save_slides(self, clock, visit):
        browser = visit(idle=100, always_save=True)
        assert browser.get(dict).cookies == []
        browser.put(n=1)
        for _ in range(3):
            clock.tick(99)
            assert browser.get().attributes["max-age"] == "100"
        assert browser.data() == {"n": 1}

    @not_django
    def test_at_datetime_does_not_move(self, clock, visit):
        end = datetime.fromtimestamp(clock.now + 100, timezone.utc)
        browser = visit(expiry=E.at_datetime(end), always_save=True)
        assert browser.put(n=1).attributes["max-age"] == "100"
        clock.tick(60)
        assert browser.get().attributes["max-age"] == "40"
        clock.tick(40)
        assert browser.data() == {}

    def test_set_expiry_holds_until_it_is_unset(self, clock, visit):
        browser = visit(idle=100)
        browser.put(n=1)
        assert browser.get(remember(5000)).attributes["max-age"] == "5000"
        clock.tick(4000)
        assert browser.put(n=2).attributes["max-age"] == "5000"
        assert browser.get(remember(None)).attributes["max-age"] == "100"
        clock.tick(100)
        assert browser.data() == {}

    def test_set_expiry_is_enforced_on_the_server(self, clock, user):
        user.get(remember(10))
        clock.tick(10)
        assert user.error() is SessionExpiredError

    def test_shortened_config_applies_and_a_lengthened_one_does_not(self, clock, visit):
        browser = visit(idle=1000)
        browser.put(n=1)
        clock.tick(100)
        assert visit(idle=101, jar=browser.jar).data() == {"n": 1}
        assert visit(idle=100, jar=browser.jar).data() == {}
        clock.tick(900)
        assert visit(idle=5000, jar=browser.jar).data() == {}

    def test_a_slow_clock_accepts_the_cookie(self, clock, user):
        clock.tick(-30)
        assert user.data()["user"] == "ada"

    def test_max_lifetime_beats_activity_and_set_expiry(self, clock, visit):
        browser = visit(max_lifetime=timedelta(seconds=300), always_save=True)
        browser.put(n=1)
        assert browser.get(remember(5000)).attributes["max-age"] == "300"
        clock.tick(299)
        assert browser.put(n=2).attributes["max-age"] == "1"
        clock.tick(1)
        assert browser.error() is SessionExpiredError

    def test_a_new_max_lifetime_applies_to_old_cookies(self, clock, user, visit):
        clock.tick(300)
        assert visit(max_lifetime=timedelta(seconds=300), jar=user.jar).data() == {}

    def test_refresh_after(self, clock, visit):
        browser = visit(idle=100, refresh_after=timedelta(seconds=30))
        browser.put(n=1)
        issued = []
        for second in range(10, 210, 10):
            clock.tick(10)
            issued += [second] * len(browser.get(dict).cookies)
        assert issued == [30, 60, 90, 120, 150, 180]
        assert browser.data() == {"n": 1}

    def test_refresh_that_gains_nothing_is_left_out(self, clock, visit):
        second = timedelta(seconds=1)
        browser = visit(idle=100, refresh_after=30 * second, max_lifetime=100 * second)
        browser.put(n=1)
        clock.tick(50)
        assert browser.get(dict).cookies == []

    def test_a_write_past_the_deadline_ends_the_session_loudly(self, clock, visit, logs):
        browser = visit(idle=100, max_lifetime=timedelta(seconds=50))
        browser.put(n=1)
        assert browser.get(lambda s: (clock.tick(50), s.update({"n": 2}))).removes
        assert "past its expiry" in logs()[0]


class TestRotation:
    @pytest.mark.parametrize("old", ["key", "signed codec"])
    def test_reissued_with_the_same_id_data_and_expiry(self, clock, visit, mode, codec, old):
        fallback, earlier = (OLD_KEY, mode(OLD_KEY)) if old == "key" else [SignedCodec(OLD_KEY)] * 2
        browser = visit(earlier, idle=1000)
        config = CookieSessionConfig(expiry=E.on_inactivity(1000))
        before = read_cookie(browser.put(user="ada").value, earlier, config)
        clock.tick(400)
        rotated = visit(mode(KEY, fallbacks=[fallback]), idle=1000, jar=browser.jar)
        reply = rotated.get()
        assert read_cookie(reply.value, codec, config) == before
        assert reply.attributes["max-age"] == "600"
        assert rotated.get().cookies == []
        assert visit(jar=browser.jar).data() == {}

    def test_not_reissued_on_5xx(self, visit, mode):
        jar = {"session": make_cookie({"n": 1}, mode(OLD_KEY))}
        assert visit(mode(KEY, fallbacks=[OLD_KEY]), jar=jar).get(status=500).cookies == []


class TestValidate:
    def test_runs_once_before_the_app_for_a_valid_cookie_only(self, visit, user):
        calls = []
        browser = visit(validate=lambda record: not calls.append(record), jar=user.jar)
        assert browser.ask(lambda s: len(calls)) == 1
        assert calls[0].data == {"user": "ada", "cart": [1]}
        assert calls[0].id == browser.ask(session_id)
        browser.get(dict, cookie="session=bad")
        browser.get(dict, cookie="")
        assert len(calls) == 2

    @pytest.mark.parametrize("answer", [False, None])
    def test_refusal_is_a_bad_cookie(self, visit, user, answer):
        def refusing():
            return visit(validate=lambda record: answer, jar=user.jar)

        assert refusing().data() == {}
        assert refusing().error() is SessionRevokedError
        assert refusing().get().removes
        assert refusing().ask(session_id) != user.ask(session_id)

    def test_a_refused_sessions_expiry_is_not_inherited(self, visit, user):
        user.get(remember(5000))
        assert (
            "max-age" not in visit(validate=lambda record: False, jar=user.jar).put(n=1).attributes
        )

    def test_an_error_propagates_and_the_cookie_stays(self, adapter, visit, user):
        browser = visit(validate=lambda record: 1 / 0, jar=user.jar)
        if adapter == "django":
            reply = browser.get()
            assert (reply.status, reply.cookies) == (500, [])
        else:
            with pytest.raises(ZeroDivisionError):
                browser.get()

    def test_it_cannot_change_the_session(self, visit, user):
        browser = visit(validate=lambda record: record.data["cart"].pop(), jar=user.jar)
        assert browser.data()["cart"] == [1]

    @not_django
    def test_a_revoked_duplicate_does_not_hide_a_good_cookie(self, visit, user, codec):
        browser = visit(validate=lambda record: record.data["user"] == "ada")
        revoked = make_cookie({"user": "gone", "admin": True}, codec)
        reply = browser.get(dict, cookie=f"session={revoked}; session={user.jar['session']}")
        assert reply.result == {"user": "ada", "cart": [1]}
        assert reply.cookies == []


@not_django
@pytest.mark.both_modes
class TestLargeAndPartitioned:
    def test_split_session_grows_shrinks_and_ends(self, visit):
        browser = visit(max_cookie_bytes=16000)
        for size, names in ((11000, 4), (4000, 2), (10, 1), (4000, 2)):
            browser.put(text=noise(size))
            assert list(browser.jar) == ["session", "session~1", "session~2", "session~3"][:names]
            assert browser.data() == {"text": noise(size)}
        browser.get(lambda s: s.flush())
        assert browser.jar == {}

    def test_compress(self, visit):
        browser = visit(compress=True)
        assert len(browser.put(text="a" * 20000).value) < 400
        assert visit(jar=browser.jar).data() == {"text": "a" * 20000}

    def test_partitioned_on_removal_too(self, visit):
        browser = visit(partitioned=True, same_site="none")
        attributes = browser.put(n=1).attributes
        assert "partitioned" in attributes
        assert attributes.items() <= browser.get(lambda s: s.flush()).attributes.items()


@not_django
@pytest.mark.parametrize("line", ["session=; Max-Age=0", "session=theirs"])
def test_a_clash_never_changes_how_our_own_cookies_are_treated(visit, codec, mode, line):
    browser = visit(validate=lambda record: False)
    browser.get(headers=[("Set-Cookie", line)], cookie="")
    for value in (make_cookie({"n": 1}, codec), make_cookie({"n": 1}, mode(OLD_KEY))):
        assert browser.get(cookie=f"session={value}").removes
    assert bool(browser.get(cookie="session=theirs").cookies) is ("Max-Age=0" in line)


@not_django
def test_every_write_that_a_clash_drops_is_logged(user, logs):
    ours = dict(user.jar)
    for n in range(2):
        user.jar = dict(ours)
        user.get(lambda s, n=n: s.update(n=n), headers=[("Set-Cookie", "session=theirs")])
    assert sum("no change to the session is saved" in line for line in logs(logging.INFO)) == 2


@not_django
@pytest.mark.parametrize("error", [KeyError, SystemExit])
def test_a_flush_before_an_exception_is_carried_or_logged(adapter, user, logs, error):
    def view(session):
        session.flush()
        raise error

    with pytest.raises(error):
        user.get(view)
    carried = (adapter, error) == ("asgi", KeyError)  # Starlette sends a 500 before it raises.
    assert logs() == (
        [] if carried else ["The app sent no response after flush(), so the cookie remains."]
    )


def test_the_record_that_validate_gets_is_an_ordinary_one():
    records = []
    browser = Browser("wsgi", KEY, validate=lambda record: not records.append(record))
    browser.get(lambda s: (s.update(n=1), s.set_expiry(Expiry.on_inactivity(60))))
    browser.get()
    (record,) = records
    assert record == dataclasses.replace(record) == read_cookie(browser.jar["session"], KEY)
    assert record.expires_at - record.saved == timedelta(seconds=60)
    assert not hasattr(record, "expires")


def test_a_validate_or_a_config_function_that_is_falsy_is_still_asked(visit, user, adapter):
    class Empty(dict):
        def __call__(self, argument):
            return self.answer

    (nobody := Empty()).answer, (by_host := Empty()).answer = False, CookieSessionConfig(name="s")
    assert visit(validate=nobody, jar=user.jar).data() == {}
    assert adapter == "django" or visit(config=by_host).put(n=1).cookies[0].startswith("s=")
