"""Converts a text file's columns in use to Parquet, each as the type that all its cells fit."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

import polars as pl

from gpasql._core.errors import GpaError, warn
from gpasql._core.variables import Variable, Variables, unused
from gpasql._core.write_sql import string
from gpasql._io.csv import dialect as dialects
from gpasql._io.csv.dialect import Dialect
from gpasql._io.csv.lookalikes import warn_of_lookalikes
from gpasql._io.csv.profiles import (
    Profile,
    is_local,
    keeps_apart,
    profiles_of,
    read_as,
    sign_of,
    stripped,
    style_of,
)
from gpasql._io.csv.readings import RIVALS, YES_OR_NO
from gpasql._io.csv.splitting import TextCells, split
from gpasql._io.csv.strays import check_controls

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def convert(
    path: Path, origin: str, target: Path, variables: Variables, alone: bool
) -> TextCells | None:
    """Write the columns in use to `target`. None if the file is empty.

    If the file is not `alone`, a group's values become numbers only if they are spelt as such.
    """
    with dialects.reading(origin):
        for encoding in dialects.encodings(path):
            try:
                return _convert(path, origin, encoding, target, variables, alone)
            except UnicodeError:
                continue
    raise GpaError(f"{origin} is not Parquet, nor text in a known encoding. Save it as UTF-8 CSV.")


@dataclass(frozen=True)
class _Roles:
    """What a fit wants of the columns that it names. Names are folded to one case."""

    named: set[str]
    #: The columns that must hold numbers or times, and those that label groups or clusters.
    measures: set[str]
    labels: dict[str, Variable]

    @classmethod
    def of(cls, variables: Variables) -> Self:
        def by_name(some: Iterable[Variable | None]) -> dict[str, Variable]:
            return {v.label.casefold(): v for v in some if v and not v.is_sql}

        labels = by_name([*variables.by, variables.cluster])
        numbers = [*variables.measures, variables.counts, variables.sd]
        return cls(set(by_name(variables.all)), set(by_name(numbers)), labels)

    def is_measure(self, name: str) -> bool:
        return name.casefold() in self.measures

    def label(self, name: str) -> Variable | None:
        return self.labels.get(name.casefold())


def _convert(
    path: Path, origin: str, encoding: str, target: Path, variables: Variables, alone: bool
) -> TextCells | None:
    # Find the layout, and the first cells of each column in use.
    roles = _Roles.of(variables)
    dialect = dialects.sniff(path, origin, encoding, roles.named, roles.measures)
    if not dialect.header:
        return None
    names = _names(origin, dialect, roles.named)
    heads = {
        name: [row[i] for row in dialect.head if row[i:]]
        for i, name in enumerate(names)
        if variables.uses(name)
    }

    # Split the lines into cells. DuckDB parses plain numbers as it goes, if they all are plain.
    plain = [
        name
        for name, head in heads.items()
        if not roles.label(name) and _is_plain(head, dialect, roles.is_measure(name))
    ]
    raw = target.with_suffix(".cells")
    cells, parsed = split(path, origin, dialect, names, list(heads), plain, raw)
    warn_of_lookalikes(origin, cells, {n: head for n, head in heads.items() if roles.is_measure(n)})
    table = pl.scan_parquet(raw, glob=False, hive_partitioning=False)
    if heads:  # with no column in use, the file still has rows, and messages list its columns
        table = table.select(pl.col(f"c{names.index(name)}").alias(name) for name in heads)

    # Give a type to each column that is still text.
    texts = {name: head for name, head in heads.items() if not (parsed and name in plain)}
    signs = {name: "" if roles.label(name) else sign_of(head) for name, head in texts.items()}
    profiles = profiles_of(table, signs)
    style = style_of(profiles.values(), dialect, bool(parsed))
    file = _TextFile(path, origin, dialect, table, roles, style, alone)
    typed = {name: file.typed(name, profile, signs[name]) for name, profile in profiles.items()}
    table = table.with_columns(column.values.alias(name) for name, column in typed.items())
    table.sink_parquet(target, compression="uncompressed")
    raw.unlink()
    check_controls(target, path, origin, encoding, variables)
    return replace(cells, respelt=[name for name, column in typed.items() if column.is_respelt])


class _Column(NamedTuple):
    values: pl.Expr
    #: Whether its numbers were written with a decimal comma or a mark for thousands.
    is_respelt: bool = False


@dataclass(frozen=True)
class _TextFile:
    path: Path
    origin: str
    dialect: Dialect
    table: pl.LazyFrame
    roles: _Roles
    style: set[str]
    alone: bool

    def typed(self, name: str, profile: Profile, sign: str) -> _Column:
        """A column as numbers or times if it reads as such, and otherwise as text."""
        is_measure, label = self.roles.is_measure(name), self.roles.label(name)
        reading = self._reading(name, profile)
        if is_measure and profile.example is None:
            return _Column(pl.lit(None))
        if not reading or (label and label.kind == "text" and not is_measure):
            return _Column(stripped(name))
        if sign == "%":
            warn(
                f"Column {name!r} of {self.origin} holds percentages, which were divided by 100: "
                "10% is 0.1."
            )
        values = read_as(name, reading, sign)
        if label and not is_measure and not keeps_apart(self.table, name, values, self.alone):
            return _Column(stripped(name))
        is_decimal = reading in RIVALS[0] and not sign
        return _Column(values, is_decimal and is_local(self.table, name, values))

    def _reading(self, name: str, profile: Profile) -> str | None:
        """How to read a column, or None to keep it as text. A measure must have a reading."""
        fits = (
            [r for r in profile.fits[:2] if r in self.style]
            if profile.is_ambiguous
            else profile.fits[:1]
        )
        is_measure = self.roles.is_measure(name)
        is_clear = len(fits) == 1 and not profile.is_code and fits != [YES_OR_NO]
        if profile.example is None or not (is_measure or is_clear):
            return None
        if len(fits) == 1:
            return fits[0]
        if not profile.misfit:
            raise GpaError(
                f"Column {name!r} of {self.origin} is ambiguous: {profile.example!r} has two "
                f"readings, {profile.fits[0]} and {profile.fits[1]}. Save plain numbers and ISO "
                "dates, or convert the column with an SQL expression such as "
                "replace(column, ',', '.')::DOUBLE."
            )
        row, cell = profile.misfit
        with dialects.lines(
            self.path, self.dialect.encoding
        ) as text:  # blank lines were not counted as rows
            later = itertools.islice(enumerate(text, 1), self.dialect.skipped + row, None)
            line = next(
                (number for number, content in later if cell.splitlines()[0] in content),
                self.dialect.skipped + row + 1,
            )
        raise GpaError(
            f"Line {line} of {self.origin} has {cell!r} in column {name!r}, which does not read "
            f"as a number or date like the cells above it. {_remedy(cell)}"
        )


def _names(origin: str, dialect: Dialect, named: Collection[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, name in enumerate(dialect.header):
        if name in names and name.casefold() in named:
            raise GpaError(f"{origin} has two columns named {name!r}. Rename one of them.")
        is_new = name and name not in names
        names[name if is_new else unused(name or f"column{position}", list(names))] = None
    return list(names)


def _is_plain(head: Sequence[str], dialect: Dialect, is_measure: bool) -> bool:
    """Whether the first cells are numbers that DuckDB may be left to read."""
    cells = [cell for cell in head if cell]
    if not (cells and all(map(_PLAIN_NUMBER.fullmatch, cells))):
        return False
    # Whole numbers in an expression must stay whole, and 1.234 may be a thousand and more.
    has_point = any(
        "." in cell and not re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell) for cell in cells
    )
    return has_point or (is_measure and dialect.separator == ",")


def _remedy(cell: str) -> str:
    """An expression that mends this kind of cell, and drops no row that has a value."""
    if '"' in cell:
        return "Check that its quotes are closed."
    if not re.search(r"\d", cell):
        cause, sql = "it marks a missing value", f"nullif(column, {string(cell)})::DOUBLE"
    elif re.fullmatch(r"\d+[-/.]\w+[-/.]\d+.*", cell):
        cause, sql = "all dates have one format", "strptime(column, '%d/%m/%y')"
    elif unit := re.sub(r"[-+\d.,\s']", "", cell):
        cause, sql = "all cells have that unit", f"replace(column, {string(unit)}, '')::DOUBLE"
    else:
        cause, sql = "commas are decimal marks", "replace(column, ',', '.')::DOUBLE"
    return f"Correct it or, if {cause}, use an SQL expression such as {sql}."
