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
    """By curve, under "auto". `fitted` is the estimate at each bin, and `curve` is by segment."""
    bins, of_bin = smooth.bins, curve[smooth.bins.segment]
    count = np.bincount(bins.segment)
    # Finer bins would tell more only if most hold several values of x.
    is_binned = runs.total(bins.segment, bins.is_one_value) < count / 2
    cells_to_a_bin = np.where(is_binned, bins.shape[1] / count, 0)
    least = np.maximum(_RESOLVED_CELLS, _RESOLVED_BINS * cells_to_a_bin)
    is_narrow = bins.at(smooth.bandwidths[0]) < least[bins.segment]

    row_variance = np.nan_to_num(bins.at(smooth.dispersion))
    variance = row_variance * bins.squared / bins.weight**2
    squares = runs.ratio((bins.mean - fitted) ** 2 / bins.variance, variance)
    scatters = lacks_fit(
        runs.total(of_bin, squares), np.bincount(of_bin), runs.total(of_bin, bins.rows)
    )
    return np.asarray((runs.total(of_bin, is_narrow) > 0) | scatters)
