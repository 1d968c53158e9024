"""The fits that `bandwidth="auto"` averages: local polynomials on a ladder of bandwidths.

    m̃ₖ = sₖ mₖ + (1 - sₖ) m̃ₖ₊₁

mₖ is the fit at the k-th bandwidth. Its *support* sₖ falls from 1 to 0 as its window runs short of
rows, and the next wider fit then takes over. The widest is a line, whose support is 1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.kernels import BIWEIGHT
from gpasql._core.lazy import lazy
from gpasql._methods.auto.weighted_bins import WeightedBins
from gpasql._smooth.local_polynomial import LocalFit, dot, fit_at
from gpasql._sums.cell_arrays import CellArrays

# By the number of covariates, the narrowest bandwidth in cells. A fit is solved at twice as many
# nodes to a bandwidth or a few more, and its polynomials are blended in between.
_NARROWEST = {1: 4, 2: 2}
# A window has half support with this many rows for each term of its polynomial, counted under the
# kernel. One value of x counts for no more, since a polynomial needs as many values as terms.
# Where a curve follows single values each counts for twice that, and three of them are enough.
_ENOUGH = 3
# A small segment can afford only one such row for every so many of its own.
_SMALL_SEGMENT = 15


class Rung(NamedTuple):
    #: By covariate, the bandwidth's place on the ladder.
    steps: tuple[int, ...]
    degree: int


@dataclass(frozen=True)
class Candidate:
    """One rung of the ladder. Its arrays are at the finest nodes, and include its support."""

    fit: LocalFit
    #: In the finest cells, by covariate.
    bandwidth: tuple[int, ...]
    #: At the fit's own, coarser nodes.
    coarse_support: Floats
    _estimates: dict[int, Floats] = field(default_factory=dict)

    @lazy
    def support(self) -> Floats:
        return self._blended(np.ones(1))

    def estimate(self, derivative: int = 0) -> Floats:
        """Each node's polynomial, or its derivative per cell, blended with its neighbours'."""
        if derivative in self._estimates:
            return self._estimates[derivative]
        total = self._estimates[derivative] = np.zeros_like(self.support)
        for (first, *rest), coefficient in zip(self.fit.terms, self._coefficients, strict=True):
            if first >= derivative:
                factor = math.perm(first, derivative) / self.bandwidth[0] ** derivative
                total += self._blended(coefficient * factor, (first - derivative, *rest))
        return total

    def influence(self) -> Floats:
        """The share that a unit of weight has in the estimate at its own place."""
        return self._influence

    def deviation(self, noise: CellArrays | None, derivative: int) -> Floats:
        """√(Σ l² σ²), where `noise` holds the moments of w² σ². With none, √(Σ l²)."""
        fit, sums = self.fit, None
        if derivative > fit.degree:
            return np.zeros_like(self.support)
        if noise is not None:
            sums = fit.sums(
                noise.coarsened(fit.arrays.factor).truncated(fit.degree).weight,
                2 * fit.degree,
                times=2,
            )
        per_cell = math.factorial(derivative) / self.bandwidth[0] ** derivative
        return self._blended(np.sqrt(np.maximum(fit.variance(sums, derivative), 0)) * per_cell)

    @lazy
    def _influence(self) -> Floats:
        # The kernel is constant within a cell, whose middle is half a cell from its nodes.
        own_weight = BIWEIGHT(0.5 / np.array(self.fit.bandwidth)).prod()
        return self._blended(self.fit.inverse[0][0, 0] * own_weight)

    @lazy
    def _coefficients(self) -> list[Floats]:
        return [dot(row, self.fit.responses) for row in self.fit.inverse[0]]

    def _blended(self, values: Floats, powers: Sequence[int] = (0, 0)) -> Floats:
        """Σ share · support · value · v ** powers, over the coarse nodes around each fine one."""
        values = values * self.coarse_support
        along = zip(self.fit.arrays.factor, self.bandwidth, powers, strict=False)
        for axis, (factor, h, power) in enumerate(along, 1):
            line = values.swapaxes(axis, -1)
            pairs = np.zeros((*line.shape, 2))
            pairs[..., 0], pairs[..., :-1, 1] = line, line[..., 1:]
            fine = (pairs.reshape(-1, 2) @ _stencil(factor, h, power)).reshape(*line.shape[:-1], -1)
            values = fine[..., : (line.shape[-1] - 1) * factor + 1].swapaxes(axis, -1)
        return values


class Ladder:
    """Makes the candidates for one batch of bins, each once."""

    def __init__(self, bins: WeightedBins, degree: int) -> None:
        self.degree, self._arrays = degree, bins.as_arrays(degree)
        rows = bins.by_cell(bins.rows * np.isfinite(bins.variance))
        most_counted = 2 * _ENOUGH if bins.follows_values else _ENOUGH
        self._counts = np.moveaxis(np.minimum(rows, most_counted), 0, -1)
        self._enough = np.clip(bins.by_segment(rows) / _SMALL_SEGMENT, 1, _ENOUGH)
        # About √2 apart, up to a window that holds the whole segment from anywhere.
        widths = (step << shift for shift in range(30) for step in (2, 3))
        most = bins.shape[1] // 2 if bins.wraps else bins.shape[1]
        self._bandwidths = [h for h in widths if _NARROWEST[bins.dims] <= h <= most]
        # The line's window is wider still, so that no row is on its edge. A circle has no room.
        self._widest = most if bins.wraps else 3 * self._bandwidths[-1] // 2
        self.top = len(self._bandwidths) - 1
        self.line = Rung((self.top + 1,) * bins.dims, 1)
        self._made: dict[Rung, Candidate] = {}

    def candidate(self, rung: Rung) -> Candidate:
        if rung not in self._made:
            widths = [*self._bandwidths, self._widest]
            bandwidth = tuple(widths[step] for step in rung.steps)
            nodes = 2 * _NARROWEST[len(bandwidth)]
            factor = [1 << max((h // nodes).bit_length() - 1, 0) for h in bandwidth]
            arrays = self._arrays.coarsened(factor)
            arrays = arrays.truncated(rung.degree) if rung.degree < self.degree else arrays
            fit = fit_at(arrays, BIWEIGHT, rung.degree, bandwidth)
            support = (
                np.ones_like(fit.weights["weight"]) if rung == self.line else self._support(fit)
            )
            self._made[rung] = Candidate(fit, bandwidth, support)
        return self._made[rung]

    def _support(self, fit: LocalFit) -> Floats:
        arrays, constant, counts = fit.arrays, fit.terms[0], self._counts
        for axis, factor in enumerate(arrays.factor):
            counts = np.add.reduceat(counts, np.arange(0, counts.shape[axis], factor), axis)
        tensor = counts.reshape(*(n for count in counts.shape[:-1] for n in (count, 1, 1)), -1)
        rows = fit.sums(tensor, 0)[constant]
        for_each_term = rows / len(fit.terms) / BIWEIGHT(np.zeros(1)) ** arrays.dims
        # At an end or beside a gap the rows lie to one side, and are worth far fewer.
        effective = runs.ratio(np.ones(1), fit.variance())
        return np.asarray(np.clip(np.minimum(for_each_term, effective) / self._enough - 0.5, 0, 1))


def faded(candidates: Sequence[Candidate], values: Callable[[Candidate], Floats]) -> Floats:
    """By candidate and node, its values with the next wider one's where it lacks support."""
    blended = np.array([values(candidate) for candidate in candidates])
    for k in reversed(range(len(candidates) - 1)):
        blended[k] += (1 - candidates[k].support) * blended[k + 1]
    return blended


def handed_on(candidates: Sequence[Candidate], weights: Floats) -> Floats:
    """Each candidate's weight, plus what the narrower ones could not support."""
    offered = weights.copy()
    for k in range(len(candidates) - 1):
        offered[k + 1] += (1 - candidates[k].support) * offered[k]
    return offered


@cache
def _stencil(factor: int, h: int, power: int) -> Floats:
    """share · v ** power, for the coarse node on either side of each of `factor` fine ones."""
    u = np.arange(factor) / factor
    return np.array([(1 - u) * (u * factor / h) ** power, u * ((u - 1) * factor / h) ** power])
