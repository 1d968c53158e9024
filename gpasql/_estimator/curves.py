"""From cell moments or bins to curves. Rows and sketches both end here."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools
from gpasql._core.curve import Curve, take_curves
from gpasql._core.options import Options
from gpasql._core.progress import report
from gpasql._core.screen import without
from gpasql._core.threads import in_parallel
from gpasql._estimator import resolution
from gpasql._estimator.auto import fit_means
from gpasql._estimator.bandwidth import choose, fewest_cells
from gpasql._estimator.draft import Draft
from gpasql._estimator.grid import assemble
from gpasql._estimator.residuals import Residuals
from gpasql._estimator.support import Support
from gpasql._estimator.weights import Weights
from gpasql._moments.bins import from_cells
from gpasql._moments.budget import is_coarse
from gpasql._moments.cells import Cells, address, renumbered, total_by_curve
from gpasql._moments.dense import batches, densify
from gpasql._moments.lattice import Extent
from gpasql._moments.merge import merged

_NO_ROW = "no row within the bounds. Widen them"


class Estimates(NamedTuple):
    """A draft for each group, or for each group and quantile, with the bins behind them."""

    drafts: list[Draft]
    extent: Extent
    bins: pl.DataFrame
    support: Support
    notes: list[str]


def _with_rows(cells: Cells) -> Cells:
    """The curves that have a row near their grid."""
    near = cells.within if cells.lattice.bandwidth is None else cells.table
    empty = total_by_curve(near, "n", cells.curves) == 0
    return cells.take(without(cells.extent.keys, {_NO_ROW: empty}))


def within_bounds(
    bins: pl.DataFrame, extent: Extent, options: Options
) -> tuple[pl.DataFrame, Extent]:
    """The bins of the curves that have a row within the bounds."""
    if not options.box:
        return bins, extent
    inside = bins.filter(
        pl.col(f"x{i}").is_between(*ends) for i, ends in enumerate(zip(*options.box, strict=True))
    )
    kept = without(extent.keys, {_NO_ROW: total_by_curve(inside, "n", len(extent.rows)) == 0})
    return renumbered(bins, kept), take_curves(extent, kept)


def fit_bins(
    bins: pl.DataFrame, extent: Extent, options: Options, with_weights: bool = False
) -> Estimates:
    """Each curve by `bandwidth="auto"`."""
    bins, extent = within_bounds(bins, extent, options)
    support = Support.of(bins, extent.centre)
    drafts = fit_means(bins, extent, options, support, with_weights)
    return Estimates(drafts, extent, bins, Support() if options.derivative else support, [])


def fit_cells(cells: Cells, options: Options) -> Estimates:
    """Each curve at the bandwidth that its cells were cut for, or else at the best."""
    cells, curves = _with_rows(cells.in_one_cycle()), list[Curve]()
    # A surface's dense moments are large, so those go one at a time.
    each = in_parallel if cells.curves > 1 and cells.basis.dims == 1 else map
    for fitted in each(partial(_fit_batch, options=options), batches(cells)):
        curves += fitted
        report("Fitting curves", len(curves), cells.curves)
    bins = from_cells(cells)
    # Only a rate changes the exact estimator's band.
    is_rate = not options.derivative and Support.of(bins, cells.extent.centre).is_rate
    drafts = [
        Draft(
            curve,
            Weights.of_options(options, options.degree, curve.bandwidth[0]),
            is_unresolved=own,
        )
        for curve, own in zip(
            curves, _unresolved(curves, cells, bins, options).tolist(), strict=True
        )
    ]
    return Estimates(drafts, cells.extent, bins, Support(is_rate, is_rate), [])


def _unresolved(curves: list[Curve], cells: Cells, bins: pl.DataFrame, options: Options) -> Bools:
    """Where the cells are as fine as they can be, the curves that chose the narrowest candidate."""
    narrowest = fewest_cells(cells.basis.dims) * cells.lattice.width
    if is_coarse(len(curves), options.is_first_look):
        return resolution.of_cross_validation(curves, bins, narrowest[:, 0])
    return np.asarray((np.array([curve.bandwidth for curve in curves]) <= narrowest).any(axis=1))


def _fit_batch(batch: Cells, options: Options) -> list[Curve]:
    table = batch.table
    if "fold" in table:
        table = merged(table.drop("fold"), address(table.drop("fold")))
    dense, residuals = densify(batch, table), Residuals(table, batch.basis)
    if batch.lattice.bandwidth is not None:
        return assemble(batch, dense, residuals, options, batch.lattice.bandwidth[:, None])
    bandwidth, scores = choose(batch, dense, residuals, options)
    curves = assemble(batch, dense, residuals, options, bandwidth)
    return [replace(curve, scores=own) for curve, own in zip(curves, scores, strict=True)]
