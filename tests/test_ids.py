"""Nobody can guess a session's id, and no two sessions share one."""

import os

import pytest

from cookiesession.testing import read_cookie

from .support.envelopes import unb64
from .support.sites import cycle, flush


@pytest.fixture
def random_draws(monkeypatch):
    """All that `os.urandom` has returned."""
    draws = []
    urandom = os.urandom

    def recording(size):
        draws.append(urandom(size))
        return draws[-1]

    monkeypatch.setattr(os, "urandom", recording)
    return draws


@pytest.mark.parametrize("renew", [cycle, flush])
def test_each_id_is_16_fresh_bytes_from_the_operating_system(visit, codec, random_draws, renew):
    def log_in(session):
        renew(session)
        session["user"] = "ada"

    browser = visit()
    for view in (lambda session: session.update(cart=[1]), log_in):
        random_draws.clear()
        raw_id = unb64(read_cookie(browser.get(view).value, codec).id)
        assert len(raw_id) == 16
        assert raw_id in random_draws
