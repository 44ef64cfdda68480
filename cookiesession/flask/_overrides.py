"""A Flask app whose earlier session interface overrides `get_cookie_domain` and the like.

Flask asks those methods after the view, which may have set what they look at. So do we.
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
from ..errors import ConfigError
from ..session import Session, attach, exchange_of
from . import _settings
from ._settings import GETTERS, STOCK, Overrides


def find(earlier: object) -> Overrides:
    """The methods of the app's earlier interface that are its own, and that we go on calling."""
    return _own_methods(earlier, [*GETTERS.values(), "should_set_cookie"])


def report_dropped(earlier: object) -> None:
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
        function = getattr(method, "__func__", method)
        if method is not None and function is not getattr(type(STOCK), name, None):
            found[name] = method
    return found


def config_for_reading(app: flask.Flask, overrides: Overrides, codec: Codec) -> Config:
    """Before the view only the name is known. The attributes are those that any name allows."""
    get_name = overrides.get("get_cookie_name", STOCK.get_cookie_name)
    nameless = _settings.reader_of(app).following({}, codec)
    return lambda host: dataclasses.replace(nameless, name=get_name(app))


def follow(app: flask.Flask, overrides: Overrides, manager: Manager, session: Session) -> None:
    """Just before the session is saved, give it the cookie that the overrides describe."""
    exchange, refresh = exchange_of(session), False
    if (should_set := overrides.get("should_set_cookie")) and size_of(session):
        refresh = bool(should_set(app, session))
        if not (refresh or _may_move(app, should_set, session)):
            session.skip_save()
    if is_idle(exchange, session) and not refresh:
        return
    try:
        config = _settings.config_from_settings(app, overrides, manager.codec)
    except (ConfigError, HTTPException) as error:  # A client's host may make no domain.
        manager.once.warn(notices.BAD_HOST_CONFIG, ascii(error))
        if session.modified:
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


def _may_move(app: flask.Flask, should_set: Callable[..., object], session: Session) -> bool:
    """Flask never issues a cookie again for a new key, so we ask as if the session had changed."""
    exchange = exchange_of(session)
    origin, was_forced = exchange.origin(), exchange.draft.forced
    if not (origin and origin.stale):
        return False
    exchange.draft.force(True)
    try:
        return bool(should_set(app, session))
    finally:
        exchange.draft.force(was_forced)
