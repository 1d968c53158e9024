"""Finds the readings that fit every cell of a text column, and those that its file favours."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import polars as pl

from gpasql._core.variables import literal_column, unused
from gpasql._io.csv.dialect import Dialect
from gpasql._io.csv.readings import CODE, MISSING, NUMBERS, PLAIN, READINGS, RIVALS, SIGNS, unsigned

_SAMPLE_ROWS = 1000
_MARKS = ".,/"


@dataclass(frozen=True)
class Profile:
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


def sign_of(head: Sequence[str]) -> str:
    """A column's currency sign, or a percent sign if its first number has one."""
    numbers = [cell for cell in head if re.search(r"\d", cell)]
    signs = (
        sign for sign in SIGNS for cell in (numbers[:1] if sign == "%" else numbers) if sign in cell
    )
    return next(signs, "")


def stripped(name: str) -> pl.Expr:
    return literal_column(name).str.strip_chars().replace("", None)


def _present(name: str) -> pl.Expr:
    cell = literal_column(name).str.strip_chars()
    # Only short cells can be marks of a missing value, and lowering every cell is slow.
    short = pl.when(cell.str.len_bytes() < 5).then(cell)
    return pl.when(~short.str.to_lowercase().is_in(MISSING).fill_null(False)).then(cell)


def read_as(name: str, reading: str, sign: str) -> pl.Expr:
    if not sign:
        return READINGS[reading](_present(name))
    number = READINGS[reading](unsigned(_present(name), sign))
    return number / 100 if sign == "%" else number


def profiles_of(table: pl.LazyFrame, signs: dict[str, str]) -> dict[str, Profile]:
    """Try every reading on the first rows, and the survivors on all rows."""
    head, numbers = table.head(_SAMPLE_ROWS), [r for r in NUMBERS if r != PLAIN]
    early = _tested(head, dict.fromkeys(signs, numbers), signs)
    # Dates have dozens of forms, so they are tried only on columns that show no numbers.
    others = [
        name
        for name, profile in early.items()
        if not signs[name] and (not profile.fits or profile.example is None)
    ]
    every = [r for r in READINGS if r != PLAIN]
    early |= _tested(head, dict.fromkeys(others, every), signs)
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
) -> dict[str, Profile]:
    row = unused("row", table.collect_schema().names())
    numbered, checks = table.with_row_index(row), []
    for i, (name, candidates) in enumerate(readings.items()):
        cell = _present(name)
        checks += [cell.max().alias(f"{i}"), cell.str.contains(CODE).any().alias(f"{i} code")]
        checks += [cell.str.contains(m, literal=True).any().alias(f"{i} {m}") for m in _MARKS]
        for reading in candidates:
            fails = cell.is_not_null() & read_as(name, reading, signs[name]).is_null()
            checks.append(pl.when(fails).then(pl.col(row)).min().alias(f"{i} {reading}"))
    answers = numbered.select(checks).collect().row(0, named=True) if checks else {}
    profiles = {}
    for i, (name, candidates) in enumerate(readings.items()):
        failures = {reading: answers[f"{i} {reading}"] for reading in candidates}
        fits = [reading for reading, failure in failures.items() if failure is None]
        misfit = None
        if failures and not fits:
            last = max(failures.values())
            misfit = last, table.slice(last, 1).select(stripped(name)).collect().item()
        marks = "".join(mark for mark in _MARKS if answers[f"{i} {mark}"])
        profiles[name] = Profile(fits, misfit, answers[f"{i}"], answers[f"{i} code"], marks)
    return profiles


def style_of(profiles: Collection[Profile], dialect: Dialect, has_points: bool) -> set[str]:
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


def is_local(table: pl.LazyFrame, name: str, typed: pl.Expr) -> bool:
    """Whether some number has a decimal comma or a mark for thousands."""
    return bool(table.select(typed.ne_missing(read_as(name, PLAIN, "")).any()).collect().item())


def keeps_apart(table: pl.LazyFrame, name: str, typed: pl.Expr, alone: bool) -> bool:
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
