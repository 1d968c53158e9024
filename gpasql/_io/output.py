"""Writes batches of rows as Parquet, CSV or TSV."""

import gzip
import io
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, cast

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from gpasql._core.errors import GpaError
from gpasql._core.storage import PathLike, replacing
from gpasql._core.units import ARROW_UNITS
from gpasql._io import database
from gpasql._io.paths import PARQUET_SUFFIXES

Write = Callable[[pa.Table], None]
_DAY, _CALENDAR_DAYS = 86400e6, 250_000 * 365
_TEXT_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")


def is_parquet(output: PathLike | IO[bytes]) -> bool:
    return isinstance(output, str | os.PathLike) and os.fspath(output).lower().endswith(
        PARQUET_SUFFIXES
    )


@contextmanager
def writer(output: PathLike | IO[bytes]) -> Iterator[Write]:
    """A function that appends a batch. A file appears, whole, only when the block completes."""
    if not isinstance(output, str | os.PathLike):
        yield _text(output, ",")
        return
    name = Path(output).name.lower()
    if not name.endswith(PARQUET_SUFFIXES + _TEXT_SUFFIXES):
        raise GpaError(f"Cannot tell a format from {output}. End it in .parquet, .csv or .tsv.")
    with replacing(output) as draft, ExitStack() as stack:
        if name.endswith(PARQUET_SUFFIXES):
            yield _parquet(draft, stack)
            return
        stream = stack.enter_context(draft.open("wb"))
        if name.endswith(".gz"):
            zipped = gzip.GzipFile("", "wb", compresslevel=4, fileobj=stream)
            stream = cast(io.BufferedWriter, stack.enter_context(zipped))
        yield _text(stream, "\t" if name.removesuffix(".gz").endswith(".tsv") else ",")


def _parquet(path: Path, stack: ExitStack) -> Write:
    file = None

    def write(batch: pa.Table) -> None:
        nonlocal file
        if file is None:
            # Measurements rarely repeat, and trying a dictionary on them doubles the time.
            repeating = [
                field.name for field in batch.schema if not pa.types.is_floating(field.type)
            ]
            file = stack.enter_context(
                pq.ParquetWriter(path, batch.schema, use_dictionary=repeating)
            )
        file.write_table(batch)

    return write


def _is_endless(column: pa.ChunkedArray) -> bool:
    """Whether some date lies beyond Polars' calendar, as DuckDB's infinity does."""
    if not (pa.types.is_timestamp(column.type) or pa.types.is_date32(column.type)):
        return False
    numbers = pl.Series(column).to_physical().cast(pl.Float64).abs()
    per_day = _DAY / ARROW_UNITS[column.type.unit] if hasattr(column.type, "unit") else 1
    return bool((numbers >= min(_CALENDAR_DAYS * per_day, 2.0**63)).any())


def _writable(table: pa.Table) -> pa.Table:
    """With DuckDB's text for the types that CSV has no form for."""
    for i, kind in enumerate(table.schema.types):
        if pa.types.is_decimal256(kind):
            table = table.set_column(i, table.field(i).name, table.column(i).cast(pa.string()))
        elif (
            pa.types.is_nested(kind)
            or isinstance(kind, pa.BaseExtensionType)
            or "binary" in str(kind)
            or "duration" in str(kind)
            or _is_endless(table.column(i))
        ):
            with database.private() as connection:
                text = (
                    connection.from_arrow(pa.table({"own": table.column(i)}))
                    .project("own::VARCHAR")
                    .to_arrow_table()
                )
            table = table.set_column(i, table.field(i).name, text.column(0))
    return table


def _text(stream: IO[bytes], separator: str) -> Write:
    first = True

    def write(batch: pa.Table) -> None:
        nonlocal first
        try:
            text = io.BytesIO()
            pl.DataFrame(_writable(batch)).write_csv(
                text, separator=separator, include_header=first
            )
        except (pl.exceptions.PolarsError, pa.ArrowException) as error:
            raise GpaError(f"Cannot write these columns as CSV ({error}). Write Parquet.") from None
        stream.write(text.getbuffer())
        first = False

    return write
