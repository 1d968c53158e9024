"""The steps of a fit, in order."""

from dataclasses import replace

from gpasql._core.arrays import Bools
from gpasql._core.curve import take_curves
from gpasql._core.options import Options
from gpasql._core.threads import one_blas_thread
from gpasql._engine.rows import Rows
from gpasql._methods.auto.auto_steps import fit_bins
from gpasql._methods.clustered.cluster_steps import Singletons, with_clustered_errors
from gpasql._methods.controls.control_steps import partial_out
from gpasql._methods.exact import pilot_oneshot
from gpasql._methods.exact.exact_steps import fit_cells
from gpasql._methods.quantile.quantile_steps import fit_quantiles
from gpasql._methods.refinement import for_groups, refined
from gpasql._model.fitted import Fitted
from gpasql._scan.scan_bins import scan_means
from gpasql._scan.scan_cells import scan_into_cells, scan_known_extent
from gpasql._smooth.draft import Draft, joined
from gpasql._smooth.estimates import Estimates
from gpasql._sums.extent import Extent
from gpasql._sums.moments import Basis


@one_blas_thread()
def fit_rows(rows: Rows, options: Options, basis: Basis | None = None) -> Fitted:
    """`basis` may hold more moments than the options need, so that several fits share a scan."""
    basis = basis or Basis.of(rows.variables, options.kernel, options.degree)
    try:
        return _fitted(rows, options, basis)
    except Singletons:  # leaving out a cluster is then leaving out a row, and so on throughout
        fitted = _fitted(replace(rows, is_independent=True), options, basis)
        return replace(fitted, curves=tuple(replace(c, all_clusters=c.rows) for c in fitted.curves))


def _fitted(rows: Rows, options: Options, basis: Basis) -> Fitted:
    # Take the controls' effects out of y. What is left is fitted like any other y.
    adjustment = partial_out(rows, options) if rows.variables.controls else None
    rows = adjustment.rows if adjustment else rows

    # Scan the rows into cells or bins, and fit the curves from those.
    estimates = _estimates(rows, options, basis)
    drafts, extent = estimates.drafts, estimates.extent

    # Dependent rows and uncertain coefficients change the errors, through each curve's weights.
    if rows.is_clustered:
        drafts = with_clustered_errors(rows, extent, drafts, options)
    drafts = [joined(draft, options) for draft in drafts]
    if adjustment:
        drafts = adjustment.applied(drafts, extent.keys, options.derivative)
        extent = replace(extent, usable=adjustment.extent.usable, dropped=adjustment.extent.dropped)

    estimates = estimates._replace(drafts=drafts, extent=extent)
    return Fitted.of(rows.variables, estimates, options, rows.partitions)


def _estimates(rows: Rows, options: Options, basis: Basis) -> Estimates:
    """A first round for every group, and finer ones for those that need them."""

    def one_round(options: Options, known: Extent | None = None) -> Estimates:
        if options.quantiles:
            return fit_quantiles(rows, options, known)
        return _means(rows, options, basis, known)

    options = for_groups(options, len(rows.x)) if rows.groups else options
    first = one_round(options)

    def fit_again(chosen: Bools, finer: Options) -> list[Draft]:
        return one_round(finer, take_curves(first.extent, chosen)).drafts

    estimates = refined(first, options, fit_again)
    # The extent of a scan for quantiles has y's range too.
    return estimates._replace(extent=estimates.extent.of_first(len(rows.x)))


def _means(rows: Rows, options: Options, basis: Basis, known: Extent | None) -> Estimates:
    if options.selector == "auto":
        scanned = scan_means(rows, options, known)
        return fit_bins(scanned.table, scanned.extent, options, _needs_weights(rows))

    scores, notes = None, []
    if options.selector in ("pilot", "oneshot"):  # these choose on parts, before the main scan
        select = pilot_oneshot.pilot if options.selector == "pilot" else pilot_oneshot.oneshot
        bandwidth, scores, note = select(rows, basis, options)
        options, notes = replace(options, bandwidth=bandwidth), [note]
    cells = (
        scan_known_extent(rows, known, basis, options)
        if known
        else scan_into_cells(rows, basis, options)
    )
    estimates = fit_cells(cells, options)
    curves = [draft.curve for draft in estimates.drafts]
    if options.bandwidth is not None:  # cells times their width give it only to within rounding
        curves = [replace(curve, bandwidth=tuple(options.bandwidth.tolist())) for curve in curves]
    if scores is not None:
        curves = [replace(curves[0], scores=scores)]
    drafts = [replace(draft, curve=c) for draft, c in zip(estimates.drafts, curves, strict=True)]
    return estimates._replace(drafts=drafts, notes=[*estimates.notes, *notes])


def _needs_weights(rows: Rows) -> bool:
    return rows.is_clustered or bool(rows.variables.controls)
