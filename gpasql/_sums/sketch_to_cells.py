"""Lays mergeable cells out on one lattice, snapping the user's wishes to their edges."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, warn
from gpasql._core.kernels import Kernel
from gpasql._core.options import Options
from gpasql._sums import cell_plan
from gpasql._sums.cell_plan import Lattice
from gpasql._sums.cell_table import Cells
from gpasql._sums.extent import Extent
from gpasql._sums.moments import Basis, cell
from gpasql._sums.sketch_table import NEAR, Dyadic, level

# Cells this many levels coarser than the data deserves are worth a warning.
_NOTICEABLE = 3


def laid_out(store: Dyadic, basis: Basis, options: Options) -> Cells:
    """The store's rows on the finest lattice that all cells near the grid allow."""
    cells = _laid_out(store, basis, options.in_phase())
    if not (options.wraps and options.box):
        return cells
    own, (low, high) = cells.lattice, options.box
    if np.any(own.high != 1):
        raise GpaError("A sketch with a period needs a power of two as its grid, such as 256.")
    own = replace(own, low=own.low + low, high=own.low + high, width=own.width * (high - low))
    return replace(cells, lattice=own.wrapped())


def _laid_out(store: Dyadic, basis: Basis, options: Options) -> Cells:
    kernel, box, grid, bandwidth = options.kernel, options.box, options.grid, options.bandwidth
    extent = store.extent(None).bounded(options)
    count = cell_plan.resolution(extent, basis, options)
    deserved = cell_plan.level_for(extent.low, extent.high, count)
    reach = np.full(extent.low.shape, cell_plan.margin(kernel, basis.dims))
    needed = np.full(extent.low.shape, NEAR / 2)  # the bulk shifts a little with each merge
    if bandwidth is not None:
        needed = 1.25 * kernel.reach * bandwidth / (extent.high - extent.low) + 4 / count
        reach = needed + NEAR
    distance = store.distance(extent)
    near = (distance <= needed[store.curve]).all(axis=1)
    levels = deserved.copy()
    np.maximum.at(levels, store.curve[near], store.levels[near])
    if box or grid:
        levels[:] = levels.max(axis=0)
    if basis.dims == 1 and (levels > deserved + _NOTICEABLE).any():
        warn(
            "A part of this sketch was made over a far wider range of x, so its cells are coarse. "
            "For a finer fit, make the parts with the same bounds."
        )
    lattice = cell_plan.anchored(extent, levels, reach)
    if box or grid:
        lattice = _pinned(lattice, extent, grid, bool(box))
    lattice = replace(lattice, cuts=(0.0 if store.closed else None,) * basis.dims)

    # Cells too coarse for this lattice are far away. Windows must stop short of them.
    coarse = np.asarray((store.levels > levels[store.curve]).any(axis=1))
    room = np.full(len(store.centre), np.inf)
    np.minimum.at(room, store.curve[coarse], distance[coarse].max(axis=1))
    ranges = (extent.high - extent.low) / lattice.width
    passed = np.maximum(lattice.span - ranges, 1) * (lattice.high is not None)
    lattice = replace(lattice, room=np.minimum(lattice.room, room[:, None] * ranges - passed))
    cell_plan.check_size(lattice, basis, store.rows)
    if bandwidth is not None:
        lattice = replace(lattice, bandwidth=_snapped(lattice, bandwidth, kernel))
    fine = replace(store, table=store.table.filter(~coarse))
    return _cells(fine.widened(levels[fine.curve]), lattice, basis, extent)


def _snapped(lattice: Lattice, bandwidth: Floats, kernel: Kernel) -> Floats:
    """A bandwidth as the nearest whole number of cells, by curve and covariate."""
    cells = np.round(bandwidth / lattice.width)
    if (cells < 1).any():
        raise GpaError(
            f"The bandwidth is under half of a cell of the sketch, {lattice.width.max():g} wide. "
            "Use a larger one, or make the sketch with narrower bounds."
        )
    if (kernel.reach * cells > lattice.room).any():
        raise GpaError("The sketch cannot serve so wide a window on this grid. Fit from the rows.")
    return cells


def _pinned(lattice: Lattice, extent: Extent, grid: tuple[int, ...] | None, given: bool) -> Lattice:
    """End the grid on the first cell edge that allows the wanted number of intervals."""
    span = (
        np.ceil((extent.high - lattice.low) / lattice.width).astype(np.int64)
        if given
        else lattice.span
    )
    stride = None
    if grid:
        if (span[0] < grid).any():
            raise GpaError(f"The sketch has only {span.min():,} cells here. Use a smaller grid.")
        stride = tuple((-(-span[0] // grid)).tolist())
        whole = np.broadcast_to(np.multiply(stride, grid), span.shape)
        if given and (whole != span).any():
            warn("The upper bound was raised to put every grid point on a cell edge of the sketch.")
        span = whole
    after = lattice.after + np.maximum(lattice.span - span, 0)
    return replace(
        lattice, span=span, after=after, stride=stride, high=lattice.low + span * lattice.width
    )


def _cells(fine: Dyadic, lattice: Lattice, basis: Basis, extent: Extent) -> Cells:
    axes, curve = range(basis.dims), fine.curve
    index = fine.numbers - (lattice.low / lattice.width)[curve]
    span = lattice.span[curve]
    kept = ((index >= -lattice.before[curve] - 1) & (index <= span + lattice.after[curve])).all(
        axis=1
    )
    places = fine.table.select(basis.column(0, axis) for axis in axes).to_numpy()
    on_grid = ((index >= 0) & ((index < span) | ((index == span) & (places == 0)))).all(axis=1)
    inside = np.bincount(curve, fine.table["n"].to_numpy() * on_grid, len(extent.rows))
    numbers = (pl.Series(cell(axis), index[kept, axis].astype(np.int64)) for axis in axes)
    table = fine.table.filter(np.asarray(kept)).drop(map(level, axes)).with_columns(numbers)
    return Cells(table, basis, lattice, extent, extent.rows - inside.astype(np.int64))
