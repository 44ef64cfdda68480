"""A double-clicked login in Chromium, which discards the response to the first click."""

import contextlib
import itertools
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from ..support.gates import Gates
from ..support.servers import Client, serve

SITES = "tests.support.login_sites"
SERVERS = {
    "Django": ("gunicorn", f"{SITES}:django_site()", "--threads", "4", "--keep-alive", "0"),
    "Flask": ("gunicorn", f"{SITES}:flask_site()", "--threads", "4", "--keep-alive", "0"),
    "FastAPI": ("uvicorn", f"{SITES}:fastapi_site", "--factory"),
}
LOGGED_IN = "ada ['tea']"


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Each framework's server and gates, with `cycle_grace` and without."""

    def start(framework, grace, folder):
        gates = stack.enter_context(Gates())
        env = {"FOLDER": str(folder), "GATE_PORT": gates.port, "GRACE": "on" if grace else ""}
        return stack.enter_context(serve(*SERVERS[framework], **env)), gates

    with contextlib.ExitStack() as stack:
        with ThreadPoolExecutor(6) as pool:
            starting = {
                setup: pool.submit(start, *setup, tmp_path_factory.mktemp("site"))
                for setup in itertools.product(SERVERS, (False, True))
            }
        yield (started := {setup: future.result() for setup, future in starting.items()})
        for server, _ in started.values():  # They take a while to stop, so let them do it together.
            server.process.terminate()


@pytest.fixture(scope="module")
def page(chromium):
    """One tab for all the tests, because opening one takes longer than a test."""
    with chromium.new_context() as context:
        yield context.new_page()


@pytest.fixture(params=SERVERS)
def form(request, sites, page, grace):
    """The login form, filled in by a visitor who has a cart."""
    server, gates = sites[request.param, grace]
    page.context.clear_cookies()
    page.goto(f"http://127.0.0.1:{server.port}/add")
    page.goto(f"http://127.0.0.1:{server.port}/login")
    page.fill("[name=username]", "ada")
    page.fill("[name=password]", "secret")
    box = page.locator("button").bounding_box()
    (cookie,) = page.context.cookies()  # There is only one, so the CSRF token is in the session.

    def click():
        """Gives a function that lets this click's request run, once it has opened its session."""
        page.mouse.click(box["x"] + 5, box["y"] + 5)
        return gates.wait_for("opened")

    def run(let_through):
        """Gives a function that sends the request's response, once it has saved its session."""
        let_through()
        return gates.wait_for("saved")

    def text_after(*responses):
        with page.expect_event("load"):
            for send in responses:
                send()
        return page.inner_text("body")

    old_copy = Client(server, {cookie["name"]: cookie["value"]})
    return SimpleNamespace(click=click, run=run, text_after=text_after, old_copy=old_copy)


@pytest.mark.parametrize("grace", [False, True], ids=["no grace", "grace"])
def test_a_second_click_during_the_first_request_logs_in(form, grace):
    first, second = form.click(), form.click()
    assert form.text_after(form.run(first), form.run(second)) == LOGGED_IN
    assert form.old_copy.text() == ("nobody ['tea']" if grace else "nobody None")


@pytest.mark.parametrize("grace", [True], ids=["grace"])
def test_a_second_click_just_after_the_first_request_logs_in(form):
    first_response = form.run(form.click())
    assert form.text_after(form.run(form.click()), first_response) == LOGGED_IN


@pytest.mark.parametrize("grace", [False], ids=["no grace"])
def test_without_a_grace_that_click_finds_no_csrf_token(form):
    first_response = form.run(form.click())
    assert "CSRF" in form.text_after(form.run(form.click()), first_response)
