"""The scan for quantiles: counts of rows by bin of x and bin of y.

Bins of y keep their ends, so tied values stay tied. If they prove too coarse, the rows are scanned
again: each bin of x then gets its own bins of y, measured from a line across it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from gpasql._core import limits, runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.options import Options, Round
from gpasql._engine.rows import Rows
from gpasql._scan.bin_query import entry_of, every_entry, in_bins, in_key_order, key_of, located
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import ByEntry, Request, ScanPlan, extremes, settled
from gpasql._scan.scan_bins import BinSums, Job, for_bandwidth, scan_bins
from gpasql._sums import budget
from gpasql._sums.axis import Axis, Logarithm
from gpasql._sums.bin_plan import BinPlan
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import Histogram
from gpasql._sums.xy_table import XYBins

# With no more rows than this, each pair of x and y is a bin.
_SMALL_TABLE = 2**16
# Bins of y. The fullest then holds about 1.5% of a normal sample.
_Y_BINS = 256
# Half as many do for a first round of over so many groups, each of under so many rows. The bias of
# a bin's width then stays far below the curve's noise.
_MANY_GROUPS, _MODEST_GROUP = 8, 2**20
# A bin is crowded if it holds this share of its bin of x, and this many rows.
_CROWDED_SHARE, _CROWDED_ROWS = 0.06, 16
# Crowded or steep bins may hold this share of all rows.
_NEGLIGIBLE = 0.005
_MOST_RESCANS = 3


def scan_xy_bins(rows: Rows, options: Options, known: Extent | None = None) -> BinSums:
    """Bins with `n`, `w` and `ww`, whose y lies between `low1` and `high1` at their mean x.

    The extent has the range of y after that of x.
    """

    def counts(extent: Extent) -> list[Floats]:
        usual = budget.quantile_bins(extent.rows, options.round).astype(np.float64)
        along_x = for_bandwidth(extent, options, usual)
        held = np.minimum(extent.rows, _Y_BINS / 2 * along_x).sum()
        limits.check(6 * held, limits.MOMENTS, "moments", "Use a larger bandwidth or fewer groups.")
        return [along_x, _y_bins(extent, options)]

    job = Job(
        ["x", "y"],
        counts,
        lambda *_: _request(rows, options),
        _SMALL_TABLE,
        errs_fine=options.round is Round.USUAL,
    )
    scanned = scan_bins(rows, options, job, known)
    table = _with_squares(scanned.table)
    outcome = _checked(_Rescan(rows, options, scanned), table) if scanned.bin_plans else table
    table = settled(rows, outcome) if isinstance(outcome, ScanPlan) else outcome
    return BinSums(table, scanned.extent, scanned.bin_plans[:1])


def _y_bins(extent: Extent, options: Options) -> Floats:
    is_many = options.round is Round.COARSE and len(extent.rows) > _MANY_GROUPS
    return np.where(is_many & (extent.rows < _MODEST_GROUP), _Y_BINS / 2, _Y_BINS)


def _request(rows: Rows, options: Options) -> Request:
    folds = rows.folds() if options.bandwidth is None else {}
    return Request({"ww": rows.total("w * w")} if rows.is_weighted else {}, folds)


def _with_squares(table: pl.DataFrame) -> pl.DataFrame:
    return table if "ww" in table else table.with_columns(ww="w")


@dataclass(frozen=True)
class _Rescan:
    rows: Rows
    options: Options
    first: BinSums
    #: By curve and bin of x, the rise in y across that bin that the last scan took out.
    rise: Floats | float = 0.0
    scans: int = 0

    def entries(self, table: pl.DataFrame) -> Ints:
        """For each row of a table, its curve and bin of x as one number."""
        return (table["curve"] * self.first.bin_plans[0].numbers + table["bin0"]).to_numpy()

    def offsets(self, table: pl.DataFrame) -> Floats:
        """How far each row of a table lies from the middle of its bin of x, in bins."""
        along_x = self.first.bin_plans[0]
        t = along_x.axis.measure(table["x0"].to_numpy(), table["curve"].to_numpy())
        return np.asarray(t - np.floor(t) - 0.5)


def _checked(state: _Rescan, table: pl.DataFrame) -> pl.DataFrame | ScanPlan[pl.DataFrame]:
    along_x = state.first.bin_plans[0]
    occupied, column = np.unique(state.entries(table), return_inverse=True)
    bins = XYBins.of(table)
    rows = runs.total(column, bins.rows)
    lower, median, upper = bins.in_blocks(column, np.array([0.25, 0.5, 0.75]))
    rise = _rises(occupied, median, rows) if state.options.degree else np.zeros(len(rows))

    fewer = _Y_BINS / _y_bins(state.first.extent, state.options)[table["curve"].to_numpy()]
    crowded_share = _CROWDED_SHARE * np.sqrt(fewer)
    is_crowded = (bins.least < bins.greatest) & (
        bins.rows > np.maximum(crowded_share * rows[column], _CROWDED_ROWS)
    )
    # A local constant needs y as it is, and a local line needs its spread about the trend.
    is_steep = (np.abs(rise) > (upper - lower) / 4) & (state.scans == 0)
    needs_tilt = rows @ is_steep > _NEGLIGIBLE * rows.sum()
    if state.scans == _MOST_RESCANS or not (
        needs_tilt or bins.rows @ is_crowded > _NEGLIGIBLE * rows.sum()
    ):
        return table

    def by_entry(values: Floats, otherwise: float) -> Floats:
        spread_out = np.full(len(state.first.extent.rows) * along_x.numbers, float(otherwise))
        spread_out[occupied] = values
        return spread_out

    if not (needs_tilt or np.any(state.rise)):
        rise = np.zeros(len(rows))
    # A row may lie anywhere in its bin of x, so a change of slope blurs what is known of it.
    blur = np.abs(by_entry(rise, 0) - state.rise)[occupied][column] / 2
    untilted = bins.less(rise[column] * state.offsets(table))
    order = runs.in_order(column, untilted.least)
    low, high = (untilted.least - blur)[order], (untilted.greatest + blur)[order]
    by_bin = BinPlan.resolving(
        Histogram(column[order], low, high, bins.rows[order]), np.full(len(rows), _Y_BINS), slack=1
    )
    warp = Logarithm(by_entry(by_bin.warp.centre, 0), by_entry(by_bin.warp.scale, 0))
    axis = Axis(by_entry(by_bin.axis.origin, 0), by_entry(by_bin.axis.width, 1), warp)
    along_y = BinPlan(axis, by_bin.size, state.first.bin_plans[1].ties)
    return _following(replace(state, rise=by_entry(rise, 0), scans=state.scans + 1), along_y)


def _rises(entries: Ints, medians: Floats, rows: Floats) -> Floats:
    """The slope of y across each bin of x, where two steps between full bins agree on one."""
    is_full = rows > 2 * _CROWDED_ROWS
    steps = np.diff(medians) * ((np.diff(entries) == 1) & is_full[1:] & is_full[:-1])
    if not len(steps):
        return np.zeros_like(medians)
    before, after = np.append(steps[0], steps), np.append(steps, steps[-1])
    return np.asarray((before + after) / 2 * (before * after > 0))


def _following(state: _Rescan, along_y: BinPlan) -> ScanPlan[pl.DataFrame]:
    """Scan again, with y measured from a line in each bin of x."""
    rows, along_x = state.rows, state.first.bin_plans[0]
    lookup, by_entry = Lookup(state.first.extent.keys, rows.variables.by), every_entry(along_x)
    plain, rise = _request(rows, state.options), by_entry.number("rise", np.asarray(state.rise))
    about_line = {
        "r": f"y - {rise} * (t0 - floor(t0) - 0.5e0)",
        "t1": by_entry.measured(along_y.axis, "r"),
    }
    request = Request(
        sums={**plain.sums, **extremes("r")},
        keys={"bin1": key_of(along_y, "y", "t1"), **plain.keys},
        values={"entry": entry_of(along_x, key_of(along_x, "x", "t0"), lookup)},
        lookup=lookup,
        by_entry=ByEntry(by_entry, about_line),
    )
    return ScanPlan(
        in_bins(rows, request, along_x, "x", 0, ends=True), partial(_read, state, along_y)
    )


def _read(
    state: _Rescan, along_y: BinPlan, sums: pl.DataFrame
) -> pl.DataFrame | ScanPlan[pl.DataFrame]:
    table = in_key_order(_with_squares(located(sums, state.first.bin_plans[0], "x", 0)))
    entry, number = state.entries(table), table["bin1"].to_numpy()
    line = np.asarray(state.rise)[entry] * state.offsets(table)
    is_tie, tie = along_y.is_tie(number), along_y.place(number, entry, 0)
    low, high = (np.where(is_tie, tie, table[end].to_numpy() + line) for end in ("min_r", "max_r"))
    return _checked(state, table.with_columns(low1=low, high1=high))
