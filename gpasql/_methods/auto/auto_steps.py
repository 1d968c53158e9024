"""`bandwidth="auto"`: the steps from a table of bins to curves.

    y = m(x) + (the level of x, if it has its own) + noise whose variance may grow with m

Each patch is smoothed on its own scale, and one grid is then laid over a curve's patches.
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
from gpasql._methods.auto.segment_axes import Patches, batches
from gpasql._methods.auto.to_grid import Fit, on_grids
from gpasql._methods.auto.variance_function import relative_variances
from gpasql._methods.auto.weighted_bins import Points
from gpasql._smooth.draft import Draft
from gpasql._smooth.estimates import Estimates, within_bounds
from gpasql._smooth.y_range import Support
from gpasql._sums.budget import cells_for
from gpasql._sums.extent import Extent

#: Fits the curves with some numbers from their bins, and gives each one's drafts.
BatchFit = Callable[[Ints, pl.DataFrame, int], list[list[Draft]]]


def fit_means(
    bins: pl.DataFrame,
    extent: Extent,
    options: Options,
    support: Support,
    with_weights: bool = False,
) -> list[Draft]:
    """A curve for each group. `with_weights` keeps what clusters and controls need."""
    dims = extent.low.shape[1]

    def fit_batch(numbers: Ints, table: pl.DataFrame, cells: int) -> list[list[Draft]]:
        patches, points, _ = Points.in_patches(table, dims, cells, options)
        centre = extent.centre[numbers]
        fit = fit_points(patches, points, options.degree, centre, support)
        return [[draft] for draft in on_grids(fit, centre, options, len(extent.rows), with_weights)]

    return in_batches(bins, cells_for(extent.rows, dims, options), dims, fit_batch)


def fit_points(
    patches: Patches, points: Points, degree: int, centre: Floats, support: Support
) -> Fit:
    """Smooth one batch, in which each curve's y is measured from its `centre`."""
    # A value that holds many rows would drag the fit that is to judge it, so it starts out apart.
    apart = point_masses.dominant(points)
    pilot = Smooth(replace(points, variance=np.where(apart, np.inf, points.variance)), degree)

    # The pilot shows how the noise grows with the mean, and which values have levels of their own.
    relative = points.variance * relative_variances(
        pilot, centre[patches.curve[points.patch]], support
    )
    apart = point_masses.standing_apart(pilot, relative)
    variance = np.where(point_masses.left_out(points, apart), np.inf, relative)

    is_changed = (variance != pilot.points.variance).any()
    smooth = Smooth(replace(points, variance=variance), degree) if is_changed else pilot
    return Fit(patches, smooth, point_masses.own_levels(smooth, relative, apart), relative)


def in_batches(bins: pl.DataFrame, cells: Ints, dims: int, fit_batch: BatchFit) -> list[Draft]:
    """The drafts of every curve, in order."""
    found: dict[int, list[Draft]] = {}
    each = in_parallel if len(cells) > 1 else map
    for fitted in each(partial(_numbered, fit_batch, cells), batches(bins, cells, dims)):
        found |= fitted
        report("Fitting curves", len(found), len(cells))
    return [draft for number in range(len(cells)) for draft in found[number]]


def _numbered(
    fit_batch: BatchFit, cells: Ints, batch: tuple[Ints, pl.DataFrame]
) -> dict[int, list[Draft]]:
    numbers, table = batch
    drafts = fit_batch(numbers, table, int(cells[numbers[0]]))
    return dict(zip(numbers.tolist(), drafts, strict=True))


def fit_bins(
    bins: pl.DataFrame, extent: Extent, options: Options, with_weights: bool = False
) -> Estimates:
    """Each curve by `bandwidth="auto"`."""
    bins, extent = within_bounds(bins, extent, options)
    support = Support.of(bins, extent.centre)
    drafts = fit_means(bins, extent, options, support, with_weights)
    return Estimates(drafts, extent, bins, Support() if options.derivative else support, [])
