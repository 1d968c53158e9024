"""Kernel-weighted sums over the window around every node, from cell moments.

    Σᵢ K(vᵢ) vᵢᵏ zᵢ,    vᵢ = (Xᵢ - node) / h

Within one cell K(v) vᵏ is a polynomial in the place u, so its sum over the cell's rows is a dot
product with the cell's moments Σ z uʲ. Product kernels are summed one covariate at a time.
"""

import math
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._sums.moments import Powers

_NODES_AT_ONCE = 64
# With this many series side by side, each run of nodes is worth a product of its own.
_MANY_SERIES = 48
# With fewer, a product takes as many runs as have about this many moments in their reach.
_AT_ONCE = 2**18


def window_sums(
    tensor: Floats,
    kernel: Kernel,
    bandwidth: Sequence[float],
    cuts: Sequence[float | None],
    wanted: Sequence[Powers],
    times: int = 1,
    wraps: bool = False,
) -> dict[Powers, Floats]:
    """Sums of K(v) ** times * v ** powers as arrays (batch, *nodes). `bandwidth` is in cells.

    If the tensor holds only totals, each cell's rows count as spread evenly over it. If its cells
    form a circle, it `wraps`.
    """
    if wraps:
        extra = math.ceil(kernel.reach * bandwidth[0]) + 1
        unrolled = tensor.take(np.arange(-extra, len(tensor) + extra), axis=0, mode="wrap")
        around = window_sums(unrolled, kernel, bandwidth, cuts, wanted, times)
        nodes = extra + np.arange(len(tensor) + 1) % len(tensor)
        return {powers: total[..., nodes] for powers, total in around.items()}
    sums: dict[Powers, Floats] = {(): tensor}
    for axis, (h, cut) in enumerate(zip(bandwidth, cuts, strict=True)):
        cells, _, size = tensor.shape[3 * axis : 3 * axis + 3]
        reach = min(math.ceil(kernel.reach * h) + 1, cells)
        spare = max(powers[axis] for powers in wanted)  # the moments that v ** powers takes up
        degree = times * kernel.power if size == 1 else min(times * kernel.power, size - 1 - spare)
        further: dict[tuple[int, ...], Floats] = {}
        for earlier, partial in sums.items():
            along = sorted({powers[axis] for powers in wanted if powers[:axis] == earlier})
            taps = np.array([_taps(kernel, times, degree, k, h, cut, reach, size) for k in along])
            further |= {(*earlier, k): s for k, s in zip(along, _slide(partial, taps), strict=True)}
        sums = further
    return sums


def _slide(tensor: Floats, taps: Floats) -> Floats:
    """For each set of taps, sum away the first covariate's axes and append its nodes."""
    cells, (sets, length, terms) = tensor.shape[0], taps.shape
    reach, flat = length // 2, tensor.reshape(cells * terms, -1)
    series, size = flat.shape[1], length * terms
    # Every run of nodes sees the same band of taps, shifted by one cell from node to node.
    # Rereading the rows one cell shorter makes that shift.
    run = max(1, min(max(16, min(reach, _NODES_AT_ONCE)), cells + 1, 2**22 // taps.size))
    band = np.zeros((sets, run, size + run * terms))
    band[..., :size] = taps.reshape(sets, 1, -1)
    band = band.reshape(sets, -1)[:, : -run * terms].reshape(sets, run, -1)
    runs, width = cells // run + 1, band.shape[2]
    if series < _MANY_SERIES:  # many runs in each product
        padded = np.zeros((series, runs * run * terms + size))
        padded[:, reach * terms : (reach + cells) * terms] = flat.T
        strides = padded.strides[0], 8 * run * terms, 8
        seen = np.ndarray((series, runs, width), np.float64, padded, 0, strides)
        sums, count = np.empty((sets, series, runs, run)), max(_AT_ONCE // (series * width), 1)
        for first in range(0, runs, count):
            some = np.ascontiguousarray(seen[:, first : first + count]).reshape(-1, width)
            sums[:, :, first : first + count] = (some @ band.mT).reshape(sets, series, -1, run)
        return sums.reshape(sets, *tensor.shape[3:], -1)[..., : cells + 1]
    sums = np.empty((sets, series, cells + 1))
    for node in range(0, cells + 1, run):
        first = max(0, node - reach) * terms
        last = min(cells, node + run - 1 + reach) * terms
        skipped = first - (node - reach) * terms
        part = band[:, : cells + 1 - node, skipped : skipped + last - first]
        sums[..., node : node + run] = flat[first:last].T @ part.transpose(0, 2, 1)
    return sums.reshape(sets, *tensor.shape[3:], cells + 1)


@lru_cache(maxsize=1024)
def _taps(
    kernel: Kernel,
    times: int,
    degree: int,
    power: int,
    h: float,
    cut: float | None,
    reach: int,
    size: int,
) -> Floats:
    """The coefficients of K ** times * v ** power in u, for each cell and piece around a node."""
    offset = np.arange(-reach, reach, dtype=np.float64)
    # Interpolation reproduces a polynomial kernel exactly, and stands in for any other.
    places, to_coefficients = _interpolation(degree)
    coefficients = np.zeros((len(offset), max(size, degree + power + 1)))
    coefficients[:, : degree + 1] = (
        kernel((offset[:, None] + places) / h) ** times @ to_coefficients
    )
    for _ in range(power):
        coefficients = (coefficients * offset[:, None] + np.roll(coefficients, 1, axis=1)) / h
    if size == 1:
        coefficients = coefficients @ (1 / np.arange(1.0, coefficients.shape[1] + 1))[:, None]

    whole = math.ceil(kernel.reach * h) if cut is None else round(kernel.reach * h - cut)
    inside = np.zeros((len(offset), 1 if cut is None else 3))
    inside[(offset >= -whole) & (offset < whole)] = 1
    if cut is not None:  # the window ends at u = cut on the right, and at 1 - cut on the left
        inside[offset == whole] = (1, cut >= 0.5, 0)
        inside[offset == -whole - 1] = (0, cut >= 0.5, 1)
    return (inside[:, :, None] * coefficients[:, None, :]).reshape(len(offset), -1)


@cache
def _interpolation(degree: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre places in a cell, at which errors average out over evenly spread rows."""
    places = (np.polynomial.legendre.leggauss(degree + 1)[0] + 1) / 2
    return places, np.asarray(np.linalg.inv(np.vander(places, increasing=True)).T, dtype=np.float64)
