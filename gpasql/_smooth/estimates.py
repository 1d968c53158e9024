"""What every method hands back: drafts, with the extent and the bins behind them."""

from typing import NamedTuple

import polars as pl

from gpasql._core.curve import take_curves
from gpasql._core.options import Options
from gpasql._core.unfittable import without
from gpasql._smooth.draft import Draft
from gpasql._smooth.y_range import YRange
from gpasql._sums.cell_table import renumbered, total_by_curve
from gpasql._sums.extent import Extent

NO_ROW = "no row within the bounds. Widen them"


class Estimates(NamedTuple):
    """A draft for each group, or for each group and quantile, with the bins behind them."""

    drafts: list[Draft]
    extent: Extent
    bins: pl.DataFrame
    y_range: YRange
    notes: list[str]


def within_bounds(
    bins: pl.DataFrame, extent: Extent, options: Options
) -> tuple[pl.DataFrame, Extent]:
    """The bins of the curves that have a row within the bounds."""
    if not options.grid_ends:
        return bins, extent
    inside = bins.filter(
        pl.col(f"x{i}").is_between(*ends)
        for i, ends in enumerate(zip(*options.grid_ends, strict=True))
    )
    kept = without(extent.keys, {NO_ROW: total_by_curve(inside, "n", len(extent.rows)) == 0})
    return renumbered(bins, kept), take_curves(extent, kept)
