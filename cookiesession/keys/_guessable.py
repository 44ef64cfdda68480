"""Whether a secret can be guessed.

A character is predictable if it belongs to a word, carries on a sequence such as `aaa`, `123` or
`qwe`, or repeats an earlier stretch. A secret is guessable if only a handful of its characters are
not predictable. That is a count and not a share, so a random secret does not become guessable when
it is given a prefix or padding.
"""

import re
from collections.abc import Iterator

_HANDFUL = 7  # In a random secret of 32 characters, about 28 are not predictable.
_STRETCH = 8  # This many characters must come again to count as a repeat.
_KEYBOARD_ROWS = "1234567890 qwertyuiop asdfghjkl zxcvbnm"

# A run of letters in one case. Random text seldom keeps its case for long.
_WORD = re.compile(
    r"""
    (?P<letters>
        [A-Z][a-z]{2,}  # Secret
      | [a-z]{3,}       # secret
      | [A-Z]{4,}       # SECRET
    )
    (?P<separators> [ _.,-]* )
    """,
    re.VERBOSE,
)
# Up to three letters that stand alone, such as "my-" in "change-my-secret".
_SHORT_WORD = re.compile(
    r"""
    (?<![^ _.,-])        # It follows a separator, or starts the text.
    (
        [a-z]{1,3}       # key
      | [A-Z]{1,3}       # KEY
      | [A-Z][a-z]{1,2}  # Key
    )
    ( [ _.,-] | $ )      # A separator follows it, or the text ends.
    """,
    re.VERBOSE,
)
_HEXADECIMAL = re.compile(r"[0-9a-fA-F]+")
# Two letters that are often neighbours in a word.
_USUAL_PAIR = re.compile(
    r"""
      [aeiouy][bcdfgklmnprstvw]   # A vowel and a common consonant: "an".
    | [bcdfghklmnprstvw][aeiouy]  # A common consonant and a vowel: "to".
    | [bcfgpt]r | [bpl]l | [cstw]h | [cnrs]t | n[cdgs] | [st]s | ck | sp  # Consonants: "th".
    | e[aex] | io | ou            # Other pairs: "ea".
    """,
    re.VERBOSE,
)


def is_guessable(secret: bytes) -> bool:
    return _count_unpredictable(secret.decode("latin-1")) <= _HANDFUL


def _count_unpredictable(text: str) -> int:
    predictable = {*_in_words(text), *_in_sequences(text), *_in_repeats(text)}
    return len(text) - len(predictable)


def _in_words(text: str) -> Iterator[int]:
    """The positions of the characters that read as parts of words, or as their separators."""
    for word in _SHORT_WORD.finditer(text):
        yield from range(word.start(), word.end())
    for word in _WORD.finditer(text):
        # Random hexadecimal is full of runs that look like words, such as "fade".
        if _HEXADECIMAL.fullmatch(word["letters"]):
            continue
        start, end = word.span("letters")
        for position in range(start, end - 1):
            pair = text[position : position + 2].lower()
            if _USUAL_PAIR.fullmatch(pair):
                yield position + 1
                if position == start:  # The first letter ends no pair, so it counts with this one.
                    yield position
        yield from range(word.start("separators"), word.end("separators"))


def _in_sequences(text: str) -> Iterator[int]:
    """The positions of the characters that carry on from the two before them."""
    for position in range(2, len(text)):
        triple = text[position - 2 : position + 1]
        first, second, third = map(ord, triple)
        step = second - first
        keeps_step = abs(step) <= 1 and third - second == step
        if keeps_step or triple.lower() in _KEYBOARD_ROWS:
            yield position


def _in_repeats(text: str) -> Iterator[int]:
    """The positions of the characters in a stretch that has come before."""
    seen = set()
    for start in range(len(text) - _STRETCH + 1):
        stretch = text[start : start + _STRETCH]
        if stretch in seen:
            yield from range(start, start + _STRETCH)
        seen.add(stretch)
