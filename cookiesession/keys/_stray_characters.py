"""The text of a secret, without what a shell, an editor or a framework has put around it."""

import json
import sys
import unicodedata
from typing import Any

_BYTE_ORDER_MARKS = (
    "\ufeff",
    "\xef\xbb\xbf",  # UTF-8's, read as Latin-1.
    "\udcff\udcfe",  # UTF-16's, as a shell's $(cat file) leaves it.
    "\udcfe\udcff",  # The same, in the other byte order.
)


def revealed(secret: Any) -> Any:
    """The text of Starlette's `Secret`. Anything else is returned as it is."""
    starlette = sys.modules.get("starlette.datastructures")  # An app with one has imported this.
    if starlette is not None and isinstance(secret, starlette.Secret):
        return str(secret)
    return secret


def trimmed(text: str) -> str:
    """The text without the white space and byte-order marks that an editor or a shell adds."""
    for mark in _BYTE_ORDER_MARKS:
        text = text.strip().removeprefix(mark)
    return text.strip()


def is_blank(secret: bytes) -> bool:
    """Whether it holds only white space, byte-order marks and characters that have no width."""
    text = trimmed(text_of_file(secret, errors="replace"))
    return all(char.isspace() or unicodedata.category(char) == "Cf" for char in text)


def text_of_file(raw: bytes, errors: str = "strict") -> str:
    """The text of a file or a pipe. PowerShell writes those as UTF-16, and others as UTF-8.

    The `json` module has a function that tells these encodings apart, whatever the text is.
    """
    return raw.decode(json.detect_encoding(raw), errors)
