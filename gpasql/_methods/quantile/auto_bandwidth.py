"""Quantiles with `bandwidth="auto"`: Newton's method, in which each step is a mean regression.

    z = q(x) + s(x) (τ - 1[y < q(x)]),    s = dQ/dτ

If q is near the τ-quantile, the mean of z given x is nearer still. So smoothing z gives the next q,
with its standard error. The first q is the smooth of the medians of small blocks of rows, plus the
quantile of what that leaves. All this is done on the scale of `response_scale.py`, and sorting the
curves at each x keeps them from crossing.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._core.options import Options
from gpasql._methods.auto import point_masses
from gpasql._methods.auto.auto_steps import fit_points, in_batches
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.to_grid import on_grids
from gpasql._methods.auto.weighted_bins import Points, interpolated
from gpasql._methods.quantile.response_scale import ResponseScale
from gpasql._smooth.bands import BAND_REACH, wider_side_error
from gpasql._smooth.draft import Draft, joined
from gpasql._smooth.y_range import Support
from gpasql._sums.budget import cells_for
from gpasql._sums.extent import Extent
from gpasql._sums.xy_table import Distribution, blocks_along_x, median_block_rows

# A second step corrects for the roughness of the first q. A third changes little.
_STEPS = 2
# The bins of x resolve no more cells than this.
_MOST_CELLS = 1024
# A block that measures s has at least this many rows beyond the quantile.
_TAIL_ROWS = 12
# Blocks grow as this power of the rows, so that they become both more precise and narrower.
_BLOCK_POWER = 0.65
# s is the slope between the quantiles this share of the tail to either side. A wide secant
# overstates it, so the share narrows as the fourth root of the rows in the tail.
_REACH, _NARROWING = 0.7, 1.5
# A standard error needs this many rows of a window to be expected beyond the quantile.
_FEWEST_BEYOND = 2


def fit_quantiles(
    bins: pl.DataFrame, extent: Extent, options: Options, with_weights: bool
) -> list[Draft]:
    """For each group, a curve for each quantile, all on one grid."""

    def fit_batch(numbers: Ints, table: pl.DataFrame, cells: int) -> list[list[Draft]]:
        return _fit_batch(table, len(numbers), len(extent.rows), cells, options, with_weights)

    return in_batches(
        bins, np.minimum(cells_for(extent.rows, 1, options), _MOST_CELLS), 1, fit_batch
    )


@dataclass(frozen=True)
class _Rows:
    """The joint distribution, with each of its bins under the point that is its bin of x."""

    bins: Distribution
    point: Ints
    points: Points
    #: The place of each bin in cells, and with clusters its fold.
    t: Floats
    fold: Ints | None
    #: Whether tied values have been spread over intervals.
    is_spread: bool = False

    @lazy
    def is_dominant(self) -> Bools:
        return point_masses.dominant(self.points)

    def blocks(self, size: Floats) -> tuple[Ints, Bools]:
        """Each point's block of about `size` rows by patch, and whether it is a block to itself."""
        points = self.points
        is_alone = self.is_dominant & (points.rows > size[points.patch] / 4)
        return blocks_along_x(points.patch, points.rows, size, is_alone), is_alone

    def between(self, block: Ints, is_alone: Bools, values: Floats) -> Floats:
        """From blocks to points, by interpolation within each patch."""
        points = self.points
        # Patches lie side by side on one line, and each end of each repeats its nearest block.
        along = points.t[0] + points.patch * (points.shape[1] + 1.0)
        middles = runs.total(block, points.rows * along) / runs.total(block, points.rows)
        shared = np.flatnonzero(~is_alone)
        first, last = (shared[ends(points.patch[shared])] for ends in (runs.starts, runs.lasts))
        inside = np.clip(
            along, middles[block[first]][points.patch], middles[block[last]][points.patch]
        )
        used = np.unique(block[shared])
        return np.where(is_alone, values[block], np.interp(inside, middles[used], values[used]))

    def quantiles(self, block: Ints, levels: Floats, trend: Floats | None = None) -> Floats:
        """By level and block of points, those of y less a trend at each bin."""
        bins, point = self.bins if trend is None else self.bins.less(trend), self.point
        if self.is_spread:  # wide bins overlap, and so cannot be put in order
            bins, source = bins.divided()
            bins, point = bins._replace(least=bins.points, greatest=bins.points), point[source]
        return bins.in_blocks(block[point], levels)

    def by_point(self, values: Floats) -> Floats:
        """The weighted mean of a value in each bin."""
        return runs.total(self.point, self.bins.weight * values) / self.points.weight


def _fit_batch(
    table: pl.DataFrame, curves: int, groups: int, cells: int, options: Options, with_weights: bool
) -> list[list[Draft]]:
    """For some `curves`, out of so many `groups` in all."""
    taus = np.array(options.quantiles)
    patches, points, point = Points.in_patches(table, 1, cells, options)
    bins = Distribution.of(table)
    t = patches.axes[0].measure(bins.x, points.patch[point])
    fold = table["fold"].to_numpy() if points.folds is not None else None
    rows = _Rows(bins, point, points, t, fold)

    # Put each curve's y on a scale where it has a density and an even spread.
    ends = np.searchsorted(table["curve"].to_numpy(), np.arange(curves + 1))
    of_curve = [bins.take(slice(*pair)) for pair in itertools.pairwise(ends)]
    scales = _scales(rows, patches.curve, patches.rows, of_curve)
    mapped = (scale.forward(own) for scale, own in zip(scales, of_curve, strict=True))
    bins = Distribution(*map(np.concatenate, zip(*mapped, strict=True)))
    centre = bins.in_blocks(table["curve"].to_numpy(), np.array([0.5]))[0]
    is_spread = any(len(scale.values) for scale in scales)
    rows = replace(rows, bins=bins.less(centre[table["curve"].to_numpy()]), is_spread=is_spread)

    # Start from the trend of the medians, and the quantiles of the rows about it.
    trend = _trend(rows, patches.rows, options.degree)
    starts = [_start(rows, trend, patches.rows, tau) for tau in options.quantiles]
    quantiles = [start.middle for start in starts]

    # Each quantile is a further set of curves in one batch.
    repeated, centres = patches.repeated(len(taus)), np.tile(centre, len(taus))
    for _ in range(_STEPS):
        steps = [_newton_step(rows, *each) for each in zip(starts, quantiles, strict=True)]
        fit = fit_points(repeated, Points.stacked(steps), options.degree, centres, Support())
        # Within a bin of x, the curve still has its slope.
        at_points, on_smooth = fit.at_points(), fit.smooth.points.at(fit.smooth.level)
        offsets = (at_points - on_smooth).reshape(len(taus), -1)
        levels_at_nodes = fit.smooth.level.reshape(len(taus), -1, cells + 1)
        quantiles = [
            interpolated(nodes, points.patch[point], t[None]) + offset[point]
            for nodes, offset in zip(levels_at_nodes, offsets, strict=True)
        ]

    drafts = [joined(d, options) for d in on_grids(fit, centres, options, groups, with_weights)]
    return [
        [
            _MapBack(scale, own.least.min(), own.greatest.max(), tau).applied(draft)
            for draft, tau in zip(_in_order(drafts[number::curves]), taus, strict=True)
        ]
        for number, (scale, own) in enumerate(zip(scales, of_curve, strict=True))
    ]


def _scales(
    rows: _Rows, curve: Ints, patch_rows: Floats, of_curve: Sequence[Distribution]
) -> list[ResponseScale]:
    block = rows.blocks(np.maximum(patch_rows**_BLOCK_POWER, _TAIL_ROWS))[0]
    quartiles = rows.quantiles(block, np.array([0.25, 0.75]))
    block_rows, owner = runs.total(block, rows.points.rows), np.empty(block.max() + 1, np.int64)
    owner[block] = curve[rows.points.patch]
    return [
        ResponseScale.of(bins, quartiles[:, owner == number], block_rows[owner == number])
        for number, bins in enumerate(of_curve)
    ]


def _trend(rows: _Rows, patch_rows: Floats, degree: int) -> Floats:
    """At each bin, the smooth of the medians of small blocks."""
    points, half = rows.points, np.array([0.5])
    block, is_alone = rows.blocks(median_block_rows(patch_rows, points.shape[1]))
    of_bin = block[rows.point]
    medians = rows.quantiles(block, half)[0]
    # On a steep curve, the median y of a block is that at its median x.
    t = rows.bins._replace(least=rows.t, greatest=rows.t).in_blocks(of_bin, half)
    patch, weight = np.empty(len(medians), np.int64), runs.total(block, points.weight)
    patch[block] = points.patch
    variance = np.where(runs.total(block, is_alone) > 0, np.inf, 1.0)
    # A median counts for its block's rows, so that even one far out in a tail supports a window.
    counts, squared = (runs.total(block, values) for values in (points.rows, points.squared))
    blocks = Points(
        patch=patch,
        x=t,
        t=t,
        shape=points.shape,
        rows=counts,
        weight=weight,
        squared=squared,
        mean=medians,
        spread=np.zeros_like(counts),
        variance=variance,
        is_one_value=np.zeros(len(counts), np.bool_),
        wraps=points.wraps,
    )
    level = Smooth(blocks, degree).level
    smooth = interpolated(level, points.patch[rows.point], rows.t[None])
    return np.where(is_alone[rows.point], medians[of_bin], smooth)


class _Start(NamedTuple):
    """What blocks of rows say of one quantile."""

    tau: float
    #: At each bin: the quantile, and those a little below and above it.
    lower: Floats
    middle: Floats
    upper: Floats
    #: At each point, s.
    sparsity: Floats


def _start(rows: _Rows, trend: Floats, patch_rows: Floats, tau: float) -> _Start:
    tail = min(tau, 1 - tau)
    block, is_alone = rows.blocks(np.maximum(_TAIL_ROWS / tail, patch_rows**_BLOCK_POWER))
    beyond = tail * runs.total(block, rows.points.rows)
    reach = tail * np.minimum(_REACH, _NARROWING * beyond**-0.25)
    about_trend = rows.quantiles(block, tau + reach[:, None] * np.array([-1, 0, 1]), trend)
    lower, middle, upper = (
        trend + rows.between(block, is_alone, q)[rows.point] for q in about_trend
    )
    slopes = (about_trend[2] - about_trend[0]) / (2 * reach)
    return _Start(tau, lower, middle, upper, rows.between(block, is_alone, slopes))


def _newton_step(rows: _Rows, start: _Start, quantile: Floats) -> Points:
    """The points of z."""
    points, tau, sparsity = rows.points, start.tau, start.sparsity
    # s holds only where it was measured. From farther off, a step might never come back.
    quantile = np.clip(quantile, start.lower, start.upper)
    below = rows.bins.share_below(quantile, tau)
    z, folds = quantile + sparsity[rows.point] * (tau - below), points.folds
    if folds is not None and rows.fold is not None:
        cell = np.ravel_multi_index((rows.point, rows.fold), folds[0].shape)
        total = runs.total(cell, rows.bins.weight * z, folds[0].size)
        folds = folds[0], total.reshape(folds[0].shape)
    share = np.clip(rows.by_point(below), 0, 1)
    spread = sparsity**2 * share * (1 - share) * (points.rows > 1)
    noise = sparsity**2 * tau * (1 - tau)
    return replace(points, mean=rows.by_point(z), spread=spread, known_noise=noise, folds=folds)


def _in_order(drafts: list[Draft]) -> list[Draft]:
    """One group's curves, sorted at every x."""
    # A value with a level of its own at one quantile has one at all, so that none can cross there.
    x, first = np.unique(np.concatenate([d.levels.x for d in drafts]), return_index=True)
    every = type(drafts[0].levels)(
        *(np.concatenate(parts)[first] for parts in zip(*(d.levels for d in drafts), strict=True))
    )
    on_grid = np.sort([draft.curve.values["estimate"] for draft in drafts], axis=0)
    at_levels = [_at_levels(draft, x) for draft in drafts]
    means = np.sort([mean for mean, _, _ in at_levels], axis=0)
    return [
        replace(
            draft.holding(estimate=estimate),
            levels=every._replace(mean=mean, variance=se**2, unit_variance=unit),
        )
        for draft, estimate, mean, (_, se, unit) in zip(
            drafts, on_grid, means, at_levels, strict=True
        )
    ]


class _MapBack(NamedTuple):
    """Takes one quantile's curve and band to y's own scale, within y's range."""

    scale: ResponseScale
    least: float
    greatest: float
    tau: float

    def applied(
        self, draft: Draft, on_grid: Floats | float = 1.0, at_levels: Floats | float = 1.0
    ) -> Draft:
        """Design effects apply before the map, since they may carry a band over a step in y."""
        values, own = draft.curve.values, draft.levels
        sampling = values["se"] ** 2 * on_grid
        variance = sampling + values["allowance"]
        estimate, error = self._on_y(values["estimate"], variance, values["unit_variance"])
        share = runs.ratio(sampling, variance, 1.0)
        mean, se = self._on_y(own.mean, own.variance * at_levels, own.unit_variance)
        mapped = draft.holding(
            estimate=estimate, se=error * np.sqrt(share), allowance=error**2 * (1 - share)
        )
        return replace(
            mapped,
            curve=replace(mapped.curve, error=None, scores=np.empty((0, 2))),
            levels=own._replace(mean=mean, variance=se**2),
            # Only a clustered fit asks for weights.
            widened=partial(self.applied, draft) if draft.weights else None,
        )

    def _on_y(self, g: Floats, variance: Floats, unit_variance: Floats) -> tuple[Floats, Floats]:
        se = np.sqrt(variance)
        lower, estimate, upper = (
            np.clip(self.scale.inverse(g + k * np.nan_to_num(se)), self.least, self.greatest)
            for k in (-BAND_REACH, 0, BAND_REACH)
        )
        is_known = np.isfinite(se) & (min(self.tau, 1 - self.tau) > _FEWEST_BEYOND * unit_variance)
        error = wider_side_error(lower, estimate, upper)
        return np.where(np.isnan(g), np.nan, estimate), np.where(is_known, error, np.nan)


def _at_levels(draft: Draft, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The estimate, its standard error and Σ l² at some values, with or without own levels."""
    curve, own = draft.curve, draft.levels
    values = curve.values
    error = np.sqrt(values["se"] ** 2 + values["allowance"])
    mean, se, unit = (
        curve.near(x, v) for v in (values["estimate"], error, values["unit_variance"])
    )
    mine = np.searchsorted(x, own.x)
    mean[mine], se[mine], unit[mine] = own.mean, np.sqrt(own.variance), own.unit_variance
    return mean, se, unit
