"""Whether "auto" was held back by its cells, so that finer ones might fit a curve better.

One sign is a bandwidth at the narrow end of the candidates. The other is a lack of fit, with

    χ² = Σⱼ (ȳⱼ - m(xⱼ))² / Var ȳⱼ,    over the bins j
"""

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._methods.auto.averaging import Smooth
from gpasql._smooth.lack_of_fit import lacks_fit

# A bandwidth under this many cells leans on the narrowest candidate, which spans 4. One under this
# many bins leans on the narrowest that has support.
_RESOLVED_CELLS, _RESOLVED_BINS = 9, 5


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
    scatters = lacks_fit(
        runs.total(of_point, squares), np.bincount(of_point), runs.total(of_point, points.rows)
    )
    return np.asarray((runs.total(of_point, is_narrow) > 0) | scatters)
