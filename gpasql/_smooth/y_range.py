"""What the sums reveal of the values that y takes.

    y is 0 or 1        if  Σ w y (1 - y) = 0                  in every bin
    y is never negative  if  Σ w y >= 0 and (Σ w y)² >= Σ w² y²  in every bin

The second holds for any such y. For another, it would need every bin's mean to lie at least one
standard error above zero, and the curve then does too.
"""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats

_ROUNDING = 1e-9
_BINS_AT_ONCE = 2**16


class YRange(NamedTuple):
    is_nonnegative: bool = False
    is_rate: bool = False

    @classmethod
    def of(cls, bins: pl.DataFrame, centre: Floats) -> Self:
        """From bins in which y is measured from each curve's centre."""
        parts = [cls._of_some(part, centre) for part in bins.iter_slices(_BINS_AT_ONCE)]
        return cls(all(one.is_nonnegative for one in parts), all(one.is_rate for one in parts))

    @classmethod
    def _of_some(cls, bins: pl.DataFrame, centre: Floats) -> Self:
        w, wy, wyy, ww, wwy, wwyy = (
            bins[name].to_numpy() for name in ("w", "wy", "wyy", "ww", "wwy", "wwyy")
        )
        c = centre[bins["curve"].to_numpy()]
        with np.errstate(over="ignore", invalid="ignore"):
            spread, slack = _sum_and_rounding(wy * (1 - 2 * c), -wyy, w * c * (1 - c))
            is_rate = bool((np.abs(spread) <= slack).all())
            total, slack = _sum_and_rounding(wy, w * c)
            squares, squares_slack = _sum_and_rounding(wwyy, 2 * c * wwy, c * c * ww)
            is_nonnegative = (total >= -slack) & (total**2 >= squares - squares_slack)
        return cls(is_rate or bool(is_nonnegative.all()), is_rate)

    def clipped(self, mean: Floats) -> Floats:
        return np.clip(mean, 0, 1 if self.is_rate else np.inf) if self.is_nonnegative else mean

    def unit_variance(self, mean: Floats) -> Floats:
        """The variance of a count with that mean, or of a yes or no."""
        mean = self.clipped(mean)
        return mean * (1 - mean) if self.is_rate else mean


def _sum_and_rounding(*terms: Floats) -> tuple[Floats, Floats]:
    return reduce(np.add, terms), _ROUNDING * reduce(np.add, map(np.abs, terms))
