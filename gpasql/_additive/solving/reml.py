"""Penalised least squares, in which each curve's smoothness has the greatest restricted likelihood.

    θ = argmin θᵀ H θ - 2 bᵀ θ + Σⱼ λⱼ Σₖ (θⱼ,ₖ₋₁ - 2 θⱼₖ + θⱼ,ₖ₊₁)²

This is a smoothing spline on the grid: a kernel smoother whose bandwidth is (λ / density) ** ¼
(Silverman, 1984). In the basis that makes one curve's penalty and its information both diagonal,
multiplying λ by f turns each direction's precision into 1 - s + f s, and

    -2 log REML(f) = Σ log(1 - s + f s) - Σ c² / (1 - s + f s) / φ - rank log f

where s is the penalty's share of that direction, c its estimate, and φ the noise.

The rows seldom fix λ, least of all where they allow a line. So the covariance gains what it would
on average over the posterior of f. The prior gives some mass to a line, and is otherwise flat in
the size of the broadest bend, in units of one row's noise.
"""

from typing import NamedTuple, Self

import numpy as np

from gpasql._additive.terms.term import BendPenalty
from gpasql._core.arrays import Bools, Floats
from gpasql._smooth.linalg import inverse_factors, square_root

# The factors tried in one round. Beyond them, 1 - s would be lost to rounding.
_FACTORS = np.exp2(np.arange(-10, 10.1, 0.25))
# The factors in that average, for curves with up to so many degrees of freedom. More fix λ well.
_AVERAGED, _MOST_AVERAGED = np.exp2(np.arange(-20, 10.1, 0.5)), 30
# A rise in -2 log REML that ends the average.
_DEEP_VALLEY = 20
# The prior odds of a line, against a bend of up to one unit.
_ODDS_OF_LINE = 0.15
# A curve with fewer degrees of freedom than this, besides its line, is a line.
_LEAST_BEND = 0.01
# λ stays unless -2 log REML falls by this much, so that the steps of a fit can come to rest.
_WORTH_MOVING = 0.005
# Choices are settled once no curve gains or loses more degrees of freedom than this.
_SETTLED = 0.1
# Curves that compete can trade places for ever, so later rounds take half steps.
_FULL_ROUNDS, _ROUNDS = 5, 12
# A curve with more bends than this is searched only once, since that takes a time of their cube.
_FINE = 256


class Penalty(NamedTuple):
    """One block's `BendPenalty`, on the columns that are free."""

    #: The first of those, among all that are.
    first: int
    bends: Floats
    matrix: Floats
    rank: int
    #: Where a search for λ starts, and the least that it may find.
    start: float
    least: float
    #: The degrees of freedom that its bends are held to, or 0 if REML chooses.
    held_to: float

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.matrix))

    @property
    def is_fine(self) -> bool:
        return self.rank > _FINE

    @classmethod
    def of(cls, roughness: BendPenalty, first: int, free: Bools, weight: float) -> Self:
        """`weight` is that of its rows."""
        bends, rank, start, least, held_to = roughness
        bends = bends[:, free]
        held_to = 0.0 if held_to is None else max(held_to, _LEAST_BEND / 10)
        return cls(first, bends, bends.T @ bends, rank, start * weight, least * weight, held_to)


def penalty(size: int, curves: list[Penalty], smoothness: Floats) -> Floats:
    matrix = np.zeros((size, size))
    for curve, strength in zip(curves, smoothness, strict=True):
        matrix[curve.span, curve.span] += strength * curve.matrix
    return matrix


def pull(theta: Floats, curves: list[Penalty], smoothness: Floats) -> Floats:
    """P θ. By way of the bends, the rounding of a steep line puts no pull on that line."""
    total = np.zeros(len(theta))
    for curve, strength in zip(curves, smoothness, strict=True):
        total[curve.span] += strength * (curve.bends @ theta[curve.span]) @ curve.bends
    return total


def best_smoothness(
    information: Floats,
    target: Floats,
    curves: list[Penalty],
    start: Floats,
    noise: Floats,
    is_kept: Bools,
) -> Floats:
    """λ for each curve that is not to be kept as it is, given H, b and each curve's φ."""
    smoothness, is_kept = start.copy(), is_kept.copy()
    for done in range(_ROUNDS):
        if is_kept.all():
            break
        if is_kept.any():
            smoothness[~is_kept] = _beside(information, target, curves, smoothness, noise, is_kept)
            break
        left, right = inverse_factors(information + penalty(len(target), curves, smoothness))
        estimate, changes = left.T @ (right @ target), [0.0]
        for j, curve in enumerate(curves):
            within = left[:, curve.span].T @ right[:, curve.span]
            directions = _Directions.of(curve, smoothness[j], within, estimate)
            factor, change = _best_factor(curve, smoothness[j], directions, noise[j])
            smoothness[j] *= factor if done < _FULL_ROUNDS else factor**0.5
            is_at_end = factor in _FACTORS[[0, -1]]
            changes.append(change + is_at_end)
            is_kept[j] = curve.is_fine and not (is_at_end or curve.held_to)
        if max(changes) < _SETTLED:
            break
    return smoothness


def _beside(
    information: Floats,
    target: Floats,
    curves: list[Penalty],
    smoothness: Floats,
    noise: Floats,
    is_kept: Bools,
) -> Floats:
    """λ for the curves that are not kept, once those that are have been solved for."""
    matrix = information + penalty(len(target), curves, smoothness * is_kept)
    out = np.concatenate([np.r_[curves[j].span] for j in np.flatnonzero(is_kept)])
    left = np.setdiff1d(np.arange(len(target)), out)
    system = np.column_stack([matrix[:, left], target])
    solved = np.linalg.solve(matrix[np.ix_(out, out)], system[out])
    reduced = system[left] - matrix[np.ix_(left, out)] @ solved
    others = [
        curves[j]._replace(first=int(np.searchsorted(left, curves[j].first)))
        for j in np.flatnonzero(~is_kept)
    ]
    start, noise, none = smoothness[~is_kept], noise[~is_kept], is_kept[~is_kept]
    return best_smoothness(reduced[:, :-1], reduced[:, -1], others, start, noise, none)


def smoothness_error(
    curve: Penalty, smoothness: float, inverse: Floats, estimate: Floats, noise: float, rows: float
) -> Floats:
    """R, such that the choice of λ adds Z Zᵀ to the covariance, for Z = A⁻¹[:, span] R.

    `rows` says how many observations of unit variance the curve's rows are worth.
    """
    within = inverse[curve.span, curve.span]
    if curve.held_to or curve.rank - smoothness * (within * curve.matrix).sum() > _MOST_AVERAGED:
        return np.zeros((len(within), 0))
    directions = _Directions.of(curve, smoothness, within, estimate)
    factors = _AVERAGED[(_AVERAGED >= 1) | (_AVERAGED * smoothness >= curve.least)]
    # Under a link the likelihood is only nearly quadratic. Beyond a deep valley, it cannot be
    # trusted.
    rise = directions.scores(factors, noise) - directions.scores(np.ones(1), noise)
    factors = factors[factors >= factors[(rise > _DEEP_VALLEY) & (factors < 1)].max(initial=0)]

    # Each factor has the prior mass of the sizes that it stands for. The last also stands for a
    # line.
    share = np.clip(directions.share[0], 1e-300, 1 - 1e-12)
    size = np.sqrt((1 - share) / share / factors / rows)
    prior = size * np.log(factors[1] / factors[0]) / 2
    prior[-1] += _ODDS_OF_LINE
    log_posterior = np.log(prior) - directions.scores(factors, noise) / 2
    posterior = np.exp(log_posterior - log_posterior.max())
    posterior /= posterior.sum()

    gain = 1 / directions.precisions(factors) - 1
    variance = posterior @ (gain * directions.estimate) ** 2 + noise * np.maximum(
        posterior @ gain, 0
    )
    return np.asarray(np.linalg.solve(directions.root.T, directions.turn) * np.sqrt(variance))


class _Directions(NamedTuple):
    """One curve's bends, in the basis `root` @ `turn` where they are independent: s and c."""

    share: Floats
    estimate: Floats
    root: Floats
    turn: Floats

    @classmethod
    def of(cls, curve: Penalty, smoothness: float, within: Floats, estimate: Floats) -> Self:
        """`within` is the curve's own block of (H + P)⁻¹."""
        root = square_root(within)
        shares, turn = np.linalg.eigh(smoothness * root.T @ curve.matrix @ root)
        shares, turn = np.clip(shares[-curve.rank :], 0, 1), turn[:, -curve.rank :]
        return cls(shares, turn.T @ np.linalg.solve(root, estimate[curve.span]), root, turn)

    def precisions(self, factors: Floats) -> Floats:
        """By factor and direction."""
        return 1 - self.share + factors[:, None] * self.share

    def scores(self, factors: Floats, noise: float) -> Floats:
        """-2 log REML at each factor."""
        precision = self.precisions(factors)
        terms = np.log(precision) - self.estimate**2 / precision / noise
        return np.asarray(terms.sum(axis=1) - len(self.share) * np.log(factors))


def _best_factor(
    curve: Penalty, smoothness: float, directions: _Directions, noise: float
) -> tuple[float, float]:
    """f, with the other curves as they are, and the degrees of freedom that it moves."""
    # Where the rows say nothing either way, the smoother curve wins.
    score = directions.scores(_FACTORS, noise) - 1e-3 * np.log(_FACTORS)
    unpenalised = 1 - directions.share
    freedom = (unpenalised / directions.precisions(_FACTORS)).sum(axis=1)
    if curve.held_to:
        exponent = np.interp(-np.log(curve.held_to), -np.log(freedom + 1e-300), np.log2(_FACTORS))
        factor = max(float(np.exp2(exponent)), min(curve.least / smoothness, 1))
        return factor, float(abs(np.interp(factor, _FACTORS, freedom) - unpenalised.sum()))
    # A line keeps the least λ that makes it one, wherever the search began.
    allowed = (freedom >= _LEAST_BEND) & ((_FACTORS >= 1) | (_FACTORS * smoothness >= curve.least))
    if not allowed.any():
        return 1.0, 0.0
    score[_FACTORS == 1] -= _WORTH_MOVING
    best = int(np.argmin(np.where(allowed, score, np.inf)))
    return float(_FACTORS[best]), float(abs(freedom[best] - unpenalised.sum()))
