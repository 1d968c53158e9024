"""From an additive model's solution to its centred terms.

    mⱼ ← mⱼ - mean(mⱼ),    α ← α + Σⱼ mean(mⱼ),    Var θₖ += ((θₖ₋₁ - 2 θₖ + θₖ₊₁) / 12)²

A term's partial residuals are mⱼ + Σ r / Σ W in each bin. It *matters* by its standard deviation
over the rows, on the link's scale.
"""

import itertools
from dataclasses import replace

import numpy as np

from gpasql._additive.curve_check import CurveCheck
from gpasql._additive.design import Sample, TermMatrix
from gpasql._additive.newton import Solution
from gpasql._additive.terms import (
    STEPS,
    CurveTerm,
    DesignTerm,
    column_sums,
    raising,
    term_columns,
)
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, ClusterScores, Curve, Dots, PointMasses
from gpasql._sums.histogram import FEW_VALUES

# Partial residuals get this many bins for each degree of freedom, within these numbers.
_BINS_PER_FREEDOM, _FEWEST_BINS, _MOST_BINS = 2, 32, 512
# A local linear fit with Epanechnikov's kernel spends this many degrees of freedom on a bandwidth.
_FREEDOM_PER_BANDWIDTH = 0.75


def centred(terms: list[DesignTerm], sample: Sample, solution: Solution) -> Solution:
    """With each curve's mean moved into the intercept, or into the level that it is for."""
    sums, every = sample.gram[0], term_columns(terms)
    factors = {term.column: columns for term, columns in zip(terms, every, strict=True)}

    def moved(by_column: Floats) -> Floats:
        result = by_column.copy()
        for term, columns in zip(terms, every, strict=True):
            if not isinstance(term, CurveTerm):
                continue
            mean = sums[columns] @ by_column[columns] / sums[columns].sum()
            result[columns] -= mean
            if term.within:
                raised, by = raising(factors[term.within.factor.column], term.within.number)
                result[raised] += np.multiply.outer(by, mean)
            else:
                result[0] += mean
        return result

    covariance, for_tests = (moved(moved(v).T) for v in (solution.covariance, solution.for_tests))
    return solution._replace(
        coefficients=moved(solution.coefficients),
        covariance=covariance / 2 + covariance.T / 2,
        for_tests=for_tests,
    )


def with_allowances(
    terms: list[DesignTerm], solution: Solution, checks: dict[int, CurveCheck]
) -> Solution:
    """For the bends that a grid's straight pieces miss, and any detail that its check found."""
    covariance = solution.covariance.copy()
    for number, check in checks.items():
        term, columns = terms[number], term_columns(terms)[number]
        # Two straight pieces can pass through any two values between their ends.
        between = check.place[np.abs(check.place - np.rint(check.place)) > 1e-6]
        values = np.bincount(between.astype(np.int64), minlength=term.size - 1)
        can_miss = (np.minimum(values[1:], values[:-1]) > 0) & (values[1:] + values[:-1] > 2)
        bends = np.diff(solution.coefficients[columns], 2) / 12 * can_miss
        missed = np.sqrt(check.missed)
        covariance[columns, columns] += np.diag(np.pad(bends**2, 1)) + np.outer(missed, missed)
    return solution._replace(covariance=covariance)


def spread(terms: list[TermMatrix], sample: Sample, solution: Solution) -> float:
    """Of the sum of some terms."""
    effects = sum(term.times(solution.coefficients) for term in terms)
    weights = sample.weight * sample.stands_for
    deviations = effects - np.average(effects, weights=weights)
    return float(np.sqrt(np.average(deviations**2, weights=weights)))


def with_shared_errors(
    curves: list[Curve], columns: list[slice], covariance: Floats
) -> list[Curve]:
    """Gives the levels' curves what `compare` needs: at each x, a root of their covariance.

    Its columns are independent sources of error, as clusters are.
    """

    def scores(x: Floats) -> list[ClusterScores]:
        shares = [_shares(curve, x) for curve in curves]
        matrices = np.empty((len(x), len(curves), len(curves)))
        for (a, one), (b, other) in itertools.product(enumerate(columns), repeat=2):
            matrices[:, a, b] = ((shares[a] @ covariance[one, other]) * shares[b]).sum(axis=1)
        values, turn = np.linalg.eigh(matrices)
        root = turn * np.sqrt(np.maximum(values, 0))[:, None] @ turn.transpose(0, 2, 1)
        variance = (root**2).sum(axis=2, keepdims=True)
        directions = runs.ratio(root, np.sqrt(variance))
        return [ClusterScores(x, variance[:, k, 0], directions[:, k]) for k in range(len(curves))]

    on_grid = scores(max(curves, key=lambda curve: curve.points).axes()[0])
    tied = np.unique(np.concatenate([curve.masses.x for curve in curves]))
    at_values = scores(tied) if len(tied) else [None] * len(curves)
    return [
        replace(curve, cluster_scores=smooth, mass_scores=exact)
        for curve, smooth, exact in zip(curves, on_grid, at_values, strict=True)
    ]


def _shares(curve: Curve, x: Floats) -> Floats:
    """By x and node, the weights of interpolation."""
    nodes, warp = np.arange(curve.points), curve.warp(0)
    t = np.interp(warp(x), warp(curve.axes()[0]), nodes)
    return np.asarray(np.maximum(1 - np.abs(t[:, None] - nodes), 0))


def as_curve(
    terms: list[DesignTerm],
    number: int,
    sample: Sample,
    solution: Solution,
    check: CurveCheck,
) -> Curve:
    """Its bandwidth is that of a local line with as many degrees of freedom."""
    term, columns = terms[number], term_columns(terms)[number]
    assert isinstance(term, CurveTerm)
    matrix = sample.design.terms[number]
    x, estimate = term.warp.spaced(term.low, term.high, term.size), solution.coefficients[columns]
    length = np.ptp(term.warp(x[[0, -1]]))
    h = (
        _FREEDOM_PER_BANDWIDTH
        * length
        / max(solution.freedom[columns].sum(), 1)
        * term.warp.stretch(x)
    )
    entries, rows_by_key = matrix.by_key, matrix.key_totals(sample.stands_for)
    counts = column_sums(entries, rows_by_key, term.size)
    # The rows of other levels have no share in any column.
    by_interval = runs.total(entries.first, rows_by_key * sum(entries.values), term.intervals)
    se = np.sqrt(np.abs(np.diag(solution.covariance)[columns]))
    return Curve(
        low=(term.low,),
        high=(term.high,),
        intervals=(term.intervals,),
        bandwidth=(float(h[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]),),
        rows=round(counts.sum()),
        beyond=0,
        error=None,
        values={"estimate": estimate, "se": se, "weight": counts, "bandwidth": h},
        scores=np.empty((0, 2)),
        warps=(term.warp,) if term.warp.scale else (),
        dots=_dots(term, check, estimate, solution.freedom[columns].sum()),
        masses=_at_values(term, check, estimate, solution.covariance[columns, columns]),
        bars=Bars(x[:-1], x[1:], by_interval),
    )


def _dots(term: CurveTerm, check: CurveCheck, estimate: Floats, freedom: float) -> Dots:
    """In bins that are fine enough to show the curve's turns, or the detail that it has missed."""
    count = np.clip(_BINS_PER_FREEDOM * freedom, _FEWEST_BINS, _MOST_BINS)
    count = _MOST_BINS if check.verdict.needs_refining else int(count)
    part = np.minimum(check.place / term.intervals * count, count - 1).astype(np.int64)
    on_curve = np.interp(check.place, np.arange(term.size), estimate)
    x, weight = term.axis.place(check.place * STEPS, 0), check.weight
    sums = (weight, weight * x, weight * on_curve + check.residual, check.rows)
    total, place, partial, rows = (runs.total(part, by_step) for by_step in sums)
    shown = total > 0
    return Dots(place[shown] / total[shown], partial[shown] / total[shown], rows[shown])


def _at_values(
    term: CurveTerm, check: CurveCheck, estimate: Floats, covariance: Floats
) -> PointMasses:
    """The curve at each of a few values. The errors of the nodes beside one overstate its own."""
    is_on_grid = term.has_node_for_each_value and term.intervals > 1
    if is_on_grid or not 0 < len(term.values) <= FEW_VALUES:
        return PointMasses.none()
    t, nodes = term.axis.measure(term.values, 0) / STEPS, np.arange(term.size)
    shares = np.maximum(1 - np.abs(t[:, None] - nodes), 0)
    se = np.sqrt(np.abs(((shares @ covariance) * shares).sum(axis=1)))
    rows = np.interp(t, check.place, check.rows)
    return PointMasses.finished(term.values, shares @ estimate, se, rows)
