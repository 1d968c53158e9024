"""Kernel-weighted sums over the window around every node, from cell moments.

Within one cell a kernel is a polynomial in the place u, so its sum over the cell's rows is a dot
product with the cell's moments. Product kernels are summed one covariate at a time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from gpasql._cells.moments import Powers
from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel

_NODES_AT_ONCE = 64


@dataclass(frozen=True)
class Weight:
    """The weight K(v) ** `times`, as a polynomial of a given degree within each cell."""

    kernel: Kernel
    times: int
    power: int


def window_sums(
    tensor: Floats,
    weight: Weight,
    half_width: Sequence[float],
    cuts: Sequence[float | None],
    wanted: Sequence[Powers],
) -> dict[Powers, Floats]:
    """Sums of weight * v ** powers, with v = (x - node) / h, as arrays (curve, *nodes)."""
    partial: dict[Powers, Floats] = {(): tensor}
    for axis, (h, cut) in enumerate(zip(half_width, cuts, strict=True)):
        cells, _, size = tensor.shape[3 * axis : 3 * axis + 3]
        partial = {
            powers: _slide(partial[powers[:-1]], _taps(weight, h, cut, powers[-1], cells, size))
            for powers in {powers[: axis + 1] for powers in wanted}
        }
    return partial


def _slide(tensor: Floats, taps: Floats) -> Floats:
    """Sum away the first covariate's (cell, piece, power) axes and append its nodes."""
    cells, terms = tensor.shape[0], taps.shape[1]
    reach = len(taps) // 2
    flat = tensor.reshape(cells * terms, -1)
    # Every run of nodes sees the same band of taps, shifted by one cell from node to node.
    # Rereading the rows one cell shorter makes that shift.
    run = max(1, min(_NODES_AT_ONCE, cells + 1, 2**22 // taps.size))
    band = np.zeros((run, taps.size + run * terms))
    band[:, : taps.size] = taps.reshape(-1)
    band = band.reshape(-1)[: -run * terms].reshape(run, -1)
    sums = np.empty((flat.shape[1], cells + 1))
    for node in range(0, cells + 1, run):
        first = max(0, node - reach) * terms
        last = min(cells, node + run - 1 + reach) * terms
        skipped = first - (node - reach) * terms
        part = band[: cells + 1 - node, skipped : skipped + last - first]
        sums[:, node : node + run] = flat[first:last].T @ part.T
    return sums.reshape(*tensor.shape[3:], cells + 1)


@lru_cache(maxsize=512)
def _taps(weight: Weight, h: float, cut: float | None, power: int, cells: int, size: int) -> Floats:
    """The coefficients of weight * v ** power in u, for each cell and piece around a node."""
    whole = weight.kernel.reach * h
    whole = math.ceil(whole) if cut is None else round(whole - cut)
    reach = min(whole + 1, cells)
    offset = np.arange(-reach, reach, dtype=np.float64)

    # Interpolation reproduces a polynomial kernel exactly, and stands in for any other.
    places, vandermonde = _interpolation(weight.power)
    values = weight.kernel((offset + places[:, None]) / h) ** weight.times
    coefficients = np.zeros((len(offset), size))
    coefficients[:, : len(places)] = np.linalg.solve(vandermonde, values).T
    for _ in range(power):
        shifted = np.roll(coefficients, 1, axis=1)
        coefficients = (coefficients * offset[:, None] + shifted) / h

    inside = np.zeros((len(offset), 1 if cut is None else 3))
    inside[(offset >= -whole) & (offset < whole)] = 1
    if cut is not None:  # the window ends at u = cut on the right, and at 1 - cut on the left
        inside[offset == whole] = (1, cut >= 0.5, 0)
        inside[offset == -whole - 1] = (0, cut >= 0.5, 1)
    return (inside[:, :, None] * coefficients[:, None, :]).reshape(len(offset), -1)


@cache
def _interpolation(power: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre places in a cell, at which errors average out over evenly spread rows."""
    places = (np.polynomial.legendre.leggauss(power + 1)[0] + 1) / 2
    return places, np.vander(places, increasing=True)
