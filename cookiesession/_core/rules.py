"""Everything that follows from one config, worked out once: how its cookies are found and set."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import lru_cache
from urllib.parse import unquote

from .._wire.envelope import MAX_INFLATED, Envelope
from .._wire.headers import http_date
from .._wire.values import Convert
from ..codec import Codec, DangerousPlaintextCodec
from ..config import BROWSER_LIMIT, CookieSessionConfig
from ..errors import ConfigError, DecodeError, MalformedCookieError
from . import notices
from .checks import Check, RevocationList, Store, Validate, Validator
from .cookies import OUR_FORMAT, STOCK_FORMAT, Cookie, Sent
from .decision import Issue
from .lifetimes import Lifetimes
from .sealer import Loaded, Sealer, detached

MAX_CANDIDATES = 8  # Each cookie of our name costs one MAC for each key.


@dataclass(frozen=True)
class FrameworkDefaults:
    """What a framework's own session does, and ours does in its place."""

    lifetimes: Lifetimes = field(default_factory=Lifetimes)
    convert: Convert | None = None
    sends_expires: bool = False
    compress_over: int = 0


class Rules:
    def __init__(
        self,
        config: CookieSessionConfig,
        sealer: Sealer,
        validate: Validate | None,
        store: Store | None,
        defaults: FrameworkDefaults,
        once: notices.Once,
    ) -> None:
        self.config, self.sealer, self.once = config, sealer, once
        self.environ_key = f"cookiesession.{config.name}"
        self.convert = config.convert or defaults.convert
        self.sends_expires = defaults.sends_expires
        self.compress_over = defaults.compress_over if config.compress else MAX_INFLATED
        self.lifetimes = defaults.lifetimes.under(config)
        self.revocation_lists = (
            [] if store is None else [RevocationList(store, self.lifetimes.max_lifetime)]
        )
        self.checks: list[Check] = [*self.revocation_lists]
        if validate is not None:
            self.checks.append(Validator(validate))
        # WSGI spells a path's UTF-8 as Latin-1, and ASGI does not.
        prefixes = [unquote(prefix) for prefix in config.exclude]
        self.excluded = (*prefixes, *(prefix.encode().decode("latin-1") for prefix in prefixes))
        self.cookie = Cookie(config)
        self.earlier = [Cookie(old) for old in config.previous]
        self._by_name = {cookie.name: cookie for cookie in [self.cookie, *self.earlier]}
        self.find = self._find_all if self.earlier else self.cookie.find
        # A lowered limit must not log out those whose cookies were fine when they were issued.
        limits = [each.max_cookie_bytes for each in [config, *config.previous]]
        self._read_limit = max(BROWSER_LIMIT, *limits)
        # All that one request teaches another. It bears on no cookie of ours: see `may_clear`.
        self._set_by_the_app: set[str] = set()

    def _find_all(self, header: str) -> Sent:
        found = (cookie.find(header) for cookie in self._by_name.values())
        return {name: values for sent in found for name, values in sent.items()}

    def authenticate(self, sent: Sent) -> tuple[list[Loaded], DecodeError | None]:
        """The authentic cookies, best first, and what was wrong with the first of the others."""
        found: list[Loaded] = []
        refusal: DecodeError | None = None
        for name in self._by_name:
            for value in sent[name][:MAX_CANDIDATES] if name in sent else ():
                if len(value) > BROWSER_LIMIT or "~" in value or not value.isascii():
                    result = self._open_unusual(sent, name, value)
                else:
                    result = self.sealer.open(value, name)
                if type(result) is Loaded:
                    found.append(result)
                else:
                    refusal = refusal or result
        if len(found) > 1 or self.earlier:
            found = [each for name in self._by_name for each in self._ranked(found, name)]
        if not (found or refusal):
            refusal = MalformedCookieError("The first part of a split cookie is missing.")
        return found, refusal

    def identify(self, value: str) -> Envelope | None:
        """The envelope of a value under any of our names, expired or not."""
        found = self.authenticate({name: [value] for name in self._by_name})[0]
        return found[0].envelope if found else None

    def _open_unusual(self, sent: Sent, name: str, first: str) -> Loaded | DecodeError:
        try:
            value = self._by_name[name].join(sent, sent[name].index(first))
        except DecodeError as error:
            return detached(error)
        if len(value) > self._read_limit or not value.isascii():
            return MalformedCookieError("The cookie is too long, or is not ASCII.")
        return self.sealer.open(value, name)

    def _ranked(self, found: list[Loaded], name: str) -> list[Loaded]:
        same_name = [loaded for loaded in found if loaded.name == name]
        if len(same_name) < 2 and name == self.cookie.name:
            return same_name
        if not any(cookie.name == name for cookie in self.earlier):
            self.once.warn(notices.DUPLICATE, name)
            return same_name
        for loaded in same_name:
            loaded.stale = True
        # A request does not say which scope a cookie has. Browsers send the older one first.
        return sorted(same_name, key=lambda loaded: loaded.envelope.saved)[::-1]

    def clashes_with(self, cookies: dict[str, str]) -> bool:
        """Whether the app's own cookies include one of our name."""
        self._set_by_the_app.update(name for name in self._by_name if cookies.get(name))
        if self.cookie.name in cookies:
            self.once.warn(notices.CLASH, self.cookie.name)
        return self.cookie.name in cookies

    def may_clear(self, sent: Sent, authentic: bool) -> bool:
        """Not if a good cookie may be among those left untried, or if it is the app's own."""
        for name, values in sent.items():
            theirs = name in self._set_by_the_app and not any(map(OUR_FORMAT.match, values))
            if len(values) > MAX_CANDIDATES or (theirs and not authentic):
                return False
        return self.config.clear_on_decode_error

    def set_lines(self, issue: Issue, value: str, sent: Sent) -> list[str]:
        lifetime = "" if issue.max_age is None else f"; Max-Age={issue.max_age}"
        if lifetime and self.sends_expires:
            lifetime += f"; Expires={http_date(issue.envelope.expires)}"
        lines = self.cookie.set(value, lifetime, sent)
        return self._remove_earlier(sent) + lines if self.earlier else lines

    def removal_lines(self, asked: bool, sent: Sent) -> list[str]:
        name = self.cookie.name
        if not asked and name in sent and STOCK_FORMAT.fullmatch(sent[name][0]):
            self.once.warn(notices.FRAMEWORK_COOKIE, name)
        if not self.earlier:
            return self.cookie.remove_sent(sent)
        if not sent:  # But a request does not show a cookie that is on another path.
            hidden = [cookie for cookie in self.earlier if cookie.path != self.cookie.path]
            return [line for cookie in hidden for line in cookie.remove_all(sent)]
        # A logout also ends the cookie that another request has moved to our name meanwhile.
        remove = self.cookie.remove_all if asked else self.cookie.remove_sent
        return self._remove_earlier(sent) + remove(sent)

    def _remove_earlier(self, sent: Sent) -> list[str]:
        """They go first, because a browser may take two of our scopes for one."""
        return [line for cookie in self.earlier for line in cookie.remove_all(sent)]

    def with_attributes_of(self, other: Rules, refresh: bool) -> Rules:
        rules = copy.copy(self)
        rules.config, rules.cookie = other.config, other.cookie
        rules.lifetimes = replace(self.lifetimes, refresh_all=refresh)
        return rules


@lru_cache(maxsize=256)
def stacked(outer: Rules, inner: Rules) -> Rules:
    """The outer layer finds and writes the cookie. The inner adds readers, checks and limits."""
    require_stackable(outer.sealer.codec, inner.sealer.codec)
    rules = copy.copy(outer)
    known = outer.sealer.readers
    new = [reader for reader in inner.sealer.readers if reader not in known]
    rules.sealer = Sealer(outer.sealer.codec, outer.once, known + new)
    rules.lifetimes = outer.lifetimes.tightened(inner.lifetimes)
    rules.checks = [*outer.checks, *(check for check in inner.checks if check not in outer.checks)]
    rules.revocation_lists = [check for check in rules.checks if isinstance(check, RevocationList)]
    rules.convert = outer.convert or inner.convert
    rules.sends_expires = outer.sends_expires or inner.sends_expires
    return rules


def require_stackable(outer: Codec, inner: Codec | None) -> None:
    if isinstance(inner, DangerousPlaintextCodec) and not isinstance(outer, type(inner)):
        raise ConfigError(
            "codec cannot be DangerousPlaintextCodec under a middleware that has a key, which "
            "would sign any forged session. Leave the extension's codec out."
        )
