import logging
import os
import tempfile
import time

import pytest
from hypothesis import settings

from cookiesession import PrivateCodec, SignedCodec

from . import django_site
from .harness import KEY, SITES, Browser, django_settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "except_for(*adapters): a documented exception to the table")
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    django_site.configure(os.path.join(folder.name, "site.sqlite3"))


def pytest_generate_tests(metafunc):
    if "adapter" in metafunc.fixturenames:
        marks = metafunc.definition.iter_markers("except_for")
        exceptions = {name for mark in marks for name in mark.args}
        metafunc.parametrize("adapter", [name for name in SITES if name not in exceptions])


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("COOKIESESSION_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI. {report.longrepr[2]}"
    return report


@pytest.fixture(params=[SignedCodec, PrivateCodec], ids=["signed", "private"])
def mode(request):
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
