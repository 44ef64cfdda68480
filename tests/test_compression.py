"""compress="separately", and the advice for a session that is too large."""

import re
import zlib
from datetime import date

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieTooLargeError,
    PrivateCodec,
    SignedCodec,
)
from cookiesession.testing import make_cookie, read_cookie

from .support.samples import KEY, noise, same

CODEC = PrivateCodec(KEY)
SEPARATELY = CookieSessionConfig(compress="separately", max_cookie_bytes=32768)
FLASHES = [("message", "Please log in to access this page.")] * 100
BALLAST = {"ballast": "b" * 2000}  # With it every session is large, and is shorter compressed.


def payload_of(data, config=SEPARATELY):
    return CODEC.decode(make_cookie(data, CODEC, config), "session")


def test_a_large_session_fits_and_comes_back(visit, codec):
    browser = visit(compress="separately")
    assert len(browser.put(_flashes=FLASHES, user="ada").value) < 700
    assert same(visit(jar=browser.jar).data(), {"_flashes": FLASHES, "user": "ada"})


def test_a_cookie_of_up_to_2000_bytes_is_left_alone():
    sizes = [len(make_cookie({"a": "a" * n}, CODEC, SEPARATELY)) for n in range(1300, 1500)]
    assert sizes[0] < 1900 < 1990 < max(sizes) <= 2000
    assert sizes[-1] < 300


def test_under_a_lower_limit_it_starts_sooner(codec):
    config = CookieSessionConfig(compress="separately", max_cookie_bytes=700)
    for size in range(300, 600):
        assert len(make_cookie({"a": "a" * size}, codec, config)) <= 700


@pytest.mark.parametrize("other", [{}, {1: date(2026, 1, 1)}], ids=["plain", "tagged"])
def test_keys_and_small_values_are_never_compressed(other):
    long_key, small_value = "k" * 400, "s" * 250
    payload = payload_of({long_key: 1, "small": small_value, **BALLAST, **other})
    assert payload.startswith(b"z")
    assert long_key.encode() in payload
    assert small_value.encode() in payload


def test_a_session_of_small_values_alone_stays_as_it_is():
    assert payload_of({f"key {n}": "a" * 100 for n in range(20)}).startswith(b"[1,")


def test_more_small_values_than_one_stored_block_holds():
    data = {**{f"key {n}": "a" * 200 for n in range(400)}, **BALLAST}

    class Roomy(SignedCodec):
        """It keeps the payload to itself, as a codec with a store of its own may."""

        def encode(self, payload, name):
            self.payload = payload
            return "kept"

        def decode(self, value, name):
            return self.payload

    codec = Roomy(KEY)
    assert read_cookie(make_cookie(data, codec, SEPARATELY), codec).data == data
    assert codec.payload.startswith(b"z")


texts = st.builds(
    lambda piece, times: piece * times, st.text(min_size=1, max_size=40), st.integers(1, 30)
)
leaves = texts | st.integers() | st.floats() | st.binary(max_size=300) | st.dates()
values = st.recursive(
    leaves | st.sampled_from(["json", "dict", '["json",', "\0", "\ud800"]),
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=5,
)


@given(values, values, values, values, st.booleans())
def test_no_value_affects_the_compressed_length_of_another(one, two, mine, guess, like_mine):
    """Swapping one value changes the length by the same amount, whatever stands beside it."""

    def size(value, neighbour):
        return len(payload_of({"tag": (), **BALLAST, "value": value, "neighbour": neighbour}))

    if like_mine:
        one = mine
    assert size(one, mine) - size(two, mine) == size(one, guess) - size(two, guess)


@given(st.lists(texts, max_size=9), texts, texts)
def test_nor_in_plain_data(one, two, guess):
    def size(value, neighbour):
        return len(payload_of({**BALLAST, "value": value, "neighbour": neighbour}))

    assert size(one, one) - size(two, one) == size(one, guess) - size(two, guess)


@given(st.lists(texts, min_size=9, max_size=12))
def test_a_list_is_compressed_alike_whether_or_not_a_neighbour_needs_tags(items):
    def size(value, neighbour):
        return len(payload_of({**BALLAST, "value": value, "neighbour": neighbour}))

    items = ["json", *items]  # This would be shorter if it were compressed with the list's tag.
    assert size(items, 0) - size([], 0) == size(items, ()) - size([], ())


@given(st.dictionaries(st.text(max_size=5) | st.integers(), values, max_size=4))
def test_the_stream_is_plain_deflate_of_the_same_envelope(data):
    data |= BALLAST
    whole = payload_of(data, CookieSessionConfig(max_cookie_bytes=32768))
    inflated = zlib.decompress(payload_of(data)[1:], -15)
    assert inflated.partition(b"null,")[2] == whole.partition(b"null,")[2]


@pytest.mark.parametrize(("compress", "shown"), [(True, 200), ("separately", 0)])
def test_whether_a_right_guess_at_another_keys_secret_shows(compress, shown):
    config = CookieSessionConfig(compress=compress)

    def size(secret, guess):
        data = {"token": "t" * 300 + secret, "search": "s" * 1500 + guess}
        return len(payload_of(data, config))

    def shows(one, other):
        when_right = size(one, one) + size(other, other)
        return when_right != size(one, other) + size(other, one)

    assert sum(shows(noise(32, seed), noise(32, -seed - 0.5)) for seed in range(200)) == shown


def test_another_writers_spacing_survives_a_refresh(visit, codec):
    envelope = codec.decode(make_cookie({"n": 1}, codec), "session")
    spaced = envelope.replace(b'{"n":1}', b' { "n" : "%s" , "m":[ 1 ] } ' % (b"a" * 2000))
    jar = {"session": codec.encode(spaced, "session")}
    browser = visit(compress="separately", always_save=True, jar=jar)
    assert len(browser.get(dict).value) < 300
    assert browser.data() == {"n": "a" * 2000, "m": [1]}


@pytest.mark.parametrize("value", ["True", "Separately", "", 1, None])
def test_a_bad_value_is_named(value):
    with pytest.raises(ConfigError, match=r"^compress must be .*'separately'"):
        CookieSessionConfig(compress=value)


MANY_SMALL = {f"key {n}": "a" * 100 for n in range(40)}


@pytest.mark.parametrize(
    ("mode", "data", "fields", "fix"),
    [
        (PrivateCodec, {"a": FLASHES}, {}, "compress='separately'"),
        (SignedCodec, {"a": FLASHES}, {}, "compress=True"),
        (SignedCodec, MANY_SMALL, {"compress": "separately"}, "compress=True"),
        (PrivateCodec, MANY_SMALL, {}, "max_cookie_bytes=7000"),
        (SignedCodec, {"a": noise(6000)}, {"compress": True}, "max_cookie_bytes=6000"),
        (SignedCodec, {"a": noise(900)}, {"max_cookie_bytes": 500}, "max_cookie_bytes=2000"),
    ],
)
def test_the_error_names_a_setting_with_which_the_session_fits(mode, data, fields, fix):
    with pytest.raises(CookieTooLargeError, match=re.escape(f"CookieSessionConfig({fix})")):
        make_cookie(data, mode(KEY), CookieSessionConfig(**fields))
    assert make_cookie(data, mode(KEY), CookieSessionConfig(**fields | eval(f"dict({fix})")))


@pytest.mark.parametrize(
    ("size", "fields"), [(40_000, {}), (300_000, {}), (9000, {"partitioned": True})]
)
def test_if_no_setting_helps_it_says_to_store_less(size, fields):
    with pytest.raises(CookieTooLargeError, match=r"bytes\)\. Store less"):
        make_cookie({"a": noise(size)}, KEY, CookieSessionConfig(**fields))
