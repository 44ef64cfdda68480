"""A login in a one-file Django site.

export SESSION_KEY=$(cookiesession keygen)
gunicorn --chdir docs/examples django_app:app
"""

import os

from django.conf import settings
from django.contrib.sessions.backends.base import SessionBase
from django.core.wsgi import get_wsgi_application
from django.http import HttpRequest, HttpResponse
from django.urls import path

settings.configure(
    SECRET_KEY=os.environ["SESSION_KEY"],
    SESSION_ENGINE="cookiesession.django",
    SESSION_COOKIE_SECURE=True,
    INSTALLED_APPS=["cookiesession.django"],
    MIDDLEWARE=["cookiesession.django.SessionMiddleware"],
    ROOT_URLCONF=__name__,
    ALLOWED_HOSTS=["127.0.0.1"],
)


def page(session: SessionBase) -> HttpResponse:
    text = f"{session.get('user', 'nobody')}: {session.get('visits', 0)}"
    return HttpResponse(text, content_type="text/plain; charset=utf-8")


def login(request: HttpRequest) -> HttpResponse:
    request.session.cycle_key()  # A real site uses django.contrib.auth.
    request.session["user"] = request.POST["name"]
    return page(request.session)


def logout(request: HttpRequest) -> HttpResponse:
    request.session.flush()
    return page(request.session)


def home(request: HttpRequest) -> HttpResponse:
    if "user" in request.session:
        request.session["visits"] = request.session.get("visits", 0) + 1
    return page(request.session)


urlpatterns = [path("", home), path("login", login), path("logout", logout)]
app = get_wsgi_application()
