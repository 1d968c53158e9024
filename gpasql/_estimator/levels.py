"""With few values of x, each keeps its own mean, as far as its rows can vouch for it.

    mⱼ = sⱼ + λⱼ (ȳⱼ - sⱼ),    λⱼ = τ² / (τ² + σⱼ²)

sⱼ is the smooth curve at level j, σⱼ² the variance of the level's mean ȳⱼ, and τ² that of the
levels about the curve. This is the empirical Bayes estimate. Straight lines join the levels.
"""

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._estimator.candidates import Candidates
from gpasql._moments.histogram import LEVELS

# Levels need about this many rows each for their spread to be known.
_FEWEST_ROWS = 5


def has_levels(candidates: Candidates) -> bool:
    rows = candidates.cells.table["n"].to_numpy()
    is_few = len(rows) <= LEVELS and np.median(rows) >= _FEWEST_ROWS
    return bool(is_few and candidates.dense.dims == 1 and not candidates.derivative)


def with_level_means(
    candidates: Candidates, found: dict[str, Floats]
) -> tuple[dict[str, Floats], float]:
    """The values at the nodes, and the leave-one-out sum of squares."""
    cells, nodes = candidates.cells, np.arange(len(found["noise"]))
    rows, places = cells.table["n"].to_numpy(), cells.cell[0] + cells.mean_x[0]
    smooth, shares = (candidates.at_cells(found[name][0]) for name in ("estimates", "variances"))
    within = np.maximum(cells.yy, 0)
    squares = within * rows / cells.weight
    noise = (squares + squares.sum() / (rows - 1).sum()) / rows  # with one row's worth of the usual
    own, misses = cells.squared.weight / cells.weight**2, cells.mean_y - smooth
    # The curve has bent towards each mean by its leverage. Thin levels say little about τ².
    excess = misses**2 / np.clip(1 - shares / own, 0.1, 1) - noise * own
    between = max(np.average(excess, weights=1 / (own + np.median(own))), 0) + 1e-300
    kept = between / (between + noise * own)
    # Where the levels follow the curve, a small effect of each cannot be ruled out.
    variance = kept * own + (1 - kept) * np.minimum(shares + own * np.sqrt(2 / len(rows)), own)
    steps = np.gradient(places) if len(places) > 1 else np.ones(1)
    at_levels = {
        "estimates": smooth + kept * misses,
        "variances": variance,
        "allowances": 0 * own,
        "bandwidths": steps,
    }
    values = {name: np.interp(nodes, places, array)[None] for name, array in at_levels.items()}
    values |= {
        "noise": np.interp(nodes, places, noise),
        "weight": np.interp(nodes, places, cells.weight),
    }
    lost = (within + cells.weight * ((1 - kept) * misses) ** 2) / (
        1 - np.minimum(kept / rows, 0.5)
    ) ** 2
    return values, float(lost.sum())
