"""Plans bins: cells so fine that each counts as a point.

Bins are even in x, or in log₂|x - c| if x has long tails. Their widths are powers of two and their
edges are anchored, so bins from a somewhat wrong guess merge into those that the rows call for.
A value that many rows share gets a bin to itself.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._sums.axis import Axis, Logarithm
from gpasql._sums.histogram import Histogram

# The rows' density is judged between these quantiles.
_SHARES = np.array([0, 1, 4, 8, 12, 15, 16]) / 16
# There, one value counts for at most this share of the other rows, since ties need no resolving.
_MOST_SHARE = 1 / 256
# Bins resolve this many times the length that would hold all rows at their greatest density.
_BULK = 4
# Rounding to a power of two changes at this odd multiple of one, away from round data.
_ROUNDING = 1.3
# Logarithmic bins have this share of the usual number in each doubling.
_OCTAVE = 1 / 8


@dataclass(frozen=True)
class BinPlan:
    """Bins are numbered from 1 to `size`. Far rows get 0 or `size` + 1, and `ties` follow those."""

    axis: Axis
    size: int
    ties: tuple[float, ...] = ()

    @classmethod
    def covering(cls, warp: Logarithm, width: Floats, least: Floats, greatest: Floats) -> Self:
        """For each curve, bins of a given width that hold its range."""
        # A round x often lies on an edge, where the last digit of its logarithm would decide.
        nudge = 1e-6 * (warp.scale > 0)
        origin = (np.floor(warp(least) / width) - nudge) * width
        return cls(Axis(origin, width, warp), int(((warp(greatest) - origin) / width).max()) + 1)

    @classmethod
    def resolving(
        cls, histogram: Histogram, count: Floats, slack: float, margin: float = 1.0
    ) -> Self:
        """About `count` bins over each curve's bulk, from a histogram of the rows or of a sample.

        Even bins are quicker, so they may be `slack` times as many. A `margin` below 1 makes the
        bins finer where the histogram leaves their width in doubt.
        """
        least, greatest = histogram.extent()
        middle, length = _densest(histogram)
        whole = np.where(greatest > least, greatest - least, length)
        is_even = whole <= slack * _BULK * length
        even_width = _power_of_two(margin * np.minimum(whole, _BULK * length) / count)
        # The centre is a round number near the bulk, and so usually zero.
        step = 2 * _power_of_two(_BULK * length)
        centre, scale = np.round(middle / step) * step, _power_of_two(margin * length / count)
        warp = Logarithm(np.where(is_even, 0, centre + 0.0), np.where(is_even, 0, scale))
        width = np.where(is_even, even_width, 1 / (_OCTAVE * count))
        return cls.covering(warp, width, least, greatest)

    @property
    def numbers(self) -> int:
        """How many numbers a bin may have."""
        return self.size + 2 + len(self.ties)

    @property
    def warp(self) -> Logarithm:
        assert isinstance(self.axis.warp, Logarithm)
        return self.axis.warp

    @property
    def anchor(self) -> Floats:
        """By curve, the place from which sums of x are measured, to keep them precise."""
        return np.where(self.warp.scale, self.warp.centre, self.axis.origin)

    def is_tie(self, number: Ints) -> Bools:
        return number > self.size + 1

    def place(self, number: Ints, curve: Ints, share: float) -> Floats:
        """The x at some share of the way through each bin."""
        inside = self.axis.place(np.minimum(number, self.size + 1) + (share - 1.0), curve)
        if not self.ties:
            return inside
        tie = np.array([np.nan, *self.ties])[np.maximum(number - self.size - 1, 0)]
        return np.where(np.isnan(tie), inside, tie)

    def number(self, x: Floats, curve: Ints) -> Ints:
        """The bins that hold some values, ties aside."""
        t = np.floor(self.axis.measure(x, curve))
        return np.asarray(np.clip(t + 1, 1, self.size), dtype=np.int64)

    def renumbered(self, number: Ints, curve: Ints, wider: Self) -> Ints:
        """Where bins go in a plan of bins that they nest in."""
        x = self.place(number, curve, 0.5)
        numbers = wider.number(x, curve)
        for position, tie in enumerate(wider.ties):
            numbers[self.is_tie(number) & (x == tie)] = wider.size + 2 + position
        return numbers

    def nests_in(self, wider: Self) -> Bools:
        """For which curves each of these bins lies within one of another plan of bins."""
        mine, theirs = self.warp, wider.warp
        same_kind = (mine.centre == theirs.centre) & ((mine.scale > 0) == (theirs.scale > 0))
        is_finer = (mine.scale <= theirs.scale) & (self.axis.width <= wider.axis.width)
        return np.asarray(same_kind & is_finer)

    def has_same_bins(self, other: Self) -> bool:
        """Whether or not they are numbered alike."""
        return self.ties == other.ties and bool((self.nests_in(other) & other.nests_in(self)).all())

    def where(self, curves: Bools, other: Self) -> Self:
        """These bins for some curves, and another plan of bins's for the rest."""
        centre, scale, origin, width = np.where(
            curves,
            [*self.warp, self.axis.origin, self.axis.width],
            [*other.warp, other.axis.origin, other.axis.width],
        )
        size = self.size if curves.all() else max(self.size, other.size)
        return replace(self, axis=Axis(origin, width, Logarithm(centre, scale)), size=size)


def _densest(histogram: Histogram) -> tuple[Floats, Floats]:
    """Where each curve's rows are densest, and the length that would hold all at that density."""
    curve, low, high = histogram.curve, histogram.low, histogram.high
    most = np.maximum(_MOST_SHARE * (runs.total(curve, histogram.rows)[curve] - histogram.rows), 1)
    rows = np.where(low < high, histogram.rows, np.minimum(histogram.rows, most))
    reached, inside = runs.reaching(curve, rows, _SHARES)
    quantiles = low[reached] + inside * (high - low)[reached]
    lengths = np.diff(quantiles) / np.diff(_SHARES)
    lengths[lengths <= 0] = np.inf
    every, best = np.arange(len(lengths)), lengths.argmin(axis=1)
    middle = quantiles[every, best] / 2 + quantiles[every, best + 1] / 2
    length = np.where(np.isfinite(lengths[every, best]), lengths[every, best], 1)
    # No bins are finer than the last digits of x.
    return middle, np.maximum(length, np.maximum(2.0**-36 * np.abs(middle), 1e-150))


def _power_of_two(length: Floats) -> Floats:
    return np.asarray(np.exp2(np.floor(np.log2(_ROUNDING * length))))
