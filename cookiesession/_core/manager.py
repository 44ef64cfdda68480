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
from . import incoming, notices
from .checks import Validate, is_plain_function, require_validate
from .draft import Draft
from .exchange import Cutoff, Exchange, Incoming, Ledger
from .revoking import ids
from .revoking.backend import Revocations, require_backend
from .rules import FrameworkDefaults, Rules, rules_from
from .sealer import Sealer
from .threads import InThread
from .usage import Usage

Config = CookieSessionConfig | Callable[[str], CookieSessionConfig | None]

_GUNICORN_LINE = 8190  # The longest header line that gunicorn takes by default.
# An exchange needs rules even if its request has no session. This config stands in where the app
# gives none, as for an unknown host.
_NO_SESSION = CookieSessionConfig(name="unused")


class Manager:
    """One app's codec, config and checks. It refuses bad settings when it is made.

    The config is either fixed, or a function that gives each host its own. `may_await` says that
    the adapter calls `aopen`, so `validate` may be async.
    """

    def __init__(
        self,
        codec: Codec | Secret,
        config: Config | None,
        validate: Validate | None = None,
        backend: Revocations | None = None,
        defaults: FrameworkDefaults | None = None,
        *,
        may_await: bool = False,
    ) -> None:
        require_validate(validate, may_await=may_await)
        require_backend(backend)
        require_config(config, backend)
        self.codec = as_codec(codec)
        self.has_checks = validate is not None or backend is not None
        once = notices.Once()
        self.once = once
        self._backend = backend
        sealer = Sealer(self.codec, once)
        framework_defaults = defaults or FrameworkDefaults()

        # The cache is bounded, because a client chooses the host, and each may get its own config.
        @lru_cache(maxsize=256)
        def rules_of(config: CookieSessionConfig) -> Rules:
            return rules_from(
                config,
                sealer=sealer,
                validate=validate,
                backend=backend,
                defaults=framework_defaults,
                once=once,
            )

        self.rules_of = rules_of

        self._config_by_host: Callable[[str], CookieSessionConfig | None] | None = None
        self._fixed_rules: Rules | None = None
        # If neither the host nor the path matters, `open` need not look at them.
        self._rules_for_every_request: Rules | None = None
        if callable(config):
            self._config_by_host = config
            self._rules_without_session = rules_of(_NO_SESSION)
        else:
            self._fixed_rules = rules_of(config or CookieSessionConfig())
            self._rules_without_session = self._fixed_rules
            if not self._fixed_rules.excluded:
                self._rules_for_every_request = self._fixed_rules

    def check_server_limit(self, stacklevel: int) -> None:
        """Warn at start-up if a fixed config allows a cookie that servers refuse by default."""
        rules = self._fixed_rules
        if rules is None:
            return
        longest_line = rules.cookie.longest_line
        if longest_line > _GUNICORN_LINE:
            message = notices.PAST_SERVER_LIMIT % (rules.config.max_cookie_bytes, longest_line)
            warnings.warn(message, stacklevel=stacklevel + 1)

    def open(self, request: Request) -> Exchange:
        """The request's exchange. If the revocation list or `validate` raises, so does this."""
        rules = self._rules_for_every_request or self.rules_for(request)
        if rules is None:
            return begin(self._rules_without_session, incoming.EXCLUDED)
        sent = rules.find(request.get("HTTP_COOKIE", ""))
        if not sent:
            return begin(rules, incoming.NO_COOKIE)
        return begin(rules, incoming.choose(rules, sent))

    async def aopen(self, request: Request, in_thread: InThread) -> Exchange:
        """Like `open`, but the revocation list and `validate` do not block the event loop."""
        rules = self._rules_for_every_request or self.rules_for(request)
        if rules is None:
            return begin(self._rules_without_session, incoming.EXCLUDED)
        sent = rules.find(request.get("HTTP_COOKIE", ""))
        if not sent:
            return begin(rules, incoming.NO_COOKIE)
        arrived = await incoming.achoose(rules, sent, in_thread)
        return begin(rules, arrived)

    @scrubs_traceback
    def open_value(
        self, config: CookieSessionConfig, value: str | None, earlier_names: bool = False
    ) -> Exchange:
        """An exchange outside a request, for a cookie's value alone.

        With `earlier_names`, the value is also tried under the names in the config's `previous`.
        """
        rules = self.rules_of(config)
        if value is None:
            return begin(rules, incoming.NO_COOKIE)
        if earlier_names:
            sent = {name: [value] for name in rules.by_name}
        else:
            sent = {config.name: [value]}
        return begin(rules, incoming.choose(rules, sent))

    def rules_for(self, request: Request) -> Rules | None:
        """The rules for a request, or None if its host or path has no session."""
        rules = self._fixed_rules or self._rules_for_host(client.host(request))
        if rules is None:
            return None
        if rules.excluded and client.path(request).startswith(rules.excluded):
            return None
        return rules

    def _rules_for_host(self, host: str | None) -> Rules | None:
        if host is None or self._config_by_host is None:
            return None
        try:
            config = self._config_by_host(host)
        except ConfigError as error:
            # The function may build a cookie's name or domain from the host. A client chooses the
            # host, and must not be able to cause an exception with one that is unfit for that.
            self.once.warn(notices.BAD_HOST_CONFIG, str(error))
            return None
        if config is None:
            return None
        if not isinstance(config, CookieSessionConfig):
            raise ConfigError("config must return a CookieSessionConfig, or None for no session.")
        require_config(config, self._backend)
        rules = self.rules_of(config)
        longest_line = rules.cookie.longest_line
        if longest_line > _GUNICORN_LINE:
            self.once.warn(notices.PAST_SERVER_LIMIT, config.max_cookie_bytes, longest_line)
        return rules


def begin(rules: Rules, arrived: Incoming) -> Exchange:
    """An exchange in which the app has done nothing yet."""
    # Every request comes here, so the long calls pass arguments by position, which is faster.
    if arrived.loaded:
        saved = arrived.loaded.envelope
        draft = Draft(saved.id, saved.created, saved.session_expiry, saved.framework_expiry)
    else:
        draft = Draft(id="", created=now())
    return Exchange(rules, arrived, draft, Usage(), Cutoff(), Ledger())


def stand_in() -> Exchange:
    """An exchange for the error page, after `open` has raised. It is empty and is never saved."""
    manager = Manager(Key.generate(), config=None)
    return begin(manager.rules_of(_NO_SESSION), incoming.UNCHECKED)


def require_config(config: object, backend: object, field: str = "config") -> None:
    """Raise `ConfigError` for a config of the wrong type, or one that does not suit the backend."""
    if isinstance(config, CookieSessionConfig | None):
        if backend is not None:
            ids.require_max_lifetime(config, field)
        return
    is_a_class = isinstance(config, type)  # It can be called, but it is no function of a host.
    if is_a_class or not is_plain_function(config):
        raise ConfigError(
            f"{field} must be a CookieSessionConfig, or a plain function from a host to one."
        )
