"""Each library's session layer, set up to do the same work.

A `Layer` gives `run(view, cookie, times)`, which answers `times` requests and returns the last
Set-Cookie line, and `bare`, which does the same with no sessions. Their difference is the layer's
cost: building requests and responses is the framework's, and is not counted.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from wsgiref.util import setup_testing_defaults

import flask
from beaker.middleware import SessionMiddleware as BeakerMiddleware
from django.contrib.sessions.middleware import SessionMiddleware as DjangoMiddleware
from django.core.handlers.wsgi import WSGIHandler, WSGIRequest
from django.http import HttpResponse
from django.test import override_settings
from starlette.middleware.sessions import SessionMiddleware as StarletteMiddleware

from cookiesession import CookieSessionMiddleware, PrivateCodec, SignedCodec, asgi
from cookiesession.django import SessionMiddleware
from cookiesession.flask import CookieSession

from ..support.samples import KEY

ENGINE = "cookiesession.django"
STOCK_DJANGO = "django.contrib.sessions.backends.signed_cookies"
ENVIRON = {"PATH_INFO": "/run/"}
setup_testing_defaults(ENVIRON)


@dataclass
class Layer:
    run: Callable
    bare: Callable | None = None
    settings: object = field(default_factory=contextlib.nullcontext)


def drive_wsgi(app):
    def run(view, cookie, times):
        sent = []

        def start_response(status, headers, exc_info=None):
            sent[:] = headers

        base = {**ENVIRON, "HTTP_COOKIE": cookie, "view": view, "test.view": django_view(view)}
        for _ in range(times):
            body = app(base.copy(), start_response)
            for _ in body:
                pass
            if hasattr(body, "close"):
                body.close()
        return dict(sent).get("Set-Cookie") or dict(sent).get("Set-cookie")

    return run


def wsgi_layer(wrap, key, save=False):
    def app(environ, start_response):
        session = environ.get(key)
        if session is not None and environ["view"](session) and save:
            session.save()  # Beaker has to be told.
        start_response("200 OK", [("Content-Type", "text/plain")])
        return [b"ok"]

    return Layer(drive_wsgi(wrap(app)), drive_wsgi(app))


def ours(codec, config=None, **options):
    def wrap(app):
        return CookieSessionMiddleware(app, codec, config, **options)

    return wsgi_layer(wrap, "cookiesession")


def beaker(**extra):
    options = {"type": "cookie", "key": "session", "validate_key": KEY, **extra}
    options |= {"data_serializer": "json", "crypto_type": "cryptography"}
    # By default Beaker writes the cookie again on each read, to record the time.
    options["save_accessed_time"] = False
    options = {f"session.{name}": value for name, value in options.items()}
    return wsgi_layer(lambda app: BeakerMiddleware(app, options), "beaker.session", save=True)


def without_a_loop(coroutine):
    """For a coroutine that never waits."""
    for _ in coroutine.__await__():
        raise AssertionError("It waited, so it needs an event loop.")


def asgi_layer(wrap, complete=without_a_loop):
    async def app(scope, receive, send):
        if "session" in scope and scope["view"].touches:
            scope["session"].mark_accessed()  # As `request.session` does.
            scope["view"](scope["session"])
        headers = [(b"content-type", b"text/plain")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": b"ok"})

    def drive(app):
        def run(view, cookie, times):
            sent = {}

            async def send(message):
                sent[message["type"]] = message

            async def requests():
                for _ in range(times):
                    await app(base.copy(), None, send)

            base = {"type": "http", "headers": [(b"cookie", cookie.encode())], "view": view}
            complete(requests())
            return dict(sent["http.response.start"]["headers"]).get(b"set-cookie", b"").decode()

        return run

    return Layer(drive(wrap(app)), drive(app))


def flask_app(adapter):
    app = flask.Flask(__name__)
    app.secret_key = KEY
    app.add_url_rule("/run/", "run", lambda: str(flask.request.environ["view"](flask.session)))
    if adapter:
        CookieSession(app)
    return app


def flask_layer(adapter):
    app = flask_app(adapter)

    def run(view, cookie, times, interface=app.session_interface):
        base = {**ENVIRON, "HTTP_COOKIE": cookie}
        with app.test_request_context():
            for _ in range(times):
                request, response = flask.Request(base.copy()), flask.Response("ok")
                if interface:
                    session = interface.open_session(app, request)
                    if view.touches:
                        session.accessed = True  # As `flask.session` does.
                        view(session)
                    interface.save_session(app, session, response)
        return response.headers.get("Set-Cookie")

    return Layer(run, lambda *arguments: run(*arguments, None))


def django_view(view):
    def respond(request):
        if hasattr(request, "session"):
            view(request.session)
        return HttpResponse("ok")

    return respond


def django_settings(engine, middleware=DjangoMiddleware):
    return override_settings(
        SESSION_ENGINE=engine,
        SESSION_COOKIE_NAME="session",
        MIDDLEWARE=[f"{middleware.__module__}.SessionMiddleware"],
    )


def django_layer(engine, middleware=DjangoMiddleware):
    def run(view, cookie, times, wrap=middleware):
        base, handle = {**ENVIRON, "HTTP_COOKIE": cookie}, wrap(django_view(view))
        for _ in range(times):
            lines = [c.OutputString() for c in handle(WSGIRequest(base.copy())).cookies.values()]
        return lines[0] if lines else None

    return Layer(
        run,
        lambda *arguments: run(*arguments, lambda view: view),
        django_settings(engine, middleware),
    )


def whole_django(*setup):
    with django_settings(*setup):
        return Layer(drive_wsgi(WSGIHandler()), None, django_settings(*setup))


def session_layers():
    return {
        "signed": ours(SignedCodec(KEY)),
        "private": ours(PrivateCodec(KEY)),
        "ASGI, signed": asgi_layer(lambda app: asgi.CookieSessionMiddleware(app, KEY)),
        "Flask": flask_layer(adapter=False),
        "Django": django_layer(STOCK_DJANGO),
        "Starlette": asgi_layer(lambda app: StarletteMiddleware(app, KEY)),
        "Beaker": beaker(),
        "Beaker, encrypted": beaker(encrypt_key=KEY),
    }


def adapters():
    """Each adapter of ours, and its framework's own session."""
    return {
        "Flask": (flask_layer(adapter=True), flask_layer(adapter=False)),
        "Django": (django_layer(ENGINE, SessionMiddleware), django_layer(STOCK_DJANGO)),
        "ASGI": (
            asgi_layer(lambda app: asgi.CookieSessionMiddleware(app, KEY)),
            asgi_layer(lambda app: StarletteMiddleware(app, KEY)),
        ),
    }


def whole_requests():
    return {
        "Flask, ours": Layer(drive_wsgi(flask_app(adapter=True))),
        "Flask, stock": Layer(drive_wsgi(flask_app(adapter=False))),
        "Django, ours": whole_django(ENGINE, SessionMiddleware),
        "Django, engine alone": whole_django(ENGINE),
        "Django, stock": whole_django(STOCK_DJANGO),
    }
