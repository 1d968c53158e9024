"""Recognises what a user named as a source: files, a frame, a relation or a table."""

import math
from collections.abc import Iterator, Sized
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import polars as pl
import pyarrow as pa

from gpasql._core import remote
from gpasql._core.errors import GpaError, listing, suggestion
from gpasql._core.recognise_spark import refuse_spark
from gpasql._core.variables import Variables
from gpasql._core.write_sql import identifier
from gpasql._engine.binding import View
from gpasql._engine.reader import FileSet
from gpasql._engine.source import Source
from gpasql._io import database, paths
from gpasql._io.arrow import Stream, from_frame
from gpasql._io.database import Connection, Relation, explained
from gpasql._io.files import listed, parsed_keys
from gpasql._io.spool import Spool


@contextmanager
def opened(
    source: object, variables: Variables, connection: object = None, *, whole: bool = False
) -> Iterator[Source]:
    """Open what a user named. `whole` keeps every column of a file, and the rows in their order."""
    database.refuse_forks()
    refuse_spark(source)
    if connection is not None and not isinstance(connection, Connection):
        raise GpaError(f"connection must be a DuckDB connection, not {type(connection).__name__}.")
    if isinstance(source, Relation):
        yield Source(
            None,
            table=View("The relation", source.columns, source),
            is_borrowed=True,
            is_query=True,
        )
        return
    with ExitStack() as stack:
        is_borrowed = connection is not None
        reader = connection or stack.enter_context(database.private())
        patterns = paths.as_patterns(source)
        if is_borrowed and isinstance(source, str) and (named_table := _table(reader, source)):
            yield Source(reader, table=named_table[0], is_borrowed=True, is_query=named_table[1])
        elif patterns is None:
            view, streams = _frame(reader, source, variables)
            size = len(source) if isinstance(source, Sized) else math.inf
            yield Source(reader, table=view, is_borrowed=is_borrowed, streams=streams, size=size)
        else:
            files = stack.enter_context(listed(patterns, variables, whole))
            file_sets = FileSet.split(
                files, parsed_keys(files, variables), variables, ordered=whole
            )
            if not whole and any(file_set.is_remote for file_set in file_sets):
                folder = TemporaryDirectory(prefix="gpasql", ignore_cleanup_errors=True)
                spool = Spool(Path(stack.enter_context(folder)))
                file_sets = [replace(file_set, spool=spool) for file_set in file_sets]
            yield Source(reader, file_sets, is_borrowed=is_borrowed)


def is_frame(source: object) -> bool:
    is_pandas = hasattr(source, "iloc") and hasattr(source, "columns")
    return is_pandas or isinstance(source, pl.DataFrame | pl.LazyFrame | pa.Table | pa.RecordBatch)


def _table(connection: Connection, name: str) -> tuple[View, bool] | None:
    """The table of that name and whether it is a view, found with no statement that could fail."""
    if remote.is_url(name):
        return None
    try:
        with database.borrowed:
            catalog = connection.sql(
                "SELECT table_catalog, table_schema, table_name, table_type "
                "FROM information_schema.tables "
                "ORDER BY table_catalog <> 'temp' ASC, table_catalog <> current_database() ASC, "
                "table_schema <> current_schema() ASC"
            ).fetchall()
            for base, schema, table, kind in catalog:
                forms = [table], [schema, table], [base, table], [base, schema, table]
                spellings = (
                    ".".join(map(quote, form)) for form in forms for quote in (str, identifier)
                )
                if name.casefold() in map(str.casefold, spellings):
                    relation = connection.sql(f"FROM {'.'.join(map(identifier, forms[-1]))}")
                    return View(f"Table {name}", relation.columns, relation), kind == "VIEW"
    except duckdb.Error as error:
        raise explained(error, f"Cannot look up {name!r}", "Check the connection.") from None
    if Path(name).exists() or paths.matching(name):
        return None
    tables = [table for *_, table, _ in catalog]
    raise GpaError(
        f"There is no table, view or file {name!r}.{suggestion(name, tables)} "
        f"The connection's tables are: {listing(tables) or 'none'}."
    )


def _frame(connection: Connection, frame: Any, variables: Variables) -> tuple[View, list[Stream]]:
    if isinstance(frame, pa.RecordBatchReader):
        raise GpaError("A stream can be read only once. Pass a table, a dataset or files.")
    try:
        if is_frame(frame):
            stream, unread = from_frame(frame, variables)
            relation = connection.from_arrow(stream)
            return View.of_stream("The frame", relation, stream.schema, unread), [stream]
        if isinstance(getattr(frame, "schema", None), pa.Schema):
            return View(
                "The table", frame.schema.names, connection.from_arrow(frame), frame.schema
            ), []
    except (duckdb.Error, pl.exceptions.PolarsError, pa.ArrowException) as error:
        raise explained(
            error, "Cannot read the frame", "Check the types of the columns in use."
        ) from None
    raise GpaError(
        f"Cannot read a source of type {type(frame).__name__}. Pass paths, one Polars, pandas or "
        "Arrow frame, a DuckDB relation, or a table name with connection=."
    )
