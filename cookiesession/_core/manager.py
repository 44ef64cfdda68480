"""What lives as long as the process. A `Manager` opens an `Exchange` for each request."""

import warnings
from collections.abc import Callable
from functools import lru_cache

from .._wire import request as client
from .._wire.request import Request
from .._wire.times import now
from ..codec import Codec, as_codec
from ..config import CookieSessionConfig
from ..errors import ConfigError, scrubs_traceback
from ..keys import Key, Secret
from . import incoming, notices, revoking
from .checks import Validate, is_plain_function, require_store, require_validate
from .draft import Draft
from .exchange import Cutoff, Exchange, Incoming, Revoked
from .rules import FrameworkDefaults, Rules, rules_from
from .sealer import Sealer
from .store import Revocations
from .threads import InThread
from .usage import Usage

Config = CookieSessionConfig | Callable[[str], CookieSessionConfig | None]

_GUNICORN_LINE = 8190
_NO_SESSION = CookieSessionConfig(name="unused")


class Manager:
    def __init__(
        self,
        codec: Codec | Secret,
        config: Config | None,
        validate: Validate | None = None,
        store: Revocations | None = None,
        defaults: FrameworkDefaults | None = None,
        *,
        may_await: bool = False,
    ) -> None:
        require_validate(validate, may_await=may_await)
        require_store(store)
        require_config(config, store)
        self.codec = as_codec(codec)
        self.has_checks = validate is not None or store is not None
        self.once = once = notices.Once()
        sealer, defaults = Sealer(self.codec, once), defaults or FrameworkDefaults()
        # Bounded, because a function may give each of a client's hosts a config of its own.
        self.rules_of = lru_cache(maxsize=256)(
            lambda config: rules_from(config, sealer, validate, store, defaults, once)
        )
        self._store = store
        self._by_host = config if callable(config) else None
        self._fixed = None if callable(config) else self.rules_of(config or CookieSessionConfig())
        self._any_rules = self._fixed or self.rules_of(_NO_SESSION)  # Where there is no session.
        self._same_everywhere = None if self._fixed and self._fixed.excluded else self._fixed

    def check_server_limit(self, stacklevel: int) -> None:
        if self._fixed and (line := self._fixed.cookie.longest_line) > _GUNICORN_LINE:
            size = self._fixed.config.max_cookie_bytes
            warnings.warn(notices.PAST_SERVER_LIMIT % (size, line), stacklevel=stacklevel + 1)

    def open(self, request: Request) -> Exchange:
        rules = self._same_everywhere or self.rules_for(request)
        if rules is None:
            return begin(self._any_rules, incoming.EXCLUDED)
        sent = rules.find(request.get("HTTP_COOKIE", ""))
        return begin(rules, incoming.choose(rules, sent, request) if sent else incoming.NO_COOKIE)

    async def aopen(self, request: Request, in_thread: InThread) -> Exchange:
        """`open`, for an event loop that has a revocation list or a `validate` to ask."""
        rules = self._same_everywhere or self.rules_for(request)
        if rules is None:
            return begin(self._any_rules, incoming.EXCLUDED)
        sent = rules.find(request.get("HTTP_COOKIE", ""))
        arrived = (
            await incoming.achoose(rules, sent, request, in_thread) if sent else incoming.NO_COOKIE
        )
        return begin(rules, arrived)

    @scrubs_traceback
    def open_value(
        self, config: CookieSessionConfig, value: str | None, earlier_names: bool = False
    ) -> Exchange:
        """An exchange outside a request, for a cookie's value alone."""
        rules = self.rules_of(config)
        if value is None:
            return begin(rules, incoming.NO_COOKIE)
        names = rules.by_name if earlier_names else [config.name]
        return begin(rules, incoming.choose(rules, {name: [value] for name in names}, request={}))

    def rules_for(self, request: Request) -> Rules | None:
        """None if the request's host or path has no session."""
        rules = self._fixed or self._rules_for_host(client.host(request))
        if rules and rules.excluded and client.path(request).startswith(rules.excluded):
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


def begin(rules: Rules, arrived: Incoming) -> Exchange:
    """An exchange in which the app has done nothing yet."""
    if arrived.loaded:
        was = arrived.loaded.envelope
        draft = Draft(was.id, was.created, was.session_expiry, was.framework_expiry)
    else:
        draft = Draft("", now())
    return Exchange(rules, arrived, draft, Usage(), Cutoff(), Revoked())


def stand_in() -> Exchange:
    """For the app's error page, after `open` has raised. It is empty, and is never saved."""
    return begin(Manager(Key.generate(), None).rules_of(_NO_SESSION), incoming.UNCHECKED)


def require_config(config: object, store: object, field: str = "config") -> None:
    if isinstance(config, CookieSessionConfig | None):
        if store is not None:
            revoking.require_max_lifetime(config, field)
    elif isinstance(config, type) or not is_plain_function(config):
        raise ConfigError(
            f"{field} must be a CookieSessionConfig, or a plain function from a host to one."
        )
