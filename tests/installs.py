"""Installs the package as a user would: `tox -e installs`. It needs git and a package index."""

import subprocess
import sys

import pytest

from .support.manual import ROOT, blocks
from .support.servers import Client, free_port, running

TYPED_USE = """
from _typeshed.wsgi import WSGIApplication

from fastapi import FastAPI
from flask import Flask
from starlette.datastructures import Secret

from cookiesession import CookieSessionConfig, CookieSessionMiddleware, Key, PrivateCodec, Session
from cookiesession import asgi
from cookiesession.django import SessionStore
from cookiesession.flask import CookieSession
from cookiesession.legacy import FlaskCookies
from cookiesession.revocation import SQLiteRevocations
from cookiesession.testing import make_cookie, read_cookie

key = Key.generate()
codec = PrivateCodec(key, fallbacks=["old", key, FlaskCookies("old")])
app = Flask(__name__)
app.wsgi_app = CookieSessionMiddleware(app.wsgi_app, key)  # type: ignore[method-assign]
wrapped: WSGIApplication = CookieSessionMiddleware(app, codec, validate=lambda r: r.id != "")
CookieSession(app, codec, CookieSessionConfig(same_site="lax"))
FastAPI().add_middleware(asgi.CookieSessionMiddleware, codec=key)
name: str = SessionStore().id
config = CookieSessionConfig(exclude=["/a"], previous=[CookieSessionConfig()], convert=str)
CookieSessionMiddleware(app, Secret("a"), lambda host: config, revocations=SQLiteRevocations("db"))
year: int = read_cookie(make_cookie({}, key), key).created.year

# Strict mypy reports an ignore that is not needed, so each of these must be an error.
CookieSessionConfig(secure="false")  # type: ignore[arg-type]
CookieSessionMiddleware(app, 5)  # type: ignore[arg-type]


def view(session: Session) -> int:
    session.set_expiry(60)  # type: ignore[arg-type]
    for key in session.keys():
        key + 1  # type: ignore[operator]
    return session.id  # type: ignore[return-value]
"""


def run(*command, cwd):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    return folder


@pytest.mark.parametrize("source", ["*.whl", "*.tar.gz", "git"])
def test_the_readmes_example_and_the_demo_run(source, dist, tmp_path):
    def start(*command):
        return running(command, port, tmp_path, PYTHONPATH="")

    programs = tmp_path / "venv" / "bin"
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=tmp_path)
    pip = (sys.executable, "-m", "pip", "--python", programs / "python")
    package = f"git+{ROOT.as_uri()}" if source == "git" else next(dist.glob(source))
    run(*pip, "install", package, "gunicorn", cwd=tmp_path)
    installed = run(*pip, "freeze", cwd=tmp_path).lower()
    assert not any(name in installed for name in ("flask", "django", "starlette"))

    (tmp_path / "hello.py").write_text(blocks("README.md")[0])
    port = free_port()
    with start(programs / "gunicorn", f"--bind=127.0.0.1:{port}", "hello:app") as server:
        client = Client(server)
        assert [client.text(), client.text()] == ["Visit 1", "Visit 2"]
    port = free_port()
    with start(programs / "cookiesession", "demo", f"--port={port}") as server:
        client = Client(server)
        client.post("/login", name="ada")
        assert "Hello, <b>ada</b>" in client.text()


def test_a_users_strict_mypy(tmp_path):
    (tmp_path / "use.py").write_text(TYPED_USE)
    assert "Success" in run(sys.executable, "-m", "mypy", "--strict", "use.py", cwd=tmp_path)
