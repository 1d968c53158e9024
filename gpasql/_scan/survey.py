"""Finds the groups and where their rows lie, so that cells can be laid out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from gpasql._core import limits
from gpasql._core.arrays import Bools, Floats
from gpasql._core.curve import take_curves
from gpasql._core.errors import GpaError
from gpasql._core.options import Options
from gpasql._core.unfittable import fittable
from gpasql._engine.rows import Rows
from gpasql._scan import count_checks
from gpasql._scan.key_checks import check_keys
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import Request, ScanPlan, extremes, if_usable, settled, summed
from gpasql._sums import budget
from gpasql._sums.axis import Axis
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import BULK, Histogram

#: From this many rows on, a scan saves on scans and totals that a smaller one can afford.
LARGE_TABLE = 2**22
# Each zoom narrows the range at least eightfold, and passes any gap in one step.
_MOST_ZOOMS = 40
_RESOLVED = 1 / 8
_GROUPS_IN_MEMORY = 2**24
#: Gives a histogram of one covariate, with fine bins between a low and a high end for each curve.
Rebinning = Callable[[Floats, Floats], Histogram]


def in_units(rows: Rows, options: Options) -> tuple[Rows, Options]:
    """The rows under any period, and the options in the covariates' units.

    With no rows, those units are unknown and not at fault.
    """
    try:
        rows = rows.wrapped({"x": options.period})
        return rows, options.bound(rows.variables.x)
    except GpaError:
        if rows.first_rows().is_empty():
            fittable(rows.variables, (), np.zeros(1, np.int64), np.zeros((1, len(rows.x))) > 0, 1)
        raise


def guessed(rows: Rows) -> Extent | None:
    """An extent from a few rows and the footers, which saves a scan if the scan bears it out."""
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
    """Sorted places that stand for a column, and its least and greatest as far as known."""
    places, ranges = sample[x].sort().to_numpy(), rows.ranges(x)
    if ranges is None:
        return places, places[0], places[-1]
    if is_in_order(ranges):  # the first rows are then not typical
        places = np.sort(ranges[:, 0] / 2 + ranges[:, 1] / 2)
    return places, min(places[0], ranges.min()), max(places[-1], ranges.max())


def is_in_order(ranges: Floats) -> bool:
    """Whether row groups each cover a range of their own."""
    with np.errstate(over="ignore"):
        usual_length = np.median(np.ptp(ranges, axis=1))
        return bool(usual_length < np.ptp(np.quantile(ranges[:, 0], [0.25, 0.75])))


def may_be_identifiers(rows: Rows, columns: Sequence[str]) -> bool:
    """Whether some columns may have too many values to group by, so that they must be counted.

    They need not be if the first rows repeat, and even a value for each row would fit in memory.
    """
    if rows.numbered or not 0 < sum(file.rows for file in rows.engine.files) <= _GROUPS_IN_MEMORY:
        return True
    first = rows.first_rows().select(columns)
    return 2 * first.n_unique() >= first.height


def surveyed(rows: Rows, ranged: Sequence[str] = ()) -> Extent:
    """One scan for the groups, their counts, and the exact ranges of x or of other columns."""
    if rows.groups and may_be_identifiers(rows, rows.groups):  # an estimate in constant memory
        estimate = {"max_groups": f"approx_count_distinct(hash({', '.join(rows.groups)}))"}
        counted = summed(rows, Request(estimate, with_unusable=True, step="Counting groups"))
        _check_groups(counted["max_groups"].item(), slack=2)
    ranged = ranged or rows.x
    values = if_usable({name: name for name in (*ranged, "y")})
    sums = {
        **extremes(*ranged),
        "n": rows.count("copies BETWEEN 0 AND 2 ** 53" if rows.is_counted else ""),
        "n_usable": rows.count("y IS NOT NULL AND copies <= 2 ** 53")
        if rows.is_counted
        else "count(y)",
        # The middle one of three, which a single outlier cannot spoil.
        "typical_y": "list_sort([any_value(y), avg(y), last(y) FILTER (y IS NOT NULL)], 'ASC')[2]",
    }
    if rows.is_weighted:  # a negative weight makes its row unusable, and must still be seen
        sums["min_w"] = "min(CASE WHEN NOT isnan(w) THEN w END)"
    sums |= count_checks.faults(rows)
    groups = {name: name for name in rows.groups}
    table = summed(rows, Request(sums, groups, values, with_unusable=True, step="Surveying"))
    count_checks.refuse_faults(table, rows)
    if rows.groups:
        _check_groups(table.height)
        table = table.sort(rows.groups, nulls_last=True)
        for name, variable in zip(rows.groups, rows.variables.by, strict=True):
            check_keys(table[name], table["n"], variable)
    if rows.variables.weights and (negative := table.filter(pl.col("min_w") < 0)).height:
        raise GpaError(
            f"The weight {rows.variables.weights.label} is negative in some rows (down to "
            f"{negative['min_w'].to_numpy().min():g}). Correct them, or leave them out with where."
        )
    low, high = (table.select(f"{end}_{x}" for x in ranged).to_numpy() for end in ("min", "max"))
    keys, centre = tuple(table[g] for g in rows.groups), table["typical_y"].to_numpy()
    usable = table["n_usable"].to_numpy()
    count = int(usable.sum())
    return Extent(keys, low, high, low, high, centre, usable, count, int(table["n"].sum()) - count)


def screened(rows: Rows, options: Options, ranged: Sequence[str] = ()) -> Extent:
    """The curves that can be fitted."""
    extent, is_given = surveyed(rows, ranged), options.bandwidth is not None
    constant = (extent.low == extent.high)[:, : len(rows.x)]
    if is_given:  # a given bandwidth can fit one place, if something sets the grid
        is_single_row = not extent.keys and extent.rows[0] <= 1
        if options.grid_ends or (is_single_row and not options.grid):
            constant[:] = False
    least = 1 if is_given and not extent.keys else 2
    return take_curves(extent, fittable(rows.variables, extent.keys, extent.rows, constant, least))


def occupied(rows: Rows) -> Extent:
    """The curves that have any row."""
    extent = surveyed(rows)
    return take_curves(extent, extent.rows > 0)


def trimmed(
    rows: Rows, extent: Extent, options: Options, rebinned: Rebinning | None = None
) -> Extent:
    """What the grids should cover: the user's bounds, or else the rows less their far tails.

    Histograms come from scans over the rows, unless `rebinned` can make them from known cells.
    """
    if not options.grid_ends:
        ranges = []
        for axis, x in enumerate(rows.x):
            zoom = _Zoom.start(extent, axis)
            while rebinned and not zoom.is_done:
                zoom = zoom.narrowed(rebinned(zoom.low, zoom.high))
            if not zoom.is_done:
                zoom = settled(rows, _counting(rows, extent, x, zoom))
            ranges.append([zoom.low, zoom.high])
        extent = extent.covering(*np.array(ranges).transpose(1, 2, 0))
    return extent.bounded(options)


def _check_groups(count: int, slack: int = 1) -> None:
    if count > slack * limits.GROUPS:
        limits.check(count, limits.GROUPS, "groups", "Group by a column with fewer values.")


@dataclass(frozen=True)
class _Zoom:
    """Narrows a histogram onto the bulk until its bins are small against that."""

    whole: tuple[Floats, Floats]
    low: Floats
    high: Floats
    #: A value that most rows share, and its excess over all other rows.
    majority: tuple[Floats, Floats]
    is_settled: Bools
    dims: int
    rounds: int = 0

    @classmethod
    def start(cls, extent: Extent, axis: int) -> Self:
        low, high = extent.least[:, axis], extent.greatest[:, axis]
        no_majority = np.zeros_like(low), np.zeros_like(low)
        return cls((low, high), low, high, no_majority, low == high, extent.low.shape[1])

    @property
    def is_done(self) -> bool:
        return bool(self.is_settled.all()) or self.rounds == _MOST_ZOOMS

    def narrowed(self, histogram: Histogram) -> Self:
        seen = histogram.majority()
        is_fresh = (seen[1] > 0) & (self.majority[1] == 0)
        place, excess = np.where(is_fresh, seen, self.majority)
        first, last = bulk = histogram.without_majority((place, excess)).bulk(self.dims)
        # Earlier rounds took a majority for the whole core, so start again from the full range.
        again = is_fresh & ((self.low > self.whole[0]) | (self.high < self.whole[1]))
        is_resolved = last / 2 - first / 2 >= _RESOLVED * (self.high / 2 - self.low / 2)
        narrower = np.where(again, self.whole, bulk)
        low, high = np.where(self.is_settled, (self.low, self.high), narrower)
        is_settled = self.is_settled | (is_resolved & ~again)
        return type(self)(
            self.whole, low, high, (place, excess), is_settled, self.dims, self.rounds + 1
        )


def _counting(rows: Rows, extent: Extent, x: str, zoom: _Zoom) -> ScanPlan[_Zoom]:
    """Count the rows in each bin, so that the result does not depend on their order."""
    bins, lookup = budget.MOMENTS.each(len(zoom.low)), Lookup(extent.keys, rows.variables.by)
    # Halves keep the difference of two huge numbers finite.
    axis = Axis(zoom.low, np.maximum(zoom.high / 2 - zoom.low / 2, 1e-300) / (bins / 2))
    above = f"{bins} + (t > {bins + 1})::INTEGER"
    request = Request(
        # Bins keep their exact ends, so that an empty range is crossed in one step.
        sums={**extremes(x), "n": rows.count()},
        keys={
            "bin": f"CASE WHEN t < 0 THEN -1 WHEN t < {bins} THEN floor(t) ELSE {above} END::INT2"
        },
        values={"t": lookup.measured(axis, x)},
        lookup=lookup,
        step="Finding the bulk",
    )

    def check(table: pl.DataFrame) -> _Zoom | ScanPlan[_Zoom]:
        closer = zoom.narrowed(Histogram.from_ends(table, x))
        return closer if closer.is_done else _counting(rows, extent, x, closer)

    return ScanPlan(request, check)
