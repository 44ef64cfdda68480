"""`CookieSession`, which installs our session interface on a Flask app."""

from functools import partial
from typing import cast

import flask
from flask.sessions import SessionMixin

from .._core.checks import Validate, require_store, require_validate
from .._core.manager import Config, require_config
from .._core.store import Revocations
from ..codec import Codec, as_codec
from ..errors import ConfigError, scrubs_traceback
from ..keys import Secret
from ..session import Session
from . import _patches
from ._interface import Interface
from ._settings import NAMES, Arguments

session = cast(Session, flask.session)
"""Flask's own `session`, with a type that shows `cycle_id()`, `flush()` and the rest."""

SessionMixin.register(Session)


class CookieSession:
    """With no codec or no config, it follows the app's own session settings."""

    @scrubs_traceback
    def __init__(
        self,
        app: flask.Flask | None = None,
        codec: Codec | Secret | None = None,
        config: Config | None = None,
        *,
        validate: Validate | None = None,
        revocations: Revocations | None = None,
    ) -> None:
        require_validate(validate)
        require_store(revocations)
        require_config(config, None)  # A list's max_lifetime may yet come from the app's settings.
        if codec is not None:
            codec = as_codec(codec)
        self._arguments = Arguments(codec, config, validate, revocations)
        if app is not None:
            self.init_app(app)

    @scrubs_traceback
    def init_app(self, app: flask.Flask) -> None:
        """Install the session on `app`. Load the app's config first: it is checked here."""
        _require_flask(app)
        NAMES.warn_of_unread(app.config)
        interface = Interface(app, self._arguments)
        app.session_interface = interface
        app.extensions["cookiesession"] = self
        teardown_functions = app.teardown_request_funcs.setdefault(None, [])
        teardown_functions.insert(0, partial(interface.tear_down, app))  # The first runs last.
        _patches.let_json_see_through_the_proxy(app)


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
