"""Splits a text file into cells, with DuckDB's reader. Nothing here gives a cell a meaning."""

import csv
import glob
import itertools
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import duckdb
import pyarrow as pa

from gpasql._core.errors import GpaError
from gpasql._core.write_sql import string
from gpasql._io import database
from gpasql._io.csv.dialect import UTF8, Dialect, compression, lines, transcribe

_SPARE_CELLS = 8
_TOO_LONG = "gpasql: more cells than the header"


@dataclass(frozen=True)
class TextCells:
    """One way to split a file. Strict ways are quick, and fail unless every row fits the header."""

    path: Path
    names: Sequence[str]
    dialect: Dialect
    skipped: int
    is_strict: bool
    is_quoted: bool
    #: Columns to take from the converted file when rows are written out: numbers in local spelling.
    respelt: Collection[str] = field(default_factory=tuple)

    def select(self, wanted: Collection[str], numbers: Collection[str] = ()) -> str:
        """A query for some columns as `c0`, `c1`, ..., without blank rows. `numbers` are DOUBLE."""
        count = len(self.names)
        types = ["DOUBLE" if name in numbers else "VARCHAR" for name in self.names]
        types += [] if self.is_strict else ["VARCHAR"] * _SPARE_CELLS
        options: Mapping[str, str] = {
            "columns": "{" + ", ".join(f"c{i}: '{kind}'" for i, kind in enumerate(types)) + "}",
            "delim": string(self.dialect.separator),
            **dict.fromkeys(("quote", "escape"), string('"' if self.is_quoted else "")),
            "skip": str(self.skipped),
            **dict.fromkeys(
                ("auto_detect", "header", "hive_partitioning", "allow_quoted_nulls"), "false"
            ),
            "compression": string(compression(self.path) or "none"),
            **({} if self.is_strict else {"null_padding": "true", "parallel": "false"}),
        }
        listed = ", ".join(f"{name} = {value}" for name, value in options.items())
        columns = [
            f"{self._cell(i) if types[i] == 'VARCHAR' else f'c{i}'} AS c{i}"
            for i, name in enumerate(self.names)
            if name in wanted
        ]
        # With one column, a blank line is how a missing value is written.
        known = [f"c{i} IS NOT NULL" for i in range(count) if types[i] == "DOUBLE"]
        texts = ", ".join(f"c{i}" for i in range(count) if types[i] == "VARCHAR")
        if texts:
            known.append(f"trim(concat({texts})) <> ''")
        kept = "true" if count == 1 else " OR ".join(known)
        if not self.is_strict:
            spare = ", ".join(f"c{i}" for i in range(count, len(types)))
            kept = (
                f"CASE WHEN trim(concat({spare})) <> '' THEN error('{_TOO_LONG}') ELSE {kept} END"
            )
        rows = f"read_csv({string(glob.escape(str(self.path)))}, {listed})"
        return f"SELECT {', '.join(columns) or 'NULL AS c'} FROM {rows} WHERE {kept}"

    def batches(self, size: int) -> Generator[pa.RecordBatch]:
        """Every cell as text."""
        with (
            database.private() as connection,
            connection.sql(self.select(self.names)).to_arrow_reader(size) as reader,
        ):
            for batch in reader:
                yield batch.rename_columns(list(self.names))

    def _cell(self, i: int) -> str:
        cell = f"trim(c{i})" if self.dialect.is_padded else f"c{i}"
        if self.is_quoted and not self.dialect.is_padded:
            return cell
        return (
            f"""CASE WHEN {cell} LIKE '"%"' THEN replace({cell}[2:-2], '""', '"') ELSE {cell} END"""
        )


def split(
    path: Path,
    origin: str,
    dialect: Dialect,
    names: Sequence[str],
    wanted: Collection[str],
    numbers: Collection[str],
    target: Path,
) -> tuple[TextCells, bool]:
    """Write the wanted cells to Parquet by the first way that works. Say if `numbers` parsed."""
    errors = []
    for cells in _ways(path, dialect, names, target.with_suffix(".txt")):
        for parsed in [numbers, ()] if numbers and cells.is_strict else [()]:
            copy = f"COPY ({cells.select(wanted, parsed)}) TO {string(str(target))}"
            try:
                with database.private() as connection:
                    connection.execute(
                        f"{copy} (FORMAT parquet, COMPRESSION uncompressed, "
                        "DICTIONARY_SIZE_LIMIT 0)"
                    )
                return cells, bool(parsed)
            except duckdb.Error as error:
                errors.append(error)
    with target.with_suffix(".txt").open(encoding="utf-8") as text:
        long = (
            _long_line(text, dialect, len(names))
            if _TOO_LONG in str(errors[-1]) or "Expected Number" in str(errors[-1])
            else None
        )
    if long:
        raise GpaError(
            f"Line {long} of {origin} has more cells than the header's {len(names)}. "
            f"Put quotes around cells that hold {dialect.separator!r}."
        )
    cause = next(
        (
            line
            for line in str(errors[-1]).splitlines()[1:]
            if line and not line.startswith("Original")
        ),
        "",
    )
    raise GpaError(
        f"Cannot read {origin} as CSV: {cause[:200].rstrip('.') or str(errors[-1])[:200]}. Check "
        "that quotes are closed and that no row has more cells than the header."
    )


def _ways(path: Path, dialect: Dialect, names: Sequence[str], copy: Path) -> Iterator[TextCells]:
    # Programs that write tabs seldom quote, so there a quotation mark is first taken as text.
    quoting = (False, True) if dialect.separator == "\t" else (True, False)
    cells = TextCells(path, names, dialect, dialect.skipped, is_strict=True, is_quoted=True)
    with lines(path, dialect.encoding) as text:
        # DuckDB skips rows, and a header with a line break in a name is one row of two lines.
        is_wrapped = any(line.count('"') % 2 for line in itertools.islice(text, dialect.skipped))
    if dialect.encoding == UTF8 and compression(path) != "bz2" and not is_wrapped:
        yield replace(cells, is_quoted=quoting[0])
    transcribe(path, dialect, copy)
    cells = replace(cells, path=copy, skipped=0)
    yield from (replace(cells, is_quoted=is_quoted) for is_quoted in quoting)
    yield replace(cells, is_strict=False)


def _long_line(text: Iterator[str], dialect: Dialect, count: int) -> int | None:
    """For a message: the first line with cells to spare."""
    reader = csv.reader(text, delimiter=dialect.separator)
    return next(
        (dialect.skipped + reader.line_num for row in reader if "".join(row[count:]).strip()), None
    )
