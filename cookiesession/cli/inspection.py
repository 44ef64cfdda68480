"""`cookiesession inspect`: find the cookie in pasted text, and say what it holds."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

from .._core.cookies import OUR_FORMAT, Cookie, Sent
from .._core.notices import Once
from .._core.sealer import Sealer
from .._wire import b64, values
from .._wire.envelope import Envelope, unpack
from .._wire.times import now, to_datetime
from ..codec import PrivateCodec, SignedCodec
from ..config import NAME, CookieSessionConfig
from ..errors import ConfigError, DecodeError, MalformedCookieError, UnknownVersionError
from ..expiry import as_expiry
from ..keys import Key

# What a browser, a shell or a chat window may put around a cookie. No value of ours holds these.
_SEPARATORS = re.compile("[\\s;,:\"'`<>\\\\\ufeff\u200b\u2018\u2019\u201c\u201d\u2026]+|\\.{3}")
# A line break, with a shell's or a mail's continuation mark before it and a quote mark after it.
_LINE_BREAK = re.compile(r"[ \t]*[\\^`]?\r?\n[ \t>]*|[\u00ad\u200b]")
_PLAINTEXT = "WzEs"  # How such a cookie starts.
_USUAL_NAMES = ("session", "sessionid", "__Host-session", "__Secure-session")
_SIGNATURE = 43
_NO_COOKIE = "The input holds no cookiesession cookie."
_Report = tuple[list[str], bool]


def report(text: str, name: str | None, key: Key | None, variable: str) -> _Report:
    """The lines to print, and whether the cookie is refused."""
    if not _SEPARATORS.sub("", text):
        raise ConfigError("cookie is empty. Give it as an argument or on standard input.")
    reports = []
    for reading in _readings(text):
        for guess, sent, is_named in _cookies(reading, name):
            lines, refused = _report(sent, CookieSessionConfig(name=guess), key, variable)
            if not is_named and "cookie name" in lines[0]:
                lines[0] += " The input does not give its name: try --name."
            reports.append((lines, refused))
    # As on a server, the first cookie that is not refused wins. Failing that, the best understood.
    return min(reports, key=_rank, default=([f"REFUSED: {_NO_COOKIE}"], True))


def _rank(found: _Report) -> tuple[bool, int, bool]:
    lines, refused = found
    return refused, -len(lines) if refused else 0, "cookie name" not in lines[0]


def _readings(text: str) -> list[str]:
    """The text as it is, and as it was before Windows escaped it or something wrapped it."""
    unescaped = unquote(text.replace("^\n", "\n").replace("^", ""))
    lines = _LINE_BREAK.split(unescaped.strip())
    # The line after a value's last may be no part of it.
    joined = ["".join(lines[:count]) for count in range(min(len(lines), 600), 1, -1)]
    return list(dict.fromkeys([text, unescaped, *joined, "".join(unescaped.split())]))


def _cookies(text: str, name: str | None) -> Iterator[tuple[str, Sent, bool]]:
    """Each value that looks like ours, under each name that it may have."""
    words = [word for word in _SEPARATORS.split(text.replace("=", " = ")) if word]
    # The parts of a split cookie are found by name: each word may be the name of the next.
    named: Sent = {a: [b] for a, b in pairwise(word for word in words if word != "=")}
    for earlier, before, value in zip(["", "", *words], ["", *words], words, strict=False):
        if OUR_FORMAT.match(value) or value.startswith(_PLAINTEXT):
            # Browsers' tools also put a tab or a colon between a name and its value.
            guesses = [earlier] if before == "=" else [*_USUAL_NAMES, before]
            for guess in [name] if name else filter(NAME.fullmatch, guesses):
                yield guess, {**named, guess: [value]}, bool(name) or before == "="


def _report(sent: Sent, config: CookieSessionConfig, key: Key | None, variable: str) -> _Report:
    lines = [f"name     {config.name}"]
    try:
        value = Cookie(config).join(sent, 0)
        mode = _mode(value)
        lines += [f"mode     {mode}", f"size     {len(value)} bytes"]
        opened = _open(value, mode, config, key)
        if opened:
            values.require_storable(opened[1])
    except DecodeError as error:
        return [f"REFUSED: {error}", *lines], True
    if mode == "plaintext":
        verdict = "NOT VERIFIED: a plaintext cookie has no signature. Anyone can make one."
    elif key is None:
        verdict = f"NOT VERIFIED: set {variable} to check it. Anyone could have made this cookie."
    else:
        verdict = f"VERIFIED with the key in {variable}."
    if opened is None:
        return [verdict, *lines, "data     encrypted"], False
    envelope, data = opened
    refused = now() >= envelope.expires
    if refused:
        verdict = f"REFUSED: The session has expired. The cookie is {verdict}"
    elif key and mode == "plaintext":
        verdict, refused = f"REFUSED: A server with a key never takes it. It is {verdict}", True
    return [verdict, *lines, *_contents(envelope, data)], refused


def _mode(value: str) -> str:
    if value.startswith(("s1.", "p1.")):
        return "signed" if value[0] == "s" else "private"
    if value.startswith(_PLAINTEXT):
        return "plaintext"
    raise UnknownVersionError("The cookie is in an unknown version of the format.")


def _open(
    value: str, mode: str, config: CookieSessionConfig, key: Key | None
) -> tuple[Envelope, dict[Any, Any]] | None:
    """The envelope and its data, or None for a private cookie without a key."""
    if mode == "plaintext":
        return unpack(b64.decode(value))
    if mode == "signed" and len(value[3:].partition(".")[2]) < _SIGNATURE:
        raise MalformedCookieError("The cookie is cut short: its signature is not all there.")
    if key is None:
        return unpack(unverified_payload(value)) if mode == "signed" else None
    codec = SignedCodec(key) if mode == "signed" else PrivateCodec(key)
    loaded = Sealer(codec, Once()).open(value, config.name)
    if isinstance(loaded, DecodeError):  # Nothing in a private cookie says how long it should be.
        raise DecodeError(f"{loaded} It may also be cut short.") if mode == "private" else loaded
    return loaded.envelope, loaded.data


def unverified_payload(signed: str) -> bytes:
    """What any client can read in a signed cookie."""
    return b64.decode(signed[3:].partition(".")[0])


def _contents(envelope: Envelope, data: dict[Any, Any]) -> list[str]:
    lines = [
        f"id       {envelope.id}",
        f"created  {to_datetime(envelope.created).isoformat()}",
        f"saved    {to_datetime(envelope.saved).isoformat()}",
        f"expires  {to_datetime(envelope.expires).isoformat()}",
    ]
    if envelope.session_expiry:
        lines.append(f"expiry   {as_expiry(envelope.session_expiry)!r}")
    lines.append(f"data     {len(envelope.json)} bytes of JSON")
    lines += [
        f"{size:7} bytes  {_show(key)}: {_show(data[key])}" for key, size in values.sizes(data)
    ]
    return lines


def _show(value: object) -> str:
    try:
        return repr(value)
    except ValueError:  # Python refuses to print an integer of more than 4300 digits.
        return "(too long to show)"
