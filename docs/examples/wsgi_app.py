"""A login on a bare WSGI app.

export SESSION_KEY=$(cookiesession keygen)
gunicorn --chdir docs/examples --workers 2 --threads 4 wsgi_app:app
"""

from datetime import timedelta
from typing import Any
from urllib.parse import parse_qs

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Expiry, Key


def site(environ: dict[str, Any], start_response: Any) -> list[bytes]:
    session = environ["cookiesession"]
    route = environ["REQUEST_METHOD"], environ["PATH_INFO"]
    if route == ("POST", "/login"):
        form = parse_qs(environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"])).decode())
        session.cycle_id()  # A real app checks a password first.
        session["user"] = form["name"][0]
    elif route == ("POST", "/logout"):
        session.flush()
    elif "user" in session:
        session["visits"] = session.get("visits", 0) + 1
    start_response("200 OK", [("Content-Type", "text/plain; charset=utf-8")])
    return [f"{session.get('user', 'nobody')}: {session.get('visits', 0)}".encode()]


config = CookieSessionConfig(expiry=Expiry.on_inactivity(timedelta(hours=2)))
app = CookieSessionMiddleware(site, Key.from_env("SESSION_KEY"), config)
