"""Sums of several responses and of their products, which is all that least squares needs."""

from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats


class Products(NamedTuple):
    """Σ w by bin, Σ w z by bin and column, and Σ w z zᵀ over all rows."""

    weight: Floats
    sums: Floats
    cross: Floats

    def about(self, fitted: Floats) -> Floats:
        """Σ w (z - m) (z - m)ᵀ, for values m by bin and column."""
        mixed = self.sums.T @ fitted
        return np.asarray(self.cross - mixed - mixed.T + (fitted.T * self.weight) @ fitted)
