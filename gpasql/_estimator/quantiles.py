"""Conditional quantiles at one bandwidth: the inverse of the kernel-weighted distribution of y.

    Q(τ | x) = the least q with Σᵢ wᵢ K(vᵢ) 1[Yᵢ <= q] >= τ Σᵢ wᵢ K(vᵢ)

All quantiles come from one distribution, so they never cross. At degree 1, y is first measured
from a local line through its medians. The standard error is Woodruff's: the distance between the
quantiles at τ ± 2 √(τ (1 - τ) Σ l²), over 4. Cross-validation minimises the pinball loss. Leaving
out a row with the share H of its window moves τ to τ (1 - H), plus H if that row lies below.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._core.options import Options
from gpasql._estimator.quantile_trend import block_medians
from gpasql._estimator.shares import smoothed
from gpasql._moments.distribution import Distribution
from gpasql._moments.histogram import Histogram

# Nodes to a bandwidth, on the grid and while scoring.
_DENSITY, _SCORING_DENSITY = 8, 3
_MOST_POINTS = 2**15
# On the grid, no point stands for more than this share of the rows at its x.
_SLICE = 0.005
#: From each window's Σ l² and the share of a row at its node, the levels (level, node) wanted.
Levels = Callable[[Floats, Floats], Floats]


def fit_quantiles(rows: Distribution, options: Options) -> list[Curve]:
    """One curve for each quantile, from bins that are sorted by x."""
    taus, kernel = np.array(options.quantiles)[:, None], options.kernel
    histogram = Histogram(np.zeros(len(rows.x), np.int64), rows.x, rows.x, rows.rows)
    low, high = (float(end[0]) for end in options.box or histogram.extent())
    h = None if options.bandwidth is None else float(options.bandwidth[0])
    if not options.box and (h is None or (high - low) / h * _DENSITY > _MOST_POINTS):
        low, high = (float(end[0]) for end in histogram.levelled().bulk(1))
    scores = np.empty((0, 2))
    if h is None:
        scores = _scores(rows, low, high, options)
        h = float(scores[len(scores) - 1 - scores[::-1, 1].argmin(), 0])
    intervals = (
        options.grid[0]
        if options.grid
        else int(np.clip(np.ceil((high - low) / h * _DENSITY), 16, _MOST_POINTS))
    )
    at = np.linspace(low, high, intervals + 1)

    def levels(variance: Floats, _: Floats) -> Floats:
        reach = 2 * np.sqrt(taus * (1 - taus) * variance)
        return np.concatenate([taus + 0 * reach, taus - reach, taus + reach])

    trend = _trend(rows, h, options)
    found, weight, variance = window_quantiles(
        rows.less(trend(rows.x)).divided(_SLICE), at, h, kernel, levels
    )
    estimate, lower, upper = np.split(found, 3)
    # Beyond the most extreme row of a window, the distribution is unknown.
    is_known = np.minimum(taus, 1 - taus) > variance
    inside = np.diff(np.clip(np.split(levels(variance, variance), 3)[1:], 0, 1), axis=0)[0]
    se = np.where(
        is_known,
        (upper - lower) / np.where(is_known, inside, 1) * np.sqrt(taus * (1 - taus) * variance),
        np.nan,
    )
    beyond = int(rows.rows @ ((rows.x < low) | (rows.x > high)))
    curve = Curve(
        (low,), (high,), (intervals,), (h,), int(rows.rows.sum()), beyond, None, {}, scores
    )
    return [
        replace(curve, values={"estimate": own + trend(at), "se": error, "weight": weight})
        for own, error in zip(estimate, se, strict=True)
    ]


def window_quantiles(
    rows: Distribution, at: Floats, h: float, kernel: Kernel, levels: Levels
) -> tuple[Floats, Floats, Floats]:
    """Quantiles (level, node), with NaN in an empty window; each window's weight; and its Σ l²."""
    points, reach = rows.points, kernel.reach * h
    found = np.full((len(levels(np.ones(1), np.ones(1))), len(at)), np.nan)
    weight, variance = np.zeros(len(at)), np.full(len(at), np.nan)
    first, stop = np.searchsorted(rows.x, at - reach), np.searchsorted(rows.x, at + reach, "right")
    occupied = np.flatnonzero(stop > first)
    # Nodes within one bandwidth share the sorting of their rows.
    for run in (
        np.split(occupied, np.flatnonzero(np.diff((at[occupied] - at[0]) // h)) + 1)
        if len(occupied)
        else []
    ):
        near = first[run[0]] + np.argsort(points[first[run[0]] : stop[run[-1]]], kind="stable")
        x, w, squared, y = rows.x[near], rows.weight[near], rows.squared[near], points[near]
        for node in run.tolist():
            v = (x - at[node]) / h
            k = kernel(v) * (np.abs(v) <= kernel.reach)
            running = np.cumsum(k * w)
            if (total := running[-1]) > 1e-9 * w.max():
                weight[node], variance[node] = total, np.einsum("i,i,i", k, k, squared) / total**2
                own = kernel(np.zeros(1)) * np.einsum("i,i", k, squared) / total**2
                wanted = np.clip(levels(variance[node : node + 1], own)[:, 0], 1e-12, 1 - 1e-12)
                found[:, node] = y[np.searchsorted(running, wanted * total)]
    return found, weight, variance


def pinball(rows: Distribution, tau: float, if_below: Floats, if_above: Floats) -> Floats:
    """Each bin's mean loss, for an estimate that depends on the side that a row is on."""
    under, over = rows.share_below(if_below, 0), 1 - rows.share_below(if_above, 1)
    width = rows.greatest - rows.least
    short = under * (if_below - rows.least - under * width / 2)
    return (1 - tau) * short + tau * over * (rows.greatest - over * width / 2 - if_above)


def _trend(rows: Distribution, h: float, options: Options) -> Callable[[Floats], Floats]:
    if not options.degree:
        return np.zeros_like
    x, weight, count, medians = block_medians(rows)
    fitted = smoothed(x, weight, count, (weight * medians)[:, None], h, options.kernel, 1)[0][:, 0]
    fitted = np.where(np.isnan(fitted), medians, fitted)
    if len(x) > 1:  # carry the end slopes on to the outermost rows
        slopes, ends = (np.diff(fitted) / np.diff(x))[[0, -1]], rows.x[[0, -1]]
        fitted, x = (
            np.insert(fitted, [0, len(x)], fitted[[0, -1]] + slopes * (ends - x[[0, -1]])),
            np.insert(x, [0, len(x)], ends),
        )
    return lambda at: np.interp(at, x, fitted)


def _scores(rows: Distribution, low: float, high: float, options: Options) -> Floats:
    """Bandwidths with their mean loss, tried from wide to narrow until the loss has risen twice."""
    taus = np.array(options.quantiles)[:, None]
    inside = np.flatnonzero((rows.x >= low) & (rows.x <= high))
    scored, steps = rows.take(inside), np.diff(np.unique(rows.x[inside]))
    # A window must bridge the usual step between values, and span a few bins.
    narrowest = (
        max(0.6 * np.median(steps) if len(steps) else 0, (high - low) / 512) / options.kernel.radius
    )

    def levels(_: Floats, own: Floats) -> Floats:
        share = np.minimum(own, 0.5)
        return np.concatenate([taus * (1 - share) + share, taus * (1 - share)])

    tried: list[tuple[float, float]] = []
    h = (high - low) * 0.9 / options.kernel.radius
    while not tried or (
        h >= narrowest and len(tried) - np.argmin([loss for _, loss in tried]) <= 3
    ):
        at = np.linspace(low, high, int(max(8, _SCORING_DENSITY * (high - low) / h)) + 1)
        trend = _trend(rows, h, options)
        found, _, variance = window_quantiles(
            rows.less(trend(rows.x)), at, h, options.kernel, levels
        )
        known, left = ~np.isnan(found[0]), scored.less(trend(scored.x))
        lone = np.interp(scored.x, at, np.nan_to_num(variance, nan=0.0)) > 0.9
        if tried and scored.weight @ lone > 0.01 * scored.weight.sum():
            break
        values = np.array([np.interp(scored.x, at[known], line[known]) for line in found])
        losses = [
            pinball(left, *each)
            for each in zip(options.quantiles, *np.split(values, 2), strict=True)
        ]
        tried.append((h, float(np.average(np.mean(losses, axis=0), weights=scored.weight))))
        h /= 2**0.5
    return np.array(tried[::-1])
