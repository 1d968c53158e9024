"""Sums of several responses and of their products, which is all that least squares needs."""

from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats


class Products(NamedTuple):
    """Σ w by bin, Σ w z by bin and column, and Σ w z zᵀ over all rows."""

    weight: Floats
    sums: Floats
    cross: Floats

    @property
    def means(self) -> Floats:
        return np.asarray(self.sums.sum(axis=0) / self.weight.sum())

    def about_means(self) -> Floats:
        return np.asarray(self.cross - self.weight.sum() * np.outer(self.means, self.means))

    def about(self, fitted: Floats) -> Floats:
        """Σ w (z - m) (z - m)ᵀ, for values m by bin and column."""
        mixed = self.sums.T @ fitted
        return np.asarray(self.cross - mixed - mixed.T + (fitted.T * self.weight) @ fitted)
