"""Kernels, as data."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import polynomial

from gpasql._core.arrays import Floats

# Beyond seven standard deviations a Gaussian weight is under 3e-11 of the peak.
GAUSSIAN_REACH = 7
GAUSSIAN_POWER = 3


@dataclass(frozen=True)
class Kernel:
    """A polynomial in v² on |v| <= 1 or, with no coefficients, the Gaussian."""

    name: str
    coefficients: tuple[float, ...]
    order: int = 2

    def __call__(self, v: Floats) -> Floats:
        """The kernel's formula at v. Cutting it off at the window's ends is the caller's job."""
        if not self.coefficients:
            return np.exp(-0.5 * v * v) / math.sqrt(2 * math.pi)
        if len(self.coefficients) == 1:
            return np.full_like(v, self.coefficients[0])
        square = v * v
        value = self.coefficients[-1] * square
        for coefficient in self.coefficients[-2:0:-1]:
            value += coefficient
            value *= square
        value += self.coefficients[0]
        return value

    @property
    def reach(self) -> int:
        """The window's half-width, in bandwidths."""
        return 1 if self.coefficients else GAUSSIAN_REACH

    @property
    def power(self) -> int:
        """The degree of the polynomial that stands for the kernel within one cell."""
        if not self.coefficients:
            return GAUSSIAN_POWER
        return max(2, 2 * len(self.coefficients) - 2)  # residuals need squares in any case

    @property
    def closed(self) -> bool:
        """Whether a row exactly on the window's edge has weight."""
        return len(self.coefficients) == 1

    @cached_property
    def radius(self) -> float:
        """How far, in bandwidths, a row keeps a useful weight. Makes kernels comparable."""
        v = np.linspace(0, self.reach, 1001)
        weights = self(v)
        return float(v[np.minimum.accumulate(weights) >= 0.15 * weights[0]][-1])


def _kernel(name: str, scale: float, *factors: tuple[float, ...], order: int = 2) -> Kernel:
    product = np.array([scale])
    for factor in factors:
        product = np.asarray(polynomial.polymul(product, factor), dtype=np.float64)
    return Kernel(name, tuple(product.tolist()), order)


_ARCH = (1.0, -1.0)
KERNELS = {
    kernel.name: kernel
    for kernel in (
        _kernel("epanechnikov", 3 / 4, _ARCH),
        _kernel("uniform", 1 / 2),
        _kernel("biweight", 15 / 16, _ARCH, _ARCH),
        _kernel("triweight", 35 / 32, _ARCH, _ARCH, _ARCH),
        Kernel("gaussian", ()),
        _kernel("epanechnikov4", 45 / 32, _ARCH, (1, -7 / 3), order=4),
        _kernel("epanechnikov6", 525 / 256, _ARCH, (1, -6, 33 / 5), order=6),
    )
}
EPANECHNIKOV, BIWEIGHT = KERNELS["epanechnikov"], KERNELS["biweight"]


def kernel_for(order: int) -> Kernel:
    """The Epanechnikov kernel of the lowest order that suits an interpolation order."""
    return next(kernel for kernel in KERNELS.values() if kernel.order > order)
