"""One Parquet file: what its footer says, what identifies it, and its rows as Arrow."""

import hashlib
import io
import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from gpasql._core import remote
from gpasql._core.errors import GpaError
from gpasql._core.storage import is_saved, open_input
from gpasql._core.units import ARROW_UNITS
from gpasql._io.csv.splitting import TextCells
from gpasql._io.hive import NULL, HiveKeys
from gpasql._io.paths import missing

_PROBES = 16
_PROBE_BYTES = 16_384
_UNITS = {"milliseconds": "ms", "microseconds": "us", "nanoseconds": "ns"}


@dataclass(frozen=True)
class File:
    """One partition. `path` is the Parquet to read, and `origin` is what the user named."""

    path: str
    origin: str
    schema: pa.Schema
    rows: int
    keys: HiveKeys
    #: The range of each x, and then of y, in each row group, by the footer. Never relied on.
    hints: tuple[tuple[tuple[float, float], ...], ...]
    #: The size and the time of change, which tell whether it is still the same file.
    stamp: tuple[int, int]
    #: An object's ETag, which changes even if it is replaced within the second by one of its size.
    etag: bytes | None = None
    #: For text, its cells as they were typed. `path` holds only the columns in use.
    cells: TextCells | None = field(default=None, compare=False)

    @property
    def added_keys(self) -> HiveKeys:
        """A column inside the file wins over a key."""
        inside = {
            name.casefold() for name in (self.cells.names if self.cells else self.schema.names)
        }
        return tuple((key, text) for key, text in self.keys if key.casefold() not in inside)

    @property
    def _content(self) -> str:
        """The named file, unless that was a pipe or has been fetched."""
        is_there = not remote.is_url(self.origin) and Path(self.origin).is_file()
        return self.origin if is_there else self.path

    def sample(self) -> str:
        """A hash of the Hive keys and of parts of the content. Files that differ may share it."""
        if remote.is_url(self._content):
            footer = io.BytesIO()
            self._fetched_footer.write_metadata_file(footer)
            return hashlib.blake2b(
                repr(self.keys).encode() + footer.getvalue(), digest_size=8
            ).hexdigest()
        size = Path(self._content).stat().st_size
        # Version 1 sketches hold this very hash, so its recipe must stay.
        keys = tuple((key, None if text == NULL else text) for key, text in self.keys)
        digest = hashlib.blake2b(repr((size, self.rows, keys)).encode(), digest_size=8)
        step = max(_PROBE_BYTES, size // _PROBES)
        with Path(self._content).open("rb") as stream:
            for offset in (*range(0, size, step), max(0, size - _PROBE_BYTES)):
                stream.seek(offset)
                digest.update(stream.read(_PROBE_BYTES))
        return digest.hexdigest()

    def fingerprint(self) -> str:
        """`sample`, and a checksum of every byte. An object is known by its address and stamp."""
        checksum = zlib.crc32(repr(self.keys).encode())
        if remote.is_url(self._content):
            return f"{self.sample()}:{zlib.crc32(repr((self.path, self.stamp)).encode()):08x}"
        with Path(self._content).open("rb") as stream:
            while block := stream.read(2**20):
                checksum = zlib.crc32(block, checksum)
        return f"{self.sample()}:{checksum:08x}"

    @contextmanager
    def reader(self) -> Iterator[pq.ParquetFile]:
        is_remote = remote.is_url(self.path)
        with (
            remote.reaching(self.origin) if is_remote else _readable(self.origin),
            open_input(self.path) as stream,
        ):
            if not is_remote:
                yield _opened(stream, _footer(stream)[0])
                return
            self._check_unchanged(stream)
            try:
                yield _opened(stream, self._fetched_footer, pre_buffer=True)
            except (OSError, pa.ArrowException):
                with suppress(OSError), open_input(self.path) as now:  # it would explain the error
                    self._check_unchanged(now)
                raise
            with open_input(self.path) as now:
                self._check_unchanged(now)

    @property
    def row_groups(self) -> int:
        return int(self._fetched_footer.num_row_groups)

    @property
    def first_rows(self) -> list[int]:
        """The number of the first row in each of an object's row groups."""
        sizes = (self._fetched_footer.row_group(i).num_rows for i in range(self.row_groups))
        return list(itertools.accumulate(sizes, initial=0))[:-1]

    def extremes(self, column: pa.Field, greatest: bool) -> pa.Array:
        """The least or greatest value in each of an object's row groups, or null if unknown."""
        ends = []
        for statistics in _statistics(self._fetched_footer, column.name):
            try:
                ends.append(_end(statistics, greatest, column.type))
            except (pa.ArrowException, TypeError, ValueError, OverflowError):
                ends.append(pa.scalar(None, column.type))
        return pa.array(ends, column.type) if ends else pa.nulls(self.row_groups, column.type)

    @property
    def _fetched_footer(self) -> pq.FileMetaData:
        return _remote_footer(self.path, self.stamp, self.etag)

    def _check_unchanged(self, stream: pa.NativeFile) -> None:
        if (stream.size(), _etag(stream)) != (self.stamp[0], self.etag):
            raise GpaError(
                f"{self.origin} changed while it was being read. Rerun once it is written."
            )


def stamp(place: str) -> tuple[int, int]:
    if not remote.is_url(place):
        status = Path(place).stat()
        return status.st_size, status.st_mtime_ns
    system, path = remote.locate(place)
    with remote.reaching(place):
        info = system.get_file_info(path)
    if info.type == fs.FileType.NotFound:
        raise missing(place)
    return info.size or 0, info.mtime_ns or 0


def inspect(
    path: str, origin: str, keys: HiveKeys, covariates: Sequence[str | None]
) -> File | None:
    """Read a file's footer. A saved model or sketch gives None."""
    with _readable(origin):
        stamped, etag, is_whole = stamp(path), None, True
        if remote.is_url(path):
            with remote.reaching(path), open_input(path) as stream:
                etag = _etag(stream)
            footer = _remote_footer(path, stamped, etag)
        else:
            with open_input(path) as stream:
                footer, is_whole = _footer(stream)
        schema = footer.schema.to_arrow_schema()
        if any(footer.schema.column(i).physical_type == "INT96" for i in range(footer.num_columns)):
            schema = _opened(pa.BufferReader(b""), footer).schema_arrow
        if not is_whole:  # Polars wrote it, and can still say which columns are times
            times = {
                name: kind
                for name, kind in pl.read_parquet_schema(path).items()
                if kind.is_temporal()
            }
            for time in pl.DataFrame(schema=times).to_arrow().schema:
                schema = schema.set(schema.get_field_index(time.name), time)
    if is_saved(footer):
        return None
    return File(
        path,
        origin,
        schema,
        footer.num_rows,
        keys,
        tuple(_ranges(footer, schema, name) for name in covariates),
        stamped,
        etag,
    )


def _opened(
    stream: pa.NativeFile, footer: pq.FileMetaData, pre_buffer: bool = False
) -> pq.ParquetFile:
    """Spark's INT96 timestamps reach the year 9999, and in nanoseconds would wrap around."""
    return pq.ParquetFile(
        stream, metadata=footer, pre_buffer=pre_buffer, coerce_int96_timestamp_unit="us"
    )


def _etag(stream: pa.NativeFile) -> bytes | None:
    metadata: dict[str, bytes] = stream.metadata()
    return metadata.get("ETag") or metadata.get("etag")


@contextmanager
def _readable(origin: str) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        raise GpaError(
            f"Cannot read {origin}: it is truncated, damaged or not Parquet ({error}). "
            "Replace it, or move it out of the source."
        ) from None


def _footer(stream: pa.NativeFile) -> tuple[pq.FileMetaData, bool]:
    """The footer, and whether it has the Arrow types that were stored in it."""
    try:
        return pq.read_metadata(stream), True
    except (
        pa.ArrowNotImplementedError
    ):  # one type that Arrow lacks, such as Int128, spoils them all
        length = 8 + int.from_bytes(stream.read_at(4, stream.size() - 8), "little")
        tail = stream.read_at(length, stream.size() - length).replace(
            b"ARROW:schema", b"ARROW:hidden"
        )
        return pq.read_metadata(pa.BufferReader(b"PAR1" + tail)), False


@lru_cache(maxsize=4096)
def _remote_footer(url: str, stamp: tuple[int, int], etag: bytes | None) -> pq.FileMetaData:
    with remote.reaching(url), open_input(url) as stream:
        try:
            return _footer(stream)[0]
        except pa.ArrowInvalid:
            with _readable(url):
                raise


def _statistics(footer: pq.FileMetaData, column: str) -> list[pq.Statistics | None]:
    """A column's, for each row group. There are none if it is nested or its name is ambiguous."""
    paths = [footer.schema.column(i).path.casefold() for i in range(footer.num_columns)]
    if paths.count(column.casefold()) != 1:
        return []
    place = paths.index(column.casefold())
    return [footer.row_group(i).column(place).statistics for i in range(footer.num_row_groups)]


def _end(statistics: pq.Statistics | None, greatest: bool, kind: pa.DataType) -> pa.Scalar:
    if statistics is None or not statistics.has_min_max or pa.types.is_duration(kind):
        return pa.scalar(None, kind)
    if statistics.logical_type.type == "TIMESTAMP":  # Python's own times hold no nanoseconds
        unit = next(unit for name, unit in _UNITS.items() if name in str(statistics.logical_type))
        raw = statistics.max_raw if greatest else statistics.min_raw
        return pa.scalar(raw, pa.timestamp(unit, kind.tz)).cast(kind)
    end = statistics.max if greatest else statistics.min
    return pa.scalar(end if end == end else None, kind)


def _ranges(
    footer: pq.FileMetaData, schema: pa.Schema, column: str | None
) -> tuple[tuple[float, float], ...]:
    if column is None:
        return ()
    if any(
        pa.types.is_duration(stored.type)
        for stored in schema
        if stored.name.casefold() == column.casefold()
    ):
        return ()
    ranges = []
    for statistics in _statistics(footer, column):
        if statistics is None or not statistics.has_min_max:
            return ()
        logical = statistics.logical_type
        if logical.type in ("DATE", "TIMESTAMP"):
            sizes = (ARROW_UNITS[unit] for name, unit in _UNITS.items() if name in str(logical))
            unit = next(sizes, 86400e6)
            ends = round(statistics.min_raw * unit), round(statistics.max_raw * unit)
        elif logical.type in ("NONE", "INT", "DECIMAL"):
            try:
                ends = statistics.min, statistics.max
            except pa.ArrowNotImplementedError:  # as for narrow decimals in PyArrow 22
                return ()
        else:
            return ()
        if not all(isinstance(end, int | float | Decimal) and math.isfinite(end) for end in ends):
            return ()
        ranges.append((float(ends[0]), float(ends[1])))
    return tuple(ranges)
