"""From an additive model's solution to its centred terms.

    mⱼ ← mⱼ - mean(mⱼ),    α ← α + Σⱼ mean(mⱼ),    Var θₖ += ((θₖ₋₁ - 2 θₖ + θₖ₊₁) / 12)²

A term's partial residuals are mⱼ + Σ r / Σ W in each bin. It *matters* by its standard deviation
over the rows, on the link's scale.
"""

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.newton import Solution
from gpasql._additive.terms import (
    CurveTerm,
    DesignTerm,
    Entries,
    column_sums,
    product,
    term_columns,
)
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, Curve, Dots

# Partial residuals are shown in about this many bins.
_BINS = 32
# A local linear fit with Epanechnikov's kernel spends this many degrees of freedom on a bandwidth.
_FREEDOM_PER_BANDWIDTH = 0.75


def centred(terms: list[DesignTerm], sample: Sample, solution: Solution) -> Solution:
    """With each curve's mean moved into the intercept."""
    weights = sample.weight * sample.stands_for
    means, matrix = sample.design.sums(weights) / weights.sum(), np.eye(sample.design.size)
    for term, columns in zip(terms, term_columns(terms), strict=True):
        if isinstance(term, CurveTerm):
            matrix[columns, columns] -= means[columns]
            matrix[0, columns] = means[columns]
    covariance = matrix @ solution.covariance @ matrix.T
    return solution._replace(
        coefficients=matrix @ solution.coefficients, covariance=covariance / 2 + covariance.T / 2
    )


def with_interpolation_error(
    terms: list[DesignTerm], sample: Sample, solution: Solution
) -> Solution:
    """A grid's straight pieces miss a bend. That counts where rows lie to both sides of a node."""
    allowance = np.zeros(len(solution.coefficients))
    for term, columns, entries in zip(
        terms, term_columns(terms), sample.design.entries[1:], strict=True
    ):
        if isinstance(term, CurveTerm):
            has_rows = np.bincount(entries.first, minlength=term.intervals) > 0
            misses = (
                np.diff(solution.coefficients[columns], 2) / 12 * (has_rows[1:] & has_rows[:-1])
            )
            allowance[columns] = np.pad(misses**2, 1)
    return solution._replace(covariance=solution.covariance + np.diag(allowance))


def spread(entries: Entries, coefficients: Floats, sample: Sample) -> float:
    effects, weights = product(entries, coefficients), sample.weight * sample.stands_for
    deviations = effects - np.average(effects, weights=weights)
    return float(np.sqrt(np.average(deviations**2, weights=weights)))


def as_curve(
    term: CurveTerm, columns: slice, entries: Entries, sample: Sample, solution: Solution, rows: int
) -> Curve:
    """Its bandwidth is that of a local line with as many degrees of freedom."""
    x, estimate = term.warp.spaced(term.low, term.high, term.size), solution.coefficients[columns]
    length = np.ptp(term.warp(x[[0, -1]]))
    h = (
        _FREEDOM_PER_BANDWIDTH
        * length
        / max(solution.freedom[columns].sum(), 1)
        * term.warp.stretch(x)
    )
    counts, weight = column_sums(entries, sample.stands_for, term.size), solution.weight[columns]

    part = np.arange(term.size) // max(1, term.size // _BINS)
    sums = (weight, weight * x, weight * estimate + solution.score[columns], counts)
    total, place, partial, count = (runs.total(part, by_node) for by_node in sums)
    shown = (count >= 1) & (total > 0)
    dots = Dots(place[shown] / total[shown], partial[shown] / total[shown], count[shown])
    se = np.sqrt(np.abs(np.diag(solution.covariance)[columns]))
    return Curve(
        low=(term.low,),
        high=(term.high,),
        intervals=(term.intervals,),
        bandwidth=(float(h[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]),),
        rows=rows,
        beyond=0,
        error=None,
        values={"estimate": estimate, "se": se, "weight": counts, "bandwidth": h},
        scores=np.empty((0, 2)),
        warps=(term.warp,) if term.warp.scale else (),
        dots=dots,
        bars=Bars(x[:-1], x[1:], runs.total(entries.first, sample.stands_for, term.intervals)),
    )
