"""Checks each curve of an additive model against the rows, and gives more intervals where needed.

The test is that of `lack_of_fit.py`, on the residuals that the last scan summed by each curve's
slots. What a curve still misses at its finest is added to its variance, as are the bends that its
straight pieces cut:

    Var θₖ += ((θₖ₋₁ - 2 θₖ + θₖ₊₁) / 12)²
"""

from typing import NamedTuple, Self

import numpy as np

from gpasql._additive.inference.coefficient_covariance import CentredFit
from gpasql._additive.solving.newton import Solution
from gpasql._additive.terms.curve_grid import MOST_INTERVALS, CurveGrid
from gpasql._additive.terms.curve_term import CurveTerm
from gpasql._additive.terms.design import PlacedBlock
from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._smooth.lack_of_fit import Background, ResidualBins, Verdict, lack_of_fit

# A curve that spends this share of its intervals as degrees of freedom is held back by them.
_HELD_BACK = 0.8
# One that spends this share follows some of the detail, and needs fewer new intervals at a time.
_FOLLOWING = 0.25
# A cycle gets this many intervals. With under the fewest, no curve can follow it.
_PER_CYCLE, _FEWEST_PER_CYCLE = 8, 3
# Time grows as the cube of the intervals, so only a cycle gets more than this many.
_MOST_WITH_NO_CYCLE = 1024
# Where events are rare, residuals still count as if they had this share of the usual variance.
_LEAST_VARIANCE = 0.1
# A miss gets no warning if it is under this share of both the noise's variance and η's spread.
_SLIGHT = 0.01


class Slots(NamedTuple):
    """Along one curve, the slots that have rows."""

    #: The mean place of those, in intervals, and how many there are.
    place: Floats
    rows: Floats
    #: Σ W, Σ w W and Σ r², and Σ r by fold.
    information: Floats
    weighted_information: Floats
    squares: Floats
    residuals: Floats


class CurveCheck(NamedTuple):
    term: CurveTerm
    placed: PlacedBlock
    slots: Slots
    verdict: Verdict
    #: By node, the variance of the missed detail on the link's scale.
    missed: Floats
    #: The intervals that might follow it, or 0 if none would.
    wanted: int
    #: The curve's variance, over what its degrees of freedom would give it beside no other term.
    inflation: float

    @property
    def grid(self) -> CurveGrid:
        return self.term.grids[self.placed.number]

    def waived(self) -> Self:
        return self._replace(verdict=Verdict.FITS, missed=0 * self.missed)


def checked(solution: Solution, estimates: CentredFit) -> list[CurveCheck]:
    """One for each curve."""
    design, information = solution.problem.design, solution.sums.information
    effects = np.append(0, estimates.coefficients[1:])
    moments = information @ effects / information[0, 0]
    eta_variance = max(float(effects @ moments - moments[0] ** 2), 0.0)
    curves = [
        (term, placed)
        for placed in design.blocks
        if isinstance(term := design.terms[placed.term], CurveTerm)
    ]
    return [_checked(*curve, solution, estimates, eta_variance, len(curves)) for curve in curves]


def _slots(term: CurveTerm, placed: PlacedBlock, solution: Solution) -> Slots:
    """With the residuals as they are after Newton's last step."""
    sums, grid = solution.sums.terms[placed.term], term.grids[placed.number]
    first, last = term.first_bins[placed.number : placed.number + 2] * term.slots_per_bin
    number = np.flatnonzero(sums.rows[first:last] > 0)
    slot = first + number
    place = number // term.slots_per_bin + sums.mean_value[slot]
    place = np.clip(place, number / term.slots_per_bin, (number + 1) / term.slots_per_bin)

    # The step moved η by the curve's own change, and by that of the others in each node's rows.
    information, change, own = solution.sums.information, solution.step.change, placed.columns
    by_others = information[own] @ change - information[own, own] @ change[own]
    at_nodes = change[own] + runs.ratio(by_others, information[0, own])
    taken_up = sums.information[slot] * grid.interpolated(at_nodes, place)
    has_rows = (sums.residuals[slot] != 0) * 1.0
    share = runs.ratio(has_rows, has_rows.sum(axis=1, keepdims=True))
    return Slots(
        place,
        sums.rows[slot],
        sums.information[slot],
        sums.weighted_information[slot],
        sums.squares[slot],
        sums.residuals[slot] - share * taken_up[:, None],
    )


def _checked(
    term: CurveTerm,
    placed: PlacedBlock,
    solution: Solution,
    estimates: CentredFit,
    eta_variance: float,
    curves: int,
) -> CurveCheck:
    grid, slots = term.grids[placed.number], _slots(term, placed, solution)
    place, rows = slots.place, slots.rows
    interval = np.minimum(place.astype(np.int64), grid.intervals - 1)
    nearest = np.rint(place).astype(np.int64) % grid.size
    neighbours: Ints = nearest if grid.has_node_for_each_value else interval

    def usual(totals: Floats) -> Floats:
        """By slot, the mean over its own rows and their neighbours."""
        return runs.total(neighbours, totals)[neighbours] / runs.total(neighbours, rows)[neighbours]

    weight, variance = usual(slots.information), usual(slots.weighted_information)
    least = _LEAST_VARIANCE * np.average(variance, weights=rows)
    scale = np.sqrt(np.maximum(variance, max(least, 1e-300)))
    edf = estimates.edf[placed.columns]
    leverage = edf[nearest] * rows / runs.total(nearest, rows)[nearest]
    residuals, squares = slots.residuals / scale[:, None], slots.squares / scale**2
    bins = ResidualBins(0 * interval, place, rows, residuals, squares, leverage)

    spent = edf.sum() / len(np.unique(interval))
    y_variance = eta_variance * np.average((weight / scale) ** 2, weights=rows)
    slots_of_values = np.unique(np.floor(grid.place(grid.values) * term.slots_per_bin))
    known = Background(
        np.array([y_variance]),
        is_held_back=np.array([spent > _HELD_BACK]),
        is_tied=np.array([0 < len(grid.values) < 2 * len(slots_of_values)]),
        curves=curves,
    )
    misfit = lack_of_fit(bins, known)

    verdict, missed = misfit.verdicts[0], np.average(misfit.missed, weights=rows)
    is_slight = missed < _SLIGHT * min(squares.sum() / rows.sum(), _SLIGHT * y_variance)
    on_link = misfit.missed * runs.ratio(scale, weight) ** 2
    cycles = misfit.cycles[0] * grid.intervals / max(np.ptp(place), 1)
    wanted = min(grid.intervals * (2 if spent > _FOLLOWING else 4), _MOST_WITH_NO_CYCLE)
    if cycles:  # a curve that bends at every node misses a cycle of its own making
        wanted = 2 * grid.intervals if spent > _HELD_BACK else max(wanted, _PER_CYCLE * cycles)
    summed_variance = np.diag(estimates.for_tests)[placed.columns][nearest] * weight @ rows
    return CurveCheck(
        term,
        placed,
        slots,
        verdict=min(verdict, Verdict.MISSES_LOCALLY) if is_slight else verdict,
        missed=np.interp(np.arange(grid.size), place, on_link),
        wanted=int(wanted) if _FEWEST_PER_CYCLE * cycles <= MOST_INTERVALS else 0,
        inflation=float(summed_variance / (solution.noise * (1 + edf.sum()))),
    )


def with_allowances(estimates: CentredFit, checks: list[CurveCheck]) -> CentredFit:
    """For the bends that a grid's straight pieces miss, and any detail that its check found."""
    covariance = estimates.covariance.copy()
    for check in checks:
        grid, place, columns = check.grid, check.slots.place, check.placed.columns
        # Two straight pieces can pass through any two values between their ends.
        between = place[np.abs(place - np.rint(place)) > 1e-6]
        values = np.bincount(between.astype(np.int64), minlength=grid.intervals)
        can_miss = (np.minimum(values[1:], values[:-1]) > 0) & (values[1:] + values[:-1] > 2)
        bends = np.diff(grid.at_nodes(estimates.coefficients[columns]), 2) / 12 * can_miss
        missed = np.sqrt(check.missed)
        covariance[columns, columns] += np.diag(np.pad(bends**2, 1)[: grid.size])
        covariance[columns, columns] += np.outer(missed, missed)
    return estimates._replace(covariance=covariance)
