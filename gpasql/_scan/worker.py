"""The tasks that run on a cluster's workers. They take and return only small things."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gpasql._core.errors import GpaError
from gpasql._core.variables import Variables
from gpasql._scan import database
from gpasql._scan.binding import Binding
from gpasql._scan.source import Source
from gpasql._source import paths
from gpasql._source.files import covariate
from gpasql._source.parquet import File, inspect, key_types


@dataclass(frozen=True)
class Partition:
    """A file as one machine sees it."""

    file: File
    fingerprint: str


@dataclass(frozen=True)
class Holdings:
    """What one machine has of a source."""

    matched: frozenset[str]
    partitions: list[Partition]
    binding: Binding | None


def holdings(patterns: Sequence[str], variables: Variables) -> Holdings:
    """List and check the files that the patterns name on this machine."""
    found = {pattern: paths.matching(pattern) for pattern in patterns}
    files = []
    for path in paths.distinct([path for matches in found.values() for path in matches]):
        if not paths.is_parquet(path):
            raise GpaError(f"A cluster reads Parquet files, and {path} is not one. Convert it.")
        file = inspect(path, path, covariate(variables))
        if file and file.rows:
            files.append(file)
    with database.private(threads=1) as connection:
        binding = (
            Source.of_files(connection, files, key_types(files)).bind(variables) if files else None
        )
    matched = frozenset(pattern for pattern, matches in found.items() if matches)
    return Holdings(matched, [Partition(file, file.fingerprint()) for file in files], binding)


def query(
    partition: Partition,
    number: int,
    types: Mapping[str, str],
    sql: str,
    numbered: bool,
    threads: int,
) -> bytes:
    """Run a query on one partition, and return its result as Arrow bytes."""
    file = partition.file
    try:
        unchanged = file.fingerprint() == partition.fingerprint
    except OSError as error:
        raise GpaError(
            f"Partition {file.path} can no longer be read: {error.strerror}. Restore it and rerun."
        ) from None
    if not unchanged:
        raise GpaError(f"Partition {file.path} changed during the fit. Rerun once it is written.")
    with database.private(threads) as connection:
        source = Source.of_files(connection, [file], types, first=number)
        result = next(source.query(sql, "Scanning", numbered))
    buffer = io.BytesIO()
    result.write_ipc_stream(buffer)
    return buffer.getvalue()
