"""Plans equal cells, from the extent of the rows and the options."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpasql._core import limits
from gpasql._core.arrays import Floats, Ints
from gpasql._core.errors import GpaError
from gpasql._core.kernels import EPANECHNIKOV, Kernel
from gpasql._core.options import Options
from gpasql._sums import budget
from gpasql._sums.axis import Axis
from gpasql._sums.extent import Extent, check_range
from gpasql._sums.moments import Basis

FINEST_EXPONENT = -400
# Several covariates: cells along each, as a multiple of rows ** (1 / (dims + 4)) and at most.
_AXIS_CELLS = {2: (32, 128), 3: (10, 48), 4: (6, 16)}
_AXIS_CHOICES = (128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4)
_COMFORTABLE_MOMENTS = 2**24
# With a given bandwidth, tails cost nothing but grid points. Keep them up to this many.
_WHOLE_RANGE_POINTS = 2**15
_COARSER = "Use a larger bandwidth, narrower bounds, a smaller grid, or fewer groups or covariates."


@dataclass(frozen=True)
class CellPlan:
    """Cell 0 starts at `low`, as the grid does, and `span` cells cover the grid.

    Arrays are indexed by curve, and then by covariate.
    """

    low: Floats
    width: Floats
    span: Ints
    #: Cells to keep below and above the span, since rows just outside the grid still count.
    before: Ints
    after: Ints
    #: The farthest, in cells, that a window may reach beyond the span and still see every row.
    room: Floats
    #: Where the grid must end. Without it, the grid ends at the first point past the span.
    high: Floats | None = None
    #: Cells between grid points. Without it, the bandwidth decides.
    stride: tuple[int, ...] | None = None
    #: The bandwidth in cells, if the cells were cut to suit one.
    bandwidth: Floats | None = None
    #: For each covariate, the place in a cell where windows end, or None if cells stay whole.
    cuts: tuple[float | None, ...] = (None,) * limits.COVARIATES
    is_closed: bool = False
    #: Whether the span is one cycle of a periodic x, so that its last cell lies beside its first.
    wraps: bool = False

    def wrapped(self) -> Self:
        """No window may reach around to meet itself."""
        return replace(self, wraps=True, room=self.span / 2)

    def axis(self, covariate: int) -> Axis:
        return Axis(self.low[:, covariate], self.width[:, covariate])


def plan_cells(extent: Extent, basis: Basis, options: Options) -> CellPlan:
    """Cells whose edges hold every grid point and the ends of every window that will be used."""
    kernel, grid = options.kernel, options.grid
    if options.bandwidth is not None:
        build = _cut if options.grid_ends or grid else _stepped
        plan = build(extent, options.bandwidth, basis, options)
    elif basis.dims > 1 or options.grid_ends or grid:
        count = cells_per_axis(extent, basis, options)
        stride = grid and tuple(2 ** max(0, int(math.log2(count / points))) for points in grid)
        span = np.multiply(grid, stride) if grid and stride else np.array(count)
        plan = _between_bounds(extent, span, stride, kept_margin(kernel, basis.dims) * span)
    else:
        exponent = exponent_for(extent.low, extent.high, cells_per_axis(extent, basis, options))
        plan = anchored_cells(extent, exponent, kept_margin(kernel, 1))
    plan = _closed(plan.wrapped() if options.wraps else plan, kernel)
    check_size(plan, basis, extent.rows)
    return plan


def cells_with_room(guess: Extent, is_trimmed: bool, options: Options) -> CellPlan:
    """Cells for a guessed extent that keep every row out to its `least` and `greatest`."""
    cells = 2 * budget.FINE_CELLS if is_trimmed else budget.FINE_CELLS
    exponent = exponent_for(guess.low, guess.high, cells)
    return _closed(anchored_cells(guess, exponent, np.inf), options.kernel)


def grid_density(kernel: Kernel, basis: Basis) -> int:
    """Grid points per bandwidth. At eight, interpolation adds about 1% to the smoothing bias."""
    if basis.dims > 1:
        return 4
    return 32 if basis.degree > 1 else 8 if kernel.order == 2 else 16


def widest_bandwidth(kernel: Kernel) -> float:
    """The largest bandwidth worth trying, as a multiple of the grid's range."""
    return EPANECHNIKOV.radius / kernel.radius


def kept_margin(kernel: Kernel, dims: int) -> float:
    """How far beyond the grid to keep rows while the bandwidth is unknown, in grid ranges."""
    return kernel.reach * widest_bandwidth(kernel) * {1: 1.25, 2: 0.5}.get(dims, 0.25)


def cells_per_axis(extent: Extent, basis: Basis, options: Options) -> int:
    """How many cells to lay along each covariate while the bandwidth is unknown."""
    (curves, dims), kernel = extent.low.shape, options.kernel
    if dims == 1:  # tails widen the bulk well beyond the core, which still needs its cells
        return budget.moment_cells(extent.rows, options.round) * (2 if extent.clipped else 1)
    before, after = _margins(extent, extent.high - extent.low, kept_margin(kernel, dims))
    copies = curves * (1 + before + after).max(axis=0).prod() * (3**dims if kernel.closed else 1)
    return _affordable(basis, copies, _AXIS_CELLS[dims][0] * extent.rows.max() ** (1 / (dims + 4)))


def sketch_cells(curves: int, basis: Basis) -> int:
    """The cells along each covariate that a sketch may keep, whatever is merged into it."""
    curves = max(1, curves)
    return (
        2 * budget.MOMENTS.each(curves) if basis.dims == 1 else _affordable(basis, curves, math.inf)
    )


def exponent_for(low: Floats, high: Floats, cells: int) -> Ints:
    """The least power of two whose cells, anchored at zero, cover a range in `cells` steps."""
    last_digit = np.frexp(np.maximum(np.abs(low), np.abs(high)))[1] - 52
    finest = np.where(
        (low == 0) & (high == 0), FINEST_EXPONENT, np.maximum(last_digit, FINEST_EXPONENT)
    )
    with np.errstate(divide="ignore"):
        exponent = np.maximum(np.ceil(np.log2(high / cells - low / cells)) - 1, finest)
    width = np.exp2(exponent)
    too_many = np.floor(high / width) - np.floor(low / width) > cells
    return np.asarray(exponent + too_many, dtype=np.int64)


def anchored_cells(extent: Extent, exponent: Ints, reach: Floats | float) -> CellPlan:
    """Cells 2 ** exponent wide and anchored at zero, so a rough range gives the same ones."""
    check_range(extent)
    width = np.exp2(exponent.astype(np.float64))
    first = np.floor(extent.low / width)
    span = np.floor(extent.high / width) - first + 1
    return _with_margins(extent, first * width, width, span, reach * span)


def holds_tails(extent: Extent, basis: Basis, options: Options) -> bool:
    """Whether a grid for a given bandwidth over every row, however far out, is still small."""
    if options.bandwidth is None or options.grid:
        return False
    with np.errstate(over="ignore"):
        steps = (extent.greatest - extent.least) / options.bandwidth
        points = (steps * grid_density(options.kernel, basis) + 2).prod(axis=1)
    most = min(limits.GRID_POINTS, _COMFORTABLE_MOMENTS / basis.array_size)
    return bool(points.max() <= _WHOLE_RANGE_POINTS and points.sum() <= most)


def check_size(plan: CellPlan, basis: Basis, rows: Ints) -> None:
    """Refuse a plan of cells whose moments or grid would not fit in memory."""
    along = (plan.before + plan.span + plan.after).astype(np.float64)
    pieces = math.prod(1 if cut is None else 3 for cut in plan.cuts[: basis.dims])
    cells = along.prod(axis=1) * pieces
    held = max(cells.max(), np.minimum(cells, rows).sum())
    limits.check(held * basis.array_size, limits.MOMENTS, "moments", _COARSER)
    if plan.stride:
        points = (plan.span / plan.stride + 1).prod(axis=1).sum()
        limits.check(points, limits.GRID_POINTS, "grid points", _COARSER)
        reach = plan.span if plan.bandwidth is None else plan.bandwidth
        terms = (along.prod(axis=1) * np.minimum(along, 2 * reach).sum(axis=1)).sum()
        remedy = "A grid far finer than the bandwidth adds nothing: use a smaller one."
        limits.check(terms, limits.WINDOW_TERMS, "terms in window sums", remedy)


def _closed(plan: CellPlan, kernel: Kernel) -> CellPlan:
    """Set rows on a cell's edge apart, if the kernel counts them at both ends of a window."""
    cuts = tuple(cut or 0.0 for cut in plan.cuts) if kernel.closed else plan.cuts
    return replace(plan, cuts=cuts, is_closed=kernel.closed)


def _stepped(extent: Extent, bandwidth: Floats, basis: Basis, options: Options) -> CellPlan:
    """Cells that divide a given bandwidth evenly, with a grid point on every edge."""
    with np.errstate(over="ignore"):
        # Rows that differ only by rounding, as a window sees them, are at one place.
        apart = extent.high - extent.low > 1e-14 * bandwidth
        extent = extent.covering(extent.low, np.where(apart, extent.high, extent.low))
        bandwidths = (extent.high - extent.low) / bandwidth
    steps = _steps(bandwidths, basis, options.kernel, pieces=1)
    # A window wider than a curve's rows still gets a grid that shows the curve.
    fewest = 16 if basis.dims == 1 else 4
    cells = np.maximum(steps, np.ceil(fewest / np.where(apart, bandwidths, fewest)))
    span = np.maximum(np.floor(bandwidths * cells + 1e-9) + 1, options.kernel.order)
    plan = _with_margins(
        extent, extent.low, bandwidth / cells, span, options.kernel.reach * cells + 1
    )
    return replace(plan, stride=(1,) * basis.dims, bandwidth=cells)


def _cut(extent: Extent, bandwidth: Floats, basis: Basis, options: Options) -> CellPlan:
    """Cells for a given bandwidth on a given grid, each cut where windows end."""
    check_range(extent)
    kernel, is_curve = options.kernel, basis.dims == 1
    with np.errstate(over="ignore"):
        bandwidths = (extent.high - extent.low) / bandwidth
    steps = _steps(bandwidths, basis, kernel, pieces=3)
    intervals = options.grid or np.maximum(np.ceil(bandwidths[0] * steps), 16 if is_curve else 4)
    # Residuals, and the Gaussian's polynomial stand-in, need cells well under a bandwidth.
    stride = np.maximum(np.ceil(bandwidths[0] / intervals * (8 if is_curve else 2) - 1e-9), 1)
    span = stride * intervals
    limits.check(span.max(), limits.MOMENTS, "cells", _COARSER)
    cells = bandwidth / ((extent.high - extent.low) / span)
    cells = np.where(np.abs(cells - cells.round()) < 1e-13 * cells.round(), cells.round(), cells)
    plan = _between_bounds(extent, span, tuple(map(int, stride)), kernel.reach * cells + 1)
    cuts = tuple(h % 1 if h % 1 and kernel.coefficients else None for h in cells[0].tolist())
    return replace(plan, bandwidth=cells, cuts=cuts)


def _between_bounds(
    extent: Extent, span: Floats, stride: tuple[int, ...] | None, most: Floats
) -> CellPlan:
    check_range(extent)
    plan = _with_margins(extent, extent.low, (extent.high - extent.low) / span, span, most)
    return replace(plan, high=extent.high, stride=stride)


def _with_margins(
    extent: Extent, low: Floats, width: Floats, span: Floats, most: Floats
) -> CellPlan:
    """`most` is the margin to keep on each side, in cells."""
    if (low + span * width == low).any():
        raise GpaError("The bandwidth is below the precision of x. Use a larger one.")
    before, after = _margins(extent, width, most)
    span = np.broadcast_to(span, width.shape)
    limits.check((before + span + after).max(), limits.MOMENTS, "cells", _COARSER)
    counts = np.ceil([span, before, after + 1]).astype(np.int64)
    room = np.where((before < most) & (after < most), np.inf, most)
    return CellPlan(low, width, span=counts[0], before=counts[1], after=counts[2], room=room)


def _margins(extent: Extent, width: Floats, most: Floats | float) -> tuple[Floats, Floats]:
    """The cells that rows take up below and above the grid, up to a limit."""
    with np.errstate(over="ignore"):
        below, above = (extent.low - extent.least) / width, (extent.greatest - extent.high) / width
    return np.clip(below, 0, most), np.clip(above, 0, most)


def _affordable(basis: Basis, copies: float, wanted: float) -> int:
    room = (_COMFORTABLE_MOMENTS / (copies * basis.array_size)) ** (1 / basis.dims)
    most = min(wanted, room, _AXIS_CELLS[basis.dims][1])
    return next((count for count in _AXIS_CHOICES if count <= most), _AXIS_CHOICES[-1])


def _steps(bandwidths: Floats, basis: Basis, kernel: Kernel, pieces: int) -> int:
    """The usual grid points per bandwidth, or half as many if that would be a large grid."""
    steps = grid_density(kernel, basis)
    with np.errstate(over="ignore"):
        points = (bandwidths * steps + 1).prod(axis=1).sum()
    moments = points * pieces**basis.dims * basis.array_size
    return steps if points <= limits.GRID_POINTS and moments <= limits.MOMENTS / 2 else steps // 2
