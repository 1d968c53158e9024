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
