"""`bandwidth="auto"`: the steps from a table of bins to curves.

    y = m(x) + (a jump, if x is a point mass) + noise whose variance may grow with m

Each segment is smoothed on its own warp, and one grid is then laid over a curve's segments.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options
from gpasql._core.progress import report
from gpasql._core.threads import in_parallel
from gpasql._methods.auto import point_masses
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.segment_axes import SegmentAxes, batches
from gpasql._methods.auto.to_grid import AutoFit, on_grids
from gpasql._methods.auto.variance_function import relative_variances
from gpasql._methods.auto.weighted_bins import WeightedBins
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates, within_bounds
from gpasql._smooth.y_range import YRange
from gpasql._sums.budget import cells_for
from gpasql._sums.extent import Extent

#: Fits the curves with some numbers from their bins, and gives each one's drafts.
BatchFit = Callable[[Ints, pl.DataFrame, int], list[list[Draft]]]


def fit_means(
    table: pl.DataFrame,
    extent: Extent,
    options: Options,
    y_range: YRange,
    with_weights: bool = False,
) -> list[Draft]:
    """A curve for each group. `with_weights` keeps what clusters and controls need."""
    dims = extent.low.shape[1]

    def fit_batch(numbers: Ints, batch: pl.DataFrame, cells: int) -> list[list[Draft]]:
        segments, bins, _ = WeightedBins.in_segments(batch, dims, cells, options)
        centre = extent.centre[numbers]
        fit = fit_batch_of_bins(segments, bins, options.degree, centre, y_range)
        return [[draft] for draft in on_grids(fit, centre, options, len(extent.rows), with_weights)]

    return in_batches(table, cells_for(extent.rows, dims, options), dims, fit_batch)


def fit_batch_of_bins(
    segments: SegmentAxes, bins: WeightedBins, degree: int, centre: Floats, y_range: YRange
) -> AutoFit:
    """Smooth one batch, in which each curve's y is measured from its `centre`."""
    # A value that holds many rows would drag the fit that is to judge it, so it starts out apart.
    apart = point_masses.heavy_values(bins)
    pilot = Smooth(replace(bins, variance=np.where(apart, np.inf, bins.variance)), degree)

    # The pilot shows how the noise grows with the mean, and which values are point masses.
    relative = bins.variance * relative_variances(
        pilot, centre[segments.curve[bins.segment]], y_range
    )
    apart = point_masses.standing_apart(pilot, relative)
    variance = np.where(point_masses.left_out(bins, apart), np.inf, relative)

    is_changed = (variance != pilot.bins.variance).any()
    smooth = Smooth(replace(bins, variance=variance), degree) if is_changed else pilot
    return AutoFit(segments, smooth, *point_masses.of_smooth(smooth, relative, apart), relative)


def in_batches(table: pl.DataFrame, cells: Ints, dims: int, fit_batch: BatchFit) -> list[Draft]:
    """The drafts of every curve, in order."""
    drafts: dict[int, list[Draft]] = {}
    each = in_parallel if len(cells) > 1 else map
    for fitted in each(partial(_numbered, fit_batch, cells), batches(table, cells, dims)):
        drafts |= fitted
        report("Fitting curves", len(drafts), len(cells))
    return [draft for number in range(len(cells)) for draft in drafts[number]]


def _numbered(
    fit_batch: BatchFit, cells: Ints, batch: tuple[Ints, pl.DataFrame]
) -> dict[int, list[Draft]]:
    numbers, table = batch
    drafts = fit_batch(numbers, table, int(cells[numbers[0]]))
    return dict(zip(numbers.tolist(), drafts, strict=True))


def fit_bins(
    table: pl.DataFrame, extent: Extent, options: Options, with_weights: bool = False
) -> Estimates:
    """Each curve by `bandwidth="auto"`."""
    table, extent = within_bounds(table, extent, options)
    y_range = YRange.of(table, extent.centre)
    drafts = fit_means(table, extent, options, y_range, with_weights)
    return Estimates(drafts, extent, table, YRange() if options.derivative else y_range, [])
