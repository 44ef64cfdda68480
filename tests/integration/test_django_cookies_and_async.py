"""Our cookie as other middleware finds it on a Django response, and the store's async expiry."""

import asyncio
from datetime import datetime, timedelta, timezone
from http.cookies import Morsel

import pytest
from django.test import Client

from cookiesession.django import SessionStore

from ..support.django_client import log_in, with_ours


def our_cookie():
    with with_ours():
        return log_in(Client()).cookies["sessionid"]


def test_a_changed_cookie_gains_no_attribute_that_nobody_asked_for():
    morsel = our_cookie()
    morsel["samesite"] = "Strict"
    attributes = morsel.OutputString().split("; ")
    assert "SameSite=Strict" in attributes
    assert "Partitioned" not in attributes


def test_a_changed_cookie_stays_partitioned(monkeypatch):
    # Python 3.14 knows the attribute, and so does any other once Falcon has been imported.
    monkeypatch.delitem(Morsel._reserved, "partitioned", raising=False)
    with with_ours(COOKIESESSION_PARTITIONED=True, SESSION_COOKIE_SECURE=True):
        morsel = log_in(Client()).cookies["sessionid"]
    morsel["samesite"] = "None"
    assert morsel.OutputString().split("; ").count("Partitioned") == 1


def test_a_cookie_can_be_spelled_with_only_some_attributes():
    morsel = our_cookie()
    assert morsel.OutputString(["path"]) == f"sessionid={morsel.value}; Path=/"


def test_a_stores_own_age_holds_after_its_method_has_raised():
    class Own(SessionStore):
        def get_session_cookie_age(self):
            if failures:
                raise failures.pop()
            return 60

    failures, store = [ConnectionError], Own()
    with pytest.raises(ConnectionError):
        store["n"] = 1
    assert store.get_expiry_age() == 60


def test_async_code_can_read_the_expiry_date():
    end = datetime.now(timezone.utc).replace(microsecond=0) + timedelta(hours=1)
    store = SessionStore()
    store.set_expiry(end)
    assert asyncio.run(store.aget_expiry_date()) == end
