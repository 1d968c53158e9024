"""The SQL that reads a list of Parquet files as one table, with nothing rounded or shadowed."""

import glob
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from gpasql._core.sqltext import identifier, string
from gpasql._source.parquet import File

# Columns added to number the rows. Their names are ones that no table is likely to have.
PARTITION, ROW = '"gpasql partition"', '"gpasql row"'
_VIRTUAL = {"file_index", "file_row_number"}


@dataclass(frozen=True)
class Run:
    """Files with the same columns, read by one call. `first` numbers the first of them."""

    files: Sequence[File]
    first: int
    key_types: Mapping[str, str]

    @classmethod
    def split(
        cls, files: Sequence[File], key_types: Mapping[str, str], first: int, ordered: bool
    ) -> list[Self]:
        runs = []
        for _, alike in itertools.groupby(
            files if ordered else sorted(files, key=reading_order), _layout
        ):
            runs.append(cls(list(alike), first, key_types))
            first += len(runs[-1].files)
        return runs

    def select(self, widened: Sequence[str] = (), numbered: bool = False) -> str:
        """A query for the rows. `widened` columns become DOUBLE."""
        file = self.files[0]
        casts = ", ".join(f"{name}::DOUBLE AS {name}" for name in map(identifier, widened))
        columns = [f"* REPLACE ({casts})" if casts else "*"]
        keys = _added_keys(file)
        hive = "hive_partitioning = false"
        if _keys_are_in_path(file):
            if keys:
                types = ", ".join(f"{string(key)}: '{self.key_types[key]}'" for key in keys)
                hive = f"hive_partitioning = true, hive_types = {{{types}}}"
        else:
            for key in keys:
                value = dict(file.keys)[key]
                literal = "NULL" if value is None else string(value)
                columns.append(f"{literal}::{self.key_types[key]} AS {identifier(key)}")
        if numbered and _shadows_numbering(file):
            columns += [f"{self.first} AS {PARTITION}", f"row_number() OVER () - 1 AS {ROW}"]
        elif numbered:
            columns += [f"file_index + {self.first} AS {PARTITION}", f"file_row_number AS {ROW}"]
        paths = ",\n        ".join(string(glob.escape(str(file.path))) for file in self.files)
        return (
            f"SELECT {', '.join(columns)}\n    FROM read_parquet([\n        {paths}\n    ], {hive})"
        )


def reading_order(file: File) -> tuple[tuple[tuple[str, ...], ...], str]:
    """Like files together, by name. Random samples depend on this order, so all engines use it."""
    return _layout(file), str(file.origin)


def _added_keys(file: File) -> list[str]:
    """The Hive keys to add as columns. A column inside the file wins over a key."""
    inside = {name.casefold() for name in file.columns}
    return [key for key, _ in file.keys if key.casefold() not in inside]


def _keys_are_in_path(file: File) -> bool:
    """Whether DuckDB can be left to read the keys, which lets it skip files that `where` excludes.

    It takes every key or none, and lets a key hide a column.
    """
    added = _added_keys(file)
    plain = all(key.isidentifier() for key in added) and "?" not in str(file.path)
    return not added or (len(added) == len(file.keys) and file.path == file.origin and plain)


def _shadows_numbering(file: File) -> bool:
    return not _VIRTUAL.isdisjoint(name.casefold() for name in file.columns)


def _layout(file: File) -> tuple[tuple[str, ...], ...]:
    """Files that agree on this can be read together."""
    in_path = _keys_are_in_path(file)
    keys = tuple(key if in_path else f"{key}={value!r}" for key, value in file.keys)
    alone = (str(file.path),) if _shadows_numbering(file) else ()
    return file.columns, file.types, keys, alone
