"""Conditional quantiles at one bandwidth: the inverse of the kernel-weighted distribution of y.

    Q(τ | x) = the least q with Σᵢ wᵢ K(vᵢ) 1[Yᵢ <= q] >= τ Σᵢ wᵢ K(vᵢ)

All quantiles come from one distribution, so they never cross. At degree 1, y is first measured
from a trend (`median_trend.py`). The standard error is Woodruff's: the distance between the
quantiles at τ ± 2 √(τ (1 - τ) D Σ l²), over 4, where D is the clusters' design effect. If several
rows share the estimate's value, the wider side counts.

Cross-validation minimises the pinball loss. Leaving out a row with the share H of its window moves
τ to τ (1 - H), plus H if that row lies below. With clusters, each fold is predicted from the rest.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.kernels import Kernel
from gpasql._core.options import Options, Round
from gpasql._methods.exact.cross_validation import MOST_LONE
from gpasql._methods.quantile.median_trend import MedianTrend
from gpasql._smooth import at_one_bandwidth
from gpasql._smooth.bands import wider_side_error
from gpasql._smooth.draft import Draft
from gpasql._smooth.equivalent_kernel import CACHED_WEIGHTS, EquivalentKernel
from gpasql._smooth.lack_of_fit import ResidualBins
from gpasql._sums import budget
from gpasql._sums.bin_table import bins_along, by_fold
from gpasql._sums.cell_arrays import FEWEST_INTERVALS
from gpasql._sums.histogram import Histogram
from gpasql._sums.xy_table import XYBins

# Nodes to a bandwidth, on the grid and while scoring.
_DENSITY, _SCORING_DENSITY = 8, 3
_MOST_POINTS = 2**15
# The search for a bandwidth stops once this many narrower ones have done no better.
_PATIENCE = 2
# A curve is checked against its rows if it lies on a tied value of y at under this share of nodes.
_FEW_TIES = 0.1
# Nodes are taken together while their kernel weights fit the processor's cache.
_FEWEST_NODES, _MOST_NODES = 3, 256
#: From some nodes, their windows' Σ l² and the share of a row at each: τ (τ, node).
Taus = Callable[[Ints, Floats, Floats], Floats]


def fit_at_one_bandwidth(
    table: pl.DataFrame, options: Options, is_clustered: bool, groups: int
) -> list[Draft]:
    """One curve for each quantile, from the bins of one of so many `groups`."""
    order = runs.in_order(table["curve"].to_numpy(), table["x0"].to_numpy())
    rows = XYBins.of(table).take(order)
    fold = table["fold"].to_numpy()[order] if "fold" in table else None
    # The bins at one x go together, so that a value which most rows share is seen as such.
    histogram = Histogram.of(table.with_columns(curve=0), pl.col("x0"), pl.col("x0"))
    low, high = (float(end[0]) for end in options.grid_ends or histogram.extent())
    h = None if options.bandwidth is None else float(options.bandwidth[0])
    if not options.grid_ends and (h is None or (high - low) / h * _DENSITY > _MOST_POINTS):
        low, high = (float(end[0]) for end in histogram.without_majority().bulk(1))
    count, beyond = int(rows.rows.sum()), int(rows.rows @ ((rows.x < low) | (rows.x > high)))
    if options.wraps:
        rows, source = _with_neighbouring_cycles(rows, low, high)
        fold = None if fold is None else fold[source]
    scores = np.empty((0, 2))
    if h is None:
        scores = _scores(rows, fold, low, high, options)
        widest_first = scores[::-1]
        h = float(widest_first[widest_first[:, 1].argmin(), 0])
    needed = np.clip(np.ceil((high - low) / h * _DENSITY), FEWEST_INTERVALS[1], _MOST_POINTS)
    intervals = options.grid[0] if options.grid else int(needed)
    at = np.linspace(low, high, intervals + 1)

    trend = MedianTrend.of(rows, h, options.kernel) if options.degree else None
    about_trend = _about(trend, rows).divided()[0]
    fitted = partial(_fitted, about_trend, trend, at, h, options)
    estimates, errors, weight = fitted(options.quantiles, np.ones(len(at)))
    estimates = np.clip(estimates, rows.least.min(), rows.greatest.max())

    curve = Curve((low,), (high,), (intervals,), (h,), count, beyond, None, {}, scores)
    is_narrow = bool(len(scores)) and h < 2**0.5 * (high - low) / _most_windows(options)
    empty = Draft(curve, EquivalentKernel.of_options(options, 0, h), is_narrow)
    drafts = [
        empty.holding(estimate=estimate, se=se, weight=weight)
        for estimate, se in zip(estimates, errors, strict=True)
    ]

    if at_one_bandwidth.can_check(options):
        drafts = [
            _checked(draft, table, tau, options, groups)
            for draft, tau in zip(drafts, options.quantiles, strict=True)
        ]

    def widened(which: int, design_effect: Floats, _: Floats) -> Draft:
        _, (se,), _ = fitted([options.quantiles[which]], design_effect)
        return drafts[which].holding(se=se)

    if not is_clustered:  # `widened` keeps the bins in memory
        return drafts
    return [replace(draft, widened=partial(widened, k)) for k, draft in enumerate(drafts)]


def _checked(draft: Draft, table: pl.DataFrame, tau: float, options: Options, groups: int) -> Draft:
    """A row's residual is τ - 1[y < Q]. Where rows tie with Q, those need not sum to zero."""
    joint = XYBins.of(table)
    quantile = at_one_bandwidth.on_grid(draft.curve, joint.x, "estimate")
    if np.isin(draft.curve.values["estimate"], joint.tied_values()).mean() > _FEW_TIES:
        return draft
    bins, bin_of = bins_along(table.with_columns(curve=0))
    below = np.where(np.isnan(quantile), np.nan, joint.share_below(quantile, tau))
    total = joint.weight * (tau - below)
    folds = by_fold(table.with_columns(wy=total), bin_of)
    window_weight = at_one_bandwidth.on_grid(draft.curve, bins.x, "weight")
    residuals = ResidualBins(
        curve=bins.curve,
        x=bins.x,
        rows=bins.rows,
        sums=folds[1] if folds else runs.total(bin_of, total)[:, None],
        squares=runs.total(bin_of, joint.squared * (below * (1 - tau) ** 2 + (1 - below) * tau**2)),
        leverage=at_one_bandwidth.leverage(bins.weight, window_weight, options),
    )
    return at_one_bandwidth.judged([draft], residuals, np.zeros(1), options, groups)[0]


def _most_windows(options: Options) -> float:
    """How many of the narrowest candidate span the grid: one for each bin of x."""
    return budget.QUANTILES.each(1, options.round) * options.kernel.radius


def _about(trend: MedianTrend | None, rows: XYBins) -> XYBins:
    return rows.less(trend(rows.x)) if trend else rows


def _fitted(
    about_trend: XYBins,
    trend: MedianTrend | None,
    at: Floats,
    h: float,
    options: Options,
    quantiles: Sequence[float],
    design_effect: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Estimates and standard errors (quantile, node), and each window's weight."""
    taus = np.array([*quantiles, 0.5] if trend else quantiles)[:, None]
    estimates, errors, weight = _woodruff(about_trend, at, h, options.kernel, taus, design_effect)
    if trend:
        estimates = estimates[:-1] + trend(at)
        errors = trend.with_own_noise(at, taus[:-1], errors[:-1], median_se=errors[-1])
    if options.wraps:
        estimates[:, -1], errors[:, -1] = estimates[:, 0], errors[:, 0]
    return estimates, errors, weight


def _woodruff(
    rows: XYBins, at: Floats, h: float, kernel: Kernel, taus: Floats, design_effect: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same with no trend, for a column of `taus`."""

    def share_error(nodes: Ints, variance: Floats) -> Floats:
        return np.asarray(np.sqrt(taus * (1 - taus) * design_effect[nodes] * variance))

    def taus_of(nodes: Ints, variance: Floats, _: Floats) -> Floats:
        reach = 2 * np.nan_to_num(share_error(nodes, variance))
        return np.concatenate([taus + 0 * reach, taus - reach, taus + reach])

    quantiles, weight, variance = window_quantiles(rows, at, h, kernel, taus_of)
    estimates, lower, upper = np.split(quantiles, 3)

    # Beyond the most extreme row of a window, the distribution is unknown.
    of_share = share_error(np.arange(len(at)), variance)
    is_known = (np.minimum(taus, 1 - taus) > variance) & (of_share > 0)
    between = np.minimum(taus + 2 * of_share, 1) - np.maximum(taus - 2 * of_share, 0)
    sparsity = runs.ratio(upper - lower, between)
    is_tied = np.isin(estimates, rows.tied_values())
    errors = np.where(is_tied, wider_side_error(lower, estimates, upper), sparsity * of_share)
    return estimates, np.where(is_known, errors, np.nan), weight


def _with_neighbouring_cycles(rows: XYBins, low: float, high: float) -> tuple[XYBins, Ints]:
    """The bins again, half a period beyond either end, and the bin that each is a copy of."""
    x, source = runs.unrolled(rows.x, high - low)
    near = np.abs(x - (low + high) / 2) <= high - low
    return rows.take(source[near])._replace(x=x[near]), source[near]


def window_quantiles(
    rows: XYBins, at: Floats, h: float, kernel: Kernel, taus_of: Taus
) -> tuple[Floats, Floats, Floats]:
    """Quantiles (τ, node), with NaN in an empty window; each window's weight; and its Σ l²."""
    points, reach = rows.as_point, kernel.reach * h
    quantiles = np.full((len(taus_of(np.arange(1), np.ones(1), np.ones(1))), len(at)), np.nan)
    weight, variance = np.zeros(len(at)), np.full(len(at), np.nan)
    first, stop = np.searchsorted(rows.x, at - reach), np.searchsorted(rows.x, at + reach, "right")
    for nodes in _sharing_rows(first, stop):
        near = first[nodes[0]] + np.argsort(points[first[nodes[0]] : stop[nodes[-1]]])
        v, w, squared = (rows.x[near] - at[nodes, None]) / h, rows.weight[near], rows.squared[near]
        k = kernel(v) * (np.abs(v) <= kernel.reach)
        running = np.cumsum(k * w, axis=1)
        has_weight = running[:, -1] > 1e-9 * ((k > 0) * w).max(axis=1)
        total = np.where(has_weight, running[:, -1], np.nan)
        weight[nodes], variance[nodes] = np.nan_to_num(total), k**2 @ squared / total**2
        leverage = kernel(np.zeros(1)) * (k @ squared) / total**2
        wanted = np.clip(taus_of(nodes, variance[nodes], leverage), 1e-12, 1 - 1e-12) * total
        for j in np.flatnonzero(has_weight).tolist():
            quantiles[:, nodes[j]] = points[near[running[j].searchsorted(wanted[:, j])]]
    return quantiles, weight, variance


def _sharing_rows(first: Ints, stop: Ints) -> Iterator[Ints]:
    """Runs of nodes whose rows are sorted together, given the ends of each node's window."""
    nodes = np.flatnonzero(stop > first)
    while len(nodes):
        ahead = nodes[:_MOST_NODES]
        entries = np.arange(1, len(ahead) + 1) * (stop[ahead] - first[nodes[0]])
        count = max(_FEWEST_NODES, int(np.searchsorted(entries, CACHED_WEIGHTS)))
        yield nodes[:count]
        nodes = nodes[count:]


def pinball(rows: XYBins, tau: float, if_below: Floats, if_above: Floats) -> Floats:
    """Each bin's mean loss, for an estimate that depends on the side that a row is on."""
    under, over = rows.share_below(if_below, 0), 1 - rows.share_below(if_above, 1)
    width = rows.greatest - rows.least
    short = under * (if_below - rows.least - under * width / 2)
    return (1 - tau) * short + tau * over * (rows.greatest - over * width / 2 - if_above)


def _scores(rows: XYBins, fold: Ints | None, low: float, high: float, options: Options) -> Floats:
    """Bandwidths with their mean loss, tried from wide to narrow while that still falls."""
    is_scored = (rows.x >= low) & (rows.x < high if options.wraps else rows.x <= high)
    steps = np.diff(np.unique(rows.x[is_scored]))
    # A window must bridge the usual step between values.
    bridging = 0.6 * np.median(steps) if len(steps) else 0
    narrowest = max(bridging / options.kernel.radius, (high - low) / _most_windows(options))
    splits = [(rows, rows.take(np.flatnonzero(is_scored)))]
    if fold is not None and np.ptp(fold):
        splits = [
            (
                rows.take(np.flatnonzero(fold != k)),
                rows.take(np.flatnonzero(is_scored & (fold == k))),
            )
            for k in np.unique(fold[is_scored])
        ]

    tried: list[tuple[float, float]] = []
    h = 0.9 * (high - low) / (2 * options.kernel.reach if options.wraps else options.kernel.radius)
    # A trend's block medians serve every bandwidth.
    trends = [
        MedianTrend.of(trained, h, options.kernel) if options.degree else None
        for trained, _ in splits
    ]
    while not tried or h >= narrowest:
        at = np.linspace(low, high, int(max(8, _SCORING_DENSITY * (high - low) / h)) + 1)
        totals = [
            _held_out(*split, trend and replace(trend, h=h), at, h, options, len(splits) == 1)
            for split, trend in zip(splits, trends, strict=True)
        ]
        loss, alone = np.sum(totals, axis=0) / rows.weight[is_scored].sum()
        if tried and alone > MOST_LONE:
            break
        tried.append((h, float(loss)))
        # Windows that span whole cycles all do alike, so a finer round tries every one.
        since_best = len(tried) - 1 - np.argmin([loss for _, loss in tried])
        if since_best > _PATIENCE and options.round is Round.USUAL:
            break
        h /= 2**0.5
    return np.array(tried[::-1])


def _held_out(
    trained: XYBins,
    tested: XYBins,
    trend: MedianTrend | None,
    at: Floats,
    h: float,
    options: Options,
    overlap: bool,
) -> tuple[float, float]:
    """The tested rows' total loss, and the weight of those with no neighbour.

    If they `overlap` the trained rows, each is left out of its own estimate.
    """
    taus = np.array(options.quantiles)[:, None]

    def taus_of(_nodes: Ints, _variance: Floats, leverage: Floats) -> Floats:
        share = np.minimum(leverage, 0.5) if overlap else np.zeros_like(leverage)
        return np.concatenate([taus * (1 - share) + share, taus * (1 - share)])

    quantiles, _, variance = window_quantiles(
        _about(trend, trained), at, h, options.kernel, taus_of
    )
    known, left = ~np.isnan(quantiles[0]), _about(trend, tested)
    if not known.any():
        return np.inf, tested.weight.sum()
    is_alone = np.interp(tested.x, at, np.nan_to_num(variance, nan=0.0)) > 0.9
    values = np.array([np.interp(tested.x, at[known], line[known]) for line in quantiles])
    each = zip(options.quantiles, *np.split(values, 2), strict=True)
    losses = np.mean([pinball(left, *of_tau) for of_tau in each], axis=0)
    return float(tested.weight @ losses), float(tested.weight @ is_alone)
