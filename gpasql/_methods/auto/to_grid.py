"""Lays one grid over each curve's segments, and assembles its values.

With g the curve as a function of the cells t(x):   m = g,   m' = g' t',   m'' = g'' t'² + g' t''

NumPy carries the smooth from its nodes to the grid's points. Polars turns that into the grid.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Curve, PointMasses
from gpasql._core.gaps import filled
from gpasql._core.kernels import BIWEIGHT
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._methods.auto import resolution
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.segment_axes import SegmentAxes
from gpasql._methods.auto.spacing import Grid, grid_over, most_intervals
from gpasql._methods.auto.weighted_bins import WeightedBins, interpolated
from gpasql._smooth.draft import Draft
from gpasql._smooth.equivalent_kernel import EquivalentKernel
from gpasql._smooth.tent_sums import pooled
from gpasql._sums.cell_arrays import FEWEST_INTERVALS

# By the number of covariates, the grid points to the narrowest bandwidth.
_DENSITY = {1: 48, 2: 6}
# A grid is too coarse if interpolation misses the smooth by this many standard errors.
_CLEAR_MISS = 2
# A surface has a gap where no row lies within two usual bandwidths, or within this share of the
# range. So has a cycle, if the empty arc is also this many times the usual one between values.
_EMPTY, _USUAL_ARCS = 1 / 6, 4


class AutoFit(NamedTuple):
    """One batch, smoothed."""

    segments: SegmentAxes
    smooth: Smooth
    #: With y measured from its centre; and the bin that each is.
    masses: PointMasses
    mass_bins: Ints
    #: Each bin's variance up to a factor, whether or not it is part of the smooth.
    relative: Floats
    #: The bins to check the curve against, if not those that it was fitted to.
    observed: WeightedBins | None = None

    def at_bins(self) -> Floats:
        bins, bin_of, share = self.smooth.bins, self.mass_bins, self.masses.share
        fitted = bins.at(self.smooth.fitted)
        fitted[bin_of] += share * (bins.mean[bin_of] - fitted[bin_of])
        return fitted


def on_grids(
    fit: AutoFit, centre: Floats, options: Options, groups: int, with_weights: bool = False
) -> list[Draft]:
    """A draft for each curve of a batch, out of so many `groups` in all.

    A batch for quantiles repeats its groups for each, and those curves share their grids.
    """
    segments, bins, alike = fit.segments, fit.smooth.bins, len(options.quantiles) or 1
    steps = np.tile(_steps(fit).reshape(alike, -1, bins.dims).min(axis=0), (alike, 1))
    most = most_intervals(segments, groups * alike)
    by_curve = np.split(np.arange(len(segments.curve)), runs.starts(segments.curve)[1:])
    grids = [grid_over(segments, members, steps, most, options) for members in by_curve]
    segment = np.concatenate([grid.segment.ravel() for grid in grids])
    x = np.hstack([np.reshape(np.meshgrid(*g.axes, indexing="ij"), (bins.dims, -1)) for g in grids])
    t = np.array([axis.measure(at, segment) for axis, at in zip(segments.axes, x, strict=True)])
    checked = _checked(fit, groups * alike)
    table = _assembled(fit, checked.missed, segment, x, t, centre, options)

    at_rows = np.empty(0)
    if any(grid.is_capped for grid in grids):
        at_bins = _assembled(fit, checked.missed, bins.segment, bins.x, bins.t, centre, options)
        at_rows = at_bins["estimate"].to_numpy()

    ends = np.cumsum([grid.segment.size for grid in grids])
    columns = {column.name: np.split(column.to_numpy(), ends[:-1]) for column in table}
    drafts, facts = [], _Facts(fit)
    for number, (grid, members, masses) in enumerate(
        zip(grids, by_curve, _masses_by_curve(fit, centre), strict=True)
    ):
        values = {name: parts[number] for name, parts in columns.items()}
        is_too_coarse = False
        if grid.is_capped:
            its_bins = slice(*np.searchsorted(bins.segment, [members[0], members[-1] + 1]))
            misses = grid.misses(values["estimate"], bins.x[:, its_bins], at_rows[its_bins])
            is_too_coarse = bool((misses > _CLEAR_MISS * values["se"]).any())
            values["allowance"] = values["allowance"] + (misses / 2) ** 2
        if bins.dims > 1:
            values = _away_from_rows(values, grid, fit.smooth)
        weights = None
        if with_weights:
            on_grid = slice(ends[number] - grid.segment.size, ends[number])
            shares = interpolated(fit.smooth.shares, np.maximum(segment[on_grid], 0), t[:, on_grid])
            weights = _weights(fit, members, grid.axes[0], shares, options)
        curve = replace(facts.curve(number, members, grid, values), masses=masses)
        is_narrow, verdict = bool(checked.is_narrow[number]), checked.verdicts[number]
        drafts.append(Draft(curve, weights, is_narrow, verdict, is_too_coarse))
    return drafts


def _checked(fit: AutoFit, curves: int) -> resolution.Resolution:
    smooth, bins = fit.smooth, fit.smooth.bins
    if bins.dims > 1:
        return resolution.Resolution.unchecked(bins, int(fit.segments.curve[-1]) + 1)
    leverage = bins.at(smooth.influence) * bins.precision
    leverage[fit.mass_bins] += fit.masses.share * (1 - leverage[fit.mass_bins])
    rows = replace(fit.observed or bins, variance=fit.relative)
    return resolution.checked(smooth, rows, fit.at_bins(), leverage, fit.segments.curve, curves)


def _steps(fit: AutoFit) -> Floats:
    """By segment and covariate, the cells between grid points. Joined masses need every one."""
    smooth, dims = fit.smooth, fit.smooth.bins.dims
    narrowest = smooth.bandwidths.reshape(dims, len(fit.segments.curve), -1).min(axis=2).T
    steps = np.exp2(np.floor(np.log2(np.maximum(narrowest / _DENSITY[dims], 1))))
    steps[fit.masses.line[fit.masses.line >= 0]] = 1
    return np.asarray(steps)


def _assembled(
    fit: AutoFit,
    missed: Floats,
    segment: Ints,
    x: Floats,
    t: Floats,
    centre: Floats,
    options: Options,
) -> pl.DataFrame:
    """The values of `Draft` at every grid point of the batch. `missed` is by bin."""
    smooth, order, axis = fit.smooth, options.derivative, fit.segments.axes[0]
    bins, member = smooth.bins, np.maximum(segment, 0)
    orders = range(1, order + 1) if order else [0]
    at_nodes = {
        f"{name}{r}": values
        for r in orders
        for name, values in smooth.estimate(r)._asdict().items()
    }
    if missed.any():  # detail that is missed is finer than a bandwidth, and so is steep
        nearby = runs.ratio(*(smooth.pooled(bins.by_cell(bins.rows * v)) for v in (missed, 1)))
        for r in orders:
            steepness = (np.pi / smooth.bandwidths[0]) ** (2 * r)
            at_nodes[f"allowance{r}"] = at_nodes[f"allowance{r}"] + nearby * steepness
    at_nodes["unit_variance"] = smooth.unit_variance
    at_nodes["weight"] = smooth.pooled(bins.by_cell(bins.weight))
    at_nodes["cells"] = smooth.bandwidths[0]
    columns = dict(
        zip(at_nodes, interpolated(np.array(list(at_nodes.values())), member, t), strict=True)
    )
    if np.isinf(bins.variance).any() and not bins.wraps:
        # Out to a value that stands apart, the curve stays level, and its band takes in the rest.
        inside = _within_the_rows(bins, member, t)
        for r in orders:
            at_last_row = interpolated(at_nodes[f"value{r}"], member, inside)
            columns[f"allowance{r}"] += (columns[f"value{r}"] - at_last_row) ** 2
            columns[f"value{r}"] = at_last_row
    if bins.follows_values and not order:
        # A window of a few values can swing far between them, where no row holds it.
        held = np.clip(columns["value0"], *_between_neighbours(smooth, member, t[0]))
        columns["allowance0"] += (columns["value0"] - held) ** 2 / 4
        columns["value0"] = held
    assert axis.warp is not None
    warp = axis.warp.take(member)
    frame = pl.LazyFrame(
        {
            **columns,
            "is_covered": (segment >= 0) & ~_in_empty_arc(bins, member, t[0]),
            "values": np.bincount(bins.segment)[member],
            "centre": centre[fit.segments.curve[member]],
            "length": axis.length(x[0], member),
            # t'' is -t'² times this.
            "bend": np.where(warp.scale, np.tanh(warp(x[0])), 0) * axis.width[member],
        }
    )
    col = pl.col
    per_cell = (options.unit / col("length")) ** order
    chain = {order: per_cell} | ({1: -per_cell * col("bend")} if order == 2 else {})

    def combined(name: str, power: int) -> pl.Expr:
        terms = (factor**power * col(f"{name}{r}") for r, factor in chain.items())
        return pl.sum_horizontal(terms) if order else col(f"{name}0")

    defined = pl.when(col("is_covered") & (col("values") > order))
    return frame.select(
        estimate=defined.then(combined("value", 1) + (0.0 if order else col("centre"))),
        se=defined.then(combined("variance", 2).sqrt()),
        weight=pl.when("is_covered").then("weight").otherwise(0.0),
        bandwidth=pl.when("is_covered").then(col("cells") * col("length")),
        allowance=defined.then(combined("allowance", 2)),
        unit_variance=defined.then("unit_variance"),
    ).collect(engine="in-memory")


def _between_neighbours(smooth: Smooth, segment: Ints, t: Floats) -> tuple[Floats, Floats]:
    """At each place, the less and the greater of the curve at the bins on either side."""
    bins, used = smooth.bins, np.isfinite(smooth.bins.variance)
    fitted, of_bin, cells = bins.at(smooth.fitted)[used], bins.segment[used], bins.shape[1]
    first, last = runs.starts(of_bin)[segment], runs.lasts(of_bin)[segment]
    after = np.searchsorted(of_bin * 2 * cells + bins.t[0, used], segment * 2 * cells + t)
    before = np.where(after > first, after - 1, last if bins.wraps else first)
    after = np.where(after <= last, after, first if bins.wraps else last)
    return np.minimum(fitted[before], fitted[after]), np.maximum(fitted[before], fitted[after])


def _in_empty_arc(bins: WeightedBins, segment: Ints, t: Floats) -> Bools:
    """Whether each place lies in a long range of a cycle that has no rows, such as the night."""
    if not bins.wraps:
        return np.zeros(len(t), dtype=np.bool_)
    cells, first, last = bins.shape[1], runs.starts(bins.segment), runs.lasts(bins.segment)
    arcs = np.diff(bins.t[0], append=0)
    arcs[last] = bins.t[0, first] + cells - bins.t[0, last]
    is_long = (
        arcs > np.maximum(_EMPTY, _USUAL_ARCS / np.bincount(bins.segment))[bins.segment] * cells
    )
    before = np.searchsorted(bins.segment * 2 * cells + bins.t[0], segment * 2 * cells + t) - 1
    before = np.where(before < first[segment], last[segment], before)
    along = (t - bins.t[0, before]) % cells
    # The nodes on either side of a row keep their estimates.
    room = cells / FEWEST_INTERVALS[1] / 2
    return np.asarray(is_long[before] & (room < along) & (along < arcs[before] - room))


def _within_the_rows(bins: WeightedBins, segment: Ints, t: Floats) -> Floats:
    """Places on a curve, moved in from an end that stands apart to the first row in the smooth."""
    used = np.flatnonzero(np.isfinite(bins.variance))
    ends = []
    for end, open_end in ((runs.starts, -np.inf), (runs.lasts, np.inf)):
        outermost = used[end(bins.segment[used])]
        ends.append(np.where(outermost == end(bins.segment), open_end, bins.t[0, outermost]))
    return np.clip(t, ends[0][segment], ends[1][segment])


def _away_from_rows(values: dict[str, Floats], grid: Grid, smooth: Smooth) -> dict[str, Floats]:
    """Rows may leave parts of a plane empty. A surface is in doubt there, and farther out null."""
    bins, occupied = smooth.bins, np.zeros(grid.segment.shape)
    along = zip(grid.axes, bins.x, strict=True)
    occupied[tuple(np.minimum(np.searchsorted(axis, x), len(axis) - 1) for axis, x in along)] = 1
    usual = np.exp(np.average(np.log(bins.at(smooth.bandwidths)), axis=1, weights=bins.rows))
    reach = np.minimum(2 * usual / bins.shape[1], _EMPTY) * occupied.shape
    # The nodes of a cell that holds a row are at most two steps from its nearest point.
    is_far = (pooled(occupied, np.maximum(reach, 3).tolist()) < 1e-6).ravel()
    estimate = values["estimate"]
    at_nearest_row = filled(np.where(occupied, estimate.reshape(occupied.shape), np.nan)).ravel()
    return {name: column for name, column in values.items() if name != "bandwidth"} | {
        "estimate": np.where(is_far, np.nan, estimate),
        "se": np.where(is_far, np.nan, values["se"]),
        "allowance": values["allowance"] + np.nan_to_num(estimate - at_nearest_row) ** 2,
    }


def _masses_by_curve(fit: AutoFit, centre: Floats) -> Iterator[PointMasses]:
    curve = fit.segments.curve[fit.smooth.bins.segment[fit.mass_bins]]
    masses = fit.masses._replace(estimate=fit.masses.estimate + centre[curve])
    ends = np.searchsorted(curve, np.arange(len(centre) + 1))
    for first, stop in itertools.pairwise(ends):
        yield masses.take(slice(first, stop))


def _weights(
    fit: AutoFit, members: Ints, x: Floats, shares: Floats, options: Options
) -> EquivalentKernel:
    axis, smooth, bins = fit.segments.axes[0], fit.smooth, fit.smooth.bins
    its_bins = slice(*np.searchsorted(bins.segment, [members[0], members[-1] + 1]))
    assert axis.warp is not None
    return EquivalentKernel(
        kernel=BIWEIGHT,
        degrees=[candidate.fit.degree for candidate in smooth.candidates],
        bandwidths=np.outer(axis.width[members], smooth.ladder[:, 0]),
        warps=[Warp(*axis.warp.take(member)) for member in members],
        borders=fit.segments.high[members[:-1], 0] / 2 + fit.segments.low[members[1:], 0] / 2,
        shares=(x, shares),
        variances=(bins.x[0, its_bins], fit.relative[its_bins]),
        apart=bins.x[0, its_bins][np.isinf(bins.variance[its_bins])],
        unit=options.unit,
        period=options.cycle_length,
    )


class _Facts:
    """What each curve's summary shows, worked out for the whole batch."""

    def __init__(self, fit: AutoFit) -> None:
        self._fit, segments, smooth, bins = fit, fit.segments, fit.smooth, fit.smooth.bins
        self._curve = curve = segments.curve[bins.segment]
        lengths = np.array(
            [axis.length(x, bins.segment) for axis, x in zip(segments.axes, bins.x, strict=True)]
        )
        self._bandwidths = np.array(
            [runs.medians(curve, h, bins.rows) for h in bins.at(smooth.bandwidths) * lengths]
        ).T
        self._lengths = np.array([runs.medians(bins.segment, h, bins.rows) for h in lengths]).T

        # A row at a point mass is left out alone, and any other with its cell.
        bin_of, share, spread = fit.mass_bins, fit.masses.share, bins.spread.copy()
        misses = smooth.misses()
        misses[bin_of] *= 1 - share
        if bins.follows_values:
            spread /= (1 - np.minimum(smooth.leverage, 0.5)) ** 2
        spread[bin_of] = bins.spread[bin_of] / (1 - np.minimum(share / bins.rows[bin_of], 0.5)) ** 2
        squares = runs.total(curve, bins.weight * (spread + misses**2))
        self._errors = np.sqrt(squares / runs.total(curve, bins.weight))

        # Losses are under the precision weights, so they are scaled to y's own units.
        totals = smooth.scores.table().select(pl.col("loss") + pl.col("within")).to_numpy()
        losses = totals.reshape(len(segments.curve), -1)[:, :-1]
        self._losses = losses / runs.total(bins.segment, bins.precision)[:, None]

    def curve(self, number: int, members: Ints, grid: Grid, values: dict[str, Floats]) -> Curve:
        segments, bins = self._fit.segments, self._fit.smooth.bins
        low, high = np.array([axis[[0, -1]] for axis in grid.axes]).T
        its_bins = slice(*np.searchsorted(self._curve, [number, number + 1]))
        is_beyond = ((low > bins.x[:, its_bins].T) | (high < bins.x[:, its_bins].T)).any(axis=1)
        main = members[segments.rows[members].argmax()]
        tried = self._fit.smooth.ladder[:-1] * self._lengths[main]
        return Curve(
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            intervals=tuple(len(axis) - 1 for axis in grid.axes),
            bandwidth=tuple(self._bandwidths[number].tolist()),
            rows=round(segments.rows[members].sum()),
            beyond=round(bins.rows[its_bins] @ is_beyond),
            error=float(self._errors[number]),
            values=values,
            scores=np.column_stack([tried, self._losses[main]]),
            warps=tuple(grid.warps) if any(warp.scale for warp in grid.warps) else (),
        )
