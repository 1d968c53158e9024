"""Splits a covariate at wide gaps, and finds the scale on which each segment is best smoothed.

That scale is x's own, or the warp asinh((x - c) / s) that makes the segment most nearly normal.
"""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.warp import Warp
from gpasql._sums.axis import Axis
from gpasql._sums.bin_table import Bins
from gpasql._sums.histogram import TAIL

#: The spacing of rows near a value is judged by this many values beside it.
NEIGHBOURS = 8
# Normality is measured on this many evenly spaced quantiles.
_SHARES = (np.arange(200) + 0.5) / 200
_NORMAL = np.array([NormalDist().inv_cdf(share) for share in _SHARES])
# The scales tried, in interquartile ranges: from a logarithm to nearly a straight line.
_SCALES = np.exp2(np.arange(-8.0, 3))
# A warp must raise the squared correlation with a normal sample by this much. Less is chance.
_LEAST_GAIN = 0.02
# A scale spans at least this many steps between values, or it would pull small counts far apart.
_LEAST_STEPS = 3.7
# On one grid over all rows, the central 99.5% of them should take up this share.
_LEAST_BULK = 1 / 3
# A gap is at least this wide in interquartile ranges. A narrower one is easily bridged.
_GAP_WIDTH = 0.25
# It is also this many times the spacing beside it, which chance seldom gives even in a thin tail.
_GAP_SPACINGS = 24
# Beyond a gap, fewer values than this are sentinels or outliers, and make no curve.
_HANDFUL = NEIGHBOURS // 2


@dataclass(frozen=True)
class Segments:
    """Ranges of a covariate with no wide gap inside, in order of curve and then of x."""

    curve: Ints
    low: Floats
    high: Floats
    rows: Floats
    warp: Warp

    @classmethod
    def of(cls, bins: Bins, finest_scale: float = 0.0) -> tuple[Self, Ints]:
        """Also gives the segment of each bin. `finest_scale` is in interquartile ranges."""
        curve, x, rows = bins.curve, bins.x, bins.rows
        segment = np.cumsum(_starts_a_segment(curve, x, rows)) - 1
        first = runs.starts(segment)
        low, high = np.minimum.reduceat(bins.low, first), np.maximum.reduceat(bins.high, first)
        warp = _most_normal(segment, x, rows, _SCALES[finest_scale <= _SCALES])
        return cls(curve[first], low, high, runs.total(segment, rows), warp), segment

    @classmethod
    def whole(cls, bins: Bins, low: float, high: float) -> Self:
        """One for each curve, with given ends and on x's own scale."""
        rows = runs.total(bins.curve, bins.rows)
        none = np.zeros(len(rows))
        return cls(np.arange(len(rows)), none + low, none + high, rows, Warp(none, none))

    def axis(self, cells: int) -> Axis:
        """Equal cells that span each segment exactly. A single value gets cells of any width."""
        first, last = self.warp(self.low), self.warp(self.high)
        return Axis(first, np.where(last > first, last - first, 1) / cells, self.warp)


def warp_for_whole(sample: Floats, low: float, high: float) -> tuple[Warp, float]:
    """The scale for one grid from `low` to `high`, on which outliers and gaps crush no segment.

    Also gives the share of that grid that the rows would take up, if all lay as close together as
    those of the most crushed segment.
    """
    x, counts = np.unique(sample, return_counts=True)
    rows = counts.astype(np.float64)
    segment = _main_segments(x, rows)
    is_main = segment >= 0
    x, rows, segment = x[is_main], rows[is_main], segment[is_main]
    ends = quantiles(segment, x, rows, _SHARES[[0, -1]])
    shares = runs.total(segment, rows) / rows.sum()

    def bulk(warp: Warp) -> float:
        lengths = np.ptp(warp(ends), axis=1) / np.ptp(warp(np.array([low, high])))
        return float((lengths / shares).min())

    run = np.zeros(len(x), np.int64)
    normal, robust = (
        Warp(float(centre[0]), float(scale[0]))
        for centre, scale in (_most_normal(run, x, rows, _SCALES), median_and_spread(run, x, rows))
    )
    best = normal if bulk(normal) >= _LEAST_BULK else max(normal, robust, Warp(), key=bulk)
    return best, bulk(best)


def _main_segments(x: Floats, rows: Floats) -> Ints:
    """Each value's segment, or -1 for sentinels and outliers. With nothing else, all are one."""
    one_run = np.zeros(len(x), np.int64)
    segment = np.cumsum(_starts_a_segment(one_run, x, rows)) - 1
    held = runs.total(segment, rows) * (np.bincount(segment) >= _HANDFUL)
    if not held.any():
        return one_run
    is_main = held >= min(TAIL * held.sum(), held.max())
    return np.asarray(np.where(is_main, np.cumsum(is_main) - 1, -1)[segment])


def quantiles(run: Ints, x: Floats, rows: Floats, shares: Floats) -> Floats:
    """By run and share. No value counts for over a fifth, so the quartiles always differ."""
    others = runs.total(run, rows)[run] - rows
    return x[runs.reaching(run, np.minimum(rows, np.maximum(others / 4, 1)), shares)[0]]


def median_and_spread(run: Ints, x: Floats, rows: Floats) -> tuple[Floats, Floats]:
    """The spread is the interquartile range, or else the range, or else 1."""
    first, median, third = quantiles(run, x, rows, np.array([0.25, 0.5, 0.75])).T
    whole = x[runs.lasts(run)] - x[runs.starts(run)]
    return median, np.where(third > first, third - first, np.where(whole > 0, whole, 1))


def _starts_a_segment(curve: Ints, x: Floats, rows: Floats) -> Bools:
    # On this scale a thin tail has about even steps, and a sentinel still stands apart.
    t = Warp(*median_and_spread(curve, x, rows)).take(curve)(x)
    is_first = np.diff(curve, prepend=-1) > 0
    step = np.where(is_first, 0, np.diff(t, prepend=0))
    after = np.flatnonzero(step > _GAP_WIDTH)
    values_below, rows_below = _spacings(curve, t, rows, after - 1, direction=-1)
    values_above, rows_above = _spacings(curve, t, rows, after, direction=1)
    # Doses far apart are no gap, so the values must be close on one side, and the rows on both.
    spacing = np.max([np.minimum(values_below, values_above), rows_below, rows_above], axis=0)
    is_gap = np.zeros(len(x), dtype=np.bool_)
    is_gap[after] = step[after] > _GAP_SPACINGS * spacing

    # Beyond a gap, a handful of values far apart are sentinels, and each stands alone.
    segment = np.cumsum(is_first | is_gap) - 1
    is_handful = np.bincount(segment)[segment] < _HANDFUL
    has_gap = runs.total(curve, is_gap)[curve] > 0
    return np.asarray(is_first | is_gap | (has_gap & is_handful & (step > _GAP_WIDTH)))


def _spacings(
    curve: Ints, t: Floats, rows: Floats, start: Ints, direction: int
) -> tuple[Floats, Floats]:
    """The mean step between the next few values from some starts, and between the next few rows."""
    end = (runs.lasts if direction > 0 else runs.starts)(curve)[curve[start]]
    available = np.minimum(np.abs(end - start), NEIGHBOURS - 1)
    near = start[:, None] + direction * np.minimum(np.arange(NEIGHBOURS), available[:, None])
    distance, passed = np.abs(t[near] - t[start, None]), np.cumsum(rows[near], axis=1)
    enough = np.arange(len(start)), np.minimum((passed < NEIGHBOURS).sum(axis=1), available)
    return (
        runs.ratio(distance[:, -1], available * 1.0, np.inf),
        runs.ratio(distance[enough], passed[enough] - 1),
    )


def _candidates(run: Ints, x: Floats, rows: Floats, scales: Floats) -> Warp:
    """By run and candidate: first no warp, then each scale about the least, median and greatest."""
    median, spread = median_and_spread(run, x, rows)
    anchors = np.column_stack([x[runs.starts(run)], median, x[runs.lasts(run)]])
    # Round candidates make the choice the same however the rows were binned. The odd offset
    # keeps round data away from the points at which the rounding changes.
    scale = np.exp2(np.round(np.log2(spread)))[:, None] * np.tile(scales, 3)
    centre = np.floor(np.repeat(anchors, len(scales), axis=1) / scale * 2 + 0.51) * scale / 2
    return Warp(*(np.pad(values, [(0, 0), (1, 0)]) for values in (centre, scale)))


def _most_normal(segment: Ints, x: Floats, rows: Floats, scales: Floats) -> Warp:
    centre, scale = _candidates(segment, x, rows, scales)
    sample = quantiles(segment, x, rows, _SHARES)[:, None]
    with np.errstate(all="ignore"):
        t = Warp(centre[..., None], scale[..., None])(sample)
        t = t - t.mean(axis=2, keepdims=True)
        normality = np.nan_to_num((t @ _NORMAL) ** 2 / (t * t).sum(axis=2) / (_NORMAL @ _NORMAL))
        # Among clumps, a warp can look more normal by crushing some of them. That helps no fit.
        steps = np.diff(t[..., :: len(_SHARES) // 20])
        evenness = np.where(steps > 0, steps, np.inf).min(axis=2) / np.ptp(t, axis=2)
    normality[evenness < evenness[:, :1]] = -1
    normality[:, 0] += _LEAST_GAIN

    first, last = runs.starts(segment)[:, None], runs.lasts(segment)[:, None]
    middle = runs.reaching(segment, rows, np.array([0.5]))[0]
    anchors = np.hstack([first, middle - NEIGHBOURS // 2, last - NEIGHBOURS])
    near = np.clip(
        anchors[..., None] + np.arange(NEIGHBOURS + 1), first[..., None], last[..., None]
    )
    steps = np.repeat(np.median(np.diff(x[near]), axis=2), len(scales), axis=1)
    normality[:, 1:][scale[:, 1:] < _LEAST_STEPS * steps] = -1

    best = np.arange(len(first)), normality.argmax(axis=1)
    return Warp(centre[best], scale[best])
