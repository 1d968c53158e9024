"""Gives more intervals to the curves that fail their check."""

from dataclasses import replace

import numpy as np

from gpasql._additive.inference.curve_check import CurveCheck
from gpasql._additive.model.covariance import numbers_kept
from gpasql._additive.solving.newton import Iterate, Solution
from gpasql._additive.terms.curve_grid import MOST_INTERVALS, CurveGrid
from gpasql._additive.terms.design import Design
from gpasql._core import limits

# More intervals may not raise a curve's variance beyond this, by making it like another term.
_MOST_INFLATION = 25


def finer_grids(
    design: Design, checks: list[CurveCheck], settled: set[int]
) -> dict[int, CurveGrid]:
    """By the number of each check that fails, and is not `settled`, a finer grid if any."""
    finer: dict[int, CurveGrid] = {}
    sizes = {placed.columns.start: placed.block.size for placed in design.blocks}
    for number, check in enumerate(checks):
        if number in settled or check.term.df or not check.verdict.needs_refining:
            continue
        own = check.placed.columns.start
        most = _affordable([size for first, size in sizes.items() if first != own])
        if grid := check.grid.refined(check.wanted, most, check.slots.rows.sum()):
            finer[number], sizes[own] = grid, grid.size
    # What a cycle misses also shows along the time that it is a cycle of. So cycles go first.
    return {number: grid for number, grid in finer.items() if grid.wraps} or finer


def with_grids(design: Design, checks: list[CurveCheck], finer: dict[int, CurveGrid]) -> Design:
    terms = list(design.terms)
    for number, term in {check.placed.term: check.term for check in checks}.items():
        own = [finer.get(k, c.grid) for k, c in enumerate(checks) if c.placed.term == number]
        terms[number] = replace(term, grids=tuple(own))
    return Design(terms)


def carried_over(
    solution: Solution, checks: list[CurveCheck], finer: dict[int, CurveGrid]
) -> Iterate:
    """The same fit on the finer grids, where λ is not yet known."""
    problem, (coefficients, smoothness, settled_at) = solution.problem, solution.step.after
    parts = {placed.columns.start: coefficients[placed.columns] for placed in problem.design.blocks}
    penalties = {
        placed.columns.start: (smoothness[k], settled_at[k])
        for k, placed in enumerate(problem.penalised)
    }
    for number, grid in finer.items():
        coarse, first = checks[number].grid, checks[number].placed.columns.start
        parts[first] = coarse.interpolated(parts[first], coarse.place(grid.nodes))[: grid.size]
        penalties[first] = np.nan, np.nan
    by_penalty = np.transpose([penalties[first] for first in sorted(penalties)])
    return Iterate(np.concatenate([coefficients[:1], *parts.values()]), *by_penalty)


def confuses_curves(after: list[CurveCheck], before: list[CurveCheck]) -> bool:
    return any(
        new.inflation > max(_MOST_INFLATION, 2 * old.inflation)
        for new, old in zip(after, before, strict=True)
    )


def _affordable(others: list[int]) -> int:
    """The most intervals for one curve, beside blocks of these sizes."""
    by_covariance = (limits.ADDITIVE_COVARIANCE - numbers_kept(others or [0])) // (sum(others) + 3)
    return min(MOST_INTERVALS, by_covariance - 1, limits.ADDITIVE_COLUMNS - sum(others) - 1)
