"""How finely each curve is resolved when many share the time and the memory.

Many groups get few cells in a coarse round. Those that prove to need more are fitted again, and
then share a larger budget among fewer. Curves that lack fit go on to finer cells than usual.
"""

import math
from typing import NamedTuple

import numpy as np

from gpasql._core.arrays import Ints
from gpasql._core.options import Options, Round

# Enough cells to resolve the best bandwidth of ten billion rows.
FINE_CELLS = 4096
FEWEST_CELLS = 128
# Finer rounds have this many times the usual cells, up to the most that a grid can show. Their
# curves are few, and share a larger budget.
_TIMES_USUAL = {Round.COARSE: 1, Round.USUAL: 1, Round.FINE: 8, Round.FINEST: 64}
_FINEST_CELLS, _MORE_SHARED = 2**15, 2
# A curve seldom needs more than this many cells for each square root of its rows.
_CELLS_PER_ROOT = 16
# A scan looks numbers up in a table with as many entries for every curve as the finest has bins.
_MOST_ENTRIES = 2**18
# A surface's cells along each covariate.
_SURFACE_CELLS = 128


class Budget(NamedTuple):
    """The cells that all curves share, in a coarse round and the usual; and the limits for each."""

    coarse: int
    shared: int
    fewest: int
    most: int

    def each(self, curves: int, round: Round = Round.USUAL) -> int:
        """A power of two."""
        total = self.coarse if round is Round.COARSE else self.shared
        most = min(self.most * _TIMES_USUAL[round], _FINEST_CELLS)
        if round > Round.USUAL:
            total *= _MORE_SHARED
        return int(np.clip(2 ** np.floor(np.log2(total / curves)), self.fewest, most))


#: Cells of exact moments, for cross-validation.
MOMENTS = Budget(2**18, 2**20, FEWEST_CELLS, FINE_CELLS)
#: Cells on which "auto" smooths. Each is fitted many times over, so there are fewer at first.
SMOOTH = Budget(2**14, 2**20, FEWEST_CELLS, FINE_CELLS)
#: Bins of x for quantiles, each of which holds a whole histogram of y.
QUANTILES = Budget(2**13, 2**15, 32, 512)
#: Bins of x for controls, which have no coarse round.
CONTROLS = Budget(2**18, 2**18, FEWEST_CELLS, 2048)
#: The same, shared by the levels of a large table's fixed effects, so that its sums stay in cache.
BINS_BY_LEVEL = Budget(2**15, 2**15, 512, 2048)
#: In finer rounds, only memory limits them.
FINE_BINS_BY_LEVEL = Budget(2**23, 2**23, FEWEST_CELLS, _FINEST_CELLS)


def smooth_cells(rows: Ints, round: Round) -> Ints:
    """By curve, the cells on which "auto" smooths each of its segments."""
    return np.minimum(_enough(rows, round), SMOOTH.each(len(rows), round))


def quantile_bins(rows: Ints, round: Round) -> Ints:
    """By curve, the bins of x. In a coarse round, a group with many of the rows gets its share."""
    each = QUANTILES.each(len(rows), round)
    if round is not Round.COARSE:
        return np.full(len(rows), each)
    share = np.minimum(QUANTILES.coarse * rows / rows.sum(), _MOST_ENTRIES / len(rows))
    return np.asarray(np.clip(np.exp2(np.floor(np.log2(share))), each, QUANTILES.most), np.int64)


def quantile_cells(rows: Ints, round: Round) -> Ints:
    """The same for quantiles, where two cells to a bin still narrow the window."""
    return np.minimum(smooth_cells(rows, round), 2 * quantile_bins(rows, round))


def moment_cells(rows: Ints, round: Round) -> int:
    """The cells for cross-validation. A few curves get the most, however few their rows."""
    cells = MOMENTS.each(len(rows), round)
    return min(cells, int(_enough(rows, round).max())) if is_coarse(len(rows), round) else cells


def is_coarse(curves: int, round: Round) -> bool:
    """Whether curves are cross-validated on fewer cells than one alone would get."""
    return round is Round.COARSE and MOMENTS.each(curves, round) < MOMENTS.most


def _enough(rows: Ints, round: Round) -> Ints:
    usual = np.maximum(np.exp2(np.round(np.log2(_CELLS_PER_ROOT * np.sqrt(rows)))), FEWEST_CELLS)
    one_for_each_row = np.exp2(np.ceil(np.log2(rows)))
    finer = np.minimum(usual * _TIMES_USUAL[round], one_for_each_row)
    return np.asarray(np.maximum(usual, finer), dtype=np.int64)


def batch_count(load: float, curves: int) -> int:
    """For a `load` in full batches. Unless that is slight, an even number keeps cores busy."""
    return 1 if load < 1 / 4 else min(2 * math.ceil(load / 2), curves)


def cells_for(rows: Ints, dims: int, options: Options) -> Ints:
    """By curve, the cells that each of its segments gets along a covariate."""
    if dims > 1:
        return np.full(len(rows), _SURFACE_CELLS)
    return smooth_cells(rows, options.round)
