"""Which of an additive model's columns the rows can tell apart, and which the fit has run off with.

Penalties hold a curve's bends, so only the unpenalised parts can be confounded: the intercept, each
curve's straight line, the levels, and the linear terms.
"""

from typing import NamedTuple

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.newton import Solution
from gpasql._additive.terms import CurveTerm, DesignTerm, FactorTerm, term_columns
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError, listing, warn
from gpasql._smooth.linalg import dependent

# Rounding x to its steps leaves about a tenth of this share of a repeated covariate's variance.
_LEAST_LEFT = 1e-5
# A row whose η is this far from the intercept has a rate of 0 or 1, for all that the rows can say.
_SEPARATED = 15.0
# A level with less information than this has not seen one event.
_NO_EVENT = 0.25


class Separation(NamedTuple):
    """The levels in which y hardly varies, and whether the covariates fix it in many rows."""

    levels: list[str]
    is_widespread: bool

    def warn(self) -> None:
        if self.levels:
            warn(
                f"Separation: y hardly varies where {listing(self.levels, 5)}, so those effects "
                "are only known to be large. Merge such levels with others."
            )
        elif self.is_widespread:
            warn(
                "Separation: the covariates fix y exactly in many rows, so their effects are only "
                "known to be large. Leave out any that y itself decides."
            )


def free_columns(terms: list[DesignTerm], sample: Sample) -> Bools:
    """All but each term's first, which the intercept stands for, and any redundant level."""
    size = sample.design.size
    free, straight, owners = np.ones(size, dtype=np.bool_), [], list[tuple[DesignTerm, int]]()
    # Factors come first, so that a number which they absorb is the one that is named.
    for term, columns in sorted(
        zip(terms, term_columns(terms), strict=True),
        key=lambda pair: not isinstance(pair[0], FactorTerm),
    ):
        unpenalised = np.eye(term.size, size, columns.start)
        if isinstance(term, CurveTerm):
            free[columns.start] = False
            if term.variable.period:  # its ends are one node, and it has no straight line
                free[columns.stop - 1], unpenalised = False, unpenalised[:0]
            else:
                unpenalised = np.linspace(0, 1, term.size)[None] @ unpenalised
        elif isinstance(term, FactorTerm):
            free[columns.start], unpenalised = False, unpenalised[1:]
        straight.append(unpenalised)
        owners += [(term, columns.stop - len(unpenalised) + k) for k in range(len(unpenalised))]
    parts, moments = np.vstack(straight), sample.gram / sample.gram[0, 0]
    covariance = moments - np.outer(moments[0], moments[0])
    for part, others in dependent(
        parts @ covariance @ parts.T, np.arange(len(parts)), _LEAST_LEFT
    ).items():
        (term, column), names = owners[part], {repr(owners[k][0].label) for k in others}
        if not isinstance(term, FactorTerm):
            cause = f"is collinear with {listing(sorted(names))}" if names else "hardly varies"
            is_of_level = isinstance(term, CurveTerm) and term.within
            remedy = "Merge that level with another." if is_of_level else "Leave it out."
            raise GpaError(f"The covariate {term.label!r} {cause}. {remedy}")
        free[column] = False
    if free.sum() > 1 and len(parts) + 1 >= (rows := round(sample.stands_for.sum())):
        raise GpaError(f"{rows:,} rows are too few for so many terms. Leave some out.")
    return free


def separation(
    terms: list[DesignTerm], sample: Sample, link: Link, solution: Solution
) -> Separation:
    if link is IDENTITY:
        return Separation([], False)
    names = []
    for term, columns in zip(terms, term_columns(terms), strict=True):
        effects: Floats = solution.coefficients[columns]
        if isinstance(term, FactorTerm):
            is_lost = solution.weight[columns] < _NO_EVENT * solution.noise
            is_lost &= np.abs(effects - np.median(effects)) > _SEPARATED / 10
            names += [f"{term.variable.label}={level}" for level in term.levels.filter(is_lost)]
    eta = sample.design.times(solution.coefficients)
    is_rate = link.domain[1] == 1
    is_fixed = np.abs(eta) > _SEPARATED if is_rate else eta < eta.max() - 2 * _SEPARATED
    return Separation(names, bool(np.average(is_fixed, weights=sample.stands_for) > 0.05))
