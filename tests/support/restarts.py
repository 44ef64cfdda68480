"""A Flask or a Django site that starts afresh, with new settings, for each request."""

import contextlib
from types import SimpleNamespace

import flask
import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings

from cookiesession.flask import CookieSession

from . import django_client, flask_client
from .calls import call_wsgi, keep_cookies
from .samples import KEY


@contextlib.contextmanager
def flask_site(is_stock, settings):
    app = flask_client.stock(**{"secret": settings.pop("SECRET_KEY"), **settings})
    if not is_stock:
        CookieSession(app)

    def call(view, cookie):
        def run():
            view(flask.session)

        return call_wsgi(app, cookie, PATH_INFO="/", **{"test.view": run})

    yield call


@contextlib.contextmanager
def django_site(is_stock, settings):
    settings["MIDDLEWARE"] = [django_client.STOCK if is_stock else django_client.OURS]
    if is_stock:
        settings["SESSION_ENGINE"] = "django.contrib.sessions.backends.signed_cookies"
    with override_settings(**settings):
        handler = WSGIHandler()

        def call(view, cookie):
            def run(request):
                view(request.session)
                return HttpResponse()

            return call_wsgi(handler, cookie, **{"test.view": run})

        yield call


@pytest.fixture(params=["flask", "django"])
def framework(request):
    return request.param


@pytest.fixture
def get(framework):
    """One browser's request to a site that has just started with the given settings."""
    site = {"flask": flask_site, "django": django_site}[framework]

    def get(view=lambda session: None, is_stock=False, jar=None, **settings):
        jar = get.jar if jar is None else jar
        seen = SimpleNamespace(data=None)

        def run(session):
            view(session)
            seen.data = dict(session.items())

        with site(is_stock, {"SECRET_KEY": KEY, **settings}) as call:
            reply = call(run, "; ".join(map("=".join, jar.items())))
        keep_cookies(jar, reply)
        reply.result = seen.data
        return reply

    get.jar = {}
    return get


def put(**data):
    return lambda session: session.update(data)
