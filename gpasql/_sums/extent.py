"""Each group's counts and ranges, from which its cells or bins are planned."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Keys
from gpasql._core.errors import GpaError
from gpasql._core.options import Options


@dataclass(frozen=True)
class Extent:
    """Where each curve's rows lie. Arrays are indexed by curve, and then by covariate."""

    keys: Keys
    #: The range to cover with a grid, and the range of all rows.
    low: Floats
    high: Floats
    least: Floats
    greatest: Floats
    #: A typical y. Subtracting it keeps sums of squares precise.
    centre: Floats
    rows: Ints
    #: The rows that are usable and that are not, over all groups, fitted or not.
    usable: int
    dropped: int

    @property
    def clipped(self) -> bool:
        return bool(((self.least < self.low) | (self.greatest > self.high)).any())

    @property
    def is_extreme(self) -> bool:
        """Whether a range is so small or so large that arithmetic on its cells would fail."""
        half = self.high / 2 - self.low / 2
        return bool(((self.low < self.high) & ((half < 1e-100) | (half > 1e300))).any())

    def covering(self, low: Floats, high: Floats) -> Self:
        shape = self.least.shape
        return replace(self, low=np.broadcast_to(low, shape), high=np.broadcast_to(high, shape))

    def of_first(self, columns: int) -> Self:
        """Without the ranges of any further columns, such as y."""
        ends = ("low", "high", "least", "greatest")
        return replace(self, **{name: getattr(self, name)[:, :columns] for name in ends})

    def bounded(self, options: Options) -> Self:
        """With the user's bounds. A given grid is the same for every curve."""
        if options.grid_ends:
            return self.covering(*options.grid_ends)
        return self.covering(self.low.min(axis=0), self.high.max(axis=0)) if options.grid else self


def check_range(extent: Extent) -> None:
    if extent.is_extreme:
        raise GpaError("The range of x is too small or too large to compute with. Rescale x.")
