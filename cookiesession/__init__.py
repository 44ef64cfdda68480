"""A web app's whole session in one signed or encrypted cookie, with no server-side store."""

from .codec import Codec, DangerousPlaintextCodec, PrivateCodec, SignedCodec
from .config import CookieSessionConfig, SameSite
from .errors import (
    ConfigError,
    CookieSessionError,
    CookieTooLargeError,
    DecodeError,
    EncodeError,
    InvalidSignatureError,
    MalformedCookieError,
    SessionExpiredError,
    SessionRevokedError,
    UnknownVersionError,
)
from .expiry import Expiry
from .keys import Key
from .record import Record, decode_record, encode_record
from .session import Session
from .wsgi import CookieSessionMiddleware

__all__ = [
    "Codec",
    "ConfigError",
    "CookieSessionConfig",
    "CookieSessionError",
    "CookieSessionMiddleware",
    "CookieTooLargeError",
    "DangerousPlaintextCodec",
    "DecodeError",
    "EncodeError",
    "Expiry",
    "InvalidSignatureError",
    "Key",
    "MalformedCookieError",
    "PrivateCodec",
    "Record",
    "SameSite",
    "Session",
    "SessionExpiredError",
    "SessionRevokedError",
    "SignedCodec",
    "UnknownVersionError",
    "decode_record",
    "encode_record",
]
