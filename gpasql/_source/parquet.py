"""One Parquet file: what its footer says, what identifies it, and its rows as Arrow."""

import hashlib
import io
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from gpasql._core import remote
from gpasql._core.errors import GpaError
from gpasql._core.storage import is_saved, open_input
from gpasql._source.hive import NULL, Keys
from gpasql._source.splitting import Cells

_PROBES = 16
_PROBE_BYTES = 16_384
_MICROSECONDS = {"milliseconds": 1e3, "microseconds": 1.0, "nanoseconds": 1e-3}


@dataclass(frozen=True)
class File:
    """One partition. `path` is the Parquet to read, and `origin` is what the user named."""

    path: str
    origin: str
    schema: pa.Schema
    rows: int
    keys: Keys
    #: The range of each x, and then of y, in each row group, by the footer. Never relied on.
    hints: tuple[tuple[tuple[float, float], ...], ...]
    #: The size and the time of change, which tell whether it is still the same file.
    stamp: tuple[int, int]
    #: For text, its cells as they were typed. `path` holds only the columns in use.
    cells: Cells | None = field(default=None, compare=False)

    @property
    def added_keys(self) -> Keys:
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
            _remote_footer(self.path, self.stamp).write_metadata_file(footer)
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
            if is_remote and stream.size() != self.stamp[0]:
                raise GpaError(
                    f"{self.origin} changed while it was being read. Rerun once it is written."
                )
            footer = _remote_footer(self.path, self.stamp) if is_remote else _footer(stream)[0]
            yield pq.ParquetFile(stream, metadata=footer, pre_buffer=is_remote)

    @property
    def row_groups(self) -> int:
        return int(_remote_footer(self.path, self.stamp).num_row_groups)


def stamp(place: str) -> tuple[int, int]:
    if not remote.is_url(place):
        status = Path(place).stat()
        return status.st_size, status.st_mtime_ns
    system, path = remote.locate(place)
    with remote.reaching(place):
        info = system.get_file_info(path)
    return info.size or 0, info.mtime_ns or 0


def inspect(path: str, origin: str, keys: Keys, covariates: Sequence[str | None]) -> File | None:
    """Read a file's footer. A saved model or sketch gives None."""
    with _readable(origin):
        own, is_whole = stamp(path), True
        if remote.is_url(path):
            footer = _remote_footer(path, own)
        else:
            with open_input(path) as stream:
                footer, is_whole = _footer(stream)
        schema = footer.schema.to_arrow_schema()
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
        own,
    )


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
def _remote_footer(url: str, stamp: tuple[int, int]) -> pq.FileMetaData:
    with remote.reaching(url), open_input(url) as stream:
        try:
            return _footer(stream)[0]
        except pa.ArrowInvalid:
            with _readable(url):
                raise


def _ranges(
    footer: pq.FileMetaData, schema: pa.Schema, column: str | None
) -> tuple[tuple[float, float], ...]:
    paths = [footer.schema.column(i).path.casefold() for i in range(footer.num_columns)]
    if column is None or paths.count(column.casefold()) != 1:
        return ()
    if any(
        pa.types.is_duration(own.type) for own in schema if own.name.casefold() == column.casefold()
    ):
        return ()
    ranges = []
    for group in range(footer.num_row_groups):
        statistics = footer.row_group(group).column(paths.index(column.casefold())).statistics
        if statistics is None or not statistics.has_min_max:
            return ()
        logical = statistics.logical_type
        if logical.type in ("DATE", "TIMESTAMP"):
            unit = next(
                (size for name, size in _MICROSECONDS.items() if name in str(logical)), 86400e6
            )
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
