import copy
import hmac

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

from cookiesession import (
    Codec,
    ConfigError,
    CookieSessionMiddleware,
    DangerousPlaintextCodec,
    DecodeError,
    InvalidSignatureError,
    MalformedCookieError,
    PrivateCodec,
    SignedCodec,
    decode_record,
)
from cookiesession.testing import make_cookie, read_cookie

from .support.calls import keep_cookies
from .support.envelopes import b64, unb64
from .support.samples import KEY, OLD_KEY, noise
from .support.sites import Browser


class Reversed(Codec):
    """A user's own codec, built on ours."""

    def __init__(self, fallbacks=()):
        self.inner, self.fallbacks = SignedCodec(KEY), fallbacks
        self.decoded = 0

    def encode(self, payload, name):
        return self.inner.encode(payload, name)[::-1]

    def decode(self, value, name):
        self.decoded += 1
        return self.inner.decode(value[::-1], name)


@pytest.fixture
def plaintext():
    with pytest.warns(UserWarning, match="forge any session"):
        return DangerousPlaintextCodec()


def test_a_key_means_signed():
    value = make_cookie({"user": "ada"}, KEY)
    assert read_cookie(value, SignedCodec(KEY)).data == {"user": "ada"}
    assert decode_record(value.split(".")[1]).data == {"user": "ada"}


def derived_key(purpose):
    return HKDF(SHA256(), 32, None, b"cookiesession 1 " + purpose).derive(KEY.encode())


def test_a_signed_cookie_ends_in_the_whole_mac_of_its_name_and_body():
    body = f"s1.{b64(b'payload')}"
    mac = hmac.digest(derived_key(b"signing"), f"cart={body}".encode(), "sha256")
    assert SignedCodec(KEY).encode(b"payload", "cart") == f"{body}.{b64(mac)}"


def test_a_private_cookie_has_its_name_as_associated_data():
    raw = unb64(PrivateCodec(KEY).encode(b"payload", "cart").removeprefix("p1."))
    key = HKDFExpand(SHA256(), 32, info=raw[:16]).derive(derived_key(b"encryption"))
    assert AESGCM(key).decrypt(raw[16:28], raw[28:], b"cart=p1.") == b"payload"


@pytest.mark.parametrize("other_name", ["session", "Cart", "car", "carts", ""])
def test_a_value_opens_only_under_its_own_name(codec, other_name):
    value = codec.encode(b"payload", "cart")
    assert codec.decode(value, "cart") == b"payload"
    with pytest.raises(InvalidSignatureError):
        codec.decode(value, other_name)


def test_a_value_that_is_cut_short_or_made_longer_is_refused(codec):
    value = codec.encode(b"payload", "session")
    shorter = [value[:length] for length in range(len(value))]
    longer = [value + "A" * extra for extra in range(1, 5)]
    for changed in shorter + longer:
        with pytest.raises(DecodeError):
            codec.decode(changed, "session")


def test_every_character_of_a_value_is_checked(codec):
    value = codec.encode(b"payload", "session")
    for index, character in enumerate(value):
        other = "Q" if character == "A" else "A"
        with pytest.raises(DecodeError):
            codec.decode(value[:index] + other + value[index + 1 :], "session")


def test_compare_digest_alone_judges_a_mac(monkeypatch):
    """`==` gives the same answers, but its time tells a forger how much of a guess was right.

    So this reverses the answers of `compare_digest`, and expects the codec's to follow.
    """
    compared = []

    def opposite(one, other):
        compared.append({one, other})
        return one != other

    codec = SignedCodec(KEY)
    body, _, mac = codec.encode(b"payload", "session").rpartition(".")
    forged = b64(bytes(32))
    monkeypatch.setattr("cookiesession.codec.compare_digest", opposite)
    with pytest.raises(InvalidSignatureError):
        codec.decode(f"{body}.{mac}", "session")
    assert codec.decode(f"{body}.{forged}", "session") == b"payload"
    assert compared == [{mac}, {mac, forged}]


def test_private_never_repeats_a_salt_or_a_nonce():
    values = [PrivateCodec(KEY).encode(b"payload", "session") for _ in range(50)]
    assert len({value[3:24] for value in values}) == len({value[25:40] for value in values}) == 50


def test_plaintext_works_only_when_asked_for(plaintext, codec):
    browser = Browser("wsgi", plaintext)
    assert decode_record(browser.put(user="ada").value).data == browser.data() == {"user": "ada"}
    assert Browser("wsgi", codec, jar=browser.jar).data() == {}


def test_plaintext_is_never_a_fallback(plaintext, mode):
    for fallbacks in ([plaintext], [Reversed([plaintext])]):
        with pytest.raises(ConfigError, match="fallbacks cannot hold DangerousPlaintextCodec"):
            mode(KEY, fallbacks=fallbacks)
    with pytest.raises(ConfigError, match="fallbacks cannot hold"):
        CookieSessionMiddleware(id, Reversed([plaintext]))


@pytest.mark.parametrize("fallbacks", [OLD_KEY, OLD_KEY.encode(), SignedCodec(OLD_KEY), None])
def test_fallbacks_must_be_a_list(mode, fallbacks):
    with pytest.raises(ConfigError, match="fallbacks must be a list"):
        mode(KEY, fallbacks=fallbacks)


def test_a_bad_fallback_is_named(mode):
    with pytest.raises(ConfigError, match=r"fallbacks\[1\] is too short"):
        mode(KEY, fallbacks=[OLD_KEY, "short"])
    with pytest.raises(ConfigError, match="must be codecs"):
        CookieSessionMiddleware(id, Reversed([OLD_KEY]))


def test_a_bare_fallback_key_keeps_the_mode():
    with pytest.raises(InvalidSignatureError):
        read_cookie(make_cookie({}, SignedCodec(OLD_KEY)), PrivateCodec(KEY, fallbacks=[OLD_KEY]))


def test_nested_fallbacks_read():
    codec = PrivateCodec(KEY, fallbacks=[SignedCodec(KEY, fallbacks=[OLD_KEY])])
    assert read_cookie(make_cookie({"n": 1}, OLD_KEY), codec).data == {"n": 1}


def test_rolling_deploy_logs_nobody_out(mode):
    stages = [
        mode(OLD_KEY),
        mode(OLD_KEY, fallbacks=[KEY]),
        mode(KEY, fallbacks=[OLD_KEY]),
        mode(KEY),
    ]
    browser = Browser("wsgi", stages[0])
    browser.put(user="ada")
    for stage in (1, 0, 1, 2, 1, 2, 3, 2, 3):  # Neighbouring stages serve side by side.
        browser = Browser("wsgi", stages[stage], jar=browser.jar)
        assert browser.data() == {"user": "ada"}


def test_own_codec():
    browser = Browser("wsgi", Reversed([SignedCodec(OLD_KEY)]))
    browser.jar["session"] = make_cookie({"n": 1}, OLD_KEY)
    assert browser.get().value.endswith(".1s")
    assert browser.data() == {"n": 1}


def test_own_codec_that_chokes_gives_an_empty_session(logs):
    class Choking(Reversed):
        def decode(self, value, name):
            raise KeyError(value)

    browser = Browser("wsgi", Choking())
    for _ in range(2):
        assert browser.error(cookie="session=the-value") is MalformedCookieError
    assert logs() == [
        "Choking.decode raised KeyError in place of a DecodeError. The cookie is refused."
    ]


@pytest.mark.parametrize("value", ["a;b", "a\r\nX: y", "a,b", "", "~2a", b"bytes", "é"])
def test_own_codec_cannot_break_the_header(value, logs):
    class Careless(Reversed):
        def encode(self, payload, name):
            return value

    assert Browser("wsgi", Careless()).put(n=1).status == 500
    assert "Careless.encode must return" in logs()[0]


def test_work_for_a_hostile_header_is_bounded():
    codec = Reversed()
    browser = Browser("wsgi", codec)
    assert browser.error(cookie="session=" + "a" * 4097) is MalformedCookieError
    assert browser.error(cookie="session=caf\xe9") is MalformedCookieError
    assert codec.decoded == 0
    reply = browser.get(cookie="; ".join(f"session={n}" for n in range(500)))
    assert codec.decoded == 8
    assert reply.cookies == []  # A good cookie may be among those that were not tried.


class TestSize:
    def largest(self, codec, **fields):
        browser = Browser("wsgi", codec, **fields)
        size = fields.get("max_cookie_bytes", 4096) * 3 // 4
        while (reply := browser.put(text="a" * size)).status == 500:
            size -= 1
        return reply

    @pytest.mark.parametrize("name", ["s", "session", "n" * 256])
    def test_name_plus_value_stays_within_4096(self, codec, name):
        assert len(name) + len(self.largest(codec, name=name).value) in (4095, 4096)

    def test_max_cookie_bytes(self, codec, logs):
        assert len(self.largest(codec, max_cookie_bytes=500).value) in (499, 500)
        assert "limit is 500 (max_cookie_bytes)" in logs()[0]

    def test_hard_maximum_with_the_longest_name(self, codec):
        assert len(self.largest(codec, max_cookie_bytes=32768, name="n" * 256).cookies) == 9

    @pytest.mark.parametrize("limit", [5000, 5001])  # base64 cannot fill every limit exactly.
    def test_the_longest_value_that_is_written_is_read(self, codec, limit):
        browser = Browser("wsgi", codec, max_cookie_bytes=limit)
        keep_cookies(browser.jar, self.largest(codec, max_cookie_bytes=limit))
        assert list(browser.data()) == ["text"]

    def test_a_lowered_limit_still_reads(self, codec):
        jar = {"session": make_cookie({"text": noise(2000)}, codec)}
        assert Browser("wsgi", codec, max_cookie_bytes=500, jar=jar).data() == {"text": noise(2000)}

    def test_nearing_the_proxy_limit_logs_once(self, codec, logs):
        browser = Browser("wsgi", codec)
        browser.put(text=noise(2000))
        assert logs() == []
        browser.put(text=noise(2800))
        browser.put(text=noise(2801))
        (message,) = logs()
        assert "proxy_buffer_size" in message

    @pytest.mark.parametrize(("size", "other_cookies"), [(2050, ""), (1750, f"a={'x' * 400}")])
    def test_it_comes_before_uwsgi_locks_a_user_out(self, logs, size, other_cookies):
        reply = Browser("wsgi", KEY).get(lambda s: s.update(text=noise(size)), cookie=other_cookies)
        assert len(reply.value) + len(other_cookies) < 2950
        assert "buffer-size" in logs()[0]

    def test_inflated_size_is_capped_on_save(self, codec, logs):
        browser = Browser("wsgi", codec, compress=True)
        assert browser.put(text="a" * 262_000).status == 200
        assert len(browser.data()["text"]) == 262_000
        assert browser.put(text="a" * 262_144).status == 500
        assert "limit is 262144" in logs()[0]

    def test_compression_is_used_only_when_shorter(self):
        for seed in range(20):
            data = {"n": noise(seed, seed)}
            plain = Browser("wsgi", KEY).put(**data).value
            assert len(Browser("wsgi", KEY, compress=True).put(**data).value) <= len(plain)

    def test_keys_in_the_log_stay_text(self, codec, logs):
        Browser("wsgi", codec).get(lambda s: s.update({"a\nb\x1b": noise(5000), 424242: 1}))
        assert r"'a\nb\x1b'" in logs()[0]
        assert "424242" not in logs()[0]


class Keyring(Codec):
    """A codec of the user's that can change while the app runs."""

    def __init__(self, key=KEY):
        self.inner, self.fallbacks, self.error = SignedCodec(key), [], None

    def encode(self, payload, name):
        return self.inner.encode(payload, name)

    def decode(self, value, name):
        if self.error:
            raise self.error
        return self.inner.decode(value, name)


@pytest.mark.parametrize("nested", [False, True])
def test_the_fallbacks_count_as_they_are_now(visit, nested):
    ring, cookie = Keyring(KEY[::-1]), f"session={make_cookie({'n': 1}, OLD_KEY)}"
    browser = visit(SignedCodec(KEY, fallbacks=[ring]) if nested else ring)
    assert browser.data(cookie=cookie) == {}
    ring.fallbacks.append(SignedCodec(OLD_KEY))
    assert browser.data(cookie=cookie) == {"n": 1}
    ring.fallbacks = []
    assert browser.data(cookie=cookie) == {}


def test_fallbacks_that_can_be_iterated_only_once_keep_working():
    (ring := Keyring()).fallbacks = map(SignedCodec, [OLD_KEY])
    browser, cookie = Browser("wsgi", ring), f"session={make_cookie({'n': 1}, OLD_KEY)}"
    assert browser.data(cookie=cookie) == browser.data(cookie=cookie) == {"n": 1}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("status", [200, 503])
def test_only_a_decode_error_clears_a_cookie(adapter, visit, nested, status):
    ring, jar = Keyring(), {"session": make_cookie({"n": 1}, KEY)}
    browser = visit(SignedCodec(OLD_KEY, fallbacks=[ring, KEY[::-1]]) if nested else ring, jar=jar)
    ring.error = TimeoutError
    reply = browser.get(lambda s: dict(s.items()), status=status)
    assert (reply.result, reply.cookies) == ({}, [])
    assert browser.get(cookie=f"session=\xe9; session={jar['session']}").cookies == []
    ring.error = None
    assert browser.data() == {"n": 1}
    ring.error = InvalidSignatureError
    assert browser.get(cookie=f"session={jar['session']}").removes


@pytest.mark.parametrize("error", [TimeoutError, ConnectionError, FileNotFoundError, ValueError])
def test_a_write_does_not_replace_a_cookie_while_the_codec_is_down(adapter, logs, error):
    ring, is_outage = Keyring(), error in (TimeoutError, ConnectionError)
    browser = Browser(adapter, ring, jar={"session": make_cookie({"user": "ada"}, KEY)})
    ring.error = error
    assert browser.get(lambda s: (s.update(note="Log in"), s.pop("note"))).cookies == []
    browser.put(note="Log in")
    ring.error = None
    assert browser.data() == ({"user": "ada"} if is_outage else {"note": "Log in"})
    assert adapter == "django" or ("could not be checked" in logs()[-1]) is is_outage


def test_a_logout_holds_while_the_codec_is_down(adapter):
    (ring := Keyring()).error = TimeoutError
    assert Browser(adapter, ring).get(lambda s: s.flush(), cookie="session=any").removes
    cleared = Browser(adapter, ring).get(lambda s: s.clear(), cookie="session=any")
    assert cleared.cookies == [] if adapter == "django" else cleared.removes


def test_an_empty_payload_comes_back(codec):
    assert codec.decode(codec.encode(b"", "session"), "session") == b""


@pytest.mark.parametrize("value", ["s1.AAAA.\xe9", "s1.\ud800.AAAA", "p1.\xe9", "s2.\xe9"])
def test_a_value_that_is_not_ascii_is_malformed(codec, value):
    with pytest.raises(MalformedCookieError):
        codec.decode(value, "session")


def test_a_deep_copy_has_fallbacks_of_its_own(mode):
    ring = Keyring(KEY[::-1])
    twin = copy.deepcopy(mode(KEY, fallbacks=[ring]))
    ring.fallbacks.append(SignedCodec(OLD_KEY))
    with pytest.raises(InvalidSignatureError):
        read_cookie(make_cookie({"n": 1}, OLD_KEY), twin)


def test_the_plaintext_warning_points_to_the_apps_line():
    with pytest.warns(UserWarning, match="forge any session") as seen:
        DangerousPlaintextCodec()
    assert seen[0].filename == __file__


def test_the_key_may_be_given_by_name(mode):
    assert read_cookie(make_cookie({"n": 1}, mode(key=KEY)), mode(KEY)).data == {"n": 1}


@pytest.mark.parametrize("method", ["encode", "decode"])
def test_own_codec_needs_both_methods(method):
    half = type("Half", (Codec,), {method: getattr(Reversed, method)})
    with pytest.raises(TypeError, match="abstract"):
        half()
