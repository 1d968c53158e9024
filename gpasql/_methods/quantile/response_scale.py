"""A rising map g of y, on which its quantiles are easy to smooth:  Q(τ | x) = g⁻¹(Q_g(τ | x)).

    g(y) = asinh((y - c) / s) + the room given to the tied values below y

The warp, or none, makes the spread of y most nearly the same along x. A tied value is spread evenly
over an interval, which gives y a density there. Anything in that interval maps back to the value.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._core.warp import Warp
from gpasql._sums.histogram import MASS_SHARE, TAIL
from gpasql._sums.xy_table import XYBins

# The scales tried, in the narrowest block's interquartile ranges.
_SCALES = 4.0 ** np.arange(-1, 5)
# A warp must even out the logarithms of the spreads by this many times their variance by chance.
_GAIN = 6.0
# The logarithm of the interquartile range of n normal rows has the variance 1.36 / n.
_LOG_SPREAD_VARIANCE = 1.36
# Steps between values are kept if they are at least this share of the interquartile range.
_COARSE = 1 / 8
# A heavy tie needs this many times the room between its neighbours. One among even steps does not.
_TIE_ROOM = 3


@dataclass(frozen=True)
class ResponseScale:
    """One curve's map. Arrays run over the values that are spread, in order."""

    warp: Warp
    values: Floats
    #: The interval of each on the new scale, and the room given to the values up to it.
    starts: Floats
    ends: Floats
    room: Floats
    #: Whether the whole interval maps back to the value, and not only its middle.
    is_kept: Bools

    @classmethod
    def of(cls, bins: XYBins, quartiles: Floats, block_rows: Floats) -> Self:
        """`quartiles` holds the lower and the upper one in each of some blocks along x."""
        values, which = np.unique([bins.least, bins.greatest], return_inverse=True)
        is_one_value = bins.least == bins.greatest
        which = which.reshape(2, -1)[0]
        tied, rows = (
            runs.total(which, n, len(values)) for n in (bins.rows * is_one_value, bins.rows)
        )
        is_repeated = tied > 1
        is_clear = ~np.isin(quartiles, values[tied > MASS_SHARE * rows.sum()]).any(axis=0)
        warp = _most_even(quartiles[:, is_clear], block_rows[is_clear], values[[0, -1]])
        if not is_repeated.any() or len(values) < 2:
            none = np.empty(0)
            return cls(warp, none, none, none, none, none > 0)

        # The empty range beside a repeated value is shared between the values at its ends.
        t = warp(values)
        covered = runs.total(which, ~is_one_value, len(values))[:-1] > 0
        half_steps = np.diff(t) / 2 * ((is_repeated[:-1] | is_repeated[1:]) & ~covered)
        below, above = np.append(half_steps[0], half_steps), np.append(half_steps, half_steps[-1])
        # A heavy tie amid other values needs more room, to be no denser than those.
        needed = np.zeros(len(values))
        for tie in np.flatnonzero(tied > np.maximum(MASS_SHARE * rows.sum(), 1)).tolist():
            needed[tie] = tied[tie] * _spacing_beside(t, rows, tie)
        added = np.where(needed > _TIE_ROOM * (below + above), needed, 0)
        room = np.cumsum(added)
        spread = np.median(np.diff(warp(quartiles), axis=0))
        is_kept = (added > 0) | (below + above >= _COARSE * spread)
        is_spread = (added > 0) | (below + above > 0)
        starts, ends, chosen = t + room - added - below, t + room + above, np.flatnonzero(is_spread)
        return cls(
            warp, values[chosen], starts[chosen], ends[chosen], room[chosen], is_kept[chosen]
        )

    def forward(self, bins: XYBins) -> XYBins:
        """The bins on the new scale."""
        ends = [self.warp(bins.least), self.warp(bins.greatest)]
        if len(self.values):
            before = np.searchsorted(self.values, bins.least, "right") - 1
            is_spread = (bins.least == bins.greatest) & (self.values[before] == bins.least)
            room = np.where(before >= 0, self.room[before], 0)
            ends = [
                np.where(is_spread, of_ties[before], end + room)
                for of_ties, end in zip((self.starts, self.ends), ends, strict=True)
            ]
        return bins._replace(least=ends[0], greatest=ends[1])

    def inverse(self, g: Floats) -> Floats:
        if not len(self.values):
            return self.warp.inverse(g)
        last = np.searchsorted(self.starts, g, "right") - 1
        is_tied = (last >= 0) & (g <= self.ends[last]) & self.is_kept[last]
        between = self.warp.inverse(g - np.where(last >= 0, self.room[last], 0))
        return np.where(is_tied, self.values[last], between)


def _most_even(quartiles: Floats, rows: Floats, ends: Floats) -> Warp:
    """The warp under which the blocks' interquartile ranges differ least."""
    is_wide = quartiles[1] > quartiles[0]
    if is_wide.sum() < 2:
        return Warp()
    quartiles, rows = quartiles[:, is_wide], rows[is_wide]
    scales = np.exp2(np.round(np.log2(np.ptp(quartiles, axis=0).min()))) * _SCALES
    warps = [Warp(), *(Warp(float(c), float(s)) for c in (0.0, *ends) for s in scales)]
    unevenness = []
    for warp in warps:
        lower, upper = warp(quartiles)
        logs = np.log(np.maximum(upper - lower, 1e-300))
        squares = rows @ (logs - np.average(logs, weights=rows)) ** 2 / _LOG_SPREAD_VARIANCE
        unevenness.append(squares + _GAIN if warp.scale else squares)
    return warps[int(np.argmin(unevenness))]


def _spacing_beside(t: Floats, rows: Floats, tie: int) -> float:
    """The length for each row, among the central 90% of the others and the tie itself."""
    others = np.cumsum(rows * (np.arange(len(t)) != tie))
    ends = t[np.searchsorted(others, np.array([TAIL, 1 - TAIL]) * others[-1])]
    return float(np.ptp([*ends, t[tie]]) / max(others[-1], 1))
