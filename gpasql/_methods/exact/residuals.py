"""Each cell's residual sum of squares and leverage, from its moments alone.

    RSS = Σᵢ wᵢ (Yᵢ - m(Xᵢ))²,    leverage Hᵢᵢ = the share of Yᵢ in m(Xᵢ)

Within a cell the fitted curve is a line, so RSS follows from the cell's second moments. The rows of
one cell share a leverage, taken at their mean place.
"""

import itertools
import math
from typing import Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._smooth.local_polynomial import LocalFit, dot
from gpasql._sums.cell_arrays import CellArrays
from gpasql._sums.moments import Basis, cell

#: A row that makes up this much of its own estimate has no neighbour to be judged by.
LONE = 0.99
#: For each node of the wider cell around a mean: its side on each axis, its node, and its share.
NodesAround = list[tuple[tuple[int, ...], Ints, Floats]]


class Residuals:
    """Compares the cells of a table with curves fitted on it, under w or under w²."""

    def __init__(self, table: pl.DataFrame, basis: Basis, squared: bool = False) -> None:
        def moment(ys: int, *axes: int) -> Floats:
            column = table[basis.column(ys, *axes, squared=squared)]
            return np.asarray(column.to_numpy(), dtype=np.float64)

        along = range(basis.dims)
        self.table, self.basis = table, basis
        self.curve: Ints = table["curve"].to_numpy()
        self.cell: list[Ints] = [table[cell(axis)].to_numpy() for axis in along]
        self.weight = weight = moment(0)
        self.mean_x = u = [moment(0, axis) / weight for axis in along]
        self.mean_y = y = moment(1) / weight
        self.xx = {(i, j): moment(0, i, j) - weight * u[i] * u[j] for i in along for j in along}
        self.xy = [moment(1, axis) - weight * y * u[axis] for axis in along]
        self.yy = moment(2) - weight * y * y
        self._placed: dict[tuple[int, ...], tuple[list[Floats], NodesAround]] = {}

    @lazy
    def squared(self) -> Self:
        return type(self)(self.table, self.basis, True) if self.basis.weighted else self

    def sum_of_squares(self, fit: LocalFit) -> Floats:
        """About the plane through the estimates at each cell's nodes."""
        estimate, dims = fit.coefficient(), self.basis.dims
        miss = self.mean_y.copy()
        slopes = [np.zeros_like(miss) for _ in range(dims)]
        for sides, node, share in self.placed(fit.arrays)[1]:
            value = estimate.take(node)
            miss -= share * value
            for slope, side in zip(slopes, sides, strict=True):
                (np.add if side else np.subtract)(slope, value, out=slope)
        squares = self.yy + self.weight * miss * miss
        for slope, factor, xy in zip(slopes, fit.arrays.factor, self.xy, strict=True):
            slope /= factor * 2 ** (dims - 1)
            squares -= 2 * slope * xy
        for (i, j), xx in self.xx.items():
            squares += slopes[i] * slopes[j] * xx
        return np.maximum(squares, 0)

    def leverage(self, fit: LocalFit) -> Floats:
        """NaN for a lone row."""
        places, nodes = self.placed(fit.arrays)
        leverage = np.zeros_like(self.weight)
        for sides, node, share in nodes:
            v = [(u - side) / h for u, side, h in zip(places, sides, fit.bandwidth, strict=True)]
            terms = [
                math.prod(a for a, p in zip(v, powers, strict=True) for _ in range(p))
                for powers in fit.terms
            ]
            influence = dot([row.take(node) for row in fit.inverse[0][0]], terms)
            leverage += math.prod(map(fit.kernel, v), start=share * influence)
        if self.basis.weighted:
            leverage *= self.squared.weight / self.weight
        return np.where(leverage < LONE, leverage, np.nan)

    def placed(self, arrays: CellArrays) -> tuple[list[Floats], NodesAround]:
        """Where each cell's mean falls in its wider cell, and that cell's nodes."""
        if arrays.factor not in self._placed:
            base, places = self.curve, []
            for axis, factor in enumerate(arrays.factor):
                outer, inner = np.divmod(self.cell[axis], factor)
                base = base * arrays.nodes[axis] + (outer - arrays.start[axis])
                places.append((inner + self.mean_x[axis]) / factor)
            nodes = []
            for sides in itertools.product((0, 1), repeat=arrays.dims):
                first, *rest = (u if side else 1 - u for u, side in zip(places, sides, strict=True))
                node = base + np.ravel_multi_index(sides, arrays.nodes)
                nodes.append((sides, node, math.prod(rest, start=first)))
            # Bandwidths are tried in order, so only the latest coarseness is worth keeping.
            self._placed = {arrays.factor: (places, nodes)}
        return self._placed[arrays.factor]
