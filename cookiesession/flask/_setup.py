"""The extension's arguments and the app's settings, put together as a manager."""

from functools import partial
from typing import NamedTuple

import flask

from .._core.manager import Config, Manager
from .._core.notices import Once
from .._frameworks import own_config, secret_key, settings
from ..codec import Codec, DangerousPlaintextCodec, SignedCodec
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrubs_traceback
from ..keys import Key
from . import _old_cookies, _overrides, _settings
from ._settings import Arguments, Overrides


class Setup(NamedTuple):
    """What the extension works with, until one of the app's settings changes."""

    manager: Manager
    overrides: Overrides  # The methods of the app's earlier interface that we go on calling.
    must_encrypt: bool  # The app has set COOKIESESSION_ENCRYPT.

    def require_fit_under(self, outer: Codec) -> None:
        """Refuse a setup that is unsafe if our middleware writes the cookie with `outer`."""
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
    """Read and check the app's settings. An argument of `CookieSession` wins over its setting.

    `earlier` is the session interface that ours replaces. `wrapped` says that our WSGI middleware
    is around the app.
    """
    reader = _settings.reader_of(app)
    _report_settings_overridden_by_arguments(reader, arguments, once)
    codec = _codec(app, reader.codec(arguments.codec), earlier, once, wrapped=wrapped)

    validate = arguments.validate
    if validate is None:
        validate = reader.validate()
    backend = arguments.backend
    if backend is None:
        backend = reader.backend()
    reader.require_list_for_single_use(backend)
    require_max_lifetime = partial(
        settings.require_max_lifetime, backend, is_argument=arguments.backend is not None
    )

    given_config = arguments.config
    if given_config is None:
        given_config = reader.config()

    def adjust(config: CookieSessionConfig) -> CookieSessionConfig:
        is_argument = arguments.config is not None
        config = own_config.filled_in(config, reader, once, is_argument=is_argument)
        if not wrapped:
            _settings.report_overridden(app, config, once)
            reader.report_unsafe_compression(codec, config.compress, once)
        return config

    overrides: Overrides = {}
    if given_config is None:
        overrides = _overrides.find(earlier)
        if not wrapped:
            reader.report_unsafe_compression(codec, reader.fields().get("compress"), once)

    config: Config
    if given_config is not None:
        # If the config is a function, `adjust` first runs in a request. So we try our settings
        # on a default config here, to raise for a bad one at start-up.
        reader.with_fields(CookieSessionConfig(), reader.fields())
        config = own_config.adjusted(given_config, adjust)
    elif overrides:
        config = _overrides.config_for_reading(app, overrides, codec)
        # That config is a function, which the check below passes over. So check the settings.
        require_max_lifetime(reader.config_from_settings({}, codec))
    else:
        config = _settings.config_from_settings(app, overrides, codec)
    require_max_lifetime(config)

    defaults = _settings.defaults(app, follows_settings=given_config is None)
    manager = Manager(codec, config, validate=validate, backend=backend, defaults=defaults)
    return Setup(manager, overrides, must_encrypt=reader.encrypts())


def _codec(
    app: flask.Flask, given: Codec | None, earlier: object, once: Once, *, wrapped: bool
) -> Codec:
    """The codec that the app has `given`, or else one made from SECRET_KEY."""
    _old_cookies.report_if_lost(earlier, once, has_own_codec=given is not None)
    if given is not None:
        if not wrapped:  # The middleware's codec may have the old keys.
            old_secrets = app.config.get("SECRET_KEY_FALLBACKS")
            secret_key.report_ignored_fallbacks(given, app.secret_key, old_secrets, once)
        return given
    if wrapped and not app.secret_key:
        # The middleware has its own codec, so the app needs no key. A `Manager` still needs a
        # codec, and one with a random key accepts no cookie.
        return SignedCodec(Key.generate())
    return _settings.default_codec(app, earlier)


def _report_settings_overridden_by_arguments(
    reader: settings.Reader, arguments: Arguments, once: Once
) -> None:
    argument_of_setting = {
        settings.CODEC: arguments.codec,
        settings.CONFIG: arguments.config,
        settings.VALIDATE: arguments.validate,
        settings.REVOCATIONS: arguments.backend,
    }
    for setting, argument in argument_of_setting.items():
        value = reader.read(setting)
        has_both = argument is not None and value is not None
        if has_both and value is not argument:
            once.warn_at_start_up(f"An argument of CookieSession overrides {setting}. Keep one.")
