"""An additive model  g(E y) = X θ,  by Newton's method.

    θ ← θ + A⁻¹ (Xᵀ r - P θ),    A = H + P,    H = Xᵀ W X,    r = w (y - μ),    W = w dμ/dη

P holds the penalties. A step is a function of the sums at θ, wherever those come from. The first
steps are taken on a sample, so that those on all the rows start close and are few.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpasql._additive.scans.row_sums import RowSums, Summed
from gpasql._additive.solving import reml
from gpasql._additive.solving.identifiable import Identified, identified, refuse_mistakes
from gpasql._additive.solving.noise import noise_by_curve, usual_noise
from gpasql._additive.solving.reml import Penalty
from gpasql._additive.solving.staleness import TOLERATED, staleness
from gpasql._additive.terms.design import Design, PlacedBlock
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError
from gpasql._smooth.linalg import inverted

# The steps on the sample, at most, and those of them that may change λ. Then the same on all rows.
_MOST_STEPS, _CHOOSING_STEPS = 60, 12
_MOST_PASSES, _CHOOSING_PASSES = 20, 8
# The steps on the sample end once one is under this share of a standard error.
_CLOSE = 0.1
# Each φⱼ and λ depend on the other. They are chosen in turn this often, or until φⱼ moves by under
# this.
_MOST_TURNS, _SAME_NOISE = 5, 0.02
# Under a link, a step that moves some row's η by more than this may overshoot, and is tried first.
_SAFE_STEP = 1.0
# A change in φ by under this share hardly moves λ.
_SLIGHT = 0.2
# Under a link, some rows may have just this share of the usual W. The least λ must not hold them.
_LIGHTEST_ROWS = 1e-3
# The prior is relative to φ, but to no less than this share of what φ would be with no terms.
_LEAST_PRIOR = 1e-4


class Iterate(NamedTuple):
    """Where the steps have got to."""

    coefficients: Floats
    #: By penalty: λ, and the φ at which that has settled. Either is NaN if there is none yet.
    smoothness: Floats
    settled_at: Floats

    @classmethod
    def flat(cls, design: Design, intercept: float) -> Self:
        unknown = np.full(
            sum(placed.block.roughness is not None for placed in design.blocks), np.nan
        )
        return cls(np.append(intercept, np.zeros(design.size - 1)), unknown, unknown)

    def for_other_rows(self) -> Self:
        return self._replace(settled_at=np.full(len(self.settled_at), np.nan))


@dataclass(frozen=True)
class Problem:
    """The columns to fit, and the penalties on those."""

    design: Design
    link: Link
    columns: Identified
    penalised: list[PlacedBlock]
    penalties: list[Penalty]
    #: Under a link, the precision of the weak prior that keeps separation finite.
    prior: Floats

    @classmethod
    def of(cls, design: Design, link: Link, sums: RowSums) -> Self:
        columns = identified(design, sums.information)
        prior, penalised, penalties = np.zeros((design.size, design.size)), [], []
        for placed in design.blocks:
            block, own = placed.block, placed.columns
            if link is not IDENTITY:
                prior[own, own] = (np.eye(block.size) - 1 / block.size) / block.prior_variance
            if block.roughness:
                # A sample may have no row of some level.
                weight = max(sums.information[0, own].sum(), sums.information[0, 0] / sums.rows[0])
                first = int(columns.free[: own.start].sum())
                penalty = Penalty.of(block.roughness, first, columns.free[own], weight)
                if link is not IDENTITY:
                    penalty = penalty._replace(least=penalty.least * _LIGHTEST_ROWS)
                penalties.append(penalty)
                penalised.append(placed)
        return cls(design, link, columns, penalised, penalties, prior[np.ix_(*[columns.free] * 2)])

    @property
    def free(self) -> Bools:
        return self.columns.free

    def of_free(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self.free, self.free)]

    def padded(self, matrix: Floats) -> Floats:
        """The inverse of `of_free`."""
        whole = np.zeros((self.design.size, self.design.size))
        whole[np.ix_(self.free, self.free)] = matrix
        return whole

    def smoothness(self, guess: Iterate) -> Floats:
        """The guess's λ, or else where a search starts."""
        pairs = zip(guess.smoothness, self.penalties, strict=True)
        return np.array([p.start if np.isnan(own) else max(own, p.least) for own, p in pairs])

    def scaled_prior(self, sums: RowSums, noise: float) -> Floats:
        """It is then as weak in any units of y or of the weights."""
        return self.prior * max(noise, _LEAST_PRIOR * sums.totals.null_deviance / sums.totals.rows)


class Step(NamedTuple):
    after: Iterate
    #: The change in θ. A share t of it adds rise[0] t + rise[1] t² to the penalty.
    change: Floats
    rise: tuple[float, float]
    #: Over the free columns, A⁻¹; and the degrees of freedom that the fit uses.
    inverse: Floats
    edf: float


class Solution(NamedTuple):
    """The last step, and the sums that it was taken from."""

    problem: Problem
    sums: RowSums
    step: Step
    #: φ, and each penalty's φⱼ.
    noise: float
    noises: Floats
    passes: int

    @property
    def coefficients(self) -> Floats:
        return self.step.after.coefficients

    @property
    def has_moved(self) -> bool:
        """Whether the last step was over a standard error long, on average."""
        change = self.step.change
        return bool(change @ self.sums.information @ change > self.noise * self.step.edf)


def first_guess(design: Design, link: Link, sample: Summed, guess: Iterate) -> Iterate:
    """The fit of a sample, as if its noise were even."""
    sums = sample.sums(guess.coefficients, for_errors=False)
    problem, edf = Problem.of(design, link, sums), 1.0
    for done in range(_MOST_STEPS):
        noise = usual_noise(sums, edf)
        noises = np.full(len(problem.penalties), noise)
        step = _step(problem, sums, guess, noise, noises, done < _CHOOSING_STEPS)
        step = _safe(problem, sample, sums, step)
        guess, edf = step.after, step.edf
        if step.change @ sums.information @ step.change < _CLOSE**2 * noise * edf:
            break
        sums = sample.sums(guess.coefficients, for_errors=False)
    return guess


def solve(design: Design, link: Link, rows: Summed, guess: Iterate) -> Solution:
    """Step on the sums over all rows, until the last of them also serve for the errors."""
    sums = rows.sums(guess.coefficients, for_errors=True)
    problem = Problem.of(design, link, sums)
    refuse_mistakes(design, problem.columns, sums.totals.rows)
    information = problem.of_free(sums.information)
    roughness = reml.penalty(len(information), problem.penalties, problem.smoothness(guess))
    inverse = inverted(information + roughness + problem.scaled_prior(sums, usual_noise(sums, 1)))

    for passes in range(1, _MOST_PASSES + 1):
        step, noises = _step_at_own_noise(problem, sums, guess, inverse, passes <= _CHOOSING_PASSES)
        inverse, edf = step.inverse, step.edf
        taken = _safe(problem, rows, sums, step)
        if (
            taken is step
            and staleness(design, link, sums, step.change, problem.padded(inverse), edf) < TOLERATED
        ):
            return Solution(problem, sums, step, usual_noise(sums, edf), noises, passes)
        guess = taken.after
        sums = rows.sums(guess.coefficients, for_errors=True)
    raise GpaError(
        f"The fit did not converge in {_MOST_PASSES} passes. Some covariates may separate y, "
        "or nearly repeat each other: leave one out, or merge rare levels."
    )


def _step_at_own_noise(
    problem: Problem, sums: RowSums, guess: Iterate, inverse: Floats, is_choosing: bool
) -> tuple[Step, Floats]:
    """A step, and the φⱼ that go with its λ. `inverse` is A⁻¹ as it was before."""
    penalties, edf = problem.penalties, float((inverse * problem.of_free(sums.information)).sum())
    tolerances = np.array([_SLIGHT if each.is_fine else _SAME_NOISE for each in penalties])
    noises = noise_by_curve(penalties, inverse, problem.free, sums, edf)
    for _ in range(_MOST_TURNS):
        step = _step(problem, sums, guess, usual_noise(sums, edf), noises, is_choosing)
        guess, edf = step.after._replace(coefficients=guess.coefficients), step.edf
        before, noises = noises, noise_by_curve(penalties, step.inverse, problem.free, sums, edf)
        if (np.abs(noises / before - 1) < tolerances).all():
            break
    return step, noises


def _step(
    problem: Problem,
    sums: RowSums,
    guess: Iterate,
    noise: float,
    noises: Floats,
    is_choosing: bool,
) -> Step:
    """Choose λ, and move θ."""
    free, information = problem.free, problem.of_free(sums.information)
    # A column that is now held at 0 gives its part back to the residuals.
    change = np.where(free, 0, -guess.coefficients)
    score = (sums.score - sums.information @ change)[free]
    theta = guess.coefficients[free]
    theta[0] = 0  # the intercept has no penalty, and may dwarf the rest

    prior = problem.scaled_prior(sums, noise)
    target = information @ theta + score
    guess = _with_smoothness(problem, guess, information + prior, target, noises, is_choosing)
    penalty = prior + reml.penalty(len(theta), problem.penalties, guess.smoothness)
    inverse = inverted(information + penalty)
    pull = prior @ theta + reml.pull(theta, problem.penalties, guess.smoothness)
    change[free] = inverse @ (score - pull)

    after = guess._replace(coefficients=guess.coefficients + change)
    rise = float(2 * pull @ change[free]), float(change[free] @ penalty @ change[free])
    return Step(after, change, rise, inverse, float((inverse * information).sum()))


def _safe(problem: Problem, rows: Summed, sums: RowSums, step: Step) -> Step:
    """The step itself or, if it overshoots, the share of it with the least penalised deviance."""
    reach = 0.0 if problem.link is IDENTITY else _reach(problem.design, sums, step.change)
    if reach <= _SAFE_STEP:
        return step
    start, shares = (
        step.after.coefficients - step.change,
        0.5 ** np.arange(np.log2(reach / _SAFE_STEP) + 1),
    )
    penalties = step.rise[0] * shares + step.rise[1] * shares**2
    share = shares[np.nanargmin(rows.deviances(start, step.change, shares) + penalties)]
    if share == 1:
        return step
    change = share * step.change
    return step._replace(after=step.after._replace(coefficients=start + change), change=change)


def _with_smoothness(
    problem: Problem,
    guess: Iterate,
    information: Floats,
    target: Floats,
    noises: Floats,
    is_choosing: bool,
) -> Iterate:
    """A search for a fine curve's λ takes long, so it is not repeated for a slight change."""
    penalties, before = problem.penalties, problem.smoothness(guess)
    is_held = np.array([penalty.held_to > 0 for penalty in penalties], np.bool_)
    is_fine = np.array([penalty.is_fine for penalty in penalties], np.bool_)
    has_settled = is_fine & (np.abs(noises / guess.settled_at - 1) < _SLIGHT)
    is_kept = has_settled & ~is_held if is_choosing else ~is_held
    smoothness = reml.best_smoothness(information, target, penalties, before, noises, is_kept)
    settles = ~is_kept
    if problem.link is not IDENTITY:  # the next step changes H too
        settles &= np.abs(np.log(smoothness / before)) < 0.5
    return Iterate(guess.coefficients, smoothness, np.where(settles, noises, guess.settled_at))


def _reach(design: Design, sums: RowSums, change: Floats) -> float:
    """No row's η moves further than this."""
    distance = np.abs(design.centred(change, sums.weight)) * (sums.rows > 0)
    return float(distance[0] + sum(distance[columns].max() for columns in design.columns))
