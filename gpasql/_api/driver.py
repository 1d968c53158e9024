"""The steps of a fit, in order."""

from dataclasses import replace

import polars as pl

from gpasql._api import selectors
from gpasql._api.controls import partial_out
from gpasql._core.curve import Curve, drawn
from gpasql._core.errors import GpaError, warn
from gpasql._core.options import Options
from gpasql._core.threads import one_blas_thread
from gpasql._estimator.clusters import clustered
from gpasql._estimator.curves import fit_bins, fit_cells, with_rows, within_bounds
from gpasql._estimator.finish import finished, with_binned_quantiles
from gpasql._estimator.quantile_trend import fit_auto_quantiles
from gpasql._estimator.quantiles import fit_quantiles
from gpasql._moments.basis import Basis
from gpasql._moments.bins import from_cells
from gpasql._moments.distribution import Distribution
from gpasql._moments.lattice import Extent
from gpasql._passes.bins import scan_totals
from gpasql._passes.cells import scan
from gpasql._passes.clusters import sums_by_fold
from gpasql._passes.distribution import scan_distribution
from gpasql._results.fitted import Fitted
from gpasql._scan.rows import Rows

_FEW_CLUSTERS = 20


@one_blas_thread()
def fit_rows(rows: Rows, options: Options, basis: Basis | None = None) -> Fitted:
    """`basis` may hold more moments than the options need, so that several fits share a scan."""
    variables = rows.variables
    if options.quantiles:
        return _quantiles(rows, options)
    adjustment = partial_out(rows, options) if variables.controls else None
    rows = adjustment.rows if adjustment else rows
    basis = basis or Basis.of(variables, options.kernel, options.degree)

    scores, notes = None, []
    if options.selector in ("pilot", "oneshot"):  # these choose on parts, before the main scan
        select = selectors.pilot if options.selector == "pilot" else selectors.oneshot
        bandwidth, scores, note = select(rows, basis, options)
        options, notes = replace(options, bandwidth=bandwidth), [note]

    # Plan the cells and scan; then choose the bandwidth and assemble the grid.
    if options.selector == "auto":
        binned = scan_totals(rows, options)
        bins, extent = within_bounds(binned.table, binned.extent, options)
        curves = fit_bins(bins, extent, options)
    else:
        cells = with_rows(scan(rows, basis, options))
        curves, found = fit_cells(cells, options)
        bins, extent, notes = from_cells(cells), cells.extent, found + notes
    if options.bandwidth is not None:  # cells times their width give it only to within rounding
        curves = [replace(curve, bandwidth=tuple(options.bandwidth.tolist())) for curve in curves]
    if scores is not None:
        curves = [replace(curves[0], scores=scores)]

    if variables.cluster:
        curves = _clustered(rows, extent, curves, options)
    if adjustment:
        curves = adjustment.applied(curves, extent.keys)
        extent = replace(extent, usable=adjustment.extent.usable, dropped=adjustment.extent.dropped)
    curves, is_rate = finished(curves, bins, extent.centre, options)
    return Fitted.of(variables, extent, curves, options, rows.partitions, notes, is_rate)


def _clustered(rows: Rows, extent: Extent, curves: list[Curve], options: Options) -> list[Curve]:
    tables = sums_by_fold(rows, extent, curves, options.kernel)
    curves = [clustered(*pair, options) for pair in zip(curves, tables, strict=True)]
    counts, label = (
        [curve.clusters for curve in curves],
        rows.variables.cluster and rows.variables.cluster.label,
    )
    if max(counts) < 2:
        raise GpaError(
            f"Each curve has only one value of {label}. Choose a cluster that varies within it."
        )
    if min(counts) < _FEW_CLUSTERS:
        warn(
            f"A curve has only {min(counts)} clusters by {label}. With under {_FEW_CLUSTERS}, "
            "its standard errors are rough and its bands may be too narrow."
        )
    return curves


def _quantiles(rows: Rows, options: Options) -> Fitted:
    binned = scan_distribution(rows, options)
    table, extent = within_bounds(binned.table, binned.extent, options)
    curves, tables = [], table.partition_by("curve")
    for own in tables:
        if options.selector == "auto":
            curves += fit_auto_quantiles(own, options, len(extent.rows))
        else:
            curves += fit_quantiles(
                Distribution.of(own.sort(pl.col("x0"), maintain_order=True)), options
            )
    for number in drawn(curves):
        group, which = divmod(number, len(options.quantiles))
        curves[number] = with_binned_quantiles(
            curves[number], Distribution.of(tables[group]), options.quantiles[which]
        )
    return Fitted.of(rows.variables, extent, curves, options, rows.partitions, [], is_rate=False)
