"""Finds the groups and where their rows lie, so that cells can be laid out."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from gpasql._cells import plan
from gpasql._cells.histogram import Histogram
from gpasql._cells.plan import Extent
from gpasql._core import limits
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.curve import Keys, take_keys
from gpasql._core.errors import GpaError
from gpasql._scan.curves import Curves
from gpasql._scan.rows import Rows

_PEEK_ROWS = 4096
# Each zoom narrows the range at least eightfold, and passes any gap in one step.
_MOST_ZOOMS = 40
_RESOLVED = 1 / 8


@dataclass(frozen=True)
class Survey:
    """What is known before the main scan. Arrays are indexed by curve."""

    keys: Keys
    extent: Extent
    #: A typical y. Subtracting it keeps sums of squares precise.
    centre: Floats
    usable: Ints
    #: The rows that pass the filter, usable or not.
    total: int

    def take(self, curves: Bools) -> Self:
        return replace(
            self,
            keys=take_keys(self.keys, curves),
            extent=self.extent.take(curves),
            centre=self.centre[curves],
            usable=self.usable[curves],
        )


def glance(rows: Rows) -> tuple[bool, Survey | None]:
    """Whether the first rows of some files have long tails, and a survey from their footers.

    Both are guesses that save a pass: the first rows may be untypical, and footers count rows that
    the fit drops. The main scan shows whether they held.
    """
    files, variables = rows.engine.files, rows.variables
    if not files or variables.by or rows.binding.where:
        return False, None
    first = rows.engine.peek(rows.sql("peek", size=str(_PEEK_ROWS)))
    if first.is_empty():
        return False, None
    curve, ones = np.zeros(first.height, np.int64), np.ones(first.height)
    places = (first[x].sort().to_numpy() for x in rows.x)
    long_tailed = any(Histogram(curve, x, x, ones).tails().any() for x in places)
    hints = [file.hint for file in files if file.hint]
    if len(hints) < len(files) or variables.weights:  # weights need checking for negative ones
        return long_tailed, None
    low, high = np.full((1, 1), np.min(hints)), np.full((1, 1), np.max(hints))
    total = sum(file.rows for file in files)
    centre = first["y"].sort().to_numpy()[[first.height // 2]]
    return long_tailed, Survey((), Extent(low, high, low, high), centre, np.array([total]), total)


def surveyed(rows: Rows) -> Survey:
    """One pass for the groups, their counts and their exact ranges."""
    if rows.groups:
        _count_groups(rows)
    checked = [f"CASE WHEN usable THEN {name} END AS {name}" for name in [*rows.x, "y"]]
    ranged = list(rows.x)
    if rows.variables.weights:  # a negative weight makes its row unusable, and must still be seen
        checked.append("CASE WHEN NOT isnan(w) THEN w END AS w")
        ranged.append("w")
    ends = [f"{end}({name}) AS {end}_{name}" for name in ranged for end in ("min", "max")]
    sql = rows.sql("survey", checked=[*rows.groups, *checked], columns=[*rows.groups, *ends])

    def combine(parts: pl.DataFrame) -> pl.DataFrame:
        merged = [
            pl.col("^min_.*$").min(),
            pl.col("^max_.*$").max(),
            pl.col("total", "usable").sum(),
            pl.col("centre").median(),
        ]
        grouped = parts.group_by(rows.groups).agg(merged) if rows.groups else parts.select(merged)
        return grouped.select(parts.columns)

    table = rows.run(sql, "Surveying", combine)
    if rows.groups:
        _check_groups(table.height)
        table = table.sort(rows.groups, nulls_last=True)
    if rows.variables.weights and (negative := table.filter(pl.col("min_w") < 0)).height:
        raise GpaError(
            f"The weight {rows.variables.weights.label} is negative in some rows (down to "
            f"{negative['min_w'].to_numpy().min():g}). Correct them, or leave them out with where."
        )
    low, high = (table.select(f"{end}_{x}" for x in rows.x).to_numpy() for end in ("min", "max"))
    return Survey(
        tuple(table[name] for name in rows.groups),
        Extent(low, high, low, high),
        table["centre"].to_numpy(),
        table["usable"].to_numpy(),
        int(table["total"].sum()),
    )


def bulk(rows: Rows, survey: Survey) -> Extent:
    """The extent with far tails left out. Exact counts make it independent of the rows' order."""
    ranges = np.array([_zoom(rows, survey, axis) for axis in range(len(rows.x))])
    return survey.extent.covering(*ranges.transpose(1, 2, 0))


def digest(rows: Rows) -> str:
    """Identifies the rows of a source that has no files, in whatever order they come."""
    sql = rows.sql("digest", columns=", ".join([*rows.measures, *rows.groups]))
    return str(rows.run(sql, "Identifying the rows", pl.DataFrame.sum).item())


def _count_groups(rows: Rows) -> None:
    """An estimate in constant memory, lest a column of identifiers be grouped by."""
    sql = rows.sql("count_groups", groups=", ".join(rows.groups))
    estimate = rows.run(sql, "Counting groups", pl.DataFrame.max).item()
    if estimate > 2 * limits.GROUPS:
        _check_groups(estimate)


def _check_groups(count: int) -> None:
    limits.check(count, limits.GROUPS, "groups", "Group by a column with fewer values.")


def _zoom(rows: Rows, survey: Survey, axis: int) -> tuple[Floats, Floats]:
    """Narrow a histogram onto the bulk until its bins are small against that."""
    whole = survey.extent.least[:, axis], survey.extent.greatest[:, axis]
    low, high = whole
    place, excess = np.zeros_like(low), np.zeros_like(low)
    settled = low == high
    for _ in range(_MOST_ZOOMS):
        if settled.all():
            break
        histogram = _histogram(rows, survey.keys, rows.x[axis], low, high)
        found = histogram.spike()
        fresh = (found[1] > 0) & (excess == 0)
        place, excess = np.where(fresh, found, (place, excess))
        narrower = histogram.levelled((place, excess)).bulk(len(rows.x))
        # Earlier rounds took a spike for the whole core, so start again from the full range.
        again = fresh & ((low > whole[0]) | (high < whole[1]))
        resolved = narrower[1] / 2 - narrower[0] / 2 >= _RESOLVED * (high / 2 - low / 2)
        low, high = np.where(settled, (low, high), np.where(again, whole, narrower))
        settled |= resolved & ~again
    return low, high


def _histogram(rows: Rows, keys: Keys, x: str, low: Floats, high: Floats) -> Histogram:
    bins = plan.fine_cells(len(low))
    # Halves keep the difference of two huge numbers finite.
    scale = bins / 2 / np.maximum(high / 2 - low / 2, 1e-300)
    curves = Curves(keys, rows.variables.by)
    sql = rows.sql(
        "histogram",
        x=x,
        curve="curve" if keys else "0::UTINYINT",
        bins=str(bins),
        scale=curves.number("scale", scale),
        shift=curves.number("shift", low),
        join=curves.join(),
    )

    def combine(parts: pl.DataFrame) -> pl.DataFrame:
        merged = pl.col("low").min(), pl.col("high").max(), pl.col("n").sum()
        return parts.group_by("curve", "bin").agg(merged)

    table = rows.run(sql, "Finding the bulk", combine).sort("curve", "low")
    curve, counts = table["curve"].cast(pl.Int64), table["n"].cast(pl.Float64)
    return Histogram(
        *(column.to_numpy() for column in (curve, table["low"], table["high"], counts))
    )
