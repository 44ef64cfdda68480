"""Rows of the behaviour table that concern what a save holds, and what requests share."""

import base64
import dataclasses
import gc
import logging
import weakref
import zoneinfo
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import pytest
from werkzeug.datastructures import ImmutableDict, ImmutableList

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    EncodeError,
    Expiry,
)
from cookiesession.testing import make_cookie, read_cookie

from .harness import KEY, OLD_KEY, Browser, call_wsgi, remember, same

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


@pytest.mark.parametrize("item", [(1, "a"), (None, "a"), ("n", 2**64), ("n", -(2**63) - 1)])
def test_a_key_or_an_integer_that_plain_json_would_change_is_tagged(item):
    browser = Browser("wsgi", KEY)
    browser.put(user="ada")
    browser.get(lambda s: s.__setitem__(*item))
    assert same(browser.data(), dict([("user", "ada"), item]))
    payload = base64.urlsafe_b64decode(browser.jar["session"].split(".")[1] + "==")
    assert b',["dict","user","ada",' in payload  # The first release rounds such a bare integer.


def test_whoever_fills_a_cleared_session_inherits_no_expiry(user):
    user.get(remember(5000))
    assert "max-age" not in user.get(lambda s: (s.clear(), s.update(user="bob"))).attributes
    reply = user.get(lambda s: (s.clear(), remember(60)(s), s.update(user="eve")))
    assert reply.attributes["max-age"] == "60"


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


@pytest.mark.parametrize("adapter_name", ["wsgi", "asgi"])
def test_a_session_is_freed_without_the_garbage_collector(adapter_name):
    browser = Browser(adapter_name, KEY)
    gc.disable()
    try:
        assert browser.ask(lambda s: (s.update(n=[1]), weakref.ref(s))[1])() is None
    finally:
        gc.enable()


def test_starlettes_and_flasks_spellings():
    browser = Browser("wsgi", KEY)
    browser.get(lambda s: setattr(s, "permanent", 1))
    assert browser.ask(lambda s: s.permanent) is True
    assert browser.get(lambda s: s.mark_modified()).value


def test_an_empty_sessions_end_counts_from_now(clock):
    end = Browser("wsgi", KEY, idle=60).ask(lambda s: s.expires_at)
    assert end == datetime.fromtimestamp(clock.now + 60, timezone.utc)


def test_the_record_that_validate_gets_is_an_ordinary_one():
    records = []
    browser = Browser("wsgi", KEY, validate=lambda record: not records.append(record))
    browser.get(lambda s: (s.update(n=1), s.set_expiry(Expiry.on_inactivity(60))))
    browser.get()
    (record,) = records
    assert record == dataclasses.replace(record) == read_cookie(browser.jar["session"], KEY)
    assert record.expires_at - record.saved == timedelta(seconds=60)
    assert not hasattr(record, "expires")


@dataclasses.dataclass
class Point:
    x: object


@not_django
class TestConvert:
    def test_it_is_asked_about_what_cannot_be_stored(self, visit):
        browser = visit(convert=vars)
        browser.put(path=[Point(Point(Decimal(1)))], pair=(1, 2))
        assert same(browser.data(), {"path": [{"x": {"x": Decimal(1)}}], "pair": (1, 2)})
        assert browser.put(path=[Point(Point(Decimal(1)))]).cookies == []

    @pytest.mark.parametrize("convert", [lambda v: v, lambda v: [v], lambda v: {}[v.x]])
    def test_one_that_fails_is_as_loud_as_none(self, visit, logs, convert):
        assert visit(convert=convert).put(bad=Point("the value")).status == 500
        assert "'bad' holds" in logs()[0]
        assert "the value" not in logs()[0]


class Lazy(list):
    def __iter__(self):
        raise RuntimeError("the value")


@pytest.mark.except_for("django")
def test_a_value_that_raises_as_it_is_read_does_not_stop_a_flush(visit, logs):
    (browser := visit()).put(user="ada")
    assert browser.get(lambda s: (s.flush(), s.update({"bad": Lazy()}))).status == 500
    assert "'bad' holds a value that raised RuntimeError" in logs()[0]
    assert "the value" not in logs()[0]
    assert browser.data() == {}


@pytest.mark.parametrize("value", [{frozenset(): 1}, {frozenset()}])
def test_keys_and_a_sets_items_are_never_converted(value):
    with pytest.raises(EncodeError, match="frozenset"):
        make_cookie({"a": value}, KEY, CookieSessionConfig(convert=list))


def test_a_config_keeps_its_newer_settings_when_compared_shown_and_copied():
    older = CookieSessionConfig(name="older")
    old = CookieSessionConfig(name="old", previous=[older])
    config = CookieSessionConfig(exclude=["/a"], previous=[old], convert=str)
    assert (config.exclude, config.previous) == (("/a",), (old, older))
    assert config != CookieSessionConfig()
    assert {config} == {dataclasses.replace(config)}
    assert "exclude=('/a',)" in repr(config)


@pytest.mark.parametrize(
    ("field", "value"),
    [
        *(("exclude", value) for value in ["/static/", ["static/"], [""], [None], None]),
        *(("previous", value) for value in [CookieSessionConfig(), ["session"], None]),
        ("convert", "str"),
        *(
            ("domain", value)
            for value in ["straße.de", "STRAẞE.de", "ςa.gr", "a\u200db.de", "é..de"]
        ),
    ],
)
def test_a_bad_newer_setting_is_named(field, value):
    with pytest.raises(ConfigError, match=f"^{field} "):
        CookieSessionConfig(**{field: value})


@pytest.mark.parametrize(
    ("domain", "spelled"),
    [
        ("BÜCHER.example", "xn--bcher-kva.example"),
        ("bu\u0308cher.example", "xn--bcher-kva.example"),
        ("例え。jp", "xn--r8jz45g.jp"),
        ("xn--strae-oqa.de", "xn--strae-oqa.de"),
    ],
)
def test_a_domain_is_spelled_as_browsers_do(domain, spelled):
    assert Browser("wsgi", KEY, domain=domain).put(n=1).attributes["domain"] == spelled


@pytest.mark.parametrize("also", [id, remember(None)])
def test_logging_in_again_with_the_same_data_drops_remember_me(user, also):
    user.get(remember(5000))
    reply = user.get(lambda s: (s.clear(), s.update(user="ada", cart=[1]), also(s)))
    assert "max-age" not in reply.attributes


@pytest.mark.parametrize("value", [{ImmutableDict(a=1)}, {(ImmutableList([1]),): 1}])
def test_what_would_come_back_unhashable_is_an_error(value):
    with pytest.raises(EncodeError, match="type Immutable"):
        make_cookie({"a": value}, KEY)


def test_a_zone_that_was_read_from_a_file_keeps_its_instant():
    with open(path := f"{zoneinfo.TZPATH[0]}/UTC", "rb") as file:
        moment = datetime(2030, 1, 1, tzinfo=zoneinfo.ZoneInfo.from_file(file, key=path))
    assert read_cookie(make_cookie({"t": moment}, KEY), KEY).data == {"t": moment}


@pytest.mark.parametrize("decorate", [lambda cls: cls, dataclasses.dataclass(frozen=True)])
def test_a_config_can_be_subclassed(decorate):
    @decorate
    class Own(CookieSessionConfig):
        def __post_init__(self):
            super().__post_init__()
            seen.append(self.exclude)

    class Plain(Own):
        pass

    seen = []
    assert dataclasses.replace(Plain(exclude=["/a"]), name="s").name == "s"
    assert seen == [("/a",), ("/a",)]


@pytest.mark.parametrize("change", [lambda s: s.flush(), lambda s: (s.flush(), s.update(n=2))])
def test_an_outer_middlewares_500_keeps_an_inner_logout(change):
    def app(environ, start_response):
        change(environ["cookiesession"])
        environ["cookiesession.outer"]["bad"] = object()
        start_response("200 OK", [("Set-Cookie", "theirs=1")])
        return []

    outer = CookieSessionConfig(name="outer")
    wrapped = CookieSessionMiddleware(CookieSessionMiddleware(app, KEY), KEY, outer)
    reply = call_wsgi(wrapped, f"session={make_cookie({'n': 1}, KEY)}")
    assert (reply.status, reply.all("Cache-Control")) == (500, ["private"])
    assert [line[:8] for line in reply.cookies] == ["session="]


def test_a_validate_or_a_config_function_that_is_falsy_is_still_asked(visit, user, adapter):
    class Empty(dict):
        def __call__(self, argument):
            return self.answer

    (nobody := Empty()).answer, (by_host := Empty()).answer = False, CookieSessionConfig(name="s")
    assert visit(validate=nobody, jar=user.jar).data() == {}
    assert adapter == "django" or visit(config=by_host).put(n=1).cookies[0].startswith("s=")
