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
from gpasql._additive.residual_sums import ResidualSums
from gpasql._additive.terms import DesignTerm, FactorTerm
from gpasql._core import runs
from gpasql._core.arrays import Floats

# A curve whose rows happen to have no noise is still taken to have this share of the usual.
_LEAST_NOISE = 1e-3


class SampleFit(NamedTuple):
    """W and r at each row of the sample, φ, and the degrees of freedom used."""

    weights: Floats
    residuals: Floats
    noise: float
    freedom: float


def meat(terms: list[DesignTerm], sample: Sample, fit: SampleFit, scores: ResidualSums) -> Floats:
    absorbed = fit.noise * fit.weights * sample.stands_for * _leverage(terms, sample, fit)
    if scores.folds is None:
        return sample.design.gram(_raked_squares(sample, fit, scores) + absorbed)
    by_fold, weight, _ = scores.folds
    centred = by_fold - np.outer(weight / weight.sum(), by_fold.sum(axis=0))
    correction = len(weight) / max(len(weight) - 1, 1)
    return np.asarray(centred.T @ centred * correction + sample.design.gram(absorbed))


def noise_by_curve(
    curves: list[Roughness], inverse: Floats, meat: Floats, information: Floats, usual: float
) -> Floats:
    """φⱼ, which uneven noise and clusters both move away from the usual φ."""
    noises = []
    for curve in curves:
        of_curve = inverse[:, curve.span]
        seen, expected = (
            ((of_curve.T @ m @ of_curve) * curve.matrix).sum() for m in (meat, information)
        )
        noises.append(max(seen / expected, _LEAST_NOISE * usual) if expected > 0 else usual)
    return np.array(noises)


def _raked_squares(sample: Sample, fit: SampleFit, scores: ResidualSums) -> Floats:
    # A thin sample's own squares are too few to trust where events are rare or tails are heavy.
    share, expected = 1 / sample.rarity, fit.noise * fit.weights
    squares = (share * sample.squares(fit.residuals) + (1 - share) * expected) * sample.stands_for
    return sample.raked(squares, scores.squares)


def _leverage(terms: list[DesignTerm], sample: Sample, fit: SampleFit) -> Floats:
    """A row's share of each of its levels, plus an even share of the other degrees of freedom."""
    leverage, weights = np.zeros(len(sample.y)), fit.weights * sample.stands_for
    for term, matrix in zip(terms, sample.design.terms, strict=True):
        if isinstance(term, FactorTerm):
            leverage += runs.ratio(fit.weights, matrix.at_rows(matrix.bin_totals(weights)))
    others = max(fit.freedom - float(leverage @ sample.stands_for), 0)
    return np.asarray(np.minimum(leverage + others / sample.stands_for.sum(), 1))
