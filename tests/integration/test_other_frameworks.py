"""The plain WSGI middleware around each framework."""

import warnings

import bottle
import falcon
import flask
import pytest
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse

from cookiesession import CookieSessionMiddleware

from ..support.calls import call_wsgi
from ..support.samples import noise


def count(environ):
    session = environ["cookiesession"]
    session["text"] = noise(int(environ["QUERY_STRING"] or 0))
    session.setdefault("visits", []).append(1)
    return str(len(session["visits"]))


def with_flask():
    app = flask.Flask(__name__)
    app.add_url_rule("/run/", "run", lambda: count(flask.request.environ))
    return app


def with_bottle():
    app = bottle.Bottle()
    app.route("/run/", callback=lambda: count(bottle.request.environ))
    return app


def with_falcon():
    class Resource:
        def on_get(self, request, response):
            response.text = count(request.env)

    app = falcon.App()
    app.add_route("/run/", Resource())
    return app


def with_pyramid():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Pyramid imports deprecated modules.
        from pyramid.config import Configurator
        from pyramid.response import Response

        with Configurator() as config:
            config.add_route("run", "/run/")
            config.add_view(lambda request: Response(count(request.environ)), route_name="run")
        return config.make_wsgi_app()


@pytest.mark.parametrize("make", [with_flask, WSGIHandler, with_bottle, with_falcon, with_pyramid])
def test_counts_visits_and_fails_loudly(make, codec):
    app = CookieSessionMiddleware(make(), codec)
    extra = {"test.view": lambda request: HttpResponse(count(request.META))}
    cookie = None
    for visit in (b"1", b"2", b"3"):
        assert call_wsgi(app, cookie, QUERY_STRING="5000", **extra).status == 500
        reply = call_wsgi(app, cookie, **extra)
        assert (reply.body, reply.all("Vary")) == (visit, ["Cookie"])
        cookie = f"session={reply.value}"


def test_flasks_own_session_clashes_loudly(codec, logs):
    app = flask.Flask(__name__)
    app.secret_key = "secret"
    app.add_url_rule("/run/", "run", lambda: flask.session.update(n=1) or "")
    wrapped = CookieSessionMiddleware(app, codec)
    value = call_wsgi(wrapped).value
    assert call_wsgi(wrapped, f"session={value}", PATH_INFO="/missing").cookies == []
    (message,) = logs()
    assert "CookieSession(app)" in message
