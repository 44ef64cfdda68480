from datetime import datetime, timezone

import pytest

from cookiesession import CookieSessionConfig, DecodeError, EncodeError, Expiry
from cookiesession.testing import make_cookie, read_cookie

from .support.samples import noise
from .support.sites import Browser


def test_start_logged_in_and_read_what_was_saved(codec):
    config = CookieSessionConfig(name="sid")
    browser = Browser("wsgi", codec, name="sid", jar={"sid": make_cookie({"a": 1}, codec, config)})
    assert read_cookie(browser.put(b=2).value, codec, config).data == {"a": 1, "b": 2}


def test_a_large_session_is_one_value_that_the_app_takes(codec):
    value = make_cookie({"text": noise(5000)}, codec, CookieSessionConfig(max_cookie_bytes=8000))
    browser = Browser("wsgi", codec, max_cookie_bytes=8000)
    assert browser.data(cookie=f"session={value}") == {"text": noise(5000)}


def test_what_the_app_would_refuse_raises(clock, codec):
    value = make_cookie({}, codec, CookieSessionConfig(expiry=Expiry.on_inactivity(5)))
    assert read_cookie(value, codec).data == {}
    clock.tick(5)
    for bad in (value, "", "junk"):
        with pytest.raises(DecodeError):
            read_cookie(bad, codec)


def test_an_expiry_in_the_past_makes_no_cookie(codec):
    past = Expiry.at_datetime(datetime(2000, 1, 1, tzinfo=timezone.utc))
    with pytest.raises(EncodeError, match="in the past"):
        make_cookie({"a": 1}, codec, CookieSessionConfig(expiry=past))
