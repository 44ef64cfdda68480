"""Keeping Flask-Login's "remember me" cookie from undoing a logout.

A poll may leave the browser before the response to a logout gets there. It then brings the ended
session's cookie, and the "remember me" cookie too. Flask-Login finds an empty session, and logs the
user in again. If we saved that, the poll's response would give the browser a new login.

Whatever else such a request writes is saved. It may come from a browser that has missed the
logout's response, and that now needs a login form's CSRF token.
"""

from .._log import logger
from ..session import Session, exchange_of

_NOT_SAVED = (
    "Another request has just ended this request's session, so Flask-Login's login from its "
    '"remember me" cookie is not saved: see cycle_grace.'
)


def drop_login_after_logout(session: Session) -> None:
    """Call it just before the session is saved."""
    if not exchange_of(session).incoming.just_ended:
        return
    # `login_user()` also writes "_id", which a login from the "remember me" cookie does not.
    data = dict(dict.items(session))
    is_remembered = "_user_id" in data and data.get("_fresh") is False and "_id" not in data
    if is_remembered:
        del session["_user_id"]
        del session["_fresh"]
        logger().warning(_NOT_SAVED)
