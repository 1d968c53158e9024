"""Residual sums, leverages and standard errors, from moments alone.

Within a cell the fitted curve is a line, so the cell's residual sum of squares follows from its
moments. Rows of one cell share a leverage, taken at their mean place.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from gpasql._cells.moments import unit
from gpasql._core.arrays import Floats, Ints
from gpasql._smooth.local import Nodes, powers_up_to
from gpasql._smooth.occupied import Occupied, Spread
from gpasql._smooth.windows import Weight, window_sums

# A row that makes up this much of its own estimate has no neighbour to be judged by.
_ALONE = 0.99


@dataclass(frozen=True)
class _Placement:
    """Where the mean of each occupied cell falls among the nodes of a block."""

    place: list[Floats]
    #: For each corner of the surrounding cell: which one, its flat index, and its share.
    corners: list[tuple[tuple[int, ...], Ints, Floats]]


class Residuals:
    """Compares the occupied cells of a batch with curves fitted on it, at any coarseness."""

    def __init__(self, occupied: Occupied) -> None:
        self.occupied = occupied
        self._latest: tuple[tuple[int, ...], _Placement] | None = None

    @cached_property
    def _own_weight(self) -> Floats:
        return self.occupied.squared_spread.mass / self.occupied.spread.mass

    def leave_one_out(self, nodes: Nodes) -> Floats:
        """Each cell's weighted sum of squared leave-one-out errors. NaN where a row is alone."""
        placement = self._placement(nodes)
        squares = _squares(nodes, self.occupied.spread, placement)
        return squares / self._freedom(nodes, placement) ** 2

    def standard_errors(self, nodes: Nodes) -> Floats:
        """The sandwich estimate at each node, which lets the noise vary with x."""
        spread = self.occupied.squared_spread
        placement = self._place(nodes, spread)
        noise = _squares(nodes, spread, placement) / self._freedom(nodes, self._placement(nodes))
        unknown = np.isnan(noise)
        variance = self._variance(nodes, placement, np.where(unknown, 0, noise))
        known = variance >= 0
        if unknown.any():  # an estimate that leans on rows with no residual has no standard error
            leaning = self._variance(nodes, placement, unknown * spread.mass)
            known &= leaning < 0.1 * self._variance(nodes, placement, spread.mass)
        return np.sqrt(np.where(known, variance, np.nan))

    def _variance(self, nodes: Nodes, placement: _Placement, noise: Floats) -> Floats:
        """The sum of each cell's noise times its squared share of each estimate."""
        block, kernel = nodes.block, nodes.kernel
        dims, degree = block.dims, min(1, len(nodes.influence) - 1)
        power = {1: 2 * kernel.power, 2: max(4, kernel.power)}.get(dims, kernel.power)
        size = power + 2 * degree + 1
        ladders = [np.vander(place, size, increasing=True).T for place in placement.place]
        values = {
            powers: math.prod((ladders[axis][p] for axis, p in enumerate(powers)), start=noise)
            for powers in itertools.product(range(size), repeat=dims)
            if sum(max(0, p - power) for p in powers) <= 2 * degree
        }
        sums = window_sums(
            block.scatter(self.occupied, values),
            Weight(kernel, 2, power),
            nodes.half_width,
            block.cuts,
            powers_up_to(dims, 2 * degree),
        )
        terms = list(zip(nodes.influence, [(), *((axis,) for axis in range(dims))], strict=False))
        products = itertools.product(terms, repeat=2)
        return reduce(np.add, (a * b * sums[unit(dims, *i, *j)] for (a, i), (b, j) in products))

    def _freedom(self, nodes: Nodes, placement: _Placement) -> Floats:
        """One minus the leverage."""
        leverage = np.zeros_like(self._own_weight)
        offsets = [
            (place / h, (place - 1) / h)
            for place, h in zip(placement.place, nodes.half_width, strict=True)
        ]
        weights = [[nodes.kernel(v) for v in pair] for pair in offsets]
        for corner, index, share in placement.corners:
            influence = nodes.influence[0].take(index)
            for axis, tilt in enumerate(nodes.influence[1:]):
                influence += tilt.take(index) * offsets[axis][corner[axis]]
            for axis, side in enumerate(corner):
                influence *= weights[axis][side]
            leverage += share * influence
        leverage *= self._own_weight
        return np.where(leverage < _ALONE, 1 - leverage, np.nan)

    def _placement(self, nodes: Nodes) -> _Placement:
        """Bandwidths are tried in order, so several in a row share one coarseness."""
        if self._latest is None or self._latest[0] != nodes.block.factor:
            self._latest = nodes.block.factor, self._place(nodes, self.occupied.spread)
        return self._latest[1]

    def _place(self, nodes: Nodes, spread: Spread) -> _Placement:
        block, occupied = nodes.block, self.occupied
        base, place = occupied.curve, []
        for axis, factor in enumerate(block.factor):
            outer, inner = np.divmod(occupied.cell[axis], factor)
            base = base * block.nodes[axis] + (outer - block.start[axis])
            place.append((inner + spread.place[axis]) / factor)
        sides = [(1 - u, u) for u in place]
        corners = []
        for corner in itertools.product((0, 1), repeat=block.dims):
            first, *rest = (sides[axis][side] for axis, side in enumerate(corner))
            step = np.ravel_multi_index(corner, block.nodes)
            corners.append((corner, base + step, math.prod(rest, start=first)))
        return _Placement(place, corners)


def _squares(nodes: Nodes, spread: Spread, placement: _Placement) -> Floats:
    """Each cell's sum of squared residuals about the plane through its corners."""
    dims = nodes.block.dims
    miss = spread.response.copy()
    slopes = [np.zeros_like(miss) for _ in range(dims)]
    for corner, index, share in placement.corners:
        value = nodes.estimate.take(index)
        miss -= share * value
        for slope, side in zip(slopes, corner, strict=True):
            slope += value if side else -value
    squares = spread.yy + spread.mass * miss * miss
    for slope, factor, xy in zip(slopes, nodes.block.factor, spread.xy, strict=True):
        slope /= factor * 2 ** (dims - 1)
        squares -= 2 * slope * xy
    for (i, j), xx in spread.xx.items():
        squares += slopes[i] * slopes[j] * xx
    return np.maximum(squares, 0)
