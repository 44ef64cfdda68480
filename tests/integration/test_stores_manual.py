"""Our stores let the app's code be heard."""

import asyncio
import threading

import pytest
from django.test import override_settings

from cookiesession.django import SessionStore
from cookiesession.revocation import RedisRevocations, SQLiteRevocations

from ..support.samples import HOUR, KEY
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
    class Client:
        set = ttl = None

        def exists(self, key):
            threads.append(threading.current_thread().name)

    def override(self, *arguments):
        return getattr(RedisRevocations, overridden)(self, *arguments)

    threads = []
    store = type("Store", (RedisRevocations,), {overridden: override} if overridden else {})
    with override_settings(
        COOKIESESSION_REVOCATIONS=store(Client()), COOKIESESSION_MAX_LIFETIME=HOUR
    ):
        saved = SessionStore()
        saved["user"] = "ada"
        saved.save()
        session = SessionStore(saved.session_key)
        assert asyncio.run(session.ais_live())
    assert threads[-1].startswith("cookiesession") is (overridden is None)
