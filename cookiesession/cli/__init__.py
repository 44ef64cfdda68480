"""The `cookiesession` command."""

import argparse
import os
import secrets
import sys
from importlib.metadata import distributions

from ..errors import ConfigError
from ..keys import MIN_BYTES, Key
from ..keys._stray_characters import text_of_file
from . import demo, inspection, output

_DEFAULT_VARIABLE = "SESSION_KEY"

# Exit statuses.
_SUCCESS = 0
_REFUSED = 1
_USAGE_ERROR = 2


def main(argv: list[str] | None = None) -> int:
    """Run a command, and return its exit status. Without `argv`, it reads the command line."""
    parser = _make_parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:  # They are not quoted, because they may be a key or a cookie.
        advice = "Put a pasted cookie in quotes, and a key in an environment variable."
        parser.error(f"unrecognized arguments. {advice}")
    try:
        return int(args.run(args))
    except ConfigError as error:
        output.write(sys.stderr, f"cookiesession: {error}\n")
        return _USAGE_ERROR
    finally:
        output.write(sys.stderr, "")  # This flushes a warning or the demo's log out of the buffer.


def _make_parser() -> argparse.ArgumentParser:
    # No abbreviations: "--key SECRET" must not be taken for "--key-env".
    parser = output.Parser(prog="cookiesession", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"cookiesession {_version()}")
    commands = parser.add_subparsers(required=True, metavar="{keygen,inspect,demo}")

    keygen = commands.add_parser("keygen", help="print a new key")
    keygen.set_defaults(run=_keygen)

    inspect = commands.add_parser(
        "inspect",
        help="show what a cookie holds, or why it is refused",
        description="Exit status: 0 if the cookie is not refused, 1 if it is, 2 for a usage error.",
        allow_abbrev=False,
    )
    inspect.add_argument(
        "cookie",
        nargs="?",
        default="-",
        help="the cookie, or any text that holds it (default: standard input)",
    )
    inspect.add_argument("--name", help="the cookie's name, if the input does not say")
    inspect.add_argument(
        "--key-env",
        metavar="VARIABLE",
        help=f"the environment variable that holds the key (default: {_DEFAULT_VARIABLE})",
    )
    inspect.set_defaults(run=_inspect)

    serve = commands.add_parser("demo", help="serve a small demo page on loopback")
    serve.add_argument("--port", type=int, default=8000, help="default: 8000; 0 picks a free one")
    serve.add_argument("--private", action="store_true", help="encrypt the cookie")
    serve.set_defaults(run=_demo)
    return parser


def _version() -> str:
    versions = (found.version for found in distributions(name="cookiesession"))
    return next(versions, "(unknown)")


def _keygen(args: argparse.Namespace) -> int:
    output.write(sys.stdout, f"{secrets.token_urlsafe(MIN_BYTES)}\n")
    return _SUCCESS


def _demo(args: argparse.Namespace) -> int:
    demo.serve(port=args.port, private=args.private)
    return _SUCCESS


def _inspect(args: argparse.Namespace) -> int:
    if args.key_env == "":  # As from `--key-env "$NAME"`. It must not turn the check off.
        raise ConfigError("--key-env is empty. Give the name of the variable that holds the key.")
    variable = args.key_env or _DEFAULT_VARIABLE
    key = None
    # A variable that the user has named must be set. The default one need not be.
    if args.key_env or variable in os.environ:
        key = Key.from_env(variable)
    if args.cookie == "-":
        text = text_of_file(sys.stdin.buffer.read(), errors="replace")
    else:
        text = args.cookie
    lines, refused = inspection.report(text=text, name=args.name, key=key, variable=variable)
    for line in lines:
        output.write(sys.stdout, f"{_safe_to_print(line)}\n")
    if refused:
        return _REFUSED
    return _SUCCESS


def _safe_to_print(line: str) -> str:
    """Escape what the terminal would obey or cannot show. A stranger may have made the cookie."""
    shown = "".join(map(_printable, line))
    encoding = sys.stdout.encoding or "ascii"
    return shown.encode(encoding, "backslashreplace").decode(encoding)


def _printable(char: str) -> str:
    return char if char.isprintable() else char.encode("unicode_escape").decode()
