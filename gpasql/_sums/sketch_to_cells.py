"""Lays mergeable cells out as equal ones, snapping the user's wishes to their edges."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, warn
from gpasql._core.kernels import Kernel
from gpasql._core.options import Options
from gpasql._sums.cell_plan import (
    CellPlan,
    anchored_cells,
    cells_per_axis,
    check_size,
    exponent_for,
    kept_margin,
)
from gpasql._sums.cell_table import CellTable
from gpasql._sums.extent import Extent
from gpasql._sums.moments import Basis, cell
from gpasql._sums.sketch_table import NEAR, SketchTable, exponent

# Cells this many doublings wider than the data deserves are worth a warning.
_NOTICEABLE = 3


def laid_out(store: SketchTable, basis: Basis, options: Options) -> CellTable:
    """The store's rows in the finest equal cells that all cells near the grid allow."""
    cells = _laid_out(store, basis, options.in_phase())
    if not (options.wraps and options.grid_ends):
        return cells
    plan, (low, high) = cells.plan, options.grid_ends
    if np.any(plan.high != 1):
        raise GpaError("A sketch with a period needs a power of two as its grid, such as 256.")
    plan = replace(plan, low=plan.low + low, high=plan.low + high, width=plan.width * (high - low))
    return replace(cells, plan=plan.wrapped())


def _laid_out(store: SketchTable, basis: Basis, options: Options) -> CellTable:
    kernel, grid_ends, grid, bandwidth = (
        options.kernel,
        options.grid_ends,
        options.grid,
        options.bandwidth,
    )
    extent = store.extent(None).bounded(options)
    count = cells_per_axis(extent, basis, options)
    deserved = exponent_for(extent.low, extent.high, count)
    reach = np.full(extent.low.shape, kept_margin(kernel, basis.dims))
    needed = np.full(extent.low.shape, NEAR / 2)  # the bulk shifts a little with each merge
    if bandwidth is not None:
        needed = 1.25 * kernel.reach * bandwidth / (extent.high - extent.low) + 4 / count
        reach = needed + NEAR
    distance = store.distance(extent)
    near = (distance <= needed[store.curve]).all(axis=1)
    exponents = deserved.copy()
    np.maximum.at(exponents, store.curve[near], store.exponents[near])
    if grid_ends or grid:
        exponents[:] = exponents.max(axis=0)
    if basis.dims == 1 and (exponents > deserved + _NOTICEABLE).any():
        warn(
            "A part of this sketch was made over a far wider range of x, so its cells are coarse. "
            "For a finer fit, make the parts with the same bounds."
        )
    plan = anchored_cells(extent, exponents, reach)
    if grid_ends or grid:
        plan = _pinned(plan, extent, grid, bool(grid_ends))
    plan = replace(plan, cuts=(0.0 if store.closed else None,) * basis.dims)

    # Cells too coarse for this plan of cells are far away. Windows must stop short of them.
    coarse = np.asarray((store.exponents > exponents[store.curve]).any(axis=1))
    room = np.full(len(store.centre), np.inf)
    np.minimum.at(room, store.curve[coarse], distance[coarse].max(axis=1))
    ranges = (extent.high - extent.low) / plan.width
    passed = np.maximum(plan.span - ranges, 1) * (plan.high is not None)
    plan = replace(plan, room=np.minimum(plan.room, room[:, None] * ranges - passed))
    check_size(plan, basis, store.rows)
    if bandwidth is not None:
        plan = replace(plan, bandwidth=_snapped(plan, bandwidth, kernel))
    fine = replace(store, table=store.table.filter(~coarse))
    return _cells(fine.widened(exponents[fine.curve]), plan, basis, extent)


def _snapped(plan: CellPlan, bandwidth: Floats, kernel: Kernel) -> Floats:
    """A bandwidth as the nearest whole number of cells, by curve and covariate."""
    cells = np.round(bandwidth / plan.width)
    if (cells < 1).any():
        raise GpaError(
            f"The bandwidth is under half of a cell of the sketch, {plan.width.max():g} wide. "
            "Use a larger one, or make the sketch with narrower bounds."
        )
    if (kernel.reach * cells > plan.room).any():
        raise GpaError("The sketch cannot serve so wide a window on this grid. Fit from the rows.")
    return cells


def _pinned(plan: CellPlan, extent: Extent, grid: tuple[int, ...] | None, given: bool) -> CellPlan:
    """End the grid on the first cell edge that allows the wanted number of intervals."""
    span = np.ceil((extent.high - plan.low) / plan.width).astype(np.int64) if given else plan.span
    stride = None
    if grid:
        if (span[0] < grid).any():
            raise GpaError(f"The sketch has only {span.min():,} cells here. Use a smaller grid.")
        stride = tuple((-(-span[0] // grid)).tolist())
        whole = np.broadcast_to(np.multiply(stride, grid), span.shape)
        if given and (whole != span).any():
            warn("The upper bound was raised to put every grid point on a cell edge of the sketch.")
        span = whole
    after = plan.after + np.maximum(plan.span - span, 0)
    return replace(plan, span=span, after=after, stride=stride, high=plan.low + span * plan.width)


def _cells(fine: SketchTable, plan: CellPlan, basis: Basis, extent: Extent) -> CellTable:
    axes, curve = range(basis.dims), fine.curve
    index = fine.numbers - (plan.low / plan.width)[curve]
    span = plan.span[curve]
    kept = ((index >= -plan.before[curve] - 1) & (index <= span + plan.after[curve])).all(axis=1)
    places = fine.table.select(basis.column(0, axis) for axis in axes).to_numpy()
    on_grid = ((index >= 0) & ((index < span) | ((index == span) & (places == 0)))).all(axis=1)
    inside = np.bincount(curve, fine.table["n"].to_numpy() * on_grid, len(extent.rows))
    numbers = (pl.Series(cell(axis), index[kept, axis].astype(np.int64)) for axis in axes)
    table = fine.table.filter(np.asarray(kept)).drop(map(exponent, axes)).with_columns(numbers)
    return CellTable(table, basis, plan, extent, extent.rows - inside.astype(np.int64))
