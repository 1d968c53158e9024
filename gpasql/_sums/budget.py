"""How finely each curve is resolved when many share the time and the memory.

A *first round* gives all curves few cells. Those that prove to need more are fitted again, and then
share a larger budget among fewer.
"""

import math
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Ints
from gpasql._core.options import Options

# Enough cells to resolve the best bandwidth of ten billion rows.
FINE_CELLS = 4096
FEWEST_CELLS = 128
# A curve seldom needs more than this many cells for each square root of its rows.
_CELLS_PER_ROOT = 16
# A surface's cells along each covariate.
_SURFACE_CELLS = 128


class Budget(NamedTuple):
    """The cells that all curves share, in a first round and otherwise, and the limits for each."""

    first_round: int
    shared: int
    fewest: int
    most: int

    def each(self, curves: int, is_first_round: bool = False) -> int:
        """A power of two."""
        total = self.first_round if is_first_round else self.shared
        return int(np.clip(2 ** np.floor(np.log2(total / curves)), self.fewest, self.most))


#: Cells of exact moments, for cross-validation.
MOMENTS = Budget(2**18, 2**20, FEWEST_CELLS, FINE_CELLS)
#: Cells on which "auto" smooths. Each is fitted many times over, so there are fewer at first.
SMOOTH = Budget(2**14, 2**20, FEWEST_CELLS, FINE_CELLS)
#: Bins of x for quantiles, each of which holds a whole histogram of y.
QUANTILES = Budget(2**13, 2**15, 32, 512)
#: Bins of x for controls, which have no first round.
CONTROLS = Budget(2**18, 2**18, FEWEST_CELLS, 2048)
#: The same, shared by the levels of a large table's fixed effects, so that its sums stay in cache.
BINS_BY_LEVEL = Budget(2**15, 2**15, 512, 2048)


def smooth_cells(rows: Ints, is_first_round: bool) -> Ints:
    """By curve, the cells on which "auto" smooths each of its segments."""
    return np.minimum(_enough(rows), SMOOTH.each(len(rows), is_first_round))


def moment_cells(rows: Ints, is_first_round: bool) -> int:
    """The cells for cross-validation. A few curves get the most, however few their rows."""
    cells = MOMENTS.each(len(rows), is_first_round)
    return min(cells, int(_enough(rows).max())) if is_coarse(len(rows), is_first_round) else cells


def is_coarse(curves: int, is_first_round: bool) -> bool:
    """Whether a first round cross-validates on fewer cells than one curve alone would get."""
    return is_first_round and MOMENTS.each(curves, is_first_round) < MOMENTS.most


def _enough(rows: Ints) -> Ints:
    wanted = np.exp2(np.round(np.log2(_CELLS_PER_ROOT * np.sqrt(rows))))
    return np.asarray(np.maximum(wanted, FEWEST_CELLS), dtype=np.int64)


def batch_count(load: float, curves: int) -> int:
    """For a `load` in full batches. Unless that is slight, an even number keeps cores busy."""
    return 1 if load < 1 / 4 else min(2 * math.ceil(load / 2), curves)


def cells_for(rows: Ints, dims: int, options: Options) -> Ints:
    """By curve, the cells that each of its segments gets along a covariate."""
    if dims > 1:
        return np.full(len(rows), _SURFACE_CELLS)
    return smooth_cells(rows, options.is_first_round)
