"""`follow_logins`, which calls `cycle_id()` and `flush()` on Flask-Login's signals."""

import flask

from ..errors import ConfigError
from ._patches import unwrapped
from .extension import session


def follow_logins(app: flask.Flask) -> None:
    """Give the session a new id when Flask-Login logs a user in, and end it at logout.

    Flask-Login does neither by itself. Without this, a revocation list never hears of a logout,
    and `max_lifetime` counts from the first visit instead of from the login.

    Args:
        app: A Flask app that uses `CookieSession`. Calling this again for it changes nothing.

    Raises:
        ConfigError: Flask-Login is not installed.
    """
    try:
        import flask_login  # type: ignore[import-untyped, import-not-found, unused-ignore]
    except ImportError:
        raise ConfigError(
            "follow_logins needs Flask-Login, which is not installed. Without it, call "
            "session.cycle_id() at login and session.flush() at logout."
        ) from None
    sender = unwrapped(app)
    flask_login.user_logged_in.connect(_give_new_id, sender)
    flask_login.user_logged_out.connect(_end_session, sender)


def _give_new_id(sender: flask.Flask, **details: object) -> None:
    session.cycle_id()


def _end_session(sender: flask.Flask, **details: object) -> None:
    # This key tells Flask-Login to remove its "remember me" cookie, so it must outlive the flush.
    # Flask-Login pops it before the session is saved.
    note = session.get("_remember")
    session.flush()
    if note:
        session["_remember"] = note
