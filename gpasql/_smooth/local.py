"""The local constant or local linear estimate at each node, from its window sums."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpasql._cells.moments import Powers, unit
from gpasql._core.arrays import Bools, Floats
from gpasql._core.kernels import EPANECHNIKOV, Kernel
from gpasql._smooth.block import Block
from gpasql._smooth.windows import Weight, window_sums

# Cancellation leaves about 1e-16 of noise for each row in a window. Below this mean kernel weight
# the rows all sit on the window's edge, and an estimate would be that noise.
_LEAST_MEAN_WEIGHT = 1e-7
# A higher-order kernel's negative lobes must leave this share of an ordinary kernel's weight.
_LEAST_NET_WEIGHT = 0.05
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True)
class Nodes:
    """Estimates at the nodes of a block, as arrays (curve, *nodes) with NaN where undefined.

    A row at scaled offset v has the share K(v) * (influence[0] + influence[1:] . v) of an estimate.
    """

    block: Block
    kernel: Kernel
    half_width: tuple[float, ...]
    estimate: Floats
    weight: Floats
    influence: list[Floats]


def powers_up_to(dims: int, degree: int) -> list[Powers]:
    """The powers of every product of at most `degree` offsets, the constant first."""
    return [
        unit(dims, *axes)
        for count in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(dims), count)
    ]


def smooth(block: Block, kernel: Kernel, degree: int, half_width: tuple[float, ...]) -> Nodes:
    """Fit at every node, with a bandwidth given in the lattice's cells."""
    h = tuple(cells / factor for cells, factor in zip(half_width, block.factor, strict=True))
    constant = unit(block.dims)

    def sums(tensor: Floats, weight: Weight, up_to: int) -> dict[Powers, Floats]:
        return window_sums(tensor, weight, h, block.cuts, powers_up_to(block.dims, up_to))

    weight = Weight(kernel, 1, kernel.power)
    mass = sums(block.mass, weight, 2 * degree)
    counts = block.mass[(slice(None), slice(None), slice(1)) * block.dims]
    in_window = sums(counts, Weight(kernel, 0, 0), 0)[constant]
    usable: Bools | bool = True
    if kernel.order > 2:
        ordinary = sums(block.mass, Weight(EPANECHNIKOV, 1, 2), 0)[constant]
        usable = mass[constant] > _LEAST_NET_WEIGHT * ordinary
    response = sums(block.response, weight, degree)
    estimate, influence = solve(mass, response, in_window, kernel, usable, h)
    return Nodes(block, kernel, h, estimate, np.where(in_window > 0, mass[constant], 0), influence)


def solve(
    mass: Mapping[Powers, Floats],
    response: Mapping[Powers, Floats],
    in_window: Floats,
    kernel: Kernel,
    usable: Bools | bool = True,
    cells: Sequence[float] = (math.inf,) * 4,
) -> tuple[Floats, list[Floats]]:
    """The estimate and its influence coefficients, from sums of K v^powers and K y v^powers.

    `cells` is the bandwidth in cells, if the sums come from cells and so carry their rounding.
    """
    dims = len(next(iter(mass)))
    constant = unit(dims)
    # Each further covariate scales a typical weight by the kernel's mean over its window.
    in_window = in_window * (2 * kernel.reach) ** (1 - dims)
    defined = usable & (in_window > 0) & (mass[constant] > _LEAST_MEAN_WEIGHT * in_window)
    share = 1 / np.where(defined, mass[constant], np.nan)
    if len(response) == 1:
        return response[constant] * share, [share]

    along = range(dims)
    mean = [mass[unit(dims, i)] * share for i in along]
    variance = [[mass[unit(dims, i, j)] * share - mean[i] * mean[j] for j in along] for i in along]
    noise = _LEAST_VARIANCE * in_window * share
    least = [noise * (variance[i][i] + mean[i] ** 2 + cells[i] ** -2) for i in along]
    tilt = _eliminate(variance, mean, least)
    level = 1 + sum(t * m for t, m in zip(tilt, mean, strict=True))
    influence = [level * share, *(-t * share for t in tilt)]
    terms = zip(influence, powers_up_to(dims, 1), strict=True)
    return np.sum([factor * response[powers] for factor, powers in terms], axis=0), influence


def _eliminate(
    matrix: list[list[Floats]], right: list[Floats], least: list[Floats]
) -> list[Floats]:
    """Solve many small symmetric systems at once. Singular ones give zeros, so no slope."""
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    regular = np.ones(least[0].shape, dtype=np.bool_)
    for i in range(len(rows)):
        regular &= rows[i][i] > least[i]
        scale = 1 / np.where(regular, rows[i][i], np.inf)
        pivot = [value * scale for value in rows[i]]
        rows = [
            pivot if k == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
            for k, row in enumerate(rows)
        ]
    return [np.where(regular, row[-1], 0) for row in rows]
