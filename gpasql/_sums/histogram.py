"""Where the rows of one covariate lie: the core, the bulk, and the gaps between values."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._sums.merge import merged

# The core is the central 90% of rows. The bulk, which a default grid covers, is every row within
# BULK core widths of it: all of a normal sample, 99.8% of a log-normal one, 98.6% of a Cauchy one.
TAIL = 0.05
BULK = 3.0
# With more covariates each has fewer cells, so one that must be cut is cut closer.
_CUT = {1: BULK, 2: 1.0, 3: 0.5, 4: 0.5}
MAJORITY = 0.8
#: A covariate with at most this many values, such as doses, may keep the mean of each.
FEW_VALUES = 25
#: A value that holds this share of the rows, amid values that hold far fewer, may be a point mass.
MASS_SHARE = 0.01


@dataclass(frozen=True)
class Histogram:
    """Bins sorted by curve and then by place. Every curve from 0 up has at least one bin."""

    curve: Ints
    low: Floats
    high: Floats
    rows: Floats

    @classmethod
    def of(cls, table: pl.DataFrame, key: pl.Expr, place: pl.Expr) -> Self:
        """From cells: one bin for each value of `key`, at the mean `place` of its rows."""
        bins = table.select("curve", key=key, place=place, n="n")
        steps = np.diff(bins["curve"].to_numpy()), np.diff(bins["key"].to_numpy())
        if ((steps[0] < 0) | ((steps[0] == 0) & (steps[1] <= 0))).any():
            least = pl.col("place").min()  # measuring from it keeps one shared value exact
            mean = least + ((pl.col("place") - least) * pl.col("n")).sum() / pl.col("n").sum()
            bins = bins.group_by("curve", "key").agg(mean, pl.col("n").sum()).sort("curve", "place")
        curve, _, places, rows = (column.to_numpy() for column in bins)
        return cls(curve, places, places, rows.astype(np.float64))

    @classmethod
    def from_cells(cls, table: pl.DataFrame) -> Self:
        """From one curve's cells that know their least and greatest x."""
        return cls.from_ends(merged(table["curve", "cell_u", "min_x", "max_x", "n"], ["cell_u"]))

    @classmethod
    def from_ends(cls, bins: pl.DataFrame, x: str = "x") -> Self:
        """From a table with a row for each bin, in any order."""
        bins = bins.sort("curve", f"min_{x}").cast({"n": pl.Float64})
        return cls(*(bins[name].to_numpy() for name in ("curve", f"min_{x}", f"max_{x}", "n")))

    def rebinned(self, bins: int, low: Floats, high: Floats) -> Self:
        """One curve in equal bins between two ends, with rows taken as even within each old bin."""
        edges = low[0] + (high[0] - low[0]) / bins * np.arange(bins + 2)
        old = np.clip(np.searchsorted(self.low, edges) - 1, 0, None)
        step = (self.high - self.low)[old] / np.maximum(self.rows[old] - 1, 1)
        with np.errstate(all="ignore"):
            below = np.clip(
                np.nan_to_num(np.ceil((edges - self.low[old]) / step)), 0, self.rows[old]
            )
        before = np.cumsum(self.rows) - self.rows
        ranks = np.unique([0, *(before[old] + below), self.rows.sum()])
        known = np.column_stack([before, before + self.rows - 1]).ravel()
        places = np.column_stack([self.low, self.high]).ravel()
        first, last = np.interp([ranks[:-1], ranks[1:] - 1], known, places)
        return type(self)(np.zeros(len(first), np.int64), first, last, np.diff(ranks))

    @lazy
    def _starts(self) -> Ints:
        return runs.starts(self.curve)

    def _sum(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._starts)

    def _quantile(self, weights: Floats, share: float) -> Ints:
        """For each curve, the first bin at which the weights reach a share of their sum."""
        totals = self._sum(weights)
        reached = np.searchsorted(np.cumsum(weights), np.cumsum(totals) - (1 - share) * totals)
        return np.clip(reached, self._starts, runs.lasts(self.curve))

    def extent(self, chosen: Bools | bool = True) -> tuple[Floats, Floats]:
        """The least and greatest place in the chosen bins of each curve."""
        return (
            np.minimum.reduceat(np.where(chosen, self.low, np.inf), self._starts),
            np.maximum.reduceat(np.where(chosen, self.high, -np.inf), self._starts),
        )

    def fences(self, widths: float) -> tuple[Floats, Floats]:
        low = self.low[self._quantile(self.rows, TAIL)]
        high = self.high[self._quantile(self.rows, 1 - TAIL)]
        with np.errstate(over="ignore"):
            return low - widths * (high - low), high + widths * (high - low)

    def around_core(self, widths: float) -> tuple[Floats, Floats]:
        """The extent of the bins that come within some core widths of the core."""
        first, last = self.fences(widths)
        return self.extent((self.high >= first[self.curve]) & (self.low <= last[self.curve]))

    def tails(self, blur: float = 0.0) -> Bools:
        """Which curves may have rows beyond the bulk, if each is within `blur` of its bin."""
        (first, last), (least, greatest) = self.fences(BULK), self.extent()
        slack = (2 * BULK + 2) * blur
        return (least < first + slack) | (greatest > last - slack)

    def bulk(self, dims: int) -> tuple[Floats, Floats]:
        """What a default grid over some number of covariates covers of this one."""
        low, high = np.where(self.tails(), self.around_core(_CUT[dims]), self.extent())
        return low, high

    def majority(self) -> tuple[Floats, Floats]:
        """For each curve, a value that most rows share and its excess over all other rows."""
        totals = self._sum(self.rows)[self.curve]
        is_majority = (
            (self.low == self.high) & (self.rows > MAJORITY * totals) & (self.rows < totals)
        )
        return self._sum(np.where(is_majority, self.low, 0)), self._sum(
            is_majority * (2 * self.rows - totals)
        )

    def without_majority(self, majority: tuple[Floats, Floats] | None = None) -> Self:
        """The histogram with a majority cut down, so that the core is more than one value."""
        place, excess = (values[self.curve] for values in majority or self.majority())
        return replace(self, rows=self.rows - excess * ((self.low <= place) & (place <= self.high)))

    def spacing(self) -> tuple[Floats, Floats]:
        """The step between values that a window must bridge, and one that it had better bridge.

        On tied values the first is the usual step, or the least between a few; among
        scattered values, chance makes wider steps. The second covers uneven doses, and the unused
        values of a rounded covariate such as a timetable's minutes. Places are measured in cells.
        """
        same = np.diff(self.curve, prepend=-1) == 0
        steps = np.where(same, np.diff(self.low, prepend=0), 0)
        weights = same * np.minimum(self.rows, np.roll(self.rows, 1))
        order = np.lexsort((steps, self.curve))
        least, usual = (steps[order][self._quantile(weights[order], p)] for p in (TAIL, 0.5))
        values = self._sum(np.ones_like(steps))
        scattered = 2 * values > self._sum(self.rows)
        rounded = ~scattered & (usual > 1.5)

        def widest(most: Floats) -> Floats:
            return np.maximum.reduceat(steps * (steps <= most[self.curve]), self._starts)

        needed = np.where(values <= FEW_VALUES, least, usual)
        better = np.where(rounded, np.maximum(1.25 * usual, self._sum(steps) / 50), 0)
        return widest(np.where(scattered, 8 * usual, 1.25 * needed)), widest(better)
