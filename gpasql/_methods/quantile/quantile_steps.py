"""`quantile=`: scans the joint distribution of x and y, and fits a curve for each quantile."""

from gpasql._core.options import Options
from gpasql._core.progress import report
from gpasql._engine.rows import Rows
from gpasql._methods.quantile.auto_bandwidth import fit_auto_quantiles
from gpasql._methods.quantile.fixed_bandwidth import fit_at_one_bandwidth
from gpasql._methods.quantile.scan_xy import scan_xy_bins
from gpasql._smooth.estimates import Estimates, within_bounds
from gpasql._smooth.y_range import YRange
from gpasql._sums.extent import Extent


def fit_quantiles(rows: Rows, options: Options, known: Extent | None) -> Estimates:
    scanned = scan_xy_bins(rows, options, known)
    table, extent = within_bounds(scanned.table, scanned.extent, options)
    if options.selector == "auto":
        drafts = fit_auto_quantiles(table, extent, options, rows.is_clustered)
    else:
        drafts = []
        for number, of_group in enumerate(table.partition_by("curve")):
            report("Fitting curves", number, len(extent.rows))
            drafts += fit_at_one_bandwidth(of_group, options, rows.is_clustered, len(extent.rows))
    return Estimates(drafts, extent, table, YRange(), [])
