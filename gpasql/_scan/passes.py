"""Decides which passes over the rows a fit needs, and makes them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gpasql._cells import plan
from gpasql._cells.dyadic import Dyadic
from gpasql._cells.lattice import Cells, Lattice, Scan
from gpasql._cells.moments import Basis, cell
from gpasql._cells.plan import Extent
from gpasql._core.arrays import Bools, Box, Floats
from gpasql._core.kernels import Kernel
from gpasql._core.screen import fittable
from gpasql._scan import sums
from gpasql._scan.rows import Rows
from gpasql._scan.survey import Survey, bulk, glance, surveyed

_FEW_ROWS = 256
_FEW_ROWS_LEVELS = 40


@dataclass(frozen=True)
class Scanner:
    """`box` and `grid` are the user's bounds and intervals, if any."""

    rows: Rows
    basis: Basis
    kernel: Kernel
    box: Box | None = None
    grid: tuple[int, ...] | None = None

    def fine(self) -> Scan:
        """Cells fine enough to serve every candidate bandwidth."""
        is_free = not (self.box or self.grid)
        if is_free and (quick := self._untrimmed(lambda: self._screened(automatic=True))):
            return self._result(*quick)
        survey = self.located()
        return self._result(survey, self._finely(survey))

    def mergeable(self) -> tuple[Dyadic, int]:
        """Cells that hold every usable row and merge with any others, and the count of all rows."""
        basis, closed = self.basis, self.kernel.closed
        if basis.dims == 1 and not self.box and (quick := self._untrimmed(self._occupied)):
            survey, cells = quick
            if cells.rows.min() > _FEW_ROWS and _is_complete(cells):
                return Dyadic.of(cells, survey.keys, closed), survey.total
        survey = self._occupied()
        if not len(survey.usable):
            return Dyadic.empty(survey.keys, basis, closed), survey.total
        survey = self._bounded(survey, trim=True)
        count = plan.sketch_cells(len(survey.usable), basis)
        levels = plan.level_for(survey.extent.low, survey.extent.high, count)
        # A few rows say little about the range, and fine cells cost them nothing.
        levels -= _FEW_ROWS_LEVELS * (survey.usable <= _FEW_ROWS)[:, None]
        table = sums.everywhere(self.rows, survey, levels, basis, self.kernel)
        return Dyadic(table, survey.keys, survey.centre, basis, closed).holding(table), survey.total

    def at(self, bandwidth: Floats) -> Scan:
        """Cells whose edges hold the ends of every window at one bandwidth."""
        survey = self._screened(automatic=False)
        kernel, basis = self.kernel, self.basis
        trim = bool(self.grid) or not plan.holds_tails(survey.extent, bandwidth, kernel, basis)
        survey = self._bounded(survey, trim)
        if self.box or self.grid:
            lattice = plan.cut(survey.extent, bandwidth, self.grid, kernel, basis)
        else:
            lattice = plan.stepped(survey.extent, bandwidth, kernel, basis)
        return self._result(survey, self._sum(survey, lattice))

    def located(self) -> Survey:
        """The curves that can be fitted, with the extent that their grids should cover."""
        return self._bounded(self._screened(automatic=True), trim=True)

    def within(self, extent: Extent) -> Cells:
        """Fine cells over one given extent, the same for every curve that has rows."""
        boxed = replace(self, box=(extent.low[0], extent.high[0]), grid=None)
        return boxed._finely(boxed._bounded(self._occupied(), trim=False))

    def _untrimmed(self, exact: Callable[[], Survey]) -> tuple[Survey, Cells] | None:
        """Cells over the whole range, with no search for the bulk. None if they will not do."""
        long_tailed, guess = glance(self.rows)
        survey = guess or exact()
        if long_tailed or survey.extent.is_extreme or not len(survey.usable):
            return None
        cells = self._finely(survey)
        if guess and not _fills(cells):
            return None
        if any(histogram.tails(blur=1).any() for histogram in cells.histograms):
            return None
        return survey, _tightened(cells) if guess else cells

    def _occupied(self) -> Survey:
        survey = surveyed(self.rows)
        return survey.take(survey.usable > 0)

    def _finely(self, survey: Survey) -> Cells:
        extent, kernel = survey.extent, self.kernel
        count = plan.resolution(extent, self.basis, kernel, survey.usable.max())
        margin = plan.margin(kernel, self.basis.dims)
        if self.basis.dims > 1 or self.box or self.grid:
            return self._sum(survey, plan.aligned(extent, count, self.grid, margin))
        # These cells do not move with a small change in the extent, so footers can place them.
        levels = plan.level_for(extent.low, extent.high, count)
        return self._sum(survey, plan.anchored(extent, levels, margin))

    def _sum(self, survey: Survey, lattice: Lattice) -> Cells:
        lattice = plan.closed(lattice, self.kernel)
        return sums.on_lattice(self.rows, survey, lattice, self.basis, self.kernel)

    def _screened(self, automatic: bool) -> Survey:
        survey = surveyed(self.rows)
        constant: Bools = survey.extent.low == survey.extent.high
        if not automatic:  # a given bandwidth can fit one place, if something sets the grid
            constant &= not self.box and bool(self.grid or survey.keys or survey.usable[0] > 1)
        least = 2 if automatic or survey.keys else 1
        return survey.take(
            fittable(self.rows.variables, survey.keys, survey.usable, constant, least)
        )

    def _bounded(self, survey: Survey, trim: bool) -> Survey:
        if self.box:
            return replace(survey, extent=survey.extent.covering(*self.box))
        extent = bulk(self.rows, survey) if trim else survey.extent
        return replace(survey, extent=extent.shared() if self.grid else extent)

    def _result(self, survey: Survey, cells: Cells) -> Scan:
        counted = surveyed(self.rows).usable if survey.keys else cells.rows
        usable = int(counted.sum())
        return Scan(cells, survey.keys, usable, max(0, survey.total - usable), self.rows.partitions)


def _is_complete(cells: Cells) -> bool:
    return bool(cells.table["n"].sum() == cells.rows.sum())


def _fills(cells: Cells) -> bool:
    """Whether the rows' true range would have led to cells of the same width."""
    index = cells.table[cell(0)].to_numpy()
    complete = _is_complete(cells) and cells.within.all()
    return bool(complete and len(index) and np.ptp(index) > plan.FINE_CELLS / 2)


def _tightened(cells: Cells) -> Cells:
    """The lattice cut down to the occupied cells, where footers had counted dropped rows."""
    lattice = cells.lattice
    index = cells.table[cell(0)].to_numpy()
    if index[0] == 0 and index[-1] == lattice.span[0, 0] - 1:
        return cells
    low, span = lattice.low + index[0] * lattice.width, np.full((1, 1), index[-1] - index[0] + 1)
    table = cells.table.with_columns(pl.col(cell(0)) - index[0])
    return replace(cells, table=table, lattice=replace(lattice, low=low, span=span))
