import base64
import copy
import pickle
import random
import string
import uuid
import warnings

import pytest
from starlette.datastructures import Secret

from cookiesession import ConfigError, CookieSessionMiddleware, Key, PrivateCodec, SignedCodec
from cookiesession.legacy import FlaskCookies
from cookiesession.testing import make_cookie, read_cookie

from .support.flask_client import stock_flask_cookie
from .support.samples import KEY, OLD_KEY, random_secrets


@pytest.mark.parametrize(
    "text",
    [f"{KEY}\n", f"{KEY}\r\n", f"  {KEY}\t", f"\ufeff{KEY}", f" \ufeff {KEY}\n", f"ï»¿{KEY}"],
)
def test_text_gives_the_same_key_however_it_was_saved(text, monkeypatch):
    monkeypatch.setenv("SESSION_KEY", text)
    assert Key.derive_from(text) == Key.from_env("SESSION_KEY") == Key.derive_from(KEY)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_a_utf_16_file_read_by_a_shell(encoding, monkeypatch):
    without_nuls = f"\ufeff{KEY}\r\n".encode(encoding).replace(b"\0", b"")
    monkeypatch.setenv("SESSION_KEY", without_nuls.decode("utf-8", "surrogateescape"))
    assert Key.from_env("SESSION_KEY") == Key.derive_from(KEY)


def test_bytes_are_exact():
    assert Key.derive_from(KEY.encode()) == Key.derive_from(KEY)
    assert Key.derive_from(KEY.encode() + b"\n") != Key.derive_from(KEY)


def test_keys_differ():
    keys = {Key.generate(), Key.generate(), Key.derive_from(KEY), Key.derive_from(OLD_KEY)}
    assert len(keys) == 4
    assert Key.derive_from(KEY) != KEY


def test_compare_digest_alone_judges_whether_keys_are_equal(monkeypatch):
    """The time that `==` takes on bytes tells how many of them match.

    So this reverses the answers of `compare_digest`, and expects those of the keys to follow.
    """
    monkeypatch.setattr("hmac.compare_digest", lambda one, other: one != other)
    assert Key.derive_from(KEY) != Key.derive_from(KEY)
    assert Key.derive_from(KEY) == Key.derive_from(OLD_KEY)


@pytest.mark.parametrize(
    "secret", ["", b"", " " * 40, "x" * 31, b"x" * 31, "x" * 31 + "\n", None, 7]
)
@pytest.mark.parametrize(
    "use",
    [Key.derive_from, SignedCodec, PrivateCodec, lambda key: CookieSessionMiddleware(id, key)],
)
def test_a_bad_secret_says_how_to_make_a_key(secret, use):
    with pytest.raises(ConfigError, match="cookiesession keygen") as caught:
        use(secret)
    assert "xxx" not in str(caught.value)
    assert isinstance(caught.value, ValueError)


def test_32_bytes_are_enough():
    assert Key.derive_from("é" * 16) == Key.derive_from("é".encode() * 16)


@pytest.mark.parametrize("name", ["SESSION_KEY", "A_VERY_LONG_NAME_OF_A_SESSION_KEY_VARIABLE"])
@pytest.mark.parametrize("value", [None, "", "short"])
def test_from_env_names_the_variable(monkeypatch, name, value):
    monkeypatch.delenv(name, raising=False)
    if value is not None:
        monkeypatch.setenv(name, value)
    with pytest.raises(ConfigError, match=f"{name} is .*cookiesession keygen"):
        Key.from_env(name)


def test_from_env_does_not_echo_a_secret_given_as_the_name():
    with pytest.raises(ConfigError) as caught:
        Key.from_env(KEY)
    assert KEY not in str(caught.value)


def test_repr_holds_nothing():
    assert repr(Key.derive_from(KEY)) == "<Key>"


SECRET = "Zk3v8Qp1LmN7xT2aB9cD4eF6gH0jK5sW-x_Yq7uIo2E"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((form % SECRET, "quotes") for form in ['"%s"', "'%s'", "\u201c%s\u201d", "b'%s'"]),
        ('"django-insecure-x!7@k#2$m%9^q&4*z(1-w_8=e+5)r0t3y6u"', "quotes"),
        (f"SESSION_KEY={SECRET}", "variable's name"),
        (f'export SESSION_KEY="{SECRET}"', "variable's name"),
        (f"{SECRET} # production", "comment"),
        (f"{SECRET}\\n", "line break"),
        ("/run/secrets/myapp_production_session_key", "path"),
        ('"/run/secrets/myapp_production_session_key"', "path"),
        ("./secrets/production/session_key.txt", "path"),
        ("secrets/production/myapp/session_key", "path"),
        ("C:\\ProgramData\\Docker\\secrets\\session_key", "path"),
        ("op://production/myapp/session_key/password", "URL"),
        ("${SESSION_KEY_FROM_THE_PRODUCTION_VAULT}", "variable"),
        ("$SESSION_KEY_FROM_THE_PRODUCTION_VAULT", "variable"),
        ("%SESSION_KEY_FROM_THE_PRODUCTION_VAULT%", "variable"),
        ("SESSION_KEY_FROM_THE_PRODUCTION_VAULT", "variable"),
        ("$(cat /run/secrets/myapp_session_key)", "variable"),
        ("{{ vault_production_session_key }}", "placeholder"),
        ("<paste the production session key here>", "placeholder"),
    ],
)
def test_a_slip_warns_and_derives_the_key_that_it_always_did(monkeypatch, text, cause):
    monkeypatch.setenv("SESSION_KEY", f"{text}\n")
    with pytest.warns(
        UserWarning, match=f"^The environment variable SESSION_KEY .*{cause}"
    ) as seen:
        assert Key.from_env("SESSION_KEY") == Key.derive_from(text.encode())
    (warning,) = seen
    shown = warnings.formatwarning(warning.message, UserWarning, warning.filename, warning.lineno)
    assert text[13:25] not in shown
    assert warning.filename != __file__  # A caller's line may spell the secret out.


RAW = random.Random(1).randbytes(64)
GENERATED = {
    "keygen": SECRET,
    "hex": RAW[:24].hex(),
    "base64": base64.b64encode(RAW[:32]).decode(),
    "wrapped base64": base64.encodebytes(RAW).decode().strip(),
    "uuid": str(uuid.UUID(bytes=RAW[:16])),
    "django": "django-insecure-x!7@k#2$m%9^q&4*z(1-w_8=e+5)r0t3y6u@b^5n!c8d$f2g&h",
}
PASSWORD = "r7{Lq!0z]V^e;2Kx<9m|Tw$4b~Hn?8Yc"


def assert_warns_of_more_than_the_key(text, secret):
    with pytest.warns(UserWarning, match=r"^fallbacks\[0\] .*Give the key alone") as seen:
        codec = SignedCodec(KEY, fallbacks=[text])
    assert not any(secret[n : n + 6] in str(seen[0].message) for n in range(len(secret) - 5))
    assert read_cookie(make_cookie({"n": 1}, text.encode()), codec).data == {"n": 1}


@pytest.mark.parametrize("secret", GENERATED.values(), ids=GENERATED)
@pytest.mark.parametrize(
    "form",
    [
        "key=%s",
        "cookie_signing=%s",
        "- value: %s",
        '{"k": "%s"}',
        "# made 2030-01-02 for production\n%s",
        "%s\nDEBUG=1",
        "%s,",
        "%s // the new one",
        "<string>%s</string>",
        "\x1b[32m%s\x1b[0m",
        "%s\u200b",
    ],
)
def test_a_generated_key_with_anything_around_it_warns(form, secret):
    assert_warns_of_more_than_the_key(form % secret, secret)


@pytest.mark.parametrize(
    "text",
    [
        f"session_key={PASSWORD}",
        f'{{"secret": "{PASSWORD}"}}',
        f"# the session key\n{PASSWORD}",
        f"{PASSWORD[:16]}\u200b{PASSWORD[16:]}",
        f'"{KEY}"',
        f"APP_KEY={KEY}",
    ],
)
def test_a_password_with_a_label_or_an_invisible_character_warns(text):
    assert_warns_of_more_than_the_key(text, PASSWORD)


@pytest.mark.parametrize("form", ["session_key=%s", "key: %s", '{"key": "%s"}', "%s;"])
def test_a_file_that_an_app_could_always_start_with_only_warns(tmp_path, form):
    (path := tmp_path / "key").write_text(f"{form % SECRET}\n")
    with pytest.warns(UserWarning, match="^The file .*key' holds more than the key"):
        assert Key.from_file(path) == Key.derive_from((form % SECRET).encode())


@pytest.mark.filterwarnings("error")
def test_a_generated_key_alone_or_behind_a_prefix_does_not_warn():
    for secret in [*GENERATED.values(), PASSWORD, f"prod-{SECRET}", f"Keku={SECRET}"]:
        assert Key.derive_from(secret) == Key.derive_from(secret.encode())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "symbols", ["!@#$%^&*", "!@.-_*", "!@#$%&*()-_=+[]{}<>:?", f"{string.punctuation} "]
)
def test_a_password_managers_secret_never_warns(symbols):
    source, alphabet = random.Random(0), string.ascii_letters + string.digits + symbols
    for length in [*range(34, 129)] * 20:
        assert Key.derive_from("".join(source.choices(alphabet, k=length)))


def test_a_random_secret_never_warns():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert all(Key.derive_from(secret) for secret in random_secrets(2000))


@pytest.mark.parametrize("ending", ["", "\n", "\r\n", " \r\n\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_file_however_it_was_saved(tmp_path, encoding, ending):
    (path := tmp_path / "key").write_bytes(f"{SECRET}{ending}".encode(encoding))
    assert Key.from_file(path) == Key.from_file(str(path)) == Key.derive_from(SECRET)


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (None, "cannot be read"),
        (b"", "is empty"),
        ("\r\n".encode("utf-16"), "is empty"),
        (b"short", "is too short"),
        (f"{SECRET}\n{SECRET}\n".encode(), "is ambiguous"),
        (f'"{SECRET}" \r\n'.encode(), "is ambiguous"),
        (f"SESSION_KEY={SECRET}".encode(), "is ambiguous"),
        (f"{SECRET} # production".encode(), "is ambiguous"),
        (f"# production\n{SECRET}".encode(), "is ambiguous"),
        (f"{SECRET}\u200b".encode(), "is ambiguous"),
        (b"/run/secrets/myapp_production_session_key", "is ambiguous"),
        (bytes(range(128, 160)), "is ambiguous"),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, problem):
    path = tmp_path / "key"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(ConfigError, match=f"key' {problem}") as caught:
        Key.from_file(path)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("path", [SECRET, f"/{SECRET}", 0])
def test_a_secret_given_as_the_path_is_not_echoed(path):
    with pytest.raises(ConfigError, match="path") as caught:
        Key.from_file(path)
    assert SECRET not in str(caught.value)


def test_starlettes_secret(mode):
    codec = mode(Secret(KEY), fallbacks=[Secret(OLD_KEY), FlaskCookies(Secret("dev"))])
    for value in (make_cookie({"n": 1}, mode(OLD_KEY)), stock_flask_cookie("dev", {"n": 1})):
        assert read_cookie(value, codec).data == {"n": 1}
    assert read_cookie(make_cookie({"n": 1}, Secret(KEY)), KEY).data == {"n": 1}


def test_a_key_that_an_earlier_release_pickled_still_loads():
    pickled = bytes.fromhex(
        "80049588000000000000008c12636f6f6b696573657373696f6e2e6b657973948c034b65799493942981944e7d"
        "94288c0b5f656e6372797074696f6e944320770fca0fcb09d294cc852990bb8ee31c21bf0288d55e4cf8fb7c13"
        "17e878e959948c085f7369676e696e679443209fee2103dd233ede634016a91537805652e383875b288bb7fccb"
        "b3bb7c8992b294758694622e"
    )
    key = pickle.loads(pickled)
    for mode in (SignedCodec, PrivateCodec):
        assert read_cookie(make_cookie({"n": 1}, mode(KEY)), mode(key)).data == {"n": 1}
    assert pickle.dumps(key, protocol=4) == pickled  # So that release loads ours too.


def test_a_codec_can_be_copied_but_not_pickled():
    codec = PrivateCodec(KEY, fallbacks=[SignedCodec(OLD_KEY), FlaskCookies("dev")])
    twin = copy.deepcopy(codec)
    for value in (make_cookie({"n": 1}, codec), make_cookie({"n": 1}, OLD_KEY)):
        assert read_cookie(value, twin).data == {"n": 1}
    for each in (codec, twin):
        with pytest.raises(TypeError, match="pickle"):
            pickle.dumps(each)


@pytest.mark.parametrize("secret", [SECRET, SECRET[:32], RAW[:16].hex().upper()])
@pytest.mark.parametrize("read", [Key.from_env, Key.from_file])
def test_no_kind_of_secret_is_echoed_when_given_in_place_of_its_source(read, secret):
    with pytest.raises(ConfigError) as caught:
        read(secret)
    assert secret not in str(caught.value)


def test_a_secret_with_a_slash_is_not_taken_for_a_path():
    secret = f"{SECRET[:20]}/{SECRET[20:]}"
    with pytest.raises(ConfigError, match=r"^The file given by path cannot be read"):
        Key.from_file(secret)


@pytest.mark.parametrize(
    ("read", "source"),
    [
        (Key.from_env, "noSuchVariable"),
        (Key.from_file, "k7Qx2"),
        (Key.from_file, "missing/secrets/production/session_key"),
    ],
)
def test_a_missing_source_that_cannot_be_a_secret_is_named(read, source):
    with pytest.raises(ConfigError, match=source):
        read(source)


@pytest.mark.parametrize("name", [None, 7, b"SESSION_KEY"])
def test_from_env_wants_a_name_as_text(name):
    with pytest.raises(ConfigError, match=r"^The variable given by name is not set"):
        Key.from_env(name)


@pytest.mark.parametrize("read", [Key, Key.from_file])
def test_a_refused_secret_is_in_none_of_our_frames(read):
    with pytest.raises(ConfigError) as caught:
        read(SECRET[:31] if read is Key else SECRET)
    ours = [frame.locals for frame in caught.traceback if "cookiesession" in frame.path.parts]
    assert ours
    assert SECRET[:31] not in repr(ours)
