"""`CookieSession`, which installs our session interface on a Flask app."""

from collections.abc import Callable
from typing import cast

import flask
from flask.sessions import SessionMixin

from .._core.checks import require_validate
from .._core.manager import require_config
from .._core.revoking.backend import Revocations, require_backend
from .._log import logger
from ..codec import Codec, as_codec
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrubs_traceback
from ..keys import Key, StarletteSecret
from ..record import Record
from ..session import Session
from . import _patches
from ._interface import Interface
from ._settings import NAMES, Arguments

session = cast(Session, flask.session)
"""Flask's own `session`, with a type that shows `cycle_id()`, `flush()` and the rest."""

SessionMixin.register(Session)


class CookieSession:
    """The Flask extension. It makes `flask.session` one of our sessions.

    `CookieSession(app)` is all that most apps need. It follows the app's own session settings and
    the COOKIESESSION_ settings, and reads the cookies that Flask has signed. Each other argument
    wins over the setting of the same name: `codec` over COOKIESESSION_CODEC, and so on.

    Args:
        app: The app. In an app factory, leave it out and call `init_app`.
        codec: A codec, or a key or a secret to sign with. Without one we sign with SECRET_KEY, or
            encrypt with it if COOKIESESSION_ENCRYPT is set.
        config: A config in place of Flask's session settings. It may be a function that takes the
            request's host and returns a config, or None for a host that has no session.
        validate: A plain function that gets the `Record` of each cookie that is otherwise
            accepted. If it returns a false value, the cookie is refused and removed.
        revocations: A list of ended sessions, with which a logout ends copies of the cookie too.
            It needs COOKIESESSION_MAX_LIFETIME, or the config's `max_lifetime`.

    Raises:
        ConfigError: An argument or one of the app's settings is wrong. The message names it.

    Example:
        >>> import secrets
        >>> from flask import Flask
        >>> from cookiesession.flask import CookieSession, session
        >>> app = Flask("example")
        >>> app.secret_key = secrets.token_urlsafe(32)  # A real app keeps its key.
        >>> extension = CookieSession(app)
        >>> @app.get("/")
        ... def count_visits():
        ...     session["visits"] = session.get("visits", 0) + 1
        ...     return str(session["visits"])
        >>> browser = app.test_client()
        >>> browser.get("/").text
        '1'
        >>> browser.get("/").text
        '2'
    """

    @scrubs_traceback
    def __init__(
        self,
        app: flask.Flask | None = None,
        codec: Codec | Key | str | bytes | StarletteSecret | None = None,
        config: CookieSessionConfig | Callable[[str], CookieSessionConfig | None] | None = None,
        *,
        validate: Callable[[Record], object] | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        require_validate(validate)
        require_backend(revocations)
        # The list needs a `max_lifetime`, which may yet come from the app's settings. So that is
        # checked later, in `init_app`.
        require_config(config, backend=None)
        if codec is not None:
            codec = as_codec(codec)
        self._arguments = Arguments(
            codec=codec, config=config, validate=validate, backend=revocations
        )
        if app is not None:
            self.init_app(app)

    @scrubs_traceback
    def init_app(self, app: flask.Flask) -> None:
        """Install the session on an app. One `CookieSession` may serve several.

        Args:
            app: The app. Load its settings first, because they are checked here. If it has a
                `session_interface` of its own, set that first too.

        Raises:
            ConfigError: One of the app's settings is wrong, or `app` is not an app of Flask 2.2
                or later.
        """
        _require_flask(app)
        NAMES.warn_of_unread(app.config)
        interface = Interface(app, self._arguments)
        app.session_interface = interface
        app.extensions["cookiesession"] = self
        # Flask calls these in reverse order, and ours must run last.
        teardown_functions = app.teardown_request_funcs.setdefault(None, [])
        teardown_functions.insert(0, _tear_down_function(app, interface))
        _patches.let_json_see_through_the_proxy(app)


def _tear_down_function(
    app: flask.Flask, interface: Interface
) -> Callable[[BaseException | None], None]:
    """What ends each request. It also logs any misspelt setting that came after `init_app`."""
    checked = set(app.config)

    def tear_down(error: BaseException | None) -> None:
        nonlocal checked
        interface.tear_down(app, error)
        if len(app.config) != len(checked):
            earlier, checked = checked, set(app.config)
            for message in NAMES.unread(checked - earlier):
                logger().warning("%s", message)

    return tear_down


def _require_flask(app: object) -> None:
    if not isinstance(app, flask.Flask):
        raise ConfigError(
            f"app must be a Flask app, not {type(app).__name__}. For an ASGI app, use "
            "cookiesession.asgi.CookieSessionMiddleware. Quart also needs its recipe in "
            "docs/recipes.md."
        )
    if not hasattr(app, "json"):
        raise ConfigError(
            "app needs Flask 2.2 or later. Upgrade, or use cookiesession.CookieSessionMiddleware."
        )
