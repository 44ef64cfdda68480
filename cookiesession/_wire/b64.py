"""Unpadded base64url, with exactly one spelling for each byte string."""

from pybase64 import b64decode, b64encode_as_string

from ..errors import MalformedCookieError


def encode(raw: bytes) -> str:
    return b64encode_as_string(raw, b"-_", padded=False)


def decode(text: str) -> bytes:
    try:
        if "+" not in text and "/" not in text:  # The decoder takes both alphabets.
            return b64decode(text, b"-_", True, padded=False, canonical=True)
    except ValueError:
        pass
    raise MalformedCookieError("The cookie is not valid base64url.")
