"""The tasks that run on the workers of Dask or Spark. They take and return only small things."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from gpasql._core.errors import GpaError, GpaWarning
from gpasql._core.variables import Variables
from gpasql._engine.binding import Binding
from gpasql._engine.reader import FileSet
from gpasql._engine.reducing import Reduce
from gpasql._engine.source import Source
from gpasql._io import database, hive, paths, tables
from gpasql._io.files import footers, parsed_keys
from gpasql._io.parquet import File, stamp

ALL_EMPTY = "The data has no usable row: every file is empty. Check the path."


@dataclass(frozen=True)
class Partition:
    """A file as one machine sees it, with a hash of parts of it."""

    file: File
    sample: str


@dataclass(frozen=True)
class Holdings:
    """What one machine has of a source."""

    matched: frozenset[str]
    partitions: list[Partition]
    binding: Binding | None
    warnings: list[str]


def holdings(patterns: Sequence[str], variables: Variables) -> Holdings:
    """List and check the files that the patterns name on this machine."""
    places, matched = tables.live(patterns)
    for place in places:
        if place == paths.STDIN or not paths.is_parquet(place):
            raise GpaError(f"A cluster reads Parquet files, and {place} is not one. Convert it.")
    files = [file for file in footers(places, variables) if file and file.rows]
    with database.private(threads=1) as connection, warnings.catch_warnings(record=True) as caught:
        file_sets = FileSet.split(files, parsed_keys(files, variables), variables, ordered=False)
        binding = Source(connection, file_sets).bind(variables) if files else None
    said = [str(warning.message) for warning in caught if warning.category is GpaWarning]
    partitions = [Partition(file, file.sample()) for file in files]
    return Holdings(frozenset(matched), partitions, binding, said)


def fingerprint(partition: Partition) -> str:
    _check_unchanged(partition.file)
    return partition.file.fingerprint()


def _check_unchanged(file: File) -> None:
    try:
        unchanged = stamp(file.path) == file.stamp
    except OSError as error:
        raise GpaError(
            f"Partition {file.path} can no longer be read: {error.strerror}. Restore it and rerun."
        ) from None
    if not unchanged:
        raise GpaError(f"Partition {file.path} changed during the fit. Rerun once it is written.")


def query(
    partition: Partition,
    number: int,
    keys: hive.Parsed,
    binding: Binding,
    sql: str,
    numbered: bool,
    reduce: Reduce | None,
    threads: int,
) -> bytes:
    """Run a query on one partition, and return its result as Arrow bytes."""
    _check_unchanged(partition.file)
    with database.private(threads) as connection:
        file_set = FileSet([partition.file], [number], keys, binding.variables)
        source = Source(connection, [file_set], casts=binding.casts)
        result = next(source.query(sql, "Scanning", numbered, reduce=reduce))
    return packed(result)


def packed(result: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    result.write_ipc_stream(buffer)
    return buffer.getvalue()
