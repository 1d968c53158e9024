"""The terms of an additive model, and the columns that each has in its design matrix.

A curve has a column for each node of its grid, and a row is shared between the two nodes beside it.
A factor has one for each level, and a straight line just one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.variables import Variable
from gpasql._core.warp import Warp
from gpasql._moments import runs
from gpasql._moments.axis import Axis
from gpasql._moments.segments import warp_for_whole

#: Scans round x to one of this many steps in each interval of a curve's grid.
STEPS = 32
_MOST_EXTRA = 4


class Entries(NamedTuple):
    """A term's part of some rows: each row has values in the columns `first`, `first` + 1, ..."""

    first: Ints
    values: list[Floats]


@dataclass(frozen=True)
class CurveTerm:
    column: str
    variable: Variable
    low: float
    high: float
    warp: Warp
    intervals: int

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
        if variable.period:
            return cls(column, variable, *variable.cycle, Warp(), intervals)
        low, high = ends.tolist()
        warp, bulk = warp_for_whole(sample, low, high)
        # Far rows take up intervals, so there are more, until the bulk has half of those wanted.
        intervals = int(min(intervals / np.clip(2 * bulk, 1 / _MOST_EXTRA, 1), most))
        return cls(column, variable, low, high, warp, intervals)

    @property
    def size(self) -> int:
        return self.intervals + 1

    @property
    def axis(self) -> Axis:
        """Measures x in steps."""
        first, last = self.warp(np.array([[self.low], [self.high]]))
        warp = Warp(*np.array(self.warp, dtype=np.float64)[:, None])
        return Axis(first, (last - first) / (self.intervals * STEPS), warp)

    def keys(self, values: pl.Series) -> Ints:
        steps = np.rint(self.axis.measure(values.to_numpy(), 0)).astype(np.int64)
        return np.clip(steps, 0, self.intervals * STEPS)

    def entries(self, keys: Ints) -> Entries:
        index = np.minimum(keys // STEPS, self.intervals - 1)
        u = keys / STEPS - index
        return Entries(index, [1 - u, u])

    def every_key(self) -> Ints:
        return np.arange(self.intervals * STEPS + 1)


@dataclass(frozen=True)
class FactorTerm:
    column: str
    variable: Variable
    levels: pl.Series

    @property
    def size(self) -> int:
        return len(self.levels)

    def keys(self, values: pl.Series) -> Ints:
        return values.cast(pl.Enum(self.levels)).to_physical().to_numpy().astype(np.int64)

    def entries(self, keys: Ints) -> Entries:
        return Entries(keys, [np.ones(len(keys))])

    def every_key(self) -> Ints:
        return np.arange(self.size)


@dataclass(frozen=True)
class LineTerm:
    """Measured from a centre in units of a scale, which keeps its products precise."""

    column: str
    variable: Variable
    centre: float
    scale: float
    size: int = 1


Term = CurveTerm | FactorTerm | LineTerm
Binned = CurveTerm | FactorTerm


class _HasColumns(Protocol):
    @property
    def size(self) -> int: ...


def blocks(terms: Sequence[_HasColumns]) -> list[slice]:
    """Each term's columns. Column 0 is the intercept's."""
    ends = np.cumsum([1, *(term.size for term in terms)]).tolist()
    return list(map(slice, ends, ends[1:]))


def entries_of(term: Term, values: pl.Series) -> Entries:
    if isinstance(term, LineTerm):
        standard = (values.to_numpy() - term.centre) / term.scale
        return Entries(np.zeros(len(values), np.int64), [standard])
    return term.entries(term.keys(values))


def column_sums(entries: Entries, values: Floats, size: int) -> Floats:
    """Xᵀ values, for one term."""
    each = enumerate(entries.values)
    first, *rest = (runs.total(entries.first + k, own * values, size) for k, own in each)
    return sum(rest, first)


def product(entries: Entries, coefficients: Floats) -> Floats:
    """X coefficients, for one term."""
    first, *rest = (
        own * coefficients[k:].take(entries.first) for k, own in enumerate(entries.values)
    )
    return sum(rest, first)
