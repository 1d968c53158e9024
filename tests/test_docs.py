"""Every `sh`, `python` and `sql` block of the manual runs, page by page, in order."""

import inspect
import os
import re
import subprocess

import pytest
import typer
from gpasql.cli.main import app
from samples import ROOT

import gpasql

PAGES = {
    path.name: re.findall(
        r"^```(sh|python|sql)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S
    )
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_examples_run(page, here, scripts, shell):
    (here / "data").symlink_to(ROOT / "data")
    environment = {**os.environ, "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    names = {}
    for language, code in PAGES[page]:
        if language == "python":
            exec(code, names)
        elif language == "sql":
            assert shell(code)
        # The README's install and test commands have been run by the time this is.
        elif (command := re.sub(r"^.*pip install \S+ &&\s*", "", code, flags=re.S)) != "pytest\n":
            done = subprocess.run(
                ["bash", "-ec", command], env=environment, capture_output=True, check=False
            )
            assert done.returncode == 0, done.stderr.decode()


def test_the_readme_shows_the_real_output(delay):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    facts = delay.summary().split("  time")[0]
    assert facts in readme


def test_every_public_name_and_option_is_documented():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    members = [
        name for kind in (gpasql.Model, gpasql.Sketch) for name in vars(kind) if name[0] != "_"
    ]
    names = [*gpasql.__all__, *members, *inspect.signature(gpasql.fit).parameters]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def test_every_command_and_flag_is_documented():
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [option.opts[0] for option in command.params if option.opts[0].startswith("--")]
        assert [word for word in (f"gpasql {name}", *flags) if word not in page] == []
