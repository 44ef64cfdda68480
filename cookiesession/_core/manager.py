"""What lives as long as the process: the codec, the config and the checks."""

import warnings
from collections.abc import Callable
from functools import lru_cache

from .._wire import request as asked
from .._wire.request import Request
from ..codec import Codec, as_codec
from ..config import CookieSessionConfig
from ..errors import ConfigError
from ..keys import Secret
from . import notices
from .checks import Store, Validate, is_plain_function, require_store, require_validate
from .exchange import Exchange
from .reception import Reception, receive
from .rules import FrameworkDefaults, Rules
from .sealer import Sealer
from .usage import Usage

Config = CookieSessionConfig | Callable[[str], CookieSessionConfig | None]

_GUNICORN_LINE = 8190
_NO_SESSION = CookieSessionConfig(name="none")


class Manager:
    def __init__(
        self,
        codec: Codec | Secret,
        config: Config | None,
        validate: Validate | None = None,
        store: Store | None = None,
        defaults: FrameworkDefaults | None = None,
        *,
        may_await: bool = False,
    ) -> None:
        require_validate(validate, may_await=may_await)
        require_store(store)
        require_config(config, store)
        self.codec = as_codec(codec)
        self.once = once = notices.Once()
        sealer, defaults = Sealer(self.codec, once), defaults or FrameworkDefaults()
        # Bounded, because a function may give each of a client's hosts a config of its own.
        self.rules_of = lru_cache(maxsize=256)(
            lambda config: Rules(config, sealer, validate, store, defaults, once)
        )
        self._store = store
        self._by_host = config if callable(config) else None
        self._fixed = None if callable(config) else self.rules_of(config or CookieSessionConfig())
        self._everywhere = None if self._fixed and self._fixed.excluded else self._fixed

    def check_server_limit(self, stacklevel: int) -> None:
        if self._fixed and (line := self._fixed.cookie.longest_line) > _GUNICORN_LINE:
            size = self._fixed.config.max_cookie_bytes
            warnings.warn(notices.PAST_SERVER_LIMIT % (size, line), stacklevel=stacklevel + 1)

    def open(self, request: Request) -> Exchange:
        rules = self._everywhere or self.rules_for(request)
        if rules is None:
            rules = self._fixed or self.rules_of(_NO_SESSION)
            return Exchange(rules, Reception(rules, {}), Usage(), excluded=True)
        return Exchange(rules, receive(rules, rules.find(request.get("HTTP_COOKIE", ""))), Usage())

    def open_value(self, config: CookieSessionConfig, value: str | None) -> Exchange:
        """An exchange outside a request, for a cookie's value alone."""
        rules, sent = self.rules_of(config), {} if value is None else {config.name: [value]}
        return Exchange(rules, receive(rules, sent), Usage())

    def rules_for(self, request: Request) -> Rules | None:
        """None where there is no session."""
        rules = self._fixed or self._rules_for_host(asked.host(request))
        if rules and rules.excluded and asked.path(request).startswith(rules.excluded):
            return None
        return rules

    def _rules_for_host(self, host: str | None) -> Rules | None:
        try:
            config = self._by_host(host) if host and self._by_host is not None else None
        except ConfigError as error:  # A client chose the host, and it may make no name or domain.
            self.once.warn(notices.BAD_HOST_CONFIG, str(error))
            return None
        if config is None:
            return None
        if not isinstance(config, CookieSessionConfig):
            raise ConfigError("config must return a CookieSessionConfig, or None for no session.")
        require_config(config, self._store)
        rules = self.rules_of(config)
        if (line := rules.cookie.longest_line) > _GUNICORN_LINE:
            self.once.warn(notices.PAST_SERVER_LIMIT, config.max_cookie_bytes, line)
        return rules


def require_config(config: object, store: object, field: str = "config") -> None:
    if isinstance(config, CookieSessionConfig | None):
        if store is not None and not (config and config.max_lifetime):
            raise ConfigError(
                f"revocations needs max_lifetime, which says how long an id stays listed. Give "
                f"{field} one: CookieSessionConfig(max_lifetime=timedelta(days=30))."
            )
    elif isinstance(config, type) or not is_plain_function(config):
        raise ConfigError(
            f"{field} must be a CookieSessionConfig, or a plain function from a host to one."
        )
