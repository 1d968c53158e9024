"""Assembles the grid: the estimate at evenly spaced nodes, where a window has rows.

    m⁽ʳ⁾(x) = r! / hʳ Σₖ (S⁻¹)ᵣₖ Tₖ,  plus y's centre if r = 0

NumPy supplies the window sums T and the small inverses. Polars turns them into the grid.
"""

import math
from collections import defaultdict

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._methods.exact.cross_validation import coarseness, leave_one_out
from gpasql._methods.exact.residuals import Residuals
from gpasql._methods.exact.variance import standard_error
from gpasql._smooth.local_polynomial import LocalFit, dot, fit_at, is_defined
from gpasql._sums.cell_arrays import FEWEST_INTERVALS, CellArrays
from gpasql._sums.cell_plan import grid_density
from gpasql._sums.cell_table import CellTable, renumbered


def assemble(
    cells: CellTable, arrays: CellArrays, residuals: Residuals, options: Options, bandwidth: Floats
) -> list[Curve]:
    """A batch's curves. `bandwidth` is in cells, by curve, node and covariate.

    It has one node if it is constant, and else one for each node of the arrays of cells.
    """
    density, varies = grid_density(options.kernel, cells.basis), bandwidth.shape[1] > 1
    at_cells = bandwidth[residuals.curve, residuals.cell[0] - arrays.start[0] if varies else 0]
    starts = runs.starts(residuals.curve)
    stride = _strides(cells, np.minimum.reduceat(at_cells, starts), density)
    intervals = -(-cells.plan.span // stride)
    curve, node = _points(intervals, stride)
    at_points = bandwidth[curve, node[:, 0] - arrays.start[0] if varies else 0]

    parts, losses = [], np.empty(len(at_cells))
    for (h, factor), numbers in _plans(bandwidth, stride, density).items():
        members = np.isin(np.arange(cells.curves), numbers)
        part, rows = arrays.coarsened(factor), residuals
        if not members.all():
            part = part.holding({name: t[..., members] for name, t in part.tensors.items()})
            rows = Residuals(renumbered(residuals.table, members), cells.basis)
        fit = fit_at(part, options.kernel, cells.basis.degree, h)
        scored = members[residuals.curve]
        has_this_h = (at_cells[scored] == h).all(axis=1)
        losses[np.flatnonzero(scored)[has_this_h]] = leave_one_out(fit, rows)[has_this_h]
        point = np.flatnonzero(members[curve] & (at_points == h).all(axis=1))
        index = (np.cumsum(members)[curve[point]] - 1, *(node[point] // factor - part.start).T)
        parts.append(_window_sums(fit, rows, options, index).with_columns(point=point))

    grid = (
        pl.concat(parts)
        .sort("point")
        .with_columns(
            centre=cells.extent.centre[curve], h=at_points[:, 0] * cells.plan.width[curve, 0]
        )
    )
    values = grid.select(_values(options, len(fit.terms), varies))
    typical = _median_over_rows(at_cells, residuals) if varies else bandwidth[:, 0]
    errors = _root_mean_losses(losses, residuals)
    return _curves(cells, residuals, values, intervals, stride, typical, errors)


def _plans(
    bandwidth: Floats, stride: Ints, density: int
) -> dict[tuple[tuple[float, ...], tuple[int, ...]], list[int]]:
    """The curves that share a bandwidth and a coarseness, and so can be fitted together."""
    plans = defaultdict(list)
    for number, (of_curve, steps) in enumerate(zip(bandwidth, stride.tolist(), strict=True)):
        for h in sorted(set(map(tuple, of_curve.tolist()))):
            factor = tuple(coarseness(*axis, density) for axis in zip(h, steps, strict=True))
            plans[h, factor].append(number)
    return plans


def _root_mean_losses(losses: Floats, residuals: Residuals) -> Floats:
    """By curve, over the rows that have a neighbour. NaN if none has."""
    weight = runs.total(residuals.curve, residuals.weight * ~np.isnan(losses))
    return np.sqrt(runs.ratio(runs.total(residuals.curve, np.nan_to_num(losses)), weight, np.nan))


def _median_over_rows(at_cells: Floats, residuals: Residuals) -> Floats:
    rows = residuals.table["n"].to_numpy() * 1.0
    return runs.medians(residuals.curve, at_cells[:, 0], rows)[:, None]


def _window_sums(
    fit: LocalFit, residuals: Residuals, options: Options, at: tuple[Ints, ...]
) -> pl.DataFrame:
    (inverse, degree), term = fit.inverse, options.derivative
    columns = {
        **fit.weights,
        "degree": degree,
        "unit_variance": fit.variance(),
        "se": standard_error(fit, residuals, term),
    }
    for k, (row, response) in enumerate(zip(inverse[term], fit.responses, strict=True)):
        columns |= {f"inverse{k}": row, f"response{k}": response}
    return pl.DataFrame({name: values[at] for name, values in columns.items()})


def _values(options: Options, terms: int, varies: bool) -> list[pl.Expr]:
    col, order = pl.col, options.derivative
    beta = dot(*([col(f"{name}{k}") for k in range(terms)] for name in ("inverse", "response")))
    scale = math.factorial(order) * (options.unit / col("h")) ** order if order else pl.lit(1.0)
    defined = pl.when(
        is_defined(col("weight"), col("in_window"), col("ordinary")) & (col("degree") >= order)
    )
    return [
        defined.then(beta * scale if order else beta + col("centre")).alias("estimate"),
        defined.then(col("se") * scale).alias("se"),
        pl.when(col("in_window") > 0).then("weight").otherwise(0.0),
        col("unit_variance"),
        *([col("h").alias("bandwidth")] if varies else []),
    ]


def _strides(cells: CellTable, bandwidth: Floats, density: int) -> Ints:
    """The cells between grid points: a power of two, unless the grid is given."""
    plan = cells.plan
    if plan.stride:
        return np.broadcast_to(plan.stride, plan.span.shape)
    most = np.minimum(bandwidth / density, plan.span / FEWEST_INTERVALS[cells.basis.dims])
    stride = np.exp2(np.floor(np.log2(np.maximum(most, 1)))).astype(np.int64)
    return stride if plan.high is None else np.gcd(stride, plan.span)


def _points(intervals: Ints, stride: Ints) -> tuple[Ints, Ints]:
    """The curve and the node of every grid point, with the last covariate running fastest."""
    nodes = [
        np.indices(n + 1).reshape(len(n), -1).T * step
        for n, step in zip(intervals, stride, strict=True)
    ]
    return np.repeat(np.arange(len(nodes)), list(map(len, nodes))), np.concatenate(nodes)


def _curves(
    cells: CellTable,
    residuals: Residuals,
    grid: pl.DataFrame,
    intervals: Ints,
    stride: Ints,
    bandwidth: Floats,
    errors: Floats,
) -> list[Curve]:
    plan, rows, span = cells.plan, cells.extent.rows, intervals * stride
    high, beyond = plan.high, cells.beyond
    if high is None:
        index = np.array(residuals.cell).T
        inside = ((index >= 0) & (index < span[residuals.curve])).all(axis=1)
        counted = np.bincount(residuals.curve, residuals.table["n"].to_numpy() * inside)
        high, beyond = plan.low + span * plan.width, rows - counted.astype(np.int64)
    ends = np.cumsum((intervals + 1).prod(axis=1))[:-1]
    values = {column.name: np.split(column.to_numpy(), ends) for column in grid}
    return [
        Curve(
            low=tuple(plan.low[i].tolist()),
            high=tuple(high[i].tolist()),
            intervals=tuple(intervals[i].tolist()),
            bandwidth=tuple((bandwidth[i] * plan.width[i]).tolist()),
            rows=int(rows[i]),
            beyond=int(beyond[i]),
            error=None if np.isnan(errors[i]) else float(errors[i]),
            values={name: parts[i] for name, parts in values.items()},
            scores=np.empty((0, cells.basis.dims + 1)),
        )
        for i in range(cells.curves)
    ]
