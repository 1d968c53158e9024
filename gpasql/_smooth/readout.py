"""Reads a curve's grid and facts off the values at a block's nodes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpasql._cells.lattice import Cells
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._smooth.block import Block
from gpasql._smooth.local import Nodes
from gpasql._smooth.occupied import Occupied
from gpasql._smooth.residuals import Residuals


@dataclass(frozen=True)
class Readout:
    """Values (curve, *nodes) by name, and the leave-one-out loss of each occupied cell."""

    block: Block
    occupied: Occupied
    values: dict[str, Floats]
    losses: Floats

    @classmethod
    def of(cls, nodes: Nodes, residuals: Residuals) -> Self:
        se = residuals.standard_errors(nodes)
        values = {"estimate": nodes.estimate, "se": se, "weight": nodes.weight}
        return cls(nodes.block, residuals.occupied, values, residuals.leave_one_out(nodes))

    def curve(
        self, member: int, cells: Cells, number: int, stride: tuple[int, ...], half_width: Floats
    ) -> Curve:
        """The curve that is `member` of the block and `number` among all the cells' curves."""
        lattice, rows = cells.lattice, self.occupied.of(member)
        low, width = lattice.low[number], lattice.width[number]
        intervals = -(-lattice.span[number] // stride)
        span = intervals * stride
        axes = zip(self.block.start, self.block.factor, span, stride, strict=True)
        on_grid = tuple(slice(-at, n // wide - at + 1, step // wide) for at, wide, n, step in axes)
        values = {name: array[member][on_grid].flatten() for name, array in self.values.items()}
        values["estimate"] += cells.centre[number]
        if lattice.high is None:
            index = np.array([along[rows] for along in self.occupied.cell]).T
            inside = self.occupied.rows[rows] @ ((index >= 0) & (index < span)).all(axis=1)
            high, beyond = low + span * width, cells.rows[number] - inside
        else:
            high, beyond = lattice.high[number], cells.beyond[number]
        losses = self.losses[rows]
        mass = self.occupied.spread.mass[rows] @ ~np.isnan(losses)
        return Curve(
            low=tuple(low.tolist()),
            high=tuple(high.tolist()),
            intervals=tuple(intervals.tolist()),
            bandwidth=tuple((half_width * width).tolist()),
            rows=int(cells.rows[number]),
            beyond=int(beyond),
            error=float(np.sqrt(np.nansum(losses) / mass)) if mass else None,
            values=values,
            scores=np.empty((0, len(low) + 1)),
        )
