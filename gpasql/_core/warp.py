"""A change of scale that draws in the tails of x:  t = asinh((x - centre) / scale).

It is linear within a scale of its centre, and logarithmic far from it.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gpasql._core.arrays import Floats, Ints


class Warp(NamedTuple):
    """Two numbers, or two arrays for a batch of warps. A scale of 0 stands for t = x."""

    centre: Any = 0.0
    scale: Any = 0.0

    @property
    def is_straight(self) -> bool:
        return not np.count_nonzero(self.scale)

    def __call__(self, x: Floats) -> Floats:
        if self.is_straight:
            return x
        with np.errstate(all="ignore"):
            standard = np.clip((x - self.centre) / self.scale, -1e300, 1e300)
        return np.where(self.scale, np.arcsinh(standard), x)

    def inverse(self, t: Floats) -> Floats:
        if self.is_straight:
            return t
        with np.errstate(all="ignore"):
            return np.where(self.scale, self.centre + self.scale * np.sinh(t), t)

    def stretch(self, x: Floats) -> Floats:
        """dx/dt: the length in x's units of one unit of t."""
        if self.is_straight:
            return np.ones_like(x)
        return np.where(self.scale, np.hypot(x - self.centre, self.scale), 1.0)

    def spaced(self, low: float, high: float, points: int) -> Floats:
        """Places from exactly `low` to exactly `high` that are even in t."""
        first, last = self(np.array([low, high]))
        places = self.inverse(np.linspace(first, last, points))
        places[[0, -1]] = low, high
        return places

    def take(self, index: Ints | int) -> Self:
        """Some members of a batch."""
        return type(self)(self.centre[index], self.scale[index])
