"""Everything that follows from one config, worked out once and then shared by all requests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import unquote

from .._wire.compression import MAX_INFLATED
from .._wire.values import Convert
from ..config import BROWSER_LIMIT, CookieSessionConfig
from ..errors import ConfigError
from . import notices
from .checks import Validate
from .cookies import Cookie, Sent, find_all
from .lifetimes import Lifetimes
from .revoking.backend import RevocationList, Revocations, revocation_list
from .revoking.known_keys import with_known
from .sealer import Sealer

_SMALL_COOKIE = 2000  # compress="separately" leaves a cookie of up to this many bytes alone.
_SEAL_BYTES = 64  # Neither of our codecs adds more to a cookie.


@dataclass(frozen=True)
class FrameworkDefaults:
    """What a framework's own session does, and ours therefore does when it takes its place."""

    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    convert: Convert | None = None
    sends_expires: bool = False  # An Expires attribute goes beside Max-Age.
    compress_over: int = 0  # With compress=True, a payload of up to this many bytes is left alone.
    spell: notices.Spell = notices.spell_as_config  # Words a fix in the framework's settings.
    serves_a_framework: bool = False


class AppsCookies:
    """Those of our cookie names that the app has been seen to set itself, in any request so far.

    `clashes` writes it, and `decision` reads it: such a cookie is not ours to clear.
    """

    def __init__(self) -> None:
        self._names: set[str] = set()

    def note(self, name: str) -> None:
        self._names.add(name)

    def __contains__(self, name: str) -> bool:
        return name in self._names


@dataclass(frozen=True, slots=True, eq=False, repr=False, kw_only=True)
class Rules:
    """A config and the manager's other settings, in the form that a request needs."""

    config: CookieSessionConfig
    sealer: Sealer
    once: notices.Once
    lifetimes: Lifetimes
    revocation_lists: tuple[RevocationList, ...]
    validators: tuple[Validate, ...]
    single_use: tuple[str, ...]  # Always empty if there is no list.

    cookie: Cookie
    earlier: tuple[Cookie, ...]  # From the config's `previous`.
    by_name: dict[str, Cookie]  # `cookie` and `earlier`, with the current name first.
    find: Callable[[str], Sent]  # Takes the values under those names from a Cookie header.
    read_limit: int  # The longest value that is read.
    excluded: tuple[str, ...]  # The prefixes of the paths that have no session.
    environ_key: str

    convert: Convert | None
    sends_expires: bool
    compress_over: int  # A payload of up to this many bytes is not compressed.
    spell: notices.Spell  # Words the fix in a warning, as the app gives its settings.
    serves_a_framework: bool  # Our Flask extension or our Django engine is in use.

    # Whether we may refresh or move the cookie of an unchanged session. A discard ignores this.
    does_upkeep: bool = True
    # The rules of our Flask extension, if it runs under the middleware.
    inner_layers: tuple["Rules", ...] = ()
    # Requests add to this field and to `once`. No other field ever changes.
    apps_cookies: AppsCookies = field(default_factory=AppsCookies)


def rules_from(
    config: CookieSessionConfig,
    sealer: Sealer,
    validate: Validate | None,
    backend: Revocations | None,
    defaults: FrameworkDefaults,
    once: notices.Once,
) -> Rules:
    lifetimes = defaults.lifetimes.under(config)
    cookie = Cookie(config)
    earlier = tuple(Cookie(previous) for previous in config.previous)
    by_name = {each.name: each for each in [cookie, *earlier]}
    find: Callable[[str], Sent] = cookie.find
    if earlier:
        find = partial(find_all, by_name.values())

    revocation_lists: tuple[RevocationList, ...] = ()
    if backend is not None:
        grace: float = 0
        if config.cycle_grace:
            grace = config.cycle_grace.total_seconds()
        revocation_lists = (revocation_list(backend, lifetimes.max_lifetime, grace),)
    validators: tuple[Validate, ...] = ()
    if validate is not None:
        validators = (validate,)

    return Rules(
        config=config,
        sealer=sealer,
        once=once,
        lifetimes=lifetimes,
        revocation_lists=revocation_lists,
        validators=validators,
        single_use=_single_use(config, backend, defaults),
        cookie=cookie,
        earlier=earlier,
        by_name=by_name,
        find=find,
        read_limit=_read_limit(config),
        excluded=_excluded_prefixes(config),
        environ_key=f"cookiesession.{config.name}",
        convert=config.convert or defaults.convert,
        sends_expires=defaults.sends_expires,
        compress_over=_compress_over(config, cookie, defaults),
        spell=defaults.spell,
        serves_a_framework=defaults.serves_a_framework,
    )


def _single_use(
    config: CookieSessionConfig, backend: Revocations | None, defaults: FrameworkDefaults
) -> tuple[str, ...]:
    if backend is None:
        if config.single_use:
            raise ConfigError(notices.SINGLE_USE_NEEDS_A_LIST)
        return ()
    if config.single_use or defaults.serves_a_framework:
        return with_known(tuple(config.single_use))
    return ()


def _read_limit(config: CookieSessionConfig) -> int:
    """The highest limit, past or present, so that lowering it does not log anyone out."""
    limits = [each.max_cookie_bytes for each in [config, *config.previous]]
    return max(BROWSER_LIMIT, *limits)


def _excluded_prefixes(config: CookieSessionConfig) -> tuple[str, ...]:
    """Each prefix is kept in two spellings, because WSGI reads a path's UTF-8 as Latin-1."""
    for_asgi = [unquote(prefix) for prefix in config.exclude]
    for_wsgi = [prefix.encode().decode("latin-1") for prefix in for_asgi]
    return (*for_asgi, *for_wsgi)


def _compress_over(config: CookieSessionConfig, cookie: Cookie, defaults: FrameworkDefaults) -> int:
    """The size of the longest payload that is left uncompressed."""
    if config.compress == "separately":
        longest_value = min(_SMALL_COOKIE, cookie.limit)
        return (longest_value - _SEAL_BYTES) * 3 // 4  # base64 makes four bytes of three.
    if config.compress:
        return defaults.compress_over
    return MAX_INFLATED  # A longer payload is refused, so none is compressed.
