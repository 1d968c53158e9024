"""Any source as one table named `source`, which queries can read."""

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast
from uuid import uuid4

import duckdb
import polars as pl
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from gpasql._core import progress
from gpasql._core.errors import GpaError
from gpasql._core.variables import Variables
from gpasql._core.write_sql import identifier
from gpasql._engine.binding import Binding, View, bind, is_number, is_whole
from gpasql._engine.pruning import pruned
from gpasql._engine.reader import PARTITION, ROW, FileSet
from gpasql._engine.reducing import REDUCED_ROWS, Reduce, reduced
from gpasql._io import database
from gpasql._io.arrow import BATCH_ROWS, Stream
from gpasql._io.database import Connection, Relation, explained
from gpasql._io.parquet import File

# While a query is bound, this name hides any table of the caller's that shares it.
_INPUT = "gpasql input"


@dataclass
class Source:
    """Either sets of files or a relation. `connection` is None for the caller's relation."""

    connection: Connection | None
    file_sets: Sequence[FileSet] = ()
    table: View | None = None
    is_borrowed: bool = False
    #: Whether the caller defined the rows by a query, whose meaning their settings are part of.
    is_query: bool = False
    #: The Arrow streams that queries read, if any.
    streams: list[Stream] = field(default_factory=list)
    #: How many rows a source with no files has, if that is known.
    size: float = math.inf
    #: The number of a relation among the partitions of a larger table.
    partition: int = 0
    #: As in `Binding`, which sets them. A worker is told those of all files, and reads one.
    casts: Mapping[str, str] = field(default_factory=dict)
    _where: str | None = None
    _views: ExitStack = field(default_factory=ExitStack)

    def __post_init__(self) -> None:
        # A query by name is bound once, and one on a relation three times. The caller's
        # connection must be left as it was, so only ours gets the name.
        if self.table and self.connection and not self.is_borrowed:
            self.connection.register(_INPUT, self.table.relation)

    @property
    def files(self) -> list[File]:
        return [file for file_set in self.file_sets for file in file_set.files]

    def _bound_views(self) -> list[View]:
        """One for each distinct layout of columns."""
        if self.table:
            return [self.table]
        views = []
        for file_set in self.file_sets:
            file = file_set.files[0]
            try:
                relation = self._sql(file_set.select(self._register))
            except duckdb.Error as error:
                raise explained(error, f"Cannot read {file.origin}", "Replace it.") from None
            names = [*file_set.schema.names, *relation.columns[len(file_set.schema) :]]
            every = [
                *(file.cells.names if file.cells else file.schema.names),
                *dict(file.added_keys),
            ]
            views.append(
                View(
                    file.origin,
                    names,
                    relation,
                    file_set.schema,
                    [n for n in every if n not in names],
                )
            )
        return views

    def bind(self, variables: Variables) -> Binding:
        with self._turn():
            views = self._bound_views()
            binding, self.casts = bind(variables, views), _common_types(views, variables)
        self._where = binding.where
        return replace(binding, casts=self.casts)

    def query(
        self,
        sql: str,
        step: str,
        numbered: bool = False,
        combine: object = None,
        reduce: Reduce | None = None,
    ) -> Iterator[pl.DataFrame]:
        """Run a query that starts with WITH. One machine gives the result in one part."""
        private = None if self.is_borrowed else self.connection
        if private:
            database.expect_rows(private, sum(file.rows for file in self.files) or self.size)
        try:
            with self._turn(), database.watching(private, step):
                if reduce is None:
                    result = self._relation(sql, numbered).pl()
                else:
                    threads = database.thread_count(self.connection)
                    result = reduced(reduce, self._batches(sql, numbered), threads)
        except duckdb.Error as error:
            raise self._failure(error, sql, numbered) from None
        yield result

    def _batches(self, sql: str, numbered: bool) -> Iterator[pa.RecordBatch]:
        try:
            with self._relation(sql, numbered).to_arrow_reader(REDUCED_ROWS) as reader:
                yield from reader
        except (OSError, pa.ArrowException) as error:  # DuckDB's errors come through Arrow
            raise self._failure(error, sql, numbered) from None

    def peek(self, sql: str) -> pl.DataFrame:
        """Run a query whose LIMIT lets it stop at the first rows."""
        return next(self.query(sql, "Looking at the first rows"))

    def fingerprints(self) -> list[str]:
        with ThreadPoolExecutor() as pool:
            return list(pool.map(File.fingerprint, (file for file in self.files if file.rows)))

    def notes(self) -> list[str]:
        """One machine has nothing to add to a summary."""
        return []

    def stream(self, sql: str) -> Generator[pa.RecordBatch]:
        """The rows of a query in order, in batches. There is at least one, to carry the types."""
        try:
            with self._turn(), self._relation(sql, False).to_arrow_reader(BATCH_ROWS) as reader:
                empty = True
                for batch in reader:
                    empty = False
                    yield batch
                if empty:
                    yield pa.RecordBatch.from_pylist([], reader.schema)
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            raise self._failure(error, sql, False) from None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Queries on the caller's connection run one at a time, and leave nothing behind."""
        with ExitStack() as stack:
            stack.enter_context(database.interruptible(self.connection))
            if self.is_borrowed:
                stack.enter_context(database.borrowed)
                if self.connection and not self.is_query:
                    stack.enter_context(database.usual_settings(self.connection))
                if self.connection and self.file_sets:
                    stack.enter_context(database.distrusting_footers(self.connection))
            stack.enter_context(self._views)
            yield

    def _register(self, stream: Stream) -> str:
        assert self.connection is not None
        name = f"gpasql objects {uuid4().hex[:8]}"
        self.connection.register(name, stream)
        self._views.callback(database.unregister, self.connection, name)
        self.streams.append(stream)
        return identifier(name)

    def _sql(self, text: str) -> Relation:
        assert self.connection is not None  # only a relation comes without one
        return self.connection.sql(text)

    @cached_property
    def _read(self) -> list[FileSet]:
        return [
            pruned(file_set, self._where, self.casts, self.is_borrowed) if self._where else file_set
            for file_set in self.file_sets
        ]

    def _relation(self, sql: str, numbered: bool) -> Relation:
        if self.table:
            numbers = ""
            if numbered:
                numbers = f", {self.partition} AS {PARTITION}, row_number() OVER () - 1 AS {ROW}"
            select = f"SELECT *{numbers} FROM {identifier(_INPUT)}"
        else:
            select = "\n    UNION ALL BY NAME\n    ".join(
                file_set.select(self._register, self.casts, numbered) for file_set in self._read
            )
        text = f"WITH source AS (\n    {select}\n),\n{sql.removeprefix('WITH ')}"
        progress.statements.debug("%s;", text)
        if self.table and self.is_borrowed:
            return cast(Relation, self.table.relation.query(_INPUT, text))
        return self._sql(text)

    def _failure(self, error: Exception, sql: str, numbered: bool) -> GpaError:
        """An error that names the file at fault, which DuckDB's does not always do."""
        remedy = "Check the data and any SQL expression."
        for failure in (stream.failure for stream in self.streams if stream.failure):
            return (
                failure
                if isinstance(failure, GpaError)
                else explained(failure, "Cannot read the frame", remedy)
            )
        if len(self.files) > 1 and not (self.is_borrowed or self.streams):
            for file_set in self.file_sets:
                for number, file in zip(file_set.numbers, file_set.files, strict=True):
                    alone = Source(self.connection, [file_set.only({number})], casts=self.casts)
                    try:
                        alone._relation(sql, numbered).aggregate(
                            "max(hash(*COLUMNS(*)))"
                        ).fetchall()
                    except duckdb.Error as file_error:
                        return explained(file_error, f"Cannot scan {file.origin}", remedy)
        place = self.files[0].origin if len(self.files) == 1 else "the source"
        return explained(error, f"Cannot scan {place}", remedy)


def _common_types(views: Sequence[View], variables: Variables) -> dict[str, str]:
    """For each column in use whose type differs between files, the one that holds them all."""
    seen: dict[str, dict[str, DuckDBPyType]] = {}
    for view in views if views[1:] else ():
        for name, kind in zip(view.names, view.relation.types, strict=True):
            if variables.uses(name):
                seen.setdefault(name.casefold(), {})[str(kind)] = kind
    return {name: _common_type([*kinds.values()]) for name, kinds in seen.items() if len(kinds) > 1}


def _common_type(kinds: list[DuckDBPyType]) -> str:
    if all(map(is_number, kinds)) and not all(map(is_whole, kinds)):
        return "DOUBLE"  # a union might round them to a FLOAT or a DECIMAL
    with database.private() as connection:
        return str(connection.sql(" UNION ALL ".join(f"SELECT NULL::{k}" for k in kinds)).types[0])
