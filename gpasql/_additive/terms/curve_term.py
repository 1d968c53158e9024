"""A curve, or one for each level of a factor: a column for each node, and a penalty on its bends.

    penalty = λ Σₖ (θₖ₋₁ - 2 θₖ + θₖ₊₁)²

The nodes are even on a warp t, so that alone would leave a line in t free, and not a line in x. On
a warp the bends are therefore those of what is left after the line in x through the curve's two
ends.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpasql._additive.terms.curve_grid import CurveGrid
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._additive.terms.term import (
    BETWEEN_NODES,
    BendPenalty,
    Block,
    DesignTerm,
    Entries,
    LocalBasis,
    RowBatch,
)
from gpasql._core.arrays import Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._core.warp import Warp
from gpasql._model.text import words

# Under a link, the prior variance of a node.
_NODE_VARIANCE = 1e4


@dataclass(frozen=True)
class CurveTerm(DesignTerm):
    #: One, or one for each level of `factor`.
    grids: tuple[CurveGrid, ...]
    factor: FactorTerm | None = None
    #: The degrees of freedom that each curve is held to, or 0 if the rows choose them.
    df: float = 0.0

    slots_per_bin: ClassVar[int] = 32

    @lazy
    def _basis(self) -> LocalBasis:
        columns, first = [], 0
        for grid in self.grids:
            left = np.arange(grid.intervals)
            columns.append(first + np.array([left, (left + 1) % grid.size]))
            first += grid.size
        return LocalBasis(np.hstack(columns), BETWEEN_NODES)

    @property
    def basis(self) -> LocalBasis:
        return self._basis

    def entries(self, rows: RowBatch) -> Entries:
        x, first_bins = rows[self.column], self.first_bins.astype(np.int32)
        if self.factor is None:
            place, first_bin, end = self.grids[0].place(x), *first_bins
        else:
            level = self.factor.numbers(rows)
            table = np.transpose([(*grid.warp, *grid.span) for grid in self.grids])
            centre, scale, start, per_unit = table.take(level, axis=1)
            first_bin, end = first_bins.take(level), first_bins[1:].take(level)
            place = (Warp(centre, scale)(x) - start) * per_unit + first_bin
        # A row at a grid's last node belongs to its last slot.
        slots = self.slots_per_bin
        slot = (place * slots).astype(np.int32)
        np.clip(slot, first_bin * slots, end * slots - 1, out=slot)
        interval = slot // slots
        place -= interval
        return Entries(interval, slot, [place])

    @property
    def first_bins(self) -> Ints:
        """That of each grid, and last how many there are."""
        return np.cumsum([0, *(grid.intervals for grid in self.grids)])

    def blocks(self) -> list[Block]:
        return [self._block(number, grid) for number, grid in enumerate(self.grids)]

    def _block(self, number: int, grid: CurveGrid) -> Block:
        label, where, level = self.variable.label, "", None
        if self.factor:
            where = f"{self.factor.variable.label}={self.factor.levels[number]}"
            level = self.factor.column, number
        names = []
        if grid.has_node_for_each_value:
            values = (words.place(x, grid.low, grid.high, self.variable) for x in grid.nodes)
            names = [" and ".join(filter(None, (f"{label}={x}", where))) for x in values]
        even = np.linspace(0, 1, grid.size)
        return Block(
            f"{label} where {where}" if where else label,
            grid.size,
            unpenalised=np.empty((0, grid.size)) if grid.wraps else _line_in_x(grid)[None],
            prior_variance=_NODE_VARIANCE,
            roughness=_roughness(grid, self.df) if grid.intervals > 1 else None,
            exact_line=even if grid.warp.scale else None,
            level=level,
            groups=names[: grid.size],
        )


def _line_in_x(grid: CurveGrid) -> Floats:
    """Measured from among the rows, so that a far end does not hide their differences."""
    origin = np.clip(grid.warp.centre, grid.low, grid.high) if grid.warp.scale else grid.low
    return np.asarray((grid.nodes - origin) / (grid.high - grid.low))


def _roughness(grid: CurveGrid, df: float) -> BendPenalty:
    nodes, intervals = np.eye(grid.size), grid.intervals
    bends = np.diff(np.vstack([nodes, nodes[:2]]) if grid.wraps else nodes, 2, axis=0)
    if grid.warp.scale:
        bends -= np.outer(bends @ _line_in_x(grid), nodes[-1] - nodes[0])
    # A search that starts smooth could not reach the detail that a curve has missed.
    rough, about_five_degrees = 1 / intervals, intervals**3 / 1e4
    of_line_alone = 0 if grid.wraps else 1
    return BendPenalty(
        bends,
        rank=intervals - 1,
        start=rough if grid.is_refined else about_five_degrees,
        least=1e-4 / intervals,
        held_to=df - of_line_alone if df else None,
    )
