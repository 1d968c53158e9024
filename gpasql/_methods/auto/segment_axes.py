"""The segments that are smoothed apart, each with its own axis. A surface's are rectangles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options
from gpasql._sums.axis import Axis
from gpasql._sums.bin_table import bins_along
from gpasql._sums.budget import batch_count
from gpasql._sums.cell_table import total_by_curve
from gpasql._sums.segments import Segments

# A warp magnifies the noise of a slope where it is steep, so a slope's is no finer than this many
# interquartile ranges.
_FINEST_FOR_SLOPES = 1 / 8
# A batch has at most this many cells and bins. Smaller ones spend longer in the interpreter.
_BATCH_CELLS, _BATCH_BINS = 2**15, 2**17


@dataclass(frozen=True)
class SegmentAxes:
    """Arrays run over segments, in order of curve. `low` and `high` then run over covariates."""

    curve: Ints
    low: Floats
    high: Floats
    rows: Floats
    #: For each covariate, an axis that spans each segment in `cells` cells.
    axes: list[Axis]
    cells: int

    @classmethod
    def of(cls, table: pl.DataFrame, dims: int, cells: int, options: Options) -> tuple[Self, Ints]:
        """Also gives the segment of each row of the table."""
        along, index = [], []
        for axis in range(dims):
            bins, bin_of = bins_along(table, axis)
            if options.wraps and options.grid_ends:
                parts, in_segment = Segments.whole(bins, *np.ravel(options.grid_ends)), bins.curve
            else:
                finest = _FINEST_FOR_SLOPES if options.derivative else 0
                parts, in_segment = Segments.of(bins, finest)
            along.append(parts)
            index.append(in_segment[bin_of])
        shape = [len(parts.low) for parts in along]
        occupied, segment = np.unique(
            np.ravel_multi_index(tuple(index), shape), return_inverse=True
        )
        pairs = list(zip(along, np.unravel_index(occupied, shape), strict=True))
        return cls(
            curve=along[0].curve[pairs[0][1]],
            low=np.column_stack([parts.low[chosen] for parts, chosen in pairs]),
            high=np.column_stack([parts.high[chosen] for parts, chosen in pairs]),
            rows=runs.total(segment, table["n"].to_numpy()),
            axes=[parts.axis(cells).take(chosen) for parts, chosen in pairs],
            cells=cells,
        ), segment

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.curve), *[self.cells] * len(self.axes)

    def repeated(self, times: int) -> Self:
        """The whole batch several times over, as further curves."""
        again, curves = np.tile(np.arange(len(self.curve)), times), self.curve[-1] + 1
        curve = self.curve[again] + curves * np.repeat(np.arange(times), len(self.curve))
        axes = [axis.take(again) for axis in self.axes]
        return type(self)(
            curve, self.low[again], self.high[again], self.rows[again], axes, self.cells
        )


def batches(table: pl.DataFrame, cells: Ints, dims: int) -> Iterator[tuple[Ints, pl.DataFrame]]:
    """Curves with equally many cells: their numbers, and their bins with curves numbered from 0."""
    lengths = total_by_curve(table.select("curve", one=1), "one", len(cells))
    first = np.cumsum(lengths) - lengths
    # With clusters, each cell is smoothed again for every fold.
    most_cells = _BATCH_CELLS // 2 if "fold" in table else _BATCH_CELLS
    for each in np.unique(cells).tolist():
        alike = np.flatnonzero(cells == each)
        load = max(len(alike) * each / most_cells, lengths[alike].sum() / _BATCH_BINS)
        # Each surface finds its own ratio of bandwidths, so it goes alone.
        count = batch_count(load, len(alike)) if dims == 1 else len(alike)
        for numbers in np.array_split(alike, count):
            sizes = lengths[numbers]
            taken = np.repeat(first[numbers] - (np.cumsum(sizes) - sizes), sizes) + np.arange(
                sizes.sum()
            )
            yield numbers, table[taken].with_columns(curve=np.repeat(np.arange(len(sizes)), sizes))
