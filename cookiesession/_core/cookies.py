"""Our cookie in HTTP: finding it in a Cookie header, writing Set-Cookie, splitting and joining."""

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

OUR_FORMAT = re.compile(r"(~[2-9])?[sp][0-9]+\.")
STOCK_FORMAT = re.compile(r"(eyJ|\.eJ)[^.:]*[.:][\w-]{6}[.:][\w-]{27,43}")  # The frameworks'.
MAX_CANDIDATES = 8  # Cookies of one name that are tried. Each costs one MAC for each key.
PARTITION_QUOTA = 10240  # For the names and values of all of a site's cookies in one partition.
_PAIR_START, _OUR_START = ("", "; "), ("=s", "=p")
_GONE = "=; Max-Age=0; Expires=Thu, 01 Jan 1970 00:00:00 GMT"


class Cookie:
    """One name and scope, with the parts that a long value is split into."""

    def __init__(self, config: CookieSessionConfig) -> None:
        self.name, self.path = config.name, config.path
        self.names = [config.name, *(f"{config.name}~{number}" for number in range(1, 9))]
        self._ours = frozenset(self.names)
        self._room = BROWSER_LIMIT - len(config.name) - 2  # Each part spends two bytes on "~N".
        # A neighbour's value may hold ",__Host-session=...", which no browser has vouched for.
        self._look_behind_commas = not has_prefix(config.name)
        self.limit, self.limit_name = _limit(config, config.max_cookie_bytes)
        self.highest_limit, _ = _limit(config, HARD_LIMIT)
        largest = list(zip(self.names, self.split("x" * self.limit), strict=False))
        self.longest_line = len("Cookie: " + "; ".join(map("=".join, largest)) + "\r\n")
        self._most_parts = len(largest)
        same_site = config.same_site.value if isinstance(config.same_site, SameSite) else None
        attributes = [
            (config.domain, f"Domain={ascii_domain(config.domain)}"),
            (True, f"Path={config.path}"),
            (config.secure, "Secure"),
            (config.http_only, "HttpOnly"),
            (same_site, f"SameSite={same_site}"),
            (config.partitioned, "Partitioned"),
        ]
        self._attributes = "".join(f"; {text}" for wanted, text in attributes if wanted)
        self._gone = _GONE + self._attributes

    def find(self, header: str) -> Sent:
        ours = self.name
        before, found, after = header.partition(ours)
        if not found:
            return {}
        if after[:2] in _OUR_START and before[-2:] in _PAIR_START:
            value, _, rest = after[1:].partition(";")  # The usual header: one cookie, as we set it.
            if ours not in rest and "," not in value and value[-1] not in " \t":
                return {ours: [value]}
        sent: Sent = {}
        for pair in header.split(";"):
            if ours not in pair:
                continue
            name, equals, value = pair.partition("=")
            # Only spaces and tabs: other white space can make a distinct name for a browser.
            name = name.lstrip(" \t")
            if equals and name in self._ours:
                value = (value.partition(",")[0] if "," in value else value).strip(" \t")
                if value and value[0] == '"' == value[-1]:
                    value = value[1:-1]
                sent.setdefault(name, []).append(value)
        # Servers join several Cookie lines with commas, but a comma is also legal in a value.
        # So what stands behind one counts only for a name that was not found otherwise.
        if "," in header and self._look_behind_commas:
            return self.find(header.replace(",", ";")) | sent
        return sent

    def join(self, sent: Sent, index: int) -> str:
        """The whole value of the `index`th cookie of our name."""
        firsts = sent[self.name]
        first = firsts[index]
        if first[:1] != "~":
            return first
        # If a parent domain's cookie is split too, their parts come in the same order as they do.
        rank = sum(value[:1] == "~" for value in firsts[:index])
        count = int(first[1]) if "2" <= first[1:2] <= "9" else 0
        parts = [first]
        for name in self.names[1 : max(count, 1)]:
            found = sent.get(name, [""])
            parts.append(found[min(rank, len(found) - 1)])
        value = "".join(parts)[2:]
        if self.split(value) != parts:
            raise MalformedCookieError("A part of the split cookie is missing or out of place.")
        return value

    def split(self, value: str) -> list[str]:
        if len(self.name) + len(value) <= BROWSER_LIMIT:
            return [value]
        parts = [value[start : start + self._room] for start in range(0, len(value), self._room)]
        parts[0] = f"~{len(parts)}{parts[0]}"
        return parts

    def set(self, value: str, lifetime: str, sent: Sent) -> list[str]:
        """The Set-Cookie lines for `value`, and for removing the parts that it leaves over."""
        if len(value) <= self._room and len(sent) == int(self.name in sent):  # No parts at all.
            return [f"{self.name}={value}{lifetime}{self._attributes}"]
        parts, tail = self.split(value), lifetime + self._attributes
        lines = [f"{name}={part}{tail}" for name, part in zip(self.names, parts, strict=False)]
        return lines + self._remove([name for name in self.names[len(parts) :] if name in sent])

    def remove_sent(self, sent: Sent) -> list[str]:
        return self._remove([name for name in sorted(sent) if name in self._ours])

    def remove_all(self, sent: Sent) -> list[str]:
        """Also for a cookie that the request does not show, as one on another path."""
        most = self._most_parts
        return self._remove([*self.names[:most], *filter(sent.__contains__, self.names[most:])])

    def _remove(self, names: list[str]) -> list[str]:
        return [name + self._gone for name in names]


def find_all(cookies: Iterable[Cookie], header: str) -> Sent:
    return {name: values for cookie in cookies for name, values in cookie.find(header).items()}


def is_our_line(line: str) -> bool:
    """Whether a Set-Cookie line sets a cookie in our format, or a part of one."""
    name, _, rest = line.partition("=")
    return bool(name[-2:-1] == "~" or OUR_FORMAT.match(rest))


def _limit(config: CookieSessionConfig, size: int) -> tuple[int, str]:
    """The longest value that may be set if max_cookie_bytes is `size`, and the reason."""
    name = len(config.name)
    if BROWSER_LIMIT - name < size <= BROWSER_LIMIT:
        return BROWSER_LIMIT - name, f"browsers keep {BROWSER_LIMIT} bytes of name plus value"
    in_partition = PARTITION_QUOTA - 3 * (name + 2)  # It takes three cookies to reach the quota.
    if config.partitioned and size > in_partition:
        return in_partition, f"browsers keep {PARTITION_QUOTA} bytes of partitioned cookies"
    return size, "max_cookie_bytes"
