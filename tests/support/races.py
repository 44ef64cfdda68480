"""A user's act and a request in the background, in every order, on real Flask and Django sites.

A request has three moments. It *arrives*: the browser has sent the cookies that it holds, the
session is opened, and the view does its first half. It *finishes*: the view does the rest, and the
session is saved. It *lands*: the browser takes the response's cookies. Or it *never lands*, because
the user has stopped waiting. That user then opens the login form, and logs in.
"""

import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import timedelta

import flask
import flask_login
from django.contrib import auth
from django.core.handlers.wsgi import WSGIHandler
from django.http import HttpResponse
from django.test import override_settings

from cookiesession.flask import CookieSession, follow_logins

from .calls import call_wsgi, keep_cookies
from .django_client import OURS, STOCK
from .revocations import InMemory
from .samples import DAY, KEY, OLD_KEY

GRACE = 10
WITH_A_LIST = {
    "COOKIESESSION_ENCRYPT": True,
    "COOKIESESSION_MAX_LIFETIME": 30 * DAY,
    "COOKIESESSION_CYCLE_GRACE": timedelta(seconds=GRACE),
}


@dataclass(frozen=True)
class Act:
    """Each name is a method of the site. It is a generator, which yields between its halves."""

    view: str
    user_before: str | None
    user_after: str | None
    remembered: bool = False
    double_clicked: bool = False
    rotates_key: bool = False


@dataclass
class Request:
    """It runs in a thread, and waits between the halves of its view."""

    app: object
    view: object
    jar: dict
    pool: ThreadPoolExecutor
    half_done: threading.Event = field(default_factory=threading.Event)
    may_finish: threading.Event = field(default_factory=threading.Event)

    def arrives(self):
        self.future = self.pool.submit(send, self.app, self.jar.copy(), self.view, self.pause)
        self.future.add_done_callback(lambda _: self.half_done.set())
        assert self.half_done.wait(30)

    def pause(self):
        self.half_done.set()
        assert self.may_finish.wait(30)

    def finishes(self):
        self.may_finish.set()
        self.reply = self.future.result()

    def lands(self):
        keep_cookies(self.jar, self.reply)

    def never_lands(self):
        """The browser keeps the cookies that it has."""

    def is_abandoned(self):
        """The first of two clicks: the browser never takes its response."""
        self.arrives()
        self.finishes()


def send(app, jar, view, pause=lambda: None):
    def run(request):
        halves = view(request)
        next(halves)
        pause()
        return next(halves, None) or ""

    cookie = "; ".join(f"{name}={value}" for name, value in jar.items())
    return call_wsgi(app, cookie, **{"test.view": run})


def orders(act, last_step):
    """Each way to interleave the act's moments with those of the request in the background."""
    moments = [("act", "arrives"), ("act", "finishes"), ("act", last_step)]
    if act.double_clicked:
        moments.insert(0, ("first click", "is_abandoned"))
    background = [("background", name) for name in ("arrives", "finishes", "lands")]
    for places in itertools.combinations(range(len(moments) + 3), 3):
        order = list(moments)
        for place, moment in zip(places, background, strict=True):
            order.insert(place, moment)
        yield tuple(order)


def undoing_orders(site, act, background, clock, last_step="lands"):
    """The orders after which the browser does not have the user that the act should leave."""
    with ThreadPoolExecutor(2) as pool:
        jars = {}
        with site.running(OLD_KEY if act.rotates_key else KEY) as app:
            for order in orders(act, last_step):
                jars[order] = jar = {}
                keep_cookies(jar, send(app, jar, lambda request: site.start(request, act)))

        undone = set()
        with site.running(KEY, [OLD_KEY] * act.rotates_key) as app:
            for order, jar in jars.items():
                site.reset()
                views = {"act": act.view, "first click": act.view, "background": background}
                requests = {
                    name: Request(app, getattr(site, view), jar, pool)
                    for name, view in views.items()
                }
                for name, moment in order:
                    getattr(requests[name], moment)()
                expected = act.user_after or ""
                if last_step == "never_lands":
                    expected = "ada"
                    for view in (site.opens_the_form, site.log_in_ada):
                        keep_cookies(jar, send(app, jar, view))
                clock.tick(2 * GRACE + 1)
                if send(app, jar, site.reads).body.decode() != expected:
                    undone.add(order)
    return undone


class FlaskSite:
    """With Flask-Login. `session` is "ours" or "cookie"."""

    class User(flask_login.UserMixin):
        def __init__(self, name):
            self.id = name

    def __init__(self, session, refreshes):
        self.session, self.refreshes, self.ended = session, refreshes, InMemory()

    @contextlib.contextmanager
    def running(self, key, old_keys=()):
        app = flask.Flask(__name__)
        app.config.update(SECRET_KEY=key, SECRET_KEY_FALLBACKS=list(old_keys), TESTING=True)
        flask_login.LoginManager(app).user_loader(self.User)
        app.get("/run/")(lambda: flask.request.environ["test.view"](None))
        if self.session == "ours":
            app.config.update(WITH_A_LIST, COOKIESESSION_REVOCATIONS=self.ended)
            CookieSession(app)
            follow_logins(app)
        yield app

    def reset(self):
        """Nothing outlasts a browser's session here."""

    def start(self, _, act):
        yield
        flask.session.update(cart=["tea"], _permanent=self.refreshes)
        flask_login.current_user.get_id()  # The first time, Flask-Login writes a key of its own.
        if act.user_before:
            flask_login.login_user(self.User(act.user_before), remember=act.remembered)

    def reads(self, _):
        name = flask_login.current_user.get_id()
        yield
        yield name

    def writes(self, _):
        flask_login.current_user.get_id()
        yield
        flask.session["seen"] = True

    def opens_the_form(self, _):
        flask_login.current_user.get_id()
        yield
        flask.session.setdefault("cart", [])

    def log_in_ada(self, _):
        has_csrf_token = "cart" in flask.session  # Any key from before the login stands for one.
        yield
        if has_csrf_token:
            flask_login.login_user(self.User("ada"))

    def clear_and_log_in_ada(self, _):
        has_csrf_token = "cart" in flask.session
        yield
        if has_csrf_token:
            flask.session.clear()
            flask.session["_user_id"] = "ada"

    def log_out(self, _):
        yield
        flask_login.logout_user()

    def log_out_with_a_message(self, _):
        yield
        flask_login.logout_user()
        flask.flash("Goodbye")


class DjangoSite:
    """With django.contrib.auth. `session` is "ours", "cookie" or "database"."""

    ENGINES = {  # noqa: RUF012
        "ours": "cookiesession.django",
        "cookie": "django.contrib.sessions.backends.signed_cookies",
        "database": "django.contrib.sessions.backends.db",
    }

    def __init__(self, session, refreshes):
        self.session, self.refreshes, self.ended = session, refreshes, InMemory()
        self.users = auth.get_user_model().objects
        self.password = self.users.get(username="ada").password

    @contextlib.contextmanager
    def running(self, key, old_keys=()):
        settings = {
            "SECRET_KEY": key,
            "SECRET_KEY_FALLBACKS": list(old_keys),
            "SESSION_ENGINE": self.ENGINES[self.session],
            "SESSION_SAVE_EVERY_REQUEST": self.refreshes,
            "MIDDLEWARE": [STOCK, "django.contrib.auth.middleware.AuthenticationMiddleware"],
        }
        if self.session == "ours":
            settings["MIDDLEWARE"][0] = OURS
            settings.update(WITH_A_LIST, COOKIESESSION_REVOCATIONS=self.ended)
        with override_settings(**settings):
            handler = WSGIHandler()

            def app(environ, start_response):
                view = environ["test.view"]
                environ["test.view"] = lambda request: HttpResponse(view(request))
                return handler(environ, start_response)

            yield app
        self.reset()

    def reset(self):
        self.users.filter(username="ada").exclude(password=self.password).update(
            password=self.password
        )

    def start(self, request, act):
        yield
        request.session["cart"] = ["tea"]
        if act.user_before:
            auth.login(request, self.users.get(username=act.user_before))

    def reads(self, request):
        name = request.user.get_username()
        yield
        yield name

    def writes(self, request):
        request.user.get_username()
        yield
        request.session["seen"] = True

    def opens_the_form(self, request):
        request.user.get_username()
        yield
        request.session.setdefault("cart", [])

    def log_in_ada(self, request):
        has_csrf_token = "cart" in request.session
        yield
        if has_csrf_token:
            auth.login(request, self.users.get(username="ada"))

    def log_out(self, request):
        request.user.get_username()
        yield
        auth.logout(request)

    def log_out_with_a_message(self, request):
        yield from self.log_out(request)
        request.session["_messages"] = "Goodbye"

    def change_password(self, request):
        if not request.user.is_authenticated:
            yield
            return
        request.user.set_password("a new password")
        request.user.save()
        yield  # Here allauth sends its mail.
        auth.update_session_auth_hash(request, request.user)
