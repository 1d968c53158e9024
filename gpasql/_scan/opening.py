"""Recognises what a user named as a source: files, a frame, a relation or a table."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from gpasql._core.errors import GpaError, listing, suggestion
from gpasql._core.sqltext import identifier
from gpasql._core.variables import Variables, literal_column
from gpasql._scan import database
from gpasql._scan.binding import View
from gpasql._scan.database import Connection, Relation, explained
from gpasql._scan.source import Source
from gpasql._source import paths
from gpasql._source.files import listed
from gpasql._source.parquet import key_types


@contextmanager
def opened(
    source: object, variables: Variables, connection: object = None, *, whole: bool = False
) -> Iterator[Source]:
    """Open what a user named. `whole` keeps every column, and the rows in their order."""
    if connection is not None and not isinstance(connection, Connection):
        raise GpaError(f"connection must be a DuckDB connection, not {type(connection).__name__}.")
    if isinstance(source, Relation):
        yield Source(None, table=View("The relation", source.columns, source), is_borrowed=True)
        return
    with ExitStack() as stack:
        is_borrowed = connection is not None
        reader = connection or stack.enter_context(database.private())
        patterns = paths.as_patterns(source)
        if is_borrowed and isinstance(source, str) and (table := _table(reader, source)):
            yield Source(reader, table=table, is_borrowed=True)
        elif patterns is None:
            yield Source(
                reader,
                table=_frame(reader, source, None if whole else variables.columns),
                is_borrowed=is_borrowed,
            )
        else:
            files = stack.enter_context(listed(paths.expand(patterns), variables, whole))
            yield Source.of_files(
                reader, files, key_types(files), ordered=whole, is_borrowed=is_borrowed
            )


def _table(connection: Connection, name: str) -> View | None:
    """The table or view of that name, looked up without a statement that could fail."""
    try:
        with database.borrowed:
            catalog = connection.sql(
                "SELECT table_catalog, table_schema, table_name FROM information_schema.tables "
                "ORDER BY table_catalog <> 'temp', table_catalog <> current_database(), "
                "table_schema <> current_schema()"
            ).fetchall()
            for base, schema, table in catalog:
                forms = [table], [schema, table], [base, table], [base, schema, table]
                spellings = (
                    ".".join(map(quote, form)) for form in forms for quote in (str, identifier)
                )
                if name.casefold() in map(str.casefold, spellings):
                    relation = connection.sql(f"FROM {'.'.join(map(identifier, forms[-1]))}")
                    return View(f"Table {name}", relation.columns, relation)
    except duckdb.Error as error:
        raise explained(error, f"Cannot look up {name!r}", "Check the connection.") from None
    if Path(name).exists() or paths.matching(name):
        return None
    tables = [table for *_, table in catalog]
    raise GpaError(
        f"There is no table, view or file {name!r}.{suggestion(name, tables)} "
        f"The connection's tables are: {listing(tables) or 'none'}."
    )


def _frame(connection: Connection, frame: Any, wanted: set[str] | None) -> View:
    if isinstance(frame, pa.RecordBatchReader):
        raise GpaError("A stream can be read only once. Pass a table, a dataset or files.")
    try:
        if isinstance(frame, pl.DataFrame | pl.LazyFrame):
            names = frame.collect_schema().names()
            if wanted and wanted <= set(map(str.casefold, names)):
                # An unused column may have a type that Arrow cannot carry.
                names = [name for name in names if name.casefold() in wanted]
                frame = frame.select(map(literal_column, names))
            return View("The frame", names, connection.from_arrow(frame))
        if hasattr(frame, "iloc") and hasattr(frame, "columns"):
            return View("The frame", list(map(str, frame.columns)), connection.from_df(frame))
        if isinstance(getattr(frame, "schema", None), pa.Schema):
            return View("The table", frame.schema.names, connection.from_arrow(frame))
    except (duckdb.Error, pl.exceptions.PolarsError) as error:
        raise explained(error, "Cannot read the frame", "Select only the columns needed.") from None
    raise GpaError(
        f"Cannot read a source of type {type(frame).__name__}. Pass paths, one Polars, pandas or "
        "Arrow frame, a DuckDB relation, or a table name with connection=."
    )
