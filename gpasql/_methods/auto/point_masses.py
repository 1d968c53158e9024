"""Point masses: values of x that keep their own means, such as zero, a cap or a 40-hour week.

    mⱼ = sⱼ + λⱼ (ȳⱼ - sⱼ),    zⱼ = (ȳⱼ - sⱼ) / √(Var ȳⱼ + Var sⱼ)

ȳⱼ is the mean of the nⱼ rows at a value, and sⱼ the smooth of the others. The value stands *apart*
from the smooth, with λⱼ = 1, if zⱼ² > 2.5 γ ln(N / nⱼ). So the more rows share it, the less
evidence it needs. γ >= 1 is the median row's z² over that of chance, since all values may scatter.

A few values, such as doses, are all there is to a curve. They stay in the smooth, and straight
lines join their means. There λⱼ = τ² / (τ² + Var ȳⱼ), with DerSimonian and Laird's τ².
"""

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import PointMasses
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.weighted_bins import WeightedBins
from gpasql._sums.histogram import FEW_VALUES, MASS_SHARE
from gpasql._sums.segments import NEIGHBOURS

# The median of z² by chance.
_CHANCE = 0.455
# With this factor, one smooth curve in twenty gets a point mass by chance, among 60 values.
_EVIDENCE = 2.5
# Fewer rows are too often alike by chance, or copies of each other.
_FEWEST_ROWS = 5


def has_few_values(bins: WeightedBins) -> Bools:
    """For each bin, whether its segment has only a few, each of which is one value of x."""
    is_few = np.bincount(bins.segment) <= FEW_VALUES
    return np.asarray((is_few & (runs.total(bins.segment, ~bins.is_one_value) == 0))[bins.segment])


def heavy_values(bins: WeightedBins) -> Bools:
    """The values that a pilot fit leaves out."""
    return is_heavy(bins.segment, bins.rows, _is_tied(bins)) & ~has_few_values(bins)


def is_heavy(run: Ints, rows: Floats, is_one_value: Bools) -> Bools:
    """The values with more rows than their neighbours together, among sorted bins."""
    here, before = np.arange(len(run)), np.append(0, np.cumsum(rows))
    first = np.maximum(here - NEIGHBOURS // 2, runs.starts(run)[run])
    last = np.minimum(here + NEIGHBOURS // 2, runs.lasts(run)[run])
    around = before[last + 1] - before[first] - rows
    return np.asarray(is_one_value & (rows > np.maximum(around, NEIGHBOURS)))


def standing_apart(pilot: Smooth, relative: Floats) -> Bools:
    """The values whose own rows contradict the pilot fit of the others."""
    bins = pilot.bins
    is_judged = bins.is_one_value & (bins.rows >= _FEWEST_ROWS) & ~has_few_values(bins)
    if not is_judged.any():
        return is_judged
    _, variance, allowance = map(bins.at, pilot.estimate())
    free = 1 - pilot.leverage
    # A skewed y often shows too little noise in a few rows, so that of the rows nearby is a floor.
    nearby = bins.at(pilot.dispersion) * bins.squared / bins.weight**2
    of_value = np.maximum(_allowing_for_folds(bins, _variance_by_row(bins, relative)), nearby)
    of_others = (variance + allowance) / free
    z2 = np.nan_to_num(pilot.misses() ** 2 / (of_value + of_others + _rounding(bins)))
    scatter = _scatter(bins, is_judged, z2)[bins.segment]
    is_contradicted = z2 > scatter * _threshold(bins)
    is_mass = np.isinf(bins.variance) & (_share(bins) >= MASS_SHARE)
    # Where the others say less of a mass than its own rows do, they cannot vouch for it.
    is_unchecked = is_mass & (scatter * of_value < of_others)
    return np.asarray(is_judged & (is_contradicted | is_unchecked))


def left_out(bins: WeightedBins, is_apart: Bools) -> Bools:
    """The values that take no part in the smooth. Several in a row are a turn of the curve."""
    has_company = np.append(is_apart[1:], False) | np.append(False, is_apart[:-1])
    return np.asarray(is_apart & (heavy_values(bins) | ~has_company))


def of_smooth(smooth: Smooth, relative: Floats, is_apart: Bools) -> tuple[PointMasses, Ints]:
    """The point masses of a whole batch, and the bin that each is."""
    bins, segment = smooth.bins, smooth.bins.segment
    is_few = has_few_values(bins) & (runs.total(segment, _is_tied(bins)) > 0)[segment]
    share = is_apart.astype(np.float64)
    if not (is_few.any() or share.any()):
        return PointMasses.none(), segment[:0]
    by_row = _variance_by_row(bins, relative)
    variance = _allowing_for_folds(bins, by_row)
    free = 1 - smooth.leverage
    z2 = (bins.mean - bins.at(smooth.fitted)) ** 2 / (variance * free + _rounding(bins))
    excess = np.maximum(runs.total(segment, z2 - 1), 0)
    precision = runs.total(segment, relative / (variance + _rounding(bins)))
    between = relative * runs.ratio(excess, precision)[segment]
    stands_out = (bins.rows >= _FEWEST_ROWS) & (z2 > _threshold(bins))
    share = np.where(is_few, np.maximum(runs.ratio(between, between + variance), stands_out), share)
    is_joined = is_few & (runs.total(segment, share) > 0)[segment]
    every = PointMasses(
        x=bins.x[0],
        estimate=bins.mean,
        # Clusters are allowed for later.
        se=np.sqrt(np.where(np.isinf(variance), np.nan, by_row)),
        rows=bins.rows,
        share=share,
        unit_variance=bins.squared / bins.weight**2,
        line=np.where(is_joined, segment, -1),
    )
    chosen = np.flatnonzero(is_joined | (share > 0))
    return every.take(chosen), chosen


def _is_tied(bins: WeightedBins) -> Bools:
    return bins.is_one_value & (bins.rows > 1)


def _share(bins: WeightedBins) -> Floats:
    return bins.rows / runs.total(bins.segment, bins.rows)[bins.segment]


def _threshold(bins: WeightedBins) -> Floats:
    return np.asarray(-_EVIDENCE * np.log(_share(bins)))


def _rounding(bins: WeightedBins) -> Floats:
    """The square of a miss that rounding alone can make, where y has no noise."""
    return np.asarray(1e-20 * runs.total(bins.segment, bins.mean**2)[bins.segment] + 1e-300)


def _variance_by_row(bins: WeightedBins, relative: Floats) -> Floats:
    """From the spread of each value's own rows, plus one row's worth of the usual spread."""
    segment, unit = bins.segment, bins.squared / bins.weight**2
    if bins.known_noise is not None:
        return np.asarray(np.maximum(bins.known_noise, bins.spread) * unit)
    squares, is_tied = bins.rows * bins.spread, _is_tied(bins)
    pooled = runs.total(segment, is_tied * squares / relative)
    usual = runs.ratio(pooled, runs.total(segment, is_tied * (bins.rows - 1)))
    return np.asarray((squares + usual[segment] * relative) / bins.rows * unit)


def _allowing_for_folds(bins: WeightedBins, by_row: Floats) -> Floats:
    """With clusters, the folds must agree too. A value within one fold cannot be judged."""
    if bins.folds is None:
        return by_row
    weight, total = bins.folds
    scores = (total - weight * bins.mean[:, None]) / bins.weight[:, None]
    free = 1 - ((weight / bins.weight[:, None]) ** 2).sum(axis=1)
    return np.maximum(by_row, runs.ratio((scores**2).sum(axis=1), free - 1e-9, np.inf))


def _scatter(bins: WeightedBins, is_judged: Bools, z2: Floats) -> Floats:
    """γ by segment. A few imagined values at chance keep a large one from being its own median."""
    segments, segment, rows = bins.shape[0], bins.segment[is_judged], bins.rows[is_judged]
    largest = np.ones(segments)
    np.maximum.at(largest, segment, rows)
    segment, rows = np.append(segment, np.arange(segments)), np.append(rows, NEIGHBOURS * largest)
    z2 = np.append(z2[is_judged], np.full(segments, _CHANCE))
    return np.asarray(np.maximum(runs.medians(segment, z2, rows) / _CHANCE, 1))
