"""From an additive model's solution to its centred terms.

    mⱼ ← mⱼ - mean(mⱼ),    α ← α + Σⱼ mean(mⱼ),    Var θₖ += ((θₖ₋₁ - 2 θₖ + θₖ₊₁) / 12)²

A term's partial residuals are mⱼ + Σ r / Σ W in each bin. It *matters* by its standard deviation
over the rows, on the link's scale.
"""

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.newton import Solution
from gpasql._additive.terms import CurveTerm, Entries, Term, blocks, column_sums, product
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve

# Partial residuals are shown in about this many bins.
_BINS = 32
# A local linear fit with Epanechnikov's kernel spends this many degrees of freedom on a bandwidth.
_FREEDOM_PER_BANDWIDTH = 0.75


def centred(terms: list[Term], sample: Sample, found: Solution) -> Solution:
    """With each curve's mean moved into the intercept."""
    weights = sample.weight * sample.stands_for
    means, matrix = sample.design.sums(weights) / weights.sum(), np.eye(sample.design.size)
    for term, block in zip(terms, blocks(terms), strict=True):
        if isinstance(term, CurveTerm):
            matrix[block, block] -= means[block]
            matrix[0, block] = means[block]
    covariance = matrix @ found.covariance @ matrix.T
    return found._replace(
        coefficients=matrix @ found.coefficients, covariance=covariance / 2 + covariance.T / 2
    )


def with_interpolation_error(terms: list[Term], sample: Sample, found: Solution) -> Solution:
    """A grid's straight pieces miss a bend. That counts where rows lie to both sides of a node."""
    allowance = np.zeros(len(found.coefficients))
    for term, block, entries in zip(terms, blocks(terms), sample.design.entries[1:], strict=True):
        if isinstance(term, CurveTerm):
            has_rows = np.bincount(entries.first, minlength=term.intervals) > 0
            misses = np.diff(found.coefficients[block], 2) / 12 * (has_rows[1:] & has_rows[:-1])
            allowance[block] = np.pad(misses**2, 1)
    return found._replace(covariance=found.covariance + np.diag(allowance))


def spread(entries: Entries, coefficients: Floats, sample: Sample) -> float:
    effects, weights = product(entries, coefficients), sample.weight * sample.stands_for
    deviations = effects - np.average(effects, weights=weights)
    return float(np.sqrt(np.average(deviations**2, weights=weights)))


def as_curve(
    term: CurveTerm, block: slice, entries: Entries, sample: Sample, found: Solution, rows: int
) -> Curve:
    """Its bandwidth is that of a local line with as many degrees of freedom."""
    x, estimate = term.warp.spaced(term.low, term.high, term.size), found.coefficients[block]
    length = np.ptp(term.warp(x[[0, -1]]))
    h = _FREEDOM_PER_BANDWIDTH * length / max(found.freedom[block].sum(), 1) * term.warp.stretch(x)
    counts, weight = column_sums(entries, sample.stands_for, term.size), found.weight[block]

    part = np.arange(term.size) // max(1, term.size // _BINS)
    sums = (weight, weight * x, weight * estimate + found.score[block], counts)
    total, place, partial, count = (runs.total(part, own) for own in sums)
    shown = (count >= 1) & (total > 0)
    means = np.column_stack(
        [place[shown] / total[shown], partial[shown] / total[shown], count[shown]]
    )
    se = np.sqrt(np.abs(np.diag(found.covariance)[block]))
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
        means=means,
        spans=np.column_stack(
            [x[:-1], x[1:], runs.total(entries.first, sample.stands_for, term.intervals)]
        ),
    )
