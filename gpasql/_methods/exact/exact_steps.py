"""The paper's estimator: the steps from a table of cells to curves, for rows and sketches alike.

    m(x) = Σᵢ K((Xᵢ - x) / h) Yᵢ / Σᵢ K((Xᵢ - x) / h),    at every point x of a grid

1. `_scan/scan_cells.py` has summed the moments of each cell, in one GROUP BY.
2. `bandwidth.py` chooses h, by the leave-one-out loss of `cross_validation.py`.
3. `assemble.py` takes the window sums at the grid's points, and `variance.py` their errors.
4. `checking.py` compares the curve with the cells.

At a degree above 0, the quotient becomes the local polynomial of `_smooth/local_polynomial.py`.
"""

from dataclasses import replace
from functools import partial

from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._core.progress import report
from gpasql._core.threads import in_parallel
from gpasql._core.unfittable import without
from gpasql._methods.exact.assemble import assemble
from gpasql._methods.exact.bandwidth import choose
from gpasql._methods.exact.checking import at_narrowest, checked
from gpasql._methods.exact.residuals import Residuals
from gpasql._smooth.draft import Draft
from gpasql._smooth.equivalent_kernel import EquivalentKernel
from gpasql._smooth.estimates import NO_ROW, Estimates
from gpasql._smooth.y_range import YRange
from gpasql._sums.bin_table import from_cells
from gpasql._sums.cell_arrays import as_arrays, batches
from gpasql._sums.cell_table import CellTable, address, total_by_curve
from gpasql._sums.merge import merged


def _with_rows(cells: CellTable) -> CellTable:
    """The curves that have a row near their grid."""
    near = cells.within if cells.plan.bandwidth is None else cells.table
    empty = total_by_curve(near, "n", cells.curves) == 0
    return cells.take(without(cells.extent.keys, {NO_ROW: empty}))


def fit_cells(cells: CellTable, options: Options) -> Estimates:
    """Each curve at the bandwidth that its cells were cut for, or else at the best."""
    cells, curves = _with_rows(cells.in_one_cycle()), list[Curve]()
    # A surface's arrays of moments are large, so those go one at a time.
    each = in_parallel if cells.curves > 1 and cells.basis.dims == 1 else map
    for fitted in each(partial(_fit_batch, options=options), batches(cells)):
        curves += fitted
        report("Fitting curves", len(curves), cells.curves)
    bins = from_cells(cells)
    # Only a rate changes the exact estimator's band.
    is_rate = not options.derivative and YRange.of(bins, cells.extent.centre).is_rate
    drafts = [
        Draft(
            curve,
            EquivalentKernel.of_options(options, options.degree, curve.bandwidth[0]),
            is_narrow=is_narrow,
        )
        for curve, is_narrow in zip(curves, at_narrowest(curves, cells, options), strict=True)
    ]
    drafts = checked(drafts, cells, bins, options)
    return Estimates(drafts, cells.extent, bins, YRange(is_rate, is_rate), [])


def _fit_batch(batch: CellTable, options: Options) -> list[Curve]:
    table = batch.table
    if "fold" in table:
        table = merged(table.drop("fold"), address(table.drop("fold")))
    arrays, residuals = as_arrays(batch, table), Residuals(table, batch.basis)
    if batch.plan.bandwidth is not None:
        return assemble(batch, arrays, residuals, options, batch.plan.bandwidth[:, None])
    bandwidth, scores = choose(batch, arrays, residuals, options)
    curves = assemble(batch, arrays, residuals, options, bandwidth)
    return [replace(curve, scores=tried) for curve, tried in zip(curves, scores, strict=True)]
