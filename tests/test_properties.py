import copy
import string
from datetime import timedelta, timezone

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test
from markupsafe import Markup

from cookiesession import CookieSessionConfig, DecodeError, PrivateCodec, SignedCodec
from cookiesession.testing import make_cookie, read_cookie

from .support.samples import KEY, OLD_KEY, same
from .support.sites import Browser

pytestmark = pytest.mark.no_cover  # Tracing triples their time, and other tests cover every branch.
codecs = st.sampled_from([SignedCodec(KEY), PrivateCodec(KEY)])
texts = st.text(st.characters(exclude_categories=()), max_size=8)
offsets = st.integers(-1439, 1439).map(lambda minutes: timezone(timedelta(minutes=minutes)))
hashables = st.one_of(
    *[st.none(), st.booleans(), st.integers(), st.integers(-(2**70), 2**70), st.uuids()],
    *[texts, texts.map(Markup), st.binary(max_size=8), st.floats(allow_nan=False)],
    *[st.dates(), st.timedeltas(), st.decimals(allow_nan=False)],
    st.datetimes(timezones=st.none() | offsets).map(lambda moment: moment.replace(fold=0)),
    st.sampled_from(["dict", "list", "json", "tuple", "set", "bytes", "int", "markup"]),
)
storables = st.recursive(
    hashables | st.floats() | st.sets(hashables | st.tuples(hashables), max_size=3),
    lambda inner: (
        st.lists(inner, max_size=4)
        | st.lists(inner, max_size=4).map(tuple)
        | st.dictionaries(texts | hashables, inner, max_size=3)
    ),
    max_leaves=12,
)


@settings(max_examples=400, suppress_health_check=[HealthCheck.too_slow])
@given(storables, codecs, st.booleans())
def test_any_storable_value_round_trips_and_stays_put(value, codec, compress):
    browser = Browser("wsgi", codec, compress=compress, max_cookie_bytes=8000)
    browser.put(value=value)
    reply = browser.get(dict)
    assert same(reply.result, {"value": value})
    assert reply.cookies == []


@pytest.mark.parametrize("padding", ["", "x", "xx"])  # Each way that base64 can end.
@pytest.mark.parametrize("compress", [False, True])
def test_every_single_edit_is_refused(codec, padding, compress):
    config = CookieSessionConfig(compress=compress)
    value = make_cookie({"a": "b" * 20 * compress + padding}, codec, config)
    # Every character at the places where base64 has spare bits, and a sample elsewhere.
    ends = {len(value), len(value) - 1, len(value) - 44, len(value) - 45}
    edits = set()
    for at in range(len(value) + 1):
        edits.add(value[:at] + value[at + 1 :])
        for char in string.printable + "é" if at in ends or at < 3 else "A_-+/=. ":
            edits |= {value[:at] + char + value[at + 1 :], value[:at] + char + value[at:]}
    assert read_cookie(value, codec).data
    for edit in edits - {value}:
        with pytest.raises(DecodeError):
            read_cookie(edit, codec)


fragments = st.sampled_from(
    [
        "session",
        "session=",
        "session~1=",
        "=",
        ";",
        "; ",
        ",",
        '"',
        "~2",
        "s1.",
        "p1.",
        ".",
        "A" * 43,
    ]
)
latin_1 = st.text(st.characters(max_codepoint=255), max_size=10)


@settings(max_examples=400)
@given(st.lists(fragments | latin_1, max_size=12).map("".join), codecs)
def test_any_header_gives_an_empty_session_and_never_hides_ours(header, codec):
    browser = Browser("wsgi", codec)
    reply = browser.get(dict, cookie=header)
    assert (reply.status, reply.result) == (200, {})
    if header.count("session=") < 8:
        assert browser.data(cookie=f"{header};session={make_cookie({'n': 1}, codec)}") == {"n": 1}


keys = st.sampled_from("abc")
actions = st.one_of(
    st.tuples(
        st.just("set"), keys, st.sampled_from([0, False, 0.0, "", [], [0], (0,), "x" * 3500])
    ),
    st.tuples(
        st.sampled_from(["pop", "append", "read", "clear", "flush", "cycle"]), keys, st.none()
    ),
)


def act(target, action, key, value):
    if action == "set":
        target[key] = copy.deepcopy(value)
    elif action == "pop":
        target.pop(key, None)
    elif action == "read":
        target.get(key)
    elif action == "append" and isinstance(target.get(key), list):
        target[key].append(())
    elif action in ("clear", "flush"):
        getattr(target, action, target.clear)()
    elif action == "cycle" and hasattr(target, "cycle_id"):
        target.cycle_id()


def test_request_sequences_match_a_plain_dict(clock, mode):
    class Visits(RuleBasedStateMachine):
        """A session lasts 100 seconds from a save, and one long text fits but two do not."""

        def __init__(self):
            super().__init__()
            self.keys, self.jar, self.model, self.deadline = [KEY, OLD_KEY], {}, {}, 0

        @rule(steps=st.lists(actions, max_size=4), status=st.sampled_from([200, 200, 404, 500]))
        def request(self, steps, status):
            before = self.model if clock.now < self.deadline else {}
            after = copy.deepcopy(before)

            def view(session):
                assert same(dict(dict.items(session)), before)  # Looks without counting as a read.
                for step in steps:
                    act(session, *step)
                    act(after, *step)

            codec = mode(self.keys[0], fallbacks=self.keys[1:])
            browser = Browser("wsgi", codec, idle=100, max_cookie_bytes=8000, jar=self.jar)
            reply = browser.get(view, status=status)
            self.jar = browser.jar
            done = {step[0] for step in steps}
            too_large = list(after.values()).count("x" * 3500) > 1
            assert reply.status == (500 if too_large else status)
            if reply.status == 500:
                self.model = {} if "flush" in done else before
            elif (
                done & {"flush", "cycle"}
                or not same(sorted(after.items()), sorted(before.items()))
                or (self.jar and list(browser.data()) != list(before))
            ):
                self.model, self.deadline = after, clock.now + 100
            assert bool(self.jar) == (bool(self.model) and clock.now < self.deadline)

        @rule(seconds=st.sampled_from([1, 50, 99]))
        def wait(self, seconds):
            clock.tick(seconds)

        @rule()
        def rotate(self):
            self.keys.reverse()

    run_state_machine_as_test(Visits, settings=settings(max_examples=80, stateful_step_count=20))
