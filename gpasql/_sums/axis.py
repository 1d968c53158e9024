"""How a column is measured in cells:  t = (warp(x) - origin) / width.

Cell k holds the rows with k <= t < k + 1. Every scan and every smoother describes its cells so.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._core.warp import Warp


class Logarithm(NamedTuple):
    """A warp for scans:  sign(z) log₂(max(|z|, 1)),  with z = (x - centre) / scale.

    It draws in tails as `Warp` does, and is far quicker in DuckDB. If the scale is a power of two,
    the edges of its cells do not depend on it. A scale of 0 stands for no warp.
    """

    centre: Floats
    scale: Floats

    @property
    def is_straight(self) -> bool:
        return not np.count_nonzero(self.scale)

    def __call__(self, x: Floats) -> Floats:
        if self.is_straight:
            return x
        with np.errstate(all="ignore"):
            octaves = np.log2(np.maximum(np.abs(x - self.centre), self.scale)) - np.log2(self.scale)
            return np.where(self.scale, np.sign(x - self.centre) * octaves, x)

    def inverse(self, t: Floats) -> Floats:
        if self.is_straight:
            return t
        with np.errstate(all="ignore"):
            distance = np.exp2(np.abs(t) + np.log2(self.scale))
            return np.where(self.scale, self.centre + np.sign(t) * distance, t)

    def stretch(self, x: Floats) -> Floats:
        """dx/dt."""
        return np.where(self.scale, np.maximum(np.abs(x - self.centre), self.scale) * np.log(2), 1)

    def take(self, index: Ints | int) -> Self:
        return type(self)(self.centre[index], self.scale[index])


@dataclass(frozen=True)
class Axis:
    """Arrays have an entry for each curve, or for each segment of a curve."""

    origin: Floats
    width: Floats
    warp: Warp | Logarithm | None = None

    @property
    def _in_effect(self) -> Warp | Logarithm | None:
        return None if self.warp is None or self.warp.is_straight else self.warp

    def measure(self, x: Floats, member: Ints | int) -> Floats:
        """t, for values of x that each belong to a given member of the batch."""
        warped = warp.take(member)(x) if (warp := self._in_effect) else x
        return np.asarray((warped - self.origin[member]) / self.width[member])

    def place(self, t: Floats, member: Ints | int) -> Floats:
        """The inverse of `measure`."""
        warped = self.origin[member] + t * self.width[member]
        return np.asarray(
            warp.take(member).inverse(warped) if (warp := self._in_effect) else warped
        )

    def length(self, x: Floats, member: Ints | int) -> Floats:
        """dx/dt: how wide a cell is at x, in x's own units."""
        stretch = warp.take(member).stretch(x) if (warp := self._in_effect) else np.ones_like(x)
        return np.asarray(self.width[member] * stretch)

    def take(self, members: Ints) -> Self:
        warp = self.warp.take(members) if self.warp else None
        return type(self)(self.origin[members], self.width[members], warp)
