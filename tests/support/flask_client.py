"""Small Flask apps, with and without the extension, and visits with Flask's test client."""

import flask
from flask import session
from werkzeug.middleware.proxy_fix import ProxyFix

from cookiesession import CookieSessionMiddleware, PrivateCodec
from cookiesession.flask import CookieSession

from .calls import parse
from .samples import KEY, OLD_KEY


def stock(secret=KEY, **config):
    """An app whose one page runs the function that `visit` gives it."""
    app = flask.Flask(__name__)
    app.config.update(SECRET_KEY=secret, TESTING=True, **config)
    app.add_url_rule(
        "/", "run", lambda: flask.request.environ["test.view"]() or "", methods=["GET", "POST"]
    )
    return app


def ours(secret=KEY, **config):
    app = stock(secret, **config)
    CookieSession(app)
    return app


def wrapped(secret=KEY, validate=None, own_validate=None, **config):
    app = stock(secret, **config)
    middleware = CookieSessionMiddleware(app.wsgi_app, PrivateCodec(OLD_KEY), validate=validate)
    app.wsgi_app = ProxyFix(middleware)
    CookieSession(app, validate=own_validate)
    return app


def visit(client, view=lambda: None, **options):
    return client.open("/", environ_overrides={"test.view": view}, buffered=True, **options)


def data(client):
    return visit(client, lambda: flask.jsonify(session)).json


def log_in(client, **extra):
    return visit(client, lambda: session.update(user="ada", **extra))


def moved(client, app):
    other = app.test_client()
    other.set_cookie("session", client.get_cookie("session").value)
    return other


def attributes(response):
    return parse(response.headers["Set-Cookie"])[2]


def stock_flask_cookie(secret, data):
    app = flask.Flask(__name__)
    app.secret_key = secret
    return app.session_interface.get_signing_serializer(app).dumps(data)
