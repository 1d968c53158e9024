"""A cheap first round at where the rows lie, from which a scan's bins are guessed.

Only the number of scans depends on it. The bins that a fit ends with are planned from all rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.options import Options
from gpasql._engine.rows import SAMPLE_ROWS, Rows
from gpasql._scan import survey
from gpasql._sums.extent import Extent, check_range
from gpasql._sums.histogram import Histogram

_OUTLINE_DRAW = 3
# The middles of this many row groups show the quantiles that bins are planned from.
_ENOUGH_ROW_GROUPS = 32


@dataclass(frozen=True)
class Guess:
    """For each binned column, a histogram, and some values that may show its ties."""

    extent: Extent
    histograms: list[Histogram]
    samples: list[Floats]
    #: Whether the range and the count of rows come from footers, which a scan must bear out.
    is_from_footers: bool = False


def guess_from_footers(rows: Rows, columns: Sequence[str]) -> Guess | None:
    """An histogram that costs no scan. Weights need one, to be checked for negative ones."""
    ranges = [
        by_row_group for column in columns if (by_row_group := rows.ranges(column)) is not None
    ]
    first = None if rows.is_weighted or len(ranges) < len(columns) else rows.peek()
    if first is None:
        return None
    least = np.array(
        [[min(r.min(), *first[c].bottom_k(1)) for r, c in zip(ranges, columns, strict=True)]]
    )
    greatest = np.array(
        [[max(r.max(), *first[c].top_k(1)) for r, c in zip(ranges, columns, strict=True)]]
    )
    total, centre = sum(file.rows for file in rows.engine.files), np.median(first["y"].to_numpy())
    extent = Extent((), least, greatest, least, greatest, centre[None], np.array([total]), total, 0)
    if extent.is_extreme or (least == greatest).any():
        return None
    in_order = list(map(survey.is_in_order, ranges))
    if all(in_order) and len(ranges[0]) >= _ENOUGH_ROW_GROUPS:
        samples = [by_row_group[:, 0] / 2 + by_row_group[:, 1] / 2 for by_row_group in ranges]
    else:
        samples = _typical_rows(rows, columns, any(in_order))
    return replace(_from_samples(extent, samples), is_from_footers=True)


def survey_extent(rows: Rows, columns: Sequence[str], options: Options) -> Extent:
    extent = survey.screened(rows, replace(options, bandwidth=None), columns)
    check_range(extent.of_first(len(rows.x)))
    return extent


def guess_from_survey(rows: Rows, columns: Sequence[str], extent: Extent) -> Guess:
    """Groups are too many to sample, so each is taken to fill its range evenly."""
    if not rows.groups:
        return _from_samples(extent, _typical_rows(rows, columns))
    curves = np.arange(len(extent.rows))
    ranges = zip(extent.least.T, extent.greatest.T, strict=True)
    histograms = [
        Histogram(curves, low, high, extent.rows.astype(np.float64)) for low, high in ranges
    ]
    return Guess(extent, histograms, [rows.first_rows()[c].to_numpy() for c in columns])


def random_rows(rows: Rows) -> pl.DataFrame:
    """Counted rows are repeated, in proportion to the rows that each stands for."""
    drawn = rows.with_draw(0, _OUTLINE_DRAW).sample(SAMPLE_ROWS)
    if not (rows.is_counted and drawn.height):
        return drawn
    # A row whose count is under this was in the sample only by chance, and stands for this many.
    least = 2.0**64 / max(drawn["draw"][-1], 1) if drawn.height == SAMPLE_ROWS else 1
    return drawn[runs.in_proportion(np.maximum(drawn["copies"].to_numpy(), least), SAMPLE_ROWS)]


def _typical_rows(rows: Rows, columns: Sequence[str], is_in_order: bool = False) -> list[Floats]:
    """The first rows or, if those show that the rows are in some order, a random sample."""
    sample = rows.first_rows()
    if (
        is_in_order
        or rows.is_counted
        or not all(_has_alike_halves(sample[column].to_numpy()) for column in columns)
    ):
        sample = random_rows(rows)
    return [sample[column].to_numpy() for column in columns]


def _has_alike_halves(values: Floats) -> bool:
    early, late = np.array_split(values, 2)
    return bool(len(late) and late.min() < early.max() and early.min() < late.max())


def _from_samples(extent: Extent, samples: list[Floats]) -> Guess:
    histograms = []
    for sample, least, greatest in zip(samples, extent.least[0], extent.greatest[0], strict=True):
        values, rows = np.unique([least, *sample, greatest], return_counts=True)
        histograms.append(
            Histogram(np.zeros(len(values), np.int64), values, values, rows.astype(np.float64))
        )
    return Guess(extent, histograms, samples)
