"""The package keeps its shape: imports point one way, and the audit list is complete."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cookiesession

from .support.manual import PAGES

PACKAGE = Path(cookiesession.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(name, source):
    """Our modules that the source imports: inside functions and under TYPE_CHECKING too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, name.rpartition(".")[0])
            for alias in node.names:
                module = f"{base}.{alias.name}"
                found.add(module if {module, f"{module}.__init__"} & MODULES.keys() else base)
    return MODULES.keys() & {*found, *(f"{module}.__init__" for module in found)}


GRAPH = {name: imports_of(name, path.read_text("utf-8")) for name, path in MODULES.items()}


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()
    name = "cookiesession._core.exchange"
    circle = imports_of(name, "if TYPE_CHECKING:\n    from ..session import Session")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(GRAPH | {name: circle}).prepare()


def test_the_core_knows_no_adapter_reader_or_store():
    outside = re.compile(r"cookiesession\.(wsgi|asgi|flask|django|legacy|revocation|_frameworks)")
    for name, imported in GRAPH.items():
        if name.startswith(("cookiesession._core", "cookiesession._wire")):
            assert not any(map(outside.match, imported)), name


def test_imports_between_folders_point_one_way():
    def part(module):
        return module.split(".")[1]

    graph = {part(name): set() for name in GRAPH}
    for name, imported in GRAPH.items():
        graph[part(name)] |= set(map(part, imported)) - {part(name)}
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    ("feature", "allowed"),
    [
        ("flask._layers", ["flask._interface"]),
        ("flask._overrides", ["flask._interface", "flask._setup"]),
        ("django._own_stores", ["django.middleware"]),
    ],
)
def test_only_its_adapter_imports_a_rare_feature(feature, allowed):
    importers = [name for name, imported in GRAPH.items() if f"cookiesession.{feature}" in imported]
    assert sorted(importers) == [f"cookiesession.{name}" for name in allowed]


def test_no_store_is_imported_unless_it_is_asked_for():
    code = "import sys, cookiesession.asgi, cookiesession.flask; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cookiesession.flask" in modules
    assert {"cookiesession.revocation", "sqlite3", "redis"}.isdisjoint(modules)


def test_importing_the_package_imports_no_event_loop():
    code = "import sys, cookiesession, cookiesession.revocation; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cookiesession._core.threads" in modules
    assert {"asyncio", "trio"}.isdisjoint(modules)


def test_importing_the_package_imports_no_framework():
    code = "import sys, cookiesession.asgi, cookiesession.legacy; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cookiesession" in modules
    assert {"flask", "django", "starlette", "werkzeug", "itsdangerous"}.isdisjoint(modules)


def test_no_test_module_is_imported_by_another_or_by_a_helper():
    for path in Path(__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not re.search(r"[ .]test_\w", ast.unparse(node)), path


def test_the_audit_list_names_all_that_the_wsgi_middleware_imports():
    needed, waiting = set(), ["cookiesession.wsgi"]
    while waiting:
        needed.add(name := waiting.pop())
        waiting += GRAPH[name] - needed
    text = PAGES["docs/contributing.md"].partition("If you use our stores")[0]
    named = [PACKAGE / path for path in re.findall(r"`([\w/]+\.py)`", text)]
    assert sorted(named) == sorted(MODULES[name] for name in needed)


def test_a_bundler_can_see_every_import():
    """PyInstaller and its like follow import statements. Only a user's setting names a module."""
    importers_by_name = {
        name
        for name, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func).endswith(("import_module", "__import__"))
    }
    readers_of_settings = {"cookiesession._frameworks.settings", "cookiesession.django.middleware"}
    assert importers_by_name == readers_of_settings


def test_the_map_of_the_tests_names_files_that_exist():
    section = PAGES["docs/contributing.md"].partition("| Module | Its tests |")[2]
    rows = [row.split("|") for row in section.partition("\n\n")[0].splitlines()[2:]]
    assert rows
    for _, modules, tests, _ in rows:
        for folder, cell in ((PACKAGE, modules), (Path(__file__).parent, tests)):
            for pattern in re.findall("`(.*?)`", cell):
                assert list(folder.glob(pattern.rstrip("/"))), pattern
