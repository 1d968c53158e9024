"""Finds the groups and where their rows lie, so that cells can be laid out."""

from collections.abc import Callable
from functools import partial

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.arrays import Floats
from gpasql._core.curve import take_curves
from gpasql._core.errors import GpaError
from gpasql._core.options import Options
from gpasql._core.screen import fittable
from gpasql._moments.histogram import BULK, Histogram
from gpasql._moments.lattice import Extent, fine_cells
from gpasql._passes.lookup import Lookup
from gpasql._scan.rows import Rows

# Each zoom narrows the range at least eightfold, and passes any gap in one step.
_MOST_ZOOMS = 40
_RESOLVED = 1 / 8
#: Gives a histogram of one covariate, with fine bins between a low and a high end for each curve.
Binning = Callable[[Floats, Floats], Histogram]


def guessed(rows: Rows) -> Extent | None:
    """An extent from a few rows and the footers, which saves a pass if the scan bears it out."""
    sample = rows.peek()
    if sample is None:
        return None
    ends = []
    for x in rows.x:
        places, least, greatest = typical(rows, sample, x)
        histogram = Histogram(np.zeros(len(places), np.int64), places, places, np.ones_like(places))
        first, last = (end[0] for end in histogram.fences(BULK))
        ends.append([max(first, least), min(last, greatest), least, greatest])
        if rows.binding.where and first <= least and greatest <= last:  # footers know no filter
            ends[-1] = [places[0], places[-1]] * 2
    low, high, least, greatest = np.array(ends).T[:, None]
    total = sum(file.rows for file in rows.engine.files)
    centre = sample["y"].sort().to_numpy()[[sample.height // 2]]
    return Extent((), low, high, least, greatest, centre, np.array([total]), total, 0)


def typical(rows: Rows, sample: pl.DataFrame, x: str) -> tuple[Floats, float, float]:
    """Sorted places that stand for a covariate, and its least and greatest as far as known."""
    places, ranges = sample[x].sort().to_numpy(), rows.ranges(x)
    if ranges is None:
        return places, places[0], places[-1]
    with np.errstate(over="ignore"):
        middles = np.sort(ranges.mean(axis=1))
        if np.median(np.ptp(ranges, axis=1)) < np.ptp(np.quantile(ranges[:, 0], [0.25, 0.75])):
            places = middles  # the rows are in order of x, so the first ones are not typical
    return places, min(places[0], ranges.min()), max(places[-1], ranges.max())


def surveyed(rows: Rows) -> Extent:
    """One pass for the groups, their counts and their exact ranges."""
    if rows.groups:  # an estimate in constant memory, lest a column of identifiers be grouped by
        sql = rows.sql("count_groups", groups=", ".join(rows.groups))
        _check_groups(rows.run(sql, "Counting groups", pl.DataFrame.max).item(), slack=2)
    checked = [f"CASE WHEN usable THEN {name} END AS {name}" for name in [*rows.x, "y"]]
    ranged = list(rows.x)
    if rows.variables.weights:  # a negative weight makes its row unusable, and must still be seen
        checked.append("CASE WHEN NOT isnan(w) THEN w END AS w")
        ranged.append("w")
    ends = [f"{end}({name}) AS {end}_{name}" for name in ranged for end in ("min", "max")]
    sql = rows.sql("survey", checked=[*rows.groups, *checked], columns=[*rows.groups, *ends])

    def combine(parts: pl.DataFrame) -> pl.DataFrame:
        extremes = pl.col("^min_.*$").min(), pl.col("^max_.*$").max()
        merged = *extremes, pl.col("total", "usable").sum(), pl.col("centre").median()
        return parts.group_by(rows.groups or pl.lit(0)).agg(merged).select(parts.columns)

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
    keys, centre, usable = (
        tuple(table[g] for g in rows.groups),
        table["centre"].to_numpy(),
        table["usable"].to_numpy(),
    )
    count = int(usable.sum())
    return Extent(
        keys, low, high, low, high, centre, usable, count, int(table["total"].sum()) - count
    )


def screened(rows: Rows, options: Options) -> Extent:
    """The curves that can be fitted."""
    extent, is_given = surveyed(rows), options.bandwidth is not None
    constant = extent.low == extent.high
    if is_given:  # a given bandwidth can fit one place, if something sets the grid
        constant &= not options.box and bool(options.grid or extent.keys or extent.rows[0] > 1)
    least = 1 if is_given and not extent.keys else 2
    return take_curves(extent, fittable(rows.variables, extent.keys, extent.rows, constant, least))


def occupied(rows: Rows) -> Extent:
    """The curves that have any row."""
    extent = surveyed(rows)
    return take_curves(extent, extent.rows > 0)


def trimmed(rows: Rows, extent: Extent, options: Options, binning: Binning | None = None) -> Extent:
    """What the grids should cover: the user's bounds, or else the rows less their far tails."""
    if not options.box:
        ranges = [
            _zoom(binning or partial(_counted, rows, extent, x), extent, axis)
            for axis, x in enumerate(rows.x)
        ]
        extent = extent.covering(*np.array(ranges).transpose(1, 2, 0))
    return extent.bounded(options)


def _check_groups(count: int, slack: int = 1) -> None:
    if count > slack * limits.GROUPS:
        limits.check(count, limits.GROUPS, "groups", "Group by a column with fewer values.")


def _zoom(binning: Binning, extent: Extent, axis: int) -> tuple[Floats, Floats]:
    """Narrow a histogram onto the bulk until its bins are small against that."""
    low, high = whole = extent.least[:, axis], extent.greatest[:, axis]
    place, excess, settled = np.zeros_like(low), np.zeros_like(low), low == high
    for _ in range(_MOST_ZOOMS):
        if settled.all():
            break
        histogram = binning(low, high)
        found = histogram.spike()
        fresh = (found[1] > 0) & (excess == 0)
        place, excess = np.where(fresh, found, (place, excess))
        narrower = histogram.levelled((place, excess)).bulk(extent.low.shape[1])
        # Earlier rounds took a spike for the whole core, so start again from the full range.
        again = fresh & ((low > whole[0]) | (high < whole[1]))
        resolved = narrower[1] / 2 - narrower[0] / 2 >= _RESOLVED * (high / 2 - low / 2)
        low, high = np.where(settled, (low, high), np.where(again, whole, narrower))
        settled |= resolved & ~again
    return low, high


def _counted(rows: Rows, extent: Extent, x: str, low: Floats, high: Floats) -> Histogram:
    """A pass that counts the rows in each bin, so the result does not depend on their order."""
    bins, lookup = fine_cells(len(low)), Lookup(extent.keys, rows.variables.by)
    # Halves keep the difference of two huge numbers finite.
    scale = lookup.number("scale", bins / 2 / np.maximum(high / 2 - low / 2, 1e-300))
    t = f"{lookup.less(x, 'shift', low)} * {scale}"
    curve = "curve" if extent.keys else "0::UTINYINT"
    sql = rows.sql("histogram", x=x, t=t, curve=curve, bins=str(bins), join=lookup.join())
    merged = pl.col("low").min(), pl.col("high").max(), pl.col("n").sum()
    table = rows.run(
        sql, "Finding the bulk", lambda parts: parts.group_by("curve", "bin").agg(merged)
    )
    table = table.sort("curve", "low").cast({"curve": pl.Int64, "n": pl.Float64})
    return Histogram(*(table[name].to_numpy() for name in ("curve", "low", "high", "n")))
