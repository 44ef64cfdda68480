"""A Flask app whose earlier session interface overrides `get_cookie_domain` and the like.

The earlier interface is the one that `CookieSession` replaced, and its overrides are the methods in
which it differs from Flask's own. Like Flask, we call them after the view, because their answers
may depend on what the view did. Only the cookie's name is asked earlier, to open the session. Just
before the session is saved, `follow` gives it the whole config that the overrides then describe.
"""

import dataclasses
from collections.abc import Callable

import flask
from msgspec.structs import replace
from werkzeug.exceptions import HTTPException

from .._core import notices
from .._core.decision import is_idle
from .._core.exchange import size_of
from .._core.manager import Config, Manager
from .._log import warn_at_start_up
from ..codec import Codec
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..session import Session, attach, exchange_of
from . import _settings
from ._settings import GETTERS, STOCK, Overrides


def find(earlier: object) -> Overrides:
    """The methods of the app's earlier interface that are its own, and that we go on calling."""
    return _own_methods(earlier, [*GETTERS.values(), "should_set_cookie"])


def report_dropped(earlier: object) -> None:
    """Log the overrides that we never call."""
    dropped = _own_methods(earlier, ["open_session", "save_session", "get_expiration_time"])
    if dropped:
        warn_at_start_up(
            "CookieSession replaces the app's %s, whose own %s will not be called.",
            type(earlier).__name__,
            " and ".join(dropped),
        )


def _own_methods(interface: object, names: list[str]) -> Overrides:
    found = {}
    for name in names:
        method = getattr(interface, name, None)
        function = getattr(method, "__func__", method)  # A bound method's plain function.
        stock_function = getattr(type(STOCK), name, None)
        if method is not None and function is not stock_function:
            found[name] = method
    return found


def config_for_reading(app: flask.Flask, overrides: Overrides, codec: Codec) -> Config:
    """The config under which a session is opened. It is a function, to ask the name each time.

    The cookie's attributes are not known yet, so the config has the defaults, which suit any name.
    """
    get_name = overrides.get("get_cookie_name", STOCK.get_cookie_name)
    default_config = _settings.reader_of(app).config_from_settings({}, codec)

    def with_current_name(host: str) -> CookieSessionConfig:
        return dataclasses.replace(default_config, name=get_name(app))

    return with_current_name


def follow(app: flask.Flask, overrides: Overrides, manager: Manager, session: Session) -> None:
    """Just before the session is saved, give it the cookie that the overrides describe."""
    exchange = exchange_of(session)

    # A yes from `should_set_cookie` refreshes even an unchanged session, and a no skips the save.
    refresh = False
    should_set = overrides.get("should_set_cookie")
    if should_set and size_of(session) > 0:
        refresh = bool(should_set(app, session))
        if not refresh and not _may_reissue_stale(app, should_set, session):
            session.skip_save()
    if is_idle(exchange, session) and not refresh:
        return  # No cookie goes out, so its attributes do not matter.

    try:
        config = _settings.config_from_settings(app, overrides, manager.codec)
    except (ConfigError, HTTPException) as error:
        # An override may work from the host, which the client chose, and which may be invalid.
        manager.once.warn(notices.BAD_HOST_CONFIG, ascii(error))
        if session.modified:  # As on a host that has no session, the change is lost.
            notices.EXCLUDED.report()
        session.skip_save()
        return
    rules = dataclasses.replace(
        exchange.rules,
        config=config,
        cookie=manager.rules_of(config).cookie,
        lifetimes=dataclasses.replace(exchange.rules.lifetimes, refresh_all=refresh),
    )
    attach(session, replace(exchange, rules=rules))


def _may_reissue_stale(
    app: flask.Flask, should_set: Callable[..., object], session: Session
) -> bool:
    """Whether the cookie is under an earlier key or name, and may be issued under the current one.

    Flask never issues a cookie again for that reason, so `should_set_cookie` does not expect the
    question. We ask it as if the session had changed.
    """
    exchange = exchange_of(session)
    origin = exchange.origin()
    if origin is None or not origin.stale:
        return False
    was_forced = exchange.draft.forced
    exchange.draft.force(True)
    try:
        return bool(should_set(app, session))
    finally:
        exchange.draft.force(was_forced)
