"""Values of x with a level of their own, such as zero, a cap or a 40-hour week.

    mⱼ = sⱼ + λⱼ (ȳⱼ - sⱼ),    zⱼ = (ȳⱼ - sⱼ) / √(Var ȳⱼ + Var sⱼ)

ȳⱼ is the mean of the nⱼ rows at a value, and sⱼ the smooth of the others. The value stands *apart*
from the smooth, with λⱼ = 1, if zⱼ² > 2.5 γ ln(N / nⱼ). So the more rows share it, the less
evidence it needs. γ >= 1 is the median row's z² over that of chance, since all values may scatter.

A few values, such as doses, are all there is to a curve. They stay in the smooth, and straight
lines join their levels. There λⱼ = τ² / (τ² + Var ȳⱼ), with DerSimonian and Laird's τ².
"""

from typing import NamedTuple

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.weighted_bins import Points
from gpasql._sums.histogram import LEVELS, MASS_SHARE
from gpasql._sums.segments import NEIGHBOURS

# The median of z² by chance.
_CHANCE = 0.455
# With this factor, one smooth curve in twenty gets a level by chance, among 60 values.
_EVIDENCE = 2.5
# Fewer rows are too often alike by chance, or copies of each other.
_FEWEST_ROWS = 5


class Levels(NamedTuple):
    """Values of x whose own means count, in order."""

    #: The point of the batch that each is.
    point: Ints
    #: λ.
    share: Floats
    #: The variance of the value's mean, if rows are independent. Clusters are allowed for later.
    variance: Floats
    #: Whether straight lines join the values of its patch.
    is_joined: Bools

    def take(self, index: Bools | slice) -> "Levels":
        return Levels._make(values[index] for values in self)


def has_few_values(points: Points) -> Bools:
    """For each point, whether its patch has only a few, each of which is one value of x."""
    is_few = np.bincount(points.patch) <= LEVELS
    return np.asarray(
        (is_few & (runs.total(points.patch, ~points.is_one_value) == 0))[points.patch]
    )


def dominant(points: Points) -> Bools:
    """The values that a pilot fit leaves out."""
    return is_dominant(points.patch, points.rows, _is_tied(points)) & ~has_few_values(points)


def is_dominant(run: Ints, rows: Floats, is_one_value: Bools) -> Bools:
    """The values with more rows than their neighbours together, among sorted bins."""
    here, before = np.arange(len(run)), np.append(0, np.cumsum(rows))
    first = np.maximum(here - NEIGHBOURS // 2, runs.starts(run)[run])
    last = np.minimum(here + NEIGHBOURS // 2, runs.lasts(run)[run])
    around = before[last + 1] - before[first] - rows
    return np.asarray(is_one_value & (rows > np.maximum(around, NEIGHBOURS)))


def standing_apart(pilot: Smooth, relative: Floats) -> Bools:
    """The values whose own rows contradict the pilot fit of the others."""
    points = pilot.points
    is_judged = points.is_one_value & (points.rows >= _FEWEST_ROWS) & ~has_few_values(points)
    if not is_judged.any():
        return is_judged
    _, variance, allowance = map(points.at, pilot.estimate())
    free = 1 - pilot.leverage
    # A skewed y often shows too little noise in a few rows, so that of the rows nearby is a floor.
    nearby = points.at(pilot.dispersion) * points.squared / points.weight**2
    own = np.maximum(_allowing_for_folds(points, _variance_by_row(points, relative)), nearby)
    of_smooth = (variance + allowance) / free
    z2 = np.nan_to_num(pilot.misses() ** 2 / (own + of_smooth + _rounding(points)))
    scatter = _scatter(points, is_judged, z2)[points.patch]
    is_contradicted = z2 > scatter * _threshold(points)
    is_mass = np.isinf(points.variance) & (_share(points) >= MASS_SHARE)
    # Where the others say less of a mass than its own rows do, they cannot vouch for it.
    is_unchecked = is_mass & (scatter * own < of_smooth)
    return np.asarray(is_judged & (is_contradicted | is_unchecked))


def left_out(points: Points, is_apart: Bools) -> Bools:
    """The values that take no part in the smooth. Several in a row are a turn of the curve."""
    has_company = np.append(is_apart[1:], False) | np.append(False, is_apart[:-1])
    return np.asarray(is_apart & (dominant(points) | ~has_company))


def own_levels(smooth: Smooth, relative: Floats, is_apart: Bools) -> Levels:
    """For the final smooth."""
    points, patch = smooth.points, smooth.points.patch
    is_few = has_few_values(points) & (runs.total(patch, _is_tied(points)) > 0)[patch]
    share = is_apart.astype(np.float64)
    if not (is_few.any() or share.any()):
        return Levels(patch[:0], share[:0], share[:0], is_few[:0])
    by_row = _variance_by_row(points, relative)
    variance = _allowing_for_folds(points, by_row)
    free = 1 - smooth.leverage
    z2 = (points.mean - points.at(smooth.level)) ** 2 / (variance * free + _rounding(points))
    excess = np.maximum(runs.total(patch, z2 - 1), 0)
    precision = runs.total(patch, relative / (variance + _rounding(points)))
    between = relative * runs.ratio(excess, precision)[patch]
    stands_out = (points.rows >= _FEWEST_ROWS) & (z2 > _threshold(points))
    share = np.where(is_few, np.maximum(runs.ratio(between, between + variance), stands_out), share)
    is_joined = is_few & (runs.total(patch, share) > 0)[patch]
    by_row = np.where(np.isinf(variance), np.nan, by_row)
    levels = Levels(np.arange(len(patch)), share, by_row, is_joined)
    return levels.take(is_joined | (share > 0))


def _is_tied(points: Points) -> Bools:
    return points.is_one_value & (points.rows > 1)


def _share(points: Points) -> Floats:
    return points.rows / runs.total(points.patch, points.rows)[points.patch]


def _threshold(points: Points) -> Floats:
    return np.asarray(-_EVIDENCE * np.log(_share(points)))


def _rounding(points: Points) -> Floats:
    """The square of a miss that rounding alone can make, where y has no noise."""
    return np.asarray(1e-20 * runs.total(points.patch, points.mean**2)[points.patch] + 1e-300)


def _variance_by_row(points: Points, relative: Floats) -> Floats:
    """From the spread of each value's own rows, plus one row's worth of the usual spread."""
    patch, unit = points.patch, points.squared / points.weight**2
    if points.known_noise is not None:
        return np.asarray(np.maximum(points.known_noise, points.spread) * unit)
    squares, is_tied = points.rows * points.spread, _is_tied(points)
    pooled = runs.total(patch, is_tied * squares / relative)
    usual = runs.ratio(pooled, runs.total(patch, is_tied * (points.rows - 1)))
    return np.asarray((squares + usual[patch] * relative) / points.rows * unit)


def _allowing_for_folds(points: Points, by_row: Floats) -> Floats:
    """With clusters, the folds must agree too. A value within one fold cannot be judged."""
    if points.folds is None:
        return by_row
    weight, total = points.folds
    scores = (total - weight * points.mean[:, None]) / points.weight[:, None]
    free = 1 - ((weight / points.weight[:, None]) ** 2).sum(axis=1)
    return np.maximum(by_row, runs.ratio((scores**2).sum(axis=1), free - 1e-9, np.inf))


def _scatter(points: Points, is_judged: Bools, z2: Floats) -> Floats:
    """γ by patch. A few imagined values at chance keep a large one from being its own median."""
    patches, patch, rows = points.shape[0], points.patch[is_judged], points.rows[is_judged]
    largest = np.ones(patches)
    np.maximum.at(largest, patch, rows)
    patch, rows = np.append(patch, np.arange(patches)), np.append(rows, NEIGHBOURS * largest)
    z2 = np.append(z2[is_judged], np.full(patches, _CHANCE))
    return np.asarray(np.maximum(runs.medians(patch, z2, rows) / _CHANCE, 1))
