"""Our cookie as other middleware finds it on a Django response, and the store's async expiry."""

import asyncio
from datetime import datetime, timedelta, timezone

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


def test_a_changed_cookie_stays_partitioned():
    with with_ours(COOKIESESSION_PARTITIONED=True, SESSION_COOKIE_SECURE=True):
        morsel = log_in(Client()).cookies["sessionid"]
    morsel["samesite"] = "None"
    assert morsel.OutputString().split("; ").count("Partitioned") == 1


def test_a_cookie_can_be_spelled_with_only_some_attributes():
    morsel = our_cookie()
    assert morsel.OutputString(["path"]) == f"sessionid={morsel.value}; Path=/"


def test_async_code_can_read_the_expiry_date():
    end = datetime.now(timezone.utc).replace(microsecond=0) + timedelta(hours=1)
    store = SessionStore()
    store.set_expiry(end)
    assert asyncio.run(store.aget_expiry_date()) == end
