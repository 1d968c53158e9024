"""What an additive fit has to tell its user, besides its numbers."""

import math

import numpy as np

from gpasql._additive.effects import Findings
from gpasql._additive.model.additive_fit import Effect
from gpasql._core.errors import GpaError, listing, warn
from gpasql._methods import advice
from gpasql._smooth.lack_of_fit import Verdict
from gpasql._smooth.sandwich import FEWEST

# A level that spans under this share of the widest level's range has hardly any curve.
_NARROW = 0.02


def check_degrees_of_freedom(findings: Findings) -> None:
    """A thin level may fall short of `df`, so long as some curve of the term reaches it."""
    for number, term in {check.placed.term: check.term for check in findings.checks}.items():
        blocks = findings.solution.problem.design.blocks_of(number)
        reached = max(findings.estimates.edf[placed.columns].sum() for placed in blocks)
        if reached < term.df - 0.05:
            raise GpaError(
                f"df={term.df:g} is more than the rows allow {term.variable.label}, which has too "
                f"few distinct values. Give at most {math.floor(reached + 0.05)}."
            )


def notes_and_warnings(findings: Findings, effects: tuple[Effect, ...]) -> list[str]:
    """Gives the notes for the summary, and issues the warnings."""
    if nested := sorted(repr(effect.variable.label) for effect in effects if effect.redundant):
        warn(f"Some levels of {listing(nested)} follow from other factors, and have no estimate.")
    if narrow := _narrow_levels(findings):
        warn(
            f"The rows hardly vary in {listing(narrow, 5)}, so they show that level's height and "
            "little or nothing of its curve. Merge it with another level."
        )
    return [*_on_detail(findings), *_on_thin_levels(findings, effects)]


def _narrow_levels(findings: Findings) -> list[str]:
    """The curves of levels that have no slope of their own, or span very little of x."""
    flat = {each.placed.columns.start for each in findings.solution.problem.columns.aliased}
    labels = []
    for check in findings.checks:
        widest = max(check.term.grids, key=lambda grid: grid.high - grid.low)
        share = np.ptp(widest.place(np.array([check.grid.low, check.grid.high]))) / widest.intervals
        if check.term.factor and (share < _NARROW or check.placed.columns.start in flat):
            labels.append(check.placed.block.label)
    return labels


def _on_detail(findings: Findings) -> list[str]:
    notes, is_clustered = [], bool(findings.clusters)
    for check in findings.checks:
        label, variable = check.placed.block.label, check.term.variable
        if check.term.df and check.verdict.needs_refining:
            notes.append(f"The rows show more detail in {label} than df allows.")
        elif check.verdict is Verdict.MISSES:
            whose = f"The rows{label.removeprefix(variable.label)}"
            notes.append(advice.missed_detail(whose, variable, is_clustered))
            warn(notes[-1])
    scattered = [c.term.variable for c in findings.checks if c.verdict is Verdict.SCATTERS]
    return [*notes, advice.scatter(*dict.fromkeys(scattered))] if scattered else notes


def _on_thin_levels(findings: Findings, effects: tuple[Effect, ...]) -> list[str]:
    """Why some standard errors are blank."""
    notes, folds = [], findings.solution.sums.folds
    for effect, columns in zip(effects, findings.solution.problem.design.columns, strict=True):
        if not (folds and effect.thin):
            continue
        label, is_thin, seen = effect.variable.label, findings.is_thin[columns], folds.seen[columns]
        few = f"under {min(FEWEST, len(folds.weight))} clusters"
        if is_thin.all():
            notes.append(f"Every level of {label} lies in {few}, so none has a standard error.")
        elif is_thin[0]:
            notes.append(
                f"The levels of {label} have no standard error, since their reference, "
                f"{effect.levels[0]}, lies in {few}. Choose another with reference, such as "
                f"{effect.levels[seen.argmax()]}."
            )
        else:
            count = f"{is_thin.sum():,} of the levels of {label}"
            notes.append(f"There is no standard error for {count}, with {few} each. Merge them.")
    return notes
