"""The bandwidth for a derivative, which cross-validation cannot score directly.

With bias driven by the k-th derivative of the mean, the best bandwidth for the r-th satisfies

    h²ᵏ⁺¹ = C / Rₖ,    C = (2r + 1) k!² ∫K*² / (2 (k - r) (∫K* vᵏ)²),    Rₖ = N ∫(m⁽ᵏ⁾)² / σ²

Cross-validating a line and a quadratic for the mean itself gives R₂ and R₄. log Rₖ is close to
linear in k, and exactly so for a sine wave, which gives the one that is needed.
"""

import math

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._smooth.asymptotics import bias_order, equivalent_kernel


def derivative_bandwidth(
    kernel: Kernel, degree: int, derivative: int, linear: Floats, quadratic: Floats
) -> Floats:
    """From the best bandwidths for the mean at degrees 1 and 2."""
    second = _log_constant(kernel, 1, 0) - 5 * np.log(linear)
    fourth = _log_constant(kernel, 2, 0) - 9 * np.log(quadratic)
    k = bias_order(kernel, degree, derivative)
    roughness = second + (fourth - second) * (k - 2) / 2
    return np.asarray(np.exp((_log_constant(kernel, degree, derivative) - roughness) / (2 * k + 1)))


def _log_constant(kernel: Kernel, degree: int, derivative: int) -> float:
    v, shares = equivalent_kernel(kernel, degree, derivative)
    k = bias_order(kernel, degree, derivative)
    variance, bias = shares @ shares / (v[1] - v[0]), shares @ v**k / math.factorial(k)
    return math.log((2 * derivative + 1) * variance / (2 * (k - derivative) * bias**2))
