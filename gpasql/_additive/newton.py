"""An additive model  g(E y) = X θ,  by Newton's method.

    θ ← θ + A⁻¹ (Xᵀ r - P θ),    A = H + P,    H = Xᵀ W X,    r = w (y - μ),    W = w dμ/dη
    Var θ = A⁻¹ (M + φ P) A⁻¹

P holds the curves' penalties, φ P allows for the bias of smoothing, and M is the meat of
`additive_errors.py`. Only Xᵀ r decides where the steps end, so that alone is summed over all rows,
by each term's own bins. H comes from a sample, whose error only slows the steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpasql._additive import sandwich
from gpasql._additive.design import Sample
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.reml import Roughness, best_smoothness, penalty
from gpasql._additive.residual_sums import ResidualSums
from gpasql._additive.terms import CurveTerm, DesignTerm, LineTerm
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError
from gpasql._predict.in_numpy import NUMPY
from gpasql._smooth.linalg import inverted

# The steps on the sample and the scans over all rows, at most; and those that may change λ.
_MOST_STEPS, _MOST_PASSES, _CHOOSING = 60, 20, 12
# Under a link, no step moves a row's η by more than this, since dμ/dη would change too much.
_LONGEST_STEP = 3.0
# Steps end once they leave less than this share of a standard error.
_CLOSE = 0.1
# Under a link, the prior variances that keep separation finite: of a level or line, and of a node.
_PRIOR, _NODE_PRIOR = 1e2, 1e4


class Solution(NamedTuple):
    """Arrays run over all columns. Those that are fixed at 0 have no variance."""

    coefficients: Floats
    covariance: Floats
    #: Each column's degrees of freedom.
    freedom: Floats
    #: Xᵀ r at the solution, and each column's Σ W x.
    score: Floats
    weight: Floats
    dispersion: float
    last: ResidualSums
    passes: int


class Newton:
    """Holds θ, each curve's λ, and W, r and H on the sample. `free` marks the columns to fit."""

    def __init__(self, terms: list[DesignTerm], sample: Sample, link: Link, free: Bools) -> None:
        self._terms, self._sample, self._link, self._free = terms, sample, link, free
        self._design, self._rows = sample.design, float(sample.stands_for.sum())
        self._counted = sample.weight * sample.stands_for
        self._theta = np.zeros(self._design.size)
        mean = (self._counted @ sample.y) / (self._counted @ sample.exposure)
        if mean in link.domain:  # a sample may lack the rare events that the whole has
            mean = abs(mean - 1 / self._rows)
        self._theta[0] = link.apply(mean)
        self._weights, self._residuals = self._at_sample()
        self._information = self._gram(self._weights * sample.stands_for)

        number, weight = np.cumsum(free) - 1, float(self._information[0, 0])
        self._curves = [
            Roughness.of(
                number[columns.start + 1], term.intervals, bool(term.variable.period), weight
            )
            for term, columns in zip(terms, self._design.term_columns[1:], strict=True)
            if isinstance(term, CurveTerm)
        ]
        # About five degrees of freedom each.
        self._smoothness = np.array([weight * len(c.columns) ** 3 / 1e4 for c in self._curves])
        self._prior = self._prior_precision()
        self._freedom = 1.0
        # The φ of a fit that is exact but for rounding.
        self._least_noise = (
            1e-20 * float((self._counted * sample.y**2) @ sample.weight) / weight + 1e-300
        )

    def solve(self, scan: Callable[[Floats], ResidualSums], is_clustered: bool) -> Solution:
        """Fit the sample, and then correct that fit with `scan`, which sums over all rows."""
        inverse = self._fit_the_sample()
        for passes in range(1, _MOST_PASSES + 1):
            scores = scan(self._theta)
            noise = self._noise(scores.total_squares, self._rows)
            fit = sandwich.SampleFit(self._weights, self._residuals, noise, self._freedom)
            meat = self._of_free(sandwich.meat(self._terms, self._sample, fit, scores))
            each = sandwich.noise_by_curve(self._curves, inverse, meat, self._information, noise)
            step, inverse = self._step(scores.score, each, passes <= _CHOOSING // 2)
            # The noise of clusters shows only once a fit has allowed for it.
            if self._is_last(step, inverse, noise) and (passes > 1 or not is_clustered):
                return self._solution(scores, step, inverse, meat, each, passes)
        raise GpaError(
            f"The fit did not converge in {_MOST_PASSES} passes. Some covariates may separate y, "
            "or nearly repeat each other: leave one out, or merge rare levels."
        )

    def _fit_the_sample(self) -> Floats:
        """Gives A⁻¹."""
        for done in range(_MOST_STEPS):
            residuals = self._residuals * self._sample.stands_for
            noise = self._noise(float(residuals @ residuals), len(residuals))
            each = np.full(len(self._curves), noise)
            step, inverse = self._step(self._design.sums(residuals), each, done < _CHOOSING)
            if step @ self._information @ step < noise * _CLOSE**2 * self._freedom:
                break
        return inverse

    def _is_last(self, step: Floats, inverse: Floats, noise: float) -> bool:
        """A step errs as H does, by the sample's size; and under a link, by half its square."""
        unseen = 1 - self._rows / (self._sample.stands_for**2).sum()
        from_sample = step @ self._information @ step / noise * unseen / len(self._sample.y)
        from_link = (step**2 / 2) ** 2 / (noise * np.diag(inverse)) * (self._link is not IDENTITY)
        return bool(max(from_sample, from_link.max()) < _CLOSE**2)

    def _at_sample(self) -> tuple[Floats, Floats]:
        """W and r."""
        sample = self._sample
        mean = self._link.mean(NUMPY, self._design.times(self._theta)) * sample.exposure
        return sample.weight * self._link.slope(mean), sample.weight * (sample.y - mean)

    def _gram(self, weights: Floats) -> Floats:
        return self._of_free(self._design.gram(weights))

    def _of_free(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self._free, self._free)]

    def _noise(self, squares: float, rows: float) -> float:
        """φ, by Pearson's rule. Zeros and ones have at least their binomial variance."""
        weight, sample = float(self._information[0, 0]), self._sample
        noise = squares / weight * rows / max(rows - self._freedom, 1)
        if self._link.domain == (0, 1) and np.isin(sample.y, (0, 1)).all():
            # On the sample alone, a row's noise counts for all that it stands for.
            counted = self._counted if rows < self._rows else sample.weight
            noise = max(noise, np.average(counted, weights=sample.stands_for * self._weights))
        return float(max(noise, self._least_noise))

    def _prior_precision(self) -> Floats:
        matrix = np.zeros((self._design.size,) * 2)
        for term, columns in zip(self._terms, self._design.term_columns[1:], strict=True):
            about_mean = np.eye(term.size) - (not isinstance(term, LineTerm)) / term.size
            matrix[columns, columns] = about_mean / (
                _NODE_PRIOR if isinstance(term, CurveTerm) else _PRIOR
            )
        # Scaled by the noise at the start, it is as weak in any units of y or of the weights.
        unit = (self._residuals**2 @ self._sample.stands_for) / self._information[0, 0]
        return np.asarray(self._of_free(matrix) * unit * (self._link is not IDENTITY))

    def _penalty(self) -> Floats:
        return self._prior + penalty(len(self._prior), self._curves, self._smoothness)

    def _step(self, score: Floats, noise: Floats, is_choosing: bool) -> tuple[Floats, Floats]:
        """Choose λ and move θ. Gives the whole step, and A⁻¹."""
        score, theta = score[self._free], self._theta[self._free]
        theta[0] = 0  # the intercept has no penalty, and may dwarf the rest
        if is_choosing:
            target, known = self._information @ theta + score, self._information + self._prior
            self._smoothness = best_smoothness(known, target, self._curves, self._smoothness, noise)
        inverse = inverted(self._information + self._penalty())
        self._freedom = float((inverse * self._information).sum())
        step = inverse @ (score - self._penalty() @ theta)
        moved = self._whole(step)
        if self._link is not IDENTITY:
            moved /= max(1, np.abs(self._design.times(moved)).max() / _LONGEST_STEP)
        self._theta = self._theta + moved
        self._weights, self._residuals = self._at_sample()
        if self._link is not IDENTITY:
            self._information = self._gram(self._weights * self._sample.stands_for)
        return step, inverse

    def _solution(
        self,
        scores: ResidualSums,
        step: Floats,
        inverse: Floats,
        meat: Floats,
        noise: Floats,
        passes: int,
    ) -> Solution:
        dispersion = self._noise(scores.total_squares, self._rows)
        bias = dispersion * self._prior + penalty(len(step), self._curves, self._smoothness * noise)
        covariance = np.zeros((self._design.size,) * 2)
        covariance[np.ix_(self._free, self._free)] = inverse @ (meat + bias) @ inverse
        weights = self._weights * self._sample.stands_for
        return Solution(
            coefficients=self._theta,
            covariance=covariance,
            freedom=self._whole((inverse * self._information).sum(axis=1)),
            score=scores.score - self._design.sums(weights * self._design.times(self._whole(step))),
            weight=self._design.sums(weights),
            dispersion=dispersion,
            last=scores,
            passes=passes,
        )

    def _whole(self, free: Floats) -> Floats:
        whole = np.zeros(self._design.size)
        whole[self._free] = free
        return whole
