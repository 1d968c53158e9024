"""The moments of cells as arrays, empty cells included, for a batch of curves at once."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._sums.budget import batch_count
from gpasql._sums.cell_table import CellTable
from gpasql._sums.moments import Basis, Powers, binomial, cell, joined_piece, piece, unit

_BATCH_DOUBLES = 2**20
# Grid points are never more than this fraction of the span apart.
FEWEST_INTERVALS = {1: 16, 2: 8, 3: 8, 4: 8}


@dataclass(frozen=True)
class CellArrays:
    """Tensors with the axes (cell, piece, power) for each covariate, and then a batch axis.

    The batch runs over curves, folds or responses, and a tensor with a batch of one serves all.
    `start` numbers the first cell, and `factor` says how many of the plan of cells's cells each one
    spans. *Nodes* lie where the edges of cells meet.
    """

    #: Σ w uᵏ, Σ w y uᵏ and Σ w².
    weight: Floats
    response: Floats
    squared_weight: Floats
    start: tuple[int, ...]
    factor: tuple[int, ...]
    cuts: tuple[float | None, ...]
    #: Whether the cells of the one covariate form a circle.
    wraps: bool = False
    _halves: dict[int, Self] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(
        cls, table: pl.DataFrame, basis: Basis, cuts: Sequence[float | None], stop: Ints
    ) -> Self:
        """The cells of a table, padded with empty ones from 0 up to `stop`."""
        index = table.select(map(cell, range(basis.dims))).to_numpy()
        start = np.minimum(index.min(axis=0), 0)
        counts = np.maximum(index.max(axis=0) + 1, stop) - start
        sizes = [
            n
            for count, cut in zip(counts, cuts, strict=False)
            for n in (count, 1 if cut is None else 3, 0)
        ]
        blank = np.empty([*sizes, table["curve"].to_numpy().max() + 1])
        frame = cls(
            blank, blank, blank, tuple(start.tolist()), (1,) * basis.dims, tuple(cuts[: basis.dims])
        )
        families = [{m.powers: m.name for m in basis.family(ys)} for ys in (0, 1)]
        families.append({unit(basis.dims): basis.column(squared=True)})
        weight, response, squared = (
            frame.scatter(
                table, {powers: table[name].to_numpy() for powers, name in family.items()}
            )
            for family in families
        )
        return replace(frame, weight=weight, response=response, squared_weight=squared)

    @property
    def dims(self) -> int:
        return len(self.start)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.weight.shape[:-1:3])

    @property
    def tensors(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in ("weight", "response", "squared_weight")}

    def holding(self, tensors: Mapping[str, Floats]) -> Self:
        """The same cells with other `tensors`."""
        weight, response, squared = tensors.values()
        return replace(self, weight=weight, response=response, squared_weight=squared)

    def truncated(self, degree: int) -> Self:
        """With only the moments that a polynomial needs if the kernel is constant in each cell."""
        tensors = zip(self.tensors.items(), (2 * degree, degree, 2 * degree), strict=True)
        return self.holding(
            {
                name: np.ascontiguousarray(
                    tensor[(*[slice(None)] * 2, slice(power + 1)) * self.dims]
                )
                for (name, tensor), power in tensors
            }
        )

    def without_each(self) -> Self:
        """For each member of the batch, such as a fold, the sum of all the others."""
        return self.holding(
            {name: t.sum(axis=-1, keepdims=True) - t for name, t in self.tensors.items()}
        )

    def scatter(self, table: pl.DataFrame, values: Mapping[Powers, Floats]) -> Floats:
        """A tensor on these cells that holds given moments of a table's rows."""
        shape = list(self.weight.shape)
        index: list[Ints | int] = []
        shape[2::3] = [max(map(max, values)) + 1] * self.dims
        for axis, (first, factor) in enumerate(zip(self.start, self.factor, strict=True)):
            outer, inner = np.divmod(table[cell(axis)].to_numpy(), factor)
            part = 0 * inner
            if self.cuts[axis] is not None:
                part = joined_piece(table[piece(axis)].to_numpy(), inner == 0, inner == factor - 1)
            index += [outer - first, part, 0]
        base = np.ravel_multi_index((*index, table["curve"].to_numpy()), shape)
        tensor = np.zeros(shape)
        steps = np.array(tensor.strides[2::3]) // tensor.itemsize
        for powers, column in values.items():
            np.add.at(
                tensor.reshape(-1)[int(steps @ powers) :], base, np.asarray(column, np.float64)
            )
        return tensor

    def coarsened(self, factor: Sequence[int]) -> Self:
        """The same rows in cells that are a power of two wider along each axis."""
        arrays = self
        for axis, wanted in enumerate(factor):
            while arrays.factor[axis] < wanted and not (arrays.wraps and len(arrays.weight) % 2):
                if axis not in arrays._halves:
                    arrays._halves[axis] = arrays._halved(axis)
                arrays = arrays._halves[axis]
        return arrays

    def forget(self) -> None:
        """Drop the coarser copies that `coarsened` keeps."""
        self._halves.clear()

    def _halved(self, axis: int) -> Self:
        odd = self.start[axis] % 2

        def join_pairs(tensor: Floats) -> Floats:
            count, pieces, size = tensor.shape[3 * axis : 3 * axis + 3]
            padding = [(0, 0)] * tensor.ndim
            padding[3 * axis] = (odd, (count + odd) % 2)
            padded = np.pad(tensor, padding) if any(padding[3 * axis]) else tensor
            head, tail = padded.shape[: 3 * axis], padded.shape[3 * axis + 1 :]
            pairs = padded.reshape(-1, 2 * pieces * size, int(np.prod(tail[2:])))
            matrix = _pairing(pieces, size)
            joined = pairs[..., 0] @ matrix.T if pairs.shape[2] == 1 else matrix @ pairs
            return np.asarray(joined).reshape(*head, -1, *tail)

        return replace(
            self.holding({name: join_pairs(tensor) for name, tensor in self.tensors.items()}),
            start=tuple(s // 2 if i == axis else s for i, s in enumerate(self.start)),
            factor=tuple(f * 2 if i == axis else f for i, f in enumerate(self.factor)),
        )


def batches(cells: CellTable) -> Iterator[CellTable]:
    """The curves in runs whose arrays of moments take a few megabytes."""
    plan, basis = cells.plan, cells.basis
    along = plan.before + plan.span + plan.after
    load = cells.curves * along.max(axis=0).prod() * basis.array_size / _BATCH_DOUBLES
    count = math.ceil(cells.curves / batch_count(load, cells.curves))
    if basis.dims > 1 or "fold" in cells.table:  # each takes its own search path, or has its folds
        count = 1
    curve, numbers = cells.table["curve"].to_numpy(), np.arange(cells.curves)
    for first in range(0, cells.curves, count):
        top, bottom = np.searchsorted(curve, [first, first + count]).tolist()
        run = replace(cells, table=cells.table[top:bottom])
        yield run.take((first <= numbers) & (numbers < first + count))


def as_arrays(cells: CellTable, table: pl.DataFrame | None = None) -> CellArrays:
    """A batch, or another table on its plan of cells, with a node at every possible grid point."""
    plan, span = cells.plan, cells.plan.span.max(axis=0)
    # A grid that is free to end anywhere may pass the span by up to one interval.
    stop = span if plan.high is not None else span + span // FEWEST_INTERVALS[cells.basis.dims]
    arrays = CellArrays.of(cells.table if table is None else table, cells.basis, plan.cuts, stop)
    return replace(arrays, wraps=plan.wraps)


@cache
def _pairing(pieces: int, size: int) -> Floats:
    """The matrix that takes the moments of two neighbouring cells to those of their union."""
    matrix = np.zeros((pieces, size, 2, pieces, size))
    for half in (0, 1):
        targets = joined_piece(np.arange(3), half == 0, half == 1) if pieces > 1 else [0]
        for part, target in enumerate(targets):
            for power in range(size):
                matrix[target, power, half, part, : power + 1] = binomial(half / 2, 0.5, power)
    return matrix.reshape(pieces * size, -1)
