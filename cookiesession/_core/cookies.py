"""Our cookie in HTTP: finding it in a Cookie header, writing Set-Cookie, splitting and joining.

A browser keeps only so many bytes in one cookie, so a longer value is split into parts. The first
part has the cookie's own name, and starts with "~" and the number of parts. The others have "~1",
"~2" and so on after the name:

    session=~3AAAA; session~1=BBBB; session~2=CC

A browser may hold several cookies of one name, each with its own scope: a domain, a path and a
partition. It sends them all, and does not say which is which.
"""

import re
from collections.abc import Iterable

from ..config import (
    BROWSER_LIMIT,
    HARD_LIMIT,
    CookieSessionConfig,
    SameSite,
    ascii_domain,
    has_prefix,
)
from ..errors import MalformedCookieError

Sent = dict[str, list[str]]
"""The values that a client sent under each of our names: the cookie's own, and its parts'."""

_PART_COUNT = r"(~[2-9])?"  # Only the first part of a split cookie has it.
_MODE_AND_VERSION = r"[sp][0-9]+\."  # "s" is signed and "p" is private.
# The start of a value of ours, such as "s1." or "~2p1.".
OUR_FORMAT = re.compile(_PART_COUNT + _MODE_AND_VERSION)
# The whole value of Flask's, Django's or Starlette's own session: eyJhIjoxfQ.ZVPxAA.SIGNATURE
STOCK_FORMAT = re.compile(
    r"""
    ( eyJ | \.eJ ) [^.:]*  # The data in base64: a JSON object, or a dot and then a zlib stream.
    [.:] [\w-]{6}          # The time. Django puts colons between the fields, and the others dots.
    [.:] [\w-]{27,43}      # The signature, which is SHA-1 at the shortest and SHA-256 at most.
    """,
    re.VERBOSE,
)
MAX_CANDIDATES = 8  # Cookies of one name that are tried. Each costs one MAC for each key.
PARTITION_QUOTA = 10240  # For the names and values of all of a site's cookies in one partition.

_MAX_PARTS = 9  # Their number is written as one digit.
_PART_OVERHEAD = len("~2")  # Added to the first part's value, and to each later part's name.
_PARTS_IN_A_FULL_PARTITION = 3
_BEFORE_A_NAME = ("", "; ")  # The start of the header, or the end of another cookie.
_AFTER_OUR_NAME = ("=s", "=p")  # The start of a signed or a private value that is not split.
_BLANKS = " \t"  # We trim only these, because browsers allow other white space in a name.
_EXPIRED = "=; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT"


class Cookie:
    """One name and scope, with the parts that a long value is split into."""

    def __init__(self, config: CookieSessionConfig) -> None:
        self.name = config.name
        self.path = config.path
        later_parts = [f"{config.name}~{number}" for number in range(1, _MAX_PARTS)]
        self.names = [config.name, *later_parts]
        self._name_set = frozenset(self.names)
        self._part_size = BROWSER_LIMIT - len(config.name) - _PART_OVERHEAD
        # A name such as "__Host-session" promises that the browser has checked who set the cookie.
        # Another cookie's value could hold ",__Host-session=...", which has had no such check.
        self._looks_after_commas = not has_prefix(config.name)

        # The longest value that may be set, and the longest that any max_cookie_bytes would allow.
        self.limit, self.limit_name = _limit(config, config.max_cookie_bytes)
        self.highest_limit, _ = _limit(config, HARD_LIMIT)
        # The Cookie line that a browser would send back for the longest value.
        parts = self.split("x" * self.limit)
        pairs = [f"{name}={part}" for name, part in zip(self.names, parts, strict=False)]
        self.longest_line = len("Cookie: " + "; ".join(pairs) + "\r\n")
        self._most_parts = len(pairs)

        self._attributes = _attributes(config)
        self._removal = _EXPIRED + self._attributes

    def find(self, header: str) -> Sent:
        """The values in a Cookie header that have our name, or the name of one of our parts."""
        name = self.name
        before, found, after = header.partition(name)
        if not found:
            return {}
        # The usual header holds our cookie once, just as we set it, and need not be parsed.
        starts_as_we_set_it = after[:2] in _AFTER_OUR_NAME and before[-2:] in _BEFORE_A_NAME
        if starts_as_we_set_it:
            value, _, rest = after[1:].partition(";")
            needs_trimming = "," in value or value[-1] in _BLANKS
            if not needs_trimming and name not in rest:
                return {name: [value]}

        sent = self._parse(header)
        # Servers join several Cookie lines with commas, but a comma is also legal in a value.
        # So a cookie that follows a comma counts only if no other has its name.
        if "," in header and self._looks_after_commas:
            with_those_after_commas = self.find(header.replace(",", ";"))
            return with_those_after_commas | sent  # For a name that is in both, `sent` wins.
        return sent

    def _parse(self, header: str) -> Sent:
        sent: Sent = {}
        for pair in header.split(";"):
            if self.name not in pair:
                continue
            name, equals, value = pair.partition("=")
            name = name.lstrip(_BLANKS)
            if not equals or name not in self._name_set:
                continue
            if "," in value:  # No value of ours holds one, so another Cookie line starts there.
                value = value.partition(",")[0]
            value = value.strip(_BLANKS)
            is_quoted = value and value[0] == '"' and value[-1] == '"'  # Faster than startswith().
            if is_quoted:
                value = value[1:-1]
            sent.setdefault(name, []).append(value)
        return sent

    def join(self, sent: Sent, index: int) -> str:
        """The whole value of the `index`th cookie of our name. Raises `MalformedCookieError`."""
        first_parts = sent[self.name]
        first = first_parts[index]
        if not first.startswith("~"):
            return first
        count = 1  # Without a valid digit it stays 1, and the check at the end refuses the cookie.
        digit = first[1:2]
        if "2" <= digit <= "9":
            count = int(digit)

        # Several cookies of our name may be split, such as ours and a parent domain's. Their later
        # parts then come in the same order as their first parts do.
        split_before = [value for value in first_parts[:index] if value.startswith("~")]
        parts = [first]
        for name in self.names[1:count]:
            candidates = sent.get(name, [""])
            # A cookie before this one may have no part of this name, so stop at the last candidate.
            position = min(len(split_before), len(candidates) - 1)
            parts.append(candidates[position])
        value = "".join(parts)[_PART_OVERHEAD:]
        if self.split(value) != parts:
            raise MalformedCookieError("A part of the split cookie is missing or out of place.")
        return value

    def split(self, value: str) -> list[str]:
        """The values of the parts, in the order of `names`. A value that fits is left whole."""
        if len(self.name) + len(value) <= BROWSER_LIMIT:
            return [value]
        size = self._part_size
        parts = [value[start : start + size] for start in range(0, len(value), size)]
        parts[0] = f"~{len(parts)}{parts[0]}"
        return parts

    def set(self, value: str, lifetime: str, sent: Sent) -> list[str]:
        """The Set-Cookie lines for `value`, and for removing the parts that it leaves over.

        `lifetime` is the text of the attributes that say when the cookie ends, and may be empty.
        """
        has_no_parts_to_remove = not sent or (len(sent) == 1 and self.name in sent)
        if has_no_parts_to_remove and len(value) <= self._part_size:
            return [f"{self.name}={value}{lifetime}{self._attributes}"]

        parts = self.split(value)
        lines = []
        for name, part in zip(self.names, parts, strict=False):
            lines.append(f"{name}={part}{lifetime}{self._attributes}")
        left_over = [name for name in self.names[len(parts) :] if name in sent]
        return lines + self._remove(left_over)

    def remove_sent(self, sent: Sent) -> list[str]:
        """The Set-Cookie lines that remove whichever of the cookie's parts the client sent."""
        return self._remove([name for name in sorted(sent) if name in self._name_set])

    def remove_all(self, sent: Sent) -> list[str]:
        """Like `remove_sent`, but also for parts that the browser may hold and did not send."""
        within_limit = self.names[: self._most_parts]
        sent_past_limit = [name for name in self.names[self._most_parts :] if name in sent]
        return self._remove(within_limit + sent_past_limit)

    def _remove(self, names: list[str]) -> list[str]:
        return [name + self._removal for name in names]


def find_all(cookies: Iterable[Cookie], header: str) -> Sent:
    sent: Sent = {}
    for cookie in cookies:
        sent.update(cookie.find(header))
    return sent


def is_our_line(line: str) -> bool:
    """Whether a Set-Cookie line sets a cookie in our format, or a part of one."""
    name, _, rest = line.partition("=")
    is_later_part = name[-2:-1] == "~"  # As in "session~1".
    return is_later_part or OUR_FORMAT.match(rest) is not None


def _attributes(config: CookieSessionConfig) -> str:
    """The end of each Set-Cookie line: all the attributes but those for the lifetime."""
    text = ""
    if config.domain:
        text += f"; Domain={ascii_domain(config.domain)}"
    text += f"; Path={config.path}"
    if config.secure:
        text += "; Secure"
    if config.http_only:
        text += "; HttpOnly"
    if isinstance(config.same_site, SameSite):
        text += f"; SameSite={config.same_site.value}"
    if config.partitioned:
        text += "; Partitioned"
    return text


def _limit(config: CookieSessionConfig, size: int) -> tuple[int, str]:
    """The longest value that may be set if max_cookie_bytes is `size`, and the reason."""
    name_length = len(config.name)
    # A size of up to the browser's limit asks for a single cookie, in which the name counts too.
    in_one_cookie = BROWSER_LIMIT - name_length
    if in_one_cookie < size <= BROWSER_LIMIT:
        return in_one_cookie, f"browsers keep {BROWSER_LIMIT} bytes of name plus value"
    in_partition = PARTITION_QUOTA - _PARTS_IN_A_FULL_PARTITION * (name_length + _PART_OVERHEAD)
    if config.partitioned and size > in_partition:
        return in_partition, f"browsers keep {PARTITION_QUOTA} bytes of partitioned cookies"
    return size, "max_cookie_bytes"
