"""For your own tests: give a client a session to start with, and check what the app saved."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ._core.exchange import Exchange
from ._core.manager import Manager
from ._core.outgoing import cookie_value
from ._core.revoking.single_use import TOKEN_KEY
from .codec import Codec
from .config import CookieSessionConfig
from .errors import EncodeError, MalformedCookieError, scrubs_traceback
from .keys import Key, Secret, StarletteSecret
from .record import Record, lazy_record
from .session import session_of

__all__ = ["make_cookie", "read_cookie"]


@scrubs_traceback
def make_cookie(
    data: Mapping[Any, Any],
    codec: Codec | Key | str | bytes | StarletteSecret,
    config: CookieSessionConfig | None = None,
) -> str:
    """Make the cookie that an app would issue for a session, so that a test can start logged in.

    >>> from cookiesession import Key
    >>> from werkzeug import Client, Response
    >>> key = Key.generate()
    >>> client = Client(Response("Your app goes here."))
    >>> client.set_cookie("session", make_cookie({"user": "ada"}, key))

    Args:
        data: The session's items. It may be empty.
        codec: The app's codec, or its key if it uses `SignedCodec`.
        config: The app's config, or None for the default. A cookie is good only under the name
            that it was made for, and Django's usual name is "sessionid".

    Returns:
        The cookie's value, in one piece even if the app would split it.

    Raises:
        EncodeError: `data` is too large or cannot be stored, or the config's expiry has passed.
        ConfigError: `codec` or `config` is not valid.
    """
    exchange = _exchange(codec, config, value=None)
    session = session_of(exchange)
    session.update(data)
    exchange.draft.keep_empty()
    value = cookie_value(exchange, session)
    if not value:
        raise EncodeError("The config's expiry is in the past, so no cookie would be issued.")
    return value


@scrubs_traceback
def read_cookie(
    value: str,
    codec: Codec | Key | str | bytes | StarletteSecret,
    config: CookieSessionConfig | None = None,
) -> Record:
    """Open a cookie as an app would, but without asking a revocation list or `validate`.

    >>> from cookiesession import Key
    >>> key = Key.generate()
    >>> value = make_cookie({"user": "ada"}, key)
    >>> read_cookie(value, key).data
    {'user': 'ada'}

    Args:
        value: The cookie's whole value, not one part of a split cookie.
        codec: The app's codec, or its key if it uses `SignedCodec`.
        config: The app's config, or None for the default.

    Returns:
        The session's data, id and times.

    Raises:
        DecodeError: The cookie is not authentic, or has expired. The subclass says which.
        ConfigError: `codec` or `config` is not valid.
    """
    incoming = _exchange(codec, config, value).incoming
    if incoming.loaded is None:
        raise incoming.error or MalformedCookieError()
    record = replace(lazy_record(incoming.loaded.envelope))
    record.data.pop(TOKEN_KEY, None)
    return record


def _exchange(
    codec: Codec | Secret, config: CookieSessionConfig | None, value: str | None
) -> Exchange:
    if isinstance(config, CookieSessionConfig):
        config = replace(config, single_use=())  # It needs a list, and we ask none.
    manager = Manager(codec, config)
    return manager.open_value(config or CookieSessionConfig(), value)
