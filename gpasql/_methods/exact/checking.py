"""Checks the exact estimator against its cells, and says whether finer ones might do better."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._methods.exact.bandwidth import fewest_cells
from gpasql._smooth import at_one_bandwidth
from gpasql._smooth.draft import Draft
from gpasql._smooth.lack_of_fit import ResidualBins
from gpasql._sums.bin_table import along_x, by_fold
from gpasql._sums.budget import is_coarse
from gpasql._sums.cell_table import CellTable

# In noise variances. The narrowest candidate gains over 100 before it holds a curve back.
_CLEAR_GAIN = 20
# So many cells are checked at once, to bound the memory.
_CELLS_AT_ONCE = 2**18


def at_narrowest(curves: Sequence[Curve], cells: CellTable, options: Options) -> Bools:
    """The curves that chose the narrowest candidate.

    Among many curves on few cells some do so by chance. There it must do clearly better than a
    bandwidth twice as wide.
    """
    narrowest = fewest_cells(cells.basis.dims) * cells.plan.width
    if is_coarse(len(curves), options.round):
        return np.array(list(map(_gains_clearly, curves, narrowest[:, 0])))
    return np.asarray((np.array([curve.bandwidth for curve in curves]) <= narrowest).any(axis=1))


def _gains_clearly(curve: Curve, h: float) -> bool:
    if not len(curve.scores) or curve.scores[0, 0] > h:
        return False
    loss, wider_loss = np.interp([h, 2 * h], *curve.scores.T)
    return bool(curve.rows * (wider_loss - loss) > _CLEAR_GAIN * loss)


def checked(
    drafts: list[Draft], cells: CellTable, bins: pl.DataFrame, options: Options
) -> list[Draft]:
    """With their verdicts. `bins` holds the cells as bins, in order of curve."""
    if cells.basis.dims > 1 or not at_one_bandwidth.can_check(options):
        return drafts
    starts = np.searchsorted(bins["curve"].to_numpy(), np.arange(len(drafts) + 1))
    batch = runs.numbered(starts[:-1] // _CELLS_AT_ONCE)
    done = []
    for first, stop in zip(runs.starts(batch), runs.lasts(batch) + 1, strict=True):
        table = bins[starts[first] : starts[stop]].with_columns(pl.col("curve") - first)
        done += _checked(drafts[first:stop], table, cells, first, options)
    return done


def _checked(
    drafts: list[Draft], table: pl.DataFrame, cells: CellTable, first: int, options: Options
) -> list[Draft]:
    by_x, bin_of = along_x(table)
    curve, x, rows, w, wy, ww, wwy, wwyy = (
        by_x[name].to_numpy() for name in ("curve", "x0", "n", "w", "wy", "ww", "wwy", "wwyy")
    )
    places = np.split(x, runs.starts(curve)[1:])
    estimate, window_weight = (
        np.concatenate(
            [
                at_one_bandwidth.on_grid(d.curve, at, name)
                for d, at in zip(drafts, places, strict=True)
            ]
        )
        for name in ("estimate", "weight")
    )
    fitted = estimate - cells.extent.centre[first + curve]
    weight, total = by_fold(table, bin_of) or (w[:, None], wy[:, None])
    residuals = ResidualBins(
        curve=curve,
        x=x,
        rows=rows,
        sums=total - weight * fitted[:, None],
        squares=np.maximum(wwyy - 2 * fitted * wwy + fitted**2 * ww, 0),
        leverage=at_one_bandwidth.leverage(w, window_weight, options),
    )
    y_variance = runs.total(curve, wwyy) / runs.total(curve, rows)
    return at_one_bandwidth.judged(drafts, residuals, y_variance, options, cells.curves)
