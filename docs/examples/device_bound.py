"""Experimental: bind a login to a key in the browser, so that a copy of its cookie is useless.

The protocol is Device Bound Session Credentials, a W3C draft. docs/device-bound.md says how to run
this file, and what it does not protect. Nothing is kept on the server.

1. The response to a login offers to register a key. Most browsers ignore that.
2. Chrome makes a key pair, and signs our challenge. We put the public key in the session, and give
   the browser a proof: a second cookie, which names that key and lasts for ten minutes.
3. When the proof runs out, Chrome holds its requests back, and signs a challenge for a new one.

Two rules then hold for every request that reaches the app:

- Without a proof of its key, a bound session is out of reach. The app gets an empty one.
- With a proof, whatever session the app leaves behind is bound to that proof's key.

Anyone can get a proof of a key that they hold. It opens no session that is bound to another key.
"""

import base64
import json
import re
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import timedelta
from html import escape
from typing import Any
from urllib.parse import quote

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import encode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from werkzeug import Request, Response
from werkzeug.test import run_wsgi_app

from cookiesession import (
    CookieSessionConfig,
    CookieSessionMiddleware,
    DecodeError,
    Expiry,
    Key,
    PrivateCodec,
    Session,
)

App = Callable[[dict[str, Any], Any], Iterable[bytes]]

DEVICE = "_device"  # Where the session holds the public key: a point on P-256, in hex.
REGISTER_PATH = "/device/register"
REFRESH_PATH = "/device/refresh/"  # The public key follows.
PROOF_COOKIE = "__Host-proof"
# A proof opens nothing by itself. It must come with a login that another site posts to us, or we
# would ask for a second key while the first is still in use.
PROOF_ATTRIBUTES = "Path=/; Secure; HttpOnly; SameSite=None"
PROOF_SECONDS = 600  # Chrome signs at most six times in nine minutes, so do not go much lower.
CHALLENGE_SECONDS = 60


class DeviceBound:
    """A WSGI layer that goes directly inside `CookieSessionMiddleware`.

    Give it that middleware's codec and config. `user_key` is where a login puts its user.

    If the Flask extension runs inside it, give fallback keys and a revocation list to the
    middleware alone. The extension would apply its own after this layer's check.
    """

    def __init__(
        self, app: App, codec: PrivateCodec, config: CookieSessionConfig, user_key: str = "user"
    ) -> None:
        self.app = app
        self.tokens = Tokens(codec)
        self.user_key = user_key
        self.cookie_names = {each.name for each in [config, *config.previous]}
        # This second middleware refuses every cookie, and has no revocation list. So a login or a
        # logout under it cannot end the owner's session. It leaves the refused cookie in place,
        # because an owner's proof may come back. The first time that it sets a new one, the outer
        # middleware logs that the app has a cookie of the session's name. That does no harm here.
        self.call_app_with_empty_session = CookieSessionMiddleware(
            self.call_app,
            codec,
            replace(config, clear_on_decode_error=False, single_use=()),
            validate=lambda record: False,
        )

    def __call__(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request = Request(environ, populate_request=False)
        session: Session = environ["cookiesession"]
        if request.method == "POST" and request.path == REGISTER_PATH:
            return self.register(request, session)(environ, start_response)
        if request.method == "POST" and request.path.startswith(REFRESH_PATH):
            return self.refresh(request, session)(environ, start_response)
        # Chrome explains a missing proof in Secure-Session-Skipped. So can a thief: we ignore it.
        lacks_proof = DEVICE in session and session[DEVICE] != self.proven_key(request)
        if lacks_proof or self.has_several_sessions(request):
            session.skip_save()  # Or upkeep would give a thief a newer copy.
            return self.call_app_with_empty_session(environ, start_response)
        return self.call_app(environ, start_response)

    def proven_key(self, request: Request) -> str | None:
        return self.tokens.read("device proof", request.cookies.get(PROOF_COOKIE, ""))

    def has_several_sessions(self, request: Request) -> bool:
        """We see only one, but a logout revokes them all: a thief's own, and a stolen one too."""
        pairs = re.split("[;,]", request.headers.get("Cookie", ""))
        names = [pair.partition("=")[0].strip() for pair in pairs]
        return sum(name in self.cookie_names for name in names) > 1

    def call_app(self, environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        request = Request(environ, populate_request=False)
        session: Session = environ["cookiesession"]
        key = self.proven_key(request)
        login_before = session.id, session.get(self.user_key)

        # This runs the app to its body's first chunk. Until then it can change the session.
        body, status, headers = run_wsgi_app(self.app, environ)

        login_after = session.id, session.get(self.user_key)
        if key and session and session.get(DEVICE) != key:
            # This keeps the binding through clear() and through a second login. It also mends one
            # that was overwritten by a request that ran beside the registration.
            session[DEVICE] = key
        elif not key and self.user_key in session and login_after != login_before:
            path = quote(request.script_root + REGISTER_PATH)
            challenge = self.tokens.make("registration challenge", session.id, CHALLENGE_SECONDS)
            offer = f'(ES256);path="{path}";challenge="{challenge}"'
            headers["Secure-Session-Registration"] = offer
        start_response(status, headers.to_wsgi_list())
        return body

    def register(self, request: Request, session: Session) -> Response:
        jwt = jwt_of(request)
        key = key_in(jwt)
        offered_to = self.tokens.read("registration challenge", signed_challenge(jwt, key))
        is_for_another_session = bool(session) and offered_to != session.id
        if offered_to is None or is_for_another_session or DEVICE in session:
            session.skip_save()
            return Response(status=400)
        # After a login by way of another site, this request brings no session cookie. Then the
        # proof binds the session on the next one.
        if session:
            session[DEVICE] = key
        instructions = {
            "session_identifier": identifier_of(request),
            # After a link from another site, a refresh brings no session cookie. So the URL has
            # to say which key we are to check.
            "refresh_url": quote(request.script_root + REFRESH_PATH + key),
            "scope": {"include_site": False},
            "credentials": [
                {"type": "cookie", "name": PROOF_COOKIE, "attributes": PROOF_ATTRIBUTES}
            ],
            "allowed_refresh_initiators": ["*"],  # Or such a link would arrive with no proof.
        }
        return self.with_proof(Response(json.dumps(instructions), mimetype="application/json"), key)

    def refresh(self, request: Request, session: Session) -> Response:
        session.skip_save()
        key = request.path.removeprefix(REFRESH_PATH)
        if self.tokens.read("refresh challenge", signed_challenge(jwt_of(request), key)) == key:
            return self.with_proof(Response(), key)
        # On a 403, Chrome signs the challenge and tries again. On most other 4xx it drops its key.
        challenge = self.tokens.make("refresh challenge", key, CHALLENGE_SECONDS)
        header = f'"{challenge}";id="{identifier_of(request)}"'
        return Response(status=403, headers={"Secure-Session-Challenge": header})

    def with_proof(self, response: Response, key: str) -> Response:
        proof = self.tokens.make("device proof", key, PROOF_SECONDS)
        max_age = PROOF_SECONDS - 30  # The browser must miss the proof before we refuse it.
        cookie = f"{PROOF_COOKIE}={proof}; Max-Age={max_age}; {PROOF_ATTRIBUTES}"
        response.headers["Set-Cookie"] = cookie
        response.headers["Cache-Control"] = "no-store"
        return response


def identifier_of(request: Request) -> str:
    """The browser files its key under this name, so a new key takes the place of an old one.

    Two keys would compete for the one proof cookie. The name must differ between subdomains.
    """
    return quote(request.host)


class Tokens:
    """Challenges and proofs. Each is a text and a deadline, sealed for one purpose.

    The purpose stands for the cookie's name that a codec authenticates. It has a space, which a
    name cannot, so no session cookie passes for a token.
    """

    def __init__(self, codec: PrivateCodec) -> None:
        self.codec = codec
        self.old_codecs = [old for old in codec.fallbacks if isinstance(old, PrivateCodec)]

    def make(self, purpose: str, text: str, seconds: int) -> str:
        return self.codec.encode(json.dumps([text, int(time.time()) + seconds]).encode(), purpose)

    def read(self, purpose: str, token: str) -> str | None:
        """The token's text, or None if it is not ours, has another purpose, or has run out."""
        for codec in [self.codec, *self.old_codecs]:
            try:
                text, deadline = json.loads(codec.decode(token, purpose))
            except DecodeError:
                continue
            if time.time() < deadline:
                return str(text)
        return None


def jwt_of(request: Request) -> str:
    return request.headers.get("Secure-Session-Response", "").strip('"')


def key_in(jwt: str) -> str:
    """The public key that a registration's JWT offers, or "". `signed_challenge` checks it."""
    match from_json(jwt.partition(".")[0]):
        case {"jwk": {"kty": "EC", "crv": "P-256", "x": str(x), "y": str(y)}}:
            return "04" + from_base64(x).hex() + from_base64(y).hex()
    return ""


def signed_challenge(jwt: str, key: str) -> str:
    """The challenge in a JWT that this key has signed, or "". Only ES256 is ever tried."""
    try:
        header, claims, signature = jwt.split(".")
        raw = from_base64(signature)
        if len(raw) != 64:
            return ""
        r, s = int.from_bytes(raw[:32], "big"), int.from_bytes(raw[32:], "big")
        public = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), bytes.fromhex(key))
        public.verify(encode_dss_signature(r, s), f"{header}.{claims}".encode(), ec.ECDSA(SHA256()))
    except (ValueError, InvalidSignature):
        return ""
    match from_json(header), from_json(claims):
        case {"alg": "ES256", "typ": "dbsc+jwt"}, {"jti": str(challenge)}:
            return challenge
    return ""


def from_json(part: str) -> object:
    try:
        return json.loads(from_base64(part))
    except (ValueError, RecursionError):
        return None


def from_base64(text: str) -> bytes:
    """Decode base64url without padding. Anything else gives no bytes."""
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), "-_", validate=True)
    except ValueError:
        return b""


# A small site, which knows nothing of the above.

LOGIN_FORM = '<form method="post" action="/login"><input name="name"><button>Log in</button></form>'
LOGOUT_FORM = '<form method="post" action="/logout"><button>Log out</button></form>'


@Request.application
def site(request: Request) -> Response:
    session: Session = request.environ["cookiesession"]
    if (request.method, request.path) == ("POST", "/login"):
        name = request.form["name"][:100]  # A real app checks a CSRF token and a password.
        session.cycle_id()
        session["user"] = name
    elif (request.method, request.path) == ("POST", "/logout"):
        session.flush()

    if "user" in session:
        page = f"<p>{escape(session['user'])}</p>{LOGOUT_FORM}"
    elif session.load_error:
        page = f"<p>nobody</p><p>Please log in again.</p>{LOGIN_FORM}"
    else:
        page = f"<p>nobody</p>{LOGIN_FORM}"
    return Response(page, mimetype="text/html")


codec = PrivateCodec(Key.from_env("SESSION_KEY"))
config = CookieSessionConfig(same_site="lax", expiry=Expiry.on_inactivity(timedelta(days=14)))
app = CookieSessionMiddleware(DeviceBound(site, codec, config), codec, config)
