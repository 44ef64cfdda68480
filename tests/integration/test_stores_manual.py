"""Our stores let the app's code be heard, and the manual's advice on a URL holds."""

import asyncio
import re
import sys
import threading

import pytest
from django.test import override_settings

from cookiesession.django import SessionStore
from cookiesession.revocation import RedisRevocations, SQLiteRevocations

from ..support.manual import PAGES
from ..support.samples import HOUR, KEY
from ..support.servers import Client, free_port, running
from ..support.sites import Browser, cycle


def test_a_proxy_round_our_store_sees_every_entry(tmp_path):
    class Proxy:
        __class__ = SQLiteRevocations

        def revoke(self, id, until):
            seen.append(id)
            store.revoke(id, until)

        def __getattr__(self, name):
            return getattr(store, name)

    seen = []
    store = SQLiteRevocations(tmp_path / "db")
    browser = Browser("wsgi", KEY, revocations=Proxy(), max_lifetime=HOUR)
    browser.put(user="ada")
    browser.get(cycle)
    assert len(seen) == 3


@pytest.mark.parametrize("overridden", [None, "revoke", "is_revoked"])
def test_in_django_a_store_with_the_apps_code_runs_in_djangos_thread(overridden):
    class Redis:
        set = ttl = None

        def exists(self, key):
            threads.append(threading.current_thread().name)

    def override(self, *arguments):
        return getattr(RedisRevocations, overridden)(self, *arguments)

    threads = []
    store = type("Store", (RedisRevocations,), {overridden: override} if overridden else {})
    with override_settings(
        COOKIESESSION_REVOCATIONS=store(Redis()), COOKIESESSION_MAX_LIFETIME=HOUR
    ):
        saved = SessionStore()
        saved["user"] = "ada"
        saved.save()
        session = SessionStore(saved.session_key)
        assert asyncio.run(session.ais_live())
    assert threads[-1].startswith("cookiesession") is (overridden is None)


def test_under_runserver_the_debug_page_masks_the_name_that_the_manual_advises(tmp_path):
    advice = re.search(r"the URL in `(\w+)`, not in `(\w+)`", PAGES["docs/stores.md"])
    good, bad = advice.groups()
    (tmp_path / "mysite.py").write_text(f"""if True:
        import os
        from django.urls import path
        DEBUG, SECRET_KEY, ROOT_URLCONF = True, os.environ["SESSION_KEY"], "mysite"
        {good} = os.environ["{good}"]
        urlpatterns = [path("", lambda request: 1 / 0)]""")
    port = free_port()
    command = [sys.executable, "-m", "django", "runserver", "--noreload", "--settings=mysite"]
    urls = {good: "redis://:open-sesame@127.0.0.1", bad: "redis://:plain-to-see@127.0.0.1"}
    with running([*command, f"127.0.0.1:{port}"], port, cwd=tmp_path, **urls) as server:
        page = Client(server).text()
    assert ("plain-to-see" in page, "open-sesame" in page) == (True, False)
