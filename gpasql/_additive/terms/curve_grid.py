"""The grid of one curve: nodes that are evenly spaced on a warp of x, and straight pieces."""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.variables import Variable
from gpasql._core.warp import Warp
from gpasql._sums.segments import warp_for_whole

MOST_INTERVALS = 2000
# With fewer intervals than this over its rows, a curve is little more than a line in each clump.
_FEWEST_USED = 8
# Each interval of a refined curve has at least this many rows, on average.
_FEWEST_ROWS = 2
# A smaller gain in intervals is not worth another fit.
_LEAST_GROWTH = 1.25
# More rows than this would take time, and not change the choice of a warp.
_MOST_FOR_WARP = 150_000
# A level with one value of x gets a grid of this share of the whole range.
_SINGLE_VALUE = 1e-9


@dataclass(frozen=True)
class CurveGrid:
    low: float
    high: float
    warp: Warp
    intervals: int
    #: Whether its two ends are one node, as those of a cycle are.
    wraps: bool = False
    #: Whether gaps or far rows have left too few intervals for the rest.
    is_crushed: bool = False
    #: Whether it has failed its check, and been given more intervals.
    is_refined: bool = False
    #: The distinct values of x in the sample, if most of its rows share theirs with others.
    values: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls, variable: Variable, ends: Floats, sample: Floats, intervals: int, most: int
    ) -> Self:
        """For all rows, before any ties are looked at."""
        if variable.period:
            return cls(*variable.cycle, Warp(), intervals, wraps=True)
        low, high = ends.tolist()
        evenly_spaced = np.sort(sample)[:: math.ceil(len(sample) / _MOST_FOR_WARP)]
        warp, bulk = warp_for_whole(evenly_spaced, low, high)
        # Gaps and far rows take up intervals, so there are more, until the bulk has half as many.
        intervals = int(intervals / np.clip(2 * bulk, intervals / most, 1))
        return cls(low, high, warp, intervals, is_crushed=0 < bulk * intervals < _FEWEST_USED)

    def between(self, low: float, high: float) -> Self:
        """For the rows of one level, which have that range. A cycle is the same for all."""
        if self.wraps:
            return self
        # Nodes any closer than this could not be told apart.
        least = max(_SINGLE_VALUE * (self.high - self.low), 4 * self.intervals * math.ulp(low))
        if high - low < least:
            return replace(self, low=low, high=low + least, warp=Warp(), intervals=1)
        return replace(self, low=low, high=high)

    def laid_on(self, sample: Floats) -> Self:
        """With a node for each value, if those are few and evenly spaced."""
        values = np.unique(sample)
        grid = replace(self, values=values) if 2 * len(values) <= len(sample) else self
        gaps = grid._even_gaps
        if gaps == 1 or (0 < gaps <= self.intervals and not self.warp.scale):
            return replace(grid, intervals=gaps, warp=Warp())
        return grid

    def refined(self, wanted: int, most: int, rows: float) -> Self | None:
        """With more intervals. None if it can have no more, or has a node for each value."""
        gaps, warp = self._even_gaps, self.warp
        intervals = min(wanted, most, int(rows) // _FEWEST_ROWS)
        if self.has_node_for_each_value or intervals <= self.intervals:
            return None
        if 0 < gaps <= min(2 * intervals, most):
            intervals, warp = gaps, Warp()
        elif intervals < _LEAST_GROWTH * self.intervals:
            return None
        return replace(self, intervals=intervals, warp=warp, is_refined=True)

    @property
    def has_node_for_each_value(self) -> bool:
        return self.intervals == self._even_gaps and not self.warp.scale

    @property
    def _even_gaps(self) -> int:
        """Into how many equal parts the tied values divide the range, or 0 if they do not."""
        if not len(self.values):
            return 0
        shares = np.unique([0, *(self.values - self.low) / (self.high - self.low), 1])
        gaps = np.rint(1 / max(np.diff(shares).min(), 1 / (2 * MOST_INTERVALS)))
        is_even = np.abs(shares * gaps - np.rint(shares * gaps)).max() < 1e-4
        # A cycle needs three nodes to have a bend.
        return int(gaps) if is_even and (gaps > 2 or not self.wraps) else 0

    @property
    def size(self) -> int:
        """Its columns: one for each node."""
        return self.intervals if self.wraps else self.intervals + 1

    @property
    def nodes(self) -> Floats:
        """Their places, with both ends of a cycle."""
        return self.warp.spaced(self.low, self.high, self.intervals + 1)

    @property
    def span(self) -> tuple[float, float]:
        """Where it starts on the warp, and how many intervals make one unit there."""
        first, last = self.warp(np.array([self.low, self.high])).tolist()
        return first, self.intervals / (last - first)

    def place(self, x: Floats) -> Floats:
        """In intervals from the first node."""
        first, per_unit = self.span
        return (self.warp(x) - first) * per_unit

    def at_nodes(self, by_column: Floats) -> Floats:
        """Along the first axis, with both ends of a cycle."""
        return by_column[np.arange(self.intervals + 1) % self.size]

    def interpolated(self, by_column: Floats, place: Floats) -> Floats:
        return np.interp(place, np.arange(self.intervals + 1), self.at_nodes(by_column))

    def x_at(self, place: Floats) -> Floats:
        first, per_unit = self.span
        return self.warp.inverse(first + place / per_unit)
