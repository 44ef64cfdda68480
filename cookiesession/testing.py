"""For your own tests: start one logged in, and assert on what was saved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ._core.exchange import Exchange
from ._core.manager import Manager
from ._core.outgoing import cookie_value
from .codec import Codec
from .config import CookieSessionConfig
from .errors import EncodeError, MalformedCookieError, scrubs_traceback
from .keys import Secret
from .record import Record, lazy_record
from .session import session_of

__all__ = ["make_cookie", "read_cookie"]


@scrubs_traceback
def make_cookie(
    data: Mapping[Any, Any], codec: Codec | Secret, config: CookieSessionConfig | None = None
) -> str:
    """The cookie value that an app with this codec and config would issue for `data`."""
    exchange = _exchange(codec, config, None)
    session = session_of(exchange)
    session.update(data)
    exchange.draft.keep_empty()
    if value := cookie_value(exchange, session):
        return value
    raise EncodeError("The config's expiry is in the past, so no cookie would be issued.")


@scrubs_traceback
def read_cookie(
    value: str, codec: Codec | Secret, config: CookieSessionConfig | None = None
) -> Record:
    """The record in a cookie value. Raises `DecodeError` if the app would refuse it."""
    incoming = _exchange(codec, config, value).incoming
    if incoming.loaded is None:
        raise incoming.error or MalformedCookieError()
    return replace(lazy_record(incoming.loaded.envelope))


def _exchange(codec: Codec | Secret, config: Any, value: str | None) -> Exchange:
    return Manager(codec, config).open_value(config or CookieSessionConfig(), value)
