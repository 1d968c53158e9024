"""An additive model  g(E y) = X θ,  by Newton's method.

    θ ← θ + A⁻¹ (Xᵀ r - P θ),    A = H + P,    H = Xᵀ W X,    r = w (y - μ),    W = w dμ/dη
    Var θ = A⁻¹ (M + φ P) A⁻¹

P holds the curves' penalties, φ P allows for the bias of smoothing, and M is the meat of
`sandwich.py`. Only Xᵀ r decides where the steps end, so that alone is summed over all rows,
by each term's own bins. H comes from a sample, whose error only slows the steps. Where some bins
have few of its rows, it is raked to their exact Σ W.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpasql._additive import sandwich
from gpasql._additive.design import Sample
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.reml import Roughness, best_smoothness, doubt, penalty
from gpasql._additive.residual_sums import ResidualSums
from gpasql._additive.terms import CurveTerm, DesignTerm, LineTerm, term_columns
from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError
from gpasql._predict.in_numpy import NUMPY
from gpasql._smooth.linalg import inverted

# The steps on the sample and the scans over all rows, at most; and those that may change λ.
_MOST_STEPS, _MOST_PASSES, _CHOOSING = 60, 20, 12
# Under a link, a step that moves some row's η by more than this may overshoot, and is tried first.
_SAFE_STEP = 1.0
# Steps end once their expected error is under this share of a standard error: overall, and by bin.
_CLOSE, _CLOSE_ANYWHERE = 0.1, 0.3
# Chance never misjudges a bin by this factor, but a W of nearly 0 could.
_MOST_RAKED = 8
# A change in φ by under this share hardly moves λ.
_SLIGHT = 0.2
# Under a link, the prior variances that keep separation finite: of a level or line, and of a node.
_PRIOR, _NODE_PRIOR = 1e2, 1e4


class Solution(NamedTuple):
    """Arrays run over all columns. Those that are not `free` are 0, and have no variance."""

    free: Bools
    coefficients: Floats
    covariance: Floats
    #: The covariance for tests. It takes each λ as known, and allows for no bias in a cycle.
    for_tests: Floats
    #: Each column's degrees of freedom.
    freedom: Floats
    #: Its part in tr(2 F - F²), where F = A⁻¹ H. That is the rank of a curve's test.
    test_freedom: Floats
    #: Each column's Σ W x.
    weight: Floats
    #: At each row of the sample: W, and how much of r the step after the last scan took up.
    row_weights: Floats
    last_change: Floats
    #: φ, and Pearson's estimate of it, in which every row counts alike.
    noise: float
    dispersion: float
    last: ResidualSums
    passes: int


class Newton:
    """Holds θ, each curve's λ, and W, r and H on the sample. `free` marks the columns to fit."""

    def __init__(self, terms: list[DesignTerm], sample: Sample, link: Link, free: Bools) -> None:
        self._terms, self._sample, self._link, self._free = terms, sample, link, free
        self._design, self._rows = sample.design, float(sample.stands_for.sum())
        self._counted = sample.weight * sample.stands_for
        self._is_binary = link.domain == (0, 1) and sample.is_binary
        #: The rows that each stands for in H.
        self._stands_for = sample.stands_for
        self._theta = np.zeros(self._design.size)
        mean = (self._counted @ sample.y) / (self._counted @ sample.exposure)
        if mean in link.domain:  # a sample may lack the rare events that the whole has
            mean = abs(mean - 1 / self._rows)
        self._theta[0] = link.apply(mean)
        self._weights, self._residuals = self._at_sample()
        self._information = self._of_free(sample.gram) if link is IDENTITY else self._gram()
        #: The H in the latest A. Under a link, a step changes H.
        self._before_step = self._information

        number, weight = np.cumsum(free) - 1, float(self._information[0, 0])
        self._curves, starts = list[Roughness](), []
        by_column = self._design.sums(self._weights * sample.stands_for)
        for term, columns in zip(terms, term_columns(terms), strict=True):
            if isinstance(term, CurveTerm) and term.intervals > 1:
                first, wraps = number[columns.start + 1], bool(term.variable.period)
                of_term = float(by_column[columns].sum()) if term.within else weight
                self._curves.append(Roughness.of(first, term.intervals, wraps, of_term, term.df))
                # A search that starts smooth could not reach the detail that a curve has missed.
                rough, about_five_degrees = 1 / term.intervals, term.intervals**3 / 1e4
                starts.append(of_term * (rough if term.is_refined else about_five_degrees))
        self._smoothness = np.array(starts)
        #: By curve, the φ at which its λ has settled.
        self._settled_at = np.full(len(starts), np.nan)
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
            if scores.weights:
                self._rake(scores.weights)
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
        sample = self._sample
        for done in range(_MOST_STEPS):
            residuals = self._residuals * sample.stands_for
            squares = sample.squares(self._residuals) @ (sample.stands_for * sample.rarity)
            noise = self._noise(float(squares), (sample.stands_for / sample.rarity).sum())
            each = np.full(len(self._curves), noise)
            step, inverse = self._step(self._design.sums(residuals), each, done < _CHOOSING)
            if step @ self._information @ step < noise * _CLOSE**2 * self._freedom:
                break
        return inverse

    def _rake(self, exact: list[Floats]) -> None:
        """A level's sampled rows could stand for half of its own, and its steps would diverge."""
        weights = self._weights * self._sample.stands_for
        factors = runs.ratio(self._sample.raked(weights, exact), weights, 1.0)
        self._stands_for = self._sample.stands_for * np.clip(factors, 1 / _MOST_RAKED, _MOST_RAKED)
        self._information = self._gram()

    def _is_last(self, step: Floats, inverse: Floats, noise: float) -> bool:
        """A step errs as the sample's H does; and under a link, by half its square."""
        sample = self._sample
        weights = self._weights * sample.stands_for
        # Row by row: the variance of the sample's estimate of H times the step, and that of Xᵀ r.
        error = (weights * self._design.times(self._whole(step))) ** 2 * (1 - 1 / sample.rarity)
        overall = error.sum() / weights.sum() / noise
        in_worst_bin = max(
            runs.ratio(term.felt(error), noise * term.felt(weights)).max()
            for term in self._design.terms
        )
        from_link = (step**2 / 2) ** 2 / (noise * np.diag(inverse)) * (self._link is not IDENTITY)
        return bool(max(overall, from_link.max()) < _CLOSE**2 and in_worst_bin < _CLOSE_ANYWHERE**2)

    def _at_sample(self, eta: Floats | None = None) -> tuple[Floats, Floats]:
        """W and r, by default at θ."""
        sample, eta = self._sample, self._design.times(self._theta) if eta is None else eta
        mean = self._link.mean(NUMPY, eta) * sample.exposure
        return sample.weight * self._link.slope(mean), sample.weight * (sample.y - mean)

    def _gram(self) -> Floats:
        return self._of_free(self._design.gram(self._weights * self._stands_for))

    def _of_free(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self._free, self._free)]

    def _noise(self, squares: float, rows: float) -> float:
        """φ, as Σ r² / Σ W. Zeros and ones have at least their binomial variance."""
        weight, sample = float(self._information[0, 0]), self._sample
        noise = squares / weight * rows / max(rows - self._freedom, 1)
        if self._is_binary:
            # On the sample alone, a row's noise counts for all that it stands for.
            counted = sample.weight * sample.rarity if rows < self._rows else sample.weight
            noise = max(noise, np.average(counted, weights=sample.stands_for * self._weights))
        return float(max(noise, self._least_noise))

    def _prior_precision(self) -> Floats:
        if self._link is IDENTITY:
            return np.zeros_like(self._information)
        matrix = np.zeros((self._design.size,) * 2)
        for term, columns in zip(self._terms, term_columns(self._terms), strict=True):
            about_mean = np.eye(term.size) - (not isinstance(term, LineTerm)) / term.size
            matrix[columns, columns] = about_mean / (
                _NODE_PRIOR if isinstance(term, CurveTerm) else _PRIOR
            )
        # Scaled by the noise at the start, it is as weak in any units of y or of the weights.
        unit = (
            self._sample.squares(self._residuals) @ self._sample.stands_for
        ) / self._information[0, 0]
        return np.asarray(self._of_free(matrix) * unit)

    def _penalty(self) -> Floats:
        return self._prior + penalty(len(self._prior), self._curves, self._smoothness)

    def _step(self, score: Floats, noise: Floats, is_choosing: bool) -> tuple[Floats, Floats]:
        """Choose λ and move θ. Gives the whole step, and A⁻¹."""
        score, theta = score[self._free], self._theta[self._free]
        theta[0] = 0  # the intercept has no penalty, and may dwarf the rest
        if is_choosing:
            self._choose_smoothness(self._information @ theta + score, noise)
        bending = self._penalty()
        inverse, gradient = inverted(self._information + bending), score - bending @ theta
        self._before_step = self._information
        self._freedom = float((inverse * self._information).sum())
        step = inverse @ gradient
        moved = self._whole(step)
        if self._link is not IDENTITY:
            moved *= self._safe_share(step, float(step @ gradient), bending)
        self._theta = self._theta + moved
        self._weights, self._residuals = self._at_sample()
        if self._link is not IDENTITY:
            self._information = self._gram()
        return step, inverse

    def _choose_smoothness(self, target: Floats, noise: Floats) -> None:
        """A search for a fine curve's λ takes long, so it is not repeated for a slight change."""
        is_fine = np.array([c.is_fine and not c.held_to for c in self._curves], dtype=np.bool_)
        is_kept = is_fine & (np.abs(noise / self._settled_at - 1) < _SLIGHT)
        known, before = self._information + self._prior, self._smoothness
        self._smoothness = best_smoothness(known, target, self._curves, before, noise, is_kept)
        is_settled = self._link is IDENTITY or np.abs(np.log(self._smoothness / before)) < 0.5
        self._settled_at = np.where(is_settled & ~is_kept, noise, self._settled_at)

    def _safe_share(self, step: Floats, first_slope: float, bending: Floats) -> float:
        """How much of a step is sure to raise the likelihood, whose slope only falls along it."""
        sample, change = self._sample, self._design.times(self._whole(step))
        eta, longest = self._design.times(self._theta), np.abs(change).max()

        def slope(share: float) -> float:
            lost = self._residuals - self._at_sample(eta + share * change)[1]
            by_rows = (sample.stands_for * change) @ lost
            return float(first_slope - by_rows - share * step @ bending @ step)

        share = 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            while share * longest > _SAFE_STEP and not slope(share / 2) + slope(share) >= 0:
                share /= 2
        return share

    def _solution(
        self,
        scores: ResidualSums,
        step: Floats,
        inverse: Floats,
        meat: Floats,
        noise: Floats,
        passes: int,
    ) -> Solution:
        usual = self._noise(scores.total_squares, self._rows)
        is_cycle = np.array([curve.wraps for curve in self._curves], dtype=np.bool_)

        def bias(chosen: Bools) -> Floats:
            return penalty(len(step), self._curves, self._smoothness * noise * chosen)

        for_tests = inverse @ (meat + usual * self._prior + bias(~is_cycle)) @ inverse
        of_free = for_tests + (inverse @ bias(is_cycle) @ inverse if is_cycle.any() else 0)
        for curve, smoothness, of_curve in zip(self._curves, self._smoothness, noise, strict=True):
            of_free += doubt(curve, smoothness, inverse, self._theta[self._free], of_curve)
        covariances = np.zeros((2, self._design.size, self._design.size))
        for whole, part in zip(covariances, (of_free, for_tests), strict=True):
            whole[np.ix_(self._free, self._free)] = part
        influence = inverse @ self._before_step
        raking = self._stands_for / self._sample.stands_for
        return Solution(
            free=self._free,
            coefficients=self._theta,
            covariance=covariances[0],
            for_tests=covariances[1],
            freedom=self._whole(np.diag(influence)),
            test_freedom=self._whole(
                2 * np.diag(influence) - (influence * influence.T).sum(axis=1)
            ),
            weight=self._design.sums(self._weights * self._stands_for),
            row_weights=self._weights,
            last_change=self._weights * self._design.times(self._whole(step)) * raking,
            noise=usual,
            dispersion=scores.pearson / max(self._rows - self._freedom, 1),
            last=scores,
            passes=passes,
        )

    def _whole(self, free: Floats) -> Floats:
        whole = np.zeros(self._design.size)
        whole[self._free] = free
        return whole
