"""The scan for fits that choose their own scale: sums in bins that resolve x wherever it lies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.options import Options
from gpasql._engine.rows import Rows
from gpasql._scan import survey, ties
from gpasql._scan.bin_query import in_bins, in_key_order, key_columns, located, row_totals
from gpasql._scan.cell_query import checked, recounted
from gpasql._scan.guess import Outline, guess_from_footers, guess_from_survey, survey_extent
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import (
    Plan,
    Request,
    if_usable,
    settled,
    summed,
)
from gpasql._sums import bin_table, budget
from gpasql._sums.bin_plan import Binning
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
class Binned:
    """A table of bins, sorted by its keys. With no binnings, each value is a bin."""

    table: pl.DataFrame
    extent: Extent
    binnings: Sequence[Binning]


def scan_totals(rows: Rows, options: Options, known: Extent | None = None) -> Binned:
    """The bins of each curve that can be fitted, with the sums of y that a mean needs."""
    weighted, dims = rows.is_weighted, len(rows.x)

    def request(lookup: Lookup, extent: Extent) -> Request:
        totals = {
            m.name: m.sql for m in (bin_table.unweighted(m, weighted) for m in bin_table.TOTALS)
        }
        return Request(totals, rows.folds(), {"y": lookup.less("y", "centre", extent.centre)})

    def counts(extent: Extent) -> list[Floats]:
        """Two bins to a cell, so that none is left empty. A surface can afford only one, and so
        can thousands of curves."""
        cells = cells_for(extent.rows, dims, options)
        is_affordable = dims == 1 and cells.sum() <= budget.SMOOTH.shared
        return [cells.astype(np.float64) * (2 if is_affordable else 1)] * dims

    binned = scan_bins(rows, options, Job(rows.x, counts, request), known)
    table = checked(binned.table, Basis(1, 0, 0, weighted))
    return replace(binned, table=table.with_columns(bin_table.totals(weighted)))


def for_bandwidth(extent: Extent, options: Options, otherwise: Floats) -> Floats:
    """A number of bins of x, raised so that a given bandwidth spans about 16 of them."""
    if options.bandwidth is None:
        return otherwise
    needed = 16 * (extent.high - extent.low)[:, 0] / options.bandwidth[0]
    return np.asarray(np.maximum(otherwise, np.exp2(np.ceil(np.log2(np.clip(needed, 1, 2**14))))))


def scan_bins(rows: Rows, options: Options, job: Job, known: Extent | None = None) -> Binned:
    """Guess the bins from footers or a survey, scan, and check them against what all rows show.

    A `known` extent takes the place of the survey, and only its groups are scanned.
    """
    is_large = sum(file.rows for file in rows.engine.files) > job.small_table
    if is_large and not known and (guess := guess_from_footers(rows, job.columns)):
        binned = settled(rows, _first_plan(rows, job, guess))
        if binned:
            return binned
    extent = known or survey_extent(rows, job.columns, options)
    # Groups may also have no more rows than they would have bins.
    if job.small_table and extent.usable <= max(job.small_table, job.counts(extent)[0].sum()):
        return _by_value(rows, job, extent)
    binned = settled(rows, _first_plan(rows, job, guess_from_survey(rows, job.columns, extent)))
    assert binned is not None  # only footers can be wrong
    return binned


def _own_request(rows: Rows, job: Job, extent: Extent) -> Request:
    lookup = Lookup(extent.keys, rows.variables.by)
    return replace(job.request(lookup, extent), lookup=lookup)


def _by_value(rows: Rows, job: Job, extent: Extent) -> Binned:
    request = _own_request(rows, job, extent)
    # Adding zero turns -0.0 into 0.0.
    values = {f"bin{axis}": f"{column} + 0e0" for axis, column in enumerate(job.columns)}
    table = summed(
        rows,
        replace(
            request, keys={**values, **request.keys}, totals={**row_totals(rows), **request.totals}
        ),
    )
    places = {
        f"{name}{axis}": f"bin{axis}"
        for axis in range(len(values))
        for name in ("x", "low", "high")
    }
    table = table.with_columns(**places, w=pl.col("w" if rows.is_weighted else "n") * 1.0)
    return Binned(in_key_order(table), extent, [])


@dataclass(frozen=True)
class _Guess:
    """The bins to scan with, and how far they can be trusted."""

    outline: Outline
    binnings: list[Binning]
    #: Whether bins learn their least and greatest x, which costs an eighth of a scan.
    ends: bool
    scans: int = 1


def _first_plan(rows: Rows, job: Job, first: Outline) -> Plan[Binned | None]:
    margin = _MARGIN if job.errs_fine else 1.0
    binnings = [
        replace(Binning.resolving(histogram, count, job.slack, margin), ties=ties.frequent(sample))
        for histogram, count, sample in zip(
            first.histograms, job.counts(first.extent), first.samples, strict=True
        )
    ]
    # Footers give the ends of the whole range. A bin's own ends matter only if x is rounded.
    is_rounded = any(rows.first_rows()[x].is_duplicated().any() for x in rows.x)
    is_plain = first.is_from_footers and not (is_rounded or rows.binding.where)
    ends = not (is_plain and first.extent.usable > survey.LARGE_TABLE)
    return _plan(rows, job, _Guess(first, binnings, ends))


def _plan(rows: Rows, job: Job, guess: _Guess) -> Plan[Binned | None]:
    # Footers know no filter, so the rows that pass it must be counted, usable or not.
    with_unusable = guess.outline.is_from_footers and bool(rows.binding.where)
    request = replace(_own_request(rows, job, guess.outline.extent), with_unusable=with_unusable)
    for axis, column in reversed(list(enumerate(job.columns))):
        ends = guess.ends or column == "y"
        request = in_bins(rows, request, guess.binnings[axis], column, axis, ends)
    if with_unusable:
        request = replace(request, keys=if_usable(request.keys))
    return Plan(request, partial(_checked, rows, job, guess, with_unusable))


def _checked(
    rows: Rows, job: Job, guess: _Guess, with_unusable: bool, sums: pl.DataFrame
) -> Binned | Plan[Binned | None] | None:
    """The sums in the bins that all rows call for, or a plan to scan again; None if footers lie."""
    extent = guess.outline.extent
    if guess.outline.is_from_footers:
        sums, extent = recounted(sums, extent, "bin0", with_unusable)
    table = _located(sums, job, guess.binnings, extent)
    if table is None:
        return None
    if extent.usable <= job.small_table:  # a filter or missing values have left few rows
        return _by_value(rows, job, extent)

    kept, better, is_settled, ends = [], [], True, guess.ends
    for axis, (scanned, count) in enumerate(zip(guess.binnings, job.counts(extent), strict=True)):
        found = bin_table.marginal(table, axis)
        histogram = Histogram(found.curve, found.low, found.high, found.rows)
        wanted = Binning.resolving(histogram, count, job.slack)
        nests = scanned.nests_in(wanted)
        # Bins from a sample would make the fit depend on the order of the rows.
        is_from_sample = guess.scans == 1 and not rows.groups
        is_settled &= bool(nests.all() or (not is_from_sample and _will_do(found, wanted)))

        widest = wanted.where(nests, scanned)
        known, spikes = ties.confirmed(found, scanned, widest)
        missed = ties.within(rows, job.columns[axis], spikes) if spikes else ()
        missed = tuple(set(missed) - set(scanned.ties))
        is_settled &= not missed
        ends |= bool(missed)
        kept.append(replace(widest, ties=known))
        finer = Binning.resolving(histogram, count, job.slack, _MARGIN)
        better.append(replace(finer, ties=tuple(sorted({*scanned.ties, *missed}))))
    if not is_settled and guess.scans < _MOST_SCANS:
        return _plan(rows, job, _Guess(guess.outline, better, ends, guess.scans + 1))
    if all(map(Binning.has_same_bins, guess.binnings, kept)):
        return Binned(in_key_order(table), extent, guess.binnings)
    table = _located(_widened(sums, guess.binnings, kept), job, kept, extent)
    return None if table is None else Binned(in_key_order(table), extent, kept)


def _located(
    sums: pl.DataFrame, job: Job, binnings: Sequence[Binning], extent: Extent
) -> pl.DataFrame | None:
    """None if the rows do not lie where the extent says, or all lie in one bin."""
    for axis, (column, binning) in enumerate(zip(job.columns, binnings, strict=True)):
        sums = located(sums, binning, column, axis)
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


def _will_do(found: bin_table.Marginal, wanted: Binning) -> bool:
    first, last = (wanted.axis.measure(end, found.curve) for end in (found.low, found.high))
    too_wide = runs.total(found.curve, found.rows * (last - first > _TOO_WIDE))
    allowed = np.maximum(_NEARLY_NONE * runs.total(found.curve, found.rows), _HANDFUL)
    return bool((too_wide <= allowed).all())


def _widened(
    sums: pl.DataFrame, scanned: Sequence[Binning], wanted: Sequence[Binning]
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
