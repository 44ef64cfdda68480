"""The manual's ways to get our 500s into Sentry and Django's error mail."""

import json
import logging
import logging.config
import os
import subprocess
import sys

import django
import pytest
from django.core import mail
from django.test import override_settings

from cookiesession import PrivateCodec

from ..support.manual import ROOT, blocks_under
from ..support.revocations import CONFIG, InMemory
from ..support.samples import KEY, noise
from ..support.sites import Browser

CODE = "\n".join(blocks_under("docs/recipes.md", "Error reports"))
PRIVATE = noise(12, seed=2)  # Reports quote source lines, so it is made and not spelled out.
ADAPTERS = ["wsgi", "asgi", "flask", "django-middleware"]
OUTBOX = "django.core.mail.backends.locmem.EmailBackend"
MAIL = (
    {"ADMINS": ["admin@example.com"], "MAILERS": {"default": {"BACKEND": OUTBOX}}}
    if django.VERSION >= (6, 1)
    else {"ADMINS": [("", "admin@example.com")], "EMAIL_BACKEND": OUTBOX}
)

# The SDK patches every framework for good, so it gets a process of its own.
UNDER_SENTRY = """
import contextlib
import json
import sys
from dataclasses import replace

from tests.support import django_site
from tests.support.revocations import CONFIG, InMemory
from tests.support.samples import KEY, noise
from tests.support.sites import Browser

django_site.configure(":memory:")
RENAMED = replace(CONFIG, name="shop")  # Sentry hides a cookie with "session" in its name.
sent, reports = [], {}


class Collector(sentry_sdk.Transport):
    def capture_envelope(self, envelope):
        sent.extend(item.get_bytes().decode() for item in envelope.items)


def too_large(session):
    session["pad"] = noise(9000)


def list_fails(session):
    store.down = ["write"]
    session.flush()


def view_raises(session):
    note = session["note"]
    raise ZeroDivisionError(len(note))


for setup, start in {"defaults": sentry_sdk.init, "recipe": start_sentry}.items():
    start(transport=Collector())
    for adapter in sys.argv[1:]:
        for view in (too_large, list_fails, view_raises):
            store = InMemory()
            browser = Browser(adapter, KEY, config=RENAMED, revocations=store)
            cookie = browser.put(note=noise(12, seed=2)).value
            sent.clear()
            with contextlib.suppress(ZeroDivisionError):
                browser.get(view)
            sentry_sdk.flush()
            reports[f"{setup} {adapter} {view.__name__}"] = "".join(sent), cookie
print(json.dumps(reports))
"""


@pytest.fixture(scope="module")
def sentry_reports():
    """What Sentry was sent about each failure, and the cookie that the request had brought."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("SENTRY_")}
    command = [sys.executable, "-c", CODE + UNDER_SENTRY, *ADAPTERS]
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("name", ADAPTERS)
@pytest.mark.parametrize(
    ("failure", "reason"), [("too_large", "Largest keys"), ("list_fails", "the store is down")]
)
def test_sentry_hears_the_reason_only_with_the_recipe(sentry_reports, name, failure, reason):
    assert reason not in sentry_reports[f"defaults {name} {failure}"][0]
    report, cookie = sentry_reports[f"recipe {name} {failure}"]
    assert reason in report
    assert [text for text in (PRIVATE, cookie[:40], KEY, noise(20)) if text in report] == []


@pytest.mark.parametrize("name", ["flask", "django-middleware"])
def test_the_recipe_keeps_a_views_variables_and_the_cookie_from_sentry(sentry_reports, name):
    report, cookie = sentry_reports[f"defaults {name} view_raises"]
    assert PRIVATE in report
    assert name != "flask" or cookie[:40] in report  # Sentry knows the name of Django's cookie.
    report, cookie = sentry_reports[f"recipe {name} view_raises"]
    assert "ZeroDivisionError" in report
    assert PRIVATE not in report
    assert cookie[:40] not in report


def test_logging_that_is_set_up_after_the_imports_hears_the_reason():
    """As in Flask's own guide. By default `dictConfig` disables each logger that exists."""
    code = """if True:
        import logging.config, sys
        import cookiesession.django, cookiesession.revocation
        from tests.support import django_site, samples, sites
        django_site.configure(":memory:")
        handlers = {"console": {"class": "logging.StreamHandler"}}
        logging.config.dictConfig(dict(version=1, handlers=handlers, root={"handlers": handlers}))
        for adapter in sys.argv[1:]:
            sites.Browser(adapter, samples.KEY).put(pad=samples.noise(9000))"""
    command = [sys.executable, "-c", code, *ADAPTERS]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stderr.count("Largest keys")) == (0, len(ADAPTERS))


@pytest.fixture
def outbox():
    with override_settings(**MAIL):
        mail.outbox = []
        yield mail.outbox


@pytest.fixture
def use_the_logging_setting(monkeypatch):
    def use():
        exec(CODE, names := {"__name__": __name__})
        logging.config.dictConfig(names["LOGGING"])

    monkeypatch.setattr(logging.getLogger("cookiesession"), "handlers", [])
    return use


def django_user(**options):
    browser = Browser("django-middleware", PrivateCodec(KEY), config=CONFIG, **options)
    return browser, browser.put(note=PRIVATE).value


def test_djangos_own_mail_lacks_the_reason(outbox):
    django_user()[0].put(pad=noise(9000))
    (message,) = outbox
    assert "Internal Server Error" in message.subject
    assert "Largest keys" not in message.body


@pytest.mark.parametrize("reason", ["Largest keys", "the store is down"])
def test_a_second_mail_has_the_reason_and_no_secret(outbox, use_the_logging_setting, reason):
    use_the_logging_setting()
    browser, cookie = django_user(revocations=(store := InMemory()))
    if reason == "Largest keys":
        browser.put(pad=noise(9000))
    else:
        store.down = ["write"]
        browser.get(lambda session: session.flush())
    ours, djangos = (message.subject + message.body for message in outbox)
    assert reason in ours
    assert [text for text in (PRIVATE, cookie[:40], KEY, noise(20)) if text in ours + djangos] == []


def test_a_warning_goes_only_to_the_console(outbox, use_the_logging_setting, capsys, logs):
    use_the_logging_setting()
    django_user()[0].put(pad=noise(2800))
    assert logs()[0] in capsys.readouterr().err  # The cookie is near a server's limit.
    assert outbox == []
