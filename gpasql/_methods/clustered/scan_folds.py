"""The scan for clustered standard errors: sums in coarse bins, with clusters hashed into folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._engine.rows import Rows
from gpasql._scan.bin_query import entry_of, every_entry, in_bins, key_of, located
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import ByEntry, Request, summed
from gpasql._sums.axis import Logarithm
from gpasql._sums.bin_plan import BinPlan
from gpasql._sums.extent import Extent
from gpasql._sums.merge import sorted_by

# Where clusters are not kept apart, this many folds leave 3% of noise in a standard error.
_FOLDS = 512
_MOST_BINS = 2**14
# Folds take bins that are as wide as will do, since their sums soon outgrow the cache. With a whole
# number of bins to a bandwidth, the standard error would ripple along x.
_PER_BANDWIDTH, _STEPS_PER_DOUBLING = 2.2, 16
_PER_BANDWIDTH_IF_APART, _FEWEST_PER_BANDWIDTH = 8, 2
# Rows more than this many lengths of the grid away from it are left out.
_FARTHEST = 16


def keeps_clusters_apart(extent: Extent) -> bool:
    return extent.usable <= limits.ROWS_FOR_EXACT_CLUSTERS


def fold_count(extent: Extent) -> int:
    return 2**62 if keeps_clusters_apart(extent) else _FOLDS


@dataclass(frozen=True)
class FoldSums:
    """Sums by `fold` near each group's grid, in bins that are a fraction of its bandwidth."""

    rows: Rows
    extent: Extent
    #: For each group, its curve, or its curve for each quantile.
    fits: Sequence[Sequence[Curve]]
    options: Options

    def of_y(self) -> pl.DataFrame:
        """By curve, bin and fold: `n`, `w` and `wy`."""
        lookup = Lookup(self.extent.keys, self.rows.variables.by)
        y = lookup.less("y", "centre", self.extent.centre)
        return self._summed(
            Request(
                {"wy": self.rows.total(self.rows.weighted("y"))}, values={"y": y}, lookup=lookup
            )
        )

    def of_rows_below(self) -> pl.DataFrame:
        """Likewise `n`, `w`, `ww`, and as `below0`, ... the weight under each quantile."""
        lookup = Lookup(self.extent.keys, self.rows.variables.by)
        by_entry, lines = every_entry(self._bin_plan), {}
        values = {"entry": entry_of(self._bin_plan, key_of(self._bin_plan, "x", "t0"), lookup)}
        sums = {"ww": self.rows.moment(["w", "w"] if self.rows.is_weighted else [])}
        for which, curves in enumerate(zip(*self.fits, strict=True)):
            # Within a bin, the quantile is taken to be a straight line.
            start, end = (self._at_edges(curves, share).ravel() for share in (0, 1))
            at_start = by_entry.number(f"start{which}", start)
            rise = by_entry.number(f"rise{which}", end - start)
            lines[f"line{which}"] = f"{at_start} + {rise} * (t0 - floor(t0))"
            is_below = f"(y <= line{which})::DOUBLE"
            sums[f"below{which}"] = self.rows.total(self.rows.weighted(is_below))
        request = Request(sums, values=values, lookup=lookup, by_entry=ByEntry(by_entry, lines))
        return self._summed(request)

    @cached_property
    def _bin_plan(self) -> BinPlan:
        for per_bandwidth in (self._per_bandwidth, _FEWEST_PER_BANDWIDTH):
            plans = np.array([self._plan(*each, per_bandwidth) for each in enumerate(self.fits)])
            centre, scale, width, low, high = plans.T
            bin_plan = BinPlan.covering(Logarithm(centre, scale), width, low, high)
            cells = np.minimum(self.extent.rows, bin_plan.size * float(fold_count(self.extent)))
            if (held := 4 * cells.sum()) <= limits.MOMENTS:
                break
        remedy = "Use a larger bandwidth or fewer groups with cluster."
        limits.check(held, limits.MOMENTS, "moments", remedy)
        masses = np.concatenate([curve.masses.x for curves in self.fits for curve in curves])
        return replace(bin_plan, ties=tuple(np.unique(masses).tolist()))

    @property
    def _per_bandwidth(self) -> float:
        """The bins to the narrowest bandwidth. Weights that change sign need more."""
        if keeps_clusters_apart(self.extent):
            return _PER_BANDWIDTH_IF_APART
        # The average that "auto" takes has no deep lobes.
        lobes = 0 if self.options.selector == "auto" else self.options.degree // 2
        return _PER_BANDWIDTH * (1 + self.options.derivative + lobes)

    def _plan(self, group: int, curves: Sequence[Curve], per_bandwidth: float) -> list[float]:
        """The centre and scale of one group's bins, their width, and their range."""
        x, (centre, scale) = curves[0].axes()[0], curves[0].warp(0)
        h = np.fmin.reduce([curve.bandwidths() for curve in curves])
        # Windows reach rows beyond the grid. Under "auto" the widest reaches all of them.
        margin = self.options.kernel.reach * min(np.max(h[h > 0], initial=0), 2 * np.ptp(x))
        ends = np.array([x[0] - margin, x[-1] + margin])
        if self.options.selector == "auto":
            rows = self.extent.least[group, 0], self.extent.greatest[group, 0]
            # Only bounds leave rows off its grid. A range from footers may be too wide.
            beyond = _FARTHEST * np.ptp(x) if self.options.grid_ends else 0
            ends = np.clip(rows, x[0] - beyond, x[-1] + beyond)
        # The logarithm's central bin is as wide as its scale, so that lies well below any window.
        warp = Logarithm(centre, min(scale, h[h > 0].min(initial=scale)) / 16)
        length = np.ptp(warp(ends))
        narrowest = (h / warp.stretch(x))[h > 0].min(initial=length / 8)
        width = max(narrowest / per_bandwidth, length / _MOST_BINS)
        # Rounding keeps the last digits of a bandwidth from moving the bins.
        steps = 1 if keeps_clusters_apart(self.extent) else _STEPS_PER_DOUBLING
        width = 2.0 ** (np.floor(steps * np.log2(1.01 * width)) / steps)
        return [float(warp.centre), float(warp.scale), width, *ends]

    def _at_edges(self, curves: Sequence[Curve], share: float) -> Floats:
        """By group and bin, each curve at some share of the way through the bin."""
        numbers, by_group = np.arange(self._bin_plan.numbers), []
        for group, curve in enumerate(curves):
            x = self._bin_plan.place(numbers, np.full(len(numbers), group), share)
            values, masses = curve.near(x), curve.masses
            is_mass = self._bin_plan.is_tie(numbers) & np.isin(x, masses.x)
            values[is_mass] = masses.estimate[np.searchsorted(masses.x, x[is_mass])]
            by_group.append(values)
        return np.array(by_group)

    def _summed(self, request: Request) -> pl.DataFrame:
        request = replace(request, keys=self.rows.folds(fold_count(self.extent)))
        request = in_bins(self.rows, request, self._bin_plan, "x", 0, ends=False)
        table = located(summed(self.rows, request), self._bin_plan, "x", 0)
        number = pl.col("bin0")
        table = table.filter(
            number.is_between(1, self._bin_plan.size) | (number > self._bin_plan.size + 1)
        )
        return sorted_by(table, ["curve", "bin0"])
