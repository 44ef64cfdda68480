"""Secrets as people type them, and the text that lands in their place by mistake."""

import json
import re
import sys
from typing import Any

# A byte-order mark; the same, read as Latin-1; and UTF-16's, as a shell's $(cat file) leaves it.
_MARKS = ("\ufeff", "\xef\xbb\xbf", "\udcff\udcfe", "\udcfe\udcff")

_WORD = re.compile(r"(?:[a-z]{2,}|[A-Z]{2,}|[a-z]*(?:[A-Z][a-z]{2,})+)[0-9]{0,4}")
_DOTTED = re.compile(r"[\w\s-]*([.:][\w\s-]*)+|[a-z_]\w+(\.[a-z_][a-z0-9_]*){2,}\(.*\)")
_CODE = re.compile(r"""(?=.*\w([.,:/\\]+\w|\(.*\)))[\w\s.,:;/\\()\[\]'"`=#-]+""")

_TWO_NAMES = re.compile(r"[a-z_]{4}\.[A-Za-z_]{4}")
# The slips need either words or a generator's alphabet, so that a random secret matches none.
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
_RANDOM = r"(?:[\w +/=.,-]+|[a-z0-9!@#$%^&*()_=+-]+)"
_QUOTED = re.compile(rf"b?\\?[{_QUOTES}]{_RANDOM}\\?[{_QUOTES}]")
_ASSIGNED = re.compile(r"(export )?[A-Z_]*(_KEY|_SECRET|SECRET_)[A-Z_]* ?[=:] ?[^=].{15,}")
_TRAILED = re.compile(rf"[{_QUOTES}]?[\w+/=-]{{32,}}[{_QUOTES}]?(\s+#.*|(\\r)?\\n)")
_GUESSABLE = (
    (
        re.compile(r"\$[A-Z_0-9]+|\$env:\w+|\$?\{.+\}|\$\(.+\)|%\w+%|<.+>|[A-Z0-9]+(_[A-Z0-9]+)+"),
        "a variable or a placeholder that was not filled in",
    ),
    (
        re.compile(r"(~|\.{1,2}|[A-Za-z]:)?[/\\].+|[\w.:-]+[/\\][\w./\\:#-]+"),
        "a file's path or a URL (to read a file, use Key.from_file)",
    ),
)


def reads_as_words(text: str) -> bool:
    """Whether a person made the text up. Random text changes case and kind far too often."""
    words = filter(_WORD.fullmatch, re.findall(r"[A-Za-z0-9]+", text))
    return sum(map(len, words)) >= 0.7 * len(text)


def reads_as_import_path(text: str) -> bool:
    """Loose on purpose: a mistyped path must fail, and never serve as a key to be guessed."""
    joined = _CODE.fullmatch(text) or _TWO_NAMES.search(text)
    return bool(_DOTTED.fullmatch(text) or (joined and reads_as_words(text)))


def revealed(secret: Any) -> Any:
    """The text of Starlette's `Secret`. Anything else is returned as it is."""
    starlette = sys.modules.get("starlette.datastructures")
    return str(secret) if starlette and isinstance(secret, starlette.Secret) else secret


def trimmed(text: str) -> str:
    """Without what an editor or a shell puts around it."""
    for mark in _MARKS:
        text = text.strip().removeprefix(mark)
    return text.strip()


def slip(text: str) -> str | None:
    """What seems to have gone wrong with a secret, in words that quote none of it."""
    if _ASSIGNED.fullmatch(text):
        return "starts with a variable's name and =. Give only what follows the ="
    if _TRAILED.fullmatch(text):
        return "ends in a comment or a spelled-out line break, which is now part of the key"
    for pattern, cause in _GUESSABLE:
        if pattern.fullmatch(text.strip(_QUOTES)) and reads_as_words(text):
            return f"looks like {cause}, which anyone can guess"
    if _QUOTED.fullmatch(text):
        return "has quotes around it, which a Docker env file keeps and a shell or dotenv removes"
    return None


def text_of_file(raw: bytes, errors: str = "strict") -> str:
    """PowerShell writes files and pipes as UTF-16. JSON's rule tells that from UTF-8 and UTF-32."""
    return raw.decode(json.detect_encoding(raw), errors)
