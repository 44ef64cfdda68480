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

# The most bytes in a cookie's name plus its value. Chromium drops a larger cookie silently.
BROWSER_LIMIT = 4096
# The most that `max_cookie_bytes` can be. Even under the longest name, such a value is split into
# only nine cookies, so the number of a part is one digit.
HARD_LIMIT = 32768
_LONGEST_GRACE = timedelta(minutes=5)

Compress = bool | Literal["separately"]

# A name may not end in "~" and a digit, as the parts of a split cookie do.
NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]{1,256}(?<!~[0-9])")
_PATH = re.compile(r"/[!-:<-~]{0,1023}")  # Visible ASCII without ";".
_DOMAIN = re.compile(r"[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63}){0,14}")
FLAGS = ("http_only", "secure", "always_save", "clear_on_decode_error", "partitioned")
DURATIONS = ("max_lifetime", "refresh_after", "cycle_grace")
_CONSTANTS = ("none", "null", "nil", "undefined", "true", "false")
# Signs that an item of `exclude` was meant as a pattern, or as several paths in one string.
_NOT_A_PLAIN_PREFIX = re.compile(r"""[*?,;|^$<>{}\[\]()"']|\s(/|$)|[/:]:|:/""")
# The same for an item of `single_use`.
_NOT_A_PLAIN_KEY = re.compile(r"""[?,;|^$\[\]"']|^\s|\s$""")
_SPELLS_A_CONSTANT = (
    "%s (SESSION_COOKIE_%s in Flask and Django) is the text %r, which is used as it is. If it "
    "came from an environment variable that is not set, leave the setting out."
)
_LOOKS_LIKE_A_PATTERN = (
    "exclude holds %r, which is matched letter for letter, not as a pattern or a list. Give each "
    "prefix as an item of its own, such as ['/static/', '/health']."
)
_LOOKS_LIKE_SEVERAL_KEYS = (
    "single_use holds %r, which is matched letter for letter, apart from a final *. Give each "
    "top-level key as an item of its own, such as ['otp*', 'sudo']."
)


class SameSite(enum.Enum):
    """Which requests that start on another site carry the cookie.

    Attributes:
        STRICT: None do. A user who follows a link to your site arrives without the session.
        LAX: Those that open a page with GET do, such as a link or the return from an OAuth login.
        NONE: All do. It needs `secure=True`.
    """

    STRICT = "Strict"
    LAX = "Lax"
    NONE = "None"


@dataclass(frozen=True, kw_only=True)
class CookieSessionConfig:
    """The cookie's attributes and the session's limits. The defaults are the strict choices.

    It is a frozen dataclass, so `dataclasses.replace` makes a changed copy.

    >>> from datetime import timedelta
    >>> from cookiesession import Expiry
    >>> config = CookieSessionConfig(
    ...     name="__Host-session",
    ...     same_site="lax",
    ...     expiry=Expiry.on_inactivity(timedelta(hours=2)),
    ...     refresh_after=timedelta(minutes=5),
    ... )
    >>> config.same_site
    <SameSite.LAX: 'Lax'>

    Args:
        name: The cookie's name. One that starts with "__Host-", "__Secure-" or "__Http-" must
            meet the browsers' rules for that prefix.
        http_only: Whether to hide the cookie from the page's scripts.
        same_site: Which requests from other sites carry the cookie. It is a `SameSite`, or
            "strict", "lax" or "none" in any case. "none" needs `secure`. None leaves the
            attribute out.
        secure: Whether the browser sends the cookie over HTTPS only.
        path: The browser sends the cookie only to this path and those below it.
        domain: The browser sends the cookie to this host and its subdomains. None keeps the
            cookie to the one host that set it.
        expiry: When a session ends, unless it has its own from `set_expiry()`. None means when
            the browser closes, or two weeks after the last save.
        always_save: Whether to save a non-empty session on every response, changed or not. Any
            slow request can then overwrite a newer cookie, so prefer `refresh_after`.
        max_cookie_bytes: The longest cookie value, at most 32,768. Above 4096, the value is split
            over several cookies. If a session does not fit, the response becomes a plain 500.
        clear_on_decode_error: Whether to remove a refused cookie from the browser.
        partitioned: Whether the browser keeps a separate cookie for each site that shows the app
            in a frame. It needs `secure`.
        compress: True compresses the whole session. "separately" compresses each large top-level
            value on its own, and only in a large cookie. Use that one if you encrypt, so that the
            cookie's length does not show what two values have in common. Compressed cookies are
            read whatever this says.
        max_lifetime: How long after `created` a session ends, however active it is. None sets no
            such limit. A revocation list needs one.
        refresh_after: Save an unchanged session again once this long has passed, which keeps an
            active user logged in. It must be shorter than `expiry`. None never does so.
        exclude: Paths that have no session. Each is a plain prefix of the whole path, mount point
            included, so "/health" also matches "/healthcare".
        previous: Configs with the names and scopes that the cookie used to have. A cookie that
            was issued under one of them is still read, and is moved to this one.
        convert: A function that turns a value that cannot be stored into one that can, like the
            `default` of `json.dumps`. The value comes back as what the function returned.
        cycle_grace: With a revocation list, how long after a login or a logout to allow for
            requests that were already on their way. It is at most five minutes.
        single_use: Top-level keys of the session, such as ["otp*", "sudo"], in which a final "*"
            matches any ending. Once a request has changed, added or removed any of them, no older
            cookie shows them again. It needs a revocation list.

    Raises:
        ConfigError: A value is wrong, or browsers would drop such a cookie. The message names the
            field and the fix.
    """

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
    single_use: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._normalize()
        self._check_fields()
        self._check_lifetimes()
        self._check_browser_rules()
        self._warn_of_doubts()

    def __hash__(self) -> int:
        """Hash only a few fields: this runs on each request, and `convert` may be unhashable."""
        return hash((self.name, self.domain, self.path))

    def _normalize(self) -> None:
        """Give one form to each field that takes several.

        The class is frozen, so the fields are set with `object.__setattr__`.
        """
        exclude = _tuple_of(str, self.exclude, "exclude", "path prefixes, such as ['/static/']")
        object.__setattr__(self, "exclude", exclude)

        single_use = _tuple_of(str, self.single_use, "single_use", "keys, such as ['otp*', 'sudo']")
        object.__setattr__(self, "single_use", single_use)

        previous = []
        for old in _tuple_of(CookieSessionConfig, self.previous, "previous", "CookieSessionConfig"):
            previous.append(old)
            previous.extend(old.previous)
        without_repeats = tuple(dict.fromkeys(previous))
        object.__setattr__(self, "previous", without_repeats)

        if isinstance(self.same_site, str):
            # An unknown string stays as it is, and `_check_fields` refuses it.
            same_site = SameSite.__members__.get(self.same_site.upper(), self.same_site)
            object.__setattr__(self, "same_site", same_site)

    def _check_fields(self) -> None:
        _require(self.convert is None or callable(self.convert), "convert", "must be a function")
        for prefix in self.exclude:
            _require(prefix.startswith("/"), "exclude", "takes paths that start with /")
        for key in self.single_use:
            _require(
                key and "*" not in key[:-1],
                "single_use",
                "takes keys that are not empty, and in which only the last character may be *. "
                "Give each as an item of its own, such as ['otp*', 'sudo']",
            )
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
            is_positive = isinstance(duration, timedelta) and duration > timedelta(0)
            _require(duration is None or is_positive, field, "must be None or a positive timedelta")
        _require(
            self.cycle_grace is None or self.cycle_grace <= _LONGEST_GRACE,
            "cycle_grace",
            "must be at most five minutes. A few seconds are enough for requests in flight",
        )
        self._check_refresh_comes_in_time()

    def _check_refresh_comes_in_time(self) -> None:
        policy = as_policy(self.expiry)
        if self.refresh_after is None or policy is None:
            return
        has_a_chosen_duration = policy.kind != "at" and policy != SESSION_END
        if has_a_chosen_duration:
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
        """Warn of values that are valid, but are unlikely to be what was meant."""
        for field in ("name", "domain"):
            text = getattr(self, field)
            if spells_a_constant(text):
                warnings.warn(_SPELLS_A_CONSTANT % (field, field.upper(), text), stacklevel=1)
        for prefix in self.exclude:
            if _NOT_A_PLAIN_PREFIX.search(prefix):
                warnings.warn(_LOOKS_LIKE_A_PATTERN % prefix, stacklevel=1)
        for key in self.single_use:
            if _NOT_A_PLAIN_KEY.search(key):
                warnings.warn(_LOOKS_LIKE_SEVERAL_KEYS % key, stacklevel=1)


def spells_a_constant(text: object) -> bool:
    """Whether it is text such as "None", which is what `str()` makes of an unset variable."""
    return isinstance(text, str) and text.strip().lower() in _CONSTANTS


def field_at_fault(error: ConfigError) -> str:
    """Return the field that a config's error is about, so that an adapter can name its setting."""
    return error._field  # noqa: SLF001 (hidden from users)


def _error(field: str, rule: str) -> ConfigError:
    error = ConfigError(f"{field} {rule}.")
    error._field = field  # noqa: SLF001 (hidden from users)
    return error


def _require(holds: object, field: str, rule: str) -> None:
    if not holds:
        raise _error(field, rule)


def _tuple_of(kind: type, items: object, field: str, what: str) -> tuple[Any, ...]:
    """Return the items as a tuple, if each is of that kind. `what` describes them in the error."""
    rule = f"must be a list of {what}"
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise _error(field, rule)
    found = tuple(items)
    _require(all(isinstance(item, kind) for item in found), field, rule)
    return found


def has_prefix(name: str) -> bool:
    """Whether browsers give guarantees about a cookie of this name."""
    return name.lower().startswith(("__host-", "__secure-", "__http-"))


def ascii_domain(domain: object) -> str:
    """A domain as the header spells it, or "" if we cannot be sure of a browser's spelling.

    Python follows IDNA 2003 and browsers do not: only Python turns straße.de into strasse.de. So we
    use its spelling only if that keeps every letter, apart from case and Unicode composition.
    """
    if not isinstance(domain, str):
        return ""
    domain = domain.removeprefix(".")
    if domain.isascii():
        return domain
    try:
        spelled = domain.encode("idna")
        is_faithful = spelled.lower().decode("idna") == _as_meant(domain)
    except UnicodeError:
        return ""
    if not is_faithful:
        return ""
    return spelled.decode()


def _as_meant(domain: str) -> str:
    """Return the domain composed and in lower case, with its "xn--" labels decoded."""
    composed = unicodedata.normalize("NFKC", domain)
    # This goes letter by letter, because `lower()` has a special rule for a sigma that ends a word.
    lowered = "".join(letter.lower() for letter in composed)
    labels = []
    for label in lowered.replace("\N{IDEOGRAPHIC FULL STOP}", ".").split("."):
        if label.isascii():
            labels.append(ToUnicode(label))
        else:
            labels.append(label)
    return ".".join(labels)
