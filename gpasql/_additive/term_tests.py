"""Wald's test that a term has no effect, with the fit's own robust covariance V.

    T = Σ w z²,    z = (C V Cᵀ)^-½ C θ,    T / Σ w · (η - k + 1) / η ~ F(k, η - k + 1)

For a factor, C holds the differences between its levels. For a curve, it holds the directions in
which V is largest over the rows, as many as the curve has degrees of freedom (Wood, 2013). The last
has a fraction for its weight w, and k = (Σ w)² / Σ w². η says how well V is known, as in
Hotelling's test: it follows from the rows behind each column, and is less than any clusters.

V allows for the bias of smoothing, which offsets the rows' having chosen λ. But a cycle with no
effect shrinks to nothing, where that allowance would make its test too cautious, so it has none.
"""

import math
from typing import NamedTuple

import numpy as np

from gpasql._additive.newton import Solution
from gpasql._additive.terms import CurveTerm, DesignTerm, LineTerm
from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats
from gpasql._smooth.f_distribution import f_tail

# Contrasts that are more alike than this cannot be told apart.
_LEAST_EIGENVALUE = 1e-10
# With fewer clusters than this for each of its directions, a curve's test would lose its power.
_CLUSTERS_PER_DIRECTION = 3


class TermTest(NamedTuple):
    """All are None if the rows cannot test the term."""

    df: float | None = None
    statistic: float | None = None
    p: float | None = None


class Columns(NamedTuple):
    """By column of the design: its rows, and whether it is a level with no known error."""

    rows: Floats
    is_thin: Bools


def term_test(
    parts: list[tuple[DesignTerm, slice]], solution: Solution, known: Columns, clusters: int
) -> TermTest:
    """Several parts are the curves of a factor's levels, which are tested together."""
    most = clusters / _CLUSTERS_PER_DIRECTION / len(parts) if clusters else math.inf
    each = [_contrasts(term, columns, solution, known, most) for term, columns in parts]
    contrasts, weights = map(np.concatenate, zip(*each, strict=True))
    covariance = contrasts @ solution.for_tests @ contrasts.T
    if not (len(weights) and (np.diag(covariance) > 0).all()):
        return TermTest()
    se = np.sqrt(np.diag(covariance))
    values, turn = np.linalg.eigh(covariance / np.outer(se, se))
    df = float(weights.sum() ** 2 / (weights @ weights))
    eta = min(_eta_of_rows(parts, solution, known, df), clusters - 1 if clusters else math.inf)
    if values[0] < _LEAST_EIGENVALUE or eta < df:
        return TermTest()
    z = turn / np.sqrt(values) @ turn.T @ (contrasts @ solution.coefficients / se)
    statistic = float(weights @ z**2 / weights.sum()) * (eta - df + 1) / eta
    return TermTest(df, statistic, f_tail(statistic, df, eta - df + 1))


def _contrasts(
    term: DesignTerm, columns: slice, solution: Solution, known: Columns, most: float
) -> tuple[Floats, Floats]:
    """C, over all columns, and w. A curve gets at most so many directions."""
    if isinstance(term, CurveTerm):
        root = np.sqrt(solution.weight[columns])
        values, turn = np.linalg.eigh(solution.for_tests[columns, columns] * np.outer(root, root))
        fewest = 2 if term.variable.period else 1  # a sine and a cosine, or else a line
        rank = max(min(float(solution.test_freedom[columns].sum()), most), fewest)
        count = min(math.ceil(rank), int((values > _LEAST_EIGENVALUE * values[-1]).sum()))
        of_term, weights = turn.T[::-1][:count] * root, np.minimum(rank - np.arange(count), 1)
    elif isinstance(term, LineTerm):
        of_term, weights = np.ones((1, 1)), np.ones(1)
    else:
        has_estimate = solution.free[columns] | (np.arange(term.size) == 0)
        levels = np.eye(term.size)[has_estimate & ~known.is_thin[columns]]
        of_term = levels[1:] - levels[:1]
        weights = np.ones(len(of_term))
    return np.pad(of_term, [(0, 0), (columns.start, len(solution.free) - columns.stop)]), weights


def _eta_of_rows(
    parts: list[tuple[DesignTerm, slice]], solution: Solution, known: Columns, df: float
) -> float:
    """k (k + 1) / (2 Σ h²), where h is a row's leverage on the term."""
    total = known.rows[0]
    columns = np.concatenate([np.arange(each.start, each.stop) for _, each in parts])
    rows = np.full(1, total) if isinstance(parts[0][0], LineTerm) else known.rows[columns]
    shares = runs.ratio(solution.freedom[columns], solution.freedom[columns].sum(keepdims=True))
    squares = df**2 * (shares**2 / np.maximum(rows, 1)).sum()
    return float(min(df * (df + 1) / max(2 * squares, 1e-300), total - solution.freedom.sum()))
