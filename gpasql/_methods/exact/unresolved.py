"""Whether cross-validation was held back by its cells, so that finer ones might do better.

One sign is a clear gain at the narrowest candidate. The other is a lack of fit, with

    χ² = (Σ w r² - the squares within cells) / their mean square within cells
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._core.curve import Curve
from gpasql._smooth.lack_of_fit import lacks_fit

# In noise variances. The narrowest candidate gains over 100 before it holds a curve back.
_CLEAR_GAIN = 20
# Leaving rows out adds the fit's degrees of freedom to χ², which are under this share of the cells.
_LEFT_OUT = 0.25


def of_cross_validation(curves: Sequence[Curve], bins: pl.DataFrame, narrowest: Floats) -> Bools:
    """By curve, given each one's narrowest candidate.

    Among many curves some choose that by chance. It must do clearly better than one twice as wide.
    """
    squares = pl.col("wyy") - pl.col("wy") ** 2 / pl.col("w")
    totals = bins.lazy().group_by("curve").agg(pl.sum("n", "w"), pl.len(), squares.sum())
    table = totals.sort("curve").collect(engine="streaming")
    rows, weight, cells, within = (table[name].to_numpy() for name in ("n", "w", "len", "wyy"))
    between = weight * np.array([curve.error or 0.0 for curve in curves]) ** 2 - within
    chi_square = runs.ratio(between * (rows - cells), within)
    gains = np.array(list(map(_gains_clearly, curves, narrowest)))
    return np.asarray(gains | lacks_fit(chi_square - _LEFT_OUT * cells, cells, rows))


def _gains_clearly(curve: Curve, h: float) -> bool:
    if not len(curve.scores) or curve.scores[0, 0] > h:
        return False
    loss, wider_loss = np.interp([h, 2 * h], *curve.scores.T)
    return bool(curve.rows * (wider_loss - loss) > _CLEAR_GAIN * loss)
