"""Works out how a CSV or TSV file was saved: its encoding, separator and header."""

import codecs
import csv
import gzip
import io
import itertools
import re
import shutil
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

from gpasql._core.errors import GpaError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# On a tie the earlier one wins: a comma is the likeliest to stand inside a number or a title.
_SEPARATORS = "\t;|,"
_HEAD_LINES = 500
# Other scripts, and damaged UTF-8, come out of Windows-1252 as runs that no Western word has.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|\xc3[\xa0-\xbf]")
_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    separator: str
    header: tuple[str, ...]
    #: The lines up to and including the header.
    skipped: int


def transcribe(path: Path, target: Path, wanted: Sequence[str]) -> Dialect:
    """Copy the lines below the header to `target`, as UTF-8 with plain line ends."""
    try:
        for encoding in _encodings(path):
            try:
                return _copy(path, encoding, target, wanted)
            except UnicodeError:
                continue
    except (OSError, EOFError, zlib.error, csv.Error) as error:
        raise GpaError(f"Cannot read {path}: {error}. Check that it is whole.") from None
    raise GpaError(f"{path} is not Parquet, nor text in a known encoding. Save it as UTF-8 CSV.")


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if zipped else path.open("rb")


def _encodings(path: Path) -> list[str]:
    with _open(path) as stream:
        head = stream.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return [encoding]
    if b"\0" not in head:
        return ["utf-8-sig", "cp1252"]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return []


def _copy(path: Path, encoding: str, target: Path, wanted: Sequence[str]) -> Dialect:
    with (
        io.TextIOWrapper(_open(path), encoding) as text,
        target.open("w", encoding="utf-8", newline="\n") as copy,
    ):
        head = list(itertools.islice(text, _HEAD_LINES))
        if encoding == "cp1252" and _NOT_WESTERN.search("".join(head)):
            warn(f"{path} is not UTF-8 and was read as Windows-1252, so its text may be garbled.")
        dialect = _sniff(path, head, {name.casefold() for name in wanted})
        copy.writelines(head[dialect.skipped :])
        shutil.copyfileobj(text, copy)
    return dialect


def _sniff(path: Path, head: list[str], wanted: set[str]) -> Dialect:
    readings = [_reading(head, separator, wanted) for separator in _SEPARATORS]
    dialect = max(readings, key=lambda reading: reading[0])[1]
    if dialect.header and all(_NUMBER.fullmatch(n) and n not in wanted for n in dialect.header):
        raise GpaError(f"{path} has no header. Add a first line that names the columns.")
    return dialect


def _reading(head: list[str], separator: str, wanted: set[str]) -> tuple[tuple[int, ...], Dialect]:
    """The header under one separator, and how well that separator explains the file."""
    reader = csv.reader(head, delimiter=separator, skipinitialspace=True)
    rows = [([cell.strip() for cell in row], reader.line_num) for row in reader]
    rows = [(row, line) for row, line in rows if any(row) and not row[0].startswith("sep=")]
    if not rows:
        return (0,), Dialect(separator, (), len(head))

    def named(row: list[str]) -> int:
        return len(wanted.intersection(cell.casefold() for cell in row))

    # A title or a note fills one or two cells; the header is the first row that is nearly full.
    filled = sorted(sum(map(bool, row)) for row, _ in rows)
    full = filled[len(filled) * 3 // 4]
    header, line = max(rows, key=lambda row: (named(row[0]), sum(map(bool, row[0])) > full / 2))
    alike = sum(len(row) == len(header) for row, below in rows if below >= line)
    while not header[-1]:
        header.pop()
    return (named(header), alike * (len(header) > 1), alike), Dialect(
        separator, tuple(header), line
    )
