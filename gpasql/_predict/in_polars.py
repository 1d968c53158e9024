"""Prediction as a native Polars expression."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import polars as pl

from gpasql._core import keys
from gpasql._core.arrays import Floats
from gpasql._core.errors import warn
from gpasql._core.units import microseconds_in_polars
from gpasql._core.variables import Variable
from gpasql._predict.stencil import OUTSIDE_MESSAGE, Paired, Predictor, Value


class PolarsAlgebra:
    """A missing value is null."""

    def name(self, name: str, value: pl.Expr) -> pl.Expr:
        return value  # the query planner shares repeated subexpressions

    def floor(self, value: pl.Expr) -> pl.Expr:
        return value.floor().cast(pl.Int64, strict=False)

    def fraction(self, value: pl.Expr) -> pl.Expr:
        return value - value.floor()

    def clip(self, value: pl.Expr, low: Value, high: Value) -> pl.Expr:
        return value.clip(low, high)

    def greatest(self, values: Sequence[pl.Expr]) -> pl.Expr:
        return pl.max_horizontal(values)

    def is_finite(self, value: pl.Expr) -> pl.Expr:
        return value.is_finite()

    def asinh(self, value: pl.Expr) -> pl.Expr:
        return value.arcsinh()

    def exp(self, value: pl.Expr) -> pl.Expr:
        return value.exp()

    def sqrt(self, value: pl.Expr) -> pl.Expr:
        return value.sqrt()

    def reciprocal(self, value: pl.Expr) -> pl.Expr:
        return 1.0 / value

    def when(self, condition: pl.Expr, value: Value) -> pl.Expr:
        return pl.when(condition).then(value)

    def flag(self, condition: pl.Expr) -> pl.Expr:
        return condition.cast(pl.Int64)

    def otherwise(self, value: pl.Expr, fallback: pl.Expr) -> pl.Expr:
        return value.fill_null(fallback)

    def required(self, value: pl.Expr, condition: pl.Expr) -> pl.Expr:
        # Polars has no function that raises, but a failed cast does, and it quotes the text.
        message = pl.when(condition & value.is_null()).then(pl.lit(OUTSIDE_MESSAGE))
        return value.fill_null(message.cast(pl.Float64))

    def take(self, name: str, array: Floats, index: pl.Expr) -> pl.Expr:
        return (
            pl.lit(pl.Series(array, nan_to_null=True)).implode().list.get(index, null_on_oob=True)
        )

    def over_pairs(self, name: str, table: Floats, entries: Sequence[Paired]) -> pl.Expr:
        """With arrays, since an expression for each of hundreds of pairs takes seconds to plan."""
        arrays = pl.struct(
            index=_array([entry.index for entry in entries], pl.Int64()),
            weight=_array([entry.weight for entry in entries], pl.Float64()),
            row=_array([entry.row for entry in entries], pl.Int64()),
        )
        index, weight, row = map(pl.field, ("index", "weight", "row"))
        looked_up, sums = self.take(name, table, pl.element()), []
        for number, entry in enumerate(entries):
            if entry.partners:
                places = index.arr.head(entry.partners, as_array=True) + row.arr.get(number)
                weights = weight.arr.head(entry.partners, as_array=True)
                with_partners = (places.arr.eval(looked_up) * weights).arr.sum()
                sums.append(weight.arr.get(number) * with_partners)
        return arrays.struct.with_fields(total=reduce(add, sums)).struct.field("total")

    def position(self, value: pl.Expr, known: pl.Series, variable: Variable) -> pl.Expr:
        key = keys.in_polars(value, variable, known.dtype)
        known = known.dt.epoch("us") if variable.is_timestamp else known
        position = key.replace_strict(known, pl.Series(np.arange(len(known))), default=None)
        if variable.is_whole:  # 1.5 is not group 1
            return pl.when(key.cast(pl.Float64).eq_missing(value.cast(pl.Float64))).then(position)
        return position


def _array(values: Sequence[Value], kind: pl.DataType) -> pl.Expr:
    columns = (value if isinstance(value, pl.Expr) else pl.lit(value) for value in values)
    return pl.concat_arr([column.cast(kind) for column in columns])


def fields(x: pl.Expr, variables: Sequence[Variable]) -> list[pl.Expr]:
    """Several columns are given as a struct, in order. One may be too, or else is itself."""
    labels, is_struct = [v.label for v in variables], str(x).startswith("as_struct(")
    if is_struct and sorted(names := x.meta.root_names()) == sorted(labels) and names != labels:
        warn(
            f"The struct has {', '.join(names)}, and the model takes {', '.join(labels)}. Fields "
            "count by their order and not by their names, so put them in the model's."
        )
    return [x.struct[i] for i in range(len(labels))] if is_struct or labels[1:] else [x]


def expression(interpolant: Predictor, x: Sequence[pl.Expr], groups: Sequence[pl.Expr]) -> pl.Expr:
    covariates = interpolant.variables.x
    places = [
        _place(field, variable).cast(pl.Float64)
        for field, variable in zip(x, covariates, strict=True)
    ]
    result: pl.Expr = interpolant.evaluate(PolarsAlgebra(), places, groups)
    return result


def _place(value: pl.Expr, variable: Variable) -> pl.Expr:
    if variable.kind == "duration":
        return value.dt.total_microseconds(fractional=True)
    if variable.kind == "time":
        return value.dt.hour() * 0 + value.cast(pl.Int64) // 1000  # the hour only checks the type
    # Multiplying makes a date an error, where a bare cast would read it as a count of days.
    return microseconds_in_polars(value) if variable.is_time else value * 1.0
