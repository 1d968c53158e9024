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
from gpasql._core.curve import Curve, PointMasses
from gpasql._core.lazy import lazy
from gpasql._core.options import Options, Round
from gpasql._methods.auto import point_masses
from gpasql._methods.auto.auto_steps import fit_batch_of_bins, in_batches
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.segment_axes import SegmentAxes
from gpasql._methods.auto.to_grid import AutoFit, on_grids
from gpasql._methods.auto.weighted_bins import WeightedBins, interpolated
from gpasql._methods.quantile.response_scale import ResponseScale
from gpasql._smooth.bands import BAND_REACH, wider_side_error
from gpasql._smooth.draft import Draft, joined
from gpasql._smooth.y_range import YRange
from gpasql._sums.budget import quantile_cells
from gpasql._sums.extent import Extent
from gpasql._sums.xy_table import XYBins, blocks_along_x, median_block_rows

# A second step corrects for the roughness of the first q. A third changes little.
_STEPS = 2
# A block that measures s has at least this many rows beyond the quantile.
_TAIL_ROWS = 12
# Blocks grow as this power of the rows, so that they become both more precise and narrower.
_BLOCK_POWER = 0.65
# s is the slope between the quantiles this share of the tail to either side. A wide secant
# overstates it, so the share narrows as the fourth root of the rows in the tail.
_REACH, _NARROWING = 0.7, 1.5
# A standard error needs this many rows of a window to be expected beyond the quantile.
_FEWEST_BEYOND = 2


def fit_auto_quantiles(
    table: pl.DataFrame, extent: Extent, options: Options, with_weights: bool
) -> list[Draft]:
    """For each group, a curve for each quantile, all on one grid."""

    def fit_batch(numbers: Ints, batch: pl.DataFrame, cells: int) -> list[list[Draft]]:
        return _fit_batch(batch, len(numbers), len(extent.rows), cells, options, with_weights)

    return in_batches(table, quantile_cells(extent.rows, options.round), 1, fit_batch)


@dataclass(frozen=True)
class _JointBins:
    """The joint distribution, in bins of x and y. `bin_of` gives each one's bin of x alone."""

    joint: XYBins
    bin_of: Ints
    bins: WeightedBins
    #: The place of each joint bin in cells, and with clusters its fold.
    t: Floats
    fold: Ints | None
    #: Whether tied values have been spread over intervals.
    is_spread: bool = False

    @lazy
    def is_heavy(self) -> Bools:
        return point_masses.heavy_values(self.bins)

    def blocks(self, size: Floats) -> tuple[Ints, Bools]:
        """Each bin's block of about `size` rows by segment, and whether it is a block to itself."""
        bins = self.bins
        is_alone = self.is_heavy & (bins.rows > size[bins.segment] / 4)
        return blocks_along_x(bins.segment, bins.rows, size, is_alone), is_alone

    def between(self, block: Ints, is_alone: Bools, values: Floats) -> Floats:
        """From blocks to bins, by interpolation within each segment."""
        bins = self.bins
        # Segments lie side by side on one line, and each end of each repeats its nearest block.
        along = bins.t[0] + bins.segment * (bins.shape[1] + 1.0)
        middles = runs.total(block, bins.rows * along) / runs.total(block, bins.rows)
        shared = np.flatnonzero(~is_alone)
        first, last = (shared[ends(bins.segment[shared])] for ends in (runs.starts, runs.lasts))
        inside = np.clip(
            along, middles[block[first]][bins.segment], middles[block[last]][bins.segment]
        )
        used = np.unique(block[shared])
        return np.where(is_alone, values[block], np.interp(inside, middles[used], values[used]))

    def quantiles(self, block: Ints, taus: Floats, trend: Floats | None = None) -> Floats:
        """By τ and block of bins, those of y less a trend at each joint bin."""
        joint, bin_of = self.joint if trend is None else self.joint.less(trend), self.bin_of
        if self.is_spread:  # wide bins overlap, and so cannot be put in order
            joint, source = joint.divided()
            joint, bin_of = (
                joint._replace(least=joint.as_point, greatest=joint.as_point),
                bin_of[source],
            )
        return joint.in_blocks(block[bin_of], taus)

    def own_range(self, tau: float) -> Floats:
        """By end and bin, a standard error around a tied value's own quantile. Else it is open."""
        bins = self.bins
        reach = np.sqrt(tau * (1 - tau) * bins.squared) / bins.weight
        is_known = bins.is_one_value & (reach < min(tau, 1 - tau))
        ends = np.array([[-np.inf], [np.inf]]).repeat(len(reach), axis=1)
        if is_known.any():
            taus = tau + (reach * is_known)[:, None] * np.array([-1, 1])
            ends[:, is_known] = self.joint.in_blocks(self.bin_of, taus)[:, is_known]
        return ends

    def by_x(self, values: Floats) -> Floats:
        """In each bin of x, the weighted mean of a value at each joint bin."""
        return runs.total(self.bin_of, self.joint.weight * values) / self.bins.weight


def _fit_batch(
    table: pl.DataFrame, curves: int, groups: int, cells: int, options: Options, with_weights: bool
) -> list[list[Draft]]:
    """For some `curves`, out of so many `groups` in all."""
    taus = np.array(options.quantiles)
    segments, bins, bin_of = WeightedBins.in_segments(table, 1, cells, options)
    joint = XYBins.of(table)
    t = segments.axes[0].measure(joint.x, bins.segment[bin_of])
    fold = table["fold"].to_numpy() if bins.folds is not None else None
    rows = _JointBins(joint, bin_of, bins, t, fold)

    # Put each curve's y on a scale where it has a density and an even spread.
    ends = np.searchsorted(table["curve"].to_numpy(), np.arange(curves + 1))
    of_curve = [joint.take(slice(*pair)) for pair in itertools.pairwise(ends)]
    block_rows = segments.rows**_BLOCK_POWER
    if options.round > Round.USUAL:  # long blocks would take the curve's detail for y's spread
        block_rows = median_block_rows(segments.rows, cells)
    scales = _scales(rows, segments.curve, block_rows, of_curve)
    mapped = (scale.forward(its_bins) for scale, its_bins in zip(scales, of_curve, strict=True))
    joint = XYBins(*map(np.concatenate, zip(*mapped, strict=True)))
    centre = joint.in_blocks(table["curve"].to_numpy(), np.array([0.5]))[0]
    is_spread = any(len(scale.values) for scale in scales)
    rows = replace(rows, joint=joint.less(centre[table["curve"].to_numpy()]), is_spread=is_spread)

    # Start from the trend of the medians, and the quantiles of the rows about it.
    trend = _trend(rows, segments.rows, options.degree)
    fit, starts, quantiles = _from_trend(rows, segments, centre, options, trend)

    # One more step, from the curve as it is, shows what the rows say against it.
    further = [_newton_step(rows, *each) for each in zip(starts, quantiles, strict=True)]
    fit = fit._replace(observed=WeightedBins.stacked(further))

    # A point mass may lie far from the curve, where one straight step cannot find its quantile.
    low, high = np.hstack([start.own_range for start in starts])[:, fit.mass_bins]
    fit = fit._replace(masses=fit.masses._replace(estimate=np.clip(fit.masses.estimate, low, high)))

    centres = np.tile(centre, len(taus))
    drafts = [joined(d, options) for d in on_grids(fit, centres, options, groups, with_weights)]
    return [
        [
            _MapBack(scale, its_bins.least.min(), its_bins.greatest.max(), tau).applied(draft)
            for draft, tau in zip(_in_order(drafts[number::curves]), taus, strict=True)
        ]
        for number, (scale, its_bins) in enumerate(zip(scales, of_curve, strict=True))
    ]


def _from_trend(
    rows: _JointBins, segments: SegmentAxes, centre: Floats, options: Options, trend: Floats
) -> tuple[AutoFit, list["_Start"], list[Floats]]:
    """The last step's fit; and for each quantile its start, and its value at every joint bin."""
    starts = [_start(rows, trend, segments.rows, tau) for tau in options.quantiles]
    quantiles, count = [start.middle for start in starts], len(starts)
    # Each quantile is a further set of curves in one batch.
    repeated, centres = segments.repeated(count), np.tile(centre, count)
    for _ in range(_STEPS):
        steps = [_safe_step(rows, *each) for each in zip(starts, quantiles, strict=True)]
        fit = fit_batch_of_bins(
            repeated, WeightedBins.stacked(steps), options.degree, centres, YRange()
        )
        # Within a bin of x, the curve still has its slope.
        at_bins, on_smooth = fit.at_bins(), fit.smooth.bins.at(fit.smooth.fitted)
        offsets = (at_bins - on_smooth).reshape(count, -1)
        at_nodes = fit.smooth.fitted.reshape(count, -1, segments.cells + 1)
        quantiles = [
            interpolated(nodes, rows.bins.segment[rows.bin_of], rows.t[None]) + offset[rows.bin_of]
            for nodes, offset in zip(at_nodes, offsets, strict=True)
        ]
    return fit, starts, quantiles


def _scales(
    rows: _JointBins, curve: Ints, size: Floats, of_curve: Sequence[XYBins]
) -> list[ResponseScale]:
    """From the spread of y in blocks of some `size`."""
    block = rows.blocks(np.maximum(size, _TAIL_ROWS))[0]
    quartiles = rows.quantiles(block, np.array([0.25, 0.75]))
    block_rows, owner = runs.total(block, rows.bins.rows), np.empty(block.max() + 1, np.int64)
    owner[block] = curve[rows.bins.segment]
    return [
        ResponseScale.of(joint, quartiles[:, owner == number], block_rows[owner == number])
        for number, joint in enumerate(of_curve)
    ]


def _trend(rows: _JointBins, segment_rows: Floats, degree: int) -> Floats:
    """At each joint bin, the smooth of the medians of small blocks."""
    bins, half = rows.bins, np.array([0.5])
    block, is_alone = rows.blocks(median_block_rows(segment_rows, bins.shape[1]))
    of_bin = block[rows.bin_of]
    medians = rows.quantiles(block, half)[0]
    # On a steep curve, the median y of a block is that at its median x.
    t = rows.joint._replace(least=rows.t, greatest=rows.t).in_blocks(of_bin, half)
    segment, weight = np.empty(len(medians), np.int64), runs.total(block, bins.weight)
    segment[block] = bins.segment
    variance = np.where(runs.total(block, is_alone) > 0, np.inf, 1.0)
    # A median counts for its block's rows, so that even one far out in a tail supports a window.
    counts, squared = (runs.total(block, values) for values in (bins.rows, bins.squared))
    blocks = WeightedBins(
        segment=segment,
        x=t,
        t=t,
        shape=bins.shape,
        rows=counts,
        weight=weight,
        squared=squared,
        mean=medians,
        spread=np.zeros_like(counts),
        variance=variance,
        is_one_value=np.zeros(len(counts), np.bool_),
        wraps=bins.wraps,
    )
    at_nodes = Smooth(blocks, degree).fitted
    smooth = interpolated(at_nodes, bins.segment[rows.bin_of], rows.t[None])
    return np.where(is_alone[rows.bin_of], medians[of_bin], smooth)


class _Start(NamedTuple):
    """What blocks of rows say of one quantile."""

    tau: float
    #: At each joint bin: the quantile, and those a little below and above it.
    lower: Floats
    middle: Floats
    upper: Floats
    #: At each bin of x, s.
    sparsity: Floats
    #: By end and bin of x, where its own rows put the quantile.
    own_range: Floats


def _start(rows: _JointBins, trend: Floats, segment_rows: Floats, tau: float) -> _Start:
    tail = min(tau, 1 - tau)
    block, is_alone = rows.blocks(np.maximum(_TAIL_ROWS / tail, segment_rows**_BLOCK_POWER))
    beyond = tail * runs.total(block, rows.bins.rows)
    reach = tail * np.minimum(_REACH, _NARROWING * beyond**-0.25)
    about_trend = rows.quantiles(block, tau + reach[:, None] * np.array([-1, 0, 1]), trend)
    lower, middle, upper = (
        trend + rows.between(block, is_alone, q)[rows.bin_of] for q in about_trend
    )
    slopes = (about_trend[2] - about_trend[0]) / (2 * reach)
    return _Start(
        tau, lower, middle, upper, rows.between(block, is_alone, slopes), rows.own_range(tau)
    )


def _newton_step(rows: _JointBins, start: _Start, quantile: Floats) -> WeightedBins:
    """The bins of z."""
    bins, tau, sparsity = rows.bins, start.tau, start.sparsity
    below = rows.joint.share_below(quantile, tau)
    z, folds = quantile + sparsity[rows.bin_of] * (tau - below), bins.folds
    if folds is not None and rows.fold is not None:
        cell = np.ravel_multi_index((rows.bin_of, rows.fold), folds[0].shape)
        total = runs.total(cell, rows.joint.weight * z, folds[0].size)
        folds = folds[0], total.reshape(folds[0].shape)
    share = np.clip(rows.by_x(below), 0, 1)
    spread = sparsity**2 * share * (1 - share) * (bins.rows > 1)
    noise = sparsity**2 * tau * (1 - tau)
    return replace(bins, mean=rows.by_x(z), spread=spread, known_noise=noise, folds=folds)


def _safe_step(rows: _JointBins, start: _Start, quantile: Floats) -> WeightedBins:
    """s holds only where it was measured. From farther off, a step might never come back."""
    quantile = np.clip(quantile, start.lower, start.upper)
    step, (low, high) = _newton_step(rows, start, quantile), start.own_range
    # No tied value is carried past its own quantile. A curve that follows them must also reach it.
    if not rows.bins.follows_values:
        before = rows.by_x(quantile)
        low, high = np.minimum(low, before), np.maximum(high, before)
    mean, folds = np.clip(step.mean, low, high), step.folds
    if folds is not None:
        folds = folds[0], folds[1] + folds[0] * (mean - step.mean)[:, None]
    return replace(step, mean=mean, folds=folds)


def _in_order(drafts: list[Draft]) -> list[Draft]:
    """One group's curves, sorted at every x."""
    # A point mass of one quantile is one of all, so that none can cross there.
    every = PointMasses.stacked(draft.curve.masses for draft in drafts)
    every = every.take(np.unique(every.x, return_index=True)[1])
    masses = [_at_masses(draft.curve, every) for draft in drafts]
    on_grid = np.sort([draft.curve.values["estimate"] for draft in drafts], axis=0)
    at_masses = np.sort([one.estimate for one in masses], axis=0)
    return [
        draft.holding(estimate=on_grid[k]).with_masses(masses[k]._replace(estimate=at_masses[k]))
        for k, draft in enumerate(drafts)
    ]


class _MapBack(NamedTuple):
    """Takes one quantile's curve and band to y's own scale, within y's range."""

    scale: ResponseScale
    least: float
    greatest: float
    tau: float

    def applied(
        self, draft: Draft, on_grid: Floats | float = 1.0, at_masses: Floats | float = 1.0
    ) -> Draft:
        """Design effects apply before the map, since they may carry a band over a step in y."""
        values, masses = draft.curve.values, draft.curve.masses
        sampling = values["se"] ** 2 * on_grid
        variance = sampling + values["allowance"]
        estimate, error = self._on_y(values["estimate"], variance, values["unit_variance"])
        share = runs.ratio(sampling, variance, 1.0)
        mean, se = self._on_y(masses.estimate, masses.se**2 * at_masses, masses.unit_variance)
        mapped = draft.holding(
            estimate=estimate, se=error * np.sqrt(share), allowance=error**2 * (1 - share)
        )
        return replace(
            mapped,
            curve=replace(
                mapped.curve,
                error=None,
                scores=np.empty((0, 2)),
                masses=masses._replace(estimate=mean, se=se),
            ),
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


def _at_masses(curve: Curve, wanted: PointMasses) -> PointMasses:
    """A curve's values at some point masses, whether or not they are among its own."""
    values, masses = curve.values, curve.masses
    estimate = curve.near(wanted.x)
    se = curve.near(wanted.x, np.sqrt(values["se"] ** 2 + values["allowance"]))
    unit_variance = curve.near(wanted.x, values["unit_variance"])
    known = np.searchsorted(wanted.x, masses.x)
    estimate[known], se[known] = masses.estimate, masses.se
    unit_variance[known] = masses.unit_variance
    return wanted._replace(estimate=estimate, se=se, unit_variance=unit_variance)
