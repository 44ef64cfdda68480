"""For your own tests: start one logged in, and assert on what was saved."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .codec import Codec
from .config import CookieSessionConfig
from .errors import EncodeError, MalformedCookieError, discreet
from .keys import Key
from .manager import Manager
from .record import Record

__all__ = ["make_cookie", "read_cookie"]


@discreet
def make_cookie(
    data: Mapping[Any, Any],
    codec: Codec | Key | str | bytes,
    config: CookieSessionConfig | None = None,
) -> str:
    """The cookie value that an app with this codec and config would issue for `data`."""
    manager = Manager(codec, config)
    session = manager.load({})
    session.update(data)
    cookie = manager.issue(session, session._json())
    if cookie is None:
        raise EncodeError("The config's expiry is in the past, so no cookie would be issued.")
    return cookie[0]


@discreet
def read_cookie(
    value: str, codec: Codec | Key | str | bytes, config: CookieSessionConfig | None = None
) -> Record:
    """The record in a cookie value. Raises `DecodeError` if the app would refuse it."""
    manager = Manager(codec, config)
    session = manager.load({manager.config.name: [value]})
    if session._loaded is None:
        raise session._error or MalformedCookieError()
    return session._loaded.to_record()
