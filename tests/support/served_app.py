"""The app that the server and browser tests visit. A path is /<set-up>/<action>."""

import collections
import os
import re
import threading
import warnings
from datetime import timedelta
from html import escape
from urllib.parse import parse_qsl

import flask

from cookiesession import (
    CookieSessionConfig,
    CookieSessionMiddleware,
    CookieTooLargeError,
    Expiry,
    PrivateCodec,
    SignedCodec,
)
from cookiesession.revocation import RedisRevocations, SQLiteRevocations

OLD_KEY = os.environ["SESSION_KEY"][::-1]
SETUPS = {
    "strict": {},
    "lax": {"same_site": "lax"},
    "scriptable": {"http_only": False},
    "host": {"name": "__Host-session"},
    "partitioned": {"name": "__Host-embed", "same_site": "none", "partitioned": True},
    "decade": {"expiry": Expiry.on_inactivity(3650 * 86400)},
    "split": {"max_cookie_bytes": 32768},
    "quota": {
        "name": "__Host-embed",
        "same_site": "none",
        "partitioned": True,
        "max_cookie_bytes": 32768,
    },
    "listed": {"max_lifetime": timedelta(hours=1)},
    "grace": {"max_lifetime": timedelta(hours=1), "cycle_grace": timedelta(minutes=5)},
    "shared": {"domain": "shop.localhost", "previous": [CookieSessionConfig()]},
    "renamed": {
        "name": "__Host-session",
        "previous": [CookieSessionConfig(domain="shop.localhost")],
    },
}


gates = collections.defaultdict(lambda: (threading.Event(), threading.Event()))


def fill(session):
    """Make the session as large as the config allows."""
    fits, too_large = 0, 40000
    while too_large - fits > 1:
        session["pad"] = "x" * (size := (fits + too_large) // 2)
        try:
            session.save()
            fits = size
        except CookieTooLargeError:
            too_large = size
    session["pad"] = "x" * fits


def view(environ, start_response):
    session, query = environ["cookiesession"], dict(parse_qsl(environ["QUERY_STRING"]))
    action = environ["PATH_INFO"].rpartition("/")[2]
    headers = [("Content-Type", "text/html"), ("X-Worker", str(os.getpid()))]
    if "cache" in query:
        headers += [("Cache-Control", "public, max-age=600"), ("Vary", "Accept-Language")]
    if action == "login":
        session["user"] = query["user"]
    elif action == "count":
        session["count"] = session.get("count", 0) + 1
    elif action == "pad":
        session["pad"] = "x" * int(query["size"])
    elif action == "fill":
        fill(session)
    elif action == "logout":
        session.flush()
    elif action == "relogin":
        session.cycle_id()
        session["user"] = query["user"]
    elif action == "raw":  # Cookies past our own limit, to find the browser's.
        sizes = map(int, query["sizes"].split(","))
        attributes = "Secure; Path=/; SameSite=None; Partitioned"
        headers += [
            ("Set-Cookie", f"{n}={'x' * (size - 1)}; {attributes}") for n, size in enumerate(sizes)
        ]
    elif action == "cookies":
        start_response("200 OK", headers)
        return [str(len(re.sub("[=; ]", "", environ.get("HTTP_COOKIE", "")))).encode()]
    elif action == "release":
        gates[query["gate"]][1].set()
    elif action == "await":
        assert gates[query["gate"]][0].wait(20)
    if "hold" in query:  # A slow request: it answers when the test says so.
        arrived, released = gates[query["hold"]]
        arrived.set()
        assert released.wait(20)
    start_response("200 OK", headers)
    if action == "file":
        session["count"] = -1
        return environ["wsgi.file_wrapper"](open(__file__, "rb"))
    if action == "elsewhere":
        url = escape(query.get("url", ""))
        return [f'<a href="{url}">back</a><iframe src="{url}"></iframe>'.encode()]
    user, pad = escape(session.get("user", "nobody")), len(session.get("pad", ""))
    return [f"{user} {session.get('count', 0)} {pad}".encode()]


def store():
    where = os.environ.get("REVOCATIONS", "")
    if where.startswith("redis:"):
        return RedisRevocations.from_url(where)
    return SQLiteRevocations(where) if where else None


def make():
    mode = PrivateCodec if os.environ.get("MODE") == "PrivateCodec" else SignedCodec
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "max_cookie_bytes=")
        apps = {
            name: CookieSessionMiddleware(
                view,
                mode(os.environ["SESSION_KEY"], fallbacks=[OLD_KEY]),
                CookieSessionConfig(**fields),
                revocations=store() if name in ("listed", "grace") else None,
            )
            for name, fields in SETUPS.items()
        }

    def app(environ, start_response):
        if found := apps.get(environ["PATH_INFO"].split("/")[1]):
            return found(environ, start_response)
        start_response("404 Not Found", [("Content-Type", "text/html")])
        return [b"Not found"]

    return app


app = make()

flask_site = flask.Flask(__name__)
flask_site.wsgi_app = CookieSessionMiddleware(flask_site.wsgi_app, os.environ["SESSION_KEY"])


@flask_site.get("/")
def home():
    return flask.request.environ["cookiesession"].get("user") or flask.abort(403)


@flask_site.get("/login")
def login():
    flask.request.environ["cookiesession"]["user"] = "ada"
    return flask.redirect("/")


@flask_site.get("/stream")
def stream():
    def chunks(session):
        session["user"] = "bob"
        yield "streamed"

    return chunks(flask.request.environ["cookiesession"])
