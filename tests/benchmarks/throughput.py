"""Requests a second under gunicorn, with wrk on loopback."""

import contextlib
import re
import shutil
import statistics
import subprocess

import flask

from cookiesession import CookieSessionMiddleware
from cookiesession.flask import CookieSession

from ..support.samples import KEY
from ..support.servers import Client, serve
from .workload import NEIGHBOURS, SMALL, write

APPS = {
    "Flask, no sessions": "flask_app(None)",
    "Flask, ours": "flask_app('ours')",
    "Flask, stock": "flask_app('stock')",
    "bare WSGI, no sessions": "bare_app(False)",
    "bare WSGI, ours": "bare_app(True)",
}


def visit(session):
    if "visits" not in session:
        session.update(SMALL)
    write(session)


def flask_app(sessions):
    app = flask.Flask(__name__)
    app.secret_key = KEY if sessions else None
    app.add_url_rule("/", "visit", lambda: (sessions and visit(flask.session)) or "ok")
    if sessions == "ours":
        CookieSession(app)
    return app


def bare_app(sessions):
    def app(environ, start_response):
        if sessions:
            visit(environ["cookiesession"])
        start_response("200 OK", [("Content-Type", "text/plain"), ("Content-Length", "2")])
        return [b"ok"]

    return CookieSessionMiddleware(app, KEY) if sessions else app


def wrk(server):
    client = Client(server)
    client.get()
    header = "; ".join([f"Cookie: {NEIGHBOURS}", *map("=".join, client.jar.items())])
    command = ["wrk", "-t1", "-c8", "-d2s", "-H", header, f"http://127.0.0.1:{server.port}/"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Non-2xx" not in output, output
    return float(re.search(r"Requests/sec:\s+(\S+)", output)[1])


def measure():
    if not shutil.which("wrk"):
        raise SystemExit("This part needs the program wrk.")
    with contextlib.ExitStack() as stack:
        servers = {
            name: stack.enter_context(serve("gunicorn", f"{__name__}:{app}"))
            for name, app in APPS.items()
        }
        rounds = [{name: wrk(server) for name, server in servers.items()} for _ in range(5)]
    return {"small, write": {n: round(statistics.median(r[n] for r in rounds)) for n in APPS}}
