"""Whether a secret can be guessed.

A character is predictable if it belongs to a word, carries on a sequence such as `aaa`, `123` or
`qwe`, or repeats an earlier stretch. A secret is guessable if only a handful of its characters are
left. They are counted and not averaged, so no prefix or padding makes a random secret guessable.
"""

import re
from collections.abc import Iterator

_HANDFUL = 7  # A random secret of 32 characters has about 28 left.
_STRETCH = 8
_KEYBOARD_ROWS = "1234567890 qwertyuiop asdfghjkl zxcvbnm"
# Letters in one case, and the separator after them. Random text seldom keeps its case for long.
_WORD = re.compile(r"([A-Z][a-z]{2,}|[a-z]{3,}|[A-Z]{4,})([ _.,-]*)")
_SHORT_WORD = re.compile(r"(?<![^ _.,-])([a-z]{1,3}|[A-Z]{1,3}|[A-Z][a-z]{1,2})([ _.,-]|$)")
_HEXADECIMAL = re.compile(r"[0-9a-fA-F]+")
# Neighbours in a word: a vowel beside a common consonant, or one of the usual clusters.
_USUAL_PAIR = re.compile(
    r"[aeiouy][bcdfgklmnprstvw]|[bcdfghklmnprstvw][aeiouy]"
    r"|[bcfgpt]r|[bpl]l|[cstw]h|[cnrs]t|n[cdgs]|[st]s|ck|sp|e[aex]|io|ou"
)


def is_guessable(secret: bytes) -> bool:
    return _characters_left(secret.decode("latin-1")) <= _HANDFUL


def _characters_left(text: str) -> int:
    predictable = {*_in_words(text), *_in_sequences(text), *_in_repeats(text)}
    return len(text) - len(predictable)


def _in_words(text: str) -> Iterator[int]:
    for word in _SHORT_WORD.finditer(text):
        yield from range(word.start(), word.end())
    for word in _WORD.finditer(text):
        if _HEXADECIMAL.fullmatch(word[1]):  # Random hexadecimal is full of those, such as "fade".
            continue
        start, end = word.span(1)
        for position in range(start, end - 1):
            if _USUAL_PAIR.fullmatch(text[position : position + 2].lower()):
                yield position + 1
                if position == start:  # A first letter is as usual as the pair that it begins.
                    yield position
        yield from range(*word.span(2))


def _in_sequences(text: str) -> Iterator[int]:
    for position in range(2, len(text)):
        triple = text[position - 2 : position + 1]
        first, second, third = map(ord, triple)
        step = second - first
        keeps_step = abs(step) <= 1 and third - second == step
        if keeps_step or triple.lower() in _KEYBOARD_ROWS:
            yield position


def _in_repeats(text: str) -> Iterator[int]:
    seen = set()
    for start in range(len(text) - _STRETCH + 1):
        stretch = text[start : start + _STRETCH]
        if stretch in seen:
            yield from range(start, start + _STRETCH)
        seen.add(stretch)
