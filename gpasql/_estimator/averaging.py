"""An average of local quadratics, each weighted by how well it predicts the rows nearby.

    m(x) = Σₖ Wₖ(x) mₖ(x),    Wₖ ∝ hₖ exp(-(Lₖ(x) / σ²(x) + ¾ dfₖ(x)) / 3)

mₖ is the fit at bandwidth hₖ. Lₖ pools its held-out loss around x, dfₖ its degrees of freedom, and
σ² is the noise there. Where a window holds too few rows or values, its weight passes to the next.

    se² = σ² Σ l² + Σₖ Wₖ (mₖ - m)² + 1.5 (m⁻ - m)²

The second term allows for the choice of weights. The third allows for bias: m⁻ has every weight
moved one bandwidth narrower, which removes three quarters of a quadratic's.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.kernels import BIWEIGHT
from gpasql._estimator.candidates import Candidate, Candidates, pooled
from gpasql._estimator.equivalent import correlation
from gpasql._estimator.residuals import LONE

_TEMPERATURE, _CHARGE, _BIAS = 3.0, 0.75, 1.5
# Losses are pooled over some of the best constant bandwidths, and a least share of the range.
# A curve is then scored again, more closely where the first round found narrow windows.
_FIRST_POOL, _SECOND_POOL = (2.0, 1 / 32), (4.0, 1 / 128)
# The overall noise counts as this many cells towards the noise at each place.
_PRIOR_CELLS = 4


def average(candidates: Candidates) -> tuple[dict[str, Floats], float, Floats]:
    """Values at the nodes, the held-out sum of squares, and each bandwidth with its mean loss."""
    ladder = candidates.ladder()
    trust = candidates.at_cells(np.array([c.trust for c in ladder]))
    misses, freedom = (
        _faded([getattr(c, name) for c in ladder], trust) for name in ("misses", "leverage")
    )
    losses = (candidates.weight * misses**2).sum(axis=1)
    votes = _votes(candidates, ladder, losses, freedom)
    values = _combined(candidates, ladder, votes, freedom)
    final = np.einsum("kc,kfc->fc", candidates.at_cells(votes), misses)
    mean_losses = (candidates.within + losses.sum(axis=1)) / candidates.weight.sum()
    scores = np.column_stack([[c.bandwidth for c in ladder], mean_losses])[:-1]
    return values, candidates.within + float((candidates.weight * final**2).sum()), scores


def _faded(values: Sequence[Floats], trust: Floats) -> Floats:
    """Each candidate's values in cells, fading into the next wider one's where it lacks trust."""
    faded = [np.nan_to_num(values[-1])]
    for own, kept in zip(values[-2::-1], trust[-2::-1], strict=True):
        faded.append(faded[-1] + np.where(np.isnan(own), 0, kept * (own - faded[-1])))
    return np.array(faded[::-1])


def _votes(
    candidates: Candidates, ladder: list[Candidate], losses: Floats, freedom: Floats
) -> Floats:
    """Each candidate's weight at every node."""
    cells, nodes = candidates.cells, candidates.dense.nodes

    def sums(k: int) -> Floats:
        rows = cells.weight**2 / cells.squared.weight
        return np.array([losses[k] + np.maximum(cells.yy, 0), rows, losses[k], np.ones_like(rows)])

    def noise(sums: Floats) -> Floats:
        """By row or, if rows that share a cell are alike, by cell."""
        return np.asarray((sums[::2] / np.maximum(sums[1::2], 1e-9)).max(axis=0))

    usual = noise(sums(int(losses.sum(axis=1).argmin())).sum(axis=1)) + 1e-150
    best = int((losses + _CHARGE * usual * freedom).sum(axis=1).argmin())
    times, share = _FIRST_POOL
    reach: list[Floats | float] = [
        max(times * h, share * n) for h, n in zip(ladder[best].bandwidth, nodes, strict=True)
    ]
    spread = [candidates.on_nodes(values) for values in (sums(best), losses, freedom)]
    logs = np.log([c.bandwidth for c in ladder]).mean(axis=1)
    prior = (np.arange(len(ladder)) * math.log(2) / 2).reshape(-1, *[1] * len(nodes))
    for _ in range(2 if len(nodes) == 1 else 1):
        near, loss, used = (pooled(values, reach) for values in spread)
        variance = (near[3] * noise(near) + _PRIOR_CELLS * usual) / (near[3] + _PRIOR_CELLS)
        score = (loss / variance + _CHARGE * used) / _TEMPERATURE - prior
        votes = np.exp(np.maximum(score.min(axis=0) - score, -50))
        votes /= votes.sum(axis=0)
        times, share = _SECOND_POOL
        local = np.exp(np.einsum("k,k...->...", logs, votes))
        reach = [np.minimum(reach[0], np.maximum(times * local, share * nodes[0]))]
    return np.asarray(votes)


def _passed_on(votes: Floats, ladder: list[Candidate]) -> Floats:
    """The weights after each candidate has handed what it is not trusted with to the next."""
    kept, carried = votes.copy(), np.zeros_like(votes[0])
    for own, candidate in zip(kept[:-1], ladder, strict=False):
        own += carried
        carried = own * (1 - candidate.trust)
        own -= carried
    kept[-1] += carried
    return kept


def _combined(
    candidates: Candidates, ladder: list[Candidate], votes: Floats, freedom: Floats
) -> dict[str, Floats]:
    narrower = np.concatenate([votes[1:], 0 * votes[:1]])
    narrower[0] += votes[0]
    weights, each = _passed_on(votes, ladder), np.array([c.estimates for c in ladder])
    estimates = np.einsum("k...,kr...->r...", weights, each)
    shift = np.einsum("k...,kr...->r...", _passed_on(narrower, ladder), each) - estimates
    spread = np.einsum("k...,kr...->r...", weights, (each - estimates) ** 2)

    logs = np.log([c.bandwidth for c in ladder])
    apart = np.abs(logs[:, None] - logs)
    alike = correlation(BIWEIGHT, candidates.cells.basis.degree, apart).prod(axis=2)
    deviations = weights[:, None] * np.sqrt(np.maximum([c.variances for c in ladder], 0))
    variances = (deviations * np.einsum("jk,k...->j...", alike, deviations)).sum(axis=0)

    cells, squared = candidates.cells, candidates.cells.squared
    squares = (
        np.maximum(squared.yy, 0)
        + squared.weight * (squared.mean_y - candidates.at_cells(estimates[0])) ** 2
    )
    leverage = (candidates.at_cells(votes) * freedom).sum(axis=0) * squared.weight / cells.weight**2
    free = squared.weight * np.where(leverage < LONE, 1 - leverage, 0)
    sums = candidates.on_nodes(np.array([squares, free, cells.weight]))
    used = [(w, c.bandwidth) for w, c in zip(weights, ladder, strict=True) if w.max() > 1e-4]
    # Each window's sums count by its weight, not by its size.
    near = np.asarray(sum(w / math.prod(h) * pooled(sums, h) for w, h in used))
    noise = near[0] / np.where(near[1] > 1e-9 * near[1].max(), near[1], np.nan)
    bandwidths = np.exp(np.einsum("ka,k...->a...", logs, weights))
    return {
        "estimates": estimates,
        "variances": variances,
        "noise": noise,
        "allowances": spread + _BIAS * shift**2,
        "weight": near[2] * bandwidths.prod(axis=0),
        "bandwidths": bandwidths,
    }
