import base64
import collections
import dataclasses
import enum
import sysconfig
import zoneinfo
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from django.utils.safestring import mark_safe
from markupsafe import Markup
from werkzeug.datastructures import ImmutableDict, ImmutableList, MultiDict

from cookiesession import (
    EncodeError,
    SignedCodec,
)
from cookiesession.testing import make_cookie, read_cookie

from .support.envelopes import envelope, unb64
from .support.samples import KEY, same
from .support.sites import Browser

ORJSON_FRAGMENTS = []
if not sysconfig.get_config_var("Py_GIL_DISABLED"):  # orjson has no free-threaded build.
    import orjson

    ORJSON_FRAGMENTS = [orjson.Fragment("1"), orjson.Fragment("{")]

PARIS = ZoneInfo("Europe/Paris")
KEPT = [
    *[None, True, 0, -1, 1.0, -0.0, 1e300, 5e-324, "", "é😀\0\u2028", [], {}, (), set(), b""],
    *[2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, 10**400, -(2**4000)],
    *[float("inf"), float("-inf"), float("nan"), "\ud800", "\ud83d\ude00", b"\0\xff"],
    *[(1, [2, (3,)]), {1, "a", (2, None), b"x"}, [[1], ()], {"a": {"b": [(1,)]}}],
    *[
        date.min,
        datetime.min,
        datetime.max,
        timedelta.min,
        timedelta.max,
        timedelta(microseconds=-1),
    ],
    datetime(2030, 1, 2, 3, 4, 5, 678901, timezone.utc),
    datetime(2030, 1, 2, tzinfo=timezone(timedelta(hours=-3, minutes=-30))),
    datetime(2030, 10, 27, 2, 30, tzinfo=PARIS),
    datetime(2030, 10, 27, 2, 30, tzinfo=PARIS, fold=1),
    datetime(2030, 3, 31, 2, 30, tzinfo=PARIS),
    *[Decimal("1.10"), Decimal("-0"), Decimal("1E+99"), Decimal("NaN"), Decimal("sNaN")],
    *[UUID(int=5), Markup("<b>x</b>"), Markup("\ud800"), [Markup("a"), "a"]],
    *[{1: "a", "1": "b"}, {None: 0, True: 1, 2.5: 2, (1, 2): 3, b"k": 4}, {Markup("k"): 1}],
    *[{"\ud800": 1}, {UUID(int=1): date.min}],
    # These look like our tags.
    *[
        ["tuple", 1],
        ["bytes", "AA"],
        ["json", [1]],
        ["dict"],
        (["set"], "list"),
        [["int", "f"], ()],
    ],
    {"a": ["markup", "<script>"], "b": ()},
]


class Colour(str, enum.Enum):
    RED = "red"


class Level(enum.IntEnum):
    HIGH = 2**70


class Plain(enum.Enum):
    ONE = 1


class Moment(datetime):
    pass


class Html(Markup):
    pass


class Unequal(int):
    def __eq__(self, other):
        return False


@dataclasses.dataclass
class Point:
    x: int


def round_trip(data):
    return read_cookie(make_cookie(data, KEY), KEY).data


def nested(depth, wrap):
    value = 1
    for _ in range(depth):
        value = wrap(value)
    return value


@pytest.mark.parametrize("value", KEPT, ids=lambda value: type(value).__name__)
def test_comes_back_the_same_and_reading_it_is_no_change(codec, value):
    browser = Browser("wsgi", codec)
    browser.put(value=value, beside=["tuple", {"a": []}])
    reply = browser.get(dict)
    assert same(reply.result, {"value": value, "beside": ["tuple", {"a": []}]})
    assert reply.cookies == []


def test_a_plain_write_keeps_a_tagged_neighbours_type(codec):
    browser = Browser("wsgi", codec)
    browser.put(pair=(1, 2), id=UUID(int=1))
    browser.put(n=1)
    assert same(browser.data(), {"pair": (1, 2), "id": UUID(int=1), "n": 1})


def test_the_session_itself_may_have_keys_of_any_type():
    assert same(round_trip({1: "a", (2,): [3]}), {1: "a", (2,): [3]})


@pytest.mark.parametrize(
    ("value", "base"),
    [
        (Colour.RED, "red"),
        ([Colour.RED, ()], ["red", ()]),
        ({Colour.RED: 1}, {"red": 1}),
        (Level.HIGH, 2**70),
        (mark_safe("<b>"), "<b>"),
        (Html("<b>"), Markup("<b>")),
        (Moment(2030, 1, 1, 1), datetime(2030, 1, 1, 1)),
        (collections.OrderedDict(b=1, a=2), {"b": 1, "a": 2}),
        (collections.Counter("aa"), {"a": 2}),
        (collections.namedtuple("Pair", "x y")(1, 2), (1, 2)),
    ],
)
def test_a_subclass_comes_back_as_its_base(value, base):
    assert same(round_trip({"value": value})["value"], base)


@pytest.mark.parametrize(
    "value",
    [
        *[object(), Plain.ONE, Point(1), time(1), 1j, frozenset(), bytearray(), range(2), len],
        *[Unequal(1), MultiDict([("a", 1), ("a", 2)]), collections.deque()],
        *ORJSON_FRAGMENTS,
    ],
    ids=lambda value: type(value).__name__,
)
def test_anything_else_is_an_error_that_names_key_and_type(value):
    for holder in (value, [value], {"inner": (value,)}):
        with pytest.raises(EncodeError, match=f"'outer' holds .* type {type(value).__name__}"):
            make_cookie({"fine": 1, "outer": holder}, KEY)


def test_a_cycle_is_an_error():
    loop = []
    loop += [loop, loop]
    with pytest.raises(EncodeError, match="'loop' holds a cycle"):
        make_cookie({"loop": loop}, KEY)


@pytest.mark.parametrize("beside", [0, ()])
@pytest.mark.parametrize(
    "wrap", [lambda v: [v], lambda v: {"k": v}, lambda v: (v,), lambda v: {0: v}]
)
def test_depth_limit_is_64_with_the_session(wrap, beside):
    data = {"deep": nested(63, wrap), "beside": beside}
    assert round_trip(data) == data
    for depth in (64, 300, 5000):
        with pytest.raises(EncodeError, match="more than 64 deep"):
            make_cookie({"deep": nested(depth, wrap), "beside": beside}, KEY)


def test_wide_is_not_deep():
    data = {"rows": [[] for _ in range(300)], "text": "[" * 300}
    assert round_trip(data) == data


@pytest.mark.parametrize("item", [(1, "a"), (None, "a"), ("n", 2**64), ("n", -(2**63) - 1)])
def test_a_key_or_an_integer_that_plain_json_would_change_is_tagged(item):
    browser = Browser("wsgi", KEY)
    browser.put(user="ada")
    browser.get(lambda s: s.__setitem__(*item))
    assert same(browser.data(), dict([("user", "ada"), item]))
    payload = base64.urlsafe_b64decode(browser.jar["session"].split(".")[1] + "==")
    assert b',["dict","user","ada",' in payload  # Some readers round such a bare integer.


@pytest.mark.parametrize("value", [{ImmutableDict(a=1)}, {(ImmutableList([1]),): 1}])
def test_what_would_come_back_unhashable_is_an_error(value):
    with pytest.raises(EncodeError, match="type Immutable"):
        make_cookie({"a": value}, KEY)


def test_a_zone_that_was_read_from_a_file_keeps_its_instant():
    with open(path := f"{zoneinfo.TZPATH[0]}/UTC", "rb") as file:
        moment = datetime(2030, 1, 1, tzinfo=zoneinfo.ZoneInfo.from_file(file, key=path))
    assert read_cookie(make_cookie({"t": moment}, KEY), KEY).data == {"t": moment}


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


@pytest.mark.parametrize("number", [b"1e+22", b"1.0E22", b" 10000000000000000000000.0"])
@pytest.mark.parametrize(
    ("use", "is_change"),
    [
        (lambda s: s["box"], False),
        (lambda s: s.update(box=[1e22, date(2030, 1, 2)]), False),
        (lambda s: s["box"].reverse(), True),
        (lambda s: s.update(box=[10**22, date(2030, 1, 2)]), True),
        (lambda s: s.update(box=[Decimal("sNaN"), date(2030, 1, 2)]), True),
    ],
)
def test_another_writers_spelling_is_no_change(visit, number, use, is_change):
    payload = unb64(envelope(b'["dict","box",["list",%s,["date","2030-01-02"]]]' % number))
    cookie = SignedCodec(KEY).encode(payload, "session")
    assert bool(visit(jar={"session": cookie}).get(use).cookies) is is_change
