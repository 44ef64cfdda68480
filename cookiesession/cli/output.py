"""Writes the command's output. A reader that leaves early, as `head -1` does, is no error."""

import argparse
import os
from typing import Any


def write(stream: Any, text: str) -> None:
    """Write the text at once, or drop it if nobody reads the stream."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        # The text is still in the stream's buffer. Python flushes that as it exits, and would
        # change the exit status if that failed too. So the stream is pointed at the null device.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


class Parser(argparse.ArgumentParser):
    """An argument parser whose help, version and usage errors go through `write`."""

    def _print_message(self, message: str, file: Any = None) -> None:
        write(file, message)
