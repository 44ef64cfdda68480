"""No key, cookie or session value gets into an error report or another middleware's cookie."""

import base64
import random
import string
import traceback

import pytest
from django.core import mail
from django.core.handlers.wsgi import WSGIHandler
from django.test import override_settings
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.sessions import SessionMiddleware
from starlette.responses import JSONResponse
from starlette.routing import Mount, Route
from starlette.testclient import TestClient

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    CookieSessionError,
    CookieSessionMiddleware,
    Key,
    PrivateCodec,
    SignedCodec,
    asgi,
    decode_record,
)
from cookiesession.legacy import FlaskCookies
from cookiesession.testing import make_cookie, read_cookie

from ..harness import KEY, Browser, call_wsgi, noise

# Reports quote source lines, so these are made and not spelled out.
SECRET, PRIVATE = noise(43, seed=1), noise(12, seed=2)


def crash(request):
    raise ZeroDivisionError


@pytest.fixture(params=["page", "mail"])
def report(request):
    """A function that gives what Django reports about one request that fails."""

    def run(view, wrap=lambda app: app, cookie=None, **settings):
        mail.outbox = []
        with override_settings(
            DEBUG=request.param == "page",
            ADMINS=[("", "admin@example.com")],
            EMAIL_BACKEND="django.core.mail.backends.locmem.EmailBackend",
            **settings,
        ):
            extra = {"test.view": view, "HTTP_ACCEPT": "text/html"}
            reply = call_wsgi(wrap(WSGIHandler()), cookie, **extra)
        text = reply.body.decode() if request.param == "page" else mail.outbox[0].body
        assert (reply.status, "SESSION_ENGINE" in text) == (500, True)
        return text

    return run


@pytest.mark.parametrize("setting", [SECRET, SECRET.encode()], ids=["text", "bytes"])
def test_a_secret_in_the_codec_setting_works_and_is_masked(report, setting):
    seen = []
    value = make_cookie({"n": 1}, SECRET, CookieSessionConfig(name="sessionid"))
    text = report(
        lambda request: (seen.append(request.session["n"]), crash(request)),
        cookie=f"sessionid={value}",
        COOKIESESSION_CODEC=setting,
    )
    assert (seen, "COOKIESESSION_CODEC" in text, SECRET in text) == ([1], True, False)
