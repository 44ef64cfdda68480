"""The frozen cookies of tests/vectors/. Every release opens them, so never regenerate them."""

import dataclasses
import hmac
import json
import tracemalloc
import zlib
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cookiesession import (
    DangerousPlaintextCodec,
    EncodeError,
    Expiry,
    MalformedCookieError,
    PrivateCodec,
    Record,
    SignedCodec,
    decode_record,
    encode_record,
)

from .support.envelopes import b64, envelope, unb64
from .support.samples import same
from .support.sites import Browser
from .vectors.data import DATA

VALID, INVALID = (
    json.loads((Path(__file__).parent / f"vectors/v1-{kind}.json").read_text("utf-8"))
    for kind in ("valid", "invalid")
)


def each(vectors):
    return pytest.mark.parametrize("vector", vectors["cookies"], ids=lambda v: v["label"])


def browser_for(vector):
    codec = {"signed": SignedCodec, "private": PrivateCodec}[vector["mode"]](VALID["secret"])
    return Browser("wsgi", codec, name=vector["name"], max_cookie_bytes=8000)


def read_by_the_spec(header, name, secret):
    """The envelope, by the steps of docs/format.md and with none of the package's code."""
    jar = dict(pair.split("=", 1) for pair in header.split("; "))
    value = jar[name]
    if value[0] == "~":
        value = value[2:] + "".join(jar[f"{name}~{n}"] for n in range(1, int(value[1])))
    extracted = hmac.digest(bytes(32), secret.encode(), "sha256")
    if value.startswith("s1."):
        key = hmac.digest(extracted, b"cookiesession 1 signing\x01", "sha256")
        body, _, tag = value.rpartition(".")
        assert tag == b64(hmac.digest(key, f"{name}={body}".encode(), "sha256"))
        payload = unb64(body[3:])
    else:
        key = hmac.digest(extracted, b"cookiesession 1 encryption\x01", "sha256")
        raw = unb64(value.removeprefix("p1."))
        cipher = AESGCM(hmac.digest(key, raw[:16] + b"\x01", "sha256"))
        payload = cipher.decrypt(raw[16:28], raw[28:], f"{name}=p1.".encode())
    return (zlib.decompress(payload[1:], -15) if payload[:1] == b"z" else payload).decode()


@each(VALID)
def test_a_frozen_cookie_opens_whole(clock, vector):
    clock.now = VALID["now"]
    _, id_, created, _, expires, policy, _ = json.loads(vector["envelope"])
    own = {
        "idle:3600": Expiry.on_inactivity(3600),
        "at:1893456000": Expiry.at_datetime(datetime(2030, 1, 1, tzinfo=timezone.utc)),
        "end:1209600": Expiry.on_session_end(),
    }.get(policy)
    reply = browser_for(vector).get(
        lambda s: (dict(s), s.id, s.created.timestamp(), s.expires_at.timestamp(), s.expiry),
        cookie=vector["header"],
    )
    assert same(reply.result[0], DATA[vector["data"]])
    assert reply.result[1:] == (id_, created, expires, own)
    assert reply.cookies == []


@each(VALID)
def test_the_spec_reads_frozen_cookies_and_todays(clock, vector):
    name, secret = vector["name"], VALID["secret"]
    assert read_by_the_spec(vector["header"], name, secret) == vector["envelope"]
    clock.now = json.loads(vector["envelope"])[3]
    browser = browser_for(vector)
    browser.get(lambda s: setattr(s, "modified", True), cookie=vector["header"])
    header = "; ".join(f"{name}={value}" for name, value in browser.jar.items())
    assert read_by_the_spec(header, name, secret) == vector["envelope"]


@each(INVALID)
def test_an_invalid_cookie_is_refused_for_its_reason(clock, vector):
    clock.now = INVALID["now"]
    assert browser_for(vector).error(cookie=vector["header"]).__name__ == vector["error"]


MOMENT = datetime(2030, 1, 1, tzinfo=timezone.utc)
RECORD = Record(id="the-id", data={"the-key": (1,)}, created=MOMENT, expires_at=MOMENT)


def test_a_record_round_trips_without_protection():
    full = dataclasses.replace(RECORD, saved=MOMENT + timedelta(1), expiry=Expiry.on_inactivity(5))
    for record in (RECORD, full):
        assert decode_record(encode_record(record)) == record
    assert "the-" not in repr(RECORD)


def test_bad_records():
    with pytest.raises(EncodeError, match="id must be"):
        encode_record(dataclasses.replace(RECORD, id='a"b'))
    for value in ("", "é", "AAAA", "a+b/"):
        with pytest.raises(MalformedCookieError):
            decode_record(value)


@pytest.mark.parametrize("policy", [b"idle:0", b"end:0000", b"~idle:0", b"idle:060"])
def test_a_policy_of_no_time_or_with_leading_zeros_is_refused(policy):
    # With SAVED in the future such a cookie would open, and then end at its first save.
    with pytest.raises(MalformedCookieError):
        decode_record(b64(b'[1,"id",0,5800000000,5800003600,"' + policy + b'",{"a":1}]'))


@pytest.mark.parametrize("kind", [b"at", b"idle", b"~end"])
def test_a_policy_past_the_year_9999_is_refused(kind):
    with pytest.raises(MalformedCookieError, match="year 9999"):
        decode_record(b64(b'[1,"id",0,0,60,"' + kind + b':253402300800",{}]'))


def test_nothing_may_follow_the_envelope():
    with pytest.raises(MalformedCookieError):
        decode_record(b64(unb64(envelope(b"{}")) + b" "))


def test_a_bomb_is_not_inflated_past_the_cap():
    value = b64(b"z" + zlib.compress(bytes(20_000_000))[2:-4])
    tracemalloc.start()
    try:
        with pytest.raises(MalformedCookieError):
            decode_record(value)
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("zone", [b"Nowhere/Land", b"Asia/Tokyo"])
def test_an_unknown_or_changed_zone_keeps_the_instant(zone):
    data = b'["dict","t",["datetime","2030-01-01T01:00:00+01:00[' + zone + b']"]]'
    assert decode_record(envelope(data)).data == {"t": MOMENT}


@pytest.mark.filterwarnings("ignore:DangerousPlaintextCodec")
@pytest.mark.parametrize("depth", [64, 300, 1400])
def test_a_plaintext_cookie_that_could_not_be_saved_again_is_refused(depth):
    value = envelope(b'{"a":' + b"[" * depth + b"]" * depth + b"}")
    browser = Browser("wsgi", DangerousPlaintextCodec())
    assert browser.error(cookie=f"session={value}") is MalformedCookieError


def read(data):
    return decode_record(envelope(data.encode())).data


@pytest.mark.parametrize("form", ['["dict",%s,1]', '["dict","a",["set",%s]]'])
def test_what_may_be_a_key_or_a_sets_item(form):
    for node in ("null", "0.5", '["bytes","AA"]', '["decimal","NaN"]', '["tuple",1,["tuple"]]'):
        assert len(read(form % node)) == 1
    for node in ("{}", '["dict"]', '["list"]', '["json",[]]', '["set"]', '["decimal","sNaN"]'):
        for key in (node, f'["tuple",{node}]'):
            with pytest.raises(MalformedCookieError):
                read(form % key)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("1", "1.0"),
        ("1.0", "true"),
        ("true", '["decimal","1"]'),
        ("false", "0"),
        ('"a"', '["markup","a"]'),
        ('["datetime","2030-01-01T01:00:00+01:00"]', '["datetime","2030-01-01T00:00:00+00:00"]'),
    ],
)
def test_equal_keys_are_one_key_with_the_last_value(first, second):
    twice = read(f'["dict",{first},"old","b",["set",{first},{second}],{second},"new"]')
    assert same(twice, read(f'["dict",{first},"new","b",["set",{first}]]'))


def test_a_nan_equals_no_other_key():
    assert list(read('["dict",["float","nan"],1,["float","nan"],2]').values()) == [1, 2]


@pytest.mark.parametrize(
    ("last", "value", "beyond"),
    [
        ('["timedelta","-86399999913600000000"]', timedelta.min, "-86399999913600000001"),
        ('["timedelta","86399999999999999999"]', timedelta.max, "86400000000000000000"),
        ('["decimal","1.5E+999999999999999999"]', None, "15E+999999999999999999"),
        ('["decimal","15E-1999999999999999997"]', None, "1.5E-1999999999999999997"),
    ],
)
def test_the_range_of_a_tagged_number(last, value, beyond):
    tag, text = json.loads(last)
    assert read(f'["dict","a",{last}]') == {"a": value or Decimal(text)}
    with pytest.raises(MalformedCookieError):
        read(f'["dict","a",["{tag}","{beyond}"]]')


@pytest.mark.parametrize("digits", ["9" * 4300, "-" + "9" * 4299], ids=["positive", "negative"])
def test_the_range_of_a_bare_integer(digits):
    assert read(f'{{"a":{digits}}}') == {"a": int(digits)}
    with pytest.raises(MalformedCookieError):
        read(f'{{"a":{digits}9}}')


@pytest.mark.parametrize("kind", ["end", "idle", "at"])
@pytest.mark.parametrize("number", [1, 900, 253402300799])
def test_a_policy_may_have_any_number_in_range(kind, number):
    payload = f'[1,"id",0,0,60,"{kind}:{number}",{{}}]'.encode()
    assert unb64(encode_record(decode_record(b64(payload)))) == payload


@pytest.mark.parametrize("head", [b'[1,"id",00,0,60,null,', b'[1,"id",0, 0,60,null,'])
def test_a_time_has_no_leading_zero_or_space(head):
    with pytest.raises(MalformedCookieError):
        decode_record(b64(head + b"{}]"))


@pytest.mark.parametrize(
    ("config", "expires"),
    [
        ({}, 1800000010 + 1209600),
        ({"expiry": Expiry.on_inactivity(60)}, 1800000070),
        ({"expiry": Expiry.at_datetime(MOMENT)}, 1893456000),
        ({"max_lifetime": timedelta(seconds=30)}, 1800000030),
        ({"expiry": Expiry.on_inactivity(253402300799)}, 253402300799),
    ],
)
def test_a_writer_puts_the_deadline_in_expires(clock, config, expires):
    browser = Browser("wsgi", SignedCodec(VALID["secret"]), **config)
    for clock.now in (1800000000, 1800000010):
        browser.put(n=clock.now)
    written = read_by_the_spec(f"session={browser.jar['session']}", "session", VALID["secret"])
    assert json.loads(written)[2:6] == [1800000000, 1800000010, expires, None]


def test_the_page_explains_each_field_of_the_vectors_and_the_optional_refusals():
    page = (Path(__file__).parent.parent / "docs/format.md").read_text("utf-8")
    section = page.partition("## Test vectors")[2]
    fields = {*VALID, *INVALID}.union(*VALID["cookies"], *INVALID["cookies"])
    assert [field for field in fields if f"`{field}`" not in section] == []
    optional = [v for v in INVALID["cookies"] if f'"{v["label"].partition(", ")[2]}"' in section]
    assert len(optional) == 2
    for vector in optional:
        text = read_by_the_spec(vector["header"], vector["name"], INVALID["secret"])
        assert json.loads(text)[6][:2] == ["dict", "a"]
        assert '["list",' * 64 in text  # With the session itself, that is 65 containers.
