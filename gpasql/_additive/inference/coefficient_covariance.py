"""The covariance of an additive model's coefficients, with each block centred.

    Var θ = A⁻¹ (M + ¼ Σⱼ φⱼ Pⱼ) A⁻¹

M is the sandwich's meat. φⱼ Pⱼ is the squared bias of smoothing if the curve is as rough in every
detail as its penalty supposes, while a smooth curve has next to none. To this are added the choice
of each λ (`reml.py`), and what the estimates that rest on few rows lack (`pooling.py`). With a
quarter of the bias, a 95% band then covers about 93% of a sharp peak, and 97% of a sine.
"""

from typing import NamedTuple

import numpy as np

from gpasql._additive.inference import pooling
from gpasql._additive.solving import reml
from gpasql._additive.solving.newton import Solution
from gpasql._additive.solving.noise import meat, prior_noise
from gpasql._additive.terms.links import IDENTITY
from gpasql._core.arrays import Floats
from gpasql._smooth.sandwich import sandwich

_SHARE_OF_BIAS = 0.25


class CentredFit(NamedTuple):
    """Arrays run over all columns."""

    coefficients: Floats
    covariance: Floats
    #: The covariance for a curve's test. It takes each λ as known, and has the whole allowance for
    #: bias, but none for a curve that can shrink to nothing.
    for_tests: Floats
    #: Each column's degrees of freedom, and its part in tr(2 F - F²), where F = A⁻¹ H.
    edf: Floats
    test_edf: Floats


def estimates_of(solution: Solution) -> CentredFit:
    problem, sums, step = solution.problem, solution.sums, solution.step
    design, free = problem.design, problem.free
    inverse = problem.padded(step.inverse)
    influence = inverse @ sums.information
    # How each coefficient follows from Xᵀ r. Until the end they are centred under W, so that the
    # error of a level with little information does not pass for that of the others.
    weights = design.centred(inverse, sums.information[0])

    of_rows = sandwich(weights, meat(sums, step.edf))
    under_even_noise = design.centred(influence, sums.information[0]) @ weights.T
    known = of_rows + pooling.shortfall(solution, np.diag(of_rows), under_even_noise)
    weights = weights[:, free]
    if problem.link is not IDENTITY:
        known += sandwich(weights, prior_noise(sums) * problem.scaled_prior(sums))

    covariance, for_tests = known.copy(), known
    for number, (placed, penalty) in enumerate(
        zip(problem.penalised, problem.penalties, strict=True)
    ):
        smoothness, noise = step.after.smoothness[number], solution.noises[number]
        of_bias = weights[:, penalty.span] @ penalty.bends.T * np.sqrt(smoothness * noise)
        bias = of_bias @ of_bias.T
        covariance += _SHARE_OF_BIAS * bias
        if len(placed.block.unpenalised):
            for_tests += bias

        rows = sums.rows[placed.columns].sum() * solution.noise / noise
        if problem.link is not IDENTITY:  # a unit of η is a large effect, however rare the events
            rows = min(rows, sums.information[0, placed.columns].sum() / noise)
        theta = solution.coefficients[free]
        root = reml.smoothness_error(penalty, smoothness, step.inverse, theta, noise, rows)
        of_choice = weights[:, penalty.span] @ root
        covariance += of_choice @ of_choice.T

    edf = np.diag(influence).copy()
    test_edf = 2 * edf - (influence * influence.T).sum(axis=1)
    coefficients = design.centred(solution.coefficients, sums.weight)
    covariance, for_tests = (
        design.centred(design.centred(each, sums.weight).T, sums.weight)
        for each in (covariance, for_tests)
    )
    return CentredFit(coefficients, covariance, for_tests, edf, test_edf)
