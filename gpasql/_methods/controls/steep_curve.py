"""A curve that is so steep that its rise within the bins of x is not small beside the noise.

    e = y - zᵀβ - m - s (x - x̄),    β ← β + bread⁻¹ Σ w z̃ e

s is the slope, and x̄ the bin's mean x. The rise has the mean 0 in each bin, so the smooths on x
stay as they are.
"""

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._methods.controls.products import Products
from gpasql._methods.controls.robinson import Robinson

# A rise that makes up under this share of the residuals' squares is not worth a scan.
_NEGLIGIBLE = 0.02


def steep_slopes(fit: Robinson) -> Floats:
    """s by bin, or zeros if it does not matter."""
    bins = fit.bins
    if len(bins.x) < 2:
        return np.zeros(len(bins.x))
    between = np.pad(np.diff(fit.curve) / np.diff(bins.x), 1, mode="edge")
    before, after = between[:-1], between[1:]
    # The harmonic mean is near the lesser of the two, so a jump beside a bin gives it no slope.
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = np.where(before * after > 0, 2 * before * after / (before + after), 0)
    rise = bins.weight @ (slopes * (bins.high - bins.low)) ** 2 / 12
    squares = fit.net @ fit.products.about(fit.fitted) @ fit.net
    return np.asarray(slopes * (rise > _NEGLIGIBLE * squares))


def corrected(fit: Robinson, under_residuals: Products) -> Robinson:
    """From the fit's sums under the weights w e."""
    score = under_residuals.sums.sum(axis=0) - under_residuals.weight @ fit.fitted
    effects = fit.effects.copy()
    effects[fit.estimated] += fit.inverse_bread @ score[fit.estimated]
    return fit._replace(effects=effects)
