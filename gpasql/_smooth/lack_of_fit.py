"""Whether the rows hold detail that a fit has missed, such as a daily cycle in a year.

Residuals r that lie together then share their sign. In bins of n rows, with R = Σ r and V = Σ r²,

    T = Σ (R² - V) / n  =  Σ Σᵢ≠ⱼ rᵢ rⱼ / n,    τ² = T / Σ (n - 1)

T is 0 on average if the fit is right, whatever the law of the noise (Zheng, 1996), and τ² is the
variance of what it misses. With clusters, V sums the squares of each fold's R, so that only rows of
different clusters can vouch for each other. T is taken in bins of several widths. A single spike
shows sooner in its own R² / V, and a faint cycle in the periodogram of R.

A fit *fails* if one of these is beyond chance, and τ² is not small against its own variance.
"""

from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._smooth.tent_sums import pool

# Chance passes each test's limit with a probability of about exp(-_SURPRISE).
_SURPRISE = 9.0
# Each width of bin is this many times the last, while some curve has so many bins.
_WIDER, _FEWEST_BINS = 4, 8
# A miss under this share of y's standard deviation passes, even if y has no noise to hide it.
_NEGLIGIBLE = 1e-3
# A few tied values that stand out are detail if they hold this share of the noise, or if the rest
# scatter by under this many times what the noise alone would give.
_MATERIAL, _SCATTER = 0.05, 1.5
# The median of χ² with one degree of freedom.
_CHANCE = 0.455
# A bin of under this many rows does not show its own noise.
_FEWEST_ROWS = 10
# A miss has a pattern if one sine, or what neighbouring bins share, is this much of it.
_PATTERN, _LAGS = 0.2, 4
# The miss near a place is pooled over this many bins to either side.
_NEARBY = 16
# A miss is widespread if it exceeds the fit's own variance at this share of the rows.
_WIDESPREAD = 0.01
# The periodograms of one batch have at most this many frequencies.
_MOST_FREQUENCIES = 2**20


class Verdict(IntEnum):
    """What the check says of a curve, from the best to the worst."""

    FITS = 0
    #: The rows at each value of x are alike, in no pattern that a curve could follow.
    SCATTERS = 1
    #: Its one bandwidth smooths over detail, and finer cells would not change that.
    SMOOTHS_OVER = 2
    #: It misses detail in a few places, such as at a jump; or along much of x.
    MISSES_LOCALLY = 3
    MISSES = 4

    @property
    def needs_refining(self) -> bool:
        return self >= Verdict.MISSES_LOCALLY


class ResidualBins(NamedTuple):
    """The residuals of some curves, in bins that are sorted by curve and place."""

    curve: Ints
    x: Floats
    rows: Floats
    #: Σ r by bin and fold. Independent rows have one column.
    sums: Floats
    #: Σ r².
    squares: Floats
    #: The share that a bin has in its own estimate.
    leverage: Floats

    def widened(self, times: int) -> tuple[Self, Ints]:
        """With so many neighbours merged; and the merged bin that each went to."""
        place = np.arange(len(self.curve)) - runs.starts(self.curve)[self.curve]
        merged = runs.numbered(self.curve, place // times)
        first = runs.starts(merged)
        totals = (np.add.reduceat(values, first) for values in self[2:])
        return type(self)(self.curve[first], self.x[first], *totals), merged

    def by_curve(self, values: Floats | Bools) -> Floats:
        return runs.total(self.curve, values)

    def greatest(self, values: Floats) -> Floats:
        return np.maximum.reduceat(values, runs.starts(self.curve))

    @property
    def is_clustered(self) -> bool:
        return bool(self.sums.shape[1] > 1)

    @property
    def total(self) -> Floats:
        """R."""
        return np.asarray(self.sums.sum(axis=1))

    @property
    def by_chance(self) -> Floats:
        """V."""
        return np.asarray((self.sums**2).sum(axis=1)) if self.is_clustered else self.squares

    @property
    def excess(self) -> Floats:
        """Each bin's term of T, with the noise that the fit has absorbed put back."""
        absorbed = np.clip(self.leverage, 0, 1) * self.squares * (1 - 1 / self.rows)
        return (self.total**2 - self.by_chance + absorbed) / self.rows


class Misfit(NamedTuple):
    verdicts: list[Verdict]
    #: By bin, τ² nearby for the curves that need refining, and else 0.
    missed: Floats
    #: By curve, if what it misses is one cycle, how often that repeats along the bins; or 0.
    cycles: Floats


class Background(NamedTuple):
    """What else is known of each curve."""

    #: In the units of r².
    y_variance: Floats
    #: Whether it is about as rough as its resolution allows, and whether many rows share their x.
    is_held_back: Bools
    is_tied: Bools
    #: These are some of so many curves in all. The more there are, the more evidence each needs.
    curves: int = 1
    #: The best smoothing leaves a squared bias of up to a quarter of the variance. So much passes.
    bias_to_variance: float = 0.5


def lack_of_fit(bins: ResidualBins, known: Background) -> Misfit:
    """Rows that share a value of x are often alike for reasons of their own, as are the flights of
    one timetable. Such scatter is detail only if it has a pattern, or the curve is held back."""
    rows, freedom = bins.by_curve(bins.rows), bins.by_curve(np.clip(bins.leverage, 0, 1))
    noise = bins.by_curve(bins.squares) / rows
    own_variance, surprise = noise * freedom / rows, _SURPRISE + np.log(known.curves)
    least = np.maximum(known.bias_to_variance * own_variance, _NEGLIGIBLE**2 * known.y_variance)

    in_bins, width = _in_bins(bins, noise, surprise)
    in_cycle, cycles = _in_cycle(bins, surprise)
    if bins.is_clustered:  # a periodogram cannot tell shared noise from a cycle
        in_cycle = np.where(in_bins > least, in_cycle, 0)
    size = np.maximum(in_bins, in_cycle)
    fails, repeats = size > least + 1e-300, in_cycle > _PATTERN * size

    # Scatter needs ties. Without them, a large miss is detail that is finer than the bins.
    is_detail = known.is_held_back | repeats | (~known.is_tied & (size > _MATERIAL * noise))
    if (fails & ~is_detail).any():
        is_detail |= _shared_by_neighbours(bins, surprise) > _PATTERN * size
        usual = runs.medians(bins.curve, bins.total**2 / bins.rows, bins.rows) / _CHANCE
        may_be_scatter = known.is_tied & (size <= _MATERIAL * noise) & (usual > _SCATTER * noise)
        is_detail |= _stands_out(bins, usual, surprise) & ~may_be_scatter

    verdicts, missed = [Verdict.FITS] * len(rows), np.zeros(len(bins.x))
    first, last = runs.starts(bins.curve), runs.lasts(bins.curve)
    for curve in np.flatnonzero(fails).tolist():
        if not is_detail[curve]:
            verdicts[curve] = Verdict.SCATTERS
            continue
        its = slice(first[curve], last[curve] + 1)
        alone = ResidualBins(0 * bins.curve[its], *(values[its] for values in bins[1:]))
        missed[its] = np.maximum(_nearby(alone, width[curve]), in_cycle[curve] * repeats[curve])
        affected = alone.rows @ (missed[its] > own_variance[curve]) / rows[curve]
        verdicts[curve] = Verdict.MISSES if affected > _WIDESPREAD else Verdict.MISSES_LOCALLY
    return Misfit(verdicts, missed, cycles * (fails & repeats))


def _in_bins(bins: ResidualBins, noise: Floats, surprise: float) -> tuple[Floats, Ints]:
    """By curve, the greatest τ² that is beyond chance, or 0; and the width of bin that shows it."""
    size, best_width, width = np.zeros(len(noise)), np.ones(len(noise), np.int64), 1
    while True:
        excess, pairs = bins.by_curve(bins.excess), bins.by_curve(bins.rows - 1)
        is_clear = excess > _limit(bins, surprise)
        shown = np.maximum(excess * is_clear, _in_spikes(bins, noise, surprise))
        at_this_width = runs.ratio(shown, pairs)
        best_width[at_this_width > size] = width
        size = np.maximum(size, at_this_width)
        if np.bincount(bins.curve).max() < _WIDER * _FEWEST_BINS:
            return size, best_width
        bins, width = bins.widened(_WIDER)[0], width * _WIDER


def _limit(bins: ResidualBins, surprise: float) -> Floats:
    """What T seldom exceeds, by Laurent and Massart's bound for a weighted sum of χ² variables."""
    weight = np.maximum(bins.by_chance, bins.squares) / bins.rows * np.sqrt(1 - 1 / bins.rows)
    variance = 2 * bins.by_curve(weight**2)
    if bins.is_clustered:  # a cluster reaches over many bins, whose terms then move together
        scaled, others = bins.sums / np.sqrt(bins.rows)[:, None], range(1, bins.sums.shape[1])
        products = np.hstack([scaled[:, k:] * scaled[:, :-k] for k in others])
        by_pair = np.add.reduceat(products, runs.starts(bins.curve))
        variance = np.maximum(variance, 4 * by_pair.shape[1] * by_pair.var(axis=1))
    return np.asarray(np.sqrt(2 * surprise * variance) + 2 * surprise * bins.greatest(weight))


def _in_spikes(bins: ResidualBins, noise: Floats, surprise: float) -> Floats:
    """The part of T that lies in bins which are each beyond chance alone."""
    limit = 2 * (np.log(np.bincount(bins.curve)) + surprise)
    variance = bins.by_chance
    if not bins.is_clustered:  # the spike itself is no noise
        variance = variance - bins.total**2 / bins.rows * np.maximum(
            1 - _FEWEST_ROWS / bins.rows, 0
        )
    variance = np.maximum(variance, bins.rows * noise[bins.curve])
    return bins.by_curve(bins.excess * (bins.total**2 > limit[bins.curve] * variance))


def _shared_by_neighbours(bins: ResidualBins, surprise: float) -> Floats:
    """τ² again, with each bin counted as one row, so that only different bins can agree."""
    z, ones = bins.total / np.sqrt(bins.rows), np.ones_like(bins.rows)
    as_rows, count = bins._replace(rows=ones, sums=z[:, None], squares=z**2), bins.by_curve(ones)
    size, _ = _in_bins(as_rows, bins.by_curve(z**2) / count, surprise)
    # A quick wave of changing length cancels in wider bins, but repeats or reverses at some short
    # lag. Smoothing itself makes neighbours' residuals reverse, by about their leverage.
    from_smoothing = bins.by_curve(np.clip(bins.leverage, 0, 1) * z**2)
    for lag in range(1, _LAGS + 1):
        products = z * np.roll(z, lag) * (bins.curve == np.roll(bins.curve, lag))
        total = bins.by_curve(products)
        total = np.maximum(total, -total - from_smoothing)
        is_clear = total > np.sqrt(2 * surprise * bins.by_curve(products**2))
        size = np.maximum(size, is_clear * total / count)
    return size * count / bins.by_curve(bins.rows)


def _stands_out(bins: ResidualBins, usual: Floats, surprise: float) -> Bools:
    """Whether some bin lies far beyond the `usual` R² / n of the rest."""
    squares = bins.total**2 / bins.rows
    limit = 2 * (np.log(np.bincount(bins.curve)) + surprise)
    return np.asarray(bins.greatest(squares) > limit * usual)


def _in_cycle(bins: ResidualBins, surprise: float) -> tuple[Floats, Floats]:
    """By curve, the residuals' strongest sine: its variance, or 0 by chance; and its cycles."""
    counts, first, last = np.bincount(bins.curve), runs.starts(bins.curve), runs.lasts(bins.curve)
    slots = 2 ** int(np.log2(max(min(4 * counts.max(), _MOST_FREQUENCIES / len(counts)), 2)))
    along = runs.ratio(
        bins.x - bins.x[first][bins.curve], (bins.x[last] - bins.x[first])[bins.curve]
    )
    slot = bins.curve * slots + np.rint(along * (slots - 1)).astype(np.int64)
    series = runs.total(slot, bins.total, len(counts) * slots).reshape(-1, slots)
    # Twice as many frequencies as slots resolve, so that no peak falls between two.
    amplitudes = np.abs(np.fft.rfft(series, 2 * slots))
    peak, cycles = amplitudes.max(axis=1) ** 2, np.maximum(amplitudes.argmax(axis=1) / 2, 0.5)
    usual = np.maximum((series**2).sum(axis=1), bins.by_curve(bins.squares))
    is_clear = peak > (np.log(slots) + surprise) * usual
    return is_clear * 2 * peak / bins.by_curve(bins.rows) ** 2, cycles


def _nearby(bins: ResidualBins, width: int) -> Floats:
    """τ² around each bin of one curve, as bins of some width show it."""
    wide, merged = bins.widened(width)
    excess, noise = wide.excess, wide.squares / wide.rows
    # `pool` takes no negative values, and no term of T is below -V / n.
    floor = wide.by_chance / wide.rows
    total = pool(excess + floor, _NEARBY) - pool(floor, _NEARBY)
    is_clear = total > np.sqrt(_SURPRISE * pool(noise**2, _NEARBY))
    return runs.ratio(total * is_clear, pool(wide.rows - 1, _NEARBY))[merged]
