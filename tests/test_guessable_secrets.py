"""Secrets that can be guessed are logged at start-up, and still work."""

import base64
import logging
import random
import string
import subprocess
import sys
import uuid

import flask
import pytest
from django.test import override_settings

from cookiesession import CookieSessionMiddleware, Key, PrivateCodec, SignedCodec
from cookiesession.django import SessionMiddleware
from cookiesession.flask import CookieSession
from cookiesession.testing import read_cookie

from .support.django_site import SECRET
from .support.samples import KEY, OLD_KEY, random_secrets

PLACEHOLDER = "your-secret-key-here-change-in-production"


@pytest.fixture(autouse=True)
def nothing_logged_yet(monkeypatch):
    monkeypatch.setattr("cookiesession.keys._logged_as_guessable", set())


@pytest.mark.parametrize(
    "secret",
    [
        "a" * 32,
        "é" * 16,
        bytes(32),
        bytes(range(32)),
        "abc123" * 6,
        "changeme" * 4,
        "0123456789abcdef" * 4,
        "secret".ljust(32, "0"),
        "abcdefghijklmnopqrstuvwxyz012345",
        "qwertyuiopasdfghjklzxcvbnm123456",
        PLACEHOLDER,
        "django-insecure-change-me-in-production-please",
        "dev-secret-key-do-not-use-in-production-2024",
        "replace this with a long random string of at least 50 characters",
        "thisisaverysecretkeythatnobodycanguess",
        "supersecretkey12345678901234567890",
        "ThisIsMySuperSecretKeyForSessions",
        b"CHANGE_ME_TO_A_COMPLEX_RANDOM_SECRET",
        "cambia-esta-clave-secreta-en-produccion",
    ],
)
def test_words_and_patterns_are_logged(secret, logs):
    Key.derive_from(secret)
    (message,) = logs()
    assert message.startswith("key looks guessable")
    assert "cookiesession keygen" in message


def test_the_record_holds_none_of_the_secret(caplog):
    Key.derive_from(PLACEHOLDER)
    (record,) = caplog.records
    assert not any(PLACEHOLDER[n : n + 8] in repr(vars(record)) for n in range(30))


def test_it_derives_the_key_that_it_always_did(clock):
    clock.now = 1798120438
    released = (
        "s1.WzEsIlFTLVlMNWVvRks2U0dvSHdNRXJRdFEiLDE3OTgxMjA0MzcsMTc5ODEyMDQzNywxNzk5MzMwM"
        "DM3LG51bGwseyJuIjoxfV0.OGHoOqrXrgzGgDFyZdOMCYjkfiQk-8Z2wNoJKa1Br-E"
    )
    assert read_cookie(released, "a" * 32).data == {"n": 1}


def test_each_secret_is_logged_once_however_it_is_given(logs, monkeypatch):
    monkeypatch.setenv("SESSION_KEY", f"{PLACEHOLDER}\n")
    Key.from_env("SESSION_KEY")
    PrivateCodec(PLACEHOLDER, fallbacks=[SignedCodec(PLACEHOLDER.encode()), "a" * 32])
    CookieSessionMiddleware(id, "a" * 32)
    fields = [message.partition(" looks")[0] for message in logs()]
    assert fields == ["The environment variable SESSION_KEY", "fallbacks[1]"]


def test_flask_names_its_setting(logs):
    app = flask.Flask(__name__)
    app.secret_key = PLACEHOLDER
    CookieSession(app)
    (message,) = logs()
    assert message.startswith("SECRET_KEY looks guessable")


def test_django_names_its_setting(logs):
    with override_settings(SECRET_KEY_FALLBACKS=[PLACEHOLDER]):
        SessionMiddleware(id)
    (message,) = logs()
    assert message.startswith("SECRET_KEY_FALLBACKS looks guessable")


def test_a_random_secret_is_not_logged(logs):
    source = random.Random(0)
    secrets = [KEY, OLD_KEY, SECRET, *random_secrets(300)]
    for _ in range(1000):  # The shortest of each kind that is accepted.
        raw = source.randbytes(32)
        secrets += [raw, raw[:16].hex(), base64.urlsafe_b64encode(raw[:24])]
        secrets.append(str(uuid.UUID(bytes=raw[:16], version=4)))
        secrets.append("".join(source.choices(string.digits, k=32)))
    for secret in secrets:
        Key.derive_from(secret)
    assert logs() == []


@pytest.mark.parametrize("form", ["django-insecure-%s", f"{PLACEHOLDER}-%s", "%s" + "0" * 200])
def test_nor_is_one_with_words_or_padding_around_it(form, logs):
    source = random.Random(0)
    for _ in range(100):
        Key.derive_from((form % source.randbytes(16).hex()).encode())
    assert logs() == []


def logged_by(program):
    """In a new process, where our logger does not exist yet."""
    start = "import logging.config, cookiesession; logging.basicConfig()\n"
    command = [sys.executable, "-c", start + program]
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()


@pytest.mark.one_python
def test_a_later_dict_config_does_not_silence_our_logger():
    first, second = logged_by(
        "cookiesession.Key.derive_from('a' * 32)\n"
        "logging.config.dictConfig({'version': 1})\n"
        "logging.getLogger('cookiesession').warning('During a request.')"
    )
    assert first.startswith("WARNING:cookiesession:key looks guessable")
    assert second == "WARNING:cookiesession:During a request."


@pytest.mark.parametrize("exists", [False, True])
def test_a_start_up_warning_uses_the_apps_logger_but_makes_none(exists, monkeypatch, caplog):
    loggers = {}
    monkeypatch.setattr(logging.root.manager, "loggerDict", loggers)
    filtered = []
    if exists:
        logging.getLogger("cookiesession").addFilter(lambda record: not filtered.append(record))
    Key.derive_from(PLACEHOLDER)
    assert [record.name for record in caplog.records] == ["cookiesession"]
    assert len(filtered) == len(loggers) == exists
