"""No setting turns a protection off in silence."""

import sys
from unittest import mock

import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.test import RequestFactory, override_settings
from django.utils.functional import SimpleLazyObject
from django.views.debug import ExceptionReporter
from werkzeug.local import LocalProxy

from cookiesession import (
    Codec,
    ConfigError,
    CookieSessionConfig,
    CookieSessionMiddleware,
    DecodeError,
    Key,
    PrivateCodec,
    SignedCodec,
    asgi,
    cli,
)
from cookiesession.flask import CookieSession
from cookiesession.legacy import DjangoCookies, FlaskCookies, StarletteCookies
from cookiesession.testing import make_cookie

from ..support import flask_client, restarts
from ..support.restarts import put
from ..support.samples import KEY, OLD_KEY, noise

framework, get = restarts.framework, restarts.get

READERS = [FlaskCookies, DjangoCookies, StarletteCookies]
THIRD_KEY, PASSWORD = noise(43, seed=3), noise(12, seed=4)
BLANKS = [
    *["\n", " ", "\r\n", "\t", " " * 32, "\xa0", "\u200b" * 11, "\ufeff", "\ufeff\r\n", "ï»¿"],
    *[b"\n", b" " * 32, b"\xef\xbb\xbf\r\n", "\r\n".encode("utf-16")],
]
FILLED_IN_LATER = None
LAZY_NONE, PROXY_TO_NONE = SimpleLazyObject(lambda: None), LocalProxy(lambda: None)
IMPORTED = [f"COOKIESESSION_{name}" for name in ("REVOCATIONS", "VALIDATE", "CODEC", "CONFIG")]


@pytest.fixture(autouse=True)
def nothing_logged_yet(monkeypatch):
    monkeypatch.setattr("cookiesession.keys._logged_as_guessable", set())


@pytest.mark.parametrize("blank", BLANKS, ids=ascii)
class TestABlankSecret:
    def test_as_a_fallback_it_lets_nobody_in(self, get, blank):
        get(put(user="ada"), is_stock=True, SECRET_KEY=blank)
        assert get(is_stock=True, SECRET_KEY=blank).result == {"user": "ada"}
        assert get(SECRET_KEY_FALLBACKS=[blank, OLD_KEY]).result == {}

    def test_the_fallback_after_it_still_counts(self, get, blank, logs):
        get(put(user="ada"), SECRET_KEY=OLD_KEY)
        assert get(SECRET_KEY_FALLBACKS=[blank, OLD_KEY]).result == {"user": "ada"}
        assert logs() == []

    def test_as_the_secret_key_it_is_not_set(self, get, blank):
        with pytest.raises(ConfigError, match=r"^SECRET_KEY is not set"):
            get(SECRET_KEY=blank)

    def test_it_makes_no_key_and_no_reader(self, blank):
        with pytest.raises(ConfigError, match="is empty"):
            Key.derive_from(blank)
        for reader in READERS:
            with pytest.raises(ConfigError, match=r"^secret .* is blank"):
                reader(blank)


@pytest.mark.parametrize("raw", [bytes(32), bytes(range(32)), b" " * 31 + b"\x80"])
def test_bytes_that_are_no_text_are_not_blank(raw):
    assert Key.derive_from(raw) != Key.derive_from(KEY)


class TestAWeakOldSecret:
    @pytest.mark.parametrize("weak", ["dev", b"dev", "[]", "${OLD_SECRET_KEY}", "dev" + " " * 32])
    def test_a_fallback_still_reads_and_is_logged_once_without_its_text(self, get, logs, weak):
        get(put(user="ada"), is_stock=True, SECRET_KEY=weak)
        for _ in range(2):
            assert get(SECRET_KEY_FALLBACKS=[OLD_KEY, weak]).result == {"user": "ada"}
        (message,) = logs()
        assert message.startswith("SECRET_KEY_FALLBACKS[1] is under 32 bytes")
        assert "can log in as anyone. Remove it once" in message
        assert not any(text in message for text in ("dev", "[]", "OLD_SECRET"))

    def test_a_long_placeholder_is_logged_as_well_as_warned_of(self, get, logs):
        with pytest.warns(UserWarning, match="^SECRET_KEY_FALLBACKS looks like a variable"):
            get(SECRET_KEY_FALLBACKS=["${OLD_SESSION_SECRET_KEY_FROM_THE_VAULT}"])
        (message,) = logs()
        assert message.startswith("SECRET_KEY_FALLBACKS looks guessable")

    @pytest.mark.parametrize("reader", READERS)
    @pytest.mark.parametrize("weak", ["dev", "${OLD_SESSION_SECRET_KEY_FROM_THE_VAULT}"])
    def test_so_is_a_readers(self, logs, reader, weak):
        for secret in (KEY, weak, weak):
            reader(secret)
        (message,) = logs()
        assert message.startswith(f"The secret of {reader.__name__} is under 32 bytes, or looks")
        assert weak not in message


class TestAValueThatIsNotThere:
    @pytest.mark.parametrize("setting", [*IMPORTED, "COOKIESESSION_CONVERT"])
    def test_an_import_string_that_gives_none_is_refused(self, get, setting):
        with pytest.raises(ConfigError, match=f"^{setting} names something that is None"):
            get(**{setting: f"{__name__}.FILLED_IN_LATER"})

    @pytest.mark.parametrize("setting", IMPORTED)
    @pytest.mark.parametrize("name", ["LAZY_NONE", "PROXY_TO_NONE"])
    def test_a_proxy_to_none_lets_no_session_in(self, get, setting, name):
        """A proxy for a function may be filled in later, so it can only fail in a request."""
        get(put(user="ada"))
        settings = {setting: f"{__name__}.{name}", "COOKIESESSION_MAX_LIFETIME": 60}
        with pytest.raises((ConfigError, TypeError)):
            get(DEBUG_PROPAGATE_EXCEPTIONS=True, **settings)

    @pytest.mark.parametrize(
        "name",
        [
            *["ENCRYPT", "REVOCATIONS", "VALIDATE", "CODEC", "CONFIG", "CONVERT", "COMPRESS"],
            *["MAX_LIFETIME", "REFRESH_AFTER", "CYCLE_GRACE", "EXCLUDE", "PREVIOUS"],
        ],
    )
    @pytest.mark.parametrize("text", ["", " ", "None"])
    def test_what_an_empty_variable_gives_is_refused(self, get, name, text):
        with pytest.raises(ConfigError, match=f"^COOKIESESSION_{name}"):
            get(**{f"COOKIESESSION_{name}": text})

    @pytest.mark.parametrize("make", [lambda: LAZY_NONE, lambda: PROXY_TO_NONE, lambda: mock.ANY])
    def test_encrypt_must_really_be_true_or_false(self, get, make):
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_ENCRYPT must be True or False"):
            get(COOKIESESSION_ENCRYPT=make())

    def test_a_lazy_true_encrypts(self, get):
        assert get(put(n=1), COOKIESESSION_ENCRYPT=SimpleLazyObject(lambda: True)).value[0] == "p"

    def test_an_empty_key_env_does_not_skip_the_check(self, monkeypatch, capsys):
        monkeypatch.delenv("SESSION_KEY", raising=False)
        assert cli.main(["inspect", make_cookie({"n": 1}, KEY), "--key-env", ""]) == 2
        assert "--key-env is empty" in capsys.readouterr().err


class OldStore(Codec):
    def encode(self, payload, name):
        raise NotImplementedError

    def decode(self, value, name):
        raise DecodeError("There is no such session.")


class TestACodecBesideFallbacks:
    @pytest.mark.parametrize(
        "codec",
        [KEY, PrivateCodec(KEY, fallbacks=[OldStore()]), SignedCodec(KEY, fallbacks=[THIRD_KEY])],
        ids=["key", "recipe", "one of two"],
    )
    def test_a_rotation_that_logs_users_out_is_logged(self, get, logs, codec):
        get(put(user="ada"), SECRET_KEY=OLD_KEY)
        reply = get(COOKIESESSION_CODEC=codec, SECRET_KEY_FALLBACKS=[THIRD_KEY, OLD_KEY])
        (message,) = logs()
        assert (reply.result, "a codec ignores SECRET_KEY_FALLBACKS" in message) == ({}, True)

    @pytest.mark.parametrize(
        "codec",
        [
            PrivateCodec(KEY, fallbacks=[OLD_KEY, OldStore()]),
            SignedCodec(KEY, fallbacks=[SignedCodec(THIRD_KEY, fallbacks=[PrivateCodec(OLD_KEY)])]),
            PrivateCodec(OLD_KEY),
        ],
        ids=["recipe", "nested", "a key that stays"],
    )
    def test_one_that_keeps_them_is_not(self, get, logs, codec):
        get(put(user="ada"), SECRET_KEY=OLD_KEY, COOKIESESSION_ENCRYPT=True)
        reply = get(COOKIESESSION_CODEC=codec, SECRET_KEY_FALLBACKS=[f"{OLD_KEY}\n"])
        assert (reply.result, logs()) == ({"user": "ada"}, [])

    def test_nor_is_an_old_key_that_signed_only_the_frameworks_cookies(self, get, framework, logs):
        get(put(user="ada"), is_stock=True, SECRET_KEY=OLD_KEY)
        reader = {"flask": FlaskCookies, "django": DjangoCookies}[framework](OLD_KEY)
        codec = PrivateCodec(KEY, fallbacks=[reader])
        reply = get(COOKIESESSION_CODEC=codec, SECRET_KEY_FALLBACKS=[OLD_KEY])
        assert (reply.result, logs()) == ({"user": "ada"}, [])

    @pytest.mark.parametrize("secret", [KEY, "dev", None, "/run/secrets/the_key_of_the_whole_site"])
    def test_nor_is_a_codec_with_a_key_of_its_own(self, get, logs, secret):
        get(put(user="ada"), SECRET_KEY=OLD_KEY, COOKIESESSION_CODEC=THIRD_KEY)
        keys = {"SECRET_KEY": secret, "SECRET_KEY_FALLBACKS": [OLD_KEY]}
        assert (get(COOKIESESSION_CODEC=THIRD_KEY, **keys).result, logs()) == ({"user": "ada"}, [])

    @pytest.mark.parametrize("old", [["dev"], [b" " * 32], [None], OLD_KEY])
    def test_nor_is_what_cannot_have_been_the_codecs_key(self, get, logs, old):
        assert (get(COOKIESESSION_CODEC=KEY, SECRET_KEY_FALLBACKS=old).status, logs()) == (200, [])

    def test_flasks_argument_counts_unless_the_middleware_writes_the_cookie(self, logs):
        app = flask_client.stock(SECRET_KEY_FALLBACKS=[OLD_KEY])
        app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, SignedCodec(KEY, fallbacks=[OLD_KEY]))
        CookieSession(app, KEY)
        assert logs() == []
        CookieSession(flask_client.stock(SECRET_KEY_FALLBACKS=[OLD_KEY]), KEY)
        assert len(logs()) == 1


class TestCompressingAnEncryptedSession:
    WHOLE = CookieSessionConfig(compress=True)

    @pytest.mark.parametrize(
        "encrypting", [{"COOKIESESSION_ENCRYPT": True}, {"COOKIESESSION_CODEC": PrivateCodec(KEY)}]
    )
    @pytest.mark.parametrize(
        ("compress", "config", "named"),
        [
            (True, None, "COOKIESESSION_COMPRESS = True"),
            (1, CookieSessionConfig(), "COOKIESESSION_COMPRESS = True"),
            (None, WHOLE, "the config's compress=True"),
            (None, lambda host: CookieSessionConfig(compress=True), "the config's compress=True"),
        ],
    )
    def test_as_a_whole_is_logged(self, get, logs, encrypting, compress, config, named):
        get(COOKIESESSION_COMPRESS=compress, COOKIESESSION_CONFIG=config, **encrypting)
        (message,) = logs()
        assert named in message
        assert "Use 'separately'" in message

    @pytest.mark.parametrize(
        ("encrypt", "compress"), [(False, True), (True, "separately"), (True, False), (True, None)]
    )
    def test_any_other_way_is_not(self, get, logs, encrypt, compress):
        get(COOKIESESSION_ENCRYPT=encrypt, COOKIESESSION_COMPRESS=compress)
        assert logs() == []


def test_a_misspelt_setting_that_comes_after_the_extension_is_logged_once(logs):
    client = (app := flask_client.ours()).test_client()
    app.config.update(COOKIESESSION_ENCRIPT=True, COOKIESESSION_COMPRESS=False, OTHER=1)
    for number in range(2):
        assert flask_client.log_in(client).status_code == 200
        app.config[f"OTHER_{number}"] = 1
    (message,) = logs()
    assert message.startswith("COOKIESESSION_ENCRIPT is not a setting")


@pytest.mark.parametrize(
    "url",
    [
        f"redis://:{PASSWORD}@cache.example.com:6379/0",
        f"rediss://cache.example.com/0?password={PASSWORD}",
        f"unix:///run/redis.sock?password={PASSWORD}",
        "redis://keyvalues",
        "redis://cache.internal.example/sessions",
    ],
)
class TestAUrlInPlaceOfAList:
    @staticmethod
    def assert_points_to_from_url(error, url):
        assert "RedisRevocations.from_url(url)" in str(error)
        assert url.partition("://")[2] not in str(error)
        assert (error.__cause__, error.__context__) == (None, None)

    def test_as_a_setting(self, get, url):
        with pytest.raises(ConfigError, match=r"^COOKIESESSION_REVOCATIONS") as caught:
            get(COOKIESESSION_REVOCATIONS=url)
        self.assert_points_to_from_url(caught.value, url)

    @pytest.mark.parametrize(
        "adapter_class", [CookieSessionMiddleware, asgi.CookieSessionMiddleware, CookieSession]
    )
    def test_as_an_argument(self, adapter_class, url):
        with pytest.raises(ConfigError, match=r"^revocations") as caught:
            adapter_class(flask_client.stock(), KEY, revocations=url)
        self.assert_points_to_from_url(caught.value, url)

    def test_djangos_debug_page_does_not_show_it(self, url):
        request = RequestFactory().get("/", COOKIESESSION_REVOCATIONS=url)  # As runserver does.
        with override_settings(COOKIESESSION_REVOCATIONS=url, DEBUG=True):
            try:
                WSGIHandler()
            except ConfigError:
                kind, error, traceback = sys.exc_info()
            page = ExceptionReporter(request, kind, error, traceback.tb_next).get_traceback_html()
        assert "from_url" in page
        assert url.partition("://")[2] not in page
