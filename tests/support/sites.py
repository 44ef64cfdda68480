"""Tiny real apps, one for each adapter, and a browser to visit them with.

A view is a function of the session. Each site runs it, then answers with the given status and
headers.
"""

import contextlib
import io
import warnings
from functools import partial
from wsgiref.validate import validator

import django.conf
import flask
from django.core.handlers.asgi import ASGIHandler
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Expiry, asgi
from cookiesession.flask import CookieSession

from .calls import Reply, call_asgi, call_wsgi, environ_for, inner_validator, keep_cookies
from .samples import DAY


def wsgi_caller(app):
    return lambda run, cookie, request: call_wsgi(app, cookie, **request, **{"test.run": run})


def wsgi_site(codec, config, **options):
    def app(environ, start_response):
        status, headers = environ["test.run"](environ["cookiesession"])
        start_response(f"{status} Status", [("Content-Type", "text/plain"), *headers])
        return [b"from the app"]

    wrapped = validator(CookieSessionMiddleware(inner_validator(app), codec, config, **options))
    return wsgi_caller(wrapped)


def flask_app():
    app = flask.Flask(__name__, static_folder=None)
    app.testing = True

    @app.route("/run/", methods=["GET", "POST"])
    def view():
        status, headers = flask.request.environ["test.run"](flask.session)
        return flask.Response("from the app", status, headers)

    return app


def flask_site(codec, config, **options):
    app = flask_app()
    CookieSession(app, codec, config, **options)
    return wsgi_caller(app)


def wrapped_flask_site(codec, config, **options):
    app = flask_app()
    app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, codec, config, **options)
    CookieSession(app)
    return wsgi_caller(app)


def stacked_flask_site(codec, config, **options):
    """Both layers have everything."""
    app = flask_app()
    CookieSession(app, codec, config, **options)
    return wsgi_caller(CookieSessionMiddleware(app, codec, config, **options))


def asgi_request(cookie, request):
    """The headers and the rest of a scope, from entries of a WSGI environ."""
    environ = environ_for(cookie, **request)
    headers = [
        (name[5:].lower().replace("_", "-").encode(), value.encode("latin-1"))
        for name, value in environ.items()
        if name.startswith("HTTP_")
    ]
    root = environ["SCRIPT_NAME"].encode("latin-1").decode()
    scheme = environ["wsgi.url_scheme"]
    scope = {"headers": headers, "root_path": root, "path": f"{root}/run/", "scheme": scheme}
    return scope | {"method": environ["REQUEST_METHOD"]}


def asgi_reply(messages):
    start, *rest = messages
    headers = [(name.decode(), value.decode()) for name, value in start["headers"]]
    return Reply(start["status"], headers, b"".join(message.get("body", b"") for message in rest))


def asgi_site(codec, config, **options):
    async def view(request):
        session = request.scope["cookiesession"]
        status, headers = request.scope["test.run"](session)
        response = PlainTextResponse("from the app", status)
        for name, value in headers:
            response.headers.append(name, value)
        return response

    app = Starlette(routes=[Route("/run/", view, methods=["GET", "POST"])])
    wrapped = asgi.CookieSessionMiddleware(app, codec, config, **options)

    def call(run, cookie, request):
        return asgi_reply(call_asgi(wrapped, **asgi_request(cookie, request), **{"test.run": run}))

    return call


def django_view(run):
    def view(request):
        status, headers = run(request.session)
        response = HttpResponse("from the app", status=status)
        for name, value in headers:
            if name == "Set-Cookie":
                response.cookies.load(value)
            else:
                response[name] = value
        return response

    return view


class InMemoryASGIHandler(ASGIHandler):
    async def read_body(self, receive):
        """Django's own temporary file is left open when a view's error propagates."""
        await receive()
        return io.BytesIO()


django_settings = contextlib.ExitStack()  # Those of the site that answered last.


def django_middleware_site(codec, config, validate=None, revocations=None, handle=WSGIHandler):
    settings = override_settings(
        MIDDLEWARE=["cookiesession.django.SessionMiddleware"],
        DEBUG_PROPAGATE_EXCEPTIONS=True,
        COOKIESESSION_CODEC=codec,
        COOKIESESSION_CONFIG=config,
        COOKIESESSION_VALIDATE=validate,
        COOKIESESSION_REVOCATIONS=revocations,
        THIS_SITE=(this_site := object()),
    )

    def call(run, cookie, request):
        # A change of settings starts a site afresh, so they stay on from request to request.
        if getattr(django.conf.settings, "THIS_SITE", None) is not this_site:
            django_settings.close()
            django_settings.enter_context(settings)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_cookie_bytes=")
            handler = handle()
        view = {"test.view": django_view(run)}
        if handle is InMemoryASGIHandler:
            return asgi_reply(call_asgi(handler, **asgi_request(cookie, request), **view))
        return call_wsgi(handler, cookie, **request, **view)

    return call


def django_site(codec, config, validate=None, age=None):
    settings = override_settings(
        MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
        COOKIESESSION_CODEC=codec,
        COOKIESESSION_VALIDATE=validate,
        COOKIESESSION_MAX_LIFETIME=config.max_lifetime,
        COOKIESESSION_REFRESH_AFTER=config.refresh_after,
        SESSION_COOKIE_NAME=config.name,
        SESSION_COOKIE_SECURE=config.secure,
        SESSION_COOKIE_HTTPONLY=config.http_only,
        SESSION_COOKIE_SAMESITE=config.same_site and config.same_site.value,
        SESSION_COOKIE_PATH=config.path,
        SESSION_COOKIE_DOMAIN=config.domain,
        SESSION_SAVE_EVERY_REQUEST=config.always_save,
        SESSION_EXPIRE_AT_BROWSER_CLOSE=age is None,
        SESSION_COOKIE_AGE=age or 14 * DAY,
    )

    def call(run, cookie, request):
        django_settings.close()
        with settings:
            return call_wsgi(WSGIHandler(), cookie, **request, **{"test.view": django_view(run)})

    return call


SITES = {
    "wsgi": wsgi_site,
    "asgi": asgi_site,
    "flask": flask_site,
    "wrapped-flask": wrapped_flask_site,
    "stacked-flask": stacked_flask_site,
    "django-middleware": django_middleware_site,
    "django-asgi": partial(django_middleware_site, handle=InMemoryASGIHandler),
    "django": django_site,
}


class Browser:
    """Keeps cookies as a browser does, except that it never lets one expire by itself."""

    def __init__(
        self, adapter, codec, *, validate=None, revocations=None, idle=None, jar=None, **fields
    ):
        """`fields` are a config's, or else `config` itself."""
        self.jar = {} if jar is None else dict(jar)
        if adapter == "django":
            self._call = django_site(codec, CookieSessionConfig(**fields), validate, idle)
            return
        if idle is not None:
            fields["expiry"] = Expiry.on_inactivity(idle)
        config = fields["config"] if "config" in fields else CookieSessionConfig(**fields)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "max_cookie_bytes=")
            self._call = SITES[adapter](codec, config, validate=validate, revocations=revocations)

    def get(self, view=None, *, status=200, headers=(), cookie=None, **request):
        """`request` holds entries of a WSGI environ."""
        results = [None]

        def run(session):
            results.append(view(session) if view else None)
            return status, list(headers)

        if cookie is None:
            cookie = "; ".join(f"{name}={value}" for name, value in self.jar.items())
        reply = self._call(run, cookie, request)
        reply.result = results[-1]
        keep_cookies(self.jar, reply)
        return reply

    def ask(self, view, **kwargs):
        return self.get(view, **kwargs).result

    def put(self, **data):
        return self.get(lambda session: session.update(data))

    def data(self, **kwargs):
        return self.ask(lambda session: dict(session.items()), **kwargs)

    def error(self, **kwargs):
        return type(self.ask(lambda session: session.load_error, **kwargs))


def session_id(session):
    return session.id


def flush(session):
    session.flush()


def cycle(session):
    session.cycle_key() if hasattr(session, "cycle_key") else session.cycle_id()


def remember(seconds):
    def view(session):
        is_django = hasattr(session, "cycle_key")
        session.set_expiry(seconds if is_django or not seconds else Expiry.on_inactivity(seconds))

    return view
