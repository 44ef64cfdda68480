"""A Python process of its own, for packages that change Django's apps or patch a framework."""

import contextlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor


@contextlib.contextmanager
def other_process(set_up, *arguments):
    """Gives `run(function, *args)`, which calls a module's function there and has its result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:

        def run(function, *args, **kwargs):
            return pool.submit(function, *args, **kwargs).result(timeout=120)

        run(set_up, *arguments)
        yield run
