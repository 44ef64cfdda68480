"""Cookies made by the frameworks' own sessions."""

import flask
from django.test import Client, override_settings
from fastapi import FastAPI, Request
from starlette.middleware.sessions import SessionMiddleware
from starlette.testclient import TestClient

from . import django_client as dj
from . import flask_client as fl

STOCK_DJANGO = "django.contrib.sessions.backends.signed_cookies"


def from_flask(secret, data):
    fl.visit(client := fl.stock(secret).test_client(), lambda: flask.session.update(data))
    return client.get_cookie("session").value


def from_django(secret, data, expiry=None):
    with override_settings(SESSION_ENGINE=STOCK_DJANGO, SECRET_KEY=secret):
        response = dj.on_session(Client(), lambda s: (s.update(data), s.set_expiry(expiry)))
    return response.cookies["sessionid"].value


def fastapi_app(middleware, data, **options):
    app = FastAPI()
    app.add_middleware(middleware, **options)

    @app.get("/")
    def view(request: Request):
        request.session.update(data)
        return sorted(request.session)

    return TestClient(app, "https://testserver")


def from_starlette(secret, data):
    return fastapi_app(SessionMiddleware, data, secret_key=secret).get("/").cookies["session"]
