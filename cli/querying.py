"""The commands that put a model into DuckDB."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import duckdb
import polars as pl
import typer
from typer import Argument, Option

import gpasql
from gpasql import GpaError

from . import flags

_TIMESTAMPS = {"timestamp": "", "timestamp with time zone": "%z"}


def sql(
    arguments: Annotated[
        list[str],
        Argument(
            metavar="[MODEL] QUERY",
            help="DuckDB SQL, or - to read it from stdin, after any saved model.",
        ),
    ],
    name: flags.Name = "gpa_predict",
) -> None:
    """Run SQL that may call gpa_smooth, and a model's gpa_predict. Prints CSV into a pipe.

    Example: gpasql sql delay.parquet "SELECT gpa_predict(17.5)"
    """
    *paths, query = arguments
    if paths[1:] or (not paths and query.endswith(".parquet") and " " not in query):
        raise GpaError("Give one query, in quotes, after at most one model.")
    if query == "-":
        query = sys.stdin.read().removeprefix("\ufeff")
    with _database(":memory:", "The query failed", "Check the SQL.") as connection:
        gpasql.register(connection)
        for path in paths:
            flags.model(path).register(connection, name, kind="macro")
        result = connection.sql(query)
        if not query.strip() or result is None:
            return
        if sys.stdout.isatty():
            result.show()
            return
        with _as_text(result).to_arrow_reader(100_000) as batches:
            _write(pl.DataFrame(batches.schema.empty_table()), header=True)
            for batch in batches:
                _write(pl.DataFrame(batch), header=False)


def export(
    path: flags.ModelPath,
    into: Annotated[
        Path | None, Option(metavar="DB", help="Store the macros in this DuckDB database file.")
    ] = None,
    name: flags.Name = "gpa_predict",
    portable: Annotated[
        bool,
        Option("--portable", help="One expression, also for SQLite, PostgreSQL and Spark SQL."),
    ] = False,
) -> None:
    """Print a model as SQL macros that need no Python, or store them in a database.

    Example: gpasql export delay.parquet > delay.sql
    """
    if portable and into:
        raise GpaError("--portable prints an expression, which cannot be stored. Leave out --into.")
    text = flags.model(path).to_sql(name, portable=portable)
    if into is None:
        sys.stdout.buffer.write(text.encode())
        return
    gpasql.check_output(into, path)
    remedy = "Name a DuckDB database that no other program has open."
    with _database(f"duckdb:{into.absolute()}", f"Cannot export into {into}", remedy) as connection:
        connection.execute(f"BEGIN;\n{text}\nCOMMIT;")
    typer.echo(f"Stored {name} and {name}_se in {into}.", err=True)


def script() -> None:
    """Print gpa.sql, which fits and predicts in the duckdb shell with no Python.

    Example: gpasql script > gpa.sql
    """
    typer.echo(gpasql.sql_script(), nl=False)


@contextmanager
def _database(path: str, failure: str, remedy: str) -> Iterator[duckdb.DuckDBPyConnection]:
    try:
        with duckdb.connect(path) as connection:
            yield connection
    except BrokenPipeError:
        raise
    except (duckdb.Error, OSError, pl.exceptions.PolarsError) as error:
        if "UDF: KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        ours = re.search(r"GpaError: (.*)", str(error))  # from within gpa_smooth
        raise GpaError(ours[1] if ours else f"{failure}. {remedy}\n{error}") from None


def _as_text(result: duckdb.DuckDBPyRelation) -> duckdb.DuckDBPyRelation:
    """With DuckDB's own text for all but numbers, since it alone can spell every value it holds."""
    columns = []
    for place, (name, kind) in enumerate(zip(result.columns, result.types, strict=True), 1):
        sql = f"#{place}" if kind.id in ("double", "float") else f"#{place}::VARCHAR"
        if kind.id in _TIMESTAMPS:
            sql = f"strftime(#{place}, '%Y-%m-%dT%H:%M:%S.%f{_TIMESTAMPS[kind.id]}')"
        columns.append(duckdb.SQLExpression(sql).alias(name))
    return result.select(*columns)


def _write(rows: pl.DataFrame, header: bool) -> None:
    sys.stdout.buffer.write(rows.write_csv(include_header=header).encode())
