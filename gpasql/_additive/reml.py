"""Penalised least squares, in which each curve's smoothness has the greatest restricted likelihood.

    θ = argmin θᵀ H θ - 2 bᵀ θ + Σⱼ λⱼ Σₖ (θⱼ,ₖ₋₁ - 2 θⱼₖ + θⱼ,ₖ₊₁)²

This is a smoothing spline on the grid: a kernel smoother whose bandwidth is (λ / density) ** ¼
(Silverman, 1984). In the basis that makes one curve's penalty and its information both diagonal,
multiplying λ by f turns each direction's precision into 1 - s + f s, and

    -2 log REML(f) = Σ log(1 - s + f s) - Σ c² / (1 - s + f s) / φ - rank log f

where s is the penalty's share of that direction, c its estimate, and φ the noise.
"""

from typing import NamedTuple, Self

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._smooth.linalg import inverted

# The factors tried in one round. Beyond them, 1 - s would be lost to rounding.
_FACTORS = np.exp2(np.arange(-10, 10.1, 0.25))
# A curve with fewer degrees of freedom than this, besides its line, is a line.
_LEAST_BEND = 0.01
# Choices are settled once no curve gains or loses more degrees of freedom than this.
_SETTLED = 0.1
# Curves that compete can trade places for ever, so later rounds take half steps.
_FULL_ROUNDS, _ROUNDS = 5, 12


class Roughness(NamedTuple):
    """One curve's penalty."""

    #: Its free coefficients, among all that are.
    columns: Ints
    matrix: Floats
    rank: int
    #: The least λ that still holds the nodes with no rows in place.
    least: float

    @classmethod
    def of(cls, first: int, intervals: int, wraps: bool, weight: float) -> Self:
        """The first node is fixed at 0, as is the last of a cycle. `weight` is that of all rows."""
        nodes = np.eye(intervals if wraps else intervals + 1)
        around = np.vstack([nodes, nodes[:2]]) if wraps else nodes
        bends = np.diff(around, 2, axis=0)[:, 1:]
        columns = first + np.arange(bends.shape[1])
        return cls(columns, bends.T @ bends, intervals - 1, 1e-4 * weight / intervals)


def penalty(size: int, curves: list[Roughness], smoothness: Floats) -> Floats:
    matrix = np.zeros((size, size))
    for curve, strength in zip(curves, smoothness, strict=True):
        matrix[np.ix_(curve.columns, curve.columns)] = strength * curve.matrix
    return matrix


def best_smoothness(
    information: Floats, target: Floats, curves: list[Roughness], start: Floats, noise: Floats
) -> Floats:
    """λ for each curve, given H, b and each curve's φ."""
    smoothness = start.copy()
    for done in range(_ROUNDS):
        inverse = inverted(information + penalty(len(target), curves, smoothness))
        estimate, changes = inverse @ target, [0.0]
        for j, curve in enumerate(curves):
            covariance = inverse[np.ix_(curve.columns, curve.columns)]
            factor, change = _best_factor(
                curve, smoothness[j], covariance, estimate[curve.columns], noise[j]
            )
            smoothness[j] *= factor if done < _FULL_ROUNDS else factor**0.5
            changes.append(change + (factor in _FACTORS[[0, -1]]))
        if max(changes) < _SETTLED:
            break
    return smoothness


def _best_factor(
    curve: Roughness, smoothness: float, covariance: Floats, estimate: Floats, noise: float
) -> tuple[float, float]:
    """f, with the other curves as they are, and the degrees of freedom that it moves."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-16 * values[-1]))
    shares, turn = np.linalg.eigh(smoothness * root.T @ curve.matrix @ root)
    s = np.clip(shares[-curve.rank :], 0, 1)
    c = (turn.T @ np.linalg.solve(root, estimate))[-curve.rank :]
    precision = 1 - s + _FACTORS[:, None] * s
    score = (np.log(precision) - c**2 / precision / noise).sum(axis=1)
    # Where the rows say nothing either way, the smoother curve wins.
    score -= (curve.rank + 1e-3) * np.log(_FACTORS)
    freedom = ((1 - s) / precision).sum(axis=1)
    allowed = np.where(_FACTORS > 1, freedom >= _LEAST_BEND, _FACTORS * smoothness >= curve.least)
    best = int(np.argmin(np.where(allowed | (_FACTORS == 1), score, np.inf)))
    return float(_FACTORS[best]), float(abs(freedom[best] - (1 - s).sum()))
