"""Text that lands in a secret's place by mistake.

A secret reaches us through shells, editors and .env files, and any long text would work as a key.
So a mistake can go unseen: the text may be a path, a variable that nobody filled in, or the key
with its quotes. Such a mistake is called a slip here, and the patterns below describe the usual
ones. A random secret can match a pattern by chance, so most of them count only if the text also
reads as words.
"""

import re

_QUOTES = "\"'`\u2018\u2019\u201c\u201d"

_WORDS_IN_MADE_UP_TEXT = 0.7  # A person made text up if this share of its characters is in words.
_WORDS_IN_TYPED_TEXT = 0.85  # Text around a key was typed if this share of its letters is in words.
_VISIBLE_IN_A_KEY = 0.8  # Text with a smaller share of visible characters is taken for raw bytes.

_WORD = re.compile(
    r"""
    (?:
        [a-z]{2,}                   # secret
      | [A-Z]{2,}                   # SECRET
      | [a-z]* (?:[A-Z][a-z]{2,})+  # Secret or mySecretKey
    )
    [0-9]{0,4}                      # secret2024
    """,
    re.VERBOSE,
)

# Import paths, and mistyped ones.

_DOTTED_PATH = re.compile(
    r"""
      [\w\s-]* ([.:][\w\s-]*)+                      # myapp.sessions.codec or myapp:codec
    | [a-z_]\w+ (\.[a-z_][a-z0-9_]*){2,} \( .* \)   # myapp.sessions.make_codec()
    """,
    re.VERBOSE,
)
_CODE = re.compile(
    r"""
    (?= .* \w (                    # Somewhere a name is followed by
        [.,:/\\]+ \w               # punctuation and another name, as in myapp/sessions,
      | \( .* \)                   # or by brackets, as in make_codec("signed").
    ))
    [\w\s.,:;/\\()\[\]'"`=#-]+     # Every character is usual in code.
    """,
    re.VERBOSE,
)
_DOT_BETWEEN_NAMES = re.compile(r"[a-z_]{4}\.[A-Za-z_]{4}")  # "yapp.sess" in "myapp.sessions!"

# Text that stands in the place of a key.

_PLACEHOLDER = re.compile(
    r"""
      \$ [A-Z_0-9]+            # $SECRET_KEY
    | \$env: \w+               # $env:SECRET_KEY
    | \$? \{ .+ \}             # ${SECRET_KEY} or {{ secret_key }}
    | \$ \( .+ \)              # $(cat secret.txt)
    | % \w+ %                  # %SECRET_KEY%
    | < .+ >                   # <your secret here>
    | [A-Z0-9]+ (_[A-Z0-9]+)+  # SECRET_KEY
    """,
    re.VERBOSE,
)
_PATH = re.compile(
    r"""
      ( ~ | \.{1,2} | [A-Za-z]: )? [/\\] .+  # /run/key, ~/key, ../key or C:\key
    | [\w.:-]+ [/\\] [\w./\\:#-]+            # secrets/key or https://example.com/key
    """,
    re.VERBOSE,
)

# A key with other text around it.

_GENERATED_KEY = re.compile(
    r"""
    # Django's: fifty characters of its alphabet,
      (django-insecure-)? [a-z0-9!@#$%^&*()_=+-]{50}
      (?<![0-9a-f-]{32})        # which do not end in a hexadecimal key
      (?![\w!@#$%^&*()=+/-])    # and are not the start of a longer key.
    # base64 that is wrapped over several lines, as `openssl rand -base64 64` prints it.
    | ([\w+/-]{60,76} \r?\n)+ [\w+/-]+ =* (?![\w=])
    # base64 of 32 bytes or more, on one line.
    | [\w+/-]{43,} =*
    # Hexadecimal, or a UUID.
    | [0-9a-fA-F-]{32,}
    """,
    re.ASCII | re.VERBOSE,
)
_SIGN_OF_TYPING = re.compile(
    r"""
      ^ ( \w*(?i:key|token) | [A-Za-z_.-]{8,} ) [=:]  # It starts like api_key= or password:
    | [^\w!@#$%^&*()+=.:?/~-]                         # Few generators use it: a space or a quote.
    """,
    re.ASCII | re.VERBOSE,
)
# For example "My session key: " and then the key.
_LABELLED_KEY = re.compile(
    r"""
    .{0,20} (secret|session) [\w .-]*  # The label.
    \W? [ ]? [=:\n] \s*                # Perhaps a closing quote, and then what ends the label.
    \S{32}                             # The start of the key.
    """,
    re.IGNORECASE | re.DOTALL | re.VERBOSE,
)
# `Key.from_file` refuses what matches this, so a wider pattern would stop apps that are running.
_LINE_OF_ENV_FILE = re.compile(
    rf"""
    # In quotes, which may be escaped: "KEY", b'KEY' or \"KEY\". The second alphabet is Django's.
      b? \\?[{_QUOTES}] ( [\w +/=.,-]+ | [a-z0-9!@#$%^&*()_=+-]+ ) \\?[{_QUOTES}]
    # After a variable's name: SESSION_KEY=KEY or export APP_SECRET=KEY.
    | (export[ ])? [A-Z_]* (_KEY|_SECRET|SECRET_) [A-Z_]* [ ]?[=:][ ]? [^=].{{15,}}
    # Before a comment, or before a line break that is spelt with a backslash: KEY\n.
    | [{_QUOTES}]? [\w+/=-]{{32,}} [{_QUOTES}]? ( \s+ \#.* | (\\r)?\\n )
    """,
    re.VERBOSE,
)
_NOT_ASCII_TEXT = re.compile(r"[^\t-\r -~]")  # Neither white space nor visible ASCII.


def reads_as_words(text: str) -> bool:
    """Whether a person made the text up. Random text mixes cases and digits far too often."""
    runs = re.findall(r"[A-Za-z0-9]+", text)
    return _length_of_words(runs) >= _WORDS_IN_MADE_UP_TEXT * len(text)


def reads_as_import_path(text: str) -> bool:
    """Whether a setting's text was meant as an import path, and not as a secret.

    The test is loose on purpose. A mistyped path must fail to import, and must never become a key
    that anyone could guess.
    """
    if _DOTTED_PATH.fullmatch(text):
        return True
    if _CODE.fullmatch(text) or _DOT_BETWEEN_NAMES.search(text):
        return reads_as_words(text)
    return False


def is_placeholder(text: str) -> bool:
    return bool(_PLACEHOLDER.fullmatch(text.strip(_QUOTES))) and reads_as_words(text)


def slip(text: str, *, certain_only: bool = False) -> str | None:
    """What seems to have gone wrong with a secret, in words that quote none of it, or else None.

    `certain_only` leaves out the tests that a good secret could fail by chance. It is for a caller
    that refuses the secret, where others only warn.
    """
    if is_placeholder(text):
        return "looks like a variable or a placeholder that was not filled in: anyone can guess it"
    if _PATH.fullmatch(text.strip(_QUOTES)) and reads_as_words(text):
        return "looks like a path or a URL, which anyone can guess (Key.from_file reads a file)"

    holds_more = _LINE_OF_ENV_FILE.fullmatch(text) is not None
    if not holds_more and not certain_only:
        holds_more = _seems_to_hold_more_than_a_key(text)
    if holds_more:
        extras = "quotes, a variable's name, a comment, a line break or an invisible character"
        return f"holds more than the key, such as {extras}. Give the key alone"
    return None


def _seems_to_hold_more_than_a_key(text: str) -> bool:
    if _LABELLED_KEY.match(text):
        return True
    return _has_typing_around_a_key(text) or _has_invisible_character(text)


def _has_typing_around_a_key(text: str) -> bool:
    """Whether a generated key comes with text that cannot be the rest of a random password."""
    around, key_count = _GENERATED_KEY.subn("", text)
    if key_count == 0 or not _SIGN_OF_TYPING.search(around):
        return False
    runs = re.findall("[A-Za-z]+", around)
    letters = sum(map(len, runs))
    in_words = _length_of_words(runs)
    has_one_stray_letter_at_most = letters - in_words <= 1
    return has_one_stray_letter_at_most or in_words >= _WORDS_IN_TYPED_TEXT * letters


def _has_invisible_character(text: str) -> bool:
    """Whether text that looks like plain ASCII hides something, such as a zero-width space."""
    if not _NOT_ASCII_TEXT.search(text):
        return False
    visible = "".join(filter(str.isprintable, text))
    return visible.isascii() and len(visible) > _VISIBLE_IN_A_KEY * len(text)


def _length_of_words(runs: list[str]) -> int:
    """The total length of those runs of characters that look like words."""
    return sum(len(run) for run in runs if _WORD.fullmatch(run))
