"""Real sites, set up from the model's layers.

Each is a function of a cookie's value, a view and a status, and gives the reply.
"""

from datetime import timedelta

import flask
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Expiry
from cookiesession.flask import CookieSession

from .calls import call_wsgi
from .sites import Browser, django_settings


def codec_of(layer, mode):
    return mode(layer.keys[0], fallbacks=layer.keys[1:])


def limits_of(layer):
    return {
        "max_lifetime": timedelta(seconds=layer.max_lifetime),
        "refresh_after": layer.refresh_after and timedelta(seconds=layer.refresh_after),
        "cycle_grace": layer.cycle_grace and timedelta(seconds=layer.cycle_grace),
    }


def config_of(layer, **more):
    return CookieSessionConfig(expiry=Expiry.on_inactivity(layer.idle), **limits_of(layer), **more)


def header(value):
    return f"session={value}" if value else ""


def one_layer(adapter, layer, mode, revocations):
    """The view is given the session."""
    codec, limits = codec_of(layer, mode), limits_of(layer)
    browser = Browser(adapter, codec, revocations=revocations, idle=layer.idle, **limits)
    return lambda value, view, status: browser.get(view, status=status, cookie=header(value))


def two_layers(outer, inner, mode, revocations):
    """`before` and `after` run between the layers, and are given the middleware's session."""
    app = flask.Flask(__name__)
    app.testing = True

    @app.get("/<path>")
    def page(path):
        view, status = flask.request.environ["test.view"]
        view(flask.session)
        return "", status

    def between(environ, start_response):
        before, after = environ["test.between"]
        before(environ["cookiesession"])
        body = app(environ, start_response)
        after(environ["cookiesession"])
        return body

    answers = []  # Of the extension's `validate`, one for each request that is under way.
    config = config_of(inner, exclude=["/excluded"])
    CookieSession(app, codec_of(inner, mode), config, validate=lambda record: answers[-1])
    wrapped = CookieSessionMiddleware(
        between, codec_of(outer, mode), config_of(outer), revocations=revocations
    )

    def call(value, view, status, *, before, after, path, validates):
        answers.append(validates)
        notes = {"test.view": (view, status), "test.between": (before, after)}
        try:
            return call_wsgi(wrapped, header(value), PATH_INFO=path, **notes)
        finally:
            answers.pop()

    return call


def django_with_requests(layer, mode, revocations):
    """The view is given the request. The settings stay on, for stores outside a request."""
    settings = override_settings(
        MIDDLEWARE=["cookiesession.django.SessionMiddleware"],
        DEBUG_PROPAGATE_EXCEPTIONS=True,
        COOKIESESSION_CODEC=codec_of(layer, mode),
        COOKIESESSION_CONFIG=config_of(layer),
        COOKIESESSION_REVOCATIONS=revocations,
    )
    django_settings.close()
    django_settings.enter_context(settings)
    handler = WSGIHandler()

    def call(value, view, status):
        def page(request):
            view(request)
            return HttpResponse(status=status)

        return call_wsgi(handler, header(value), **{"test.view": page})

    return call
