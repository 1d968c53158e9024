"""Measures a covariate in bins, each curve from its own origin.

    t = (x - origin) / width,   or   t = sign(z) ln(1 + |z|) / width  with  z = (x - origin) / scale

The second draws in tails as asinh does, and is far quicker in DuckDB.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._core.warp import Warp
from gpasql._passes.lookup import Lookup
from gpasql._passes.sums import cell_number


@dataclass(frozen=True)
class Ruler:
    """Bins are numbered floor(t) + `before`, and t stays below `stop`."""

    origin: Floats
    scale: Floats | None
    width: Floats
    before: int
    stop: int

    @classmethod
    def of(cls, choices: Sequence[tuple[Warp, float]], least: Floats, greatest: Floats) -> Self:
        """For each curve, bins about as fine as a given width after a given warp."""
        centre, scale = np.array([warp for warp, _ in choices]).T
        width = np.array([width for _, width in choices])
        if not scale.any():  # powers of two give the same bins, however the range was learnt
            width = np.exp2(np.floor(np.log2(width * 1.01)))
            origin = np.floor(least / width) * width
            return cls(origin, None, width, 1, int(((greatest - origin) / width).max()) + 1)
        length = greatest - least
        centre, width = np.where(scale, centre, least), np.where(scale, width, width / length / 2)
        scale = np.where(scale, scale, length)
        with np.errstate(over="ignore"):
            z = np.clip((np.array([least, greatest]) - centre) / scale, -1e300, 1e300)
        first, last = np.sign(z) * np.log1p(np.abs(z)) / width
        return cls(centre, scale, width, max(0, int(-first.min())) + 2, max(0, int(last.max())) + 2)

    @property
    def size(self) -> int:
        """How many numbers a bin may have."""
        return self.before + self.stop + 1

    def sql(self, x: str, lookup: Lookup) -> str:
        offset = lookup.less(x, f"origin_{x}", self.origin)
        per_unit = lookup.number(f"bins_{x}", 1 / self.width)
        if self.scale is None:
            return f"{offset} * {per_unit}"
        z = f"abs({offset}) * {lookup.number(f'scale_{x}', 1 / self.scale)}"
        return f"sign({offset}) * ln(least({z}, 1e300) + 1e0) * {per_unit}"

    def key(self, t: str, is_sided: bool = True) -> str:
        return cell_number(t, self.before, self.stop, is_sided=is_sided)

    def entry(self, t: str, lookup: Lookup) -> str:
        """A row's place, from 1, in a list that has `size` entries for each curve."""
        return f"{self.key(t)}::BIGINT + 1" + f" + curve * {self.size}" * bool(lookup.groups)

    def place(self, t: Floats, curve: Ints) -> Floats:
        t = t * self.width[curve]
        if self.scale is not None:
            t = np.sign(t) * np.expm1(np.abs(t)) * self.scale[curve]
        return np.asarray(self.origin[curve] + t)
