"""Converts a text file's columns in use to Parquet, each as the type that all its cells fit."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from gpasql._core.errors import GpaError, warn
from gpasql._core.sqltext import string
from gpasql._core.variables import Variables, literal_column, unused
from gpasql._source import dialect as dialects
from gpasql._source.dialect import Dialect
from gpasql._source.readings import CODE, MISSING, NUMBERS, PLAIN, READINGS, RIVALS, SIGNS, unsigned
from gpasql._source.splitting import Cells, split
from gpasql._source.strays import check_controls

_SAMPLE_ROWS = 1000
_MARKS = ".,/"
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_TOTAL = re.compile(rb'(?im)(^|[,;|\t])"?((grand |sub)?totals?|sum)"?:?[,;|\t][^\n]*[\s,;|]*\Z')
#: Numbers that are likely to be dates, and the format that would read them.
_LOOKALIKES = {
    r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])": (
        "dates written as YYYYMMDD",
        "strptime(column::VARCHAR, '%Y%m%d')",
    ),
    r"(0?[1-9]|1[0-2])\.(19|20)\d\d": (
        "dates written as month.year",
        "strptime(printf('%.4f', column), '%m.%Y')",
    ),
}


@dataclass(frozen=True)
class _Profile:
    """The readings that fit every cell of a column, and the cell that ruled out the last other."""

    fits: list[str]
    misfit: tuple[int, str] | None
    example: str | None
    is_code: bool
    #: Which of the marks that might be read in two ways occur.
    marks: str

    @property
    def is_ambiguous(self) -> bool:
        return bool(self.marks) and set(self.fits[:2]) in RIVALS


def convert(
    path: Path, origin: str, target: Path, variables: Variables, alone: bool
) -> Cells | None:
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


def _convert(
    path: Path, origin: str, encoding: str, target: Path, variables: Variables, alone: bool
) -> Cells | None:
    measures, named = (
        {v.label.casefold() for v in own if not v.is_sql}
        for own in (variables.measures, variables.all)
    )
    dialect = dialects.sniff(path, origin, encoding, named, measures)
    if not dialect.header:
        return None
    names = _names(origin, dialect, named)
    wanted = [name for name in names if variables.uses(name)]
    labels = {
        v.label.casefold(): v
        for v in (*variables.by, *filter(None, [variables.cluster]))
        if not v.is_sql
    }
    heads = {
        name: [row[i] for row in dialect.head if row[i:]]
        for i, name in enumerate(names)
        if name in wanted
    }
    numbers = [
        name
        for name in wanted
        if name.casefold() not in labels
        and _is_plain(heads[name], dialect, name.casefold() in measures)
    ]
    raw = target.with_suffix(".cells")
    cells, parsed = split(path, origin, dialect, names, wanted, numbers, raw)
    _warn_of_lookalikes(
        origin, cells, {name: heads[name] for name in wanted if name.casefold() in measures}
    )

    table = pl.scan_parquet(raw, glob=False, hive_partitioning=False).select(
        pl.col(f"c{names.index(name)}").alias(name) for name in wanted
    )
    texts = [name for name in wanted if not (parsed and name in numbers)]
    if wanted and not texts:
        table.sink_parquet(target, compression="uncompressed")
        raw.unlink()
        return cells
    signs = {name: _sign(heads[name]) for name in texts if name.casefold() not in labels}
    profiles = _profiles(table, {name: signs.get(name, "") for name in texts})
    style = _style(profiles.values(), dialect, bool(parsed))
    columns, respelt = [], []
    for name, profile in profiles.items():
        is_measure, label = name.casefold() in measures, labels.get(name.casefold())
        reading = _reading(path, origin, dialect, name, profile, style, is_measure)
        column = _cell(name)
        if reading and not (label and label.kind == "text" and not is_measure):
            typed = _read(name, reading, signs.get(name, ""))
            if is_measure or not label or _keeps_apart(table, name, typed, alone):
                column = typed
                respelt += [name] * (
                    reading in RIVALS[0] and not signs.get(name) and _is_local(table, name, typed)
                )
            if signs.get(name) == "%":
                warn(
                    f"Column {name!r} of {origin} holds percentages, which were divided by 100: "
                    "10% is 0.1."
                )
        elif is_measure and profile.example is None:
            column = pl.lit(None)
        columns.append(column.alias(name))
    # With no column in use, the file still has rows, and messages still list its columns.
    (table.with_columns(columns) if wanted else pl.scan_parquet(raw, glob=False)).sink_parquet(
        target, compression="uncompressed"
    )
    raw.unlink()
    check_controls(target, path, origin, encoding, variables)
    return replace(cells, respelt=respelt)


def _names(origin: str, dialect: Dialect, named: Collection[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, name in enumerate(dialect.header):
        if name in names and name.casefold() in named:
            raise GpaError(f"{origin} has two columns named {name!r}. Rename one of them.")
        names[
            name if name and name not in names else unused(name or f"column{position}", list(names))
        ] = None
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


def _warn_of_lookalikes(origin: str, cells: Cells, heads: dict[str, list[str]]) -> None:
    for (name, head), (form, (meaning, sql)) in itertools.product(
        heads.items(), _LOOKALIKES.items()
    ):
        if any(head) and all(re.fullmatch(form, cell) for cell in head if cell):
            warn(
                f"Column {name!r} of {origin} was read as numbers, but looks like {meaning}. If "
                f"so, use the SQL expression {sql}."
            )
    with dialects.unpacked(cells.path) as stream:
        if stream.seekable():
            stream.seek(max(0, stream.size() - 2**16))
        tail = b""
        while block := stream.read(2**20):
            tail = tail[-4096:] + block
    if heads and _TOTAL.search(tail[-4096:]):
        warn(
            f"The last row of {origin} looks like a row of totals, and was read as data. If so, "
            "remove it or leave it out with where."
        )


def _sign(head: Sequence[str]) -> str:
    """A column's currency sign, or a percent sign if its first number has one."""
    numbers = [cell for cell in head if re.search(r"\d", cell)]
    found = (
        sign for sign in SIGNS for cell in (numbers[:1] if sign == "%" else numbers) if sign in cell
    )
    return next(found, "")


def _cell(name: str) -> pl.Expr:
    return literal_column(name).str.strip_chars().replace("", None)


def _present(name: str) -> pl.Expr:
    cell = literal_column(name).str.strip_chars()
    # Only short cells can be marks of a missing value, and lowering every cell is slow.
    short = pl.when(cell.str.len_bytes() < 5).then(cell)
    return pl.when(~short.str.to_lowercase().is_in(MISSING).fill_null(False)).then(cell)


def _read(name: str, reading: str, sign: str) -> pl.Expr:
    if not sign:
        return READINGS[reading](_present(name))
    number = READINGS[reading](unsigned(_present(name), sign))
    return number / 100 if sign == "%" else number


def _profiles(table: pl.LazyFrame, signs: dict[str, str]) -> dict[str, _Profile]:
    """Try every reading on the first rows, and the survivors on all rows."""
    general = {
        name: [r for r in (NUMBERS if sign else READINGS) if r != PLAIN]
        for name, sign in signs.items()
    }
    early = _tested(table.head(_SAMPLE_ROWS), general, signs)
    profiles = {name: profile for name, profile in early.items() if not profile.fits}
    # Where the first rows leave no doubt about the decimal mark, one cheap reading may settle it.
    likely = {
        name: ["integer" if profile.fits[0] == "integer" else PLAIN]
        for name, profile in early.items()
        if profile.fits[:1] == ["integer"] or profile.fits == ["decimal point"]
    }
    profiles |= {
        name: profile for name, profile in _tested(table, likely, signs).items() if profile.fits
    }
    rest = {name: profile.fits for name, profile in early.items() if name not in profiles}
    return profiles | _tested(table, rest, signs)


def _tested(
    table: pl.LazyFrame, readings: dict[str, list[str]], signs: dict[str, str]
) -> dict[str, _Profile]:
    row = unused("row", table.collect_schema().names())
    numbered, checks = table.with_row_index(row), []
    for i, (name, candidates) in enumerate(readings.items()):
        cell = _present(name)
        checks += [cell.max().alias(f"{i}"), cell.str.contains(CODE).any().alias(f"{i} code")]
        checks += [cell.str.contains(m, literal=True).any().alias(f"{i} {m}") for m in _MARKS]
        for reading in candidates:
            fails = cell.is_not_null() & _read(name, reading, signs[name]).is_null()
            checks.append(pl.when(fails).then(pl.col(row)).min().alias(f"{i} {reading}"))
    found = numbered.select(checks).collect().row(0, named=True) if checks else {}
    profiles = {}
    for i, (name, candidates) in enumerate(readings.items()):
        failures = {reading: found[f"{i} {reading}"] for reading in candidates}
        fits = [reading for reading, failure in failures.items() if failure is None]
        misfit = None
        if failures and not fits:
            last = max(failures.values())
            misfit = last, table.slice(last, 1).select(_cell(name)).collect().item()
        marks = "".join(mark for mark in _MARKS if found[f"{i} {mark}"])
        profiles[name] = _Profile(fits, misfit, found[f"{i}"], found[f"{i} code"], marks)
    return profiles


def _style(profiles: Collection[_Profile], dialect: Dialect, has_points: bool) -> set[str]:
    """The readings that the file itself vouches for, where a column alone could go either way."""
    marked = [profile for profile in profiles if profile.fits and profile.marks]
    shown = {profile.fits[0] for profile in marked if not profile.is_ambiguous}
    shown |= {"decimal point"} if PLAIN in shown or has_points else set()
    head = [cell for row in dialect.head for cell in row]
    if not shown & RIVALS[0]:  # the first cells of any column may settle it
        shown |= {
            f"decimal {name}"
            for name, mark in (("point", r"\."), ("comma", ","))
            if any(re.fullmatch(rf"-?\d+{mark}\d\d?", cell) for cell in head)
        }
    # Where decimal commas are the custom, spreadsheets separate cells with semicolons.
    has_commas = any("," in profile.marks for profile in marked)
    if not shown & RIVALS[0] and (
        dialect.separator == "," or not (dialect.separator == ";" or has_commas)
    ):
        shown.add("decimal point")
    return shown


def _reading(
    path: Path,
    origin: str,
    dialect: Dialect,
    name: str,
    profile: _Profile,
    style: set[str],
    is_measure: bool,
) -> str | None:
    """How to read a column, or None to keep it as text. One that must hold numbers may fail."""
    fits = [r for r in profile.fits[:2] if r in style] if profile.is_ambiguous else profile.fits[:1]
    if profile.example is None or not (is_measure or (len(fits) == 1 and not profile.is_code)):
        return None
    if len(fits) == 1:
        return fits[0]
    if not profile.misfit:
        raise GpaError(
            f"Column {name!r} of {origin} is ambiguous: {profile.example!r} has two readings, "
            f"{profile.fits[0]} and {profile.fits[1]}. Save plain numbers and ISO dates, or "
            "convert the column with an SQL expression such as replace(column, ',', '.')::DOUBLE."
        )
    row, cell = profile.misfit
    with dialects.lines(path, dialect.encoding) as text:  # blank lines were not counted as rows
        later = itertools.islice(enumerate(text, 1), dialect.skipped + row, None)
        line = next(
            (number for number, own in later if cell.splitlines()[0] in own),
            dialect.skipped + row + 1,
        )
    raise GpaError(
        f"Line {line} of {origin} has {cell!r} in column {name!r}, which does not read as a number "
        f"or date like the cells above it. {_remedy(cell)}"
    )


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


def _is_local(table: pl.LazyFrame, name: str, typed: pl.Expr) -> bool:
    """Whether some number has a decimal comma or a mark for thousands."""
    return bool(table.select(typed.ne_missing(_read(name, PLAIN, "")).any()).collect().item())


def _keeps_apart(table: pl.LazyFrame, name: str, typed: pl.Expr, alone: bool) -> bool:
    """Whether groups that are spelt differently, such as versions 1.1 and 1.10, would stay so."""
    pairs = (
        table.select(literal_column(name))
        .unique()
        .select(text=_present(name), typed=typed)
        .drop_nulls()
        .unique()
    )
    same = pl.col("typed").n_unique() == pl.len()
    if not alone and pairs.collect_schema()["typed"].is_float():
        same &= (
            pl.col("typed").cast(pl.String).str.strip_suffix(".0")
            == pl.col("text").str.strip_suffix(".0")
        ).all()
    return bool(pairs.select(same).collect().item())
