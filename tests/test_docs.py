"""The manual is run, and held against the package."""

import re
import subprocess
import sys

import fastapi
import flask
import pytest
from django.core import checks
from starlette.testclient import TestClient
from werkzeug import Client

import cookiesession
from cookiesession.testing import make_cookie

from .support.django_client import with_ours
from .support.manual import EXAMPLES, PAGES, ROOT, blocks, sections
from .support.samples import KEY, OLD_KEY


def check_result(names):
    """What a block has defined must work: an app keeps a session, and settings pass the checks."""
    if (app := names.pop("app", None)) is not None:
        client = client_for(app)
        if "login" in names or "Response" in names:
            client.post("/login", data={"name": "ada"})
            assert "ada" in client.get("/").text
            client.post("/logout")
            assert "nobody" in client.get("/").text
        else:
            assert "session" in client.get("/").headers["Set-Cookie"]
            assert client.get("/").text.strip() in ("Visit 2", "Hello", "2")
    settings = {name: value for name, value in names.items() if name.isupper() and "SESS" in name}
    if settings:
        with with_ours(**settings):
            assert checks.run_checks() == []


def client_for(app):
    if isinstance(app, fastapi.FastAPI):
        return TestClient(app, "https://testserver")
    return Client(app)


SECTIONS = {
    f"{page}: {heading}": code for page in PAGES for heading, code in sections(page).items() if code
}


@pytest.mark.parametrize("section", SECTIONS)
def test_each_section_runs_when_it_is_copied_alone(section, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SESSION_KEY", KEY)
    monkeypatch.setenv("OLD_SESSION_KEY", OLD_KEY)
    exec("\n".join(SECTIONS[section]), names := {"__name__": __name__})
    check_result(names)


def test_the_revocation_page_shows_a_logout_that_holds(monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SESSION_KEY", KEY)
    exec("\n".join(blocks("docs/revocation.md")[:2]), names := {})
    assert capsys.readouterr().out.split() == ["ada", "nobody"]

    @names["api"].get("/")
    def log_out(request: fastapi.Request):
        user = request.session.get("user", "nobody")
        request.session.flush()
        return user

    client = client_for(names["api"])
    copy = {"Cookie": f"session={make_cookie({'user': 'ada'}, cookiesession.PrivateCodec(KEY))}"}
    assert [client.get("/", headers=copy).json() for _ in range(2)] == ["ada", "nobody"]


def test_the_readmes_one_liners():
    def count(session):
        session["n"] = session.get("n", 0) + 1
        return session["n"]

    def bare(environ, start_response):
        body = str(count(environ["cookiesession"])).encode()
        start_response("200 OK", [])
        return [body]

    rows = dict(re.findall(r"^\| \[(\w+)\]\(\S+\) \|(.*`.*)\|$", PAGES["README.md"], re.M))
    apps = {
        "WSGI": bare,
        "Flask": flask.Flask(__name__),
        "Django": None,
        "FastAPI": fastapi.FastAPI(),
    }
    assert rows.keys() == apps.keys()
    apps["Flask"].secret_key = KEY
    apps["Flask"].get("/")(lambda: str(count(flask.session)))

    @apps["FastAPI"].get("/")
    def home(request: fastapi.Request):
        return count(request.session)

    for name, app in apps.items():
        names = {"app": app, "key": KEY}
        exec("\n".join(re.findall("`(.*?)`", rows[name])), names)
        check_result(names)


def test_ci_runs_the_readmes_test_command():
    _, test_command = blocks("README.md", "sh")[0].splitlines()
    assert test_command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for path, _, anchor in (
        link.partition("#") for link in re.findall(r"\]\((\S+?)\)", PAGES[page])
    ):
        text = ((ROOT / page).parent / path).read_text("utf-8") if path else PAGES[page]
        headings = re.findall(r"^#+ (.*)", text, re.M)
        assert not anchor or anchor in [
            h.lower().replace("`", "").replace(" ", "-") for h in headings
        ]


def test_every_public_name_is_in_the_manual():
    fields = vars(cookiesession.CookieSessionConfig())
    for name in [*cookiesession.__all__, *fields]:
        assert re.search(rf"`{name}\b", PAGES["docs/api.md"]), name


def test_every_example_passes_strict_mypy(tmp_path):
    for section, code in SECTIONS.items():
        name = re.sub(r"\W", "_", section.lower())
        if section.startswith("README"):  # Its example is as short as can be.
            code = ["# mypy: allow-untyped-defs", *code]
        (tmp_path / f"{name}.py").write_text("\n".join(code), "utf-8")
    (tmp_path / "wrong.py").write_text("from flask import session\nsession.flush()\n")
    untyped = "[mypy]\n[mypy-flask_login.*,pyramid.*,channels.*]\nignore_missing_imports = True\n"
    (tmp_path / "mypy.ini").write_text(untyped)
    files = [*tmp_path.glob("*.py"), *EXAMPLES.glob("*.py")]
    options = ["--strict", f"--config-file={tmp_path}/mypy.ini", "--cache-dir=.mypy_cache/docs"]
    result = subprocess.run(
        [sys.executable, "-m", "mypy", *options, *files], cwd=ROOT, capture_output=True, text=True
    )
    errors = [line for line in result.stdout.splitlines() if ": error:" in line]
    assert [line.partition(":")[0][-8:] for line in errors] == ["wrong.py"], result.stdout
