"""No key, cookie or session value gets into an error report or another middleware's cookie."""

import base64
import sys
import traceback

import django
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

import cookiesession.django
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

from ..support.calls import call_wsgi
from ..support.samples import KEY, noise, random_secrets
from ..support.sites import Browser
from ..support.stock_cookies import from_django

# Reports quote source lines, so these are made and not spelled out.
SECRET, PRIVATE = noise(43, seed=1), noise(12, seed=2)
OUTBOX = "django.core.mail.backends.locmem.EmailBackend"
MAIL = (
    {"ADMINS": ["admin@example.com"], "MAILERS": {"default": {"BACKEND": OUTBOX}}}
    if django.VERSION >= (6, 1)
    else {"ADMINS": [("", "admin@example.com")], "EMAIL_BACKEND": OUTBOX}
)


def crash(request):
    raise ZeroDivisionError


@pytest.fixture(params=["page", "mail"])
def report(request):
    """A function that gives what Django reports about one request that fails."""

    def run(view, wrap=lambda app: app, cookie=None, **settings):
        mail.outbox = []
        with override_settings(DEBUG=request.param == "page", **MAIL, **settings):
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


@pytest.mark.parametrize(
    "text",
    [
        "myproject.security.sessions.make_codec()",
        "myproject.security.sessions.make_codec('north', private=True)",
        "my.app.core.db.v2.s3.get_codec(a, b)",
        "myproject.security.sessions.CODECS[0]",
        "myproject.security.sessions.CODEC,",
        "'myproject.security.sessions.CODEC'",
        "myproject/security/sessions.py:CODEC",
        "myproject/security/sessions/SessionCodec",
        "myproject\\security\\sessions\\codec.py",
        "myproject.security.sessions#session_codec",
        "myproject.security.sessions->session_codec",
        "{myproject.security.sessions.SESSION_CODEC}",
        "myproject,security,sessions,session_codec",
        "make_the_codec_for_the_production_site()",
        "PrivateCodec(Key.from_env('SESSION_KEY'))",
    ],
)
def test_a_mistyped_path_is_never_a_key(text):
    with (
        override_settings(COOKIESESSION_CODEC=text),
        pytest.raises(ConfigError, match=r"^COOKIESESSION_CODEC .*dotted path") as caught,
    ):
        WSGIHandler()
    assert text not in str(caught.value)


def test_a_random_secret_is_never_taken_for_a_path():
    for secret in [*random_secrets(100), KEY, "Tea, toast and jam. Then a walk by the river."]:
        with override_settings(COOKIESESSION_CODEC=secret, SESSION_COOKIE_NAME="session"):
            assert cookiesession.django.SessionStore(make_cookie({"n": 1}, secret))["n"] == 1


def variables(error):
    """What a report would show of our frames, in the error and in those behind it."""
    shown = []
    while error is not None:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            if frame.f_globals["__name__"].startswith("cookiesession"):
                shown.append(repr(frame.f_locals))
        error = error.__cause__ or error.__context__
    return "".join(shown)


@pytest.mark.parametrize("value", [noise(9000), object()], ids=["oversize", "unstorable"])
def test_a_session_that_cannot_be_saved_is_not_in_the_report(report, value):
    def view(request):
        request.session.update({"card": [PRIVATE], "bad": value})
        request.session.save()

    assert PRIVATE not in report(view, COOKIESESSION_CODEC=PrivateCodec(KEY))


def save_too_much(session):
    session.update({"card": PRIVATE, "text": noise(9000)})
    with pytest.raises(CookieSessionError) as caught:
        session.save()
    session.clear()
    return caught.value


def test_the_error_from_save_holds_no_data(adapter, codec):
    assert PRIVATE not in variables(Browser(adapter, codec).ask(save_too_much))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: Key.derive_from(PRIVATE),
        lambda: Key.from_env(PRIVATE + SECRET),
        lambda: PrivateCodec(SECRET, fallbacks=[PRIVATE]),
        lambda: SignedCodec(KEY, fallbacks=SECRET),
        lambda: FlaskCookies(SECRET, max_age=0),
        lambda: CookieSessionMiddleware(id, SECRET, {}),
        lambda: asgi.CookieSessionMiddleware(id, SECRET, validate=1),
        lambda: make_cookie({"card": PRIVATE, "bad": object()}, SECRET),
        lambda: read_cookie(PRIVATE, SECRET),
        lambda: decode_record(base64.b64encode(f"[1,{PRIVATE}".encode()).decode()),
    ],
)
def test_no_error_of_ours_holds_a_key_or_data(mistake):
    with pytest.raises(CookieSessionError) as caught:
        mistake()
    assert PRIVATE not in variables(caught.value)
    assert SECRET not in variables(caught.value)


@pytest.mark.parametrize("size", [0, 5000], ids=["whole", "split"])
def test_the_wsgi_middlewares_session_and_cookie_are_masked(report, size):
    browser = Browser("wsgi", KEY, max_cookie_bytes=8000)
    browser.put(card=PRIVATE, text=noise(size))
    config = CookieSessionConfig(max_cookie_bytes=8000)
    cookie = "; ".join(f"{name}={value}" for name, value in browser.jar.items())
    text = report(crash, lambda app: CookieSessionMiddleware(app, KEY, config), cookie)
    assert "cookiesession.session" in text
    assert not any(secret in text for secret in [PRIVATE, *(v[:40] for v in browser.jar.values())])


def test_an_outer_session_middleware_keeps_its_own_session():
    def outer(request):
        request.session.setdefault("user", request.query_params.get("user"))
        return JSONResponse(request.session)

    def inner(request):
        request.session["card"] = PRIVATE
        return JSONResponse(request.session)

    ours = Middleware(
        asgi.CookieSessionMiddleware, PrivateCodec(KEY), CookieSessionConfig(name="vault")
    )
    app = Starlette(
        routes=[Route("/", outer), Mount("/vault", routes=[Route("/", inner)], middleware=[ours])],
        middleware=[Middleware(SessionMiddleware, KEY)],
    )
    client = TestClient(app, "https://testserver")
    client.get("/?user=ada")
    assert client.get("/vault/").json() == {"card": PRIVATE}
    assert client.get("/").json() == {"user": "ada"}


def test_without_a_clash_outer_middleware_sees_what_the_router_adds():
    async def outer(scope, receive, send):
        await inner(scope, receive, send)
        seen.append(scope["path_params"])

    seen = []
    app = Starlette(routes=[Route("/{page}", lambda request: JSONResponse(None))])
    inner = asgi.CookieSessionMiddleware(app, KEY)
    TestClient(outer).get("/home")
    assert seen == [{"page": "home"}]


@pytest.mark.except_for("django")  # It answers with a report, as below.
def test_an_error_in_validate_passes_no_frame_that_holds_data(adapter):
    cookie = f"session={make_cookie({'card': PRIVATE}, PrivateCodec(KEY))}"
    with pytest.raises(ZeroDivisionError) as caught:
        Browser(adapter, PrivateCodec(KEY), validate=lambda record: 1 / 0).get(cookie=cookie)
    assert PRIVATE not in variables(caught.value)
    assert variables(caught.value).count(cookie) <= 1  # The middleware's own frame has the request.


def test_an_error_in_validate_is_reported_without_the_data(report):
    value = make_cookie({"card": PRIVATE}, PrivateCodec(KEY), CookieSessionConfig(name="sessionid"))
    options = {"COOKIESESSION_CODEC": PrivateCodec(KEY), "COOKIESESSION_VALIDATE": crash}
    assert PRIVATE not in report(id, cookie=f"sessionid={value}", **options)


def test_the_middleware_loads_no_framework_in_order_to_mask_or_wrap_it(monkeypatch):
    for name in ("django.views.debug", "litestar"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    asgi.CookieSessionMiddleware(id, KEY)
    assert {"django.views.debug", "litestar"}.isdisjoint(sys.modules)


@pytest.mark.parametrize(
    "middleware", ["cookiesession.django", "django.contrib.sessions.middleware"]
)
def test_an_outage_in_validate_shows_no_cookie(report, middleware):
    value = make_cookie({"n": 1}, KEY, CookieSessionConfig(name="sessionid"))
    options = {"COOKIESESSION_CODEC": KEY, "COOKIESESSION_VALIDATE": crash}
    options["MIDDLEWARE"] = [f"{middleware}.SessionMiddleware"]
    assert value[-43:] not in report(id, cookie=f"sessionid={value}", **options)


def test_a_stock_cookie_under_an_earlier_name_is_masked(report):
    value = from_django(KEY, {"user": "ada"})
    config = CookieSessionConfig(previous=[CookieSessionConfig(name="sessionid")])
    options = {
        "COOKIESESSION_CONFIG": config,
        "MIDDLEWARE": ["cookiesession.django.SessionMiddleware"],
    }
    assert value not in report(crash, cookie=f"sessionid={value}", **options)
