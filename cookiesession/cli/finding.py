"""Find our cookie in whatever text was pasted: a header, a curl command, a log or a mail.

On its way, the text may have been escaped or wrapped, and it may not give the cookie's name, which
we need in order to verify it. So this module only guesses. It reads the text in several ways, finds
each value that looks like ours, and offers it under each name that it may have. `inspection` tries
all the guesses, and reports the best.
"""

import re
from collections.abc import Iterator
from urllib.parse import unquote

from .._core.cookies import OUR_FORMAT, Sent
from ..config import BROWSER_LIMIT, NAME, spells_a_constant

PLAINTEXT_START = "WzEs"  # Every payload starts with "[1,", and this is that in base64url.

# A value starts as a whole signed one, however garbled its middle is, or with one of our prefixes.
_VALUE_START = rf"s1\.[^\s.,;]+\.[\w-]{{43}}|{OUR_FORMAT.pattern}[\w-]|(?<!\.){PLAINTEXT_START}"
# A value runs on to an ellipsis, or to the first character that none of ours holds.
_VALUE_REST = r"(?:[\w-]|\.(?!\.))*"
_VALUE = re.compile(rf"(?a)(?<![A-Za-z0-9])({_VALUE_START}){_VALUE_REST}")
# Text that ends in `name=`. A field of a URL's query, or a log's `cookie=`, does not count.
_ENDS_IN_A_NAME = re.compile(r"(?<![\w.?&-])(?!(?i:cookie|value)\b)[\w.-]+\s*=\W*$")
_WORD = re.compile(r"[\w.-]+")
_WORD_WITH_SYMBOLS = re.compile(r"[\w!#$%&*+.^|~-]+")

# An escape in a string literal, or a terminal's colour code.
_ESCAPE = re.compile(r"\\[nrt]|\\u[0-9a-fA-F]{4}|\x1b\[[0-9;]*m")
_MARKDOWN_EMPHASIS = re.compile(r"(?<!\w)(__?)(?P<text>[\w.=~-]+)\1(?![\w-])")
# A line break, with a shell's continuation character before it and a mail's ">" after it. A soft
# hyphen and a zero-width space count as line breaks too.
_LINE_BREAK = re.compile(r"[ \t]*[\\^`]?\r?\n[ \t>]*|[\u00ad\u200b]")

_USUAL_NAMES = ("session", "sessionid", "__Host-session", "__Secure-session")
_MAX_LINES_OF_A_VALUE = 600
_MAX_DISTANCE_TO_NAME = 300  # In characters.
_MAX_WORDS_TO_TRY = 6
_SHORTEST_UNNAMED_VALUE = 40


def guesses(text: str, given_name: str | None) -> Iterator[tuple[str, Sent]]:
    """Yield each guess as the cookie's name, and the cookies that a client would have sent."""
    for reading in _readings(text):
        for value, text_before in _values(reading):
            if given_name:
                names = [given_name]
            else:
                names = _likely_names(text_before)
            for name in names:
                yield name, _as_sent(name, value, reading)


def _readings(text: str) -> list[str]:
    """Return the text as it is, and as it was before something escaped or wrapped it."""
    plain = text.replace("^", "")  # Windows' shell escapes with it.
    plain = unquote(plain)
    plain = _ESCAPE.sub(" ", plain)
    readings = [text]
    # A line of a wrapped value may start and end with "_" by chance, and so look like emphasis.
    for each in _without_repeats([_MARKDOWN_EMPHASIS.sub(r"\g<text>", plain), plain]):
        without_spaces = "".join(each.split())
        readings += [each, *_unwrapped(each), without_spaces]
    return _without_repeats(readings)


def _unwrapped(text: str) -> Iterator[str]:
    """Join each run of lines that may be one wrapped value, the longest run first."""
    lines = _LINE_BREAK.split(text.strip())
    starts = [number for number, line in enumerate(lines) if _VALUE.search(line)]
    if not starts:  # A break may have cut through the very start of the value.
        starts = [0]
    next_starts = [*starts[1:], len(lines)]
    for start, next_start in zip(starts, next_starts, strict=True):
        line_before = max(start - 1, 0)  # The cookie's name may be there.
        # A value ends, at the latest, on the line where the next one starts.
        furthest_end = min(next_start + 1, start + _MAX_LINES_OF_A_VALUE)
        for end in range(furthest_end, start, -1):
            yield "".join(lines[start:end])
            yield "".join(lines[line_before:end])


def _values(text: str) -> Iterator[tuple[str, str]]:
    """Yield each value that looks like ours, and the text just before it."""
    for match in _VALUE.finditer(text):
        value = match.group()
        earliest_name = max(match.start() - _MAX_DISTANCE_TO_NAME, 0)
        text_before = text[earliest_name : match.start()]
        is_short = len(value) < _SHORTEST_UNNAMED_VALUE
        follows_other_text = text_before != "" and not _ENDS_IN_A_NAME.search(text_before)
        if is_short and follows_other_text:
            continue  # It is something else, such as the host s1.example.com.
        yield value, text_before


def _likely_names(text_before: str) -> list[str]:
    """Return the names that the value after this text may have, the likeliest first."""
    nearest_words = list(reversed(_WORD.findall(text_before)))
    if _ENDS_IN_A_NAME.search(text_before):
        names = [nearest_words[0]]
    else:
        names = [*_USUAL_NAMES, *nearest_words[:_MAX_WORDS_TO_TRY]]
    words_with_symbols = _WORD_WITH_SYMBOLS.findall(text_before)
    if words_with_symbols:
        names.append(words_with_symbols[-1])
    # curl's cookie jar has columns that say TRUE or FALSE, and those are no names.
    names = [name for name in names if NAME.fullmatch(name) and not spells_a_constant(name)]
    return _without_repeats(names)


def _as_sent(name: str, value: str, text: str) -> Sent:
    """Return the cookie by its name, with its other parts from the text if it is split."""
    sent = {}
    is_split = value.startswith("~")
    if is_split:
        part_pattern = rf"(?a)(?<![\w.-])({re.escape(name)}~[1-8])[^\w.-]+({_VALUE_REST})"
        for part_name, part in re.findall(part_pattern, text):
            sent[part_name] = [_without_full_stop(part_name, part)]
    sent[name] = [_without_full_stop(name, value)]
    return sent


def _without_full_stop(name: str, value: str) -> str:
    """A last "." belongs to the sentence, unless a split cookie happens to be cut just there."""
    is_full_part = len(name + value) == BROWSER_LIMIT
    if is_full_part:
        return value
    return value.rstrip(".")


def _without_repeats(texts: list[str]) -> list[str]:
    return list(dict.fromkeys(texts))
