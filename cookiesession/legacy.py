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
from ._wire.times import LAST_SECOND, TWO_WEEKS, Policy, now, to_seconds, to_timestamp
from .codec import ReadOnlyCodec
from .errors import (
    ConfigError,
    EncodeError,
    InvalidSignatureError,
    MalformedCookieError,
    scrubs_traceback,
)
from .keys import StarletteSecret, secret_bytes, warn_of_weak_old_secret
from .keys._stray_characters import is_blank, revealed

__all__ = ["DjangoCookies", "FlaskCookies", "StarletteCookies"]

_ID_BYTES = 16


class LegacyCookies(ReadOnlyCodec):
    """Verifies with the framework's own signer, and hands the session on as one of ours."""

    _separator = "."  # What comes before the signature in the framework's cookie.

    @scrubs_traceback
    def __init__(self, secret: str | bytes | StarletteSecret, max_age: timedelta | float) -> None:
        secret = revealed(secret)
        if not isinstance(secret, str | bytes):
            raise ConfigError("secret must be the framework's old secret key, as str or bytes.")
        self._trimmed_secret = secret_bytes(secret, "secret")
        if is_blank(self._trimmed_secret):
            raise ConfigError(
                "secret must be the framework's old secret key, but is blank, which would let "
                "anyone forge a session. If there is no such key, leave this reader out."
            )
        warn_of_weak_old_secret(self._trimmed_secret, f"The secret of {type(self).__name__}")
        if isinstance(secret, str):
            secret = secret.encode()
        self._secret = secret
        self._max_age = to_seconds(max_age, "max_age")

    @contextmanager
    def _importing(self, package: str) -> Iterator[None]:
        """Turn a failed import into a `ConfigError`.

        The caller writes the import statement, so that a bundler such as PyInstaller can see it.
        """
        try:
            yield
        except ImportError:
            raise ConfigError(
                f"fallbacks: {type(self).__name__} verifies with {package}, "
                "which is not installed. Install it."
            ) from None

    @abstractmethod
    def _verify(self, value: str) -> tuple[Any, int]:
        """Return the data and when it was signed. Raise any error if it is not authentic."""

    @abstractmethod
    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        """Return the envelope, with what the framework's data says about the session's expiry."""

    def decode(self, value: str, name: str) -> bytes:
        """Verify one of the framework's cookies, and return its session as a payload of ours.

        Args:
            value: The cookie's value.
            name: It is ignored, because the frameworks do not sign a cookie's name.

        Raises:
            DecodeError: The cookie is not authentic, or holds a value that cannot be stored.
        """
        try:
            data, signed = self._verify(value)
        except Exception:  # The frameworks' errors quote the cookie, so none is passed on.
            data = None
        if not isinstance(data, dict):
            raise InvalidSignatureError(f"{type(self).__name__} did not accept the cookie.")
        envelope = Envelope(
            id=self._id_for(value),
            created=signed,
            saved=signed,
            expires=min(signed + self._max_age, LAST_SECOND),
            session_expiry=None,
            framework_expiry=Policy("idle", self._max_age),
            json=b"",  # It is filled in last, because `_with_expiry` may take a key out of `data`.
        )
        try:
            envelope = self._with_expiry(envelope, data)
            return pack(replace(envelope, json=values.dumps(data)))
        except (EncodeError, ValueError):
            raise MalformedCookieError(
                "The old session holds a value that cannot be stored."
            ) from None

    def _id_for(self, value: str) -> str:
        """Return the same id each time that a cookie is sent, so that a logout can revoke it."""
        # The signature is left out, because a client can spell the same one in several ways.
        unsigned, _, _ = value.rpartition(self._separator)
        message = b"cookiesession legacy id " + unsigned.encode()
        digest = hmac.digest(self._secret, message, "sha256")
        return b64.encode(digest[:_ID_BYTES])


class FlaskCookies(LegacyCookies):
    """Reads the cookies of Flask's own sessions. Put it in a codec's `fallbacks`.

    >>> from cookiesession import Key, SignedCodec
    >>> codec = SignedCodec(Key.generate(), fallbacks=[FlaskCookies("the old SECRET_KEY")])

    Args:
        secret: The `SECRET_KEY` that signed them, however short it is.
        max_age: The app's `PERMANENT_SESSION_LIFETIME`, as a timedelta or a number of seconds.

    Raises:
        ConfigError: `secret` is blank, `max_age` is not positive, or Flask is not installed.
    """

    @scrubs_traceback
    def __init__(
        self,
        secret: str | bytes | StarletteSecret,
        *,
        max_age: timedelta | float = timedelta(days=31),
    ) -> None:
        super().__init__(secret, max_age)
        with self._importing("flask"):
            from flask.sessions import SecureCookieSessionInterface
        self._read_cookies_of(SecureCookieSessionInterface)

    def _read_cookies_of(self, interface: Any) -> None:
        """Verify with the salt, digest and serializer of that Flask session interface."""
        with self._importing("itsdangerous"):
            from itsdangerous import URLSafeTimedSerializer
        self._serializer = URLSafeTimedSerializer(
            self._secret,
            salt=interface.salt,
            serializer=interface.serializer,
            signer_kwargs={
                "key_derivation": interface.key_derivation,
                "digest_method": interface.digest_method,
            },
        )

    def _verify(self, value: str) -> tuple[Any, int]:
        data, signed = self._serializer.loads(value, return_timestamp=True)
        return data, int(signed.timestamp())

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        if data.get("_permanent"):
            kind = "idle"
        else:
            kind = "end"
        return replace(envelope, framework_expiry=Policy(kind, self._max_age))


class DjangoCookies(LegacyCookies):
    """Reads the cookies of Django's `signed_cookies` engine. Put it in a codec's `fallbacks`.

    Args:
        secret: The `SECRET_KEY` that signed them, however short it is.
        max_age: The site's `SESSION_COOKIE_AGE`, as a timedelta or a number of seconds.

    Raises:
        ConfigError: `secret` is blank, `max_age` is not positive, or Django is not installed.
    """

    _separator = ":"

    @scrubs_traceback
    def __init__(
        self, secret: str | bytes | StarletteSecret, *, max_age: timedelta | float = TWO_WEEKS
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
        data = self._signer.unsign_object(value)
        _payload, timestamp, _signature = value.rsplit(":", maxsplit=2)
        return data, self._signing.b62_decode(timestamp)

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        expiry = data.pop("_session_expiry", None)
        at_close = Policy("end", self._max_age)
        return replace(envelope, session_expiry=django_expiry(expiry, at_close))


class StarletteCookies(LegacyCookies):
    """Reads the cookies of Starlette's `SessionMiddleware`. Put it in a codec's `fallbacks`.

    Args:
        secret: The `secret_key` that the middleware was given, however short it is.
        max_age: The `max_age` that it was given, as a timedelta or a number of seconds. With
            None, a cookie of any age is read.

    Raises:
        ConfigError: `secret` is blank, `max_age` is not positive, or itsdangerous is not installed.
    """

    @scrubs_traceback
    def __init__(
        self,
        secret: str | bytes | StarletteSecret,
        *,
        max_age: timedelta | float | None = TWO_WEEKS,
    ) -> None:
        self._takes_any_age = max_age is None
        if max_age is None:
            max_age = TWO_WEEKS
        super().__init__(secret, max_age)
        with self._importing("itsdangerous"):
            from itsdangerous import TimestampSigner
        self._signer = TimestampSigner(self._secret)

    def _verify(self, value: str) -> tuple[Any, int]:
        payload, signed = self._signer.unsign(value, return_timestamp=True)
        data = json.loads(base64.b64decode(payload))
        return data, int(signed.timestamp())

    def _with_expiry(self, envelope: Envelope, data: dict[Any, Any]) -> Envelope:
        if not self._takes_any_age:
            return envelope
        # Starlette takes the cookie at any age, so our expiry counts from when we read it.
        return replace(envelope, saved=now(), expires=LAST_SECOND, framework_expiry=None)


def verifies_with(reader: object, secret: bytes) -> bool:
    """Whether it is one of these readers, and was given that secret."""
    if not isinstance(reader, LegacyCookies):
        return False
    return hmac.compare_digest(reader._trimmed_secret, secret)  # noqa: SLF001 (hidden from users)


def django_expiry(value: datetime | str | float | None, at_close: Policy) -> Policy | None:
    """Return the expiry that a value of Django's `set_expiry` or `_session_expiry` stands for.

    `at_close` is the result for 0, which is how Django says "when the browser closes".
    """
    if value is None:
        return None
    if isinstance(value, str):
        value = datetime.fromisoformat(value)
    if isinstance(value, datetime):
        # Without USE_TZ, Django's datetimes are naive and in the process's time zone.
        return Policy("at", to_timestamp(value.astimezone(timezone.utc), "expiry"))
    if value == 0:
        return at_close
    if value > 0:
        return Policy("idle", to_seconds(value, "expiry"))
    return Policy("at", 0)  # With a negative age, the session has ended already.
