"""Secrets as people type them, and the text that lands in their place by mistake."""

from __future__ import annotations

import re

_WORD = re.compile(r"(?:[a-z]{2,}|[A-Z]{2,}|[a-z]*(?:[A-Z][a-z]{2,})+)[0-9]{0,4}")
_DOTTED = re.compile(r"[\w\s-]*([.:][\w\s-]*)+|[a-z_]\w+(\.[a-z_][a-z0-9_]*){2,}\(.*\)")
_CODE = re.compile(r"""(?=.*\w([.,:/\\]+\w|\(.*\)))[\w\s.,:;/\\()\[\]'"`=#-]+""")


def reads_as_words(text: str) -> bool:
    """Whether a person made the text up. Random text changes case and kind far too often."""
    words = filter(_WORD.fullmatch, re.findall(r"[A-Za-z0-9]+", text))
    return sum(map(len, words)) >= 0.7 * len(text)


def reads_as_import_path(text: str) -> bool:
    """Loose on purpose: a mistyped path must fail, and never serve as a key to be guessed."""
    return bool(_DOTTED.fullmatch(text) or (_CODE.fullmatch(text) and reads_as_words(text)))
