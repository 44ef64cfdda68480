"""A Django site with django-allauth and django-hijack, and an OAuth 2 provider on loopback.

They need apps of their own, so call this module's functions in a process of their own.
"""

import contextlib
import json
import os
import secrets
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest import mock
from urllib.parse import parse_qsl, urlencode, urlsplit

import django
import requests
from asgiref.sync import async_to_sync
from django.conf import settings
from django.contrib import auth
from django.core.management import call_command
from django.db import transaction
from django.http import HttpResponse
from django.test import AsyncClient, Client, override_settings
from django.urls import include, path

from .django_site import SECRET
from .fixtures import Clock

PROVIDERS_USER = {"id": 7, "login": "zoe"}
MIDDLEWARE = [
    "cookiesession.django.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "allauth.account.middleware.AccountMiddleware",
    "hijack.middleware.HijackUserMiddleware",
]
STOCK = {
    "SESSION_ENGINE": "django.contrib.sessions.backends.signed_cookies",
    "MIDDLEWARE": ["django.contrib.sessions.middleware.SessionMiddleware", *MIDDLEWARE[1:]],
}
urlpatterns = []


class Provider(BaseHTTPRequestHandler):
    """The three addresses that allauth's Gitea provider uses. Its one user always consents."""

    code, token = secrets.token_hex(), secrets.token_hex()

    def do_GET(self):
        url = urlsplit(self.path)
        if url.path == "/login/oauth/authorize":
            query = dict(parse_qsl(url.query))
            self.send_response(302)
            answer = urlencode({"code": self.code, "state": query["state"]})
            self.send_header("Location", f"{query['redirect_uri']}?{answer}")
            self.end_headers()
        else:
            self.answer(self.headers["Authorization"] == f"token {self.token}", PROVIDERS_USER)

    def do_POST(self):
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self.answer(form["code"] == self.code, {"access_token": self.token})

    def answer(self, allowed, content):
        self.send_response(200 if allowed else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content if allowed else {}).encode())

    def log_message(self, *args):
        pass


def set_up():
    os.environ["no_proxy"] = "127.0.0.1"
    provider = HTTPServer(("127.0.0.1", 0), Provider)
    threading.Thread(target=provider.serve_forever, daemon=True).start()
    gitea = {
        "GITEA_URL": f"http://127.0.0.1:{provider.server_port}",
        "APP": {"client_id": "shop", "secret": "the shop's secret"},
    }
    settings.configure(
        SECRET_KEY=SECRET,
        ALLOWED_HOSTS=["testserver"],
        ROOT_URLCONF=__name__,
        SESSION_ENGINE="cookiesession.django",
        MIDDLEWARE=MIDDLEWARE,
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "django.contrib.messages",
            "cookiesession.django",
            "allauth",
            "allauth.account",
            "allauth.socialaccount",
            "allauth.socialaccount.providers.gitea",
            "hijack",
        ],
        TEMPLATES=[
            {"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}
        ],
        LOGIN_REDIRECT_URL="/",
        SOCIALACCOUNT_PROVIDERS={"gitea": gitea},
    )
    django.setup()
    call_command("migrate", verbosity=0)
    auth.get_user_model().objects.create_superuser("ada")
    auth.get_user_model().objects.create_user("bob")
    urlpatterns.append(path("accounts/", include("allauth.urls")))
    urlpatterns.append(path("hijack/", include("hijack.urls")))
    urlpatterns.append(path("login/<name>/", log_in))
    urlpatterns.append(path("", home))


def user(name):
    return auth.get_user_model().objects.get(username=name)


def home(request):
    refusal = getattr(request.session, "load_error", None)
    return HttpResponse(type(refusal).__name__ if refusal else request.user.username or "nobody")


def log_in(request, name):
    auth.login(request, user(name))
    if "test.expiry" in request.META:
        request.session.set_expiry(request.META["test.expiry"])
    return HttpResponse()


@contextlib.contextmanager
def site(**overrides):
    """The site under these settings, with its database put back afterwards. Gives its clock."""
    clock = Clock()
    with (
        override_settings(**overrides),
        mock.patch("time.time", lambda: float(clock.now)),
        transaction.atomic(),
    ):
        yield clock
        transaction.set_rollback(True)


class ASGIClient(AsyncClient):
    """Django's client for ASGI, called like its client for WSGI."""

    def get(self, *args):
        return async_to_sync(super().get)(*args)

    def post(self, *args):
        return async_to_sync(super().post)(*args)


def copy_of(client):
    """The cookies that a browser holds now, as a thief would copy them."""
    return {name: cookie.value for name, cookie in client.cookies.items() if cookie.value}


def who(jar):
    """The user that these cookies log in, or "nobody", or the error that refuses them."""
    client = Client()
    client.cookies.load(jar)
    return client.get("/").content.decode()


def consent(redirect):
    """Follow the site's redirect to the provider. Gives the address that it sends us back to."""
    assert redirect["Location"].startswith("http://127.0.0.1:")
    return requests.get(redirect["Location"], allow_redirects=False, timeout=20).headers["Location"]


def connected_users():
    users = auth.get_user_model().objects.filter(socialaccount__uid=PROVIDERS_USER["id"])
    return [each.username for each in users]
