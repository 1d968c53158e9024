"""Finds the values that many rows share amid others, so that each can have a bin to itself."""

import numpy as np

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.write_sql import double
from gpasql._engine.rows import Rows
from gpasql._scan.guess import random_rows
from gpasql._sums.bin_plan import BinPlan
from gpasql._sums.bin_table import Bins

# A bin that stands out holds at least this share of its curve's rows. A sample shows it often.
_LEAST_SHARE = 1 / 256
# It holds this many times the rows of the two bins beside it.
_TIMES_FULLER = 2
# Each tie costs every row a comparison.
_MOST_TIES = 16


def frequent(sample: Floats) -> tuple[float, ...]:
    """The values that stand out in a sample."""
    values, rows = np.unique(sample, return_counts=True)
    stands_out = _stands_out(np.zeros(len(rows), np.int64), rows.astype(np.float64))
    return _commonest(values[stands_out], rows[stands_out].astype(np.float64))


def confirmed(
    bins: Bins, scanned: BinPlan, wanted: BinPlan
) -> tuple[tuple[float, ...], list[list[float]]]:
    """The ties that make some bins stand out, and the ranges of such bins with no known tie.

    A tie counts with the bin around it, so the answer does not depend on which were guessed.
    """
    is_tie = scanned.is_tie(bins.number.astype(np.int64))
    home = runs.numbered(bins.curve, wanted.number(bins.x, bins.curve))
    first, rows = runs.starts(home), runs.total(home, bins.rows)
    low, high = np.minimum.reduceat(bins.low, first), np.maximum.reduceat(bins.high, first)
    stands_out = _stands_out(bins.curve[first], rows) & (low < high)
    is_cause = is_tie & stands_out[home] & (bins.rows > rows[home] / 2)
    unexplained = np.flatnonzero(stands_out & (runs.total(home, is_cause) == 0))
    largest = unexplained[np.argsort(-rows[unexplained], kind="stable")[:_MOST_TIES]]
    ranges: list[list[float]] = np.column_stack([low[largest], high[largest]]).tolist()
    return _commonest(bins.x[is_cause], bins.rows[is_cause]), ranges


def within(rows: Rows, column: str, ranges: list[list[float]]) -> tuple[float, ...]:
    """The value that most rows share in each range, where a sample shows one."""
    sql = rows.binding.columns[column]
    inside = " OR ".join(f"{sql} BETWEEN {double(low)} AND {double(high)}" for low, high in ranges)
    values, counts = np.unique(random_rows(rows.where(f"({inside})"))[column], return_counts=True)
    commonest = set()
    for low, high in ranges:
        in_range = np.where((low <= values) & (values <= high), counts, 0)
        commonest |= set(values[in_range > max(in_range.sum() / 2, 1)].tolist())
    return tuple(sorted(commonest))


def _stands_out(curve: Ints, rows: Floats) -> Bools:
    same_curve = np.diff(curve) == 0
    beside = np.append(0, rows[:-1] * same_curve) + np.append(rows[1:] * same_curve, 0)
    return np.asarray(
        rows > np.maximum(_TIMES_FULLER * beside, _LEAST_SHARE * runs.total(curve, rows)[curve])
    )


def _commonest(values: Floats, rows: Floats) -> tuple[float, ...]:
    distinct, which = np.unique(values + 0.0, return_inverse=True)
    order = np.argsort(-runs.total(which, rows), kind="stable")
    return tuple(sorted(distinct[order[:_MOST_TIES]].tolist()))
