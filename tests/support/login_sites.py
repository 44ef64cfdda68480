"""A shop's login in Django, Flask and FastAPI, with the CSRF token and a cart in the session.

`/add` fills the cart, `/login` has the form, and `/` names the user and the cart. A login stops at
two gates: "opened" once it has its session, and "saved" just before its response is sent.
"""

import os
import secrets
from datetime import timedelta

from cookiesession import CookieSessionConfig
from cookiesession.revocation import SQLiteRevocations

from .gates import stop_at
from .samples import HOUR, KEY

FOLDER = os.environ["FOLDER"]
GRACE = {"cycle_grace": timedelta(minutes=1)} if os.environ["GRACE"] else {}
ENDED = SQLiteRevocations(f"{FOLDER}/ended.db")
FORM = """<form method="post">%s<input name="username"><input name="password">
<button>Log in</button></form>"""
urlpatterns = []


def stopping_when_saved(app):
    def gated(environ, start_response):
        body = app(environ, start_response)  # The server sends nothing until it has the body.
        if environ["REQUEST_METHOD"] == "POST":
            stop_at("saved")
        return body

    return gated


def stopping_when_opened(get_response):
    def middleware(request):
        if request.method == "POST":
            stop_at("opened")
        return get_response(request)

    return middleware


def django_site():
    from django.conf import settings
    from django.core.management import call_command
    from django.core.wsgi import get_wsgi_application
    from django.http import HttpResponse
    from django.urls import path

    templates = {"registration/login.html": FORM % "{% csrf_token %}"}
    settings.configure(
        SECRET_KEY=KEY,
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF=__name__,
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{FOLDER}/db"}},
        PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
        INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
        MIDDLEWARE=[
            "cookiesession.django.SessionMiddleware",
            f"{__name__}.stopping_when_opened",
            "django.middleware.csrf.CsrfViewMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
        ],
        TEMPLATES=[
            {
                "BACKEND": "django.template.backends.django.DjangoTemplates",
                "OPTIONS": {"loaders": [("django.template.loaders.locmem.Loader", templates)]},
            }
        ],
        CSRF_USE_SESSIONS=True,
        LOGIN_REDIRECT_URL="/",
        SESSION_ENGINE="cookiesession.django",
        COOKIESESSION_REVOCATIONS=ENDED,
        COOKIESESSION_MAX_LIFETIME=HOUR,
        COOKIESESSION_CYCLE_GRACE=GRACE.get("cycle_grace"),
    )
    app = get_wsgi_application()
    from django.contrib.auth.models import User
    from django.contrib.auth.views import LoginView

    call_command("migrate", verbosity=0)
    User.objects.create_user("ada", password="secret")

    def home(request):
        return HttpResponse(f"{request.user.username or 'nobody'} {request.session.get('cart')}")

    def add(request):
        request.session["cart"] = ["tea"]
        return HttpResponse()

    urlpatterns.extend([path("", home), path("add", add), path("login", LoginView.as_view())])
    return stopping_when_saved(app)


def flask_site():
    import flask
    import flask_login
    from flask_wtf.csrf import CSRFProtect, generate_csrf

    from cookiesession.flask import CookieSession, follow_logins

    class User(flask_login.UserMixin):
        def __init__(self, name):
            self.id = name

    app = flask.Flask(__name__)
    app.secret_key = KEY
    CookieSession(app, config=CookieSessionConfig(max_lifetime=HOUR, **GRACE), revocations=ENDED)
    app.before_request(lambda: stop_at("opened") if flask.request.method == "POST" else None)
    CSRFProtect(app)
    flask_login.LoginManager(app).user_loader(User)
    follow_logins(app)

    @app.get("/")
    def home():
        return f"{flask_login.current_user.get_id() or 'nobody'} {flask.session.get('cart')}"

    @app.get("/add")
    def add():
        flask.session["cart"] = ["tea"]
        return ""

    @app.get("/login")
    def form():
        return FORM % f'<input type="hidden" name="csrf_token" value="{generate_csrf()}">'

    @app.post("/login")
    def login():
        flask_login.login_user(User(flask.request.form["username"]))
        return flask.redirect("/")

    return stopping_when_saved(app)


def fastapi_site():
    import asyncio

    from fastapi import FastAPI, Form, Request
    from fastapi.responses import HTMLResponse, RedirectResponse

    from cookiesession.asgi import CookieSessionMiddleware

    app = FastAPI(default_response_class=HTMLResponse)
    config = CookieSessionConfig(max_lifetime=HOUR, **GRACE)
    app.add_middleware(CookieSessionMiddleware, codec=KEY, config=config, revocations=ENDED)

    @app.get("/")
    def home(request: Request):
        return f"{request.session.get('user', 'nobody')} {request.session.get('cart')}"

    @app.get("/add")
    def add(request: Request):
        request.session["cart"] = ["tea"]
        return ""

    @app.get("/login")
    def form(request: Request):
        token = request.session.setdefault("csrf", secrets.token_hex())
        return FORM % f'<input type="hidden" name="csrf" value="{token}">'

    @app.post("/login")
    def login(request: Request, username: str = Form(), csrf: str = Form()):
        stop_at("opened")
        if csrf != request.session.get("csrf"):
            return HTMLResponse("The CSRF token is wrong.", 403)
        request.session.cycle_id()
        request.session["user"] = username
        return RedirectResponse("/", 303)

    async def gated(scope, receive, send):
        async def send_later(message):
            if message["type"] == "http.response.start" and scope["method"] == "POST":
                await asyncio.to_thread(stop_at, "saved")
            await send(message)

        await app(scope, receive, send_later)

    return gated
