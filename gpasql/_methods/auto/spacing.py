"""Where the grid points of "auto" lie: evenly on one warp, and as close as every segment needs.

Segments far apart can need more points than a curve may have. Its band then takes in what
interpolation misses at the rows:  allowance += (the greatest miss beside a grid point / 2)²
"""

from typing import NamedTuple

import numpy as np

from gpasql._core import limits
from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._methods.auto.segment_axes import SegmentAxes
from gpasql._methods.auto.weighted_bins import nodes_around
from gpasql._sums.cell_arrays import FEWEST_INTERVALS

# By the number of covariates, the most intervals along each.
_MOST_INTERVALS = {1: 2**15, 2: 2**9}


class Grid(NamedTuple):
    """One curve's grid along each covariate, and the segment of each point, or -1 in a gap."""

    warps: list[Warp]
    axes: list[Floats]
    segment: Ints
    #: Whether it has fewer points than some segment needs.
    is_capped: bool

    def misses(self, values: Floats, x: Floats, exact: Floats) -> Floats:
        """By grid point, the most that interpolation is off at any place x (covariate, place)
        beside it."""
        along = zip(self.warps, self.axes, x, strict=True)
        t = np.array(
            [
                np.interp(warp(at), warp(axis), np.arange(len(axis)), np.nan, np.nan)
                for warp, axis, at in along
            ]
        )
        is_inside = ~np.isnan(t).any(axis=0)
        one_segment = np.zeros(is_inside.sum(), np.int64)
        around = nodes_around((1, *self.segment.shape), one_segment, t[:, is_inside])
        miss = np.abs(sum(share * values[point] for point, share in around) - exact[is_inside])
        greatest = np.zeros(len(values))
        for point, _ in around:
            np.fmax.at(greatest, point, miss)
        return greatest


def most_intervals(segments: SegmentAxes, curves: int) -> int:
    """Along each covariate, for one of so many curves. A curve of one segment never needs more."""
    dims = len(segments.axes)
    affordable = int((limits.GRID_POINTS / curves) ** (1 / dims)) - 1
    return min(max(affordable, segments.cells), _MOST_INTERVALS[dims])


def grid_over(
    segments: SegmentAxes, members: Ints, steps: Floats, most: int, options: Options
) -> Grid:
    """For the segments that one curve owns, which want so many `steps` of cells between points."""
    dims, warps, axes, is_capped = len(segments.axes), [], [], False
    low, high = options.grid_ends or (
        segments.low[members].min(axis=0),
        segments.high[members].max(axis=0),
    )
    for i in range(dims):
        warp, intervals = Warp(), options.grid[i] if options.grid else 0
        if not options.grid:
            warp, needed = _covering(segments, members, i, steps[members, i], low[i], high[i])
            intervals = int(np.clip(needed, FEWEST_INTERVALS[dims], most))
            is_capped |= bool(needed > most)
        warps.append(warp)
        axes.append(warp.spaced(low[i], high[i], intervals + 1))

    # Each segment takes the points that a prediction at any of its rows would lean on.
    segment = np.full(tuple(map(len, axes)), -1)
    for member in members[np.argsort(segments.rows[members], kind="stable")].tolist():
        ranges = zip(axes, segments.low[member], segments.high[member], strict=True)
        segment[tuple(_around(*each) for each in ranges)] = member
    return Grid(warps, axes, segment, is_capped)


def _around(axis: Floats, low: float, high: float) -> slice:
    if high < axis[0] or low > axis[-1]:
        return slice(0)
    return slice(max(np.searchsorted(axis, low, "right") - 1, 0), np.searchsorted(axis, high) + 1)


def _covering(
    segments: SegmentAxes, members: Ints, i: int, steps: Floats, low: float, high: float
) -> tuple[Warp, float]:
    """The warp on which the fewest even intervals are as fine as every segment needs, and those."""
    axis, is_wide = segments.axes[i], segments.low[members, i] < segments.high[members, i]
    if not is_wide.any():  # values far apart, each alone
        return Warp(), segments.cells
    wide = members[is_wide]
    main = wide[segments.rows[wide].argmax()]
    first, last = segments.low[main, i], segments.high[main, i]
    assert axis.warp is not None
    warp = Warp(float(axis.warp.centre[main]), float(axis.warp.scale[main]))
    if (first, last) == (low, high):
        return warp, segments.cells / steps[members == main][0]
    member = np.repeat(wide, 33)
    places = axis.place(np.tile(np.linspace(0, segments.cells, 33), len(wide)), member)
    needed = axis.length(places, member) * np.repeat(steps[is_wide], 33)
    choices = []
    for choice in (Warp(), warp, Warp(first / 2 + last / 2, last / 2 - first / 2)):
        with np.errstate(over="ignore"):
            width = (needed / choice.stretch(places)).min()
            choices.append((float(np.ceil(np.ptp(choice(np.array([low, high]))) / width)), choice))
    count, best = min(choices)
    return best, count
