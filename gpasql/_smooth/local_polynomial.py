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
from functools import cache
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
    total = row[0] * responses[0]
    for k in range(1, len(responses)):
        total += row[k] * responses[k]
    return total


def flat_weight(kernel: Kernel, dims: int) -> float:
    """Each further covariate scales a typical weight by the kernel's mean over its window."""
    return float((2 * kernel.reach) ** (1 - dims))


def quadratic_form(row: Sequence[Floats] | Floats, sums: Sums, terms: Sequence[Powers]) -> Floats:
    """Σⱼₖ rowⱼ rowₖ Sⱼₖ. The terms below the diagonal are counted twice, for those above it."""
    total = row[0] * row[0] * sums[terms[0]]
    for j in range(1, len(row)):
        below = dot(row[:j], [sums[_add(terms[j], other)] for other in terms[:j]])
        total += row[j] * (2 * below + row[j] * sums[_add(terms[j], terms[j])])
    return np.asarray(total)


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
    # Each pₖ's coefficients but the last, which is 1; and 1 / ‖pₖ‖².
    polynomials, scales = [list[Floats]()], [share]
    first_row, regular, degree = [share], weight > 0, np.zeros(weight.shape, dtype=np.int64)
    for k, term in enumerate(terms[1:], 1):
        column = [design[_add(other, term)] for other in terms[: k + 1]]
        polynomial = _orthogonal(column, polynomials, scales)
        norm = column[k] + dot(polynomial, column[:k])
        one_cell = math.prod(h ** (-2.0 * power) for h, power in zip(cells, term, strict=True))
        regular &= norm > _LEAST_PIVOT * in_window * (column[k] * share + one_cell)
        polynomials.append(polynomial)
        scales.append(1 / np.where(regular, norm, np.inf))

        part = polynomial[0] * scales[k]
        first_row = [*(a + part * b for a, b in zip(first_row, polynomial, strict=True)), part]
        if k + 1 == count or sum(terms[k + 1]) > sum(term):  # a degree is complete
            is_steady = quadratic_form(first_row, squared, terms) < MOST_VARIANCE
            degree[regular & is_steady] = sum(term)

    inverse = np.empty((count, count, *weight.shape))
    inverse[0, 0] = share
    for k, polynomial in enumerate(polynomials[1:], 1):
        inverse[k, k] = np.where(degree >= sum(terms[k]), scales[k], 0)
        for i, coefficient in enumerate(polynomial):
            inverse[k, i] = inverse[i, k] = coefficient * inverse[k, k]
            for j in range(i + 1):
                inverse[i, j] += inverse[k, i] * polynomial[j]
    for i, j in itertools.combinations(range(count - 1), 2):
        inverse[i, j] = inverse[j, i]
    return inverse, degree


def _orthogonal(
    column: list[Floats], earlier: list[list[Floats]], scales: list[Floats]
) -> list[Floats]:
    """The next polynomial: a term, whose `column` of S is given, less its part along each other."""
    polynomial = [-scales[0] * column[0]]
    for k in range(1, len(earlier)):
        along = scales[k] * (column[k] + dot(earlier[k], column[:k]))
        polynomial = [*(a - along * b for a, b in zip(polynomial, earlier[k], strict=True)), -along]
    return polynomial


@cache
def _add(first: Powers, second: Powers) -> Powers:
    return tuple(a + b for a, b in zip(first, second, strict=True))
