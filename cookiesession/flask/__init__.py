"""The Flask extension: `CookieSession(app)` puts our session behind `flask.session`."""

from ._logins import follow_logins
from .extension import CookieSession, session

__all__ = ["CookieSession", "follow_logins", "session"]
