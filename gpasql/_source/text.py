"""Converts a CSV or TSV file to Parquet, giving each column the type that all its cells fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from gpasql._core.errors import GpaError
from gpasql._core.variables import Variables, literal_column, unused
from gpasql._source.dialect import Dialect, transcribe
from gpasql._source.readings import PLAIN, READINGS, RIVALS

_MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "."]
_SAMPLE_ROWS = 1000
# Internal columns. Header names are trimmed, so none of them begins with a space.
_LINE, _EXTRA = " line", " extra"
# Postcodes and long identifiers are text that merely looks like a number.
_CODE = r"^(0\d+|\d{19,})$"
_MARKS = ".,/"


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


def convert(path: Path, target: Path, variables: Variables, keep_all: bool) -> bool:
    """Write a text file's rows to `target` as Parquet. False if the file is empty."""
    named = [v.label for v in (*variables.measures, *variables.labels) if not v.is_sql]
    measures = {v.label.casefold() for v in variables.measures if not v.is_sql}
    body = target.with_suffix(".txt")
    try:
        dialect = transcribe(path, body, named)
        if not dialect.header:
            return False
        names = _names(path, dialect, named)
        cells = _cells(path, body, dialect, names)
        wanted = None if keep_all else variables.columns
        typed = [name for name in names if wanted is None or name.casefold() in wanted]
        profiles = _profiles(cells, typed)
        style = _style(profiles, dialect.separator)
        columns = [
            _typed(path, name, profiles[name], style, name.casefold() in measures)
            if name in profiles
            else pl.lit(None, pl.String).alias(name)
            for name in names
        ]
        cells.with_columns(columns).drop(_LINE).sink_parquet(target, compression="snappy")
    except (pl.exceptions.PolarsError, OSError) as error:
        raise GpaError(
            f"Cannot read {path} as CSV: {str(error).splitlines()[0][:200]}. Check that quotes "
            "are closed and that no row has more cells than the header."
        ) from None
    finally:
        body.unlink(missing_ok=True)
    return True


def _names(path: Path, dialect: Dialect, named: Sequence[str]) -> list[str]:
    names: list[str] = []
    for position, name in enumerate(dialect.header):
        if name in names and name.casefold() in map(str.casefold, named):
            raise GpaError(f"{path} has two columns named {name!r}. Rename one of them.")
        names.append(
            name if name and name not in names else unused(name or f"column{position}", names)
        )
    return names


def _cells(path: Path, body: Path, dialect: Dialect, names: list[str]) -> pl.LazyFrame:
    """Trimmed text cells with their line numbers, less blank rows."""
    cells = pl.scan_csv(
        body,
        has_header=False,
        separator=dialect.separator,
        schema=dict.fromkeys([*names, *(f"{_EXTRA}{i}" for i in range(8))], pl.String),
        missing_columns="insert",
        raise_if_empty=False,
        glob=False,
    )
    trimmed = pl.all().str.strip_chars().str.replace(r'^"\s*(.*?)\s*"$', "$1").replace("", None)
    cells = cells.select(trimmed).with_row_index(_LINE, dialect.skipped + 1)
    extras = pl.selectors.starts_with(_EXTRA)
    long = cells.filter(pl.any_horizontal(extras.is_not_null())).select(_LINE).head(1).collect()
    if long.height:
        raise GpaError(
            f"Line {long.item()} of {path} has more cells than the header's {len(names)}. "
            f"Put quotes around cells that hold {dialect.separator!r}."
        )
    cells = cells.drop(extras)
    if len(names) == 1:  # with one column, a blank line is how a missing value is written
        return cells
    return cells.filter(pl.any_horizontal(literal_column(name).is_not_null() for name in names))


def _present(name: str) -> pl.Expr:
    return pl.when(~literal_column(name).str.to_lowercase().is_in(_MISSING)).then(
        literal_column(name)
    )


def _profiles(cells: pl.LazyFrame, names: list[str]) -> dict[str, _Profile]:
    """Try every reading on the first rows, and the survivors on all rows."""
    general = [reading for reading in READINGS if reading != PLAIN]
    early = _tested(cells.head(_SAMPLE_ROWS), dict.fromkeys(names, general))
    profiles = {name: profile for name, profile in early.items() if not profile.fits}
    # Where the first rows leave no doubt about the decimal mark, one cheap reading may settle it.
    likely = {
        name: ["integer" if profile.fits[0] == "integer" else PLAIN]
        for name, profile in early.items()
        if profile.fits[:1] == ["integer"] or profile.fits == ["decimal point"]
    }
    profiles |= {name: profile for name, profile in _tested(cells, likely).items() if profile.fits}
    rest = {name: profile.fits for name, profile in early.items() if name not in profiles}
    return profiles | _tested(cells, rest)


def _tested(cells: pl.LazyFrame, readings: dict[str, list[str]]) -> dict[str, _Profile]:
    checks = []
    for i, (name, candidates) in enumerate(readings.items()):
        cell = _present(name)
        checks += [cell.max().alias(f"{i}"), cell.str.contains(_CODE).any().alias(f"{i} code")]
        checks += [cell.str.contains(m, literal=True).any().alias(f"{i} {m}") for m in _MARKS]
        for reading in candidates:
            fails = cell.is_not_null() & READINGS[reading](cell).is_null()
            checks.append(pl.when(fails).then(pl.col(_LINE)).min().alias(f"{i} {reading}"))
    found = cells.select(checks).collect().row(0, named=True) if checks else {}
    profiles = {}
    for i, (name, candidates) in enumerate(readings.items()):
        lines = {reading: found[f"{i} {reading}"] for reading in candidates}
        fits = [reading for reading, line in lines.items() if line is None]
        misfit = None
        if lines and not fits:
            line = max(lines.values())
            misfit = (
                line,
                cells.filter(pl.col(_LINE) == line)
                .select(literal_column(name))
                .head(1)
                .collect()
                .item(),
            )
        marks = "".join(mark for mark in _MARKS if found[f"{i} {mark}"])
        profiles[name] = _Profile(fits, misfit, found[f"{i}"], found[f"{i} code"], marks)
    return profiles


def _style(profiles: dict[str, _Profile], separator: str) -> set[str]:
    """The readings that the file itself vouches for, where a column alone could go either way."""
    marked = [profile for profile in profiles.values() if profile.fits and profile.marks]
    shown = {profile.fits[0] for profile in marked if not profile.is_ambiguous}
    shown |= {"decimal point"} if PLAIN in shown else set()
    # Where decimal commas are the custom, spreadsheets separate cells with semicolons.
    has_commas = any("," in profile.marks for profile in marked)
    if not shown & RIVALS[0] and (separator == "," or not (separator == ";" or has_commas)):
        shown.add("decimal point")
    return shown


def _typed(path: Path, name: str, profile: _Profile, style: set[str], is_measure: bool) -> pl.Expr:
    if profile.example is None:
        return (pl.lit(None) if is_measure else literal_column(name)).alias(name)
    fits = [r for r in profile.fits[:2] if r in style] if profile.is_ambiguous else profile.fits[:1]
    if len(fits) == 1 and (is_measure or not profile.is_code):
        return READINGS[fits[0]](_present(name)).alias(name)
    if not is_measure:
        return literal_column(name)
    if profile.misfit:
        raise GpaError(
            f"Line {profile.misfit[0]} of {path} has {profile.misfit[1]!r} in column {name!r}, "
            "which does not read as a number or date like the cells above it. Correct it, or "
            "convert the column with an SQL expression such as TRY_CAST(column AS DOUBLE)."
        )
    raise GpaError(
        f"Column {name!r} of {path} is ambiguous: {profile.example!r} has two readings, "
        f"{profile.fits[0]} and {profile.fits[1]}. Save plain numbers and ISO dates, or "
        "convert the column with an SQL expression such as replace(column, ',', '.')::DOUBLE."
    )
