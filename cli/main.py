"""Puts the commands together."""

import gc
import io
import logging
import signal
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import gpasql

from . import fitting, querying, terminal, using


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with terminal.friendly():
            return super().invoke(ctx)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Take `--bounds 0 24` as `--bounds 0,24`; an option cannot repeat and take two values."""
        joined: list[str] = []
        for arg in args:
            if arg.startswith("--") and "\n" in arg and "=" not in arg.split()[0]:
                arg = f" {arg}"  # a query that starts with a comment is no option
            half = joined[-2:-1] == ["--bounds"] and "," not in joined[-1] and arg[:2] != "--"
            joined.append(f"{joined.pop()},{arg}" if half else arg)
        return super().parse_args(ctx, joined)


app = typer.Typer(
    cls=_Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    fitting.fit,
    fitting.additive,
    using.predict,
    using.compare,
    using.info,
    using.evaluate,
    using.plot,
    querying.sql,
    querying.export,
    querying.script,
    fitting.sketch,
    fitting.merge,
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gpasql {gpasql.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Kernel regression inside DuckDB, for Parquet data too large for memory.

    Start with: gpasql fit DATA --x COL --y COL -o model.parquet
    """


class _WithoutPandas:
    """Arrow imports pandas wherever it is installed, which takes longer than many a command."""

    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("The command line does not use pandas.", name=name)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name or SQL that the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    # Ending as on Ctrl-C lets a half-written temporary file be removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Dask logs tracebacks for failures that gpasql then reports in one line.
    for name in ("distributed.client", "distributed.utils"):
        logging.getLogger(name).disabled = True
    # What has been imported lives to the end, so the collector need not search it.
    gc.freeze()
    if not any(argument.startswith("--scheduler") for argument in sys.argv):  # Spark needs it
        sys.meta_path.insert(0, _WithoutPandas())
    app(prog_name="gpasql")
