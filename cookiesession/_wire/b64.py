"""Unpadded base64url, with exactly one spelling for each byte string."""

from pybase64 import b64decode, b64encode_as_string

from ..errors import MalformedCookieError

_URL_SAFE_CHARACTERS = b"-_"  # They take the place of "+" and "/".
_VALIDATE = True  # The decoder refuses a character that is not base64, and does not skip it.

# For each length modulo 4: the padding that the text lacks, and the characters that it may end in.
# Where padding is lacking, the last character has spare bits, and those must be zero.
_ENDINGS = (
    ("", ""),  # There are no spare bits, so the last character is not checked.
    ("===", ""),  # No base64 has such a length.
    ("==", "AQgw"),
    ("=", "AEIMQUYcgkosw048"),
)


def encode(raw: bytes) -> str:
    return b64encode_as_string(raw, _URL_SAFE_CHARACTERS).rstrip("=")


def decode(text: str) -> bytes:
    """The bytes for text that `encode` could have written. Raises `MalformedCookieError`."""
    padding, last_characters = _ENDINGS[len(text) % 4]
    ends_well = not padding or text[-1] in last_characters
    # The decoder would accept these, which would give one byte string several spellings.
    has_standard_base64 = "+" in text or "/" in text or "=" in text
    if ends_well and not has_standard_base64:
        try:
            return b64decode(text + padding, _URL_SAFE_CHARACTERS, _VALIDATE)
        except ValueError:
            pass
    raise MalformedCookieError("The cookie is not valid base64url.")
