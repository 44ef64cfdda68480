"""`cookiesession inspect`: say what a cookie holds, or why it is refused."""

from dataclasses import dataclass
from typing import Any

from .._core.cookies import Cookie, Sent
from .._core.notices import Once
from .._core.sealer import Sealer
from .._wire import b64, values
from .._wire.envelope import Envelope, unpack
from .._wire.times import now, to_datetime
from ..codec import Codec, PrivateCodec, SignedCodec
from ..config import CookieSessionConfig
from ..errors import (
    ConfigError,
    DecodeError,
    InvalidSignatureError,
    MalformedCookieError,
    UnknownVersionError,
)
from ..expiry import as_expiry
from ..keys import Key
from . import finding

_MODES = {"s1.": "signed", "p1.": "private", finding.PLAINTEXT_START: "plaintext"}  # By prefix.
_SIGNATURE_LENGTH = 43


@dataclass(frozen=True, kw_only=True, repr=False)
class Report:
    verdict: str  # The first line to print.
    details: list[str]  # The other lines.
    refused: bool
    name_may_be_wrong: bool = False  # The signature or the tag, which covers the name, failed.


_NO_COOKIE = Report(
    verdict="REFUSED: The input holds no cookiesession cookie.", details=[], refused=True
)


def report(text: str, name: str | None, key: Key | None, variable: str) -> tuple[list[str], bool]:
    """Return the lines to print, and whether the cookie is refused.

    `variable` is the environment variable that `key` came from, or that the user should set.
    """
    if not text.strip():
        raise ConfigError("cookie is empty. Give it as an argument or on standard input.")
    reports = (
        _report_on(sent, CookieSessionConfig(name=guessed_name), key, variable)
        for guessed_name, sent in finding.guesses(text, name)
    )
    best = min(reports, key=_rank, default=_NO_COOKIE)
    verdict = best.verdict
    if best.name_may_be_wrong and not name:
        verdict += " If the name below is not the cookie's, try --name."
    return [verdict, *best.details], best.refused


def _rank(report: Report) -> tuple[int, ...]:
    """The lowest rank wins. As on a server, that is the first cookie that is not refused.

    Among refused ones, it is the one that we can say most about. If that leaves several, it is one
    that got as far as the check of its signature, and so is probably whole.
    """
    if not report.refused:
        return (0,)
    if report.name_may_be_wrong:
        return (1, -len(report.details), 0)
    return (1, -len(report.details), 1)


def _report_on(sent: Sent, config: CookieSessionConfig, key: Key | None, variable: str) -> Report:
    details = [f"name     {config.name}"]
    try:
        value = Cookie(config).join(sent, index=0)
        mode = _mode(value)
        details.append(f"mode     {mode}")
        details.append(f"size     {len(value)} bytes")
        verdict = _verdict(mode, key, variable)
        if mode == "private" and key is None:
            details.append("data     encrypted")
            return Report(verdict=verdict, details=details, refused=False)
        envelope, data = _open(value, mode, config, key)
        values.require_storable(data)
    except DecodeError as error:
        return Report(
            verdict=f"REFUSED: {error}",
            details=details,
            refused=True,
            name_may_be_wrong=isinstance(error, InvalidSignatureError),
        )
    has_expired = now() >= envelope.expires
    details.extend(_contents(envelope, data))
    if has_expired:
        verdict = f"REFUSED: The session has expired. The cookie is {verdict}"
        return Report(verdict=verdict, details=details, refused=True)
    if mode == "plaintext" and key is not None:
        verdict = f"REFUSED: A server with a key never takes it. It is {verdict}"
        return Report(verdict=verdict, details=details, refused=True)
    return Report(verdict=verdict, details=details, refused=False)


def _mode(value: str) -> str:
    for prefix, mode in _MODES.items():
        if value.startswith(prefix):
            return mode
    raise UnknownVersionError("The cookie is in an unknown version of the format.")


def _verdict(mode: str, key: Key | None, variable: str) -> str:
    """Say how far a cookie can be trusted, if nothing refuses it."""
    if mode == "plaintext":
        return "NOT VERIFIED: a plaintext cookie has no signature. Anyone can make one."
    if key is None:
        return f"NOT VERIFIED: set {variable} to check it. Anyone could have made this cookie."
    return f"VERIFIED with the key in {variable}."


def _open(
    value: str, mode: str, config: CookieSessionConfig, key: Key | None
) -> tuple[Envelope, dict[Any, Any]]:
    """Return the envelope and its data, or raise `DecodeError`. A private cookie needs a key."""
    if mode == "plaintext":
        return unpack(b64.decode(value))
    if mode == "signed":
        _require_whole_signature(value)
    if key is None:
        return unpack(unverified_payload(value))
    codec: Codec
    if mode == "signed":
        codec = SignedCodec(key)
    else:
        codec = PrivateCodec(key)
    result = Sealer(codec, Once()).open(value, config.name)
    if not isinstance(result, DecodeError):
        return result.envelope, result.data
    if mode == "private":  # Nothing in a private cookie says how long it should be.
        error_class = type(result)
        raise error_class(f"{result} It may also be cut short.")
    raise result


def _require_whole_signature(signed: str) -> None:
    _payload, _, signature = signed.removeprefix("s1.").partition(".")
    if len(signature) < _SIGNATURE_LENGTH:
        raise MalformedCookieError("The cookie is cut short: its signature has the wrong length.")
    if len(signature) > _SIGNATURE_LENGTH:
        raise MalformedCookieError("The cookie was changed: its signature has the wrong length.")


def unverified_payload(signed: str) -> bytes:
    """Return what any client can read in a signed cookie."""
    payload, _, _signature = signed.removeprefix("s1.").partition(".")
    return b64.decode(payload)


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
