"""Imports run one way, as docs/architecture.md says."""

import ast
import re

import pytest
from samples import ROOT

import gpasql

PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
ALLOWED = {
    part: set(re.findall(r"`(\w+)`", cell))
    for part, cell in re.findall(r"^\| `(_\w+)` \|.*\| (.*) \|$", PAGE, re.MULTILINE)
}


def imports(folder):
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_page_lists_every_part_after_those_it_imports():
    assert set(ALLOWED) == {path.parent.name for path in ROOT.glob("gpasql/*/__init__.py")}
    for position, allowed in enumerate(ALLOWED.values()):
        assert allowed - {"duckdb"} <= set(list(ALLOWED)[:position])


@pytest.mark.parametrize("part", ALLOWED)
def test_a_part_imports_only_what_it_may(part):
    names = [name.split(".") for name in imports(ROOT / "gpasql" / part)]
    used = {
        name[1] if name[0] == "gpasql" else name[0]
        for name in names
        if name[0] in ("gpasql", "duckdb")
    }
    assert used - {part} == ALLOWED[part]


def test_the_cli_uses_only_the_public_api():
    assert not [name for name in imports(ROOT / "cli") if name.startswith("gpasql._")]
    for path in (ROOT / "cli").glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert not re.search(r"(?<!self)\._[a-z]", text)
        assert set(re.findall(r"(?<![\"\w])gpasql\.([a-zA-Z]\w+)", text)) <= set(gpasql.__all__)
