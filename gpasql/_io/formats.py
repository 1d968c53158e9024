"""Tells a file's format from its first bytes, and converts it to Parquet."""

import glob
import re
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from gpasql._core.errors import GpaError
from gpasql._core.variables import Variables
from gpasql._core.write_sql import string
from gpasql._io import database
from gpasql._io.csv import dialect, strays, text
from gpasql._io.csv.splitting import TextCells

_JSON = re.compile(r'\s*(\{\s*"|\[\s*\{)')
_EXCEL = "Save the sheet as CSV, or pass polars.read_excel(path) in Python."
_DATABASE = "In Python, pass a table's name with connection=, or export the table as Parquet."
#: Where a format's mark starts, the mark, the format's name, and the way in.
_REFUSED = (
    (0, b"PK\3\4", "a zip archive", "Unpack it, and name the files inside."),
    (0, b"\xd0\xcf\x11\xe0", "an Excel workbook", _EXCEL),
    (8, b"DUCK", "a DuckDB database", _DATABASE),
    (0, b"SQLite format", "an SQLite database", _DATABASE),
)


def convert(
    path: Path, origin: str, target: Path, variables: Variables, whole: bool, alone: bool
) -> tuple[Path, TextCells | None] | None:
    """A Parquet file with the rows and, for text, its cells. None if the file is empty."""
    with dialect.reading(origin), dialect.unpacked(path) as stream:
        head = stream.read(4096)
    for start, mark, name, remedy in _REFUSED:
        if head.startswith(mark, start):
            if mark.startswith(b"PK") and (
                b"xl/" in head or origin.lower().endswith((".xlsx", ".xlsm"))
            ):
                name, remedy = "an Excel workbook", _EXCEL
            raise GpaError(f"{origin} is {name}, not Parquet or CSV. {remedy}")
    if head.startswith(b"PAR1"):
        return path, None
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        _from_arrow(path, origin, target, None if whole else variables)
    elif encoding := _json_encoding(path, head):
        _from_json(path, origin, encoding, target)
        strays.check_controls(target, path, origin, encoding, variables)
    else:
        cells = text.convert(path, origin, target, variables, alone)
        return (target, cells) if cells else None
    return target, None


def _from_arrow(path: Path, origin: str, target: Path, variables: Variables | None) -> None:
    with dialect.reading(origin), pa.OSFile(str(path)) as stream:
        is_file = stream.read_at(6, 0) == b"ARROW1"
        stream.seek(0)
        reader = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)
        batches = map(reader.get_batch, range(reader.num_record_batches)) if is_file else reader
        # Columns that are not used stay as names, for messages to list.
        used = [not variables or variables.uses(column.name) for column in reader.schema]
        fields = (
            column if is_used else pa.field(column.name, pa.null())
            for column, is_used in zip(reader.schema, used, strict=True)
        )
        with pq.ParquetWriter(
            target, pa.schema(fields, reader.schema.metadata), compression="none"
        ) as writer:
            for batch in batches:
                columns = [
                    column if is_used else pa.nulls(len(column))
                    for column, is_used in zip(batch.columns, used, strict=True)
                ]
                writer.write_batch(pa.record_batch(columns, schema=writer.schema))


def _json_encoding(path: Path, head: bytes) -> str | None:
    """None if the file is not JSON."""
    encoding = next(iter(dialect.encodings(path)), dialect.UTF8)
    return encoding if _JSON.match(head.decode(encoding, errors="replace")) else None


def _from_json(path: Path, origin: str, encoding: str, target: Path) -> None:
    if encoding != dialect.UTF8:
        copy = target.with_suffix(".json")
        try:
            dialect.transcribe(path, dialect.Dialect(encoding, ",", (), 0), copy)
        except UnicodeError as error:
            raise GpaError(f"Cannot read {origin}: {error}. Save it as UTF-8.") from None
        path = copy
    compression = string(dialect.compression(path) or "none")
    options = f"sample_size = -1, hive_partitioning = false, compression = {compression}"
    rows = f"read_json({string(glob.escape(str(path)))}, {options})"
    try:
        with database.private() as connection:
            connection.execute(f"COPY (FROM {rows}) TO {string(str(target))} (FORMAT parquet)")
    except duckdb.Error as error:
        raise database.explained(
            error, f"Cannot read {origin} as JSON", "Give each line one object."
        ) from None
