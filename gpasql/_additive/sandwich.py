"""The meat of an additive model's sandwich, and the noise that it implies for each curve.

    M = Xᵀ diag(r² + φ W h) X,    φⱼ = tr(Pⱼ A⁻¹ M A⁻¹) / tr(Pⱼ A⁻¹ H A⁻¹)

h is a row's leverage, so φ W h puts back the noise that the fit has absorbed. With clusters, the
squares are those of each fold's Xᵀ r. Otherwise they come from the sample, raked to the exact Σ r²
of every term's bins.
"""

from typing import NamedTuple

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.reml import Roughness
from gpasql._additive.residual_sums import Scores
from gpasql._additive.terms import FactorTerm, LineTerm, Term
from gpasql._core import runs
from gpasql._core.arrays import Floats

# Twice through the terms brings every margin to within a fraction of a percent.
_RAKES = 2
# A curve whose rows happen to have no noise is still taken to have this share of the usual.
_LEAST_NOISE = 1e-3


class Fit(NamedTuple):
    """W and r at each row of the sample, φ, and the degrees of freedom used."""

    weights: Floats
    residuals: Floats
    noise: float
    freedom: float


def meat(terms: list[Term], sample: Sample, fit: Fit, scores: Scores) -> Floats:
    absorbed = fit.noise * fit.weights * sample.stands_for * _leverage(terms, sample, fit)
    if scores.folds is None:
        return sample.design.gram(_raked_squares(terms, sample, fit, scores) + absorbed)
    by_fold, weight, _ = scores.folds
    centred = by_fold - np.outer(weight / weight.sum(), by_fold.sum(axis=0))
    correction = len(weight) / max(len(weight) - 1, 1)
    return np.asarray(centred.T @ centred * correction + sample.design.gram(absorbed))


def noise_by_curve(
    curves: list[Roughness], inverse: Floats, meat: Floats, information: Floats, usual: float
) -> Floats:
    """φⱼ, which uneven noise and clusters both move away from the usual φ."""
    found = []
    for curve in curves:
        own = inverse[:, curve.columns]
        seen, expected = (((own.T @ m @ own) * curve.matrix).sum() for m in (meat, information))
        found.append(max(seen / expected, _LEAST_NOISE * usual) if expected > 0 else usual)
    return np.array(found)


def _raked_squares(terms: list[Term], sample: Sample, fit: Fit, scores: Scores) -> Floats:
    # A thin sample's own squares are too few to trust where events are rare or tails are heavy.
    share = 1 / sample.stands_for
    squares = (share * fit.residuals**2 + (1 - share) * fit.noise * fit.weights) / share
    each = zip(terms, sample.design.entries[1:], strict=True)
    bins = [entries.first for term, entries in each if not isinstance(term, LineTerm)]
    for _ in range(_RAKES):
        for own, exact in zip(bins, scores.squares, strict=True):
            squares *= runs.ratio(exact, runs.total(own, squares, len(exact)))[own]
    return np.asarray(squares)


def _leverage(terms: list[Term], sample: Sample, fit: Fit) -> Floats:
    """A row's share of each of its levels, plus an even share of the other degrees of freedom."""
    leverage, weights = np.zeros(len(sample.y)), fit.weights * sample.stands_for
    for term, (level, _) in zip(terms, sample.design.entries[1:], strict=True):
        if isinstance(term, FactorTerm):
            leverage += runs.ratio(fit.weights, runs.total(level, weights)[level])
    others = max(fit.freedom - float(leverage @ sample.stands_for), 0)
    return np.asarray(np.minimum(leverage + others / sample.stands_for.sum(), 1))
