"""From rows to cells, in as few scans as will do."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpasql._core.options import Options
from gpasql._engine.rows import Rows
from gpasql._scan import survey
from gpasql._scan.cell_query import in_cells, in_sketch_cells
from gpasql._scan.request import ScanPlan, settled
from gpasql._sums import budget
from gpasql._sums.cell_plan import (
    cells_with_room,
    exponent_for,
    holds_tails,
    plan_cells,
    sketch_cells,
)
from gpasql._sums.cell_table import CellTable
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import Histogram
from gpasql._sums.moments import Basis, cell
from gpasql._sums.sketch_table import SketchTable

# A sketch of up to this many rows gets cells that are finer by some doublings.
_TINY_SKETCH, _FINER_DOUBLINGS = 256, 40
#: A plan whose check gives None if the rows prove it wrong, or None if there is no such plan.
Attempt = ScanPlan[CellTable | None] | None


def scan_into_cells(rows: Rows, basis: Basis, options: Options) -> CellTable:
    """Plan the cells from a guess, then from a survey, and at last from a search for the bulk."""
    guess = None if options.grid_ends or options.grid else survey.guessed(rows)
    if guess and (cells := _tried(rows, _from_guess(rows, guess, basis, options))):
        return cells
    extent = survey.screened(rows, options)
    if holds_tails(extent, basis, options):
        return scan_known_extent(rows, extent.bounded(options), basis, options)
    if not (guess and guess.clipped) and (
        cells := _tried(rows, _if_short_tailed(rows, extent, basis, options))
    ):
        return cells
    return scan_known_extent(rows, survey.trimmed(rows, extent, options), basis, options)


def scan_known_extent(rows: Rows, extent: Extent, basis: Basis, options: Options) -> CellTable:
    """The cells for a known extent."""
    return settled(
        rows, in_cells(rows, extent, plan_cells(extent, basis, options), basis, CellTable.near)
    )


def mergeable(rows: Rows, basis: Basis, options: Options) -> tuple[SketchTable, int]:
    """Cells that hold every usable row and merge with any others, and the count of the rest."""
    closed = options.kernel.closed
    guess = None if options.grid_ends else survey.guessed(rows)
    if basis.dims == 1 and not (guess and guess.clipped):
        cells = guess and _tried(rows, _from_guess(rows, guess, basis, options))
        if not cells:
            cells = _tried(rows, _if_short_tailed(rows, survey.occupied(rows), basis, options))
        if cells and cells.extent.rows.min() > _TINY_SKETCH and not cells.extent.clipped:
            return SketchTable.of(cells, closed), cells.extent.dropped
    extent = survey.occupied(rows)
    if not len(extent.rows):
        return SketchTable.empty(extent.keys, basis, closed), extent.dropped
    extent = survey.trimmed(rows, extent, options)
    exponents = exponent_for(extent.low, extent.high, sketch_cells(len(extent.rows), basis))
    # A few rows say little about the range, and fine cells cost them nothing.
    exponents -= _FINER_DOUBLINGS * (extent.rows <= _TINY_SKETCH)[:, None]
    table = in_sketch_cells(rows, extent, exponents, basis, closed)
    return SketchTable(table, extent.keys, extent.centre, basis, closed).holding(
        table
    ), extent.dropped


def _tried(rows: Rows, attempt: Attempt) -> CellTable | None:
    return None if attempt is None else settled(rows, attempt)


def _if_short_tailed(rows: Rows, extent: Extent, basis: Basis, options: Options) -> Attempt:
    """Fine cells over the whole range, with no search for the bulk, if they will do."""
    is_free = options.bandwidth is None and not (options.grid_ends or options.grid)
    if not is_free or extent.is_extreme or not len(extent.rows):
        return None

    def check(cells: CellTable) -> CellTable | None:
        return None if _has_tails(cells) else cells.near()

    return in_cells(rows, extent, plan_cells(extent, basis, options), basis, check)


def _has_tails(cells: CellTable) -> bool:
    return any(cells.histogram(axis).tails(blur=1).any() for axis in range(cells.basis.dims))


def _is_resolved(extent: Extent) -> bool:
    """Whether cells around the bulk can stand in for a histogram of the whole range."""
    is_near = extent.greatest / 1024 - extent.least / 1024 < extent.high - extent.low
    return extent.usable >= survey.LARGE_TABLE and bool(is_near.all())


def _from_guess(rows: Rows, guess: Extent, basis: Basis, options: Options) -> Attempt:
    """Scan at once, with room for the guess to be somewhat wrong."""
    is_given = options.bandwidth is not None
    # Weights must first be checked for negative ones.
    if basis.dims > 1 or basis.weighted or guess.is_extreme or (guess.low == guess.high).any():
        return None
    if is_given:
        if rows.binding.where or not holds_tails(guess, basis, options):
            return None  # the grid starts at the least x, which a filter may well drop
        planned = guess.covering(guess.least, guess.greatest)
    elif guess.clipped and not _is_resolved(guess):
        return None
    else:  # cells can be widened but not split, and rows beyond the guess need some too
        length = guess.high - guess.low
        is_known = rows.ranges("x") is not None and not (rows.binding.where or guess.clipped)
        room = 0 if is_known else 2 * length
        planned = replace(guess, least=guess.low - room, greatest=guess.high + room)
        planned = planned.covering(guess.low, guess.low + length * (0.75 if guess.clipped else 1))
    wide = (
        plan_cells(planned, basis, options)
        if is_given
        else cells_with_room(planned, guess.clipped, options)
    )
    check = partial(_as_if_surveyed, rows, guess, options)
    return in_cells(rows, planned, wide, basis, check, True, ends=is_given or guess.clipped)


def _as_if_surveyed(
    rows: Rows, guess: Extent, options: Options, trial: CellTable
) -> CellTable | None:
    """Learn the true extent from the cells, and lay them out as it would have."""
    is_given, basis, wide = options.bandwidth is not None, trial.basis, trial.plan
    if trial.table.height < 2:
        return None
    if "min_x" in trial.table:
        low, high = trial.table["min_x"].to_numpy(), trial.table["max_x"].to_numpy()
    else:
        low = high = wide.low[0] + (trial.table[cell(0)].to_numpy() + 0.5) * wide.width[0]
    least, greatest = np.full((1, 1), low.min()), np.full((1, 1), high.max())
    extent = replace(trial.extent, low=least, high=greatest, least=least, greatest=greatest)
    if guess.clipped and not is_given:
        histogram = Histogram.from_cells(trial.table)
        extent = survey.trimmed(
            rows, extent, options, partial(histogram.rebinned, budget.FINE_CELLS)
        )
        if not _is_resolved(extent):
            return None
    if is_given and not holds_tails(extent, basis, options):
        return None
    cells = trial.laid_on(plan_cells(extent, basis, options), extent)
    return (
        None if cells is None or (not (is_given or guess.clipped) and _has_tails(cells)) else cells
    )
