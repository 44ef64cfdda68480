import gc
import inspect
import os
import tempfile

import pytest
from hypothesis import settings

from cookiesession import PrivateCodec

from .support import django_site
from .support.fixtures import *  # noqa: F403
from .support.sites import SITES

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    folder = tempfile.TemporaryDirectory()
    config.add_cleanup(folder.cleanup)
    django_site.configure(os.path.join(folder.name, "site.sqlite3"))


def pytest_generate_tests(metafunc):
    if "adapter" in metafunc.fixturenames:
        marks = metafunc.definition.iter_markers("except_for")
        exceptions = {name for mark in marks for name in mark.args}
        metafunc.parametrize("adapter", [name for name in SITES if name not in exceptions])


def needs_both_modes(item):
    """Whether the test names `mode` or `codec` among its own arguments, or is marked `both_modes`.

    A test that gets its codec only through a fixture such as `visit` runs signed, and not private.
    """
    arguments = inspect.signature(item.function).parameters
    return "mode" in arguments or "codec" in arguments or item.get_closest_marker("both_modes")


def is_private(item):
    return hasattr(item, "callspec") and item.callspec.params.get("mode") is PrivateCodec


def pytest_collection_modifyitems(config, items):
    repeats = {item for item in items if is_private(item) and not needs_both_modes(item)}
    config.hook.pytest_deselected(items=list(repeats))
    items[:] = [item for item in items if item not in repeats]


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks every imported framework and every test.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("COOKIESESSION_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI. {report.longrepr[2]}"
    return report
