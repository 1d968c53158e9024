"""The ways in which people write numbers and dates, as Polars parsers."""

from collections.abc import Callable
from functools import partial

import polars as pl

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "\\n", "-", "."]
#: The numbers with a decimal point that need no cleaning. They parse many times faster.
PLAIN = "plain"
#: Only a column that must hold numbers is read so. In any other, the words are levels.
YES_OR_NO = "yes or no"
#: Postcodes and long identifiers are text that merely looks like a number.
CODE = r"^(0\d+|\d{19,})$"
#: A column may have one of these beside its numbers.
SIGNS = "%$€£¥₹"
_GAPS = "[ '\u00a0\u202f\u2019]"
_CLOCKS = ("%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p")
_MONTH_NAMES = ("%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%b %d %Y", "%d %B %Y", "%B %d, %Y")


def unsigned(cell: pl.Expr, sign: str) -> pl.Expr:
    """Without a currency or percent sign. A percentage must have it, and is in hundredths."""
    bare = cell.str.replace(rf"\s*[{sign}]\s*", "")
    return (
        pl.when(cell.str.ends_with("%") | cell.str.ends_with("%)")).then(bare)
        if sign == "%"
        else bare
    )


def _integer(cell: pl.Expr) -> pl.Expr:
    return cell.cast(pl.Int64, strict=False)


def _plain(cell: pl.Expr) -> pl.Expr:
    return cell.cast(pl.Float64, strict=False)


def _decimal(cell: pl.Expr, point: str, thousands: str) -> pl.Expr:
    # Accountants put a loss in brackets, or its minus sign last.
    cell = cell.str.replace("\u2212", "-", literal=True).str.replace(r"^\((.+)\)$|^(.+)-$", "-$1$2")
    mark = f"(?:[{thousands}]|{_GAPS})"
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{one}\d{{2,3}})*{one}\d{{3}}" for one in (f"[{thousands}]", _GAPS)
    )
    form = rf"(?i)^[-+]?(?:(?:{grouped}|\d*)(?:[{point}]\d*)?(?:e[-+]?\d+)?|inf|infinity)$"
    plain = cell.str.replace_all(mark, "").str.replace(point, ".", literal=True)
    return pl.when(cell.str.contains(form)).then(plain.cast(pl.Float64, strict=False))


def _boolean(cell: pl.Expr) -> pl.Expr:
    return cell.str.to_lowercase().replace_strict({"true": True, "false": False}, default=None)


def _yes_or_no(cell: pl.Expr) -> pl.Expr:
    return cell.str.to_lowercase().replace_strict({"yes": True, "no": False}, default=None)


def _date(cell: pl.Expr) -> pl.Expr:
    return pl.when(cell.str.contains(r"^\d{4}")).then(cell.str.to_date("%Y-%m-%d", strict=False))


def _month(cell: pl.Expr) -> pl.Expr:
    return pl.when(cell.str.contains(r"^\d{4}-\d\d$")).then(_date(cell + "-01"))


def _time(cell: pl.Expr) -> pl.Expr:
    return pl.coalesce(cell.str.to_time(clock, strict=False) for clock in _CLOCKS)


def _moment(cell: pl.Expr, days: tuple[str, ...], zone: str = "") -> pl.Expr:
    cell = cell.str.replace(r"(\d)T(\d)", "$1 $2").str.replace(r" ?(Z|UTC|GMT)$", "+00:00")
    cell = cell.str.replace(r" ([-+]\d\d:?\d\d)$", "$1")
    forms = [f"{day} {clock}{zone}" for day in days for clock in _CLOCKS] + (
        [] if zone else [*days]
    )
    parsed = pl.coalesce(cell.str.to_datetime(form, time_unit="us", strict=False) for form in forms)
    return pl.when(parsed.dt.year() > 99).then(parsed)  # a two-digit year has no century


NUMBERS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "integer": _integer,
    PLAIN: _plain,
    "decimal point": partial(_decimal, point=".", thousands=","),
    "decimal comma": partial(_decimal, point=",", thousands="."),
}
#: Ways to read a column, best first. Each gives null for a cell that does not fit.
READINGS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    **NUMBERS,
    "boolean": _boolean,
    YES_OR_NO: _yes_or_no,
    "date": _date,
    "month": _month,
    "time of day": _time,
    "timestamp": partial(_moment, days=("%Y-%m-%d",)),
    "zoned timestamp": partial(_moment, days=("%Y-%m-%d",), zone="%#z"),
    "year first": partial(_moment, days=("%Y/%m/%d",)),
    "dotted date": partial(_moment, days=("%d.%m.%Y",)),
    "day first": partial(_moment, days=("%d/%m/%Y",)),
    "month first": partial(_moment, days=("%m/%d/%Y",)),
    "named month": partial(_moment, days=_MONTH_NAMES),
}
#: Readings that can both fit a column and yet disagree.
RIVALS = ({"decimal point", "decimal comma"}, {"day first", "month first"})
