"""Visiting the Django site with Django's test client, with or without our middleware."""

import sys
import types

import pytest
from django.conf import settings
from django.contrib import auth
from django.http import HttpResponse
from django.test import RequestFactory, override_settings

import cookiesession.django
from cookiesession.django import SessionMiddleware
from cookiesession.testing import read_cookie

from .django_site import SECRET


def user_is_active(record):
    users = auth.get_user_model().objects
    return users.filter(pk=record.data["_auth_user_id"], is_active=True).exists()


@pytest.fixture
def ada():
    user = auth.get_user_model().objects.create_superuser("ada", password="old password")
    yield user
    user.delete()


def visit(client, view=lambda request: None, method="get", **options):
    results = []

    def run(request):
        results.append(view(request))
        return HttpResponse()

    response = getattr(client, method)("/run/", **{"test.view": run}, **options)
    response.result = results[0] if results else None
    return response


def on_session(client, view):
    return visit(client, lambda request: view(request.session))


def who(client):
    return visit(client, lambda request: request.user.get_username()).result


def max_age(response):
    return response.cookies["sessionid"]["max-age"]


def read_cookie_of(value, codec=SECRET):
    return read_cookie(value, codec, cookiesession.CookieSessionConfig(name="sessionid"))


STOCK, OURS = (
    "django.contrib.sessions.middleware.SessionMiddleware",
    "cookiesession.django.SessionMiddleware",
)


def with_ours(*outside, **more):
    middleware = [OURS if name == STOCK else name for name in settings.MIDDLEWARE]
    return override_settings(MIDDLEWARE=[*outside, *middleware], **more)


@pytest.fixture(params=["engine alone", "our middleware"])
def either(request):
    with with_ours() if request.param == "our middleware" else override_settings():
        yield


def engine_of(store_class, monkeypatch):
    monkeypatch.setitem(sys.modules, "own_engine", types.SimpleNamespace(SessionStore=store_class))
    return override_settings(SESSION_ENGINE="own_engine")


def log_in(client):
    return on_session(client, lambda s: s.update({"user": "ada"}))


def answer(view, cookie="", middleware=SessionMiddleware):
    return middleware(view)(RequestFactory(headers={"cookie": cookie}).get("/"))
