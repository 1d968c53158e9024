"""The error of a level that has seen few events, under a link.

Its few residuals say little of its noise, and with no event at all they say that there is none. So
the variance of its mean η is at least that of a Poisson count with the mean m = Σ W / φ:

    Var η >= min(1 / m, (log(U / m) / 1.96)²)

U is the exact upper 97.5% limit of that count, which is 3.69 if it is 0. The band then reaches it.
"""

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.newton import Solution
from gpasql._additive.terms import DesignTerm, FactorTerm, raising, term_columns
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._smooth.bands import critical_value

_FEW_EVENTS = 10


def with_floors(terms: list[DesignTerm], sample: Sample, solution: Solution) -> Solution:
    covariance, gram = solution.covariance.copy(), None
    for term, columns in zip(terms, term_columns(terms), strict=True):
        events = solution.weight[columns] / solution.noise
        rare = np.flatnonzero((events > 0) & (events < _FEW_EVENTS))
        if not (isinstance(term, FactorTerm) and len(rare)):
            continue
        if gram is None:
            gram = sample.design.gram(solution.row_weights * sample.stands_for)
        for level in rare.tolist():
            column = columns.start + level
            mean_row = gram[column] / gram[column, column]
            shortfall = _least_variance(events[level]) - mean_row @ covariance @ mean_row
            moved, direction = raising(columns, level)
            covariance[np.ix_(moved, moved)] += max(shortfall, 0) * np.outer(direction, direction)
    return solution._replace(covariance=covariance)


def _least_variance(events: Floats) -> float:
    z, shape = critical_value(0.95), events + 1
    upper = shape * (1 - 1 / (9 * shape) + z / (3 * np.sqrt(shape))) ** 3  # Wilson and Hilferty
    return float(min(runs.ratio(np.ones(()), events), (np.log(upper / events) / z) ** 2))
