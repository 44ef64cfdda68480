"""`cookiesession inspect`: find the cookie in pasted text, and say what it holds."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

from .._core.cookies import OUR_FORMAT, Cookie, Sent
from .._core.notices import Once
from .._core.sealer import Sealer
from .._wire import b64, values
from .._wire.envelope import Envelope, unpack
from .._wire.times import now, to_datetime
from ..codec import PrivateCodec, SignedCodec
from ..config import BROWSER_LIMIT, NAME, CookieSessionConfig, spells_a_constant
from ..errors import ConfigError, DecodeError, MalformedCookieError, UnknownVersionError
from ..expiry import as_expiry
from ..keys import Key

_PLAINTEXT = "WzEs"  # How such a cookie starts.
_REST = r"(?:[\w-]|\.(?!\.))*"  # A value runs to the first character that none of ours holds.
_START = rf"s1\.[^\s.,;]+\.[\w-]{{43}}|{OUR_FORMAT.pattern}[\w-]|(?<!\.){_PLAINTEXT}"
_VALUE = re.compile(rf"(?a)(?<![A-Za-z0-9])({_START}){_REST}")
# `name=` before a value. In a URL's query or a log's `cookie=`, that is not the cookie's name.
_NAMED = re.compile(r"(?<![\w.?&-])(?!(?i:cookie|value)\b)[\w.-]+\s*=\W*$")
_ESCAPE = re.compile(r"\\[nrt]|\\u[0-9a-fA-F]{4}|\x1b\[[0-9;]*m")
# A line break, with a shell's or a mail's continuation mark before it and a quote mark after it.
_LINE_BREAK = re.compile(r"[ \t]*[\\^`]?\r?\n[ \t>]*|[\u00ad\u200b]")
_USUAL_NAMES = ("session", "sessionid", "__Host-session", "__Secure-session")
_SIGNATURE = 43
_NO_COOKIE = ["REFUSED: The input holds no cookiesession cookie."]
_Report = tuple[list[str], bool]


def report(text: str, name: str | None, key: Key | None, variable: str) -> _Report:
    """The lines to print, and whether the cookie is refused."""
    if not text.strip():
        raise ConfigError("cookie is empty. Give it as an argument or on standard input.")
    found = (cookie for reading in _readings(text) for cookie in _cookies(reading, name))
    reports = (_report(sent, CookieSessionConfig(name=n), key, variable) for n, sent in found)
    # As on a server, the first cookie that is not refused wins. Failing that, the best understood.
    lines, refused = min(reports, key=_rank, default=(_NO_COOKIE, True))
    if not name and "cookie name" in lines[0]:
        lines[0] += " If the name below is not the cookie's, try --name."
    return lines, refused


def _rank(found: _Report) -> tuple[bool, int, bool]:
    lines, refused = found
    return refused, -len(lines) if refused else 0, "cookie name" not in lines[0]


def _readings(text: str) -> list[str]:
    """The text as it is, and as it was before something escaped, emphasised or wrapped it."""
    plain = _ESCAPE.sub(" ", unquote(text.replace("^", "")))
    plain = re.sub(r"(?<!\w)(__?)([\w.=~-]+)\1(?![\w-])", r"\2", plain)
    lines = _LINE_BREAK.split(plain.strip())
    # A wrapped value, or its name, starts on some line and ends by the next value, or in 600 lines.
    starts = [number for number, line in enumerate(lines) if _VALUE.search(line)] or [0]
    joined = []
    for start, last in zip(starts, [*starts[1:], len(lines)], strict=True):
        for end in range(min(last + 1, start + 600), start, -1):
            joined += ["".join(lines[start:end]), "".join(lines[max(start - 1, 0) : end])]
    return list(dict.fromkeys([text, plain, *joined, "".join(plain.split())]))


def _cookies(text: str, name: str | None) -> Iterator[tuple[str, Sent]]:
    """Each value that looks like ours, under each name that it may have."""
    for value in _VALUE.finditer(text):
        before = text[max(value.start() - 300, 0) : value.start()]
        if len(value[0]) < 40 and before and not _NAMED.search(before):
            continue  # Such as the host s1.example.com.
        words = re.findall(r"[\w.-]+", before)[::-1]  # Any of the nearest may be its name.
        guesses = words[:1] if _NAMED.search(before) else [*_USUAL_NAMES, *words[:6]]
        guesses += re.findall(r"[\w!#$%&*+.^|~-]+", before)[-1:]  # A name may hold these too.
        guesses = [guess for guess in guesses if not spells_a_constant(guess)]  # A jar's TRUE.
        for guess in [name] if name else filter(NAME.fullmatch, dict.fromkeys(guesses)):
            part = rf"(?a)(?<![\w.-])({re.escape(guess)}~[1-8])[^\w.-]+({_REST})"
            sent = [*(re.findall(part, text) if value[0][0] == "~" else []), (guess, value[0])]
            # A full stop is the sentence's, unless it ends a full part of a split cookie.
            yield guess, {n: [v if len(n + v) == BROWSER_LIMIT else v.rstrip(".")] for n, v in sent}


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
    for start, mode in (("s1.", "signed"), ("p1.", "private"), (_PLAINTEXT, "plaintext")):
        if value.startswith(start):
            return mode
    raise UnknownVersionError("The cookie is in an unknown version of the format.")


def _open(
    value: str, mode: str, config: CookieSessionConfig, key: Key | None
) -> tuple[Envelope, dict[Any, Any]] | None:
    """The envelope and its data, or None for a private cookie without a key."""
    if mode == "plaintext":
        return unpack(b64.decode(value))
    if mode == "signed" and (size := len(value[3:].partition(".")[2])) != _SIGNATURE:
        problem = "is cut short" if size < _SIGNATURE else "was changed"
        raise MalformedCookieError(f"The cookie {problem}: its signature has the wrong length.")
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
    for key, size in values.sizes(data):
        lines.append(f"{size:7} bytes  {_show(key)}: {_show(data[key])}")
    return lines


def _show(value: object) -> str:
    try:
        return repr(value)
    except ValueError:  # Python refuses to print an integer of more than 4300 digits.
        return "(too long to show)"
