"""Helpers that reach into Flask past its session interface. docs/contributing.md says why."""

from typing import Any

import flask
from werkzeug.local import LocalProxy

from ..session import Session


def unwrapped(value: Any) -> Any:
    """The object behind one of Flask's proxies, such as `flask.session`."""
    if type(value) is LocalProxy:
        return value._get_current_object()  # noqa: SLF001 (Flask's documented way)
    return value


def give_error_page_a_session(session: Session) -> None:
    """If `open_session` raises, Flask renders the 500 page without a session, and that fails."""
    # The session is on `request_ctx`, or from Flask 3.2 on `app_ctx`. There, reading `request_ctx`
    # as an attribute gives a warning, so we look for it with `vars`.
    context = vars(flask.globals).get("request_ctx", flask.globals.app_ctx)
    if not context:  # The proxy is false if no context is active.
        return
    attributes = vars(context)
    for name in ("session", "_session"):  # It was renamed in Flask 3.1.3.
        if name in attributes and attributes[name] is None:
            setattr(context, name, session)


def let_json_see_through_the_proxy(app: flask.Flask) -> None:
    """`jsonify(session)` hands the encoder Flask's proxy, which it does not take for a dict."""
    default = getattr(app.json, "default", None)
    if default is None:
        return

    def unwrap(value: Any) -> Any:
        if type(value) is LocalProxy and isinstance(value, Session):
            return value.copy()
        return default(value)

    app.json.default = unwrap  # type: ignore[attr-defined]
