"""An editor's hover explains the public API, shows no private type, and has examples that run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import cookiesession
from cookiesession import revocation

from ..support.manual import PAGES

SUBMODULES = ["asgi", "django", "flask", "legacy", "revocation", "testing"]
MODULES = [cookiesession, *(importlib.import_module(f"cookiesession.{n}") for n in SUBMODULES)]
EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if name != "session"  # This is Flask's own proxy.
}
MANUAL = "".join(PAGES.values())
MADE_BY_CLASS_METHODS = (cookiesession.Key, cookiesession.Expiry)
NEED_AN_EXAMPLE = [
    *("CookieSessionMiddleware", "CookieSessionConfig", "Key", "Session", "Expiry"),
    *("SignedCodec", "PrivateCodec", "make_cookie", "read_cookie", "cookiesession"),
    *revocation.__all__,
]

SOURCE = "\n".join(p.read_text("utf-8") for p in Path(cookiesession.__file__).parent.rglob("*.py"))
OUR_TYPES = set(re.findall(r"(?m)^(?:class )?(_?[A-Z][a-z]\w*)(?: = |[(:])", SOURCE))
# StarletteSecret stands for a public type of Starlette's, which we must not import.
PUBLIC_TYPES = {item.__name__ for item in EXPORTS.values()} | {"StarletteSecret"}


def is_ours(function):
    return inspect.isfunction(function) and function.__module__.startswith("cookiesession")


def public_callables():
    """Yield a name, a docstring and a function (or None) for all that a user calls or reads."""
    yield "cookiesession", cookiesession.__doc__, None
    for path, item in EXPORTS.items():
        if not inspect.isclass(item):
            yield path, item.__doc__, item
            continue
        if is_ours(item.__init__) and item not in MADE_BY_CLASS_METHODS:
            yield path, item.__doc__, item.__init__
        else:
            yield path, item.__doc__, None
        yield from public_members(path, item)


def public_members(path, cls):
    foreign_bases = [base for base in cls.__mro__ if "cookiesession" not in base.__module__]
    for name, member in inspect.getmembers(cls):
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        is_in_the_manual = not name.startswith("_") and re.search(rf"[`.]{name}\b", MANUAL)
        if not (is_ours(function) and is_in_the_manual):
            continue
        is_explained_by_a_base = any(hasattr(base, name) for base in foreign_bases)
        if function.__doc__ or not is_explained_by_a_base:
            yield f"{path}.{name}", function.__doc__, function


CASES = [pytest.param(*case, id=case[0]) for case in public_callables()]
each_callable = pytest.mark.parametrize(("path", "docstring", "function"), CASES)
each_signature = pytest.mark.parametrize(
    ("path", "docstring", "function"), [case for case in CASES if case.values[2]]
)


@each_callable
def test_it_has_a_docstring_whose_examples_run(path, docstring, function, monkeypatch, tmp_path):
    assert docstring
    monkeypatch.chdir(tmp_path)
    # An example may use the names of its own module without importing them.
    module = [module for module in MODULES if path.startswith(module.__name__)][-1]
    names = {name: getattr(module, name) for name in module.__all__}
    examples = doctest.DocTestParser().get_doctest(docstring, names, path, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(examples)
    assert result.failed == 0
    assert result.attempted or path.rpartition(".")[2] not in NEED_AN_EXAMPLE


@each_signature
def test_its_docstring_names_each_parameter(path, docstring, function):
    for name in inspect.signature(function).parameters.keys() - {"self", "cls"}:
        assert re.search(rf"(?m)^ +\**{name}:|`\**{name}`", docstring or ""), name


@each_signature
def test_its_signature_shows_nothing_private(path, docstring, function):
    signature = inspect.signature(function)
    words = set(re.findall(r"\w+", str(signature)))
    assert words & OUR_TYPES <= PUBLIC_TYPES
    assert not re.search(r"\b_", str(signature))


@pytest.mark.parametrize("name", revocation.__all__)
def test_a_store_shows_the_module_that_it_is_imported_from(name):
    assert repr(getattr(revocation, name)) == f"<class 'cookiesession.revocation.{name}'>"
