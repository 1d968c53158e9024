"""The ways in which people write numbers and dates, as Polars parsers."""

from collections.abc import Callable
from functools import partial

import polars as pl

#: The numbers with a decimal point that need no cleaning. They parse many times faster.
PLAIN = "plain"
_GAPS = "[ '\u00a0\u202f\u2019]"
_CLOCKS = ("", " %H:%M:%S%.f", " %H:%M")


def _integer(cell: pl.Expr) -> pl.Expr:
    return cell.cast(pl.Int64, strict=False)


def _plain(cell: pl.Expr) -> pl.Expr:
    return cell.cast(pl.Float64, strict=False)


def _decimal(cell: pl.Expr, point: str, thousands: str) -> pl.Expr:
    cell = cell.str.replace("\u2212", "-", literal=True)
    mark = f"(?:[{thousands}]|{_GAPS})"
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{one}\d{{2,3}})*{one}\d{{3}}" for one in (f"[{thousands}]", _GAPS)
    )
    form = rf"(?i)^[-+]?(?:(?:{grouped}|\d*)(?:[{point}]\d*)?(?:e[-+]?\d+)?|inf|infinity)$"
    plain = cell.str.replace_all(mark, "").str.replace(point, ".", literal=True)
    return pl.when(cell.str.contains(form)).then(plain.cast(pl.Float64, strict=False))


def _boolean(cell: pl.Expr) -> pl.Expr:
    return cell.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)


def _date(cell: pl.Expr) -> pl.Expr:
    return cell.str.to_date("%Y-%m-%d", strict=False)


def _moment(cell: pl.Expr, day: str, zone: str = "") -> pl.Expr:
    cell = cell.str.replace("T", " ", literal=True).str.replace(r" ?(Z|UTC)$", "+00:00")
    clocks = _CLOCKS[1:] if zone else _CLOCKS
    parsed = pl.coalesce(
        cell.str.to_datetime(day + clock + zone, time_unit="us", strict=False) for clock in clocks
    )
    return pl.when(cell.str.contains(r"\d{4}")).then(parsed)  # a two-digit year has no century


#: Ways to read a column, best first. Each gives null for a cell that does not fit.
READINGS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "integer": _integer,
    PLAIN: _plain,
    "decimal point": partial(_decimal, point=".", thousands=","),
    "decimal comma": partial(_decimal, point=",", thousands="."),
    "boolean": _boolean,
    "date": _date,
    "timestamp": partial(_moment, day="%Y-%m-%d"),
    "zoned timestamp": partial(_moment, day="%Y-%m-%d", zone="%#z"),
    "year first": partial(_moment, day="%Y/%m/%d"),
    "dotted date": partial(_moment, day="%d.%m.%Y"),
    "day first": partial(_moment, day="%d/%m/%Y"),
    "month first": partial(_moment, day="%m/%d/%Y"),
}
#: Readings that can both fit a column and yet disagree.
RIVALS = ({"decimal point", "decimal comma"}, {"day first", "month first"})
