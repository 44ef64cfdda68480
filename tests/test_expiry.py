"""`Expiry` as a value. What it does to a session is in test_behaviour.py."""

from datetime import datetime, timedelta, timezone

import pytest

from cookiesession import (
    ConfigError,
    Expiry,
)

from .support.samples import KEY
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
