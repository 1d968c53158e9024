"""Wald's test that a term has no effect, with the fit's own robust covariance V.

    T = Σ w z²,    z = (C V Cᵀ)^-½ C θ,    T / Σ w · (η - k + 1) / η ~ F(k, η - k + 1)

For a factor or a line, C holds the differences between its columns. For a curve, it holds the
directions in which V is largest over the rows, as many as the curve has degrees of freedom (Wood,
2013). The last has a fraction for its weight w, and k = (Σ w)² / Σ w². η is the degrees of freedom
of V, as in Hotelling's test. With one contrast this is the t test, so it agrees with the interval.

For a curve, V allows for the bias of smoothing, which offsets the rows' having chosen λ. But a
cycle with no effect shrinks to nothing, where that allowance would make its test too cautious.
"""

import math

import numpy as np

from gpasql._additive.inference.coefficient_covariance import CentredFit
from gpasql._additive.inference.term_result import TermTest, error_df
from gpasql._additive.solving.newton import Solution
from gpasql._additive.terms.design import PlacedBlock
from gpasql._core.arrays import Bools, Floats
from gpasql._smooth.f_distribution import f_tail

# Contrasts that are more alike than this cannot be told apart.
_LEAST_EIGENVALUE = 1e-10
# With fewer clusters than this for each of its directions, a curve's test would lose its power.
_CLUSTERS_PER_DIRECTION = 3


def term_test(
    number: int, solution: Solution, estimates: CentredFit, is_thin: Bools, clusters: int
) -> TermTest:
    """The curves of a factor's levels are tested together. Thin columns have no known error."""
    blocks = solution.problem.design.blocks_of(number)
    most = clusters / _CLUSTERS_PER_DIRECTION / len(blocks) if clusters else math.inf
    each = [
        _directions(placed, solution, estimates, most)
        if placed.block.roughness
        else _differences(placed, solution.problem.free, is_thin)
        for placed in blocks
    ]
    contrasts, weights = map(np.concatenate, zip(*each, strict=True))
    is_smooth = any(placed.block.roughness for placed in blocks)
    covariance = (
        contrasts @ (estimates.for_tests if is_smooth else estimates.covariance) @ contrasts.T
    )
    if not (len(weights) and (np.diag(covariance) > 0).all()):
        return TermTest()
    se = np.sqrt(np.diag(covariance))
    values, turn = np.linalg.eigh(covariance / np.outer(se, se))
    df = float(weights.sum() ** 2 / (weights @ weights))
    eta = error_df(solution.sums.totals.rows, solution.step.edf, clusters)
    if values[0] < _LEAST_EIGENVALUE or (clusters and eta < df):
        return TermTest()
    z = turn / np.sqrt(values) @ turn.T @ (contrasts @ estimates.coefficients / se)
    # Clusters estimate all of V, while small levels of independent rows share one variance.
    denominator = eta - df + 1 if clusters else eta
    statistic = float(weights @ z**2 / weights.sum()) * denominator / eta
    return TermTest(df, statistic, f_tail(statistic, df, denominator))


def _directions(
    placed: PlacedBlock, solution: Solution, estimates: CentredFit, most: float
) -> tuple[Floats, Floats]:
    """A curve's C and w, with at most so many directions."""
    columns = placed.columns
    root = np.sqrt(np.maximum(solution.sums.information[0, columns], 0))
    values, turn = np.linalg.eigh(estimates.for_tests[columns, columns] * np.outer(root, root))
    fewest = 1 if len(placed.block.unpenalised) else 2  # a line, or else a sine and a cosine
    rank = max(min(float(estimates.test_edf[columns].sum()), most), fewest)
    count = min(math.ceil(rank), int((values > _LEAST_EIGENVALUE * values[-1]).sum()))
    contrasts = np.zeros((count, len(estimates.edf)))
    contrasts[:, columns] = turn.T[::-1][:count] * root
    return contrasts, np.minimum(rank - np.arange(count), 1)


def _differences(placed: PlacedBlock, free: Bools, is_thin: Bools) -> tuple[Floats, Floats]:
    """C and w, between the columns that have an estimate and an error."""
    columns = np.r_[placed.columns]
    known = columns[(free[columns] | (columns == columns[0])) & ~is_thin[columns]]
    contrasts = np.zeros((len(known[1:]), len(free)))
    contrasts[np.arange(len(contrasts)), known[1:]] = 1
    contrasts[:, known[:1]] = -1
    return contrasts, np.ones(len(contrasts))
