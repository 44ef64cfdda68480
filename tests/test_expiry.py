"""`Expiry` as a value. What it does to a session is in test_behaviour.py."""

from datetime import datetime, timedelta, timezone

import pytest

from cookiesession import (
    ConfigError,
    CookieSessionConfig,
    Expiry,
    SessionExpiredError,
)

from .support.samples import DAY, HOUR, KEY
from .support.sites import Browser


@pytest.mark.parametrize("duration", [0, -1, timedelta(), True, "60", None, 1e999, float("nan")])
def test_bad_duration(duration):
    with pytest.raises(ConfigError, match=r"^expiry"):
        Expiry.on_inactivity(duration)


@pytest.mark.parametrize("moment", [datetime(2030, 1, 1), 1900000000, None])
def test_bad_moment(moment):
    with pytest.raises(ConfigError, match=r"^expiry.*aware datetime"):
        Expiry.at_datetime(moment)


def test_expiry_is_a_value():
    assert Expiry.on_inactivity(59.5) == Expiry.on_inactivity(timedelta(minutes=1))
    assert Expiry.on_inactivity(14 * 86400) != Expiry.on_session_end()
    assert "60 s" in repr(Expiry.on_inactivity(60))
    assert "2030-01-01" in repr(Expiry.at_datetime(datetime(2030, 1, 1, tzinfo=timezone.utc)))


@pytest.mark.parametrize(
    "expiry",
    [
        Expiry.on_inactivity(timedelta.max),
        Expiry.at_datetime(datetime.max.replace(tzinfo=timezone.utc)),
    ],
)
def test_the_far_future_works(expiry):
    browser = Browser("wsgi", KEY, expiry=expiry, max_lifetime=timedelta.max)
    browser.put(n=1)
    assert browser.ask(lambda session: session.expires_at.year) == 9999


@pytest.mark.parametrize("idle", [900, 30 * DAY])
@pytest.mark.parametrize("where", ["config", "set_expiry"])
def test_a_session_that_ends_with_the_browser_or_when_idle(clock, adapter, visit, idle, where):
    expiry = Expiry.on_session_end(idle=timedelta(seconds=idle))
    if where == "config" and adapter != "django":  # The engine alone takes no config.
        reply = (browser := visit(expiry=expiry)).put(n=1)
    else:
        reply = (browser := visit()).get(lambda s: (s.update(n=1), s.set_expiry(expiry)))
    assert {"max-age", "expires"}.isdisjoint(reply.attributes)
    clock.tick(idle - 1)
    assert "max-age" not in browser.get(lambda s: s.update(n=s["n"] + 1)).attributes
    clock.tick(idle - 1)
    assert browser.data() == {"n": 2}
    clock.tick(1)
    assert browser.error() is SessionExpiredError


def test_the_idle_limit_is_checked_like_any_other():
    assert Expiry.on_session_end() == Expiry.on_session_end(idle=14 * DAY)
    with pytest.raises(ConfigError, match=r"^expiry: the idle of on_session_end must be"):
        Expiry.on_session_end(idle="900")
    with pytest.raises(ConfigError, match=r"^refresh_after must be shorter"):
        CookieSessionConfig(expiry=Expiry.on_session_end(idle=60), refresh_after=HOUR)
    assert CookieSessionConfig(expiry=Expiry.on_session_end(), refresh_after=400 * HOUR)
