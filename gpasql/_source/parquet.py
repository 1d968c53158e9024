"""What the footer and the folder names of a Parquet file say about it."""

import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from gpasql._core.errors import GpaError
from gpasql._core.storage import is_saved

_NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
# A zero before a longer run of digits marks a code, such as a postcode, and not a number.
_KEY_TYPES = {
    "BIGINT": re.compile(r"-?(0|[1-9]\d{0,17})|0\d"),
    "DOUBLE": re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?"),
    "DATE": re.compile(r"\d{4}-\d\d-\d\d"),
    "VARCHAR": re.compile(r".*", re.DOTALL),
}
_PROBES = 16
_PROBE_BYTES = 16_384


@dataclass(frozen=True)
class File:
    """One partition. `path` is what DuckDB reads, and `origin` is the file that the user named."""

    path: Path
    origin: Path
    columns: tuple[str, ...]
    types: tuple[str, ...]
    rows: int
    #: Hive keys and their values, from folders named `key=value`.
    keys: tuple[tuple[str, str | None], ...]
    #: The range of each covariate in each row group, by the footer: a hint, never relied on.
    hints: tuple[tuple[tuple[float, float], ...], ...]

    def fingerprint(self) -> str:
        """Identifies the content and the Hive keys, whatever the file's place and name."""
        size = self.origin.stat().st_size
        digest = hashlib.blake2b(repr((size, self.rows, self.keys)).encode(), digest_size=8)
        step = max(_PROBE_BYTES, size // _PROBES)
        with self.origin.open("rb") as stream:
            for offset in (*range(0, size, step), max(0, size - _PROBE_BYTES)):
                stream.seek(offset)
                digest.update(stream.read(_PROBE_BYTES))
        return digest.hexdigest()


def inspect(path: Path, origin: Path, covariates: Sequence[str | None]) -> File | None:
    """Read a file's footer. A saved model or sketch gives None."""
    try:
        with pa.OSFile(str(path)) as stream:
            metadata = pq.read_metadata(stream)
        schema = metadata.schema.to_arrow_schema()
    except (OSError, pa.ArrowException) as error:
        raise GpaError(
            f"Cannot read {origin}: it is truncated, damaged or not Parquet ({error}). "
            "Replace it, or move it out of the source."
        ) from None
    if is_saved(metadata):
        return None
    columns, types = tuple(schema.names), tuple(map(str, schema.types))
    return File(
        path,
        origin,
        columns,
        types,
        metadata.num_rows,
        _keys(origin),
        tuple(_range(metadata, name) for name in covariates),
    )


def key_types(files: Sequence[File]) -> dict[str, str]:
    """For each Hive key, the narrowest SQL type that holds all of its values."""
    values: dict[str, set[str]] = {}
    for file in files:
        for key, value in file.keys:
            values.setdefault(key, set()).update([] if value is None else [value])
    return {
        key: next(name for name, form in _KEY_TYPES.items() if all(map(form.fullmatch, seen)))
        for key, seen in values.items()
    }


def _keys(path: Path) -> tuple[tuple[str, str | None], ...]:
    pairs = (part.split("=") for part in path.parent.parts if part.count("=") == 1)
    keys = {
        unquote(key): None if text in _NULL_KEYS else unquote(text) for key, text in pairs if key
    }
    return tuple(keys.items())


def _range(metadata: pq.FileMetaData, column: str | None) -> tuple[tuple[float, float], ...]:
    paths = [metadata.schema.column(i).path.casefold() for i in range(metadata.num_columns)]
    if column is None or paths.count(column.casefold()) != 1:
        return ()
    ranges = []
    for group in range(metadata.num_row_groups):
        statistics = metadata.row_group(group).column(paths.index(column.casefold())).statistics
        if statistics is None or not statistics.has_min_max:
            return ()
        if statistics.logical_type.type not in ("NONE", "INT", "DECIMAL"):
            return ()
        ends = statistics.min, statistics.max
        if not all(isinstance(end, int | float | Decimal) and math.isfinite(end) for end in ends):
            return ()
        ranges.append((float(ends[0]), float(ends[1])))
    return tuple(ranges)
