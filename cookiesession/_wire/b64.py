"""Unpadded base64url, with exactly one spelling for each byte string."""

from pybase64 import b64decode, b64encode_as_string

from ..errors import MalformedCookieError

# By the length modulo 4: the padding, and the last characters whose spare bits are zero.
_ENDINGS = (("", ""), ("===", ""), ("==", "AQgw"), ("=", "AEIMQUYcgkosw048"))


def encode(raw: bytes) -> str:
    return b64encode_as_string(raw, b"-_").rstrip("=")


def decode(text: str) -> bytes:
    padding, last = _ENDINGS[len(text) & 3]
    # The decoder takes both alphabets.
    if (not padding or text[-1] in last) and not ("+" in text or "/" in text or "=" in text):
        try:
            return b64decode(text + padding, b"-_", True)
        except ValueError:
            pass
    raise MalformedCookieError("The cookie is not valid base64url.")
