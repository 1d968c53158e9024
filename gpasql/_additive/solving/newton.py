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
from gpasql._additive.solving.noise import noise_by_curve, prior_noise, usual_noise
from gpasql._additive.solving.reml import Penalty
from gpasql._additive.solving.staleness import TOLERATED, staleness
from gpasql._additive.terms.design import Design, PlacedBlock
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._additive.terms.term import RowBatch
from gpasql._core.arrays import Bools, Floats
from gpasql._core.errors import GpaError
from gpasql._smooth.linalg import inverted

# The steps on the sample, at most, and those of them that may change λ. Then the same on all rows.
_MOST_STEPS, _CHOOSING_STEPS = 60, 12
_MOST_PASSES, _CHOOSING_PASSES = 40, 12
# The steps on the sample end once one is under this share of a standard error.
_CLOSE = 0.1
# Each φⱼ and λ depend on the other. They are chosen in turn this often, or until φⱼ moves by under
# this.
_MOST_TURNS, _SAME_NOISE = 5, 0.02
# Under a link, a step that moves some row's η by more than this may overshoot, and is tried first.
_SAFE_STEP = 0.9
# It may be doubled so often. If it must be cut, the last doubling is searched in so many parts.
_MOST_DOUBLINGS, _FINER_SHARES = 4, 16
# A change in φ by under this share hardly moves λ.
_SLIGHT = 0.2
# Under a link, some rows may have just this share of the usual W. The least λ must not hold them.
_LIGHTEST_ROWS = 1e-3
# A guess may take η this far beyond what it is in any row of the sample.
_BEYOND_SAMPLE = 1.0
# With clusters, the first λ is this many times the usual, which leaves about two degrees of
# freedom.
_NEARLY_STRAIGHT = 100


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

    def scaled_prior(self, sums: RowSums) -> Floats:
        """It is then as weak in any units of y or of the weights."""
        return self.prior * prior_noise(sums)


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


def first_guess(
    design: Design, link: Link, sample: Summed, guess: Iterate, is_clustered: bool
) -> Iterate:
    """The fit of a sample, as if its noise were even.

    A curve that follows its clusters leaves no residuals to show their noise. So with those it
    starts nearly straight, and bends only as far as that noise allows.
    """
    sums = sample.sums(guess.coefficients, for_errors=False)
    problem, edf = Problem.of(design, link, sums), 1.0
    if is_clustered:
        guess = guess._replace(smoothness=problem.smoothness(guess) * _NEARLY_STRAIGHT)
    for done in range(_MOST_STEPS):
        is_choosing = done < _CHOOSING_STEPS and not is_clustered
        noise = usual_noise(sums, edf)
        noises = np.full(len(problem.penalties), noise)
        step = _step(problem, sums, guess, noises, is_choosing)
        step = _safe(problem, sample, sums, step)
        guess, edf = step.after, step.edf
        if step.change @ sums.information @ step.change < _CLOSE**2 * noise * edf:
            break
        sums = sample.sums(guess.coefficients, for_errors=False)
    return guess


def within_sample(design: Design, guess: Iterate, sample: RowBatch) -> Iterate:
    """Under a link, a slope that is carried to a far row which the sample lacks can give it a huge
    mean. The sums over all rows would then be those of that one row."""
    coefficients, entries = guess.coefficients.copy(), design.entries(sample)
    for columns in design.columns:
        alone = np.zeros(design.size)
        alone[columns] = coefficients[columns]
        seen = design.times(entries, alone)
        clipped = np.clip(alone[columns], seen.min() - _BEYOND_SAMPLE, seen.max() + _BEYOND_SAMPLE)
        if (clipped != alone[columns]).any():
            # The first column stays at 0, and the sample's rows keep their mean.
            coefficients[columns] = alone[columns] = clipped - clipped[0]
            coefficients[0] += np.mean(seen - design.times(entries, alone))
    return guess._replace(coefficients=coefficients)


def solve(design: Design, link: Link, rows: Summed, guess: Iterate) -> Solution:
    """Step on the sums over all rows, until the last of them also serve for the errors."""
    sums = rows.sums(guess.coefficients, for_errors=True)
    problem = Problem.of(design, link, sums)
    refuse_mistakes(design, problem.columns, sums.totals.rows)
    information = problem.of_free(sums.information)
    roughness = reml.penalty(len(information), problem.penalties, problem.smoothness(guess))
    inverse = inverted(information + roughness + problem.scaled_prior(sums))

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
        step = _step(problem, sums, guess, noises, is_choosing)
        guess, edf = step.after._replace(coefficients=guess.coefficients), step.edf
        before, noises = noises, noise_by_curve(penalties, step.inverse, problem.free, sums, edf)
        if (np.abs(noises / before - 1) < tolerances).all():
            break
    return step, noises


def _step(
    problem: Problem,
    sums: RowSums,
    guess: Iterate,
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

    prior = problem.scaled_prior(sums)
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
    """A long step may overshoot, or fall short of a far row that must fade away. So it is scaled to
    about where the penalised likelihood stops rising, if that is not near its end."""
    reach = 0.0 if problem.link is IDENTITY else _reach(problem.design, sums, step.change)
    if reach <= _SAFE_STEP:
        return step
    start = step.after.coefficients - step.change

    def last_rising(shares: Floats) -> int:
        slopes = rows.slopes(start, step.change, shares) - step.rise[0] / 2 - step.rise[1] * shares
        return max(int(np.argmin(np.append(slopes > 0, False))) - 1, 0)

    shares = 2.0 ** np.arange(-np.ceil(np.log2(reach / _SAFE_STEP)), _MOST_DOUBLINGS + 1)
    share = shares[last_rising(shares)]
    if share < 1 and share * reach > _SAFE_STEP:
        shares = np.linspace(share, 2 * share, _FINER_SHARES + 1)
        share = shares[last_rising(shares)]
    if abs(share - 1) <= 1 / _FINER_SHARES:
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
