"""A bandwidth for each place along one covariate, from the cross-validation losses around it."""

import numpy as np

from gpasql._core.arrays import Floats, Ints
from gpasql._smooth.crossval import Scores, Validator

# The busiest stretch of a curve needs a narrower window than any constant bandwidth would.
FEWEST_CELLS = 2
# Losses are pooled over this many cross-validated bandwidths on each side.
_POOL = 8.0
# A candidate whose pooled loss is worse by this many noise variances gets 1/e of the vote.
_TEMPERATURE = 3.0
# A lone row's loss, in noise variances.
_ALONE = 4.0


def local_half_widths(validator: Validator) -> tuple[Ints, Scores]:
    """The bandwidth in cells at each node (curve, node), and the scores of constant bandwidths."""
    block, occupied, scope = validator.block, validator.residuals.occupied, validator.scope
    ladder = np.array(scope.candidates(0))
    shape = (block.curves, block.nodes[0] - 1)
    flat = np.ravel_multi_index((occupied.curve, occupied.cell[0] - block.start[0]), shape)

    def along_x(values: Floats) -> Floats:
        return np.bincount(flat, values, shape[0] * shape[1]).reshape(shape).astype(np.float64)

    losses = [validator.losses((h,)) for h in ladder.tolist()]
    scores = validator.ranked(
        {(h,): validator.score((h,), loss) for h, loss in zip(ladder.tolist(), losses, strict=True)}
    )
    mass = occupied.spread.mass
    # With weights, a unit of loss is a noise variance times a typical weight.
    rows = along_x(mass**2 / occupied.squared_spread.mass)
    overall = np.nan_to_num(np.array(losses)[scores.best[occupied.curve], np.arange(len(mass))])
    usual = along_x(overall).sum(axis=1) / along_x(mass).sum(axis=1)
    lone = np.maximum(_ALONE * usual[occupied.curve] * mass, overall)
    loss = np.array([along_x(np.where(np.isnan(values), lone, values)) for values in losses])

    allowed = ((ladder >= scope.narrowest) & (ladder <= scope.widest)).T[:, :, None]
    logs = np.log(ladder)
    overall_h = ladder[scores.best][:, None]
    reach = _POOL * validator.kernel.radius * overall_h
    pooled = np.where(allowed, _pool(loss, reach), np.inf)
    least = pooled.min(axis=0)
    noise = np.maximum(least / np.maximum(_pool(rows, reach), 1e-6), 1e-9 * usual[:, None] + 1e-150)
    votes = np.exp(-np.minimum((pooled - least) / (_TEMPERATURE * noise), 700))
    voted = np.tensordot(logs, votes, 1) / votes.sum(axis=0)
    # A window may not grow where no row is near, so gaps in the data stay gaps.
    local = np.where(_pool(rows, overall_h) > 0.1, voted, np.minimum(voted, np.log(overall_h)))
    at_nodes = np.pad(local, [(0, 0), (0, 1)], mode="edge")
    return ladder[np.searchsorted((logs[1:] + logs[:-1]) / 2, at_nodes)], scores


def _pool(values: Floats, reach: Floats | Ints) -> Floats:
    """Sums around each cell under a tent of height one, with a half-width for each curve."""
    half = np.maximum(np.round(reach), 1).astype(np.int64)
    count = values.shape[-1]
    running = np.cumsum(values, axis=-1)
    twice = np.concatenate([np.zeros_like(running[..., :1]), np.cumsum(running, axis=-1)], axis=-1)

    def at(index: Ints) -> Floats:
        inside = np.broadcast_to(np.clip(index, 0, count), values.shape)
        past_end = np.maximum(index - count, 0) * running[..., -1:]
        return np.asarray(np.take_along_axis(twice, inside, axis=-1) + past_end)

    here = np.arange(count)
    return np.maximum(at(here + half) - 2 * at(here) + at(here - half), 0) / half
