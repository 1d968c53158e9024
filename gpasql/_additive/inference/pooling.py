"""The variance of an estimate that rests on few rows, such as that of a small level.

If y is skewed or its events are rare, most of the variance comes from a few large residuals. A
level that misses those by chance has both a low mean and a small sandwich, and would seem
significant. So a variance that is below the usual one is raised towards it:

    variance = own + exp(-n / (8 (κ - 1))) (usual - own)

n is the number of rows behind the estimate, and κ the residuals' kurtosis, so that (κ - 1) / n is
the relative variance of `own`. With enough rows to tell the two apart, nothing changes.
"""

import numpy as np

from gpasql._additive.scans.row_sums import RowSums
from gpasql._additive.solving.newton import Solution
from gpasql._additive.solving.noise import prior_noise
from gpasql._core import runs
from gpasql._core.arrays import Floats

_ROWS_PER_KURTOSIS = 8
# That of the normal law. A few rows always seem to have less.
_LEAST_KURTOSIS = 3
# A few skewed rows may have a mean that is this many times too low.
_LOW_BY_CHANCE = 4
# A rise by under this share of the usual variance is not worth its time.
_NEGLIGIBLE = 1e-4


def shortfall(solution: Solution, own: Floats, unit_covariance: Floats) -> Floats:
    """What to add to a covariance whose diagonal is `own`, given the one that φ = 1 would give."""
    sums, unit_variance = solution.sums, np.diag(unit_covariance)
    # An estimate has all its column's rows behind it only if no other term shares them.
    rows = runs.ratio(sums.rows, sums.information[0] * unit_variance, np.inf)
    share = np.exp(-np.maximum(rows - 1, 0) / (_ROWS_PER_KURTOSIS * (_kurtosis(solution) - 1)))
    usual = _usual(solution)
    rise = share * np.maximum(usual - runs.ratio(own, unit_variance), 0)

    # The other coefficients move with each of these, as far as they are correlated. So columns that
    # are correlated share one rise between them.
    raised = np.flatnonzero(rise > _NEGLIGIBLE * usual)
    carried = unit_covariance[:, raised] / np.sqrt(unit_variance[raised])
    correlation = carried[raised] / np.sqrt(unit_variance[raised])[:, None]
    own_part = rise[raised] / (correlation**2 @ rise[raised]) * rise[raised]
    return np.asarray(carried * own_part @ carried.T)


def noise_by_column(sums: RowSums, noise: float) -> Floats:
    """φ. It is less in rows of small weight, unless weights are precisions; take the lesser."""
    mean_weight = runs.ratio(sums.weighted_information, sums.information[0])
    return np.asarray(noise * np.clip(mean_weight / mean_weight[0], 0, 1))


def _usual(solution: Solution) -> Floats:
    """By column, φ. Under the log, the variance may rise as the square of the mean, so φ may be as
    much less where the mean is low."""
    sums, usual = solution.sums, noise_by_column(solution.sums, solution.noise)
    if solution.problem.link.domain != (0, np.inf):
        return usual
    information = sums.information[0]
    mean = runs.ratio(information, sums.weight)
    for columns in solution.problem.design.columns:
        typical = mean[columns] @ information[columns] / information[0]
        share = np.maximum(
            _LOW_BY_CHANCE * mean[columns] / typical, prior_noise(sums) / solution.noise
        )
        usual[columns] *= np.minimum(share, 1)
    return usual


def _kurtosis(solution: Solution) -> Floats:
    """By column. That of zeros and ones follows from their mean."""
    sums, design = solution.sums, solution.problem.design
    of_terms = [term.kurtosis for term in sums.terms]
    kurtosis = np.repeat([min(of_terms), *of_terms], [1, *(term.size for term in design.terms)])
    if not sums.totals.not_binary and 0 < sums.totals.y < sums.weight[0]:
        # Events count as often as they occur, however small their weights.
        rate, weighted = sums.totals.plain_y / sums.totals.rows, sums.totals.y / sums.weight[0]
        commoner = max(rate * (1 - rate) / (weighted * (1 - weighted)), 1)
        variance = runs.ratio(sums.information[0], sums.weight) * commoner
        kurtosis = np.maximum(kurtosis, runs.ratio(np.ones(1), variance) - 3)
    return np.asarray(np.maximum(kurtosis, _LEAST_KURTOSIS))
