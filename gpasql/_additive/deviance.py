"""The share of deviance that an additive model explains:  1 - Σ w d(y, μ) / Σ w d(y, μ₀).

μ₀ has an intercept alone. The sums are those of the fit's sample, so the share has a standard error
unless that holds every row.
"""

from typing import NamedTuple

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.links import IDENTITY, Link
from gpasql._core.arrays import Floats
from gpasql._predict.in_numpy import NUMPY


class Explained(NamedTuple):
    share: float
    se: float


def explained(sample: Sample, link: Link, coefficients: Floats) -> Explained | None:
    """None if y is constant, or if counted rows hide their deviance behind a mean and an sd."""
    y, weights = sample.y, sample.weight * sample.stands_for
    is_binary = link.domain == (0, 1) and sample.is_binary
    if sample.spread.any() and not (link is IDENTITY or is_binary):
        return None

    def deviance(mean: Floats) -> Floats:
        if is_binary:
            return y * link.deviance(np.ones(1), mean) + (1 - y) * link.deviance(np.zeros(1), mean)
        return link.deviance(y, mean) + sample.spread

    fitted = weights * deviance(
        link.mean(NUMPY, sample.design.times(coefficients)) * sample.exposure
    )
    null = weights * deviance(sample.exposure * (weights @ y) / (weights @ sample.exposure))
    if not (np.ptp(y) or sample.spread.any()) or not null.sum() > 0:
        return None
    left = fitted.sum() / null.sum()
    variance = (1 - 1 / sample.rarity) @ (fitted - left * null) ** 2
    return Explained(float(1 - left), float(np.sqrt(variance) / null.sum()))
