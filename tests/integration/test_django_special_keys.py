"""Django's `_session_expiry` and `_auth_user_id`, held against its own `signed_cookies`."""

import asyncio
from datetime import datetime, timezone

import pytest
from django.contrib import auth
from django.contrib.sessions.backends import signed_cookies
from django.test import Client, override_settings

from cookiesession import CookieSessionConfig, Expiry
from cookiesession.django import SessionStore
from cookiesession.testing import make_cookie

from ..support.django_client import max_age, on_session, visit, who, with_ours
from ..support.django_site import SECRET

KEY = "_session_expiry"
MOMENT = datetime(2100, 1, 2, tzinfo=timezone.utc)
EXPIRIES = [None, 0, 300, MOMENT]


def caught(use, store):
    try:
        return use(store)
    except KeyError:
        return KeyError


@pytest.mark.parametrize("expiry", EXPIRIES)
@pytest.mark.parametrize(
    "use",
    [
        lambda s: s[KEY],
        lambda s: s["another"],
        lambda s: s.get(KEY, "none"),
        lambda s: (KEY in s, s.has_key(KEY)),
        lambda s: s.pop(KEY),
        lambda s: s.pop(KEY, "none"),
        lambda s: s.__delitem__(KEY),
        lambda s: s.setdefault(KEY, 60),
        lambda s: s.update({KEY: 60}),
        lambda s: s.__setitem__(KEY, 0),
        lambda s: s.__setitem__(KEY, MOMENT.isoformat()),
        lambda s: asyncio.run(s.aget(KEY)),
        lambda s: asyncio.run(s.apop(KEY, None)),
    ],
)
def test_the_expiry_key_is_as_on_stock(expiry, use):
    seen, start = [], datetime(2099, 1, 1, tzinfo=timezone.utc)
    for store in (SessionStore(), signed_cookies.SessionStore()):
        store["n"] = 1
        store.set_expiry(expiry)
        result, age = caught(use, store), store.get_expiry_age(modification=start)
        seen.append((result, age, store.get(KEY), store.get_expire_at_browser_close()))
    assert seen[0] == seen[1]


@pytest.mark.usefixtures("either")
@pytest.mark.parametrize(
    ("expiry", "age"), [(900, 900), (0, ""), (Expiry.on_session_end(idle=900), "")]
)
def test_an_expiry_that_is_put_back_after_a_flush_holds(clock, expiry, age):
    def switch_user(session):
        kept = session[KEY]
        session.flush()
        session.update({"user": "bob", KEY: kept})

    with override_settings(SESSION_COOKIE_AGE=900 if expiry == 0 else 5000):
        on_session(client := Client(), lambda s: (s.update({"n": 1}), s.set_expiry(expiry)))
        assert max_age(on_session(client, switch_user)) == age
        clock.tick(899)
        assert on_session(client, lambda s: dict(s.items())).result == {"user": "bob"}
        clock.tick(1)
        assert not on_session(client, lambda s: "user" in s).result


def test_a_cookie_that_holds_the_key_as_data_opens_whole():
    store = SessionStore(make_cookie({KEY: 60}, SECRET, CookieSessionConfig(name="sessionid")))
    assert (store[KEY], store.load()) == (60, {KEY: 60})
    store.set_expiry(30)
    assert (store[KEY], store.load()) == (30, {})


@pytest.mark.usefixtures("either")
def test_logging_in_again_renews_the_session(clock, ada):
    with override_settings(SESSION_COOKIE_AGE=30 * 60):
        client = Client()
        for _ in range(2):
            visit(client, lambda request: auth.login(request, ada))
            clock.tick(29 * 60)
        assert who(client) == "ada"


def test_expiry_zero_keeps_the_configs_idle_limit(clock):
    config = CookieSessionConfig(expiry=Expiry.on_session_end(idle=900))
    with with_ours(COOKIESESSION_CONFIG=config):
        on_session(client := Client(), lambda s: (s.update({"n": 1}), s.set_expiry(0)))
        clock.tick(899)
        assert on_session(client, lambda s: "n" in s).result
        clock.tick(1)
        assert not on_session(client, lambda s: "n" in s).result
