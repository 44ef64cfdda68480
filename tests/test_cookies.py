import pytest

from cookiesession import (
    CookieSessionConfig,
    InvalidSignatureError,
    MalformedCookieError,
    SessionExpiredError,
    SignedCodec,
)
from cookiesession.testing import make_cookie

from .support.samples import KEY, noise
from .support.sites import Browser

DATA = {"user": "ada"}


def finds(codec, template, name="session"):
    value = make_cookie(DATA, codec, CookieSessionConfig(name=name))
    return Browser("wsgi", codec, name=name).data(cookie=template.replace("$", value)) == DATA


@pytest.mark.parametrize(
    "header",
    [
        "session=$",
        'session="$"',
        "a=1;session=$;b=2",
        "a=1; \tsession=$ ; b=2;",
        "bare; session=$",
        "session; session=$",
        'json={"a": 1, "b": [2]}; session=$',
        'open="quote; session=$; close=quote"',
        "caf\xc3\xa9=\xff\xfe\x00; session=$",
        "=session=x; session=$",
        ";;; =; session=$",
        'session="; session=$',
        "session=; session=$",
        "a=1,session=$",
        "a=1, session=$",
        "session=$,a=1",
        'a=1; b=2, session="$", c=3; d=4',
        "a=1,session=junk; session=$",
        "session=junk; " * 7 + "session=$",
        "session=$; session~1=leftover; session~8=",
    ],
)
def test_found(codec, header):
    assert finds(codec, header)


@pytest.mark.parametrize(
    "header",
    [
        "Session=$",
        "session2=$",
        "my_session=$",
        "my session=$",
        "session =$",
        "=session=$",
        "a=session=$",
        "\xa0session=$",
        "\x85session=$",
        "\x0bsession=$",
        "%73ession=$",
        "$",
        'session="$',
        "session=$=",
        "session=junk; a=1,session=$",
        "session=junk; " * 8 + "session=$",
    ],
)
def test_not_found(codec, header):
    assert not finds(codec, header)


@pytest.mark.parametrize("name", ["__Host-s", "__Secure-s", "__host-s", "__Http-s"])
def test_a_prefixed_name_is_never_taken_from_behind_a_comma(codec, name):
    assert finds(codec, f"a=1; {name}=$,b=2", name)
    assert not finds(codec, f"a=1,{name}=$", name)
    assert not finds(codec, f"a=1, {name}=$", name)


def test_neighbours_alone_are_no_error_and_clear_nothing(codec):
    reply = Browser("wsgi", codec).get(lambda s: s.load_error, cookie="=session=x; sessions=1")
    assert (reply.result, reply.cookies) == (None, [])


@pytest.mark.parametrize("value", ["eyJhIjoxfQ.Z1234A.", ".eJyrVkpUsjKsBQAIKgIJ:1tAbCd:"])
def test_clearing_a_frameworks_cookie_is_logged(codec, logs, value):
    assert Browser("wsgi", codec).get(cookie=f"session={value}{'x' * 27}").removes
    assert "cookiesession.legacy" in logs()[0]


class TestSplit:
    @pytest.fixture
    def browser(self, codec):
        browser = Browser("wsgi", codec, max_cookie_bytes=16000)
        browser.put(text=noise(8000))
        assert len(browser.jar) == 3
        return browser

    @pytest.mark.parametrize("name", ["session", "session~1", "session~2"])
    def test_a_missing_part_ends_the_session(self, browser, name):
        del browser.jar[name]
        assert browser.error() is MalformedCookieError
        assert browser.jar == {}

    def test_swapped_parts(self, browser):
        browser.put(text=noise(11000))
        jar = browser.jar
        jar["session~1"], jar["session~2"] = jar["session~2"], jar["session~1"]
        assert browser.error() is InvalidSignatureError

    @pytest.mark.parametrize("name", ["session", "session~1", "session~2"])
    def test_a_stale_part(self, browser, name):
        stale = browser.jar[name]
        browser.put(text=noise(8000, seed=1))
        browser.jar[name] = stale
        assert browser.error() is InvalidSignatureError

    def test_a_moved_boundary_is_refused(self, browser):
        jar = browser.jar
        jar["session"], jar["session~1"] = (
            jar["session"][:-1],
            jar["session"][-1] + jar["session~1"],
        )
        assert browser.data() == {}

    @pytest.mark.parametrize("count", ["", "0", "1", "2", "4", "9", "x", "\xb2"])
    def test_a_wrong_count_is_refused(self, browser, count):
        browser.jar["session"] = f"~{count}{browser.jar['session'][2:]}"
        assert browser.data() == {}

    def test_leftovers_do_no_harm_and_go_with_the_next_write(self, browser):
        browser.jar["session~3"] = "leftover"
        assert browser.data() == {"text": noise(8000)}
        browser.put(n=1)
        assert "session~3" not in browser.jar

    def test_parts_in_any_order_and_behind_commas(self, browser):
        header = ",".join(f"{name}={value}" for name, value in reversed(browser.jar.items()))
        assert browser.data(cookie=header) == {"text": noise(8000)}

    def test_a_parent_domains_split_cookie_does_not_hide_ours(self, browser):
        theirs = [(name, value[:9] + value[9:].swapcase()) for name, value in browser.jar.items()]
        header = "; ".join(f"{name}={value}" for name, value in [*theirs, *browser.jar.items()])
        assert browser.data(cookie=header) == {"text": noise(8000)}


@pytest.mark.except_for("django")
@pytest.mark.both_modes
def test_a_partitioned_session_past_the_browsers_quota_is_too_large(visit, logs):
    browser = visit(partitioned=True, max_cookie_bytes=32768)
    assert browser.put(text=noise(7400)).status == 200
    assert browser.put(text=noise(7700)).status == 500
    assert "10240 bytes of partitioned cookies" in logs()[-1]


@pytest.mark.except_for("django")
def test_a_codecs_outage_is_not_hidden_by_an_expired_cookie_of_the_same_name(visit, clock):
    class Down(SignedCodec):
        def decode(self, value, name):
            if value == good:
                raise TimeoutError
            return super().decode(value, name)

    expired = make_cookie({"n": 1}, KEY)
    clock.tick(15 * 24 * 3600)
    good = make_cookie({"n": 2}, KEY)
    browser = visit(Down(KEY))
    for view in (dict, lambda s: s.update(n=3)):
        assert browser.get(view, cookie=f"session={good}; session={expired}").cookies == []


@pytest.mark.except_for("django")
def test_of_three_authentic_cookies_the_second_wins_and_the_third_is_not_judged(visit, codec):
    def validate(record):
        judged.append(record.data["user"])
        return record.data["user"] != "gone"

    judged = []
    values = [make_cookie({"user": user}, codec) for user in ("gone", "ada", "bob")]
    header = "; ".join(f"session={value}" for value in values)
    assert visit(validate=validate).data(cookie=header) == {"user": "ada"}
    assert judged == ["gone", "ada"]


@pytest.mark.parametrize("seconds_late", [0, 0.5, 1000])
def test_an_expired_cookie_is_refused_without_asking_validate(clock, visit, seconds_late):
    asked = []
    browser = visit(idle=100)
    browser.put(user="ada")
    clock.tick(100 + seconds_late)
    assert visit(idle=100, jar=browser.jar).data() == {}
    assert visit(idle=100, jar=browser.jar, validate=asked.append).error() is SessionExpiredError
    assert asked == []


def test_a_cookie_that_expires_while_validate_runs_is_refused(clock, visit):
    def slow(record):
        clock.tick(101)
        return True

    browser = visit(idle=100, validate=slow)
    browser.put(user="ada")
    assert browser.error() is SessionExpiredError


@pytest.mark.parametrize(("count", "is_cleared"), [(8, True), (9, False)])
def test_bad_cookies_are_cleared_only_if_all_were_tried(codec, count, is_cleared):
    reply = Browser("wsgi", codec).get(cookie="; ".join(["session=junk"] * count))
    assert bool(reply.cookies) is is_cleared
