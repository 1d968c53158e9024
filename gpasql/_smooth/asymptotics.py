"""Equivalent kernels: a row's share of an estimate where rows are spread evenly.

    K*(v) = K(v) Σₖ (S⁻¹)ᵣₖ vᵏ,    Sⱼₖ = ∫ K vʲ⁺ᵏ

Their moments give the asymptotic bias and variance of the r-th derivative at each degree.
"""

from functools import cache

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel

_POINTS = 2000


@cache
def equivalent_kernel(kernel: Kernel, degree: int, derivative: int = 0) -> tuple[Floats, Floats]:
    """Even places v across the window, and their shares of the coefficient of vʳ."""
    v = (2 * (np.arange(_POINTS) + 0.5) / _POINTS - 1) * kernel.reach
    design = np.vander(v, degree + 1, increasing=True)
    weighted = design.T * kernel(v)
    return v, np.asarray(np.linalg.solve(weighted @ design, weighted)[derivative], dtype=np.float64)


def bias_order(kernel: Kernel, degree: int, derivative: int = 0) -> int:
    """The derivative of the mean that drives the bias away from the ends."""
    return max(kernel.order, degree + 2 - (degree - derivative) % 2)


def correlation(kernel: Kernel, degree: int, log_ratio: Floats, derivative: int = 0) -> Floats:
    """Between two estimates at one place, from the logarithm of their bandwidths' ratio."""
    return np.interp(log_ratio, *_correlations(kernel, degree, derivative))


@cache
def _correlations(kernel: Kernel, degree: int, derivative: int) -> tuple[Floats, Floats]:
    v, shares = equivalent_kernel(kernel, degree, derivative)
    logs = np.linspace(0, 8, 65)
    overlaps = [shares @ np.interp(v / ratio, v, shares) / np.sqrt(ratio) for ratio in np.exp(logs)]
    return logs, np.array(overlaps) / (shares @ shares)


@cache
def angles_apart(kernel: Kernel, degree: int, derivative: int) -> tuple[Floats, Floats]:
    """Distances in bandwidths, and the angle between equivalent kernels so far apart."""
    v, shares = equivalent_kernel(kernel, degree, derivative)
    overlap = np.correlate(shares, shares, "full")[len(v) - 1 :] / (shares @ shares)
    return v - v[0], np.maximum.accumulate(np.arccos(np.clip(overlap, 0, 1)))
