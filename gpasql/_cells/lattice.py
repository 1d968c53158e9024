"""How x is cut into cells, and the table of moments over those cells."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from gpasql._cells.histogram import Histogram
from gpasql._cells.moments import Basis, cell
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Keys


@dataclass(frozen=True)
class Lattice:
    """Equal cells along each covariate. Arrays are indexed by curve and then by covariate.

    Cell 0 starts at `low`, where the grid starts, and `span` cells cover the grid.
    """

    low: Floats
    width: Floats
    span: Ints
    #: Cells to keep below and above the span, since rows just outside the grid still count.
    before: Ints
    after: Ints
    #: The farthest, in cells, that a window may reach beyond the span and still see every row.
    room: Floats
    #: Where the grid must end. Without it, the grid ends at the first point past the span.
    high: Floats | None = None
    #: Cells between grid points. Without it, the bandwidth decides.
    stride: tuple[int, ...] | None = None
    #: The bandwidth in cells, if the cells were cut to suit one.
    half_width: tuple[float, ...] | None = None
    #: For each covariate, the place in a cell where windows end, or None if cells stay whole.
    cuts: tuple[float | None, ...] = (None,) * 4

    def take(self, curves: Bools) -> Self:
        return replace(
            self,
            low=self.low[curves],
            width=self.width[curves],
            span=self.span[curves],
            before=self.before[curves],
            after=self.after[curves],
            room=self.room[curves],
            high=None if self.high is None else self.high[curves],
        )


@dataclass(frozen=True)
class Cells:
    """Moments on a lattice: one row for each curve and occupied cell, sorted by those."""

    table: pl.DataFrame
    lattice: Lattice
    basis: Basis
    #: By curve: what was subtracted from y, the usable rows, and those beyond a fixed grid.
    centre: Floats
    rows: Ints
    beyond: Ints

    def take(self, curves: Bools) -> Self:
        """The chosen curves, numbered afresh."""
        if curves.all():
            return self
        return replace(
            self,
            table=renumbered(self.table, curves),
            lattice=self.lattice.take(curves),
            centre=self.centre[curves],
            rows=self.rows[curves],
            beyond=self.beyond[curves],
        )

    @cached_property
    def within(self) -> Bools:
        """Which rows of the table lie in the span. A row at its very end falls in the next cell."""
        curve = self.table["curve"].to_numpy()
        index = self.table.select(map(cell, range(self.basis.dims))).to_numpy()
        inside = (index >= 0) & (index <= self.lattice.span[curve])
        return np.asarray(inside.all(axis=1))

    @cached_property
    def histograms(self) -> list[Histogram]:
        """The rows in the span along each covariate, in cells. Every curve must have some."""
        table = self.table.filter(self.within)
        return [
            marginal(table, pl.col(cell(axis)), pl.col(cell(axis)) + self.basis.position(axis))
            for axis in range(self.basis.dims)
        ]


@dataclass(frozen=True)
class Scan:
    """The cells of the curves that can be fitted, and the counts over all rows."""

    cells: Cells
    keys: Keys
    rows: int
    dropped: int
    partitions: int


def total_by_curve(table: pl.DataFrame, counts: str, curves: int) -> Ints:
    return np.bincount(table["curve"].to_numpy(), table[counts].to_numpy(), curves).astype(np.int64)


def renumbered(table: pl.DataFrame, curves: Bools) -> pl.DataFrame:
    """The rows of the chosen curves, which are numbered from 0 in their present order."""
    curve = table["curve"].to_numpy()
    return table.with_columns(curve=(np.cumsum(curves) - 1)[curve]).filter(curves[curve])


def marginal(table: pl.DataFrame, key: pl.Expr, place: pl.Expr) -> Histogram:
    """A histogram with one bin for each value of `key`, at the mean `place` of its rows."""
    bins = table.select("curve", key=key, place=place, n="n")
    curve, keys, places, rows = (column.to_numpy() for column in bins)
    same_curve = np.diff(curve) == 0
    if not (np.diff(curve) >= 0).all() or (same_curve & (np.diff(keys) <= 0)).any():
        least = pl.col("place").min()  # measuring from it keeps one shared value exact
        mean = least + ((pl.col("place") - least) * pl.col("n")).sum() / pl.col("n").sum()
        bins = bins.group_by("curve", "key").agg(mean, pl.col("n").sum()).sort("curve", "place")
        curve, keys, places, rows = (column.to_numpy() for column in bins)
    return Histogram(curve, places, places, rows.astype(np.float64))
