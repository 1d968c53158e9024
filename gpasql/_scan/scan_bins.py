"""The scan for fits that choose their own scale: sums in bins that resolve x wherever it lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.errors import SOURCE_CHANGED, GpaError
from gpasql._core.options import Options
from gpasql._engine.rows import Rows
from gpasql._scan import survey, ties
from gpasql._scan.bin_query import in_bins, in_key_order, key_columns, located, row_totals
from gpasql._scan.cell_query import checked, recounted
from gpasql._scan.guess import Guess, guess_from_footers, guess_from_survey, survey_extent
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import (
    Request,
    ScanPlan,
    if_usable,
    settled,
    summed,
)
from gpasql._sums import bin_table, budget
from gpasql._sums.bin_plan import BinPlan
from gpasql._sums.bin_table import bins_along
from gpasql._sums.budget import cells_for
from gpasql._sums.extent import Extent
from gpasql._sums.histogram import Histogram
from gpasql._sums.merge import merged
from gpasql._sums.moments import Basis

#: With no more rows than this, each value can be a bin.
SMALL_TABLE = 2**15
# Each scan resolves a range that is thousands of times smaller, so few are ever needed.
_MOST_SCANS = 6
# A sample gives the rows' density to well within this factor.
_MARGIN = 0.8
# Bins that were planned from all rows will do unless they are this many times too wide, for over
# this share of a curve's rows and for more than a handful.
_TOO_WIDE, _NEARLY_NONE, _HANDFUL = 4, 0.001, 4


@dataclass(frozen=True)
class Job:
    """What a scan in bins is for."""

    #: The columns to bin: the covariates, and perhaps y.
    columns: Sequence[str]
    #: By column and curve, how many bins the bulk should get.
    counts: Callable[[Extent], Sequence[Floats]]
    #: What to sum, besides rows, weights and places.
    request: Callable[[Lookup, Extent], Request]
    #: Up to this many rows, each value is a bin. With 0 that is never so.
    small_table: int = SMALL_TABLE
    #: Whether to guess bins on the fine side, which spares a second scan but enlarges the first.
    errs_fine: bool = True

    @property
    def slack(self) -> float:
        """Even bins may be this many times as numerous. Several columns multiply the excess."""
        return 6.0 if len(self.columns) == 1 else 2.0


@dataclass(frozen=True)
class BinSums:
    """A table of bins, sorted by its keys. With no plans of bins, each value is a bin."""

    table: pl.DataFrame
    extent: Extent
    bin_plans: Sequence[BinPlan]


def scan_means(rows: Rows, options: Options, known: Extent | None = None) -> BinSums:
    """The bins of each curve that can be fitted, with the sums of y that a mean needs."""
    weighted, dims = rows.is_weighted, len(rows.x)

    def request(lookup: Lookup, extent: Extent) -> Request:
        moments = (bin_table.unweighted(moment, weighted) for moment in bin_table.SUMS)
        sums = {moment.name: rows.moment(moment.factors) for moment in moments}
        return Request(sums, rows.folds(), {"y": lookup.less("y", "centre", extent.centre)})

    def counts(extent: Extent) -> list[Floats]:
        """Two bins to a cell, so that none is left empty. A surface can afford only one. So can
        thousands of curves, and a large table's one curve if folds split its bins."""
        cells = cells_for(extent.rows, dims, options)
        is_split = rows.is_clustered and not rows.groups and extent.usable > survey.LARGE_TABLE
        is_affordable = dims == 1 and cells.sum() <= budget.SMOOTH.shared and not is_split
        return [cells.astype(np.float64) * (2 if is_affordable else 1)] * dims

    scanned = scan_bins(rows, options, Job(rows.x, counts, request), known)
    table = checked(scanned.table, Basis(1, 0, 0, weighted))
    return replace(scanned, table=table.with_columns(bin_table.all_sums(weighted)))


def for_bandwidth(extent: Extent, options: Options, otherwise: Floats) -> Floats:
    """A number of bins of x, raised so that a given bandwidth spans about 16 of them."""
    if options.bandwidth is None:
        return otherwise
    needed = 16 * (extent.high - extent.low)[:, 0] / options.bandwidth[0]
    return np.asarray(np.maximum(otherwise, np.exp2(np.ceil(np.log2(np.clip(needed, 1, 2**14))))))


def scan_bins(rows: Rows, options: Options, job: Job, known: Extent | None = None) -> BinSums:
    """Guess the bins from footers or a survey, scan, and check them against what all rows show.

    A `known` extent takes the place of the survey, and only its groups are scanned.
    """
    is_large = sum(file.rows for file in rows.engine.files) > job.small_table
    if is_large and not known and (guess := guess_from_footers(rows, job.columns)):
        scanned = settled(rows, _first_plan(rows, job, guess))
        if scanned:
            return scanned
    extent = known or survey_extent(rows, job.columns, options)
    # Groups may also have no more rows than they would have bins.
    if job.small_table and extent.usable <= max(job.small_table, job.counts(extent)[0].sum()):
        return _by_value(rows, job, extent)
    scanned = settled(rows, _first_plan(rows, job, guess_from_survey(rows, job.columns, extent)))
    if scanned is None:  # the rows do not lie where the survey found them
        raise GpaError(SOURCE_CHANGED)
    return scanned


def _with_lookup(rows: Rows, job: Job, extent: Extent) -> Request:
    lookup = Lookup(extent.keys, rows.variables.by)
    return replace(job.request(lookup, extent), lookup=lookup)


def _by_value(rows: Rows, job: Job, extent: Extent) -> BinSums:
    request = _with_lookup(rows, job, extent)
    # Adding zero turns -0.0 into 0.0.
    values = {f"bin{axis}": f"{column} + 0e0" for axis, column in enumerate(job.columns)}
    table = summed(
        rows,
        replace(
            request, keys={**values, **request.keys}, sums={**row_totals(rows), **request.sums}
        ),
    )
    places = {
        f"{name}{axis}": f"bin{axis}"
        for axis in range(len(values))
        for name in ("x", "low", "high")
    }
    table = table.with_columns(**places, w=pl.col("w" if rows.is_weighted else "n") * 1.0)
    return BinSums(in_key_order(table), extent, [])


@dataclass(frozen=True)
class _Attempt:
    """The bins to scan with, and how far they can be trusted."""

    guess: Guess
    bin_plans: list[BinPlan]
    #: Whether bins learn their least and greatest x, which costs an eighth of a scan.
    ends: bool
    scans: int = 1


def _first_plan(rows: Rows, job: Job, guess: Guess) -> ScanPlan[BinSums | None]:
    margin = _MARGIN if job.errs_fine else 1.0
    bin_plans = [
        replace(BinPlan.resolving(histogram, count, job.slack, margin), ties=ties.frequent(sample))
        for histogram, count, sample in zip(
            guess.histograms, job.counts(guess.extent), guess.samples, strict=True
        )
    ]
    # Footers give the ends of the whole range. A bin's own ends matter only if x is rounded.
    is_rounded = any(rows.first_rows()[x].is_duplicated().any() for x in rows.x)
    is_plain = guess.is_from_footers and not (is_rounded or rows.binding.where)
    ends = not (is_plain and guess.extent.usable > survey.LARGE_TABLE)
    return _plan(rows, job, _Attempt(guess, bin_plans, ends))


def _plan(rows: Rows, job: Job, attempt: _Attempt) -> ScanPlan[BinSums | None]:
    # Footers know no filter, so the rows that pass it must be counted, usable or not.
    with_unusable = attempt.guess.is_from_footers and bool(rows.binding.where)
    request = replace(_with_lookup(rows, job, attempt.guess.extent), with_unusable=with_unusable)
    for axis, column in reversed(list(enumerate(job.columns))):
        ends = attempt.ends or column == "y"
        request = in_bins(rows, request, attempt.bin_plans[axis], column, axis, ends)
    if with_unusable:
        request = replace(request, keys=if_usable(request.keys))
    return ScanPlan(request, partial(_checked, rows, job, attempt, with_unusable))


def _checked(
    rows: Rows, job: Job, attempt: _Attempt, with_unusable: bool, sums: pl.DataFrame
) -> BinSums | ScanPlan[BinSums | None] | None:
    """The sums in the bins that all rows call for, or a plan to scan again; None if footers lie."""
    extent = attempt.guess.extent
    if attempt.guess.is_from_footers:
        sums, extent = recounted(sums, extent, "bin0", with_unusable)
    table = _located(sums, job, attempt.bin_plans, extent)
    if table is None:
        return None
    if extent.usable <= job.small_table:  # a filter or missing values have left few rows
        return _by_value(rows, job, extent)

    checks = [
        _check_axis(rows, job, attempt, table, extent, axis) for axis in range(len(job.columns))
    ]
    if not all(check.is_settled for check in checks) and attempt.scans < _MOST_SCANS:
        ends = attempt.ends or any(check.missed_a_tie for check in checks)
        better = [check.better for check in checks]
        return _plan(rows, job, _Attempt(attempt.guess, better, ends, attempt.scans + 1))

    kept = [check.kept for check in checks]
    if all(map(BinPlan.has_same_bins, attempt.bin_plans, kept)):
        return BinSums(in_key_order(table), extent, attempt.bin_plans)
    table = _located(_widened(sums, attempt.bin_plans, kept), job, kept, extent)
    return None if table is None else BinSums(in_key_order(table), extent, kept)


class _AxisCheck(NamedTuple):
    """How one column's bins compare with those that all rows call for."""

    is_settled: bool
    missed_a_tie: bool
    #: The bins to merge the sums into, and those to scan with if that must be done again.
    kept: BinPlan
    better: BinPlan


def _check_axis(
    rows: Rows, job: Job, attempt: _Attempt, table: pl.DataFrame, extent: Extent, axis: int
) -> _AxisCheck:
    scanned, count = attempt.bin_plans[axis], job.counts(extent)[axis]
    bins, _ = bins_along(table, axis)
    histogram = Histogram(bins.curve, bins.low, bins.high, bins.rows)
    wanted = BinPlan.resolving(histogram, count, job.slack)

    # Bins that nest in the wanted ones merge into them exactly. Others may be close enough, unless
    # they came from a sample: the fit would then depend on the order of the rows.
    nests = scanned.nests_in(wanted)
    is_from_sample = attempt.scans == 1 and not rows.groups
    is_fine_enough = bool(nests.all()) or (not is_from_sample and _will_do(bins, wanted))

    # A bin that stands out may hide a tie that the guess did not see.
    widest = wanted.where(nests, scanned)
    confirmed, suspects = ties.confirmed(bins, scanned, widest)
    missed = set(ties.within(rows, job.columns[axis], suspects) if suspects else ())
    missed -= set(scanned.ties)

    finer = BinPlan.resolving(histogram, count, job.slack, _MARGIN)
    return _AxisCheck(
        is_settled=is_fine_enough and not missed,
        missed_a_tie=bool(missed),
        kept=replace(widest, ties=confirmed),
        better=replace(finer, ties=tuple(sorted({*scanned.ties, *missed}))),
    )


def _located(
    sums: pl.DataFrame, job: Job, bin_plans: Sequence[BinPlan], extent: Extent
) -> pl.DataFrame | None:
    """None if the rows do not lie where the extent says, or all lie in one bin."""
    for axis, (column, bin_plan) in enumerate(zip(job.columns, bin_plans, strict=True)):
        sums = located(sums, bin_plan, column, axis)
        curve = sums["curve"].to_numpy()
        least, greatest = extent.least[curve, axis], extent.greatest[curve, axis]
        x, low, high = (sums[f"{name}{axis}"].to_numpy() for name in ("x", "low", "high"))
        rounding = 1e-6 * (high - low)
        if not (len(x) and ((least - rounding <= x) & (x <= greatest + rounding)).all()):
            return None
        if column != "y" and np.ptp(x) == 0 and not extent.keys:
            return None
        low, high = np.clip([np.minimum(low, x), np.maximum(high, x)], least, greatest)
        places = {f"x{axis}": np.clip(x, low, high), f"low{axis}": low, f"high{axis}": high}
        sums = sums.with_columns(**places)
    return sums


def _will_do(bins: bin_table.Bins, wanted: BinPlan) -> bool:
    first, last = (wanted.axis.measure(end, bins.curve) for end in (bins.low, bins.high))
    too_wide = runs.total(bins.curve, bins.rows * (last - first > _TOO_WIDE))
    allowed = np.maximum(_NEARLY_NONE * runs.total(bins.curve, bins.rows), _HANDFUL)
    return bool((too_wide <= allowed).all())


def _widened(
    sums: pl.DataFrame, scanned: Sequence[BinPlan], wanted: Sequence[BinPlan]
) -> pl.DataFrame:
    """The sums in wider bins."""
    curve, weight = sums["curve"].to_numpy(), pl.col("w" if "w" in sums else "n")
    for axis, (fine, wide) in enumerate(zip(scanned, wanted, strict=True)):
        number = fine.renumbered(sums[f"bin{axis}"].to_numpy(), curve, wide)
        sums = sums.with_columns(pl.Series(f"bin{axis}", number))
        if f"offset{axis}" in sums:
            moved = weight * pl.lit((fine.anchor - wide.anchor)[curve])
            sums = sums.with_columns(pl.col(f"offset{axis}") + moved)
    return merged(sums, key_columns(sums))
