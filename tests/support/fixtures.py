"""The fixtures that any test may ask for."""

import logging
import time
from datetime import timedelta

import pytest

from cookiesession import PrivateCodec, SignedCodec
from cookiesession.testing import make_cookie

from .revocations import InMemory
from .samples import KEY, OLD_KEY
from .sites import Browser, django_settings


@pytest.fixture(params=[SignedCodec, PrivateCodec], ids=["signed", "private"])
def mode(request):
    """`needs_both_modes` in conftest.py says which tests get the second."""
    return request.param


@pytest.fixture
def codec(mode):
    return mode(KEY)


@pytest.fixture
def visit(adapter, codec):
    return lambda codec=codec, **options: Browser(adapter, codec, **options)


@pytest.fixture
def user(visit):
    browser = visit()
    browser.put(user="ada", cart=[1])
    return browser


@pytest.fixture(params=["refresh", "re-issue", "clearing"])
def due(request, clock, visit, mode):
    """A browser whose next page brings a cookie that the app did not ask for."""
    value = {"refresh": KEY, "re-issue": OLD_KEY, "clearing": KEY[::-1]}[request.param]
    jar = {"session": make_cookie({"n": 1}, mode(value))}
    clock.tick(60 if request.param == "refresh" else 0)
    return visit(mode(KEY, fallbacks=[OLD_KEY]), refresh_after=timedelta(seconds=30), jar=jar)


@pytest.fixture
def store():
    yield (store := InMemory())
    assert store.calls_in_a_loop == 0


@pytest.fixture(autouse=True)
def restore_django_settings():
    with django_settings:
        yield


class Clock:
    def __init__(self):
        self.now = int(time.time())

    def tick(self, seconds):
        self.now += seconds


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time", lambda: float(clock.now))
    return clock


@pytest.fixture
def logs(caplog):
    """A function that gives the library's warnings and errors so far."""
    caplog.set_level(logging.INFO, "cookiesession")
    return lambda level=logging.WARNING: [
        record.getMessage()
        for record in caplog.records
        if record.name == "cookiesession" and record.levelno >= level
    ]
