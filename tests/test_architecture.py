"""Imports run one way, as docs/architecture.md says."""

import ast
import re
import tomllib
from collections import Counter
from functools import cache
from graphlib import TopologicalSorter

import pytest

import gpasql
from helpers.samples import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
CLI = sorted((ROOT / "cli").glob("*.py"))
PACKAGE = ROOT / "gpasql"
#: In the order of the page's table.
FOLDERS = re.findall(r"^\| `(_[\w/]+)` \|", PAGE, re.MULTILINE)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for path in sorted(PACKAGE.glob("_*/**/[!_]*.py"))
}


@cache
def import_statements(path):
    nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]


def imports(*paths):
    for path in paths:
        for node in import_statements(path):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_imports(module):
    for name in imports(MODULES[module]):
        if name.startswith("gpasql."):
            yield name if name in MODULES else name.rpartition(".")[0]


def folder_of(module):
    """The innermost one that the page lists."""
    path = module.removeprefix("gpasql.").replace(".", "/")
    return max((folder for folder in FOLDERS if path.startswith(f"{folder}/")), key=len)


def test_the_page_lists_every_folder():
    assert set(FOLDERS) == set(map(folder_of, MODULES))
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_those_above_it(folder):
    members = [module for module in MODULES if folder_of(module) == folder]
    used = {folder_of(other) for module in members for other in our_imports(module)}
    assert used <= set(FOLDERS[: FOLDERS.index(folder) + 1])


def test_no_modules_import_each_other():
    graph = {module: set(our_imports(module)) for module in MODULES}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_statistics_never_read_rows():
    """Outside the floors that read rows, only a method's scan and its steps may."""
    reading = ("_io", "_engine", "_scan", "_api")
    readers = {
        module.rpartition(".")[2]
        for module in MODULES
        if folder_of(module) not in reading
        and any(folder_of(other) in reading for other in our_imports(module))
    }
    others = {name for name in readers if not re.fullmatch(r"scan_\w+|\w+_steps", name)}
    assert others == {"arguments", "pilot_oneshot"}


def test_only_three_folders_use_duckdb():
    users = [m for m, path in MODULES.items() if any(n.startswith("duckdb") for n in imports(path))]
    assert set(map(folder_of, users)) == {"_io", "_engine", "_predict"}


def test_no_two_classes_or_modules_share_a_name():
    sources = [path.read_text(encoding="utf-8") for path in [*MODULES.values(), *CLI]]
    classes = [name for text in sources for name in re.findall(r"^class _?(\w+)", text, re.M)]
    for names in (classes, [path.stem for path in MODULES.values()]):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_every_folder_is_installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    needed = {module.rpartition(".")[0] for module in MODULES}
    assert needed <= set(project["tool"]["setuptools"]["packages"])


def test_the_cli_uses_only_the_public_api():
    assert not [name for name in imports(*CLI) if name.startswith("gpasql._")]
    for path in CLI:
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(?<!self)\._[a-z]", text)
        assert set(re.findall(r"(?<![\"\w])gpasql\.([a-zA-Z]\w+)", text)) <= set(gpasql.__all__)
