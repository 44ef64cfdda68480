"""`cookiesession demo`: one page that shows a session and the cookie that holds it."""

import contextlib
import sys
from html import escape
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIServer, make_server

from werkzeug.utils import redirect
from werkzeug.wrappers import Request, Response

from ..codec import Codec, PrivateCodec, SignedCodec
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..keys import Key
from ..session import Session
from ..wsgi import CookieSessionMiddleware
from . import output
from .inspection import unverified_payload

# Cookies ignore ports, so the demo has a name that no other app on this machine uses. It speaks
# plain HTTP, where not every client keeps a Secure cookie.
_CONFIG = CookieSessionConfig(name="cookiesession-demo", secure=False)
_MAX_FORM_BYTES = 4096
_MAX_NAME_LENGTH = 50
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>cookiesession demo</title>
<style>
  :root {{ color-scheme: light dark }}
  body {{ font: 1rem/1.5 system-ui, sans-serif; max-width: 56rem; margin: auto; padding: 1rem }}
  input, button {{ font: inherit }}
  div {{ display: grid; grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); gap: 0 2rem }}
  pre {{ background: #8882; padding: 1rem; white-space: pre-wrap; word-break: break-all }}
</style>
<h1>cookiesession demo</h1>
{form}
<div>
  <section><h2>The cookie your browser sent</h2><pre id="cookie">{cookie}</pre></section>
  <section><h2>What a client can read of it</h2><pre id="readable">{readable}</pre></section>
</div>
<p>{note}</p>
"""
_LOG_IN = """<form method="post" action="/login">
  <label>Name <input name="name" maxlength="50" required autofocus></label> <button>Log in</button>
</form>"""
_LOG_OUT = """<p>Hello, <b>{name}</b>. Visits: <b>{visits}</b>. <a href="/">Visit again</a></p>
<form method="post" action="/logout"><button>Log out</button></form>"""


@Request.application
def _app(request: Request) -> Response:
    session: Session = request.environ["cookiesession"]
    route = (request.method, request.path)
    if route == ("GET", "/"):
        cookie = request.cookies.get(_CONFIG.name, "No cookie.")
        return Response(_page(session, cookie), mimetype="text/html")
    if route == ("POST", "/login"):
        name = _name_in_form(request)
        session.cycle_id()
        session.update(name=name or "guest", visits=0)
    elif route == ("POST", "/logout"):
        session.flush()
    else:
        return Response("Not found", status=404)
    return redirect("/", code=303)


def _name_in_form(request: Request) -> str:
    form_bytes = request.content_length or 0
    name = request.form.get("name", "") if form_bytes <= _MAX_FORM_BYTES else ""
    return name.strip()[:_MAX_NAME_LENGTH]


def _page(session: Session, cookie: str) -> str:
    if session.new:
        if session.load_error:
            note = f"The server refused it: {session.load_error}"
        else:
            note = "Log in to get a cookie."
        return _PAGE.format(form=_LOG_IN, cookie=escape(cookie), readable="-", note=escape(note))
    session["visits"] += 1
    if cookie.startswith("s1."):
        readable = unverified_payload(cookie).decode()
        note = "Signed: a client can read the session, but not change it. Try --private too."
    else:
        readable = "Nothing but its length."
        note = "Private: a client can neither read the session nor change it."
    form = _LOG_OUT.format(name=escape(session["name"]), visits=session["visits"])
    return _PAGE.format(form=form, cookie=escape(cookie), readable=escape(readable), note=note)


class _Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True  # Browsers open idle connections, which would stall a single thread.


def serve(port: int, private: bool) -> None:
    """Serve the page until Ctrl-C, under a key that is made for this run."""
    codec: Codec
    if private:
        codec = PrivateCodec(Key.generate())
    else:
        codec = SignedCodec(Key.generate())
    app = CookieSessionMiddleware(_app, codec, _CONFIG)
    try:
        server = make_server("127.0.0.1", port, app, server_class=_Server)
    except (OSError, OverflowError) as error:
        raise ConfigError(f"port {port} cannot be used ({error}). Pick one with --port.") from None
    with server, contextlib.suppress(KeyboardInterrupt):
        url = f"http://127.0.0.1:{server.server_port}/"
        output.write(sys.stdout, f"Open {url} and stop with Ctrl-C.\n")
        server.serve_forever()
