"""Checks each curve of an additive model against the rows, and gives more intervals where needed.

The test is that of `lack_of_fit.py`, on the residuals that the last scan summed by each curve's
steps. What a curve still misses at its finest is added to its variance.
"""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._additive.covariance import numbers_kept
from gpasql._additive.design import Sample
from gpasql._additive.newton import Solution
from gpasql._additive.terms import MOST_INTERVALS, CurveTerm, DesignTerm, term_columns
from gpasql._core import limits, runs
from gpasql._core.arrays import Floats
from gpasql._smooth.lack_of_fit import Background, ResidualBins, Verdict, lack_of_fit

# A curve that spends this share of its intervals as degrees of freedom is held back by them.
_HELD_BACK = 0.8
# One that spends this share follows some of the detail, and needs fewer new intervals at a time.
_FOLLOWING = 0.25
# A cycle gets this many intervals. With under the fewest, no curve can follow it.
_PER_CYCLE, _FEWEST_PER_CYCLE = 8, 3
# Time grows as the cube of the intervals, so only a cycle gets more than this many.
_MOST_WITH_NO_CYCLE = 1024
# More intervals may not raise a curve's variance beyond this, by making it like another term.
_MOST_INFLATION = 25
# Where events are rare, residuals still count as if they had this share of the usual variance.
_LEAST_VARIANCE = 0.1
# A miss gets no warning if it is under this share of both the noise's variance and η's spread.
_SLIGHT = 0.01


class CurveCheck(NamedTuple):
    verdict: Verdict
    #: By node, the variance of the missed detail on the link's scale.
    missed: Floats
    #: The intervals that might follow it, or 0 if none would.
    wanted: int
    #: The curve's variance, over what its degrees of freedom would give it beside no other term.
    inflation: float
    #: By step with rows: its place in intervals, its rows, and Σ W and Σ r.
    place: Floats
    rows: Floats
    weight: Floats
    residual: Floats

    def waived(self) -> Self:
        return self._replace(verdict=Verdict.FITS, missed=0 * self.missed)


def checked(terms: list[DesignTerm], sample: Sample, solution: Solution) -> dict[int, CurveCheck]:
    """By the number of each term that is a curve."""
    curves = [number for number, term in enumerate(terms) if isinstance(term, CurveTerm)]
    eta_variance = float(sample.design.times(solution.coefficients).var())
    return {number: _checked(terms, number, sample, solution, eta_variance) for number in curves}


def _checked(
    terms: list[DesignTerm], number: int, sample: Sample, solution: Solution, eta_variance: float
) -> CurveCheck:
    term, columns = terms[number], term_columns(terms)[number]
    assert isinstance(term, CurveTerm)
    key, sums, squares = solution.last.by_step[number]
    (interval, _, bin_of), matrix = term.entries(key), sample.design.terms[number]
    by_bin = matrix.bin_totals(sample.stands_for)

    def by_step(values: Floats) -> Floats:
        return matrix.key_totals(values * sample.stands_for)[key]

    def usual(values: Floats) -> Floats:
        """By step, the mean over the rows of its bin."""
        total = matrix.bin_totals(values * sample.stands_for)
        return runs.ratio(total, by_bin, total.sum() / by_bin.sum())[bin_of]

    # The scan came before Newton's last step, which the sample makes up for.
    rows = np.maximum(matrix.key_totals(sample.stands_for)[key], 1)
    has_rows = sums != 0
    share = runs.ratio(has_rows * 1.0, has_rows.sum(axis=1, keepdims=True) * 1.0)
    sums = sums - share * by_step(solution.last_change)[:, None]

    weight, variance = usual(solution.row_weights), usual(solution.row_weights * sample.weight)
    scale = np.sqrt(np.maximum(variance, _LEAST_VARIANCE * np.average(variance, weights=rows)))
    nearest = np.rint(term.place(key)).astype(np.int64)
    freedom = solution.freedom[columns]
    leverage = freedom[nearest] * rows / runs.total(nearest, rows)[nearest]
    bins = ResidualBins(
        0 * key, term.place(key), rows, sums / scale[:, None], squares / scale**2, leverage
    )

    spent = freedom.sum() / len(np.unique(interval))
    y_variance = eta_variance * np.average((weight / scale) ** 2, weights=rows)
    known = Background(
        np.array([y_variance]),
        is_held_back=np.array([spent > _HELD_BACK]),
        is_tied=np.array([term.is_tied]),
        curves=len(solution.last.by_step),
    )
    misfit = lack_of_fit(bins, known)

    verdict, missed = misfit.verdicts[0], np.average(misfit.missed, weights=rows)
    is_slight = missed < _SLIGHT * min(bins.squares.sum() / rows.sum(), _SLIGHT * y_variance)
    on_link = misfit.missed * runs.ratio(scale, weight) ** 2
    cycles = misfit.cycles[0] * term.intervals / max(np.ptp(term.place(key)), 1)
    wanted = min(term.intervals * (2 if spent > _FOLLOWING else 4), _MOST_WITH_NO_CYCLE)
    if cycles:  # a curve that bends at every node misses a cycle of its own making
        wanted = 2 * term.intervals if spent > _HELD_BACK else max(wanted, _PER_CYCLE * cycles)
    summed_variance = np.diag(solution.covariance)[columns][nearest] * weight @ rows
    return CurveCheck(
        verdict=min(verdict, Verdict.MISSES_LOCALLY) if is_slight else verdict,
        missed=np.interp(np.arange(term.size), term.place(key), on_link),
        wanted=int(wanted) if _FEWEST_PER_CYCLE * cycles <= MOST_INTERVALS else 0,
        inflation=runs.ratio(summed_variance, solution.noise * (1 + freedom.sum(keepdims=True)))[0],
        place=term.place(key),
        rows=rows,
        weight=weight * rows,
        residual=sums.sum(axis=1),
    )


def finer_curves(
    terms: list[DesignTerm], checks: dict[int, CurveCheck], drawn: pl.DataFrame, settled: set[int]
) -> dict[int, CurveTerm]:
    """The curves that fail, and can have more intervals, with those. `settled` ones stay."""
    finer: dict[int, CurveTerm] = {}
    sizes = [term.size for term in terms]
    for number, check in checks.items():
        term = terms[number]
        assert isinstance(term, CurveTerm)
        most = _affordable(sizes, number)
        if number in settled or term.df or not check.verdict.needs_refining:
            continue
        if better := term.refined(check.wanted, most, term.x_of(drawn)):
            finer[number], sizes[number] = better, better.size
    # What a cycle misses also shows along the time that it is a cycle of. So cycles go first.
    cyclic = {number: term for number, term in finer.items() if term.variable.period}
    return cyclic or finer


def confuses_curves(after: dict[int, CurveCheck], before: dict[int, CurveCheck]) -> bool:
    return any(
        check.inflation > max(_MOST_INFLATION, 2 * before[number].inflation)
        for number, check in after.items()
    )


def _affordable(sizes: list[int], number: int) -> int:
    """The most intervals for one term, beside the others as they are."""
    others = sizes[:number] + sizes[number + 1 :]
    by_covariance = (limits.ADDITIVE_COVARIANCE - numbers_kept(others or [0])) // (sum(others) + 3)
    return min(MOST_INTERVALS, by_covariance - 1, limits.ADDITIVE_COLUMNS - sum(others) - 1)
