"""django-allauth's social login and django-hijack, through their own views.

`social_login` and `hijack` run in the site's process, and tell the tests what they saw.
"""

from datetime import timedelta

import pytest
from django.test import Client

from cookiesession import CookieSessionConfig, Expiry

from ..support import packages_site
from ..support.other_process import other_process
from ..support.packages_site import STOCK, ASGIClient, consent, copy_of, site, user, who
from ..support.revocations import InMemory
from ..support.samples import DAY, HOUR

GRACE, REVOKED, EXPIRED = 10, "SessionRevokedError", "SessionExpiredError"


@pytest.fixture(scope="module")
def run():
    with other_process(packages_site.set_up) as run:
        yield run


def social_login(name, process, protection, client_class):
    """The provider's user is zoe. If there is a `name`, that user has logged in beforehand."""
    grace = {"cycle_grace": timedelta(seconds=GRACE)} if protection == "list and grace" else {}

    def config(host):
        return CookieSessionConfig(name=f"{host}-id", same_site="lax", max_lifetime=HOUR, **grace)

    store = None if protection == "no list" else InMemory()
    with site(COOKIESESSION_CONFIG=config, COOKIESESSION_REVOCATIONS=store) as clock:
        client, old = client_class(), []
        if name:
            client.get(f"/login/{name}/")
            old.append(copy_of(client))
        redirect = client.post(f"/accounts/gitea/login/?process={process}&next=/")
        old.append(copy_of(client))
        seen = {"while away": who(copy_of(client))}
        seen["sent on to"] = client.get(consent(redirect)).get("Location")
        seen["connected to"] = packages_site.connected_users()
        seen["old cookies at once"] = set(map(who, old))
        clock.tick(2 * GRACE)  # A grace can last up to twice as long as it is set to.
        seen["old cookies later"] = set(map(who, old))
        seen["back"] = who(last := copy_of(client))
        client.post("/accounts/logout/")
        seen["after a logout"] = who(copy_of(client))
        seen["copies after a logout"] = set(map(who, [*old, last]))
    return seen


@pytest.mark.parametrize("client_class", [Client, ASGIClient], ids=["wsgi", "asgi"])
@pytest.mark.parametrize("protection", ["no list", "list", "list and grace"])
class TestAllauthUnderAConfigForEachHost:
    def test_a_visitor_logs_in(self, run, protection, client_class):
        listed = protection != "no list"
        assert run(social_login, None, "login", protection, client_class) == {
            "while away": "nobody",
            "sent on to": "/",
            "connected to": ["zoe"],
            "back": "zoe",
            "old cookies at once": {REVOKED if protection == "list" else "nobody"},
            "old cookies later": {REVOKED if listed else "nobody"},
            "after a logout": "nobody",
            "copies after a logout": {REVOKED} if listed else {"nobody", "zoe"},
        }

    def test_a_user_stays_logged_in_until_the_new_login(self, run, protection, client_class):
        """allauth then logs the first user out, and a logout has no grace."""
        listed = protection != "no list"
        assert run(social_login, "bob", "login", protection, client_class) == {
            "while away": "bob",
            "sent on to": "/",
            "connected to": ["zoe"],
            "back": "zoe",
            "old cookies at once": {REVOKED if listed else "bob"},
            "old cookies later": {REVOKED if listed else "bob"},
            "after a logout": "nobody",
            "copies after a logout": {REVOKED} if listed else {"bob", "zoe"},
        }

    def test_a_user_connects_an_account(self, run, protection, client_class):
        """That is no login, so the session keeps its id, and one logout ends all its cookies."""
        assert run(social_login, "bob", "connect", protection, client_class) == {
            "while away": "bob",
            "sent on to": "/",
            "connected to": ["bob"],
            "back": "bob",
            "old cookies at once": {"bob"},
            "old cookies later": {"bob"},
            "after a logout": "nobody",
            "copies after a logout": {"bob" if protection == "no list" else REVOKED},
        }


def hijack(expiry, seconds, settings):
    """ada logs in, acts as bob, and stops. For each step's cookie, this gives its Max-Age, and its
    user just before and just after `seconds` have passed."""
    seen = []
    with site(**settings) as clock:
        client = Client()
        for step in (
            lambda: client.get("/login/ada/", **{"test.expiry": expiry}),
            lambda: client.post("/hijack/acquire/", {"user_pk": user("bob").pk}),
            lambda: client.post("/hijack/release/"),
        ):
            max_age, jar = step().cookies["sessionid"]["max-age"], copy_of(client)
            clock.tick(seconds - 1)
            in_time = who(jar)
            clock.tick(2)
            seen.append((max_age or None, in_time, who(jar)))
            clock.tick(-seconds)  # The next step comes one second after this one.
    return seen


@pytest.fixture(params=["our middleware", "engine alone", "list"])
def ours(request):
    return {
        "our middleware": {},
        "engine alone": {"MIDDLEWARE": STOCK["MIDDLEWARE"]},
        "list": {"COOKIESESSION_REVOCATIONS": InMemory(), "COOKIESESSION_MAX_LIFETIME": 999 * HOUR},
    }[request.param]


@pytest.mark.parametrize(("expiry", "max_age", "seconds"), [(300, 300, 300), (0, None, 14 * DAY)])
def test_hijack_keeps_the_expiry_as_on_stock(run, ours, expiry, max_age, seconds):
    seen = run(hijack, expiry, seconds, ours)
    assert seen == [(max_age, name, EXPIRED) for name in ("ada", "bob", "ada")]
    # Stock leaves a session's own expiry to the browser, so only ours refuses the late cookie.
    assert [step[:2] for step in run(hijack, expiry, seconds, STOCK)] == [step[:2] for step in seen]


def test_hijack_keeps_the_idle_limit_of_a_session_that_ends_with_the_browser(run, ours):
    seen = run(hijack, Expiry.on_session_end(idle=900), 900, ours)
    assert seen == [(None, name, EXPIRED) for name in ("ada", "bob", "ada")]
