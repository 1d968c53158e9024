"""Where the rows of one covariate lie: the core, the bulk, and the gaps between values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpasql._core.arrays import Bools, Floats, Ints

# The core is the central 90% of rows. The bulk, which a default grid covers, is every row within
# BULK core widths of it: all of a normal sample, 99.8% of a log-normal one, 98.6% of a Cauchy one.
TAIL = 0.05
BULK = 3.0
# With more covariates each has fewer cells, so one that must be cut is cut closer.
_CUT = {1: BULK, 2: 1.0, 3: 0.5, 4: 0.5}
DOMINANT = 0.8


@dataclass(frozen=True)
class Histogram:
    """Bins sorted by curve and then by place. Every curve from 0 up has at least one bin."""

    curve: Ints
    low: Floats
    high: Floats
    rows: Floats

    @cached_property
    def _starts(self) -> Ints:
        return np.flatnonzero(np.diff(self.curve, prepend=-1))

    def _sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts)

    def _quantile(self, weights: Floats, share: float) -> Ints:
        """For each curve, the first bin at which the weights reach a share of their sum."""
        totals = self._sum(weights)
        found = np.searchsorted(np.cumsum(weights), np.cumsum(totals) - (1 - share) * totals)
        return np.clip(found, self._starts, np.append(self._starts[1:], len(weights)) - 1)

    def extent(self, chosen: Bools | bool = True) -> tuple[Floats, Floats]:
        """The least and greatest place in the chosen bins of each curve."""
        return (
            np.minimum.reduceat(np.where(chosen, self.low, np.inf), self._starts),
            np.maximum.reduceat(np.where(chosen, self.high, -np.inf), self._starts),
        )

    def _fences(self, widths: float) -> tuple[Floats, Floats]:
        low = self.low[self._quantile(self.rows, TAIL)]
        high = self.high[self._quantile(self.rows, 1 - TAIL)]
        with np.errstate(over="ignore"):
            return low - widths * (high - low), high + widths * (high - low)

    def around_core(self, widths: float) -> tuple[Floats, Floats]:
        """The extent of the bins that come within some core widths of the core."""
        first, last = self._fences(widths)
        return self.extent((self.high >= first[self.curve]) & (self.low <= last[self.curve]))

    def tails(self, blur: float = 0.0) -> Bools:
        """Which curves may have rows beyond the bulk, if each is within `blur` of its bin."""
        (first, last), (least, greatest) = self._fences(BULK), self.extent()
        slack = (2 * BULK + 2) * blur
        return (least < first + slack) | (greatest > last - slack)

    def bulk(self, dims: int) -> tuple[Floats, Floats]:
        """What a default grid over some number of covariates covers of this one."""
        low, high = np.where(self.tails(), self.around_core(_CUT[dims]), self.extent())
        return low, high

    def spike(self) -> tuple[Floats, Floats]:
        """For each curve, a value that most rows share and its excess over all other rows."""
        totals = self._sum(self.rows)[self.curve]
        found = (self.low == self.high) & (self.rows > DOMINANT * totals) & (self.rows < totals)
        return self._sum(np.where(found, self.low, 0)), self._sum(found * (2 * self.rows - totals))

    def levelled(self, spike: tuple[Floats, Floats] | None = None) -> Self:
        """The histogram with a spike cut down, so that the core is more than one value."""
        place, excess = (values[self.curve] for values in spike or self.spike())
        return replace(self, rows=self.rows - excess * ((self.low <= place) & (place <= self.high)))

    def spacing(self) -> tuple[Floats, Floats]:
        """The step between values that a window must bridge, and one that it had better bridge.

        On tied values the first is the usual step; among scattered ones, chance makes wider steps.
        The second covers the unused values of a rounded covariate, such as a timetable's minutes.
        Places must be measured in cells.
        """
        same = np.diff(self.curve, prepend=-1) == 0
        steps = np.where(same, np.diff(self.low, prepend=0), 0)
        weights = same * np.minimum(self.rows, np.roll(self.rows, 1))
        order = np.lexsort((steps, self.curve))
        usual = steps[order][self._quantile(weights[order], 0.5)]
        scattered = 2 * self._sum(np.ones_like(steps)) > self._sum(self.rows)
        rounded = ~scattered & (usual > 1.5)

        def widest(most: Floats) -> Floats:
            return np.maximum.reduceat(steps * (steps <= most[self.curve]), self._starts)

        return widest(usual * np.where(scattered, 8, 1.25)), widest(rounded * self._sum(steps) / 50)
