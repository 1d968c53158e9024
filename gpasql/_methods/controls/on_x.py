"""Takes x out of y and the controls, at a resolution that follows all of them.

Whatever both smooths miss passes for an effect:  bias of β = Σ w (m - m̂) (g - ĝ) / Σ w z̃²,  where m
is the curve and g a control's own mean along x. So the smooth starts as a narrow local line, and
narrows while either lacks fit. At its finest, each bin keeps its own means.
"""

from typing import NamedTuple, Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.kernels import EPANECHNIKOV
from gpasql._core.options import Options
from gpasql._methods.auto.point_masses import is_heavy
from gpasql._methods.controls.products import Products
from gpasql._smooth.equivalent_kernel import FEW_NODES, smoothed
from gpasql._smooth.lack_of_fit import Background, Misfit, ResidualBins, lack_of_fit
from gpasql._sums.bin_table import Bins
from gpasql._sums.segments import Segments, median_and_spread

# β needs a small bias and not a smooth curve, so its bandwidth falls faster than N ** -0.2.
_RATE = -0.3
# Weights that are more uneven than this reduce N, but not below the second number.
_MILD_WEIGHTS, _LEAST_WORTH = 2, 500
# A window of under this many bins to either side is no better than their own means.
_FEWEST_BINS = 2


class OnX(NamedTuple):
    """By bin: each column's smooth, and the bin's leverage."""

    fitted: Floats
    leverage: Floats

    @property
    def is_finest(self) -> bool:
        return bool((self.leverage == 1).all())


def by_bin(products: Products) -> OnX:
    return OnX(products.sums / products.weight[:, None], np.ones(len(products.weight)))


def at_given_bandwidth(bins: Bins, products: Products, h: float, options: Options) -> OnX:
    fitted, leverage = smoothed(bins, products.sums, h, options.kernel, options.degree)
    return OnX(np.where(np.isnan(fitted), by_bin(products).fitted, fitted), leverage)


class NarrowLine(NamedTuple):
    """Where and how widely one curve's bins are smoothed. Arrays are by bin."""

    #: The number of its segment, or -1 if it keeps its own means.
    segment: Ints
    #: Its place and the usual bandwidth, on that segment's warp.
    t: Floats
    h: Floats

    @classmethod
    def by_curve(cls, bins: Bins, unevenness: Floats) -> list[Self]:
        """`unevenness` is each curve's mean of w² over the square of its mean of w."""
        segments, segment = Segments.of(bins)
        t, h = segments.warp.take(segment)(bins.x), np.zeros(len(segment))
        # A value that holds many rows may be a point mass of any column, so it keeps its means.
        is_smoothed = ~is_heavy(segment, bins.rows, bins.low == bins.high)
        is_smoothed &= runs.total(segment, is_smoothed)[segment] >= 2
        if is_smoothed.any():
            run, rows = runs.numbered(segment[is_smoothed]), bins.rows[is_smoothed]
            _, spread = median_and_spread(run, t[is_smoothed], rows)
            uneven = unevenness[bins.curve[is_smoothed][runs.starts(run)]]
            h[is_smoothed] = (spread * _worth(runs.total(run, rows), uneven) ** _RATE)[run]
        ends = runs.starts(bins.curve)[1:]
        by_bin = np.where(is_smoothed, segment, -1), t, h
        return list(map(cls, *(np.split(values, ends) for values in by_bin)))

    def fitted(self, bins: Bins, products: Products, narrower: float = 1.0) -> OnX:
        """At the usual bandwidth, or one that is so many times `narrower`."""
        means, (fitted, leverage) = by_bin(products).fitted, by_bin(products)
        for number in set(self.segment.tolist()) - {-1}:
            mine = np.flatnonzero(self.segment == number)
            t, h = self.t[mine], float(self.h[mine[0]]) / narrower
            if narrower == 1 or h > _FEWEST_BINS * np.median(np.diff(t)):
                warped = Bins.at(t, bins.weight[mine], bins.rows[mine])
                fitted[mine], leverage[mine] = smoothed(
                    warped, products.sums[mine], h, EPANECHNIKOV, 1, FEW_NODES
                )
        return OnX(np.where(np.isnan(fitted), means, fitted), leverage)


def _worth(rows: Floats, unevenness: Floats) -> Floats:
    """N for the bandwidth. Under heavy weights the sandwich rests on a few rows, since it squares
    them. In a narrow window each of those would fit itself, and hide its noise."""
    reduced = rows / np.maximum(unevenness / _MILD_WEIGHTS, 1) ** 2
    return np.asarray(np.maximum(reduced, np.minimum(rows, _LEAST_WORTH)))


class Noise(NamedTuple):
    """What the check of one curve's smooth must allow for."""

    #: The mean of w² over the square of the mean of w; and more, in a bin that holds a heavy row.
    unevenness: Floats
    is_clustered: bool
    #: How many curves are checked. One false alarm would have them all scanned again.
    curves: int


def within_bins(products: Products) -> Floats:
    """Σ w z̃ z̃ᵀ about the bins' own means."""
    return products.about(by_bin(products).fitted)


def misfit(bins: Bins, products: Products, on_x: OnX, mixes: Floats, noise: Noise) -> Misfit:
    """Of some weighted sums of the columns, each a row of `mixes`, as if they were curves.

    The squares within a bin are not known one by one, so each has its share of them all.
    """
    count, rows = len(mixes), bins.rows

    def of_mixes(cross: Floats) -> Floats:
        return np.asarray(np.maximum(((mixes @ cross) * mixes).sum(axis=1), 0))

    means = mixes @ (by_bin(products).fitted - on_x.fitted).T
    between = products.weight * means**2 / np.where(rows > 1, noise.unevenness, 1)
    within = np.outer(of_mixes(within_bins(products)), (rows - 1) / max((rows - 1).sum(), 1))
    residuals = ResidualBins(
        curve=np.repeat(np.arange(count), len(rows)),
        x=np.tile(bins.x, count),
        rows=np.tile(rows, count),
        sums=(np.sign(means) * np.sqrt(rows * between)).reshape(-1, 1),
        squares=(between + within).ravel(),
        leverage=np.tile(np.nan_to_num(on_x.leverage), count),
    )
    variance = of_mixes(products.about_means()) / rows.sum()
    # β adds up what is missed over all bins, so any miss counts, with a pattern or without.
    every = np.ones(count, np.bool_)
    return lack_of_fit(
        residuals, Background(variance, every, every, noise.curves, bias_to_variance=0)
    )


def held_out_loss(products: Products, on_x: OnX, mix: Floats) -> float:
    """Of a weighted sum of the columns, when each bin is left out."""
    misses = (by_bin(products).fitted - on_x.fitted) @ mix
    return float(products.weight @ runs.ratio(misses, 1 - np.nan_to_num(on_x.leverage) - 1e-9) ** 2)


def shared_slopes(bins: Bins, on_x: OnX, mix: Floats) -> Floats:
    """By column, Σ w times its rise and a mix's within the bins, which no smooth can see."""
    is_spread: Bools = bins.low < bins.high
    share = runs.ratio((bins.high - bins.low)[1:], np.diff(bins.x)) * is_spread[:-1]
    rises = np.diff(on_x.fitted, axis=0) * np.minimum(share, 1)[:, None]
    return np.asarray((bins.weight[1:] * (rises @ mix)) @ rises / 12)
