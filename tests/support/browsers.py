"""Debian's Chromium and Firefox, as fixtures.

Playwright drives Chromium. It drives no Firefox but a build of its own, so we use WebDriver BiDi.
"""

import contextlib
import itertools
import json
import tempfile

import pytest
from websockets.sync.client import connect

from .servers import free_port, program, running


class Firefox:
    def __init__(self, link):
        self.link, self.numbers = link, itertools.count()
        self.call("session.new", capabilities={})

    def call(self, method, **params):
        number = next(self.numbers)
        self.link.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self.link.recv(60))).get("id") != number:
            pass
        assert message["type"] == "success", message
        return message["result"]

    def new_tab(self):
        """With no cookies."""
        user = self.call("browser.createUserContext")["userContext"]
        self.tab = self.call("browsingContext.create", type="tab", userContext=user)["context"]

    def text(self, url):
        """Open a page, and give its text or else that of its frame."""
        self.call("browsingContext.navigate", context=self.tab, url=url, wait="complete")
        (tree,) = self.call("browsingContext.getTree", root=self.tab)["contexts"]
        target = {"context": (tree["children"] or [tree])[0]["context"]}
        script = {"expression": "document.body.innerText", "awaitPromise": False}
        return self.call("script.evaluate", target=target, **script)["result"]["value"]


@contextlib.contextmanager
def firefox():
    binary, port = program("firefox-esr", "firefox"), free_port()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = [binary, "--headless", "--profile", profile, f"--remote-debugging-port={port}"]
        with running(command, port, HOME=profile) as process:
            process.wait_for("WebDriver BiDi listening")
            with connect(f"ws://127.0.0.1:{port}/session", proxy=None) as link:
                yield Firefox(link)


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright  # Not installed in tox's environments.

    path = program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--disable-gpu"])


@pytest.fixture
def page(chromium):
    with chromium.new_context() as context:
        yield context.new_page()


@pytest.fixture(scope="module")
def gecko():
    with firefox() as browser:
        yield browser
