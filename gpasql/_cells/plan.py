"""Chooses a lattice from the extent of the data and the options."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gpasql._cells.lattice import Lattice
from gpasql._cells.moments import Basis
from gpasql._core import limits
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.errors import GpaError
from gpasql._core.kernels import EPANECHNIKOV, Kernel

# One covariate: enough cells to resolve the best bandwidth of ten billion rows.
FINE_CELLS = 4096
FEWEST_CELLS = 128
SHARED_CELLS = 2**20
# Several covariates: cells along each, as a multiple of rows ** (1 / (dims + 4)) and at most.
_AXIS_CELLS = {2: (32, 128), 3: (10, 48), 4: (6, 16)}
_AXIS_CHOICES = (128, 96, 64, 48, 32, 24, 16, 12, 8, 6, 4)
_COMFORTABLE_MOMENTS = 2**24
# With a given bandwidth, tails cost nothing but grid points. Keep them up to this many.
_WHOLE_RANGE_POINTS = 2**15
FINEST_LEVEL = -400
_COARSER = "Use a larger bandwidth, narrower bounds, a smaller grid, or fewer groups or covariates."


@dataclass(frozen=True)
class Extent:
    """By curve and covariate: the range to cover with a grid, and the range of all rows."""

    low: Floats
    high: Floats
    least: Floats
    greatest: Floats

    @property
    def clipped(self) -> Bools:
        return (self.least < self.low) | (self.greatest > self.high)

    @property
    def is_extreme(self) -> bool:
        """Whether a range is so small or so large that arithmetic on its cells would fail."""
        half = self.high / 2 - self.low / 2
        return bool(((self.low < self.high) & ((half < 1e-100) | (half > 1e300))).any())

    def covering(self, low: Floats, high: Floats) -> Self:
        shape = self.least.shape
        return replace(self, low=np.broadcast_to(low, shape), high=np.broadcast_to(high, shape))

    def take(self, curves: Bools) -> Self:
        return type(self)(
            *(ends[curves] for ends in (self.low, self.high, self.least, self.greatest))
        )

    def shared(self) -> Self:
        """One range for every curve."""
        return self.covering(self.low.min(axis=0), self.high.max(axis=0))


def density(kernel: Kernel, dims: int) -> int:
    """Grid points per bandwidth. At eight, interpolation adds about 1% to the smoothing bias."""
    if dims > 1:
        return 4
    return 8 if kernel.order == 2 else 16


def widest(kernel: Kernel) -> float:
    """The largest bandwidth worth trying, as a multiple of the grid's range."""
    return EPANECHNIKOV.radius / kernel.radius


def margin(kernel: Kernel, dims: int) -> float:
    """How far beyond the grid to keep rows while the bandwidth is unknown, in grid ranges."""
    return kernel.reach * widest(kernel) * {1: 1.25, 2: 0.5}.get(dims, 0.25)


def fine_cells(curves: int) -> int:
    """Cells along one covariate. Many curves share a budget."""
    return max(FEWEST_CELLS, min(FINE_CELLS, 1 << int(math.log2(SHARED_CELLS / curves))))


def resolution(extent: Extent, basis: Basis, kernel: Kernel, rows: float) -> int:
    """How many cells to lay along each covariate while the bandwidth is unknown."""
    curves, dims = extent.low.shape
    if dims == 1:
        # Tails widen the bulk well beyond the core, which still needs its cells.
        return fine_cells(curves) * (2 if extent.clipped.any() else 1)
    factor, most = _AXIS_CELLS[dims]
    wanted = min(most, factor * rows ** (1 / (dims + 4)))
    width = extent.high - extent.low
    before, after = _margins(extent, width, margin(kernel, dims))
    room = _COMFORTABLE_MOMENTS / (curves * basis.dense_size * (3**dims if kernel.closed else 1))
    affordable = (room / (1 + before + after).max(axis=0).prod()) ** (1 / dims)
    return _choice(min(wanted, affordable))


def sketch_cells(curves: int, basis: Basis) -> int:
    """The cells along each covariate that a sketch may keep, whatever is merged into it."""
    if basis.dims == 1:
        return 2 * fine_cells(max(1, curves))
    affordable = (_COMFORTABLE_MOMENTS / (max(1, curves) * basis.dense_size)) ** (1 / basis.dims)
    return _choice(min(_AXIS_CELLS[basis.dims][1], affordable))


def level_for(low: Floats, high: Floats, cells: int) -> Ints:
    """The least power of two whose cells, anchored at zero, cover a range in `cells` steps."""
    last_digit = np.frexp(np.maximum(np.abs(low), np.abs(high)))[1] - 52
    finest = np.where((low == 0) & (high == 0), FINEST_LEVEL, np.maximum(last_digit, FINEST_LEVEL))
    with np.errstate(divide="ignore"):
        level = np.maximum(np.ceil(np.log2(high / cells - low / cells)) - 1, finest)
    width = np.exp2(level)
    too_many = np.floor(high / width) - np.floor(low / width) > cells
    return np.asarray(level + too_many, dtype=np.int64)


def anchored(extent: Extent, level: Ints, reach: Floats | float) -> Lattice:
    """Cells of power-of-two width anchored at zero, keeping `reach` grid ranges of margin."""
    _check_range(extent)
    width = np.exp2(level.astype(np.float64))
    first = np.floor(extent.low / width)
    span = np.floor(extent.high / width) - first + 1
    return _lattice(extent, first * width, width, span, reach * span)


def aligned(extent: Extent, cells: int, grid: tuple[int, ...] | None, reach: float) -> Lattice:
    """About `cells` cells that end exactly at the bounds, with an edge on each grid point."""
    _check_range(extent)
    stride = grid and tuple(2 ** max(0, int(math.log2(cells / count))) for count in grid)
    span = np.multiply(grid, stride) if grid and stride else np.array(cells)
    width = (extent.high - extent.low) / span
    lattice = _lattice(extent, extent.low, width, span, reach * span)
    return replace(lattice, high=extent.high, stride=stride)


def holds_tails(extent: Extent, bandwidth: Floats, kernel: Kernel, basis: Basis) -> bool:
    """Whether a grid for this bandwidth over every row, however far out, is still small."""
    with np.errstate(over="ignore"):
        steps = (extent.greatest - extent.least) / bandwidth * density(kernel, basis.dims)
        points = (steps + 2).prod(axis=1)
    most = min(limits.GRID_POINTS, _COMFORTABLE_MOMENTS / basis.dense_size)
    return bool(points.max() <= _WHOLE_RANGE_POINTS and points.sum() <= most)


def stepped(extent: Extent, bandwidth: Floats, kernel: Kernel, basis: Basis) -> Lattice:
    """Cells that divide a given bandwidth evenly, with a grid point on every edge."""
    dims = basis.dims
    with np.errstate(over="ignore"):
        # Rows that differ only by rounding, as a window sees them, are at one place.
        apart = extent.high - extent.low > 1e-14 * bandwidth
        extent = extent.covering(extent.low, np.where(apart, extent.high, extent.low))
        bandwidths = (extent.high - extent.low) / bandwidth
    steps = _affordable_density(bandwidths, kernel, basis)
    # A window wider than the data still gets a grid that shows the curve.
    longest = bandwidths.max(axis=0)
    fewest = 16 if dims == 1 else 4
    half_width = np.maximum(steps, np.ceil(fewest / np.where(longest > 0, longest, fewest)))
    width = np.broadcast_to(bandwidth / half_width, bandwidths.shape)
    span = np.maximum(np.floor(bandwidths * half_width + 1e-9) + 1, kernel.order)
    lattice = _lattice(extent, extent.low, width, span, kernel.reach * half_width + 1)
    return replace(lattice, stride=(1,) * dims, half_width=tuple(half_width.tolist()))


def cut(
    extent: Extent, bandwidth: Floats, grid: tuple[int, ...] | None, kernel: Kernel, basis: Basis
) -> Lattice:
    """Cells for a given bandwidth on a given grid, each cut where windows end."""
    dims = basis.dims
    _check_range(extent)
    with np.errstate(over="ignore"):
        bandwidths = (extent.high - extent.low) / bandwidth
    if grid:
        intervals = np.array(grid, dtype=np.float64)
    else:
        steps = _affordable_density(bandwidths, kernel, basis, pieces=3)
        intervals = np.maximum(np.ceil(bandwidths[0] * steps), 16 if dims == 1 else 4)
    # Residuals, and the Gaussian's polynomial stand-in, need cells well under a bandwidth.
    stride = np.maximum(np.ceil(bandwidths[0] / intervals * (8 if dims == 1 else 2) - 1e-9), 1)
    span = intervals * stride
    limits.check(span.max(), limits.MOMENTS, "cells", _COARSER)
    width = (extent.high - extent.low) / span
    half_width = bandwidth / width[0]
    whole = np.round(half_width)
    half_width = np.where(np.abs(half_width - whole) < 1e-13 * whole, whole, half_width)
    lattice = _lattice(extent, extent.low, width, span, kernel.reach * half_width + 1)
    return replace(
        lattice,
        high=extent.high,
        stride=tuple(map(int, stride)),
        half_width=tuple(half_width.tolist()),
        cuts=tuple(h % 1 if h % 1 and kernel.coefficients else None for h in half_width.tolist()),
    )


def closed(lattice: Lattice, kernel: Kernel) -> Lattice:
    """Set rows on a cell's edge apart, if the kernel counts them at both ends of a window."""
    if not kernel.closed:
        return lattice
    return replace(lattice, cuts=tuple(cut or 0.0 for cut in lattice.cuts))


def check_size(lattice: Lattice, basis: Basis, rows: Ints) -> None:
    """Refuse a lattice whose sketch or grid would not fit in memory."""
    along = (lattice.before + lattice.span + lattice.after).astype(np.float64)
    pieces = math.prod(1 if cut is None else 3 for cut in lattice.cuts[: basis.dims])
    cells = along.prod(axis=1) * pieces
    held = max(cells.max(), np.minimum(cells, rows).sum())
    limits.check(held * basis.dense_size, limits.MOMENTS, "moments", _COARSER)
    if lattice.stride:
        points = (lattice.span / lattice.stride + 1).prod(axis=1).sum()
        limits.check(points, limits.GRID_POINTS, "grid points", _COARSER)
        window = np.minimum(along, 2 * np.array(lattice.half_width or lattice.span))
        terms = (along.prod(axis=1) * window.sum(axis=1)).sum()
        remedy = "A grid far finer than the bandwidth adds nothing: use a smaller one."
        limits.check(terms, limits.WINDOW_TERMS, "terms in window sums", remedy)


def _check_range(extent: Extent) -> None:
    if extent.is_extreme:
        raise GpaError("The range of x is too small or too large to compute with. Rescale x.")


def _choice(most: float) -> int:
    return next((count for count in _AXIS_CHOICES if count <= most), _AXIS_CHOICES[-1])


def _affordable_density(bandwidths: Floats, kernel: Kernel, basis: Basis, pieces: int = 1) -> int:
    """The usual grid points per bandwidth, or half as many if that would be a large grid."""
    steps = density(kernel, basis.dims)
    with np.errstate(over="ignore"):
        points = (bandwidths * steps + 1).prod(axis=1).sum()
    moments = points * pieces**basis.dims * basis.dense_size
    return steps if points <= limits.GRID_POINTS and moments <= limits.MOMENTS / 2 else steps // 2


def _margins(extent: Extent, width: Floats, most: Floats | float) -> tuple[Floats, Floats]:
    """The cells that rows take up below and above the grid, up to a limit."""
    with np.errstate(over="ignore"):
        below, above = (extent.low - extent.least) / width, (extent.greatest - extent.high) / width
    return np.clip(below, 0, most), np.clip(above, 0, most)


def _lattice(extent: Extent, low: Floats, width: Floats, span: Floats, most: Floats) -> Lattice:
    if (low + span * width == low).any():
        raise GpaError("The bandwidth is below the precision of x. Use a larger one.")
    before, after = _margins(extent, width, most)
    span = np.broadcast_to(span, width.shape)
    limits.check((before + span + after).max(), limits.MOMENTS, "cells", _COARSER)
    return Lattice(
        low=low,
        width=width,
        span=span.astype(np.int64),
        before=np.ceil(before).astype(np.int64),
        after=np.ceil(after).astype(np.int64) + 1,
        room=np.where((before < most) & (after < most), np.inf, most),
    )
