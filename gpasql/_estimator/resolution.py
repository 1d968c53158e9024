"""Whether a curve was held back by its cells, so that finer ones might fit it better.

One sign is a bandwidth at the narrow end of the candidates. The other shows detail that is finer
than any of them, such as a daily cycle in a year: the B bins' means scatter too far about the fit,

    χ² = Σⱼ (ȳⱼ - m(xⱼ))² / Var ȳⱼ  >  B + 4 √(2 B N / (N - B)),    for N rows
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Curve
from gpasql._estimator.averaging import Smooth
from gpasql._moments import runs

# A bandwidth under this many cells leans on the narrowest candidate, which spans 4. One under this
# many bins leans on the narrowest that has support.
_RESOLVED_CELLS, _RESOLVED_BINS = 9, 5
# In noise variances. The narrowest candidate gains over 100 before it holds a curve back.
_CLEAR_GAIN = 20
# Leaving rows out adds the fit's degrees of freedom to χ², which are under this share of the cells.
_LEFT_OUT = 0.25


def of_average(smooth: Smooth, fitted: Floats, curve: Ints) -> Bools:
    """By curve, under "auto". `fitted` is the estimate at each point, and `curve` is by patch."""
    points, of_point = smooth.points, curve[smooth.points.patch]
    bins = np.bincount(points.patch)
    # Finer bins would tell more only if most hold several values of x.
    is_binned = runs.total(points.patch, points.is_one_value) < bins / 2
    cells_to_a_bin = np.where(is_binned, points.shape[1] / bins, 0)
    least = np.maximum(_RESOLVED_CELLS, _RESOLVED_BINS * cells_to_a_bin)
    is_narrow = points.at(smooth.bandwidths[0]) < least[points.patch]

    row_variance = np.nan_to_num(points.at(smooth.dispersion))
    variance = row_variance * points.squared / points.weight**2
    squares = runs.ratio((points.mean - fitted) ** 2 / points.variance, variance)
    scatters = _lacks_fit(
        runs.total(of_point, squares), np.bincount(of_point), runs.total(of_point, points.rows)
    )
    return np.asarray((runs.total(of_point, is_narrow) > 0) | scatters)


def of_cross_validation(curves: Sequence[Curve], bins: pl.DataFrame, narrowest: Floats) -> Bools:
    """By curve, given each one's narrowest candidate.

    Among many curves some choose that by chance. It must do clearly better than one twice as wide.
    """
    squares = pl.col("wyy") - pl.col("wy") ** 2 / pl.col("w")
    totals = bins.lazy().group_by("curve").agg(pl.sum("n", "w"), pl.len(), squares.sum())
    table = totals.sort("curve").collect(engine="streaming")
    rows, weight, cells, within = (table[name].to_numpy() for name in ("n", "w", "len", "wyy"))
    between = weight * np.array([own.error or 0.0 for own in curves]) ** 2 - within
    chi_square = runs.ratio(between * (rows - cells), within)
    gains = np.array(list(map(_gains_clearly, curves, narrowest)))
    return np.asarray(gains | _lacks_fit(chi_square - _LEFT_OUT * cells, cells, rows))


def _gains_clearly(curve: Curve, h: float) -> bool:
    if not len(curve.scores) or curve.scores[0, 0] > h:
        return False
    loss, wider_loss = np.interp([h, 2 * h], *curve.scores.T)
    return bool(curve.rows * (wider_loss - loss) > _CLEAR_GAIN * loss)


def _lacks_fit(chi_square: Floats, bins: Ints, rows: Floats) -> Bools:
    return np.asarray(
        chi_square > bins + 4 * np.sqrt(runs.ratio(2 * bins * rows, rows - bins, np.inf))
    )
