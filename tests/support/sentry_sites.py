"""Sites that fail in each way under the real Sentry SDK. It patches every framework for good, so
call this module's functions in a process of their own.

The app's own functions here keep no session value in a variable. So any that Sentry finds is ours.
"""

import contextlib
import functools
import json
import logging
import os
from dataclasses import replace
from fractions import Fraction

import flask
import sentry_sdk
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import StreamingHttpResponse
from django.test import override_settings
from sentry_sdk.integrations.asgi import SentryAsgiMiddleware
from sentry_sdk.integrations.logging import LoggingIntegration
from sentry_sdk.integrations.wsgi import SentryWsgiMiddleware
from starlette.applications import Starlette
from starlette.responses import StreamingResponse
from starlette.routing import Route

from cookiesession import CookieSessionMiddleware, PrivateCodec, asgi
from cookiesession.flask import CookieSession
from cookiesession.testing import make_cookie

from . import django_site
from .calls import call_asgi, call_wsgi
from .revocations import CONFIG, InMemory
from .samples import noise

# Events quote source lines, so these are made and not spelled out.
SECRET, STORED, WRITTEN = noise(43, seed=1), noise(12, seed=2), noise(12, seed=3)
NAME = "shop"  # Sentry hides a cookie with "session" in its name.
sent, broken = [], set()


class Broken(Exception):
    pass


class InMemoryTransport(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        sent.extend(json.loads(item.get_bytes()) for item in envelope.items)


def set_up():
    for name in [name for name in os.environ if name.startswith("SENTRY_")]:
        del os.environ[name]
    django_site.configure(":memory:")


@functools.lru_cache(maxsize=1)  # It starts again only when the argument changes.
def start_sentry(with_logs):
    """Sentry's defaults. `with_logs` also makes an event of each warning or error in the log."""
    logs = [LoggingIntegration(event_level=logging.WARNING)] if with_logs else []
    sentry_sdk.init(transport=InMemoryTransport(), integrations=logs)
    assert {"django", "flask", "starlette"} <= sentry_sdk.get_client().integrations.keys()


# The app's own code. Each part raises if its name is in `broken`.


def reach(part):
    if part in broken:
        raise Broken(part)


class OwnCodec(PrivateCodec):
    def encode(self, payload, name):
        if "encode" in broken:
            del payload
        reach("encode")
        return super().encode(payload, name)

    def decode(self, value, name):
        reach("decode")
        return super().decode(value, name)


class OwnStore(InMemory):
    def is_revoked(self, id):
        reach("store, on the way out" if self.jobs else "store, on arrival")
        return super().is_revoked(id)

    def revoke(self, id, until):
        reach("store, at a logout")
        super().revoke(id, until)


def validate(record):
    reach("validate")
    return True


def convert(value):
    reach("convert")
    return str(value)


def view(session):
    """Uses the session, and gives the response's body."""
    if "store, at a logout" in broken:
        session.flush()
    else:
        session.setdefault("cart", []).append(WRITTEN)
    if "missing key" in broken:
        del session["missing"]
    if "convert" in broken:
        session["cart"].append(Fraction(1, 3))
    if "too large" in broken:
        session["pad"] = noise(9000)
    if "unstorable" in broken:
        session["cart"].append({object(): WRITTEN})
    if "save()" in broken:
        session.save()
    reach("view")
    return body(session)


def body(session):
    """The session is among its variables, as in a view that streams from it."""
    reach("first chunk")
    yield b"one"
    reach("later chunk")
    yield b"two"


async def async_chunks(chunks):
    for chunk in chunks:
        yield chunk


# Each site takes the arguments of our middleware, and answers one request.


def over_wsgi(app, cookie, **extra):
    return call_wsgi(app, f"{NAME}={cookie}", **extra)


def over_asgi(app, cookie, **extra):
    headers = [(b"host", b"127.0.0.1"), (b"cookie", f"{NAME}={cookie}".encode())]
    return call_asgi(app, headers, **extra)


def wsgi_site(cookie, **options):
    def app(environ, start_response):
        start_response("200 OK", [])
        return view(environ["cookiesession"])

    return over_wsgi(SentryWsgiMiddleware(CookieSessionMiddleware(app, **options)), cookie)


def asgi_site(cookie, **options):
    async def app(scope, receive, send):
        chunks = view(scope["cookiesession"])
        await send({"type": "http.response.start", "status": 200})
        for chunk in chunks:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        await send({"type": "http.response.body"})

    ours = asgi.CookieSessionMiddleware(app, **options)
    return over_asgi(SentryAsgiMiddleware(ours, asgi_version=3), cookie)


def starlette_site(cookie, **options):
    async def page(request):
        return StreamingResponse(async_chunks(view(request.session)))

    app = Starlette(routes=[Route("/run/", page)])
    app.add_middleware(asgi.CookieSessionMiddleware, **options)
    return over_asgi(app, cookie)


def flask_app():
    app = flask.Flask(__name__)
    app.add_url_rule("/run/", "run", lambda: view(flask.session._get_current_object()))
    return app


def flask_site(cookie, **options):
    CookieSession(app := flask_app(), **options)
    return over_wsgi(app, cookie)


def layered_flask_site(cookie, codec, config, **checks):
    """The extension makes the checks, on a session that the middleware has opened."""
    CookieSession(app := flask_app(), codec, config, **checks)
    app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, codec, replace(config, convert=None))
    return over_wsgi(app, cookie)


def django_settings(middleware, options):
    named = {f"COOKIESESSION_{name.upper()}": value for name, value in options.items()}
    return override_settings(MIDDLEWARE=[f"{middleware}.SessionMiddleware"], **named)


def django_wsgi_site(cookie, middleware="cookiesession.django", **options):
    def page(request):
        return StreamingHttpResponse(view(request.session))

    with django_settings(middleware, options):
        return over_wsgi(WSGIHandler(), cookie, **{"test.view": page})


def django_engine_site(cookie, codec, validate, **_):
    """Under Django's own middleware, which can have no config and no list."""
    middleware = "django.contrib.sessions.middleware"
    with override_settings(SESSION_COOKIE_NAME=NAME):
        return django_wsgi_site(cookie, middleware, codec=codec, validate=validate)


def django_asgi_site(cookie, **options):
    async def page(request):
        return StreamingHttpResponse(async_chunks(view(request.session)))

    with django_settings("cookiesession.django", options):
        return over_asgi(ASGIHandler(), cookie, path="/async/", **{"test.view": page})


SITES = {
    "wsgi": wsgi_site,
    "asgi": asgi_site,
    "starlette": starlette_site,
    "flask": flask_site,
    "flask under the middleware": layered_flask_site,
    "django, engine alone": django_engine_site,
    "django, wsgi": django_wsgi_site,
    "django, asgi": django_asgi_site,
}


def report_on(site, parts, with_logs):
    """Break `parts` for one request. Gives all that Sentry was sent, and the cookie."""
    start_sentry(with_logs)
    sent.clear()
    broken.clear()
    broken.update(parts)
    config = replace(CONFIG, name=NAME, convert=convert if "convert" in broken else None)
    codec = (OwnCodec if broken & {"encode", "decode"} else PrivateCodec)(SECRET)
    cookie = make_cookie({"cart": [STORED]}, PrivateCodec(SECRET), config)
    with contextlib.suppress(Exception):  # As a server would, once Sentry has seen it.
        SITES[site](cookie, codec=codec, config=config, validate=validate, revocations=OwnStore())
    sentry_sdk.flush()
    return sent, cookie
