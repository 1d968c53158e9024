"""Catches a stray word among a control's numbers, which would make it a fixed effect."""

from pathlib import Path

import polars as pl

from gpasql._core.errors import GpaError
from gpasql._core.variables import Variables, literal_column
from gpasql._core.write_sql import identifier, string
from gpasql._io.csv import dialect
from gpasql._io.csv.readings import CODE, NUMBERS

# Levels such as 1, 2, 3 and "4+" are few, and each is common. Measurements are neither.
_MOST_LEVELS, _RARE = 20, 0.05
# A JSON column of mixed types comes as bytes, with quotes around its words.
_TEXT = (pl.String, pl.Binary)
_SPREADSHEET_ERROR = r"^(#[A-Z/0]+[!?]|Err:\d+)$"


def check_controls(
    converted: Path, text: Path, origin: str, encoding: str, variables: Variables
) -> None:
    """`converted` is the Parquet that was made of a CSV or JSON file, `text`."""
    controls = {v.label.casefold() for v in variables.regressors if not v.is_sql}
    if not controls:
        return
    table = pl.scan_parquet(converted, glob=False, hive_partitioning=False)
    for name, kind in table.collect_schema().items():
        if name.casefold() in controls and kind in _TEXT and (cell := _stray(table, name)):
            with dialect.lines(text, encoding) as lines:
                line_numbers = (n for n, line in enumerate(lines, 1) if cell in line and n > 1)
                line = next(line_numbers, 1)
            column, role = identifier(name), "control" if variables.controls else "covariate"
            raise GpaError(
                f"Line {line} of {origin} has {cell!r} among the numbers of the {role} {name!r}. "
                f"Correct it, or use an SQL expression: TRY_CAST({column} AS DOUBLE) leaves such "
                f"rows out, and {column} || {string('')} makes each value a level."
            )


def _stray(table: pl.LazyFrame, name: str) -> str | None:
    cell = literal_column(name).cast(pl.String).str.strip_chars(' "')
    is_number = pl.any_horizontal(read(cell).is_not_null() for read in NUMBERS.values())
    strays = cell.filter(cell.is_not_null() & ~is_number)
    is_measurement = (cell.filter(is_number).n_unique() > _MOST_LEVELS) & (
        strays.len() < _RARE * cell.count()
    )
    is_spoilt = strays.str.contains(_SPREADSHEET_ERROR).all() & is_number.any()
    is_code = cell.str.contains(CODE).any()
    first = table.select(pl.when((is_measurement | is_spoilt) & ~is_code).then(strays.first()))
    return first.collect().item()  # type: ignore[no-any-return]
