"""Everything that follows from one config, worked out once and then shared by all requests."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import unquote

from .._wire.envelope import MAX_INFLATED
from .._wire.values import Convert
from ..config import BROWSER_LIMIT, CookieSessionConfig
from . import notices
from .checks import RevocationList, Store, Validate, revocation_list
from .cookies import Cookie, Sent, find_all
from .lifetimes import Lifetimes
from .sealer import Sealer


@dataclass(frozen=True)
class FrameworkDefaults:
    """What a framework's own session does, and ours therefore does when it takes its place."""

    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    convert: Convert | None = None
    sends_expires: bool = False  # An Expires attribute goes beside Max-Age.
    compress_over: int = 0  # A payload of up to this many bytes is not compressed.
    follows_settings: bool = False  # The app gave no config, but the framework's own settings.


@dataclass(frozen=True, slots=True, eq=False, repr=False, kw_only=True)
class Rules:
    config: CookieSessionConfig
    sealer: Sealer
    once: notices.Once
    lifetimes: Lifetimes
    revocation_lists: tuple[RevocationList, ...]
    validators: tuple[Validate, ...]

    cookie: Cookie
    earlier: tuple[Cookie, ...]  # From the config's `previous`.
    by_name: dict[str, Cookie]  # All of those, the current name first.
    find: Callable[[str], Sent]  # Takes the values under those names from a Cookie header.
    read_limit: int  # The longest value that is read.
    excluded: tuple[str, ...]  # Path prefixes.
    environ_key: str

    convert: Convert | None
    sends_expires: bool
    compress_over: int
    fix: Callable[[str], str]  # For warnings: see `notices.fix`.

    does_upkeep: bool = True  # See `decision.upkeep`.
    # If our Flask extension runs under the middleware, it is an inner layer. These are its rules.
    inner_layers: tuple["Rules", ...] = ()
    # Cookie names of ours that the app has set itself. Shared across requests.
    set_by_the_app: set[str] = field(default_factory=set)


def rules_from(
    config: CookieSessionConfig,
    sealer: Sealer,
    validate: Validate | None,
    store: Store | None,
    defaults: FrameworkDefaults,
    once: notices.Once,
) -> Rules:
    lifetimes = defaults.lifetimes.under(config)
    cookie, earlier = Cookie(config), tuple(map(Cookie, config.previous))
    by_name = {each.name: each for each in [cookie, *earlier]}
    prefixes = [unquote(prefix) for prefix in config.exclude]
    # A lowered limit must not log out those whose cookies were fine when they were issued.
    limits = [each.max_cookie_bytes for each in [config, *config.previous]]
    revocation_lists: tuple[RevocationList, ...] = ()
    if store is not None:
        grace = config.cycle_grace.total_seconds() if config.cycle_grace else 0
        revocation_lists = (revocation_list(store, lifetimes.max_lifetime, grace),)
    return Rules(
        config=config,
        sealer=sealer,
        once=once,
        lifetimes=lifetimes,
        revocation_lists=revocation_lists,
        validators=() if validate is None else (validate,),
        cookie=cookie,
        earlier=earlier,
        by_name=by_name,
        find=partial(find_all, by_name.values()) if earlier else cookie.find,
        read_limit=max(BROWSER_LIMIT, *limits),
        # WSGI spells a path's UTF-8 as Latin-1, and ASGI does not, so both spellings are kept.
        excluded=(*prefixes, *(prefix.encode().decode("latin-1") for prefix in prefixes)),
        environ_key=f"cookiesession.{config.name}",
        convert=config.convert or defaults.convert,
        sends_expires=defaults.sends_expires,
        compress_over=defaults.compress_over if config.compress else MAX_INFLATED,
        fix=partial(notices.fix, follows_settings=defaults.follows_settings),
    )
