"""A user's second factors in software: a passkey, and an app that shows codes."""

import base64
import hashlib
import json
import secrets
import time

import cbor2
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.twofactor.totp import TOTP

PRESENT_AND_VERIFIED, HAS_A_NEW_KEY = 0x05, 0x40


def text(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


class Passkey:
    """Its count of signatures stays 0, like that of a passkey that is synced between devices.

    So only the challenge can tell a site that it has seen an answer before.
    """

    def __init__(self):
        self.id, self.user = secrets.token_bytes(16), None
        self.key = ec.generate_private_key(ec.SECP256R1())
        point = self.key.public_key().public_numbers()
        x, y = point.x.to_bytes(32, "big"), point.y.to_bytes(32, "big")
        self.public_key = cbor2.dumps({1: 2, 3: -7, -1: 1, -2: x, -3: y})  # ES256, in COSE's form

    def create(self, options):
        """The answer to `navigator.credentials.create()`, as JSON."""
        self.user = options["user"]["id"]
        new_key = bytes(16) + len(self.id).to_bytes(2, "big") + self.id + self.public_key
        facts = self.facts(PRESENT_AND_VERIFIED | HAS_A_NEW_KEY) + new_key
        attestation = cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": facts})
        return self.answer(
            clientDataJSON=text(self.client_data("webauthn.create", options)),
            attestationObject=text(attestation),
        )

    def get(self, options):
        """The answer to `navigator.credentials.get()`, as JSON."""
        client_data = self.client_data("webauthn.get", options)
        facts = self.facts(PRESENT_AND_VERIFIED)
        signed = facts + hashlib.sha256(client_data).digest()
        return self.answer(
            clientDataJSON=text(client_data),
            authenticatorData=text(facts),
            signature=text(self.key.sign(signed, ec.ECDSA(hashes.SHA256()))),
            userHandle=self.user,
        )

    def facts(self, flags):
        return hashlib.sha256(b"localhost").digest() + bytes([flags]) + bytes(4)

    def client_data(self, kind, options):
        data = {"type": kind, "challenge": options["challenge"], "origin": "http://localhost"}
        return json.dumps(data).encode()

    def answer(self, **response):
        names = {"id": text(self.id), "rawId": text(self.id), "type": "public-key"}
        return json.dumps({**names, "response": response, "clientExtensionResults": {}})


def totp(secret):
    """What an authenticator app shows now for a secret in base32."""
    key = base64.b32decode(secret)
    return TOTP(key, 6, hashes.SHA1(), 30).generate(int(time.time())).decode()
