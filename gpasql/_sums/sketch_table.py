"""Cells that merge with no agreed range: each is 2 ** exponent wide and anchored at zero.

Of two such cells, the finer lies wholly inside or wholly outside the coarser. So any collection of
them can be brought to one exponent exactly, and no row ever has to be left out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.arrays import Bools, Ends, Floats, Ints
from gpasql._core.curve import Keys, take_keys
from gpasql._sums.cell_plan import FINEST_EXPONENT, exponent_for
from gpasql._sums.cell_table import CellTable, renumbered, total_by_curve, widened
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import Histogram
from gpasql._sums.merge import merged
from gpasql._sums.moments import PLACES, Basis, cell, piece

# Cells this far around the bulk, as a share of its range, are never widened to save space.
NEAR = 1 / 8
# A curve may hold this many times the cells that its bulk needs before its tails are widened.
_SLACK = 1.5
# Added to the exponent for each doubling of the distance, tried in turn until the cells fit.
_GRADES = (1, 1.25, 1.5, 2, 4)


def exponent(axis: int) -> str:
    """The name of the column that holds each cell's exponent. Saved sketches fix its spelling."""
    return f"level_{PLACES[axis]}"


@dataclass(frozen=True)
class SketchTable:
    """`table` has `curve`, a exponent and a cell number for each covariate, and the moments."""

    table: pl.DataFrame
    keys: Keys
    centre: Floats
    basis: Basis
    #: Whether rows on a cell's edge are kept apart, in a `piece` column for each covariate.
    closed: bool

    @classmethod
    def empty(cls, keys: Keys, basis: Basis, closed: bool) -> Self:
        store = cls(pl.DataFrame(), keys, np.empty(0), basis, closed)
        names = [*store.address, *basis.names]
        whole = ("curve", "level", "piece", "n")
        schema = {name: pl.Int64 if name.startswith(whole) else pl.Float64 for name in names}
        return replace(store, table=pl.DataFrame(schema=schema))

    @classmethod
    def of(cls, cells: CellTable, closed: bool) -> Self:
        """From cells of one covariate on a plan of cells that is anchored at zero."""
        plan, curve = cells.plan, cells.table["curve"].to_numpy()
        exponents = np.log2(plan.width).round().astype(np.int64)[curve, 0]
        number = pl.col(cell(0)) + (plan.low / plan.width)[curve, 0]
        table = cells.table.with_columns(number, pl.Series(exponent(0), exponents))
        return cls(table, cells.extent.keys, cells.extent.centre, cells.basis, closed).holding(
            table
        )

    @property
    def _axes(self) -> range:
        return range(self.basis.dims)

    @cached_property
    def address(self) -> list[str]:
        names = (exponent, cell, piece) if self.closed else (exponent, cell)
        return ["curve", *(name(axis) for axis in self._axes for name in names)]

    @cached_property
    def curve(self) -> Ints:
        return self.table["curve"].to_numpy()

    @cached_property
    def exponents(self) -> Ints:
        return np.asarray(self.table.select(map(exponent, self._axes)).to_numpy(), dtype=np.int64)

    @cached_property
    def numbers(self) -> Floats:
        return self.table.select(map(cell, self._axes)).to_numpy()

    @cached_property
    def rows(self) -> Ints:
        return total_by_curve(self.table, "n", len(self.centre))

    def take(self, curves: Bools) -> Self:
        table, keys = renumbered(self.table, curves), take_keys(self.keys, curves)
        return replace(self, table=table, keys=keys, centre=self.centre[curves])

    def extent(self, grid_ends: Ends | None) -> Extent:
        """The range of each curve's rows, and its bulk or the given ends. Each needs rows."""
        ends = []
        for axis in self._axes:
            number, width = pl.col(cell(axis)), pl.lit(2.0) ** pl.col(exponent(axis))
            # Rounding must not carry a mean over its cell's upper edge.
            place = pl.min_horizontal(self.basis.position(axis), 1 - 1e-9 - number.abs() * 2.0**-51)
            histogram = Histogram.of(self.table, number * width, (number + place.clip(0)) * width)
            ends.append([*histogram.without_majority().bulk(self.basis.dims), *histogram.extent()])
        low, high, least, greatest = np.array(ends).transpose(1, 2, 0)
        extent = Extent(self.keys, low, high, least, greatest, self.centre, self.rows, 0, 0)
        return extent.covering(*grid_ends) if grid_ends else extent

    def distance(self, extent: Extent) -> Floats:
        """How far each cell lies outside its curve's extent, in ranges of that extent."""
        low, high, width = extent.low[self.curve], extent.high[self.curve], np.exp2(self.exponents)
        gap = np.maximum(low - (self.numbers + 1) * width, self.numbers * width - high)
        with np.errstate(over="ignore"):
            return np.maximum(gap, 0) / np.maximum(high - low, 2.0**FINEST_EXPONENT)

    def widened(self, exponents: Ints) -> Self:
        """The same rows, with each cell widened to at least a given exponent along each axis."""
        table = self.table
        for axis, wanted in enumerate(np.maximum(exponents, self.exponents).T):
            scale = np.exp2(self.exponents[:, axis] - wanted)
            if (scale != 1).any():
                table = widened(table, self.basis, axis, self.numbers[:, axis] * scale, scale)
                table = table.with_columns(pl.Series(exponent(axis), wanted))
        return self.holding(table)

    def holding(self, table: pl.DataFrame) -> Self:
        """These curves with another table, in which cells may repeat."""
        summed = merged(table.select(*self.address, *self.basis.names), self.address)
        return replace(self, table=summed.sort(self.address))

    def merged(self, other: Self) -> Self:
        """The cells of both, with each group's y measured from one centre."""
        sizes = len(self.centre), len(other.centre)
        keys: Keys = ()
        curve = np.zeros(sum(sizes), dtype=np.int64)
        if self.keys:
            both = pl.DataFrame(
                {
                    f"{i}": pl.concat(pair)
                    for i, pair in enumerate(zip(self.keys, other.keys, strict=True))
                }
            )
            union = both.unique().sort(both.columns, nulls_last=True)
            limits.check(union.height, limits.GROUPS, "groups", "Merge fewer sketches.")
            numbered = union.with_row_index("curve")
            matched = both.join(numbered, on=both.columns, nulls_equal=True, maintain_order="left")
            keys, curve = tuple(union), matched["curve"].to_numpy().astype(np.int64)
        centres = np.concatenate([self.centre, other.centre])
        # The larger part has the more typical centre.
        order = np.argsort(np.concatenate([self.rows, other.rows]), kind="stable")
        centre = np.zeros(len(keys[0]) if keys else min(1, len(centres)))
        centre[curve[order]] = centres[order]
        index = np.concatenate([self.curve, other.curve + sizes[0]])
        table = pl.concat([self.table, other.table], how="vertical_relaxed").with_columns(
            curve=curve[index], shift=(centres - centre[curve])[index]
        )
        table = table.with_columns(self.basis.recentred(pl.col("shift")))
        return replace(self, keys=keys, centre=centre).holding(table)

    def compacted(self, grid_ends: Ends | None, cells: int) -> Self:
        """Few enough cells to save. The bulk keeps `cells` along each axis; tails get fewer."""
        room = _SLACK * cells**self.basis.dims

        def crowded(store: Self) -> Bools:
            return np.asarray(np.bincount(store.curve, minlength=len(self.centre)) > room)

        if not crowded(self).any():
            return self
        extent = self.extent(grid_ends)
        base = exponent_for(extent.low, extent.high, cells)
        store = self
        for grade in _GRADES:
            doublings = np.log2(np.clip(store.distance(extent), NEAR, 2.0**900) / NEAR)
            # No cell need be wider than its distance from the bulk.
            extra = np.minimum(grade * doublings, doublings + np.log2(cells * NEAR))
            wanted = base[store.curve] + np.ceil(extra).astype(np.int64)
            store = store.widened(
                np.where(crowded(store)[store.curve, None], wanted, store.exponents)
            )
            if not crowded(store).any():
                break
        return store
