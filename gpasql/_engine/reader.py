"""The SQL that reads Parquet files as one table, with nothing rounded or shadowed."""

import glob
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from gpasql._core import remote
from gpasql._core.units import ARROW_UNITS
from gpasql._core.variables import Variables
from gpasql._core.write_sql import double, identifier, string
from gpasql._io import hive
from gpasql._io.arrow import Stream, microseconds_name, prefetched
from gpasql._io.parquet import File
from gpasql._io.spool import Spool

# Columns added to number the rows. Their names are ones that no table is likely to have.
PARTITION, ROW = '"gpasql partition"', '"gpasql row"'
_FILE = "gpasql file"
_VIRTUAL = {"file_index", "file_row_number"}
_KEY_TYPES = {
    pa.bool_(): "BOOLEAN",
    pa.int8(): "TINYINT",
    pa.int16(): "SMALLINT",
    pa.int32(): "INTEGER",
    pa.int64(): "BIGINT",
    pa.float32(): "FLOAT",
    pa.float64(): "DOUBLE",
    pa.date32(): "DATE",
    pa.timestamp("us"): "TIMESTAMP",
    pa.timestamp("us", "UTC"): "TIMESTAMPTZ",
}


@dataclass(frozen=True)
class FileSet:
    """Files with the same columns, read by one call, and the number of each among all files."""

    files: Sequence[File]
    numbers: Sequence[int]
    keys: hive.Parsed
    variables: Variables
    #: For objects: where their columns are kept once fetched, and the row groups not to fetch.
    spool: Spool | None = None
    skipped: frozenset[tuple[str, int]] = frozenset()

    @classmethod
    def split(
        cls,
        files: Sequence[File],
        keys: hive.Parsed,
        variables: Variables,
        ordered: bool,
    ) -> list[Self]:
        numbered = enumerate(files if ordered else sorted(files, key=reading_order))
        file_sets = (
            list(file_set)
            for _, file_set in itertools.groupby(numbered, lambda pair: _layout(pair[1]))
        )
        return [
            cls([file for _, file in file_set], [n for n, _ in file_set], keys, variables)
            for file_set in file_sets
        ]

    def only(self, kept: Collection[int]) -> Self:
        """Without the files whose numbers are not kept."""
        chosen = [i for i, number in enumerate(self.numbers) if number in kept]
        files, numbers = [self.files[i] for i in chosen], [self.numbers[i] for i in chosen]
        return replace(self, files=files, numbers=numbers)

    @property
    def is_remote(self) -> bool:
        return remote.is_url(self.files[0].path)

    @property
    def schema(self) -> pa.Schema:
        """The columns that DuckDB is shown. Of objects, only those in use are fetched."""
        schema = self.files[0].schema
        return (
            pa.schema(column for column in schema if self.variables.uses(column.name))
            if self.is_remote
            else schema
        )

    @property
    def added(self) -> list[str]:
        """The Hive keys in use."""
        return [key for key, _ in self.files[0].added_keys if self.variables.uses(key)]

    def select(
        self,
        register: Callable[[Stream], str],
        casts: Mapping[str, str] | None = None,
        numbered: bool = False,
    ) -> str:
        """A query for the rows. `casts` has types for some columns, by their folded names."""

        def as_common(name: str, sql: str) -> str:
            kind = (casts or {}).get(name.casefold())
            return f"({sql})::{kind}" if kind else sql

        changed = {
            name: as_common(name, identifier(name))
            for name in self.schema.names
            if name.casefold() in (casts or {})
        }
        durations, file, row = [], "file_index", "file_row_number"
        if self.is_remote:
            numbers = pa.schema({_FILE: pa.int64(), ROW.strip('"'): pa.int64()})
            source = register(
                Stream(pa.schema([*self.schema, *numbers]), lambda: prefetched(self._fetches()))
            )
            file, row, every = identifier(_FILE), ROW, f"* EXCLUDE ({identifier(_FILE)}, {ROW})"
        else:
            paths = ",\n        ".join(string(glob.escape(member.path)) for member in self.files)
            source, every = (
                f"read_parquet([\n        {paths}\n    ], hive_partitioning = false, can_have_nan "
                "= true)",
                "*",
            )
            for (
                column
            ) in self.schema:  # Parquet has no durations, and only Arrow's schema marks them
                if pa.types.is_duration(column.type) and self.variables.uses(column.name):
                    micros = f"{identifier(column.name)} * {double(ARROW_UNITS[column.type.unit])}"
                    changed[column.name] = f"to_microseconds(({micros})::BIGINT)"
                    durations.append(f"{micros} AS {identifier(microseconds_name(column.name))}")
            row = "row_number() OVER () - 1" if _shadows_numbering(self.files[0]) else row
        replaced = ", ".join(f"{sql} AS {identifier(name)}" for name, sql in changed.items())
        columns = [f"{every} REPLACE ({replaced})" if replaced else every, *durations]
        columns += [
            f"{as_common(key, self.key(key, file))} AS {identifier(key)}" for key in self.added
        ]
        if numbered:
            columns += [
                f"{_by_file(list(map(str, self.numbers)), file)} AS {PARTITION}",
                f"{row} AS {ROW}",
            ]
        return f"SELECT {', '.join(columns)}\n    FROM {source}"

    def key(self, key: str, file: str) -> str:
        """SQL for a Hive key, given the SQL for a file's place in the set."""
        kind, parsed = self.keys[key]
        values = (parsed[dict(member.keys)[key]] for member in self.files)
        literals = ["NULL" if value is None else string(str(value)) for value in values]
        if kind == pa.null():
            return "NULL"
        sql_type = _KEY_TYPES.get(kind, "VARCHAR")
        if pa.types.is_decimal(kind):
            sql_type = f"DECIMAL({kind.precision}, {kind.scale})"
        return _by_file([f"{literal}::{sql_type}" for literal in literals], file)

    def _fetches(self) -> Iterator[Callable[[], pa.Table]]:
        names = self.schema.names

        def fetch(file: File, group: int) -> pa.Table:
            with file.reader() as reader:
                return reader.read_row_group(group, names, use_threads=False).select(names)

        def numbered(place: int, group: int, first_row: int) -> pa.Table:
            file = self.files[place]
            fetch_group = partial(fetch, file, group)
            table = self.spool.get((file.path, group), fetch_group) if self.spool else fetch_group()
            rows = np.arange(first_row, first_row + table.num_rows)
            return pa.table(
                [*table.columns, np.full(len(rows), place), rows], [*names, _FILE, ROW.strip('"')]
            )

        for place, file in enumerate(self.files):
            for group, first_row in enumerate(file.first_rows):
                if (file.path, group) not in self.skipped:
                    yield partial(numbered, place, group, first_row)


def reading_order(file: File) -> tuple[tuple[tuple[str, ...], ...], str]:
    """Like files together, by name. Random samples depend on this order, so all engines use it."""
    return _layout(file), file.origin


def _by_file(values: list[str], file: str) -> str:
    return values[0] if len(set(values)) == 1 else f"[{', '.join(values)}][{file}::BIGINT + 1]"


def _shadows_numbering(file: File) -> bool:
    return not _VIRTUAL.isdisjoint(name.casefold() for name in file.schema.names)


def _layout(file: File) -> tuple[tuple[str, ...], ...]:
    """Files that agree on this can be read together."""
    alone: tuple[str, ...] = ()
    if _shadows_numbering(file):
        alone = (file.path,)
    elif remote.is_url(file.path):
        alone = ("remote",)
    keys = tuple(key for key, _ in file.added_keys)
    return tuple(file.schema.names), tuple(map(str, file.schema.types)), keys, alone
