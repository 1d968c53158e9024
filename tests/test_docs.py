"""Every `sh`, `python` and `sql` block of the manual runs, page by page, in order."""

import doctest
import inspect
import os
import re
import shlex
import subprocess

import pytest
import typer

import gpasql
from gpasql._api.namespaces import ExprNamespace, FrameNamespace
from gpasql._core.compatibility import CONFLICTS
from gpasql._core.storage import Saveable
from gpasql._model.predicting import Predicting
from gpasql.cli.main import app
from gpasql.sklearn import AdditiveRegressor, GPARegressor
from helpers.samples import ROOT

PAGES = {
    path.name: re.findall(
        r"^```(sh|python|sql)\n(.*?)^```", path.read_text(encoding="utf-8"), re.M | re.S
    )
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_examples_run(page, here, run, shell):
    (here / "data").symlink_to(ROOT / "data")
    names = {}
    for language, code in PAGES[page]:
        if language == "python":
            exec(code, names)
        elif language == "sql":
            assert shell(code)
        else:
            for arguments, output in commands(code):
                printed = run(*arguments).stdout
                if output:
                    (here / output).write_text(printed, encoding="utf-8")


def commands(code):
    """Each command's arguments and any file that it is sent to. They run in this process."""
    # The README's install and test commands have been run by the time this is.
    code = re.sub(r"^.*pip install \S+ &&\s*", "", code, flags=re.S).replace("pytest -n 2\n", "")
    for line in code.replace("\\\n", "").splitlines():
        # Nothing may be left that only a shell would understand.
        assert not re.search(r"[$`]|[*|;&(<]", re.sub(r'"[^"$`]*"', "", line))
        program, *arguments = shlex.split(line)
        assert program == "gpasql"
        yield (arguments[:-2], arguments[-1]) if ">" in arguments else (arguments, None)


def test_the_readmes_first_command_runs_in_a_shell(here, scripts):
    (here / "data").symlink_to(ROOT / "data")
    command = PAGES["README.md"][0][1].rpartition("&&")[2]
    environment = {**os.environ, "PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", command], env=environment, capture_output=True, check=False
    )
    assert done.returncode == 0, done.stderr.decode()


def test_the_readme_shows_the_real_output(smooth_delay):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    facts = smooth_delay.summary().split("  time")[0]
    assert facts in readme


def test_every_public_name_and_option_is_documented():
    page = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    members = [
        name
        for kind in (gpasql.Model, gpasql.AdditiveModel, gpasql.Sketch)
        for name in dir(kind)
        if name[0] != "_"
    ]
    names = [*gpasql.__all__, *members, *inspect.signature(gpasql.fit).parameters]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", page)] == []


def public():
    for item in (
        *(getattr(gpasql, name) for name in gpasql.__all__),
        FrameNamespace,
        ExprNamespace,
        GPARegressor,
        AdditiveRegressor,
        Predicting,
        Saveable,
    ):
        yield item
        members = vars(item).items() if inspect.isclass(item) else ()
        yield from (
            member
            for name, member in members
            if name[0] != "_" and (callable(member) or isinstance(member, property))
        )


def test_every_docstring_is_there_and_its_examples_run(here):
    (here / "data").symlink_to(ROOT / "data")
    runner = doctest.DocTestRunner()
    for item in public():
        assert item.__doc__, item
        runner.run(
            doctest.DocTestParser().get_doctest(
                item.__doc__, {"gpasql": gpasql}, repr(item), None, 0
            )
        )
    assert (runner.failures, runner.tries > 20) == (0, True)
    assert [
        name
        for name in inspect.signature(gpasql.fit).parameters
        if f"    {name}: " not in gpasql.fit.__doc__
    ] == []


def test_every_command_and_flag_is_documented():
    page = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [option.opts[0] for option in command.params if option.opts[0].startswith("--")]
        assert [word for word in (f"gpasql {name}", *flags) if word not in page] == []


def test_the_manual_lists_the_table_of_conflicts():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    listed = page.split("## Combinations that are refused")[1].strip().splitlines()[2:]
    rows = [f"| {', '.join(c.these)} | {', '.join(c.those)} | {c.reason} |" for c in CONFLICTS]
    assert listed == rows
