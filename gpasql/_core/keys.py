"""The one form of a key: a group's value, a cluster's, or a factor's level.

Two values are the same key if they agree in this form. The scan and each predictor bring their
values into it with the function here for their engine, so that none can disagree.

| kind | form |
|---|---|
| number | A double. Both zeros are one, as are all NaNs. A decimal is the double nearest to it. |
| integer, unsigned | 64 bits. Among these, 1.5 is an unseen key. |
| timestamp | The nearest microsecond, in UTC if it has no zone. |
| duration | Whole microseconds, as an integer. |
| text | As it is, compared byte by byte. |
"""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from gpasql._core import units, write_sql
from gpasql._core.errors import GpaError
from gpasql._core.variables import Kind, Variable

_ARROW_TYPES: dict[Kind, pa.DataType] = {
    "number": pa.float64(),
    "integer": pa.int64(),
    "unsigned": pa.uint64(),
    "boolean": pa.bool_(),
    "text": pa.large_string(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
    "duration": pa.int64(),
}
#: The text that DuckDB's reader of CSV takes for true, and for false.
_SPELLINGS = {"true": ("yes", "t", "true"), "false": ("no", "f", "false")}


def sql_type(variable: Variable) -> str:
    return "BIGINT" if variable.kind == "duration" else write_sql.TYPES[variable.kind]


def sql_list(known: pl.Series, variable: Variable) -> str:
    items = ("NULL" if key is None else write_sql.string(key) for key in known.cast(pl.String))
    return f"[{', '.join(items)}]::{sql_type(variable)}[]"


def in_sql(value: str, variable: Variable, cast: str = "CAST") -> str:
    """For a value of the variable's own kind, or for a duration its microseconds."""
    if variable.kind == "number":
        number = f"{value}::VARCHAR::DOUBLE" if variable.is_decimal else f"{value}::DOUBLE"
        return f"(CASE WHEN isnan({number}) THEN 'NaN'::DOUBLE ELSE {number} + 0e0 END)"
    key = f"{cast}({value} AS {sql_type(variable)})"
    return key + write_sql.BINARY if variable.kind == "text" else key


def in_polars(value: pl.Expr, variable: Variable, like: pl.DataType) -> pl.Expr:
    """A timestamp becomes its microseconds, which need no zone."""
    if variable.is_timestamp:
        return units.microseconds_in_polars(value)
    if variable.kind == "duration":
        return value.cast(pl.Duration("us")).to_physical()
    if variable.is_decimal and variable.kind == "number":
        value = value.cast(pl.String)
    return value.cast(like, strict=not variable.is_whole)


def in_arrow(values: Any, variable: Variable) -> pa.Array:
    """Among whole numbers, a value that is not one comes back as a double."""
    try:
        array, kind = units.as_arrow(values), _ARROW_TYPES[variable.kind]
        if pa.types.is_integer(kind):
            return _whole(array, variable, kind)
        if variable.is_timestamp and getattr(array.type, "unit", None) == "ns":
            array = pc.round_temporal(array.cast(pa.timestamp("ns")), unit="microsecond")
        is_text = pa.types.is_decimal(array.type) or (
            variable.is_decimal and pa.types.is_floating(array.type)
        )
        array = (array.cast(pa.string()) if is_text else array).cast(kind)
        if variable.kind == "number":
            return pc.if_else(pc.is_nan(array), np.nan, pc.add(array, 0.0))
        return array
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise GpaError(
            f"Groups of {variable.label} are {variable.kind} values, and these are not: {error}"
        ) from None


def _whole(array: pa.Array, variable: Variable, kind: pa.DataType) -> pa.Array:
    if variable.kind == "duration" and pa.types.is_interval(array.type):
        array = units.interval_as_duration(array)
    if variable.kind == "duration" and pa.types.is_duration(array.type):
        return array.cast(pa.duration("us"), safe=False).cast(kind)
    if pa.types.is_temporal(array.type):
        raise TypeError(f"got {array.type}")
    try:
        return array.cast(kind)
    except pa.ArrowInvalid:  # some are fractions, or out of range
        if pa.types.is_decimal(array.type):
            return array.cast(pa.string()).cast(pa.float64())
        if pa.types.is_floating(array.type) or pa.types.is_integer(array.type):
            return array.cast(pa.float64(), safe=False)
        raise


def as_booleans(known: pl.Series) -> dict[str, int]:
    """The places of levels such as Yes and No, which another reader may take for booleans."""
    if known.dtype != pl.String or known.is_in(list(_SPELLINGS)).any():
        return {}
    places = {
        word: known.str.to_lowercase().is_in(spellings).arg_true().to_list()
        for word, spellings in _SPELLINGS.items()
    }
    is_boolean = sum(map(len, places.values())) == known.count()
    return {word: at[0] for word, at in places.items() if is_boolean and len(at) == 1}
