"""The pass for clustered standard errors: sums in coarse bins, with clusters hashed into folds."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._moments.lattice import Extent
from gpasql._passes.bins import summed
from gpasql._passes.lookup import Lookup
from gpasql._passes.ruler import Ruler
from gpasql._passes.sums import Columns
from gpasql._scan.rows import Rows

# Up to this many rows, the table of sums is small however many folds it has.
_FEW_ROWS = 2**21
_MOST_BINS = 2**14


def fold_count(extent: Extent) -> int:
    """So many that few clusters share one, if that is cheap; else enough for 3% of noise."""
    return 2**20 if extent.usable <= _FEW_ROWS else 512


def sums_by_fold(
    rows: Rows, extent: Extent, curves: Sequence[Curve], kernel: Kernel
) -> list[pl.DataFrame]:
    """For each curve, its rows near the grid in bins that are a fraction of its bandwidth."""
    choices, ends, per_bandwidth = [], [], 8 if extent.usable <= _FEW_ROWS else 2
    for curve in curves:
        warp, x = curve.warp(0), curve.axes()[0]
        h = curve.bandwidths()
        # Windows of one bandwidth reach rows beyond the grid; "auto" has none there.
        margin = 0 if curve.warps else kernel.reach * min(np.nanmax(h), 2 * np.ptp(x))
        ends.append([x[0] - margin, x[-1] + margin])
        length = np.ptp(warp(np.array(ends[-1])))
        narrowest = (h / warp.stretch(x))[h > 0].min(initial=length / 8)
        choices.append((warp, max(narrowest / per_bandwidth, length / _MOST_BINS)))
    ruler, folds = Ruler.of(choices, *np.array(ends).T), fold_count(extent)
    held = np.minimum(extent.rows, ruler.size * folds).sum()
    limits.check(
        4 * held, limits.MOMENTS, "moments", "Use a larger bandwidth or fewer groups with cluster."
    )

    def query(lookup: Lookup, extent: Extent) -> tuple[Columns, Columns, Columns]:
        y = lookup.less("y", "centre", extent.centre)
        return (
            {"y": y},
            rows.folds(folds),
            {"wy": "sum(w * y)" if "w" in rows.measures else "sum(y)"},
        )

    table = summed(rows, extent, [ruler], query, ends=False).table
    return table.filter(pl.col("bin0").is_between(0, ruler.size - 1, "none")).partition_by("curve")
