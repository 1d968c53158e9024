"""The local polynomial estimator. Degree 0 is Nadaraya-Watson.

    β(x) = argmin Σᵢ wᵢ K(vᵢ) (Yᵢ - Σₖ βₖ vᵢᵏ)²,    vᵢ = (Xᵢ - x) / h

The estimate is β₀, and its r-th derivative is r! βᵣ / hʳ. The normal equations S β = T hold the
window sums Sⱼₖ = Σ w K vʲ⁺ᵏ and Tⱼ = Σ w K vʲ Y. So βᵣ = Σᵢ lᵢ Yᵢ, with the equivalent kernel
lᵢ = wᵢ K(vᵢ) Σₖ (S⁻¹)ᵣₖ vᵢᵏ. See Fan and Gijbels, Local Polynomial Modelling and Its Applications.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._core.kernels import EPANECHNIKOV, Kernel
from gpasql._core.lazy import lazy
from gpasql._smooth.window_sums import window_sums
from gpasql._sums.cell_arrays import CellArrays
from gpasql._sums.moments import Powers, powers_up_to

#: A window supports a degree if Σ l², the estimate's variance over one row's, stays below this.
MOST_VARIANCE = 2.0
# Cancellation leaves about 1e-16 of noise for each row in a window. Below this mean kernel weight
# the rows all sit on the window's edge, and an estimate would be that noise.
_LEAST_MEAN_WEIGHT = 1e-7
# A higher-order kernel's negative lobes must leave this share of an ordinary kernel's weight.
_LEAST_NET_WEIGHT = 0.05
_LEAST_PIVOT = 1e-9

Sums = Mapping[Powers, Floats]
#: A NumPy array or a Polars expression.
Column = Any


@dataclass(frozen=True)
class LocalFit:
    """The fits at every node of some cells. Arrays are (batch, *nodes), or lists of those."""

    arrays: CellArrays
    kernel: Kernel
    degree: int
    #: In the arrays of cells.
    bandwidth: tuple[float, ...]

    @lazy
    def terms(self) -> list[Powers]:
        return powers_up_to(self.arrays.dims, self.degree)

    def sums(
        self, tensor: Floats, degree: int, times: int = 1, kernel: Kernel | None = None
    ) -> Sums:
        """Window sums of K ** times and the powers of v up to a degree."""
        wanted = powers_up_to(self.arrays.dims, degree)
        return window_sums(
            tensor,
            kernel or self.kernel,
            self.bandwidth,
            self.arrays.cuts,
            wanted,
            times,
            self.arrays.wraps,
        )

    @lazy
    def design(self) -> Sums:
        return self.sums(self.arrays.weight, 2 * self.degree)

    @lazy
    def squared_design(self) -> Sums:
        """Σ w² K² vᵏ, which gives Σ l²."""
        return self.sums(self.arrays.squared_weight, 2 * self.degree, times=2)

    @lazy
    def responses(self) -> list[Floats]:
        sums = self.sums(self.arrays.response, self.degree)
        return [sums[powers] for powers in self.terms]

    @lazy
    def weights(self) -> dict[str, Floats]:
        """The arguments of `is_defined`."""
        arrays, constant = self.arrays, self.terms[0]
        totals = arrays.weight[(slice(None), slice(None), slice(1)) * arrays.dims]
        weight = ordinary = self.design[constant]
        if self.kernel.order > 2:
            ordinary = self.sums(arrays.weight, 0, kernel=EPANECHNIKOV)[constant]
        in_window = self.sums(totals, 0, times=0)[constant] * flat_weight(self.kernel, arrays.dims)
        return {"weight": weight, "in_window": in_window, "ordinary": ordinary}

    @lazy
    def inverse(self) -> tuple[Floats, Ints]:
        """S⁻¹ at the degree that each window supports, and that degree."""
        squared = self.squared_design if self.degree else {}
        return invert(self.design, squared, self.weights["in_window"], self.terms, self.bandwidth)

    def coefficient(self, term: int = 0) -> Floats:
        """β for one term, with NaN where it is undefined."""
        inverse, degree = self.inverse
        defined = is_defined(**self.weights) & (degree >= sum(self.terms[term]))
        return np.where(defined, dot(inverse[term], self.responses), np.nan)

    def variance(self, squared: Sums | None = None, term: int = 0) -> Floats:
        """Σ l² or, given window sums of K² σ² vᵏ, Σ l² σ²."""
        return quadratic_form(self.inverse[0][term], squared or self.squared_design, self.terms)


def fit_at(arrays: CellArrays, kernel: Kernel, degree: int, bandwidth: Sequence[float]) -> LocalFit:
    """The fits for a bandwidth that is given in the plan of cells's cells."""
    in_these_cells = tuple(h / factor for h, factor in zip(bandwidth, arrays.factor, strict=True))
    return LocalFit(arrays, kernel, degree, in_these_cells)


def is_defined(weight: Column, in_window: Column, ordinary: Column) -> Column:
    """The null rule, from sums of w under the kernel, a flat one, and Epanechnikov's."""
    solid = (weight > _LEAST_MEAN_WEIGHT * in_window) & (weight > _LEAST_NET_WEIGHT * ordinary)
    return (in_window > 0) & solid


def dot(row: Sequence[Column] | Floats, responses: Sequence[Column]) -> Column:
    """A coefficient, from its row of S⁻¹ and T."""
    first, *rest = (a * b for a, b in zip(row, responses, strict=True))
    return sum(rest, first)


def flat_weight(kernel: Kernel, dims: int) -> float:
    """Each further covariate scales a typical weight by the kernel's mean over its window."""
    return float((2 * kernel.reach) ** (1 - dims))


def quadratic_form(row: Floats, sums: Sums, terms: Sequence[Powers]) -> Floats:
    pairs = itertools.combinations_with_replacement(range(len(row)), 2)
    parts = [(1 + (j != k)) * row[j] * row[k] * sums[_add(terms[j], terms[k])] for j, k in pairs]
    return np.asarray(sum(parts[1:], parts[0]))


def invert(
    design: Sums, squared: Sums, in_window: Floats, terms: Sequence[Powers], cells: Sequence[float]
) -> tuple[Floats, Ints]:
    """S⁻¹ as (term, term, ...), at the highest degree whose estimate is not too variable.

    Gram-Schmidt makes the terms orthogonal under a window's weights. With pₖ the k-th orthogonal
    polynomial, S⁻¹ = Σₖ pₖ pₖᵀ / ‖pₖ‖², and each lower degree is a partial sum. `cells` is the
    bandwidth in cells, which sets how much rounding the sums carry.
    """
    weight, count = design[terms[0]], len(terms)
    share = 1 / np.where(weight > 0, weight, np.inf)
    inverse = np.zeros((count, count, *weight.shape))
    inverse[0, 0] = share
    best, degree = inverse.copy(), np.zeros(weight.shape, dtype=np.int64)
    regular = weight > 0
    orthogonal = [(np.ones((1, *weight.shape)), share)]
    for k, term in enumerate(terms[1:], 1):
        column = np.array([design[_add(other, term)] for other in terms[: k + 1]])
        polynomial = np.zeros_like(column)
        polynomial[k] = 1
        for earlier, scale in orthogonal:
            polynomial[: len(earlier)] -= earlier * (
                scale * dot(earlier, list(column[: len(earlier)]))
            )
        norm = dot(polynomial, list(column))
        one_cell = math.prod(h ** (-2.0 * power) for h, power in zip(cells, term, strict=True))
        regular &= norm > _LEAST_PIVOT * in_window * (column[k] * share + one_cell)
        orthogonal.append((polynomial, 1 / np.where(regular, norm, np.inf)))
        inverse[: k + 1, : k + 1] += polynomial[:, None] * (polynomial * orthogonal[-1][1])
        if k + 1 == count or sum(terms[k + 1]) > sum(term):  # a degree is complete
            supported = regular & (
                quadratic_form(inverse[0, : k + 1], squared, terms) < MOST_VARIANCE
            )
            np.copyto(best, inverse, where=supported)
            degree[supported] = sum(term)
    return best, degree


def _add(first: Powers, second: Powers) -> Powers:
    return tuple(a + b for a, b in zip(first, second, strict=True))
