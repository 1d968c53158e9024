"""The variance function of a y that is never negative, such as a count, a price or a rate.

    Var(y | x) ∝ (u(m) + se)ᵖ,    u(m) = m, or m (1 - m) for a rate

m and se are those of a pilot fit, and p, from 0 to 2, has the greatest likelihood. Rows are then
weighted by their precision, so that a window is not ruled by its noisiest rows. Weights from the
residuals themselves would bias a skewed y.
"""

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._methods.auto.averaging import Smooth
from gpasql._smooth.y_range import YRange

# From even noise, through that of counts, to noise in proportion to the mean.
_POWERS = np.linspace(0, 2, 9)
# Variances within this factor of each other are not worth a second fit.
_LEAST_RATIO = 2


def relative_variances(pilot: Smooth, centre: Floats, y_range: YRange) -> Floats:
    """For each bin. `centre` is what its y is measured from."""
    bins, segment = pilot.bins, pilot.bins.segment
    if not y_range.is_nonnegative:
        return np.ones(len(segment))
    value, variance, allowance = map(bins.at, pilot.estimate())
    size = y_range.unit_variance(centre + value) + np.sqrt(np.nan_to_num(variance) + allowance)
    # A floor far below any real ratio keeps the weights within what the solver can resolve.
    greatest = np.zeros(bins.shape[0])
    np.maximum.at(greatest, segment, size)
    logs = np.log(np.maximum(size, 1e-4 * greatest[segment] + 1e-300))
    weight = bins.weight * np.isfinite(bins.variance)
    logs -= runs.ratio(runs.total(segment, weight * logs), runs.total(segment, weight))[segment]

    # With the logarithms centred, the likelihood is greatest where this sum is least.
    squares = weight * (bins.spread + (bins.mean - value) ** 2)
    sums = [runs.total(segment, squares * np.exp(-power * logs)) for power in _POWERS]
    logs *= _POWERS[np.argmin(sums, axis=0)][segment]
    is_uneven = runs.total(segment, np.abs(logs) > np.log(_LEAST_RATIO) / 2) > 0
    return np.asarray(np.exp(logs * is_uneven[segment]))
