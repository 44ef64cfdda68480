"""An honest user of allauth in Chromium, under gunicorn's workers, on pages that poll."""

import json

import pytest

from ..support.code_pages import FLOWS, POLL, Person, gunicorn
from ..support.gates import Gates


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with gunicorn(folder) as server:
        yield server, folder


@pytest.fixture(scope="module")
def polling_page(chromium):
    """One tab for all the flows, because opening one is slow."""
    with chromium.new_context() as context:
        context.add_init_script(POLL)
        yield context.new_page()


@pytest.mark.parametrize("flow", FLOWS)
def test_a_user_gets_through_with_a_wrong_code_and_reloads(polling_page, site, flow):
    polling_page.context.clear_cookies()
    person = Person(polling_page, *site)
    events = flow(person)
    assert person.user.events == events
    name = person.user.name if "logged in" in events else None
    assert json.loads(person.fetch("/")) == {"user": name, "cart": ["tea"]}


def test_a_slow_poll_that_saves_does_not_bring_back_a_spent_cookie(page, tmp_path):
    """The poll reads its cookie before the wrong code is sent, and is answered afterwards."""
    with (
        Gates() as gates,
        gunicorn(tmp_path, SAVE_EVERY_REQUEST="yes", GATE_PORT=gates.port) as server,
    ):
        person = Person(page, server, tmp_path)
        person.has_an_account()
        person.opens("/accounts/login/code/")
        person.submits(email=person.user.email)

        other_tab = page.context.new_page()
        other_tab.goto(person.site)
        other_tab.evaluate("void (window.poll = fetch('/?held'))")
        answer_the_poll = gates.wait_for("read")
        person.submits(code="000000")
        answer_the_poll()
        assert other_tab.evaluate("window.poll.then(response => response.status)") == 200

        person.submits(code=person.user.code)
        assert json.loads(person.fetch("/"))["user"] == person.user.name
