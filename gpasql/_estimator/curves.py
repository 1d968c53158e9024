"""From cell moments to curves. Rows and sketches both end here."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from gpasql._core.curve import Curve, take_curves
from gpasql._core.options import Options
from gpasql._core.progress import report
from gpasql._core.screen import without
from gpasql._core.threads import in_parallel
from gpasql._estimator.auto import fit_auto
from gpasql._estimator.bandwidth import choose, fewest_cells
from gpasql._estimator.grid import assemble
from gpasql._estimator.residuals import Residuals
from gpasql._moments.cells import Cells, renumbered, total_by_curve
from gpasql._moments.dense import batches, densify
from gpasql._moments.lattice import Extent

_NO_ROW = "no row within the bounds. Widen them"


def with_rows(cells: Cells) -> Cells:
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


def fit_bins(bins: pl.DataFrame, extent: Extent, options: Options) -> list[Curve]:
    """Each curve by `bandwidth="auto"`."""
    curves: list[Curve] = []
    for own, centre in zip(bins.partition_by("curve"), extent.centre, strict=True):
        report("Fitting curves", len(curves), len(extent.rows))
        curves.append(fit_auto(own, options, centre, len(extent.rows)))
    return curves


def fit_cells(cells: Cells, options: Options) -> tuple[list[Curve], list[str]]:
    """Each curve at the bandwidth that its cells were cut for or else at the best, and notes."""
    curves: list[Curve] = []
    # A surface's dense moments are large, so those go one at a time.
    each = in_parallel if cells.curves > 1 and cells.basis.dims == 1 else map
    for fitted in each(partial(_fit_batch, options=options), batches(cells)):
        curves += fitted
        report("Fitting curves", len(curves), cells.curves)
    finest = fewest_cells(cells.basis.dims) * cells.lattice.width
    at_finest = (np.array([curve.bandwidth for curve in curves]) <= finest).any()
    note = "A bandwidth is the smallest candidate; a smaller one may fit better."
    return curves, [note] if options.selector == "cv" and at_finest else []


def _fit_batch(batch: Cells, options: Options) -> list[Curve]:
    table = batch.table
    if "fold" in table:
        keys = pl.selectors.starts_with("curve", "cell", "piece")
        table = table.drop("fold").group_by(keys, maintain_order=True).sum()
    dense, residuals = densify(batch, table), Residuals(table, batch.basis)
    if batch.lattice.bandwidth is not None:
        return assemble(batch, dense, residuals, options, batch.lattice.bandwidth[:, None])
    bandwidth, scores = choose(batch, dense, residuals, options)
    curves = assemble(batch, dense, residuals, options, bandwidth)
    return [replace(curve, scores=own) for curve, own in zip(curves, scores, strict=True)]
