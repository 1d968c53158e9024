"""The sandwich standard error, which lets the noise vary with x.

    se² = Σᵢ lᵢ² rᵢ² / (1 - Hᵢᵢ)

lᵢ is a row's share of the estimate, rᵢ its residual and Hᵢᵢ its leverage. Each cell's residuals are
placed at its mean.
"""

import math

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._methods.exact.residuals import Residuals
from gpasql._smooth.local_polynomial import LocalFit
from gpasql._sums.moments import powers_up_to

# An estimate has no standard error if rows with no residual make up this share of its variance.
_MOST_UNKNOWN = 0.1


def standard_error(fit: LocalFit, residuals: Residuals, term: int = 0) -> Floats:
    """Of one coefficient at every node. NaN where the residuals cannot show the noise."""
    squared = residuals.squared
    noise = squared.sum_of_squares(fit) / (1 - residuals.leverage(fit))
    unknown = np.isnan(noise)
    variance = _weighted_sum(fit, squared, np.where(unknown, 0, noise), term)
    known = variance >= 0
    if unknown.any():
        leaning = _weighted_sum(fit, squared, unknown * squared.weight, term)
        known &= leaning < _MOST_UNKNOWN * _weighted_sum(fit, squared, squared.weight, term)
    if fit.degree:  # a line through two rows leaves no residual
        degree, constant = fit.inverse[1], fit.terms[0]
        terms = np.searchsorted(list(map(sum, fit.terms)), degree, side="right")
        known &= (degree == 0) | (fit.design[constant] ** 2 > terms * fit.squared_design[constant])
    return np.sqrt(np.where(known, variance, np.nan))


def _weighted_sum(fit: LocalFit, cells: Residuals, noise: Floats, term: int) -> Floats:
    """Σ l² noise over the cells."""
    arrays, kernel = fit.arrays, fit.kernel
    power = {1: 2 * kernel.power, 2: max(4, kernel.power)}.get(arrays.dims, kernel.power)
    size = power + 2 * fit.degree + 1
    ladders = [np.vander(place, size, increasing=True).T for place in cells.placed(arrays)[0]]
    moments = {
        powers: math.prod((ladders[axis][p] for axis, p in enumerate(powers)), start=noise)
        for powers in powers_up_to(arrays.dims, 2 * fit.degree, power)
    }
    return fit.variance(fit.sums(arrays.scatter(cells.table, moments), 2 * fit.degree, 2), term)
