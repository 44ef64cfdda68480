"""Keeping Flask-Login's "remember me" cookie from undoing a logout.

A poll may leave the browser before the response to a logout gets there. It then brings the ended
session's cookie, and the "remember me" cookie too. Flask-Login would find an empty session and log
the user in again, and the poll's response would give the browser that new login.

So such a request does not get to use the "remember me" cookie. It runs as a guest's, and whatever
it writes is saved, because it may be a login form's in a browser that has missed the logout.
"""

from functools import partial
from typing import Any

import flask

from .._log import logger
from ..session import Session, exchange_of

_IGNORED = (
    "Another request has just ended this request's session, so Flask-Login's "
    '"remember me" cookie does not log it in: see cycle_grace.'
)


def ignore_cookie(app: flask.Flask, request: Any, session: Session) -> None:
    """Call it before the view, for a request whose session has just ended."""
    name = app.config.get("REMEMBER_COOKIE_NAME", "remember_token")
    if name not in request.cookies or not hasattr(app, "login_manager"):
        return
    # We keep the name, because `logout_user()` removes the cookie only if the request has it.
    cookies = request.cookies.copy()
    cookies[name] = ""
    request.cookies = type(request.cookies)(cookies)
    logger().warning(_IGNORED)
    flask.after_this_request(partial(_finish_the_logout, session))


def _finish_the_logout(session: Session, response: flask.Response) -> flask.Response:
    """Have Flask-Login remove its cookie, which the browser still has if it missed the logout.

    That is due if the browser gets a new session, beside which the cookie would work again, or if
    the request was turned away, as a second click on "Log out" is by `login_required`. A poll that
    only reads leaves it alone, because by now it may be that of a newer login.
    """
    if exchange_of(session).usage.written or response.status_code >= 300:
        session.setdefault("_remember", "clear")
    return response
