"""The steps of a fit, in order."""

from dataclasses import replace

from gpasql._api import selectors
from gpasql._core.options import Options
from gpasql._estimator.curves import fit_curves, with_rows
from gpasql._moments.basis import Basis
from gpasql._passes.cells import scan
from gpasql._results.fitted import Fitted
from gpasql._scan.rows import Rows


def fit_rows(rows: Rows, options: Options, basis: Basis | None = None) -> Fitted:
    basis = basis or Basis.of(rows.variables, options.kernel, options.degree)
    scores, notes = None, []
    if options.selector in ("pilot", "oneshot"):  # these choose on parts, before the main scan
        select = selectors.pilot if options.selector == "pilot" else selectors.oneshot
        bandwidth, scores, note = select(rows, basis, options)
        options, notes = replace(options, bandwidth=bandwidth), [note]
    cells = with_rows(scan(rows, basis, options))  # plan the cells, and scan
    curves, found = fit_curves(cells, options)  # choose the bandwidth, and assemble the grid
    if (
        options.bandwidth is not None
    ):  # cells times their width give it back only to within rounding
        curves = [replace(curve, bandwidth=tuple(options.bandwidth.tolist())) for curve in curves]
    if scores is not None:
        curves = [replace(curves[0], scores=scores)]
    return Fitted.of(rows.variables, cells.extent, curves, options, rows.partitions, found + notes)
