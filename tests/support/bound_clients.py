"""Clients of Device Bound Session Credentials: a simulated one, and Chromium over HTTPS."""

import base64
import hashlib
import json
import re
import time
from datetime import datetime, timedelta, timezone

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from cryptography.hazmat.primitives.hashes import SHA256
from werkzeug import Client

from .calls import Reply, keep_cookies

PROOF = "__Host-proof"
FEATURES = "DeviceBoundSessions,EnableBoundSessionCredentialsSoftwareKeysForManualTesting"


def b64(value):
    """Bytes as they are, and anything else as JSON."""
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


def user_on(page):
    return re.match("<p>(.*?)</p>", page)[1]


class Device:
    """It sends what Chromium sends, but only when it is told to. Its cookies never expire."""

    def __init__(self, app, jar=()):
        self.client, self.jar = Client(app, use_cookies=False), dict(jar)
        self.key = ec.generate_private_key(ec.SECP256R1())
        point = self.key.public_key().public_numbers()
        x, y = (b64(number.to_bytes(32, "big")) for number in (point.x, point.y))
        self.jwk = {"crv": "P-256", "kty": "EC", "x": x, "y": y}
        self.offer = self.refresh_url = None

    def send(self, method, path, headers=(), **options):
        cookies = "; ".join(f"{name}={value}" for name, value in self.jar.items())
        headers = {"Cookie": cookies, **dict(headers)}
        response = self.client.open(path, method=method, headers=headers, buffered=True, **options)
        reply = Reply(response.status_code, list(response.headers), response.data)
        keep_cookies(self.jar, reply)
        for offer in reply.all("Secure-Session-Registration"):
            self.offer = re.fullmatch(r'\(ES256\);path="(.+)";challenge="(.+)"', offer).groups()
        return reply

    def user(self, **options):
        return user_on(self.send("GET", "/", **options).body.decode())

    def log_in(self, name):
        return self.send("POST", "/login", data={"name": name})

    def sign(self, header, claims):
        text = f"{b64(header)}.{b64(claims)}"
        r, s = decode_dss_signature(self.key.sign(text.encode(), ec.ECDSA(SHA256())))
        return f"{text}.{b64(r.to_bytes(32, 'big') + s.to_bytes(32, 'big'))}"

    def jwt(self, challenge, **header):
        return self.sign({"alg": "ES256", "typ": "dbsc+jwt", **header}, {"jti": challenge})

    def register(self, jwt=None):
        path, challenge = self.offer
        if jwt is None:
            jwt = self.jwt(challenge, jwk=self.jwk)
        reply = self.send("POST", path, {"Secure-Session-Response": jwt})
        if reply.status == 200:
            self.refresh_url = json.loads(reply.body)["refresh_url"]
        return reply

    def challenge(self):
        reply = self.send("POST", self.refresh_url)
        assert reply.status == 403
        (header,) = reply.all("Secure-Session-Challenge")
        return re.fullmatch(r'"(.+)";id=".+"', header)[1]

    def refresh(self, jwt=None):
        if jwt is None:
            jwt = self.jwt(self.challenge())
        return self.send("POST", self.refresh_url, {"Secure-Session-Response": jwt})


def certify_localhost(path):
    """Write a key and its certificate to one file. Return the hash by which Chromium trusts it."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(timezone.utc)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "localhost")])
    day = timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName("localhost")]), False)
    pem, der = serialization.Encoding.PEM, serialization.Encoding.DER
    private = key.private_bytes(
        pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    path.write_bytes(private + builder.sign(key, SHA256()).public_bytes(pem))
    public = key.public_key().public_bytes(der, serialization.PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(hashlib.sha256(public).digest()).decode()


class Chromium:
    """One profile, with software keys. It needs to be a persistent one."""

    def __init__(self, context):
        self.context, self.page = context, context.pages[0]
        self.events = []
        devtools = context.new_cdp_session(self.page)
        devtools.on("Network.deviceBoundSessionEventOccurred", lambda e: self.events.append(e))
        devtools.send("Network.enable")
        devtools.send("Network.enableDeviceBoundSessions", {"enable": True})

    def registrations(self):
        return [event["succeeded"] for event in self.events if "creationEventDetails" in event]

    def wait_for_registration(self):
        """The proof arrives a moment before Chromium has filed its key, so we ask Chromium."""
        deadline = time.monotonic() + 60
        while not self.registrations():
            assert time.monotonic() < deadline, self.events
            self.page.wait_for_timeout(20)
        assert self.registrations() == [True], self.events

    def cookies(self):
        return {cookie["name"]: cookie["value"] for cookie in self.context.cookies()}

    def click(self, selector):
        with self.page.expect_navigation():
            self.page.click(selector)
        return self.page.inner_text("p >> nth=0")

    def log_in(self, url, name):
        self.page.goto(url)
        self.page.fill("input", name)
        return self.click("button")

    def user(self, url):
        self.page.goto(url)
        return self.page.inner_text("p >> nth=0")
