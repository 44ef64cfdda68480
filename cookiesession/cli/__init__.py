"""The `cookiesession` command."""

import argparse
import os
import secrets
import sys
from importlib.metadata import distributions

from .._wire.secrets import text_of_file
from ..errors import ConfigError
from ..keys import MIN_BYTES, Key
from . import demo, inspection, output

_DEFAULT_VARIABLE = "SESSION_KEY"


def main(argv: list[str] | None = None) -> int:
    # No abbreviations: "--key SECRET" must not be taken for "--key-env".
    parser = output.Parser(prog="cookiesession", allow_abbrev=False)
    versions = [found.version for found in distributions(name="cookiesession")] or ["(unknown)"]
    parser.add_argument("--version", action="version", version=f"cookiesession {versions[0]}")
    commands = parser.add_subparsers(required=True, metavar="{keygen,inspect,demo}")

    commands.add_parser("keygen", help="print a new key").set_defaults(run=_keygen)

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
    serve.set_defaults(run=lambda args: demo.serve(args.port, args.private))

    args, unknown = parser.parse_known_args(argv)
    if unknown:  # Not echoed, because they may be a key or a cookie.
        advice = "Put a pasted cookie in quotes, and a key in an environment variable."
        parser.error(f"unrecognized arguments. {advice}")
    try:
        return int(args.run(args))
    except ConfigError as error:
        output.write(sys.stderr, f"cookiesession: {error}\n")
        return 2
    finally:
        output.write(sys.stderr, "")  # A warning or the demo's log may be stuck in its buffer.


def _keygen(args: argparse.Namespace) -> int:
    output.write(sys.stdout, f"{secrets.token_urlsafe(MIN_BYTES)}\n")
    return 0


def _inspect(args: argparse.Namespace) -> int:
    variable = args.key_env or _DEFAULT_VARIABLE
    key = Key.from_env(variable) if args.key_env or variable in os.environ else None
    text = text_of_file(sys.stdin.buffer.read(), "replace") if args.cookie == "-" else args.cookie
    lines, refused = inspection.report(text, args.name, key, variable)
    # A cookie is a stranger's text: none of it may reach the terminal as a control character.
    encoding = sys.stdout.encoding or "ascii"
    for line in lines:
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        output.write(sys.stdout, f"{line}\n")
    return 1 if refused else 0
