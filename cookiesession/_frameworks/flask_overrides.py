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
from .._core.manager import Manager
from .._log import warn_at_start_up
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..session import Session, attach, exchange_of
from . import flask_app
from .flask_app import STOCK, Overrides
from .settings import may_compress


def find(earlier: object, follow: bool) -> Overrides:
    """The methods of the app's earlier interface that are its own, and that we go on calling."""

    def overridden(*names: str) -> Overrides:
        methods = {name: getattr(earlier, name) for name in names if hasattr(earlier, name)}
        return {
            name: method
            for name, method in methods.items()
            if getattr(method, "__func__", method) is not getattr(type(STOCK), name, None)
        }

    if dropped := overridden("open_session", "save_session", "get_expiration_time"):
        warn_at_start_up(
            "CookieSession replaces the app's %s, whose own %s will not be called.",
            type(earlier).__name__,
            " and ".join(dropped),
        )
    return overridden(*flask_app.GETTERS.values(), "should_set_cookie") if follow else {}


def config_for_reading(
    app: flask.Flask, get_name: Callable[[flask.Flask], str], compress: bool, host: str
) -> CookieSessionConfig:
    """Before the view only the name is known. The attributes are those that any name allows."""
    return CookieSessionConfig(name=get_name(app), compress=compress)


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
        config = flask_app.config(app, overrides, may_compress(manager.codec))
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
