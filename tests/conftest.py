import os
import tempfile

import pytest
from hypothesis import settings

from .support import django_site
from .support.fixtures import *  # noqa: F403
from .support.sites import SITES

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
