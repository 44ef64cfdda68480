"""A small WSGI and ASGI app on the SQLite list that REVOCATIONS names, which it uses at import."""

import os
import sys

from cookiesession import CookieSessionMiddleware, asgi
from cookiesession.revocation import SQLiteRevocations

from .revocations import CONFIG
from .samples import KEY

store = SQLiteRevocations(os.environ["REVOCATIONS"])
store.is_revoked("a check at start-up")


def page(session, path):
    """The session's id, or "nobody"."""
    if path == "/login":
        session["user"] = "ada"
    elif path == "/logout":
        print("A logout has begun.", file=sys.stderr, flush=True)
        session.flush()
    return session.id.encode() if "user" in session else b"nobody"


def wsgi_view(environ, start_response):
    body = page(environ["cookiesession"], environ["PATH_INFO"])
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]


async def asgi_view(scope, receive, send):
    body = page(scope["session"], scope["path"])
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": body})


wsgi_app = CookieSessionMiddleware(wsgi_view, KEY, CONFIG, revocations=store)
asgi_app = asgi.CookieSessionMiddleware(asgi_view, KEY, CONFIG, revocations=store)
