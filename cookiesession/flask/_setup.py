"""The extension's arguments and the app's settings, put together as a manager."""

from functools import partial
from typing import NamedTuple

import flask

from .._core.manager import Config, Manager
from .._core.notices import Once
from .._frameworks import own_config, settings
from ..codec import Codec, DangerousPlaintextCodec, SignedCodec
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrubs_traceback
from ..keys import Key
from . import _old_cookies, _overrides, _settings
from ._settings import Arguments, Overrides


class Setup(NamedTuple):
    manager: Manager
    overrides: Overrides  # The methods of the app's earlier interface that we go on calling.
    must_encrypt: bool

    def require_fit_under(self, outer: Codec) -> None:
        """Under our WSGI middleware it is that one's codec, `outer`, which writes the cookie."""
        reads_plaintext = isinstance(self.manager.codec, DangerousPlaintextCodec)
        if reads_plaintext and not isinstance(outer, DangerousPlaintextCodec):
            raise ConfigError(
                "codec cannot be DangerousPlaintextCodec under a middleware that has a key, which "
                "would sign any forged session. Leave the extension's codec out."
            )
        if self.must_encrypt and isinstance(outer, SignedCodec | DangerousPlaintextCodec):
            raise ConfigError(
                f"{settings.ENCRYPT} has no effect under CookieSessionMiddleware, which writes the "
                "cookie. Give the middleware a PrivateCodec, or remove the middleware."
            )


@scrubs_traceback
def build(
    app: flask.Flask, arguments: Arguments, earlier: object, once: Once, *, wrapped: bool
) -> Setup:
    """`earlier` is the app's earlier interface. `wrapped` says that our middleware wraps it."""
    reader = _settings.reader_of(app)

    _report_settings_that_lose(reader, arguments, once)

    codec = reader.codec(arguments.codec)
    _old_cookies.report_if_lost(earlier, once, has_own_codec=codec is not None)
    if codec is None and wrapped and not app.secret_key:
        codec = SignedCodec(Key.generate())  # The app needs no key there. This one reads nothing.
    elif codec is None:
        codec = _settings.default_codec(app, earlier)

    validate = arguments.validate
    if validate is None:
        validate = reader.validate()
    store = arguments.store
    if store is None:
        store = reader.store()
    require_max_lifetime = partial(
        settings.require_max_lifetime, store, is_argument=arguments.store is not None
    )

    given = arguments.config
    if given is None:
        given = reader.config()

    def adjust(config: CookieSessionConfig) -> CookieSessionConfig:
        config = own_config.filled_in(config, reader, once, is_argument=given is arguments.config)
        if not wrapped:
            _settings.report_overridden(app, config, once)
        return config

    config: Config
    overrides: Overrides = {}
    if given is not None:
        reader.changed(CookieSessionConfig(), reader.fields())  # Checks them, even for a function.
        config = own_config.adjusted(given, adjust)
    elif overrides := _overrides.find(earlier):
        config = _overrides.config_for_reading(app, overrides, codec)
        require_max_lifetime(reader.following({}, codec))
    else:
        config = _settings.config_from_settings(app, {}, codec)
    require_max_lifetime(config)

    defaults = _settings.defaults(app, follows_settings=given is None)
    manager = Manager(codec, config, validate, store, defaults)
    return Setup(manager, overrides, must_encrypt=reader.encrypts())


def _report_settings_that_lose(reader: settings.Reader, arguments: Arguments, once: Once) -> None:
    rivals = {
        settings.CODEC: arguments.codec,
        settings.CONFIG: arguments.config,
        settings.VALIDATE: arguments.validate,
        settings.REVOCATIONS: arguments.store,
    }
    for setting, argument in rivals.items():
        value = reader.read(setting)
        has_both = argument is not None and value is not None
        if has_both and value is not argument:
            once.warn_at_start_up(f"An argument of CookieSession overrides {setting}. Keep one.")
