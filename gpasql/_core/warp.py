"""A change of scale that draws in the tails of x:  t = asinh((x - centre) / scale).

It is linear within a scale of its centre, and logarithmic far from it.
"""

from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Floats


class Warp(NamedTuple):
    """A scale of 0 stands for no warp: t = x."""

    centre: float = 0.0
    scale: float = 0.0

    def __call__(self, x: Floats) -> Floats:
        return np.arcsinh(self._standard(x)) if self.scale else x

    def inverse(self, t: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return self.centre + self.scale * np.sinh(t) if self.scale else t

    def stretch(self, x: Floats) -> Floats:
        """dx/dt: the length in x's units of one unit of t."""
        return np.hypot(x - self.centre, self.scale) if self.scale else np.ones_like(x)

    def spaced(self, low: float, high: float, points: int) -> Floats:
        """Places from exactly `low` to exactly `high` that are even in t."""
        first, last = self(np.array([low, high]))
        places = self.inverse(np.linspace(first, last, points))
        places[[0, -1]] = low, high
        return places

    def _standard(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.clip((x - self.centre) / self.scale, -1e300, 1e300)
