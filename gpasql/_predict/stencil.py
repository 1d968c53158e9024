"""The one definition of a prediction: which grid values it takes, and with what weights.

The formula is written against `Algebra`, so NumPy, Polars and SQL do the very same arithmetic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from operator import add, and_, mul
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import polars as pl

from gpasql._core import keys
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve, Keys, PointMasses
from gpasql._core.gaps import filled
from gpasql._core.variables import Variable, Variables
from gpasql._smooth.beyond import end_rises
from gpasql._smooth.y_range import YRange

#: A column of one engine. It supports `abs`, arithmetic, comparisons and `&`, also with floats.
Value = Any
Stencil = list[tuple[Value, Value]]

OUTSIDE_MESSAGE = "gpasql: x is beyond the grid or in a gap, and outside is 'error'"
# Shrinking the scale by two rounding steps keeps the top of the grid inside its last interval.
_JUST_UNDER = 1 - 2.0**-51
NO_WEIGHT, _LARGEST = 1e-9, 1e308
LAST_DIGITS = 2.0**-50
# A number of turns this close to a whole one is that, but for rounding.
WHOLE_TURN = 1e-9
# An x this close to a point mass, in intervals of the grid, is at it, but for rounding.
SAME_VALUE = 1e-4
CODE = Variable("group code", kind="integer")


class Paired(NamedTuple):
    """An entry of a stencil that is paired with each of the first so many."""

    index: Value
    weight: Value
    partners: int
    #: Where its row of a table starts. A partner's index counts from there.
    row: Value


class Algebra(Protocol):
    """What an engine must do besides arithmetic. A missing value spreads through all of it."""

    def name(self, name: str, value: Value) -> Value:
        """Mark a value that is used more than once."""

    def floor(self, value: Value) -> Value:
        """The whole part, as an integer."""

    def fraction(self, value: Value) -> Value:
        """What is left after the whole part."""

    def clip(self, value: Value, low: Value, high: Value) -> Value: ...

    def greatest(self, values: Sequence[Value]) -> Value: ...

    def is_finite(self, value: Value) -> Value: ...

    def asinh(self, value: Value) -> Value: ...

    def exp(self, value: Value) -> Value: ...

    def sqrt(self, value: Value) -> Value: ...

    def reciprocal(self, value: Value) -> Value: ...

    def when(self, condition: Value, value: Value) -> Value:
        """The value where the condition holds, and missing elsewhere."""

    def flag(self, condition: Value) -> Value:
        """The integer 1 where the condition holds, else 0."""

    def otherwise(self, value: Value, fallback: Value) -> Value:
        """The value, or the fallback where it is missing."""

    def required(self, value: Value, condition: Value) -> Value:
        """The value, which is an error to miss where the condition holds."""

    def take(self, name: str, array: Floats, index: Value) -> Value: ...

    def over_pairs(self, name: str, table: Floats, entries: Sequence[Paired]) -> Value:
        """The sum that `pair_by_pair` defines."""

    def position(self, value: Value, known: pl.Series, variable: Variable) -> Value:
        """The integer place of a value among known ones, which may include null."""


def taken(ops: Algebra, name: str, array: Floats, index: Value) -> Value:
    """As `ops.take`, also for an index that is the same in every row."""
    return float(array[index]) if isinstance(index, int) else ops.take(name, array, index)


def pair_by_pair(ops: Algebra, name: str, table: Floats, entries: Sequence[Paired]) -> Value:
    """Over all pairs, both weights times the table's value."""

    def with_partners(entry: Paired) -> Value:
        partners = entries[: entry.partners]
        each = (
            other.weight * taken(ops, name, table, entry.row + other.index) for other in partners
        )
        return entry.weight * reduce(add, each)

    return reduce(add, (with_partners(entry) for entry in entries if entry.partners))


@dataclass(frozen=True)
class Line:
    """One curve of one covariate, made of straight pieces."""

    low: float
    high: float
    scale: float
    values: Floats
    has_gaps: bool

    def at(self, x: Floats) -> Floats | None:
        """The very same numbers in fewer, in-place steps. None unless every x has an estimate."""
        if not (len(x) and self.low <= np.minimum.reduce(x) and np.maximum.reduce(x) <= self.high):
            return None
        t = x - self.low
        t *= self.scale
        j = t.astype(np.int64)
        t -= j
        right = self.values[1:].take(j, mode="clip")
        right *= t
        np.subtract(1.0, t, out=t)
        t *= self.values.take(j, mode="clip")
        t += right
        return None if self.has_gaps and np.isnan(np.add.reduce(t)) else t


class Predictor(Protocol):
    """One column of a model's predictions, from its covariates and its groups."""

    @property
    def variables(self) -> Variables: ...

    @property
    def column(self) -> str: ...

    @property
    def arguments(self) -> list[int]:
        """For each argument of its SQL function, the place among the covariates and then groups."""

    @property
    def line(self) -> Line | None: ...

    def evaluate(self, ops: Algebra, x: Sequence[Value], groups: Sequence[Value]) -> Value: ...


@dataclass(frozen=True)
class _MassTable:
    """The point masses. Places count grid points, through all curves."""

    places: Floats
    values: Floats
    #: For each interval of the grid, the first mass that may lie in it; and the most in any one.
    first: Floats
    depth: int

    @classmethod
    def of(cls, places: Floats, values: Floats, points: int) -> Self:
        first = np.searchsorted(places, np.arange(points) - 2 * SAME_VALUE)
        depth = int((np.searchsorted(places, np.arange(points) + 1 + 2 * SAME_VALUE) - first).max())
        padding = np.full(depth, -1.0)
        return cls(
            np.append(places, padding), np.append(values, padding), first.astype(np.float64), depth
        )

    def applied(
        self, ops: Algebra, column: str, place: Value, index: Value, smooth: Value
    ) -> Value:
        """A mass's own value at its place, and the smooth one anywhere else."""
        first = ops.name("mass", ops.floor(ops.take("first_mass", self.first, index)))
        result = smooth
        for k in range(self.depth):
            distance = abs(place - ops.take("mass_place", self.places, first + k))
            at_mass = ops.take(f"mass_{column}", self.values, first + k)
            result = ops.otherwise(
                ops.when(distance < SAME_VALUE, at_mass), ops.when(distance >= SAME_VALUE, result)
            )
        return result


@dataclass(frozen=True)
class Interpolant:
    """Predicts one column of the grid: "estimate" or "se"."""

    variables: Variables
    keys: Keys
    curves: Sequence[Curve]
    column: str
    order: int
    outside: str
    #: For outside="linear": the local polynomials' degree, and the range that y cannot leave.
    degree: int = 0
    y_range: YRange = field(default_factory=YRange)

    @property
    def arguments(self) -> list[int]:
        return list(range(len(self.variables.x) + len(self.variables.by)))

    def evaluate(self, ops: Algebra, x: Sequence[Value], groups: Sequence[Value]) -> Value:
        curve = self.chosen(ops, groups)
        of_curve = partial(self._of_curve, ops, curve)

        def whole(name: str) -> Value:
            value = of_curve(name)
            return int(value) if isinstance(value, float) else ops.floor(value)

        places, present = self.located(ops, x, curve)
        if len(x) > 1:
            stencil = _simplex(ops, places, [whole(f"step{axis + 1}") for axis in range(len(x))])
        else:
            stencil = _lagrange(
                ops, places[0], self.order, whole("intervals") if self.order > 1 else 0
            )
        if self.keys:
            start = self.start(ops, curve)
            stencil = [(index + start, weight) for index, weight in stencil]
        result = smooth = reduce(add, (self._term(ops, *point) for point in stencil))
        if self._masses:
            place = places[0] + of_curve("start") if self.keys else places[0]
            result = self._masses.applied(ops, self.column, place, stencil[0][0], result)
        if self.goes_on:
            return ops.otherwise(self._gone_on(ops, x[0], curve, smooth), result)
        if self.outside == "zero":
            return ops.otherwise(result, ops.when(present, 0.0))
        return ops.required(result, present) if self.outside == "error" else result

    def chosen(self, ops: Algebra, groups: Sequence[Value]) -> Value:
        """The number of each row's curve, or None if there are no groups."""
        return ops.name("curve", self.curve_of(ops, groups)) if self.keys else None

    def start(self, ops: Algebra, curve: Value) -> Value:
        """The number of a curve's first grid point."""
        value = self._of_curve(ops, curve, "start")
        return int(value) if isinstance(value, float) else ops.floor(value)

    @property
    def goes_on(self) -> bool:
        """Whether it is carried past its ends. A cycle has none."""
        return self.outside == "linear" and not self.variables.x[0].period

    def beyond(self, ops: Algebra, x: Value, curve: Value) -> tuple[Value, Value]:
        """How far x lies below the grid and above it, in lengths of the interval at that end."""
        of_curve = partial(self._of_curve, ops, curve)
        below = (of_curve("low1") - x) * of_curve("per_low")
        above = (x - of_curve("high1")) * of_curve("per_high")
        return (below + abs(below)) * 0.5, (above + abs(above)) * 0.5

    def _gone_on(self, ops: Algebra, x: Value, curve: Value, at_end: Value) -> Value:
        """Missing on the grid."""
        below, above = (ops.name("past", side) for side in self.beyond(ops, x, curve))
        low, high = (self._of_curve(ops, curve, name) for name in ("rise_low", "rise_high"))
        value = ops.name("gone_on", at_end + below * low + above * high)
        is_beyond = (below + above > 0.0) & ops.is_finite(value)
        if self.column == "estimate" and self.y_range.is_nonnegative:
            value = ops.clip(value, 0.0, 1.0 if self.y_range.is_rate else _LARGEST)
        return ops.when(is_beyond, value)

    def located(self, ops: Algebra, x: Sequence[Value], curve: Value) -> tuple[list[Value], Value]:
        """Each x in intervals of its grid and, where `outside` needs it, whether all are given."""
        of_curve = partial(self._of_curve, ops, curve)
        known = [] if curve is None else [curve >= 0]
        present = None
        if self.outside != "null":
            present = ops.name("present", reduce(and_, [*map(ops.is_finite, x), *known]))
        places = []
        for axis, value in enumerate(map(partial(_wrapped, ops), x, self.variables.x), 1):
            low, high = of_curve(f"low{axis}"), of_curve(f"high{axis}")
            if self.outside in ("nearest", "linear"):
                value, inside = ops.clip(value, low, high), present
            elif self.variables.x[axis - 1].is_decimal:  # an end may come back a digit off
                slack = abs(value) * LAST_DIGITS
                inside = reduce(and_, [value + slack >= low, value - slack <= high, *known])
                value = ops.clip(value, low, high)
            else:
                inside = reduce(and_, [value >= low, value <= high, *known])
            offset = value if isinstance(low, float) and low == 0 else value - low
            if f"first{axis}" in self._grids:
                z = (value - of_curve(f"centre{axis}")) * of_curve(f"shrink{axis}")
                # Engines differ in the last digit of asinh, which must not lead off the grid.
                offset = ops.clip(
                    ops.asinh(z) - of_curve(f"first{axis}"), 0.0, of_curve(f"length{axis}")
                )
            places.append(ops.name(f"t{axis}", ops.when(inside, offset * of_curve(f"scale{axis}"))))

        return places, present

    def _of_curve(self, ops: Algebra, curve: Value, name: str) -> Value:
        values = self._grids[name]
        if isinstance(values, np.ndarray):
            # The estimate and the se share their grids, but each rises by its own amount.
            array = f"{self.column}_{name}" if name.startswith("rise") else f"curve_{name}"
            return ops.name(name, ops.take(array, values, curve))
        return values

    @cached_property
    def line(self) -> Line | None:
        """The same interpolation in its plainest form, if it has one."""
        if self.keys or self.order > 1 or len(self.variables.x) > 1 or self.curves[0].warps:
            return None
        if self._masses or self.variables.x[0].period:
            return None
        low, high, scale = (float(self._grids[name]) for name in ("low1", "high1", "scale1"))
        return Line(low, high, scale, self._values, self._has_gaps)

    def _term(self, ops: Algebra, index: Value, weight: Value) -> Value:
        value = ops.take(self.column, self._values, index)
        if not self._has_gaps:
            return weight * value
        # On a grid point beside a gap, the undefined neighbour has no weight and must not count.
        negligible = abs(weight) < NO_WEIGHT
        return ops.otherwise(weight * value, ops.when(negligible, 0.0))

    def curve_of(self, ops: Algebra, groups: Sequence[Value]) -> Value:
        """Number the groups one column at a time, so that codes stay small."""
        code = None
        for value, variable, (distinct, pairs) in zip(
            groups, self.variables.by, self._codes, strict=True
        ):
            in_column = position_among(ops, value, distinct, variable)
            code = (
                in_column
                if code is None
                else ops.position(code * len(distinct) + in_column, pairs, CODE)
            )
        return code

    @cached_property
    def _codes(self) -> list[tuple[pl.Series, pl.Series]]:
        def numbering(column: pl.Series) -> tuple[pl.Series, pl.Series]:
            distinct = column.unique(maintain_order=True)
            return distinct, column.replace_strict(distinct, pl.Series(np.arange(len(distinct))))

        codes, code = [], pl.Series(np.zeros(len(self.curves), dtype=np.int64))
        for column in self.keys:
            distinct, in_column = numbering(column)
            pairs, code = numbering(code * len(distinct) + in_column)
            codes.append((distinct, pairs))
        return codes

    @cached_property
    def _grids(self) -> dict[str, Floats | float]:
        """Where each curve's grid lies, as one number if all curves agree."""
        low, high, shape = (
            np.array([getattr(curve, name) for curve in self.curves], dtype=np.float64).T
            for name in ("low", "high", "shape")
        )
        points = shape.prod(axis=0)
        grids = {"start": np.cumsum(points) - points, "intervals": shape[0] - 1}
        for axis in range(len(shape)):
            grids[f"low{axis + 1}"], grids[f"high{axis + 1}"] = low[axis], high[axis]
            length = high[axis] - low[axis]
            centre, scale = np.array([curve.warp(axis) for curve in self.curves]).T
            if scale.any():  # a curve with no warp gets one so gentle that asinh(z) is z
                centre, shrink = (
                    np.where(scale, centre, low[axis]),
                    1 / np.where(scale, scale, length * 2.0**40),
                )
                first, last = np.arcsinh((np.array([low[axis], high[axis]]) - centre) * shrink)
                length = last - first
                warp = {"centre": centre, "shrink": shrink, "first": first, "length": length}
                grids |= {f"{name}{axis + 1}": values for name, values in warp.items()}
            grids[f"scale{axis + 1}"] = (shape[axis] - 1) / length * _JUST_UNDER
            grids[f"step{axis + 1}"] = shape[axis + 1 :].prod(axis=0)
        if self.goes_on:
            steps = np.array([np.diff(curve.axes()[0])[[0, -1]] for curve in self.curves])
            rises = np.array([end_rises(curve, self.column, self.degree) for curve in self.curves])
            grids |= {"per_low": 1 / steps[:, 0], "per_high": 1 / steps[:, 1]}
            grids |= {"rise_low": rises[:, 0], "rise_high": rises[:, 1]}
        return {name: float(v[0]) if (v == v[0]).all() else v for name, v in grids.items()}

    @cached_property
    def _masses(self) -> _MassTable | None:
        counts = [len(curve.masses.x) for curve in self.curves]
        if not any(counts):
            return None
        x, estimate, se, *_ = PointMasses.stacked(curve.masses for curve in self.curves)
        grids = {
            name: np.repeat(np.broadcast_to(values, len(counts)), counts)
            for name, values in self._grids.items()
        }
        offset = x - grids["low1"]
        if "first1" in grids:
            offset = np.arcsinh((x - grids["centre1"]) * grids["shrink1"]) - grids["first1"]
        places = grids["start"] + offset * grids["scale1"]
        return _MassTable.of(
            places, estimate if self.column == "estimate" else se, len(self._values)
        )

    @cached_property
    def _values(self) -> Floats:
        grids = (curve.values[self.column].reshape(curve.shape) for curve in self.curves)
        return np.concatenate(
            [(filled(grid) if self.outside == "nearest" else grid).ravel() for grid in grids]
        )

    @cached_property
    def _has_gaps(self) -> bool:
        return bool(np.isnan(self._values).any())


def rule_for(column: str, outside: str) -> str:
    """A standard error is never made up: off the grid, only a line that goes on has one."""
    return outside if column == "estimate" or outside == "linear" else "null"


def position_among(ops: Algebra, value: Value, known: pl.Series, variable: Variable) -> Value:
    """As `ops.position`, but true and false also stand for levels such as Yes and No."""
    aliases = keys.as_booleans(known)
    if not aliases:
        return ops.position(value, known, variable)
    spellings = pl.concat([known, pl.Series(list(aliases))])
    spelling = ops.name("spelling", ops.position(value, spellings, variable))
    position, moved = spelling, 0
    for number, place in enumerate(aliases.values(), len(known)):
        position = position + ops.flag(spelling >= number) * (place - number - moved)
        moved = place - number
    return position


def _wrapped(ops: Algebra, x: Value, variable: Variable) -> Value:
    """A periodic x, brought into the one cycle that the grid covers."""
    if not variable.period:
        return x
    low, high = variable.cycle
    turns = ops.name("turns", (x - low) * (1 / variable.period) + WHOLE_TURN)
    within = x - (turns - ops.fraction(turns)) * variable.period
    return ops.name("wrapped", ops.when(ops.is_finite(x), ops.clip(within, low, high)))


def _lagrange(ops: Algebra, t: Value, order: int, intervals: Value) -> Stencil:
    """The order + 1 nearest grid points."""
    if order == 1:
        first, u = ops.name("j", ops.floor(t)), ops.name("u", ops.fraction(t))
        return [(first, 1.0 - u), (first + 1, u)]
    first = ops.name("j", ops.clip(ops.floor(t - (order - 1) / 2), 0, intervals - order))
    u = ops.name("u", t - first)
    stencil = []
    for k in range(order + 1):
        others = [i for i in range(order + 1) if i != k]
        product = reduce(mul, (u - float(i) if i else u for i in others))
        stencil.append(
            (first + k if k else first, product * (1 / math.prod(k - i for i in others)))
        )
    return stencil


def _simplex(ops: Algebra, places: list[Value], steps: list[Value]) -> Stencil:
    """The Kuhn simplex: from the cell's low corner, step along axes in order of their fractions."""
    corner = [ops.name(f"j{axis}", ops.floor(t)) for axis, t in enumerate(places, 1)]
    u = [ops.name(f"u{axis}", ops.fraction(t)) for axis, t in enumerate(places, 1)]
    base = ops.name("corner", reduce(add, map(mul, corner, steps)))
    stencil = [(base, 1.0 - ops.greatest(u))]
    for i in range(len(u)):
        earlier = {
            k: ops.flag(u[k] >= u[i] if k < i else u[k] > u[i]) for k in range(len(u)) if k != i
        }
        index = reduce(add, (flag * steps[k] for k, flag in earlier.items()), base + steps[i])
        stencil.append(
            (index, u[i] - ops.greatest([u[k] * (1 - flag) for k, flag in earlier.items()]))
        )
    return stencil
