"""Finds the scale on which a covariate is best smoothed, and the gaps that split its rows.

Rows fall into *stretches*, with wide empty gaps between them. Each stretch gets the warp
asinh((x - c) / s), or none, that makes it most nearly normal, and cells that are even in that.
"""

import itertools
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.warp import Warp

#: Round values of x often lie on an edge. This puts them on one side, whatever their last digits.
NUDGE = 1e-7
_SHARES = (np.arange(200) + 0.5) / 200
_NORMAL = np.array([NormalDist().inv_cdf(share) for share in _SHARES])
# The scales tried, in interquartile ranges.
_SCALES = 2.0 ** np.arange(-8, 3)
# A warp must bring the squared correlation with a normal sample this much nearer to 1.
_LEAST_GAIN = 0.02
_LEAST_STEPS = 3.7
# A gap is at least this wide in interquartile ranges, and this many times the spacing beside it.
_GAP_WIDTH, _GAP_SPACINGS, _NEIGHBOURS = 0.25, 24, 8
_MOST_SENTINELS = 3
# However long the tails, the interquartile range gets this share of the usual number of cells.
_BULK_SHARE = 1 / 16


class Stretch(NamedTuple):
    """Rows from `low` to `high`, to be cut into cells that are `width` wide after a warp."""

    low: float
    high: float
    warp: Warp
    width: float
    rows: float


def stretches(places: Floats, rows: Floats, cells: int) -> list[Stretch]:
    """From sorted, distinct places and their counts. A stretch gets `cells` cells or up to half."""
    cuts = _gaps(places, rows)
    return [
        _stretch(*part, cells)
        for part in zip(np.split(places, cuts), np.split(rows, cuts), strict=True)
    ]


def covering(
    parts: Sequence[Stretch], low: float, high: float, affordable: float
) -> tuple[Warp, float]:
    """One warp and cell width, from `low` to `high`, that are as fine as each stretch's own.

    It is the choice with the fewest cells, or no warp if that needs only `affordable` many.
    """
    wide = [part for part in parts if part.width] or [
        Stretch(low, high, Warp(), (high - low) / 1024, 0)
    ]
    places = np.concatenate([part.warp.spaced(part.low, part.high, 33) for part in wide])
    lengths = np.concatenate(
        [p.width * p.warp.stretch(at) for p, at in zip(wide, places.reshape(-1, 33), strict=True)]
    )
    main = max(wide, key=lambda part: part.rows)
    around = Warp(main.low / 2 + main.high / 2, main.high / 2 - main.low / 2)
    choices = []
    for warp in (Warp(), main.warp, around):
        width = float((lengths / warp.stretch(places)).min())
        with np.errstate(over="ignore"):
            choices.append((np.ptp(warp(np.array([low, high]))) / width, warp, width))
    return choices[0][1:] if choices[0][0] <= affordable else min(choices)[1:]


def quantiles(places: Floats, rows: Floats, shares: Floats) -> Floats:
    """With a value that most rows share cut down, so that the others still count."""
    running = np.cumsum(np.minimum(rows, np.maximum((rows.sum() - rows) / 4, 1)))
    return np.asarray(places[np.searchsorted(running, shares * running[-1])])


def _spread(places: Floats, rows: Floats) -> tuple[float, float]:
    """The median, and the interquartile range or else the range."""
    first, median, third = quantiles(places, rows, np.array([0.25, 0.5, 0.75])).tolist()
    return median, third - first or float(places[-1] - places[0])


def _gaps(places: Floats, rows: Floats) -> list[int]:
    """Where each stretch but the first starts. A thin tail has wide steps too, but no such jump."""
    if len(places) < 3:
        return []
    t = Warp(*_spread(places, rows))(places)
    found = []
    for i in np.flatnonzero(np.diff(t) > _GAP_WIDTH).tolist():
        between_values, between_rows = [], []
        for side in (slice(i, None, -1), slice(i + 1, None)):
            distance, count = (
                np.abs(t[side][:_NEIGHBOURS] - t[side][0]),
                np.cumsum(rows[side][:_NEIGHBOURS]),
            )
            last = min(int(np.searchsorted(count, _NEIGHBOURS)), len(count) - 1)
            between_rows.append(distance[last] / max(count[last] - 1, 1))
            between_values.append(distance[-1] / (len(distance) - 1) if distance[-1] else np.inf)
        if t[i + 1] - t[i] > _GAP_SPACINGS * max(min(between_values), max(between_rows)):
            found.append(i + 1)
    # Beyond a gap, a few values far apart are sentinels, each on its own.
    ends = [0, *found, len(t)] if found else []
    for first, stop in itertools.pairwise(ends):
        if stop - first <= _MOST_SENTINELS:
            found += (first + 1 + np.flatnonzero(np.diff(t[first:stop]) > 1)).tolist()
    return sorted(found)


def _stretch(places: Floats, rows: Floats, cells: int) -> Stretch:
    low, high = float(places[0]), float(places[-1])
    if low == high:
        return Stretch(low, high, Warp(), 0.0, rows.sum())
    median, spread = _spread(places, rows)
    # Rounding the candidates makes the choice the same however the rows were binned.
    scales = np.tile(np.exp2(np.round(np.log2(spread))) * _SCALES, 3)
    centres = (
        np.floor(np.repeat([low, median, high], len(_SCALES)) / scales * 2 + 0.5 + NUDGE)
        * scales
        / 2
    )
    sample = np.append(quantiles(places, rows, _SHARES), [low, high])
    with np.errstate(all="ignore"):
        t = np.vstack(
            [(sample - median) / spread, np.arcsinh((sample - centres[:, None]) / scales[:, None])]
        )
        t, length = t[:, :-2] - t[:, :-2].mean(axis=1, keepdims=True), t[:, -1] - t[:, -2]
        normality = (t @ _NORMAL) ** 2 / (np.square(t).sum(axis=1) * (_NORMAL @ _NORMAL))
        # A warp that leaves the bulk a sliver of the range is a last resort.
        normality -= np.maximum(np.log(length / (t[:, 150] - t[:, 49]) * _BULK_SHARE / 2), 0)
    # Nor may a warp pull the values around its centre, such as the first few counts, far apart.
    steps, middle = np.diff(places), np.searchsorted(places, median)
    near = (
        steps[:_NEIGHBOURS],
        steps[max(0, middle - _NEIGHBOURS // 2) :][:_NEIGHBOURS],
        steps[-_NEIGHBOURS:],
    )
    normality[1:][
        scales < _LEAST_STEPS * np.repeat([np.median(own) for own in near], len(_SCALES))
    ] = -np.inf
    normality[0] += _LEAST_GAIN
    best = int(np.argmax(np.nan_to_num(normality, nan=-np.inf)))
    warp = Warp(float(centres[best - 1]), float(scales[best - 1])) if best else Warp()
    t = warp(places)
    width = min(t[-1] - t[0], max(_spread(t, rows)[1] / _BULK_SHARE, (t[-1] - t[0]) / 8)) / cells
    return Stretch(low, high, warp, float(np.exp2(np.ceil(np.log2(width) - NUDGE))), rows.sum())
