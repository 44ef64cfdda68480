"""The settings of the session cookie, checked when they are made."""

from __future__ import annotations

import enum
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from encodings.idna import ToUnicode
from typing import Any, Literal

from ._wire.times import SESSION_END, to_seconds
from .errors import ConfigError
from .expiry import Expiry, as_policy

BROWSER_LIMIT = 4096  # For a cookie's name plus its value. Chromium drops a larger one silently.
HARD_LIMIT = 32768  # With the longest name this is nine cookies, so a part's number is one digit.

Compress = bool | Literal["separately"]

NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,256}(?<!~[0-9])")
_PATH = re.compile(r"/[!-:<-~]{0,1023}")
_DOMAIN = re.compile(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63}){0,14}")
FLAGS = ("http_only", "secure", "always_save", "clear_on_decode_error", "partitioned")
DURATIONS = ("max_lifetime", "refresh_after", "cycle_grace")
_CONSTANTS = ("none", "null", "nil", "undefined", "true", "false")
_NOT_A_PLAIN_PREFIX = re.compile(r"""[*?,;|^$<>{}\[\]()"']|\s(/|$)|[/:]:|:/""")
_CONSTANT = (
    "%s (SESSION_COOKIE_%s in Flask and Django) is the text %r, which is used as it is. If it "
    "came from an environment variable that is not set, leave the setting out."
)
_PATTERN = (
    "exclude holds %r, which is matched letter for letter, not as a pattern or a list. Give each "
    "prefix as an item of its own, such as ['/static/', '/health']."
)


class SameSite(enum.Enum):
    """Which cross-site requests carry the cookie."""

    STRICT = "Strict"
    LAX = "Lax"
    NONE = "None"


@dataclass(frozen=True, kw_only=True)
class CookieSessionConfig:
    """The cookie's attributes and the session's limits. The defaults are the strict choices."""

    name: str = "session"
    http_only: bool = True
    same_site: SameSite | str | None = SameSite.STRICT
    secure: bool = True
    path: str = "/"
    domain: str | None = None
    expiry: Expiry | None = None
    always_save: bool = False
    max_cookie_bytes: int = BROWSER_LIMIT
    clear_on_decode_error: bool = True
    partitioned: bool = False
    compress: bool | Literal["separately"] = False
    max_lifetime: timedelta | None = None
    refresh_after: timedelta | None = None
    exclude: Sequence[str] = ()
    previous: Sequence[CookieSessionConfig] = ()
    convert: Callable[[Any], Any] | None = None
    cycle_grace: timedelta | None = None

    def __post_init__(self) -> None:
        exclude = _list_of(str, self.exclude, "exclude", "path prefixes, such as ['/static/']")
        previous = _list_of(CookieSessionConfig, self.previous, "previous", "CookieSessionConfig")
        previous = tuple(dict.fromkeys(each for old in previous for each in (old, *old.previous)))
        vars(self).update(exclude=exclude, previous=previous)
        if isinstance(self.same_site, str):
            member = SameSite.__members__.get(self.same_site.upper(), self.same_site)
            object.__setattr__(self, "same_site", member)
        self._check_fields()
        self._check_lifetimes()
        self._check_browser_rules()
        self._warn_of_doubts()

    def __hash__(self) -> int:
        """Of a few fields only: it is asked on each request, and `convert` may be unhashable."""
        return hash((self.name, self.domain, self.path))

    def _check_fields(self) -> None:
        _require(self.convert is None or callable(self.convert), "convert", "must be a function")
        for prefix in self.exclude:
            _require(prefix.startswith("/"), "exclude", "takes paths that start with /")
        for field in FLAGS:
            _require(isinstance(getattr(self, field), bool), field, "must be True or False")
        _require(
            isinstance(self.compress, bool) or self.compress == "separately",
            "compress",
            "must be True or False, or 'separately'",
        )
        _require(
            isinstance(self.name, str) and NAME.fullmatch(self.name),
            "name",
            "must be 1 to 256 ASCII letters, digits or !#$%&'*+-.^_`|~, and not end in ~ and a "
            "digit, which marks a part of a split cookie",
        )
        _require(
            isinstance(self.path, str) and _PATH.fullmatch(self.path),
            "path",
            "must start with / and be at most 1024 visible ASCII characters without ';'. "
            "Percent-encode any others",
        )
        _require(
            self.domain is None or _DOMAIN.fullmatch(ascii_domain(self.domain)),
            "domain",
            "must be None or a host name such as 'example.com', without scheme, port or path. "
            "Give one with ß, ς or other unusual letters in its xn-- form, as a browser shows it",
        )
        _require(
            self.same_site is None or isinstance(self.same_site, SameSite),
            "same_site",
            "must be a SameSite, 'strict', 'lax', 'none', or None to leave the attribute out",
        )
        _require(
            type(self.max_cookie_bytes) is int and 0 < self.max_cookie_bytes <= HARD_LIMIT,
            "max_cookie_bytes",
            f"must be an integer from 1 to {HARD_LIMIT}",
        )

    def _check_lifetimes(self) -> None:
        _require(
            self.expiry is None or isinstance(self.expiry, Expiry),
            "expiry",
            "must be None or an Expiry, such as Expiry.on_inactivity(timedelta(hours=2))",
        )
        for field in DURATIONS:
            duration = getattr(self, field)
            _require(
                duration is None or (isinstance(duration, timedelta) and duration > timedelta()),
                field,
                "must be None or a positive timedelta",
            )
        _require(
            self.cycle_grace is None or self.cycle_grace <= timedelta(minutes=5),
            "cycle_grace",
            "must be at most five minutes. A few seconds are enough for requests in flight",
        )
        policy = as_policy(self.expiry)
        if self.refresh_after and policy and policy.kind != "at" and policy != SESSION_END:
            _require(
                to_seconds(self.refresh_after, "refresh_after") < policy.seconds,
                "refresh_after",
                "must be shorter than expiry, or the session ends before its first refresh",
            )

    def _check_browser_rules(self) -> None:
        """Browsers drop a cookie that breaks one of these, and tell nobody."""
        name = self.name.lower()
        if self.same_site is SameSite.NONE:
            _require(self.secure, "same_site", "of 'none' needs secure=True")
        if self.partitioned:
            _require(self.secure, "partitioned", "needs secure=True")
        if has_prefix(name):
            _require(self.secure, "secure", f"must be True for the name {self.name}")
        if name.startswith("__host-"):
            _require(self.path == "/", "path", f"must be '/' for the name {self.name}")
            _require(self.domain is None, "domain", f"must be None for the name {self.name}")
        if name.startswith(("__http-", "__host-http-")):
            _require(self.http_only, "http_only", f"must be True for the name {self.name}")

    def _warn_of_doubts(self) -> None:
        """These are valid, but are more likely what an environment variable made of the setting."""
        for field in ("name", "domain"):
            if spells_a_constant(text := getattr(self, field)):
                warnings.warn(_CONSTANT % (field, field.upper(), text), stacklevel=1)
        for prefix in filter(_NOT_A_PLAIN_PREFIX.search, self.exclude):
            warnings.warn(_PATTERN % prefix, stacklevel=1)


def spells_a_constant(text: object) -> bool:
    return isinstance(text, str) and text.strip().lower() in _CONSTANTS


def _require(holds: object, field: str, rule: str) -> None:
    if not holds:
        raise ConfigError(f"{field} {rule}.")


def _list_of(kind: type, items: object, field: str, what: str) -> tuple[Any, ...]:
    found = tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (None,)
    _require(all(isinstance(item, kind) for item in found), field, f"must be a list of {what}")
    return found


def has_prefix(name: str) -> bool:
    """Whether browsers give guarantees about a cookie of this name."""
    return name.lower().startswith(("__host-", "__secure-", "__http-"))


def ascii_domain(domain: object) -> str:
    """A domain as the header spells it, or "" if we cannot be sure of a browser's spelling.

    Python follows IDNA 2003, which browsers have left: it makes strasse.de of straße.de. So its
    spelling is taken only where it changes no letter but for case and composition.
    """
    if not isinstance(domain, str):
        return ""
    domain = domain.removeprefix(".")
    if domain.isascii():
        return domain
    try:
        spelled = domain.encode("idna")
        meant = "".join(map(str.lower, unicodedata.normalize("NFKC", domain))).replace("。", ".")
        labels = [ToUnicode(label) if label.isascii() else label for label in meant.split(".")]
        same = spelled.lower().decode("idna") == ".".join(labels)
    except UnicodeError:
        return ""
    return spelled.decode() if same else ""
