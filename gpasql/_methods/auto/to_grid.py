"""Lays one grid over each curve's patches, and assembles its values.

With g the curve as a function of the cells t(x):   m = g,   m' = g' t',   m'' = g'' t'² + g' t''

NumPy carries the smooth from its nodes to the grid's points. Polars turns that into the grid.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.gaps import filled
from gpasql._core.kernels import BIWEIGHT
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._methods.auto import resolution
from gpasql._methods.auto.averaging import Smooth
from gpasql._methods.auto.point_masses import Levels
from gpasql._methods.auto.segment_axes import Patches
from gpasql._methods.auto.spacing import Grid, grid_over, most_intervals
from gpasql._methods.auto.weighted_bins import Points, interpolated
from gpasql._smooth.draft import Draft, OwnLevels
from gpasql._smooth.equivalent_kernel import Weights
from gpasql._smooth.tent_sums import pooled
from gpasql._sums.cell_arrays import FEWEST_INTERVALS

# By the number of covariates, the grid points to the narrowest bandwidth.
_DENSITY = {1: 48, 2: 6}
# A grid is too coarse if interpolation misses the smooth by this many standard errors.
_CLEAR_MISS = 2
# A surface has a gap where no row lies within two usual bandwidths, or within this share of the
# range. So has a cycle, if the empty arc is also this many times the usual one between values.
_EMPTY, _USUAL_ARCS = 1 / 6, 4


class Fit(NamedTuple):
    """One batch, smoothed."""

    patches: Patches
    smooth: Smooth
    levels: Levels
    #: Each point's variance up to a factor, whether or not it is part of the smooth.
    relative: Floats

    def at_points(self) -> Floats:
        points, (point, share, *_) = self.smooth.points, self.levels
        fitted = points.at(self.smooth.level)
        fitted[point] += share * (points.mean[point] - fitted[point])
        return fitted


def on_grids(
    fit: Fit, centre: Floats, options: Options, groups: int, with_weights: bool = False
) -> list[Draft]:
    """A draft for each curve of a batch, out of so many `groups` in all.

    A batch for quantiles repeats its groups for each, and those curves share their grids.
    """
    patches, points, alike = fit.patches, fit.smooth.points, len(options.quantiles) or 1
    steps = np.tile(_steps(fit).reshape(alike, -1, points.dims).min(axis=0), (alike, 1))
    most = most_intervals(patches, groups * alike)
    members = np.split(np.arange(len(patches.curve)), runs.starts(patches.curve)[1:])
    grids = [grid_over(patches, own, steps, most, options) for own in members]
    patch = np.concatenate([grid.patch.ravel() for grid in grids])
    x = np.hstack(
        [np.reshape(np.meshgrid(*g.axes, indexing="ij"), (points.dims, -1)) for g in grids]
    )
    t = np.array([axis.measure(at, patch) for axis, at in zip(patches.axes, x, strict=True)])
    table = _assembled(fit, patch, x, t, centre, options)

    at_rows = np.empty(0)
    if any(grid.is_capped for grid in grids):
        at_points = _assembled(fit, points.patch, points.x, points.t, centre, options)
        at_rows = at_points["estimate"].to_numpy()

    ends = np.cumsum([grid.patch.size for grid in grids])
    columns = {column.name: np.split(column.to_numpy(), ends[:-1]) for column in table}
    drafts, facts = [], _Facts(fit)
    is_unresolved = [False] * len(grids)
    if options.is_first_look:  # no other fit is followed by a closer one
        is_unresolved = resolution.of_average(fit.smooth, fit.at_points(), patches.curve).tolist()
    for number, (grid, own, levels) in enumerate(
        zip(grids, members, _levels(fit, centre), strict=True)
    ):
        values = {name: parts[number] for name, parts in columns.items()}
        is_too_coarse = False
        if grid.is_capped:
            mine = slice(*np.searchsorted(points.patch, [own[0], own[-1] + 1]))
            misses = grid.misses(values["estimate"], points.x[:, mine], at_rows[mine])
            is_too_coarse = bool((misses > _CLEAR_MISS * values["se"]).any())
            values["allowance"] = values["allowance"] + (misses / 2) ** 2
        if points.dims > 1:
            values = _away_from_rows(values, grid, fit.smooth)
        weights = None
        if with_weights:
            on_grid = slice(ends[number] - grid.patch.size, ends[number])
            shares = interpolated(fit.smooth.shares, np.maximum(patch[on_grid], 0), t[:, on_grid])
            weights = _weights(fit, own, grid.axes[0], shares, options)
        curve = facts.curve(number, own, grid, values)
        drafts.append(Draft(curve, weights, levels, is_unresolved[number], is_too_coarse))
    return drafts


def _steps(fit: Fit) -> Floats:
    """By patch and covariate, the cells between grid points. Joined levels need every one."""
    smooth, dims = fit.smooth, fit.smooth.points.dims
    narrowest = smooth.bandwidths.reshape(dims, len(fit.patches.curve), -1).min(axis=2).T
    steps = np.exp2(np.floor(np.log2(np.maximum(narrowest / _DENSITY[dims], 1))))
    steps[smooth.points.patch[fit.levels.point[fit.levels.is_joined]]] = 1
    return np.asarray(steps)


def _assembled(
    fit: Fit, patch: Ints, x: Floats, t: Floats, centre: Floats, options: Options
) -> pl.DataFrame:
    """The values of `Draft` at every grid point of the batch."""
    smooth, order, axis = fit.smooth, options.derivative, fit.patches.axes[0]
    points, member = smooth.points, np.maximum(patch, 0)
    orders = range(1, order + 1) if order else [0]
    at_nodes = {
        f"{name}{r}": values
        for r in orders
        for name, values in smooth.estimate(r)._asdict().items()
    }
    at_nodes["unit_variance"] = smooth.unit_variance
    at_nodes["weight"] = smooth.pooled(points.by_cell(points.weight))
    at_nodes["cells"] = smooth.bandwidths[0]
    columns = dict(
        zip(at_nodes, interpolated(np.array(list(at_nodes.values())), member, t), strict=True)
    )
    if np.isinf(points.variance).any() and not points.wraps:
        # Out to a value that stands apart, the curve stays level, and its band takes in the rest.
        inside = _within_the_rows(points, member, t)
        for r in orders:
            level = interpolated(at_nodes[f"value{r}"], member, inside)
            columns[f"allowance{r}"] += (columns[f"value{r}"] - level) ** 2
            columns[f"value{r}"] = level
    assert axis.warp is not None
    warp = axis.warp.take(member)
    frame = pl.LazyFrame(
        {
            **columns,
            "is_covered": (patch >= 0) & ~_in_empty_arc(points, member, t[0]),
            "values": np.bincount(points.patch)[member],
            "centre": centre[fit.patches.curve[member]],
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
    ).collect()


def _in_empty_arc(points: Points, patch: Ints, t: Floats) -> Bools:
    """Whether each place lies in a long stretch of a cycle that has no rows, such as the night."""
    if not points.wraps:
        return np.zeros(len(t), dtype=np.bool_)
    cells, first, last = points.shape[1], runs.starts(points.patch), runs.lasts(points.patch)
    arcs = np.diff(points.t[0], append=0)
    arcs[last] = points.t[0, first] + cells - points.t[0, last]
    is_long = (
        arcs > np.maximum(_EMPTY, _USUAL_ARCS / np.bincount(points.patch))[points.patch] * cells
    )
    before = np.searchsorted(points.patch * 2 * cells + points.t[0], patch * 2 * cells + t) - 1
    before = np.where(before < first[patch], last[patch], before)
    along = (t - points.t[0, before]) % cells
    # The nodes on either side of a row keep their estimates.
    room = cells / FEWEST_INTERVALS[1] / 2
    return np.asarray(is_long[before] & (room < along) & (along < arcs[before] - room))


def _within_the_rows(points: Points, patch: Ints, t: Floats) -> Floats:
    """Places on a curve, moved in from an end that stands apart to the first row in the smooth."""
    used = np.flatnonzero(np.isfinite(points.variance))
    ends = []
    for end, open_end in ((runs.starts, -np.inf), (runs.lasts, np.inf)):
        outermost = used[end(points.patch[used])]
        ends.append(np.where(outermost == end(points.patch), open_end, points.t[0, outermost]))
    return np.clip(t, ends[0][patch], ends[1][patch])


def _away_from_rows(values: dict[str, Floats], grid: Grid, smooth: Smooth) -> dict[str, Floats]:
    """Rows may leave parts of a plane empty. A surface is in doubt there, and farther out null."""
    points, occupied = smooth.points, np.zeros(grid.patch.shape)
    along = zip(grid.axes, points.x, strict=True)
    occupied[tuple(np.minimum(np.searchsorted(axis, x), len(axis) - 1) for axis, x in along)] = 1
    usual = np.exp(np.average(np.log(points.at(smooth.bandwidths)), axis=1, weights=points.rows))
    reach = np.minimum(2 * usual / points.shape[1], _EMPTY) * occupied.shape
    # The corners of a cell that holds a row are at most two steps from its nearest point.
    is_far = (pooled(occupied, np.maximum(reach, 3).tolist()) < 1e-6).ravel()
    estimate = values["estimate"]
    at_nearest_row = filled(np.where(occupied, estimate.reshape(occupied.shape), np.nan)).ravel()
    return {name: own for name, own in values.items() if name != "bandwidth"} | {
        "estimate": np.where(is_far, np.nan, estimate),
        "se": np.where(is_far, np.nan, values["se"]),
        "allowance": values["allowance"] + np.nan_to_num(estimate - at_nearest_row) ** 2,
    }


def _levels(fit: Fit, centre: Floats) -> Iterator[OwnLevels]:
    points, (point, share, variance, is_joined) = fit.smooth.points, fit.levels
    curve = fit.patches.curve[points.patch[point]]
    every = OwnLevels(
        x=points.x[0, point],
        rows=points.rows[point],
        share=share,
        mean=points.mean[point] + centre[curve],
        variance=variance,
        unit_variance=points.squared[point] / points.weight[point] ** 2,
        line=np.where(is_joined, points.patch[point], -1),
    )
    ends = np.searchsorted(curve, np.arange(len(centre) + 1))
    for first, stop in itertools.pairwise(ends):
        yield OwnLevels._make(values[first:stop] for values in every)


def _weights(fit: Fit, own: Ints, x: Floats, shares: Floats, options: Options) -> Weights:
    axis, smooth, points = fit.patches.axes[0], fit.smooth, fit.smooth.points
    mine = slice(*np.searchsorted(points.patch, [own[0], own[-1] + 1]))
    assert axis.warp is not None
    return Weights(
        kernel=BIWEIGHT,
        degrees=[candidate.fit.degree for candidate in smooth.candidates],
        bandwidths=np.outer(axis.width[own], smooth.ladder[:, 0]),
        warps=[Warp(*axis.warp.take(member)) for member in own],
        borders=fit.patches.high[own[:-1], 0] / 2 + fit.patches.low[own[1:], 0] / 2,
        shares=(x, shares),
        variances=(points.x[0, mine], fit.relative[mine]),
        apart=points.x[0, mine][np.isinf(points.variance[mine])],
        unit=options.unit,
        period=options.cycle_length,
    )


class _Facts:
    """What each curve's summary shows, worked out for the whole batch."""

    def __init__(self, fit: Fit) -> None:
        self._fit, patches, smooth, points = fit, fit.patches, fit.smooth, fit.smooth.points
        self._curve = curve = patches.curve[points.patch]
        lengths = np.array(
            [axis.length(x, points.patch) for axis, x in zip(patches.axes, points.x, strict=True)]
        )
        self._bandwidths = np.array(
            [runs.medians(curve, h, points.rows) for h in points.at(smooth.bandwidths) * lengths]
        ).T
        self._lengths = np.array([runs.medians(points.patch, h, points.rows) for h in lengths]).T

        # A row at a value with its own level is left out alone, and any other with its cell.
        point, share, spread = fit.levels.point, fit.levels.share, points.spread.copy()
        misses = smooth.misses()
        misses[point] *= 1 - share
        spread[point] /= (1 - np.minimum(share / points.rows[point], 0.5)) ** 2
        squares = runs.total(curve, points.weight * (spread + misses**2))
        self._errors = np.sqrt(squares / runs.total(curve, points.weight))

        # Losses are under the precision weights, so they are scaled to y's own units.
        totals = smooth.scores.table().select(pl.col("loss") + pl.col("within")).to_numpy()
        losses = totals.reshape(len(patches.curve), -1)[:, :-1]
        self._losses = losses / runs.total(points.patch, points.precision)[:, None]

    def curve(self, number: int, own: Ints, grid: Grid, values: dict[str, Floats]) -> Curve:
        patches, points = self._fit.patches, self._fit.smooth.points
        low, high = np.array([axis[[0, -1]] for axis in grid.axes]).T
        mine = slice(*np.searchsorted(self._curve, [number, number + 1]))
        is_beyond = ((low > points.x[:, mine].T) | (high < points.x[:, mine].T)).any(axis=1)
        main = own[patches.rows[own].argmax()]
        tried = self._fit.smooth.ladder[:-1] * self._lengths[main]
        return Curve(
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            intervals=tuple(len(axis) - 1 for axis in grid.axes),
            bandwidth=tuple(self._bandwidths[number].tolist()),
            rows=round(patches.rows[own].sum()),
            beyond=round(points.rows[mine] @ is_beyond),
            error=float(self._errors[number]),
            values=values,
            scores=np.column_stack([tried, self._losses[main]]),
            warps=tuple(grid.warps) if any(warp.scale for warp in grid.warps) else (),
        )
