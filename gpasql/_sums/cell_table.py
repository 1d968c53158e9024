"""The sparse table of moments that a scan gives, with the plan of its cells."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import take_curves
from gpasql._core.lazy import lazy
from gpasql._sums.cell_plan import CellPlan
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import Histogram
from gpasql._sums.merge import merged
from gpasql._sums.moments import Basis, cell, joined_piece, piece


@dataclass(frozen=True)
class CellTable:
    """`table` has a row for each `curve` and occupied cell, sorted by those, and the moments.

    A further key, `fold`, keeps clusters of rows apart.
    """

    table: pl.DataFrame
    basis: Basis
    plan: CellPlan
    extent: Extent
    #: By curve, the rows beyond a grid whose ends are fixed.
    beyond: Ints

    @property
    def curves(self) -> int:
        return len(self.beyond)

    def in_one_cycle(self) -> Self:
        """Rounding can put a row of a periodic x just off either end. It belongs at the other."""
        if not self.plan.wraps:
            return self
        table = self.table.with_columns(pl.col(cell(0)) % int(self.plan.span[0, 0]))
        table = merged(table, address(table)).sort(address(table))
        return replace(self, table=table, beyond=0 * self.beyond)

    def take(self, curves: Bools) -> Self:
        """The chosen curves, numbered afresh."""
        if curves.all():
            return self
        plan, extent = take_curves(self.plan, curves), take_curves(self.extent, curves)
        table = renumbered(self.table, curves)
        return type(self)(table, self.basis, plan, extent, self.beyond[curves])

    def near(self) -> Self:
        """Without the rows that are too far from the grid to count."""
        first = -self.plan.before.max(axis=0)
        stop = (self.plan.span + self.plan.after).max(axis=0)
        kept = (pl.col(cell(i)).is_between(first[i], stop[i], "left") for i in range(len(first)))
        return replace(self, table=self.table.filter(kept))

    def laid_on(self, plan: CellPlan, extent: Extent) -> Self | None:
        """One curve's sums under another plan, if its cells are made of whole ones of these."""
        scanned, table = self.plan, self.near().table.drop("min_x", "max_x", strict=False)
        ratio, offset = (
            (plan.width / scanned.width).item(),
            ((plan.low - scanned.low) / scanned.width).item(),
        )
        first = offset - ratio * plan.before.item()
        stop = offset + ratio * (plan.span + plan.after).item()
        far = self.table[cell(0)].to_numpy()
        far = far[(far < -scanned.before.item()) | (far >= (scanned.span + scanned.after).item())]
        reaches_far = (first < -scanned.before.item() and (far < 0).any()) or (
            stop > (scanned.span + scanned.after).item() and (far > 0).any()
        )
        if ratio < 1 or np.log2(ratio) % 1 or offset % 1 or reaches_far:
            return None
        if (scanned.bandwidth is not None) and (offset or ratio != 1):
            return None
        if ratio == 1:
            table = table.with_columns(pl.col(cell(0)) - int(offset))
            return replace(self, table=table, plan=plan, extent=extent).near()
        number = (table[cell(0)].to_numpy() - offset) / ratio
        table = widened(table, self.basis, 0, number, np.full(len(number), 1 / ratio))
        table = merged(table.cast({cell(0): pl.Int64}), address(table))
        return replace(self, table=table, plan=plan, extent=extent).near()

    @lazy
    def within(self) -> pl.DataFrame:
        """The cells in the span. A row at its very end falls in the next cell."""
        index = self.table.select(map(cell, range(self.basis.dims))).to_numpy()
        inside = (index >= 0) & (index <= self.plan.span[self.table["curve"].to_numpy()])
        return self.table.filter(np.asarray(inside.all(axis=1)))

    def histogram(self, axis: int) -> Histogram:
        """The rows in the span along one covariate, in cells. Every curve must have some."""
        number = pl.col(cell(axis))
        return Histogram.of(self.within, number, number + self.basis.position(axis))


def address(table: pl.DataFrame) -> list[str]:
    """The columns that say which cell a row of moments belongs to."""
    return [name for name in table.columns if name.startswith(("curve", "cell", "piece", "fold"))]


def widened(
    table: pl.DataFrame, basis: Basis, axis: int, start: Floats, scale: Floats
) -> pl.DataFrame:
    """Move moments into wider cells. Each own cell has a `start` and a width there, its `scale`."""
    number = np.floor(start) + 0.0
    offset = start - number
    changed: dict[str, Floats | Ints] = {cell(axis): number}
    if piece(axis) in table:
        changed[piece(axis)] = joined_piece(
            table[piece(axis)].to_numpy(), offset == 0, offset + scale == 1
        )
    table = table.with_columns(**changed, offset=offset, scale=scale)
    return table.with_columns(basis.widened(axis, pl.col("offset"), pl.col("scale"))).drop(
        "offset", "scale"
    )


def total_by_curve(table: pl.DataFrame, counts: str, curves: int) -> Ints:
    return np.bincount(table["curve"].to_numpy(), table[counts].to_numpy(), curves).astype(np.int64)


def renumbered(table: pl.DataFrame, curves: Bools) -> pl.DataFrame:
    """The rows of the chosen curves, which are numbered from 0 in their present order."""
    curve = table["curve"].to_numpy()
    return table.with_columns(curve=(np.cumsum(curves) - 1)[curve]).filter(curves[curve])
