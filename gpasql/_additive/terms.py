"""The terms of an additive model, and the columns that each has in its design matrix.

A curve has a column for each node of its grid, and a row is shared between the two nodes beside it.
A factor has one for each level, and a straight line just one. A curve for each level of a factor is
one term for each, whose columns are zero in the rows of the other levels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.variables import Variable
from gpasql._core.warp import Warp
from gpasql._sums.axis import Axis
from gpasql._sums.segments import warp_for_whole

#: Scans round x to one of this many steps in each interval of a curve's grid.
STEPS = 32
# With fewer intervals than this over its rows, a curve is little more than a line in each clump.
_FEWEST_USED = 8
#: Their steps must fit in two bytes.
MOST_INTERVALS = 2000
# Each interval of a refined curve has at least this many rows, on average.
_FEWEST_ROWS = 2
# A smaller gain in intervals is not worth another fit.
_LEAST_GROWTH = 1.25
# More rows than this would take time, and not change the choice of a warp.
_MOST_FOR_WARP = 150_000


class Entries(NamedTuple):
    """A term's part of some rows: each row has values in the columns `first`, `first` + 1, ..."""

    first: Ints
    values: list[Floats]
    #: Each row's interval or level; or its value, where a curve has a node for each. The rows that
    #: a curve is not for share one more. So there is at most one more bin than columns.
    bin: Ints


class OneLevel(NamedTuple):
    factor: "FactorTerm"
    number: int

    def holds(self, rows: pl.DataFrame) -> Bools:
        return np.asarray(self.factor.keys_of(rows) == self.number)


@dataclass(frozen=True)
class CurveTerm:
    column: str
    variable: Variable
    low: float
    high: float
    warp: Warp
    intervals: int
    #: Whether gaps or far rows have left too few intervals for the rest.
    is_crushed: bool = False
    #: Whether it has failed its check, and been given more intervals.
    is_refined: bool = False
    #: The distinct values of x in the sample, if most of its rows share theirs with others.
    values: Floats = field(default_factory=lambda: np.empty(0))
    #: By key, the mean place in steps of the sample's rows. So rounding does not move a tied x.
    places: Floats = field(default_factory=lambda: np.empty(0))
    #: The level whose rows it is for, if not all.
    within: OneLevel | None = None
    #: The degrees of freedom that it is held to, or 0 if the rows choose them.
    df: float = 0.0

    @classmethod
    def of(
        cls,
        column: str,
        variable: Variable,
        ends: Floats,
        sample: Floats,
        intervals: int,
        most: int,
    ) -> Self:
        sample = np.sort(sample)
        if variable.period:
            return cls(column, variable, *variable.cycle, Warp(), intervals)._laid_on(sample)
        low, high = ends.tolist()
        evenly_spaced = sample[:: math.ceil(len(sample) / _MOST_FOR_WARP)]
        warp, bulk = warp_for_whole(evenly_spaced, low, high)
        # Gaps and far rows take up intervals, so there are more, until the bulk has half as many.
        intervals = int(intervals / np.clip(2 * bulk, intervals / most, 1))
        is_crushed = 0 < bulk * intervals < _FEWEST_USED
        return cls(column, variable, low, high, warp, intervals, is_crushed)._laid_on(sample)

    def _laid_on(self, sample: Floats) -> Self:
        """With a node for each value, if those are few and evenly spaced. `sample` is sorted."""
        values = sample[np.append(True, sample[1:] != sample[:-1])]
        term = replace(self, values=values) if 2 * len(values) <= len(sample) else self
        steps = term._even_steps
        if steps == 1 or (0 < steps <= self.intervals and not self.warp.scale):
            term = replace(term, intervals=steps, warp=Warp())
        return term._placed(sample)

    def refined(self, wanted: int, most: int, sample: Floats) -> Self | None:
        """With more intervals. None if it can have no more, or has a node for each value."""
        steps, warp = self._even_steps, self.warp
        intervals = min(wanted, most, len(sample) // _FEWEST_ROWS)
        if self.has_node_for_each_value or intervals <= self.intervals:
            return None
        if 0 < steps <= min(2 * intervals, most):
            intervals, warp = steps, Warp()
        elif intervals < _LEAST_GROWTH * self.intervals:
            return None
        return replace(self, intervals=intervals, warp=warp, is_refined=True)._placed(sample)

    @property
    def is_tied(self) -> bool:
        """Whether its steps mostly hold one value of x each, which many rows share."""
        return 0 < len(self.values) < 2 * len(np.unique(self.keys(pl.Series(self.values))))

    @property
    def has_node_for_each_value(self) -> bool:
        return self.intervals == self._even_steps and not self.warp.scale

    @property
    def _even_steps(self) -> int:
        """Into how many equal steps the tied values divide the range, or 0 if they do not."""
        if not len(self.values):
            return 0
        shares = np.unique([0, *(self.values - self.low) / (self.high - self.low), 1])
        steps = np.rint(1 / max(np.diff(shares).min(), 1 / (2 * MOST_INTERVALS)))
        is_even = np.abs(shares * steps - np.rint(shares * steps)).max() < 1e-4
        # A cycle needs three nodes to have a bend.
        return int(steps) if is_even and (steps > 2 or not self.variable.period) else 0

    def _placed(self, sample: Floats) -> Self:
        steps, every = self.axis.measure(sample, 0), np.arange(self.intervals * STEPS + 1.0)
        keys = self._rounded(steps)
        rows = np.bincount(keys, minlength=len(every)).astype(np.float64)
        means = runs.ratio(runs.total(keys, steps, len(every)), rows, every)
        return replace(self, places=np.clip(means, 0, every[-1]))

    @property
    def size(self) -> int:
        return self.intervals + 1

    @property
    def name(self) -> str:
        """For SQL."""
        return f"{self.column}_{self.within.number}" if self.within else self.column

    @property
    def label(self) -> str:
        if not self.within:
            return self.variable.label
        factor, number = self.within
        return f"{self.variable.label} where {factor.variable.label}={factor.levels[number]}"

    @property
    def elsewhere(self) -> int:
        """The key of the rows of other levels: that of a node past the last."""
        return self.size * STEPS

    def x_of(self, rows: pl.DataFrame) -> Floats:
        """In the rows that it is for."""
        x = rows[self.column].to_numpy()
        return x[self.within.holds(rows)] if self.within else x

    @property
    def axis(self) -> Axis:
        """Measures x in steps."""
        first, last = self.warp(np.array([[self.low], [self.high]]))
        warp = Warp(*np.array(self.warp, dtype=np.float64)[:, None])
        return Axis(first, (last - first) / (self.intervals * STEPS), warp)

    def keys(self, values: pl.Series) -> Ints:
        return self._rounded(self.axis.measure(values.to_numpy(), 0))

    def _rounded(self, steps: Floats) -> Ints:
        keys = np.rint(steps).astype(np.int64)
        return np.clip(keys, 0, self.intervals * STEPS, out=keys)

    def keys_of(self, rows: pl.DataFrame) -> Ints:
        keys = self.keys(rows[self.column])
        return np.where(self.within.holds(rows), keys, self.elsewhere) if self.within else keys

    def place(self, keys: Ints) -> Floats:
        """In intervals from the first node."""
        return np.asarray(self.places.take(keys, mode="clip") / STEPS)

    def entries(self, keys: Ints) -> Entries:
        t = self.place(keys)
        index = np.minimum(t.astype(np.int64), self.intervals - 1)
        u = t - index
        bins = np.rint(t).astype(np.int64) if self.has_node_for_each_value else index
        if not self.within:
            return Entries(index, [1 - u, u], bins)
        inside = keys != self.elsewhere
        return Entries(index, [(1 - u) * inside, u * inside], np.where(inside, bins, self.size))

    def every_key(self) -> Ints:
        return np.arange((self.elsewhere if self.within else self.intervals * STEPS) + 1)


@dataclass(frozen=True)
class FactorTerm:
    column: str
    variable: Variable
    levels: pl.Series

    @property
    def size(self) -> int:
        return len(self.levels)

    @property
    def name(self) -> str:
        return self.column

    @property
    def label(self) -> str:
        return self.variable.label

    def keys_of(self, rows: pl.DataFrame) -> Ints:
        codes = rows[self.column].cast(pl.Enum(self.levels)).to_physical()
        return codes.to_numpy().astype(np.int64)

    def entries(self, keys: Ints) -> Entries:
        return Entries(keys, [np.ones(len(keys))], keys)

    def every_key(self) -> Ints:
        return np.arange(self.size)


@dataclass(frozen=True)
class LineTerm:
    """Measured from a centre in units of a scale, which keeps its products precise."""

    column: str
    variable: Variable
    centre: float
    scale: float
    ends: tuple[float, float]
    size: int = 1

    @property
    def label(self) -> str:
        return self.variable.label


DesignTerm = CurveTerm | FactorTerm | LineTerm
KeyedTerm = CurveTerm | FactorTerm


class _HasColumns(Protocol):
    @property
    def size(self) -> int: ...


def term_columns(terms: Sequence[_HasColumns]) -> list[slice]:
    """Each term's columns. Column 0 is the intercept's."""
    ends = np.cumsum([1, *(term.size for term in terms)]).tolist()
    return list(map(slice, ends, ends[1:]))


def raising(columns: slice, level: int) -> tuple[Ints, Floats]:
    """The columns that add 1 to η in one level of a factor alone, and by how much each moves."""
    if level:
        return np.array([columns.start + level]), np.ones(1)
    # To raise the first level is to raise the intercept, and to lower the other levels again.
    moved = np.append(0, np.arange(columns.start + 1, columns.stop))
    return moved, np.where(moved == 0, 1.0, -1.0)


def column_sums(entries: Entries, values: Floats, size: int) -> Floats:
    """Xᵀ values, for one term."""
    each = enumerate(entries.values)
    first, *rest = (runs.total(entries.first + k, share * values, size) for k, share in each)
    return sum(rest, first)


def product(entries: Entries, coefficients: Floats) -> Floats:
    """X coefficients, for one term."""
    first, *rest = (
        share * coefficients[k:].take(entries.first) for k, share in enumerate(entries.values)
    )
    return sum(rest, first)
