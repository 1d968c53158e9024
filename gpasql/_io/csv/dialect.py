"""Works out how a CSV or TSV file was saved: its encoding, separator and header."""

import codecs
import csv
import io
import itertools
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pyarrow as pa

from gpasql._core.errors import GpaError, warn
from gpasql._io.csv.readings import MISSING

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd", b"BZh9": "bz2"}
UTF8 = "utf-8-sig"
# On a tie the earlier one wins: a comma is the likeliest to stand inside a number or a title.
_SEPARATORS = "\t;|,"
_HEAD_LINES = 500
# Other scripts, and damaged UTF-8, come out of Windows-1252 as runs that no Western word has.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|\xc3[\xa0-\xbf]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_UNIT = re.compile(r"[\[(]?[^\d\s][\w\s/%°²³^*·.$€£-]{0,11}[\])]?")


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    header: tuple[str, ...]
    #: The lines before the first row.
    skipped: int
    #: Whether spaces around cells are padding, as the header shows.
    is_padded: bool = False
    #: The first rows, trimmed.
    head: tuple[list[str], ...] = ()


@contextmanager
def reading(origin: str) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, csv.Error, pa.ArrowException) as error:
        raise GpaError(f"Cannot read {origin}: {error}. Check that it is whole.") from None


def compression(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(4)
    return next((name for mark, name in _COMPRESSIONS.items() if head.startswith(mark)), None)


def unpacked(path: Path) -> pa.NativeFile:
    return pa.input_stream(str(path), compression=compression(path), buffer_size=2**20)


def encodings(path: Path) -> list[str]:
    """Those that a file may have, likeliest first."""
    with unpacked(path) as stream:
        head = stream.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return [encoding]
    if b"\0" not in head:
        return [UTF8, "cp1252"]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return []


def lines(path: Path, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(unpacked(path), encoding)


def transcribe(path: Path, dialect: Dialect, target: Path) -> None:
    """Copy the lines below the header to `target`, as UTF-8 with plain line ends."""
    with (
        lines(path, dialect.encoding) as text,
        target.open("w", encoding="utf-8", newline="\n") as copy,
    ):
        for _ in range(dialect.skipped):
            text.readline()
        shutil.copyfileobj(text, copy)


def sniff(
    path: Path, origin: str, encoding: str, named: Collection[str], numeric: Collection[str]
) -> Dialect:
    """`named` are the columns asked for, and `numeric` those that hold numbers, case-folded."""
    with lines(path, encoding) as text:
        head = list(itertools.islice(text, _HEAD_LINES))
    if encoding == "cp1252" and _NOT_WESTERN.search("".join(head)):
        warn(f"{origin} is not UTF-8 and was read as Windows-1252, so its text may be garbled.")
    readings = [_reading(head, separator, named, encoding) for separator in _SEPARATORS]
    score, dialect = max(readings, key=lambda reading: reading[0])
    if len(dialect.header) == 1 and not score[0]:  # R's write.table separates with spaces
        spaced, other = _reading(head, " ", named, encoding)
        dialect = other if spaced[0] else dialect
    header, rows = dialect.header, dialect.head
    if header and all(_NUMBER.fullmatch(name) and name not in named for name in header):
        raise GpaError(f"{origin} has no header. Add a first line that names the columns.")
    # R writes a name before each row, and none for that column.
    if rows and all(len(row) == len(header) + 1 for row in rows) and _has_row_names(head, dialect):
        dialect = replace(dialect, header=("", *header))
    measured = [i for i, name in enumerate(dialect.header) if name.casefold() in numeric]
    if len(rows) > 1 and len(measured) > 1 and _is_units(rows[0], rows[1], measured):
        warn(
            f"Line {dialect.skipped + 1} of {origin} looks like a row of units, and was passed "
            "over."
        )
        dialect = replace(dialect, skipped=dialect.skipped + 1, head=rows[1:])
    return dialect


def _has_row_names(head: list[str], dialect: Dialect) -> bool:
    """A separator that merely ends each line has nothing after it, not even quotes."""
    body = [line.rstrip("\n") for line in head[dialect.skipped :] if line.strip()]
    is_trailing = all(line.rstrip(" ").endswith(dialect.separator) for line in body)
    is_distinct = len({row[0] for row in dialect.head}) == len(dialect.head)
    is_counted = [row[0] for row in dialect.head] == [str(i + 1) for i in range(len(dialect.head))]
    is_quoted = all(line.startswith('"') for line in body)
    is_named = is_quoted or not any(_NUMBER.fullmatch(row[0]) for row in dialect.head)
    return (
        is_distinct
        and not is_trailing
        and (is_named or (is_counted and dialect.separator in "\t "))
    )


def _is_units(first: list[str], second: list[str], measured: list[int]) -> bool:
    if min(len(first), len(second)) <= measured[-1]:
        return False
    labelled = [i for i in measured if first[i]]  # a count has no unit
    is_word = (
        _UNIT.fullmatch(first[i])
        and first[i].lower() not in MISSING
        and "inf" not in first[i].lower()
        for i in labelled
    )
    return (
        bool(labelled)
        and all(is_word)
        and not any(re.search(r"\d\d|^.\d", first[i]) for i in measured)
        and all(re.search(r"\d", second[i]) for i in measured)
    )


def _reading(
    head: list[str], separator: str, named: Collection[str], encoding: str
) -> tuple[tuple[int, ...], Dialect]:
    """The header under one separator, and how well that separator explains the file."""
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    rows = [(row, line) for row, line in rows if any(row) and not row[0].startswith("sep=")]
    if not rows:
        return (0,), Dialect(encoding, separator, (), len(head))
    for row, _ in rows:  # NumPy writes its header as a comment
        if (
            row[0].startswith("#")
            and row[0].lstrip("# ").casefold() in named
            and row[0].casefold() not in named
        ):
            row[0] = row[0].lstrip("# ")

    def matches(row: list[str]) -> int:
        return len({cell.casefold() for cell in row}.intersection(named))

    # A title or a note fills one or two cells; the header is the first row that is nearly full.
    filled = sorted(sum(map(bool, row)) for row, _ in rows)
    full = filled[len(filled) * 3 // 4]
    header, line = max(rows, key=lambda row: (matches(row[0]), sum(map(bool, row[0])) > full / 2))
    alike = sum(len(row) == len(header) for row, below in rows if below >= line)
    while not header[-1]:
        header.pop()
    is_padded = any(pair in head[line - 1] for pair in (f" {separator}", f"{separator} "))
    body = tuple(row for row, below in rows if below > line)
    dialect = Dialect(encoding, separator, tuple(header), line, is_padded, body)
    return (matches(header), alike * (len(header) > 1), alike), dialect
