"""One small shop in Flask and in Django, on our session or on the framework's own.

`SETTINGS` holds further settings as JSON. With `?hold`, a response stops at the gate "saved".
With `?slow`, it takes 30 ms longer, as a read that asks a database does.
"""

import json
import os
import secrets
import time
from urllib.parse import parse_qsl

from cookiesession.revocation import SQLiteRevocations

from .gates import stop_at
from .samples import HOUR, KEY

FOLDER = os.environ["FOLDER"]
SETTINGS = {"SECRET_KEY": KEY, **json.loads(os.environ.get("SETTINGS", "{}"))}
WITH_A_LIST = {
    "COOKIESESSION_REVOCATIONS": SQLiteRevocations(f"{FOLDER}/ended.db"),
    "COOKIESESSION_MAX_LIFETIME": HOUR,
    "COOKIESESSION_CYCLE_GRACE": 60,
}
urlpatterns = []


def view(session, name, query):
    """Gives the page's text, or a path to redirect to."""
    if name == "set":
        session.update(query | {"_permanent": bool(os.environ.get("PERMANENT"))})
    elif name == "add":
        session["cart"] = "tea"
    elif name == "remove":
        del session["cart"]
    elif name == "form":
        return session.setdefault("csrf", secrets.token_hex())
    elif name == "provider":
        session["csrf"] = secrets.token_hex()
        return f"/login?csrf={session['csrf']}"
    elif name == "login":
        if query["csrf"] != session.pop("csrf", None):
            return "The token is wrong."
        for method in {"cycle_id", "cycle_key"}.intersection(dir(session)):
            getattr(session, method)()
        session["user"] = "ada"
    elif name == "logout":
        if "user" in session:
            getattr(session, "flush", session.clear)()
        return "/form"
    return " ".join(session.get(key, "-") for key in ("user", "cart"))


def held_back(app):
    def call(environ, start_response):
        def start(status, headers):
            """A page may ask another worker, which has another port."""
            origin = ("Access-Control-Allow-Origin", environ.get("HTTP_ORIGIN", "null"))
            cors = [origin, ("Access-Control-Allow-Credentials", "true")]
            return start_response(status, [*headers, *cors, ("Cache-Control", "no-store")])

        body = app(environ, start)  # The server sends nothing until it has the body.
        if environ["QUERY_STRING"] == "hold":
            stop_at("saved")
        time.sleep(0.03 * environ["QUERY_STRING"].startswith("slow"))
        return body

    return call


def flask_site(is_ours):
    import flask

    from cookiesession.flask import CookieSession

    app = flask.Flask(__name__)
    app.config.update(SETTINGS)
    if is_ours:
        app.config.update(WITH_A_LIST)
        CookieSession(app)

    @app.route("/<name>", methods=["GET", "POST"])
    def page(name):
        text = view(flask.session, name, flask.request.args.to_dict())
        return flask.redirect(text) if text.startswith("/") else text

    return held_back(app)


def django_site(is_ours):
    from django.conf import settings
    from django.core.management import call_command
    from django.core.wsgi import get_wsgi_application
    from django.shortcuts import HttpResponse, redirect
    from django.urls import path

    sessions = {"MIDDLEWARE": ["django.contrib.sessions.middleware.SessionMiddleware"]}
    if is_ours:
        sessions = {"MIDDLEWARE": ["cookiesession.django.SessionMiddleware"], **WITH_A_LIST}
        sessions["SESSION_ENGINE"] = "cookiesession.django"
    settings.configure(
        ALLOWED_HOSTS=["*"],
        ROOT_URLCONF=__name__,
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{FOLDER}/db"}},
        INSTALLED_APPS=["django.contrib.sessions"],
        **SETTINGS | sessions,
    )
    app = get_wsgi_application()
    call_command("migrate", verbosity=0)

    def page(request, name):
        text = view(request.session, name, dict(parse_qsl(request.META["QUERY_STRING"])))
        return redirect(text) if text.startswith("/") else HttpResponse(text)

    urlpatterns.append(path("<name>", page))
    return held_back(app)
