"""Which of an additive model's columns the rows can tell apart, and which the fit has run off with.

Penalties hold a curve's bends, so only the unpenalised parts can be confounded: the intercept, each
curve's straight line, the levels, and the linear terms.
"""

import numpy as np

from gpasql._additive.design import Sample
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.newton import Solution
from gpasql._additive.terms import CurveTerm, FactorTerm, Term, blocks
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError, listing, warn
from gpasql._smooth.linalg import dependent

# Rounding x to its steps leaves about a tenth of this share of a repeated covariate's variance.
_LEAST_LEFT = 1e-5
# A row whose η is this far from the intercept has a rate of 0 or 1, for all that the rows can say.
_SEPARATED = 15.0
# A level with less information than this has not seen one event.
_NO_EVENT = 0.25


def free_columns(terms: list[Term], sample: Sample) -> Bools:
    """All but each term's first, which the intercept stands for, and any redundant level."""
    size, weights = sample.design.size, sample.weight * sample.stands_for
    free, straight, owners = np.ones(size, dtype=np.bool_), [], list[tuple[Term, int]]()
    # Factors come first, so that a number which they absorb is the one that is named.
    for term, block in sorted(
        zip(terms, blocks(terms), strict=True), key=lambda pair: not isinstance(pair[0], FactorTerm)
    ):
        own = np.eye(size)[block]
        if isinstance(term, CurveTerm):
            free[[block.start, block.stop - 1][: 1 + bool(term.variable.period)]] = False
            own = (np.linspace(0, 1, term.size) @ own)[None][: not term.variable.period]
        elif isinstance(term, FactorTerm):
            free[block.start], own = False, own[1:]
        straight.append(own)
        owners += [(term, block.stop - len(own) + k) for k in range(len(own))]
    parts, means = np.vstack(straight), sample.design.sums(weights) / weights.sum()
    covariance = sample.design.gram(weights) / weights.sum() - np.outer(means, means)
    redundant = set()
    for part, others in dependent(
        parts @ covariance @ parts.T, np.arange(len(parts)), _LEAST_LEFT
    ).items():
        (term, column), names = owners[part], {repr(owners[k][0].variable.label) for k in others}
        if not isinstance(term, FactorTerm):
            cause = f"is collinear with {listing(sorted(names))}" if names else "hardly varies"
            raise GpaError(f"The covariate {term.variable.label!r} {cause}. Leave it out.")
        free[column] = False
        redundant.add(repr(term.variable.label))
    if redundant:
        labels = listing(sorted(redundant))
        warn(f"Some levels of {labels} follow from other factors, and have no estimate.")
    if free.sum() > 1 and len(parts) + 1 >= len(weights):
        raise GpaError(f"{len(weights):,} rows are too few for so many terms. Leave some out.")
    return free


def warn_of_separation(terms: list[Term], sample: Sample, link: Link, found: Solution) -> None:
    if link is IDENTITY:
        return
    names = []
    for term, block in zip(terms, blocks(terms), strict=True):
        effects: Floats = found.coefficients[block]
        if isinstance(term, FactorTerm):
            is_lost = found.weight[block] < _NO_EVENT * found.dispersion
            is_lost &= np.abs(effects - np.median(effects)) > _SEPARATED / 10
            names += [f"{term.variable.label}={level}" for level in term.levels.filter(is_lost)]
    eta = sample.design.times(found.coefficients)
    reach = eta - eta.max() if link.domain[1] > 1 else -np.abs(eta)
    if names:
        warn(
            f"Separation: y hardly varies where {listing(names, 5)}, so those effects are only "
            "known to be large. Merge such levels with others."
        )
    elif np.mean(reach < -_SEPARATED * (1 + (link.domain[1] > 1))) > 0.05:
        warn(
            "Separation: the covariates fix y exactly in many rows, so their effects are only "
            "known to be large. Leave out any that y itself decides."
        )
