"""Readers for the frameworks' own session cookies. Put one in `fallbacks` to switch over."""

import base64
import hmac
import json
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta, timezone
from typing import Any

from msgspec.structs import replace

from ._wire import b64, values
from ._wire.envelope import Envelope, pack
from ._wire.secrets import revealed
from ._wire.times import LAST_SECOND, TWO_WEEKS, Policy, now, to_second, to_seconds
from .codec import ReadOnlyCodec
from .errors import (
    ConfigError,
    EncodeError,
    InvalidSignatureError,
    MalformedCookieError,
    scrubs_traceback,
)
from .keys import Hidden

__all__ = ["DjangoCookies", "FlaskCookies", "StarletteCookies"]


class LegacyCookies(ReadOnlyCodec):
    """Verifies with the framework's own signer, and hands the session on as one of ours."""

    _separator = "."  # Before the signature.

    @scrubs_traceback
    def __init__(self, secret: str | bytes | Hidden, max_age: timedelta | float) -> None:
        secret = revealed(secret)
        if not isinstance(secret, str | bytes) or not secret:
            raise ConfigError("secret must be the framework's old secret key, as str or bytes.")
        self._secret = secret.encode() if isinstance(secret, str) else secret
        self._max_age = to_seconds(max_age, "max_age")

    @contextmanager
    def _importing(self, package: str) -> Iterator[None]:
        """Put it around an import statement, which a bundler such as PyInstaller can follow."""
        try:
            yield
        except ImportError:
            raise ConfigError(
                f"fallbacks: {type(self).__name__} verifies with {package}, "
                "which is not installed. Install it."
            ) from None

    @abstractmethod
    def _verify(self, value: str) -> tuple[Any, int]:
        """The data, and when it was signed. Raises anything if the cookie is not authentic."""

    @abstractmethod
    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        """The envelope, with what the framework's data says about the session's expiry."""

    def decode(self, value: str, name: str) -> bytes:
        try:
            data, signed = self._verify(value)
        except Exception:  # The frameworks' errors quote the cookie, so none is passed on.
            data = None
        if not isinstance(data, dict):
            raise InvalidSignatureError(f"{type(self).__name__} did not accept the cookie.")
        # A replay must get the same id. The signature is left out, as it has several spellings.
        message = b"cookiesession legacy id " + value.rpartition(self._separator)[0].encode()
        id_ = b64.encode(hmac.digest(self._secret, message, "sha256")[:16])
        expires = min(signed + self._max_age, LAST_SECOND)
        envelope = Envelope(id_, signed, signed, expires, None, Policy("idle", self._max_age), b"")
        try:
            envelope = self._with_expiry(envelope, data)
            return pack(replace(envelope, json=values.dumps(data)))
        except (EncodeError, ValueError):
            raise MalformedCookieError(
                "The old session holds a value that cannot be stored."
            ) from None


class FlaskCookies(LegacyCookies):
    """Flask's stock sessions. `max_age` is the app's `PERMANENT_SESSION_LIFETIME`."""

    @scrubs_traceback
    def __init__(
        self, secret: str | bytes | Hidden, *, max_age: timedelta | float = timedelta(days=31)
    ) -> None:
        super().__init__(secret, max_age)
        with self._importing("flask"):
            from flask.sessions import SecureCookieSessionInterface
        with self._importing("itsdangerous"):
            from itsdangerous import URLSafeTimedSerializer
        stock = SecureCookieSessionInterface
        self._serializer = URLSafeTimedSerializer(
            self._secret,
            salt=stock.salt,
            serializer=stock.serializer,
            signer_kwargs={
                "key_derivation": stock.key_derivation,
                "digest_method": stock.digest_method,
            },
        )

    def _verify(self, value: str) -> tuple[Any, int]:
        data, signed = self._serializer.loads(value, return_timestamp=True)
        return data, int(signed.timestamp())

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        kind = "idle" if data.get("_permanent") else "end"
        return replace(envelope, framework_expiry=Policy(kind, self._max_age))


class DjangoCookies(LegacyCookies):
    """Django's `signed_cookies` sessions. `max_age` is the site's `SESSION_COOKIE_AGE`."""

    _separator = ":"

    @scrubs_traceback
    def __init__(
        self, secret: str | bytes | Hidden, *, max_age: timedelta | float = TWO_WEEKS
    ) -> None:
        super().__init__(secret, max_age)
        with self._importing("django"):
            import django.core.signing
        self._signing = django.core.signing
        self._signer = self._signing.TimestampSigner(
            key=self._secret,
            salt="django.contrib.sessions.backends.signed_cookies",
            fallback_keys=[],
        )

    def _verify(self, value: str) -> tuple[Any, int]:
        return self._signer.unsign_object(value), self._signing.b62_decode(value.split(":")[-2])

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        expiry = data.pop("_session_expiry", None)
        at_close = Policy("end", self._max_age)
        return replace(envelope, session_expiry=django_expiry(expiry, at_close))


class StarletteCookies(LegacyCookies):
    """Starlette's `SessionMiddleware` sessions. `max_age` is what that middleware was given."""

    @scrubs_traceback
    def __init__(
        self, secret: str | bytes | Hidden, *, max_age: timedelta | float | None = TWO_WEEKS
    ) -> None:
        super().__init__(secret, TWO_WEEKS if max_age is None else max_age)
        self._ageless = max_age is None
        with self._importing("itsdangerous"):
            from itsdangerous import TimestampSigner
        self._signer = TimestampSigner(self._secret)

    def _verify(self, value: str) -> tuple[Any, int]:
        payload, signed = self._signer.unsign(value, return_timestamp=True)
        return json.loads(base64.b64decode(payload)), int(signed.timestamp())

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        if not self._ageless:
            return envelope
        # Starlette takes the cookie at any age, so its clock starts with the switch.
        return replace(envelope, saved=now(), expires=LAST_SECOND, framework_expiry=None)


def django_expiry(value: datetime | str | float | None, at_close: Policy) -> Policy | None:
    """The expiry that a value of Django's `set_expiry`, or of its `_session_expiry`, stands for."""
    if value is None:
        return None
    if isinstance(value, str):
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        # Without USE_TZ, Django's datetimes are naive and in the process's time zone.
        return Policy("at", to_second(value.astimezone(timezone.utc), "expiry"))
    if value == 0:
        return at_close
    return Policy("idle", to_seconds(value, "expiry")) if value > 0 else Policy("at", 0)
