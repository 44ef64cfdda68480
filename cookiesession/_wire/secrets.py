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
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
# What generators print: Django's keys, wrapped base64, other base64, and hexadecimal or a UUID.
_GENERATED = re.compile(
    r"(?a)(django-insecure-)?[a-z0-9!@#$%^&*()_=+-]{50}(?<![0-9a-f-]{32})(?![\w!@#$%^&*()=+/-])"
    r"|([\w+/-]{60,76}\r?\n)+[\w+/-]+=*(?![\w=])|[\w+/-]{43,}=*|[0-9a-fA-F-]{32,}"
)
# Signs of typed text: `name=`, a symbol that few generators use, or a label before a long word.
_SYNTAX = re.compile(r"(?a)^(\w*(?i:key|token)|[A-Za-z_.-]{8,})[=:]|[^\w!@#$%^&*()+=.:?/~-]")
_LABELLED = re.compile(r"(?is).{0,20}(secret|session)[\w .-]*\W? ?[=:\n]\s*\S{32}")
# Quotes, NAME= or a comment. Key.from_file refuses these, so adding one would stop running apps.
_FROM_ENV_FILE = re.compile(
    rf"b?\\?[{_QUOTES}]([\w +/=.,-]+|[a-z0-9!@#$%^&*()_=+-]+)\\?[{_QUOTES}]"
    r"|(export )?[A-Z_]*(_KEY|_SECRET|SECRET_)[A-Z_]* ?[=:] ?[^=].{15,}"
    rf"|[{_QUOTES}]?[\w+/=-]{{32,}}[{_QUOTES}]?(\s+#.*|(\\r)?\\n)"
)
_UNSET = re.compile(r"\$[A-Z_0-9]+|\$env:\w+|\$?\{.+\}|\$\(.+\)|%\w+%|<.+>|[A-Z0-9]+(_[A-Z0-9]+)+")
_PATH = re.compile(r"(~|\.{1,2}|[A-Za-z]:)?[/\\].+|[\w.:-]+[/\\][\w./\\:#-]+")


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


def slip(text: str, *, certain_only: bool = False) -> str | None:
    """What seems to have gone wrong with a secret, in words that quote none of it."""
    if _UNSET.fullmatch(text.strip(_QUOTES)) and reads_as_words(text):
        return "looks like a variable or a placeholder that was not filled in: anyone can guess it"
    if _PATH.fullmatch(text.strip(_QUOTES)) and reads_as_words(text):
        return "looks like a path or a URL, which anyone can guess (Key.from_file reads a file)"
    if _FROM_ENV_FILE.fullmatch(text) or (not certain_only and _holds_more_than_a_key(text)):
        extras = "quotes, a variable's name, a comment, a line break or an invisible character"
        return f"holds more than the key, such as {extras}. Give the key alone"
    return None


def _holds_more_than_a_key(text: str) -> bool:
    """Whether a key comes with text that cannot be the rest of a random password."""
    around, keys = _GENERATED.subn("", text)
    runs = re.findall("[A-Za-z]+", around)
    letters, in_words = len("".join(runs)), len("".join(filter(_WORD.fullmatch, runs)))
    is_typed = _SYNTAX.search(around) and in_words >= min(letters - 1, 0.85 * letters)
    shown = "".join(filter(str.isprintable, text))
    hidden = re.search(r"[^\t-\r -~]", text) and shown.isascii() and len(shown) > len(text) * 0.8
    return bool((keys and is_typed) or hidden or _LABELLED.match(text))


def text_of_file(raw: bytes, errors: str = "strict") -> str:
    """PowerShell writes files and pipes as UTF-16. JSON's rule tells that from UTF-8 and UTF-32."""
    return raw.decode(json.detect_encoding(raw), errors)
