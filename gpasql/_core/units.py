"""Converts users' values to the doubles that gpasql computes with, and back.

A date or time is the nearest count of microseconds since 1970 in UTC. One with no zone is read as
UTC, so the machine's own zone never matters.
"""

import numbers
import re
from collections.abc import Sequence
from datetime import UTC, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.variables import Variable

MICROSECOND = timedelta(microseconds=1)
#: Microseconds in each unit, largest first.
DURATIONS = {
    "y": 365.2425 * 86400e6,  # the calendar's mean year
    "mo": 365.2425 * 86400e6 / 12,
    "w": 604800e6,
    "d": 86400e6,
    "h": 3600e6,
    "m": 60e6,
    "s": 1e6,
    "ms": 1e3,
    "us": 1.0,
}
ARROW_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}
_AMOUNT = re.compile(r"(\d+\.?\d*|\.\d+)\s*(years?|months?|mo|ms|us|[ywdhms])\s*")
_SPELLED_OUT = {"year": "y", "years": "y", "month": "mo", "months": "mo"}


def parse_length(value: object) -> float | timedelta | None:
    """A number or a duration from either of them or from text such as "7d". None if neither."""
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "us")) * MICROSECOND
    if isinstance(value, timedelta):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal | str):
        return None
    try:
        return float(value)
    except ValueError:
        text = str(value).strip()
    if re.search(r"\d\s*M(?![A-Za-z])", text):
        raise GpaError(f"The M in {text!r} could be months or minutes. Write mo or m.")
    if not text or _AMOUNT.sub("", text):
        return None
    amounts = [
        (float(amount), _SPELLED_OUT.get(unit, unit)) for amount, unit in _AMOUNT.findall(text)
    ]
    return sum(amount * DURATIONS[unit] for amount, unit in amounts) * MICROSECOND


def length(value: float | timedelta, variable: Variable, name: str = "bandwidth") -> float:
    """A bandwidth or a period in the units of a covariate."""
    if isinstance(value, timedelta) != variable.is_time:
        raise GpaError(
            f"{variable.label} holds times, so its {name} is a duration, such as '7d'."
            if variable.is_time
            else f"{variable.label} holds numbers, so its {name} is a number, not a duration."
        )
    return value / MICROSECOND if isinstance(value, timedelta) else value


def per(variable: Variable) -> float:
    """The length of a covariate that a derivative is per: a day for dates, else a second."""
    return DURATIONS["d" if variable.is_date else "s"] if variable.is_time else 1.0


def shown_length(value: float, variable: Variable) -> float | timedelta:
    return value * MICROSECOND if variable.is_time else value


def shown_lengths(values: Floats, variable: Variable) -> pl.Series:
    series = pl.Series(values, nan_to_null=True)
    return series.round().cast(pl.Int64).cast(pl.Duration("us")) if variable.is_time else series


def shown_places(values: Floats, variable: Variable) -> pl.Series:
    series = pl.Series(values, nan_to_null=True)
    if not variable.is_time:
        return series
    if variable.kind == "duration":
        return shown_lengths(values, variable)
    if variable.kind == "time":  # a grid may pass midnight by a little
        return (series.round().cast(pl.Int64).clip(0, int(DURATIONS["d"]) - 1) * 1000).cast(pl.Time)
    zone = "UTC" if variable.kind == "timestamptz" else None
    return series.round().cast(pl.Int64).cast(pl.Datetime("us", zone))


def places(values: Any, variable: Variable) -> Floats:
    """Values of a covariate as doubles, with NaN for what is missing."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub" and not variable.is_time:
        return values.astype(np.float64, copy=False)
    try:
        array = as_arrow(values)
        if array.type != pa.float64() or variable.is_time:
            array = _doubles(array, variable)
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        wanted = described(variable)
        raise GpaError(f"Values of {variable.label} must be {wanted}: {error}") from None
    doubles: Floats = array.to_numpy(zero_copy_only=False)
    return doubles


def microseconds(durations: pa.Array) -> pa.Array:
    """Arrow durations of any unit, as doubles."""
    ticks = durations.cast(pa.int64()).cast(pa.float64(), safe=False)
    return pc.multiply(ticks, ARROW_UNITS[durations.type.unit])


def described(variable: Variable) -> str:
    """What a covariate's values are, for messages."""
    others = {"duration": "durations, such as 90s", "time": "times of day, such as 09:30"}
    return (
        "dates or times, such as 2013-06-01 12:00"
        if variable.is_date
        else others.get(variable.kind, "numbers")
    )


def microseconds_in_polars(time: pl.Expr) -> pl.Expr:
    """Rounded to the nearest, as DuckDB's casts round."""
    return time.dt.epoch("us") + (time.dt.epoch("ns") % 1000 >= 500).fill_null(False)


def interval_as_duration(intervals: pa.Array) -> pa.Array:
    """DuckDB's intervals, in which a month has 30 days."""
    parts = np.frombuffer(intervals.buffers()[1], "i4,i4,i8")[intervals.offset :][: len(intervals)]
    days = 30 * parts["f0"].astype(np.int64) + parts["f1"]
    is_null = intervals.is_null().to_numpy(zero_copy_only=False)
    return pa.array(days * int(DURATIONS["d"]) + parts["f2"] // 1000, pa.duration("us"), is_null)


def as_arrow(values: Any) -> pa.Array:
    """One array of plain values, with no dictionary."""
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
    elif isinstance(values, pl.Series):
        is_wide = values.dtype in (pl.Int128, pl.UInt128)  # Arrow has no such type
        values = (values.cast(pl.Decimal(38, 0)) if is_wide else values).to_arrow()
    elif not isinstance(values, pa.Array):
        return as_arrow(_from_python(values))
    if not pa.types.is_dictionary(values.type):
        return values
    entries = values.dictionary
    if pa.types.is_string_view(entries.type):  # Arrow cannot pick from these
        entries = entries.cast(pa.large_string())
    return entries.take(values.indices)


def _from_python(values: Any) -> Any:
    if isinstance(values, Sequence) and not isinstance(values, list):
        values = list(values)
    try:
        return pa.array(values, from_pandas=True)
    except OverflowError:
        return pa.array(values, pa.uint64(), from_pandas=True)


def _doubles(array: pa.Array, variable: Variable) -> pa.Array:
    if array.null_count == len(array):
        return pa.nulls(len(array), pa.float64())
    if not variable.is_time:
        if pa.types.is_temporal(array.type):
            raise TypeError(f"got {array.type}")
        if pa.types.is_decimal(array.type):  # Arrow's own cast misses the nearest double
            array = array.cast(pa.string())
        return array.cast(pa.float64(), safe=False)
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):  # typed by a person
        read: Any = {"duration": parse_length, "time": time.fromisoformat}.get(
            variable.kind, _moment
        )
        array = pa.array([text and read(text.strip()) for text in array.to_pylist()])
    if variable.kind == "duration" and pa.types.is_interval(array.type):
        array = interval_as_duration(array)
    if variable.kind == "duration" and pa.types.is_duration(array.type):
        return microseconds(array)
    if variable.kind == "time" and pa.types.is_time(array.type):
        return array.cast(pa.time64("us"), safe=False).cast(pa.int64()).cast(pa.float64())
    if not (
        variable.is_date and (pa.types.is_date(array.type) or pa.types.is_timestamp(array.type))
    ):
        raise TypeError(f"got {array.type}")
    if getattr(array.type, "unit", None) == "ns":
        array = pc.round_temporal(array.cast(pa.timestamp("ns")), unit="microsecond")
    return (
        array.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).cast(pa.float64(), safe=False)
    )


def _moment(text: str) -> datetime:
    moment = datetime.fromisoformat(text.strip())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
