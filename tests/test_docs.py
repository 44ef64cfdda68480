"""The manual is run, and held against the package."""

import re

import fastapi
import flask
import pytest
from django.core import checks
from django.test import override_settings
from starlette.testclient import TestClient

import cookiesession

from .support.calls import call_wsgi
from .support.manual import PAGES, ROOT, blocks
from .support.samples import KEY, OLD_KEY


def check_result(names):
    """What a block has defined must work: an app keeps a session, and settings pass the checks."""
    if isinstance(app := names.pop("app", None), fastapi.FastAPI):
        client = TestClient(app, "https://testserver")
        assert client.get("/").cookies["session"]
        assert "2" in client.get("/").text
    elif app is not None:
        cookie = call_wsgi(app, PATH_INFO="/").cookies[0].split(";")[0]
        again = call_wsgi(app, cookie, PATH_INFO="/")
        assert again.status == 200
        assert b"Visit" not in again.body or again.body == b"Visit 2"
    if "SESSION_ENGINE" in names:
        with override_settings(**{name: value for name, value in names.items() if name.isupper()}):
            assert checks.run_checks() == []


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)])
def test_the_code_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SESSION_KEY", KEY)
    monkeypatch.setenv("OLD_SESSION_KEY", OLD_KEY)
    names = {"__name__": __name__}
    for block in blocks(page):
        exec(block, names)
        check_result(names)


def test_the_readmes_one_liners():
    rows = dict(re.findall(r"^\| \[(\w+)\]\(\S+\) \|(.*`.*)\|$", PAGES["README.md"], re.M))
    apps = {"Flask": flask.Flask(__name__), "Django": None, "FastAPI": fastapi.FastAPI()}
    assert rows.keys() == apps.keys()
    apps["Flask"].secret_key = KEY
    apps["Flask"].get("/")(lambda: flask.session.update(n=1) or "")

    @apps["FastAPI"].get("/")
    def home(request: fastapi.Request):
        request.session["n"] = request.session.get("n", 0) + 1
        return request.session

    for name, app in apps.items():
        names = {"app": app, "key": KEY}
        exec("\n".join(re.findall("`(.*?)`", rows[name])), names)
        check_result(names)


def test_ci_runs_the_readmes_test_command():
    assert blocks("README.md", "sh")[1] in (ROOT / ".ci" / "run").read_text()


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
