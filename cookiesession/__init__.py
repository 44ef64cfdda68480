"""A web app's whole session in one signed or encrypted cookie, with no server-side store.

Wrap a WSGI app, and it finds its session, a dict, in `environ["cookiesession"]`:

>>> from werkzeug import Client, Request, Response
>>> from cookiesession import CookieSessionMiddleware, Key
>>> @Request.application
... def count(request):
...     session = request.environ["cookiesession"]
...     session["visits"] = session.get("visits", 0) + 1
...     return Response(f"Visit {session['visits']}")
>>> key = Key.generate()  # In a real app: Key.from_env("SESSION_KEY")
>>> client = Client(CookieSessionMiddleware(count, key))
>>> client.get("/").text
'Visit 1'
>>> client.get("/").text
'Visit 2'

The other public modules are:

    cookiesession.asgi        The middleware for FastAPI, Starlette and other ASGI apps.
    cookiesession.flask       The Flask extension.
    cookiesession.django      The Django session engine and its middleware.
    cookiesession.revocation  Lists of ended sessions, so that a logout ends a copied cookie too.
    cookiesession.legacy      Readers for the frameworks' own cookies, for switching over.
    cookiesession.testing     Functions that make and read cookies in your tests.
"""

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
