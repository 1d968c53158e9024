"""Cell moments as dense arrays, for a batch of curves at once."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import polars as pl

from gpasql._cells import moments
from gpasql._cells.lattice import Cells
from gpasql._cells.moments import Powers
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.progress import report
from gpasql._smooth.occupied import Occupied

_BATCH_DOUBLES = 2**18
# Grid points are never more than this fraction of the span apart.
FEWEST_INTERVALS = {1: 16, 2: 8, 3: 8, 4: 8}


@dataclass(frozen=True)
class Block:
    """Tensors with axes (cell, piece, power) for each covariate, and then the curve.

    `start` numbers the first cell, and `factor` says how many of the lattice's cells each one
    spans. A *node* is a corner of a cell.
    """

    mass: Floats
    response: Floats
    start: tuple[int, ...]
    factor: tuple[int, ...]
    cuts: tuple[float | None, ...]
    _halves: dict[int, Self] = field(default_factory=dict, init=False, compare=False)

    @property
    def dims(self) -> int:
        return len(self.start)

    @property
    def curves(self) -> int:
        return int(self.mass.shape[-1])

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.mass.shape[:-1:3])

    def only(self, curves: Bools) -> Self:
        return replace(self, mass=self.mass[..., curves], response=self.response[..., curves])

    def coarsened(self, factor: tuple[int, ...]) -> Self:
        """The same rows in cells that are a power of two wider along each axis."""
        block = self
        for axis, wanted in enumerate(factor):
            while block.factor[axis] < wanted:
                if axis not in block._halves:
                    block._halves[axis] = block._halved(axis)
                block = block._halves[axis]
        return block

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
            self,
            mass=join_pairs(self.mass),
            response=join_pairs(self.response),
            start=tuple(s // 2 if i == axis else s for i, s in enumerate(self.start)),
            factor=tuple(f * 2 if i == axis else f for i, f in enumerate(self.factor)),
        )

    def scatter(self, occupied: Occupied, values: dict[Powers, Floats]) -> Floats:
        """A tensor like this block's that holds given moments of the occupied cells."""
        shape = self.mass.shape
        return _scatter(occupied, values, self.start, self.factor, shape[:-1:3], shape[1::3])


def batches(cells: Cells) -> Iterator[tuple[slice, Block, Occupied]]:
    """The curves in runs small enough to stay in the processor's cache."""
    lattice, basis = cells.lattice, cells.basis
    along = lattice.before + lattice.span + lattice.after
    count = max(1, _BATCH_DOUBLES // (int(along.max(axis=0).prod()) * basis.dense_size))
    if basis.dims > 1:  # each curve's bandwidths take their own search path
        count = 1
    curve = cells.table["curve"].to_numpy()
    for first in range(0, len(along), count):
        report("Fitting curves", first, len(along))
        run = slice(first, min(first + count, len(along)))
        top, bottom = np.searchsorted(curve, [run.start, run.stop]).tolist()
        table = cells.table[top:bottom].with_columns(pl.col("curve") - first)
        occupied = Occupied(table, basis)
        yield run, _block(cells, run, occupied), occupied


def _block(cells: Cells, run: slice, occupied: Occupied) -> Block:
    lattice, basis = cells.lattice, cells.basis
    span = lattice.span[run].max(axis=0)
    # A grid that is free to end anywhere may pass the span by up to one interval.
    reach = span if lattice.high is not None else span + span // FEWEST_INTERVALS[basis.dims]
    start = tuple(min(0, int(index.min())) for index in occupied.cell)
    counts = tuple(
        max(int(last), int(index.max()) + 1) - first
        for last, index, first in zip(reach, occupied.cell, start, strict=True)
    )
    cuts, factor = lattice.cuts[: basis.dims], (1,) * basis.dims
    pieces = tuple(1 if cut is None else 3 for cut in cuts)
    mass, response = (
        _scatter(
            occupied,
            {p: occupied.column(moments.name(prefix, p)) for p in basis.families[prefix]},
            start,
            factor,
            counts,
            pieces,
        )
        for prefix in (basis.mass, basis.mass + "y")
    )
    return Block(mass, response, start, factor, cuts)


def _scatter(
    occupied: Occupied,
    values: dict[Powers, Floats],
    start: tuple[int, ...],
    factor: tuple[int, ...],
    counts: tuple[int, ...],
    pieces: tuple[int, ...],
) -> Floats:
    size = max(powers[0] for powers in values) + 1
    curves = int(occupied.curve[-1]) + 1
    shape = (*(n for pair in zip(counts, pieces, strict=True) for n in (*pair, size)), curves)
    index: list[Ints | int] = []
    for cell, piece, first, wide in zip(occupied.cell, occupied.piece, start, factor, strict=True):
        outer, inner = np.divmod(cell, wide)
        joined = 0 if piece is None else moments.joined_piece(piece, inner == 0, inner == wide - 1)
        index += [outer - first, joined, 0]
    base = np.ravel_multi_index((*index, occupied.curve), shape)
    tensor = np.zeros(shape)
    steps = np.array(tensor.strides[2::3]) // tensor.itemsize
    flat = tensor.reshape(-1)
    for powers, column in values.items():
        np.add.at(flat[int(steps @ powers) :], base, column)
    return tensor


def _pairing(pieces: int, size: int) -> Floats:
    """The matrix that takes the moments of two neighbouring cells to those of their union."""
    matrix = np.zeros((pieces, size, 2, pieces, size))
    for half in (0, 1):
        targets = moments.joined_piece(np.arange(3), half == 0, half == 1) if pieces > 1 else [0]
        for piece, target in enumerate(targets):
            matrix[target, :, half, piece] = moments.widening(half / 2, 0.5, size)
    return matrix.reshape(pieces * size, -1)
