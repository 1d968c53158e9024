"""Any source as one table named `source`, which queries can read."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import duckdb
import polars as pl
import pyarrow as pa

from gpasql._core import progress
from gpasql._core.errors import GpaError
from gpasql._core.sqltext import identifier
from gpasql._core.variables import Variables
from gpasql._scan import database
from gpasql._scan.binding import Binding, View, bind, is_number, is_whole
from gpasql._scan.database import Connection, Relation, explained
from gpasql._scan.reader import PARTITION, ROW, Run
from gpasql._source.parquet import File

_BATCH_ROWS = 131_072
# While a query is bound, this name hides any table of the caller's that shares it.
_INPUT = "gpasql input"


@dataclass(frozen=True)
class Source:
    """Either runs of files or a relation. `connection` is None for the caller's relation."""

    connection: Connection | None
    runs: Sequence[Run] = ()
    table: View | None = None
    is_borrowed: bool = False

    @classmethod
    def of_files(
        cls,
        connection: Connection,
        files: Sequence[File],
        types: Mapping[str, str],
        *,
        first: int = 0,
        ordered: bool = False,
        is_borrowed: bool = False,
    ) -> "Source":
        return cls(connection, Run.split(files, types, first, ordered), is_borrowed=is_borrowed)

    @property
    def files(self) -> list[File]:
        return [file for run in self.runs for file in run.files]

    @cached_property
    def views(self) -> list[View]:
        """One for each distinct layout of columns."""
        if self.table:
            return [self.table]
        views = []
        for run in self.runs:
            file = run.files[0]
            try:
                relation = self._sql(run.select())
            except duckdb.Error as error:
                raise explained(error, f"Cannot read {file.origin}", "Replace it.") from None
            names = [*file.columns, *relation.columns[len(file.columns) :]]
            views.append(View(str(file.origin), names, relation))
        return views

    @property
    def names(self) -> list[str]:
        """The columns as the user spells them, if all parts agree. Else empty."""
        first, *rest = (list(view.names) for view in self.views)
        return first if all(names == first for names in rest) else []

    def bind(self, variables: Variables) -> Binding:
        with self._turn():
            return bind(variables, self.views)

    def query(self, sql: str, step: str, numbered: bool = False) -> Iterator[pl.DataFrame]:
        """Run a query that starts with WITH. One machine gives the result in one part."""
        own = None if self.is_borrowed else self.connection
        try:
            with self._turn(), database.watching(own, step):
                result = self._relation(sql, numbered).pl()
        except duckdb.Error as error:
            raise self._failure(error, sql, numbered) from None
        yield result

    def peek(self, sql: str) -> pl.DataFrame:
        """Run a query whose LIMIT lets it stop at the first rows."""
        return next(self.query(sql, "Looking at the first rows"))

    def fingerprints(self) -> list[str]:
        return [file.fingerprint() for file in self.files if file.rows]

    def notes(self) -> list[str]:
        """One machine has nothing to add to a summary."""
        return []

    def stream(self, sql: str) -> Generator[pa.RecordBatch]:
        """The rows of a query in order, in batches. There is at least one, to carry the types."""
        try:
            with self._turn(), self._relation(sql, False).to_arrow_reader(_BATCH_ROWS) as reader:
                empty = True
                for batch in reader:
                    empty = False
                    yield batch
                if empty:
                    yield pa.RecordBatch.from_pylist([], reader.schema)
        except (duckdb.Error, OSError, pa.ArrowException) as error:
            raise self._failure(error, sql, False) from None

    def _turn(self) -> AbstractContextManager[object]:
        return database.borrowed if self.is_borrowed else nullcontext()

    def _sql(self, text: str) -> Relation:
        assert self.connection is not None  # only a relation comes without one
        return self.connection.sql(text)

    def _relation(self, sql: str, numbered: bool) -> Relation:
        if self.table:
            numbers = f", 0 AS {PARTITION}, row_number() OVER () - 1 AS {ROW}" * numbered
            select = f"SELECT *{numbers} FROM {identifier(_INPUT)}"
        else:
            select = "\n    UNION ALL BY NAME\n    ".join(
                run.select(
                    [c for c in view.relation.columns if c.casefold() in self._mixed], numbered
                )
                for run, view in zip(self.runs, self.views, strict=True)
            )
        text = f"WITH source AS (\n    {select}\n),\n{sql.removeprefix('WITH ')}"
        progress.statements.debug("%s;", text)
        if self.table:
            return cast(Relation, self.table.relation.query(_INPUT, text))
        return self._sql(text)

    @cached_property
    def _mixed(self) -> set[str]:
        """Columns whose numeric types differ between files, so that a union might round them."""
        seen: dict[str, dict[str, Any]] = {}
        for view in self.views:
            for name, kind in zip(view.relation.columns, view.relation.types, strict=True):
                seen.setdefault(name.casefold(), {})[str(kind)] = kind
        return {
            name
            for name, kinds in seen.items()
            if len(kinds) > 1
            and all(map(is_number, kinds.values()))
            and not all(map(is_whole, kinds.values()))
        }

    def _failure(self, error: Exception, sql: str, numbered: bool) -> GpaError:
        """An error that names the file at fault, which DuckDB's does not always do."""
        remedy = "Check the data and any SQL expression."
        if len(self.files) > 1 and not self.is_borrowed and self.connection:
            for file in self.files:
                alone = Source.of_files(self.connection, [file], self.runs[0].key_types)
                try:
                    alone._relation(sql, numbered).aggregate("max(hash(*COLUMNS(*)))").fetchall()
                except duckdb.Error as own:
                    return explained(own, f"Cannot scan {file.origin}", remedy)
        place = self.files[0].origin if len(self.files) == 1 else "the source"
        return explained(error, f"Cannot scan {place}", remedy)
