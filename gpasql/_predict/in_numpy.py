"""Prediction on NumPy arrays."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from gpasql._core import keys, units
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.errors import GpaError
from gpasql._core.recognise_spark import refuse_spark
from gpasql._core.variables import Variable
from gpasql._predict.stencil import (
    OUTSIDE_MESSAGE,
    Interpolant,
    Paired,
    Predictor,
    Value,
    pair_by_pair,
)

# Blocks this size keep every temporary in the processor's cache.
_BLOCK = 16_384
# Stands for a missing integer. It stays negative through the arithmetic on group codes.
_UNKNOWN = -(2**40)


class NumPyAlgebra:
    """A missing double is NaN. A missing index may be anything, as its weight is NaN."""

    def name(self, name: str, value: Value) -> Value:
        return value

    def floor(self, value: Floats) -> Ints:
        # Truncation differs only below zero, where the result is clipped to zero anyway.
        return value.astype(np.int64)

    def fraction(self, value: Floats) -> Floats:
        return value - np.floor(value)

    def clip(self, value: Value, low: Value, high: Value) -> Value:
        return np.minimum(np.maximum(value, low), high)

    def greatest(self, values: Sequence[Floats]) -> Floats:
        return reduce(np.maximum, values)

    def is_finite(self, value: Floats) -> Bools:
        return np.isfinite(value)

    def asinh(self, value: Floats) -> Floats:
        return np.arcsinh(value)

    def exp(self, value: Floats) -> Floats:
        return np.exp(value)

    def sqrt(self, value: Floats) -> Floats:
        return np.sqrt(value)

    def reciprocal(self, value: Floats) -> Floats:
        return 1 / value

    def when(self, condition: Bools, value: Value) -> Value:
        return (
            value
            if np.ndim(value) and np.count_nonzero(condition) == len(condition)
            else np.where(condition, value, np.nan)
        )

    def flag(self, condition: Bools) -> Ints:
        return condition.astype(np.int64)

    def otherwise(self, value: Floats, fallback: Value) -> Floats:
        return np.where(np.isnan(value), fallback, value)

    def required(self, value: Floats, condition: Bools) -> Floats:
        if (np.isnan(value) & condition).any():
            raise GpaError(f"{OUTSIDE_MESSAGE}. Filter such rows, or fit with another `outside`.")
        return value

    def take(self, name: str, array: Floats, index: Ints) -> Floats:
        return array.take(index, mode="clip")

    def over_pairs(self, name: str, table: Floats, entries: Sequence[Paired]) -> Value:
        return pair_by_pair(self, name, table, entries)

    def position(self, value: Value, known: pl.Series, variable: Variable) -> Value:
        given, among = keys.in_arrow(value, variable), keys.in_arrow(known, variable)
        position = pc.index_in(given, among.cast(given.type, safe=False))
        return position.cast(pa.int64()).fill_null(_UNKNOWN).to_numpy()


NUMPY = NumPyAlgebra()


def interpolate(interpolant: Predictor, x: Sequence[Any], groups: Sequence[Any]) -> Floats:
    """Predict from one column for each covariate and group, of any type that Arrow knows."""
    variables = interpolant.variables
    places = [units.places(*pair) for pair in zip(x, variables.x, strict=True)]
    labels = [keys.in_arrow(*pair) for pair in zip(groups, variables.by, strict=True)]
    count = len((places or labels)[0])
    labels = [pa.repeat(column[0], count) if len(column) == 1 else column for column in labels]
    if any(len(column) != count for column in (*places, *labels)):
        raise GpaError("x and by differ in length. Give one group, or one for each x.")
    result = np.empty(count)
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, count, _BLOCK):
            block = slice(start, start + _BLOCK)
            at = [column[block] for column in places]
            values = interpolant.line.at(at[0]) if interpolant.line else None
            if values is None:
                values = interpolant.evaluate(NUMPY, at, [column[block] for column in labels])
            result[block] = values
    return result


def by_role(predictor: Predictor, arguments: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The covariates and the groups, from one column for each argument."""
    ordered, count = (
        [arguments[i] for i in np.argsort(predictor.arguments)],
        len(predictor.variables.x),
    )
    return ordered[:count], ordered[count:]


def curve_number(interpolant: Interpolant, group: Sequence[Any]) -> int:
    """That of a group, given a value for each group column. It is negative if there is none."""
    return int(interpolant.curve_of(NUMPY, [[value] for value in group])[0])


def at_arguments(interpolant: Predictor, arguments: Sequence[pa.ChunkedArray]) -> pa.Array:
    """The body of an SQL function."""
    x, by = interpolant.variables.x, interpolant.variables.by
    if len(arguments) != len(x) + len(by):
        labels = ", ".join((*x, *by)[place].label for place in interpolant.arguments)
        raise GpaError(f"This model takes {len(x) + len(by)} argument(s): {labels}.")
    if (
        interpolant.line
        and (values := interpolant.line.at(units.places(arguments[0], x[0]))) is not None
    ):
        return pa.Array.from_buffers(pa.float64(), len(values), [None, pa.py_buffer(values)])
    values = interpolate(interpolant, *by_role(interpolant, arguments))
    return pa.array(values, from_pandas=True)


def columns(values: Any, variables: Sequence[Variable], role: str) -> list[Any]:
    """Split a scalar, a list, an array or a frame into one column for each variable."""
    labels = [variable.label for variable in variables]
    if values is None and role == "by":
        if not labels:
            return []
        raise GpaError(f"The model has a curve for each {', '.join(labels)}. Pass by= as well.")
    refuse_spark(values)
    if isinstance(values, pl.LazyFrame | pl.Expr):
        raise GpaError("For lazy Polars, use pl.col('x').gpa.predict(model).")
    if (names := column_names(values)) is not None:
        split = [
            values[name] for name in (labels if labels and set(labels) <= set(names) else names)
        ]
    elif isinstance(values, pl.Series | pa.Array | pa.ChunkedArray) or hasattr(values, "iloc"):
        split = [values]
    else:
        split = _array_columns(values, len(labels))
    if len(split) != len(labels):
        raise GpaError(
            f"{role} has {len(split)} column(s), and the model takes {len(labels)}"
            + (f": {', '.join(labels)}." if labels else f". Leave out {role}.")
        )
    return split


def column_names(values: Any) -> list[Any] | None:
    """The names in an Arrow, Polars or pandas frame. None for anything else."""
    if isinstance(values, pa.Table | pa.RecordBatch):
        return list(values.column_names)
    is_frame = isinstance(values, pl.DataFrame) or hasattr(values, "iterrows")
    return list(values.columns) if is_frame else None


def _array_columns(values: Any, width: int) -> list[Any]:
    if isinstance(values, np.datetime64 | np.timedelta64):
        values = np.array([values])
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.ndim > 2:
        raise GpaError(f"Expected one row for each point, and got an array of shape {array.shape}.")
    if array.ndim < 2:  # with several columns, a flat list is one point
        array = array.reshape((-1, width) if array.size in (0, width) and width else (-1, 1))
    return [column.tolist() if column.dtype == object else column for column in array.T]
