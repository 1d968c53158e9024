"""The SQL that puts each row in a bin, and where the bins of its result lie."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core import write_sql
from gpasql._engine.rows import Rows
from gpasql._scan.lookup import EntryLookup, Lookup
from gpasql._scan.request import Request, cell_number, extremes, key_type
from gpasql._sums.bin_plan import Binning
from gpasql._sums.merge import sorted_by


def key_of(binning: Binning, column: str, t: str, is_sided: bool = True) -> str:
    """SQL for a row's bin, given its place `t` on the binning's axis."""
    if not binning.ties:
        return cell_number(t, 1, binning.size, is_sided=is_sided)
    # A far row must not stray into the number of a tie.
    key = cell_number(t, 1, binning.size, is_crowded=True, is_sided=True)
    kind, values = key_type(binning.numbers), list(map(write_sql.double, binning.ties))
    tied = (f"WHEN {value} THEN {binning.size + 2 + i}::{kind}" for i, value in enumerate(values))
    return write_sql.Code(f"CASE {column} {' '.join(tied)} ELSE {key}::{kind} END", binning.numbers)


def entry_of(binning: Binning, key: str, lookup: Lookup) -> str:
    """SQL for a row's place, from 1, in a list with an entry for each curve and bin."""
    return f"{key}::BIGINT + 1" + f" + curve * {binning.numbers}" * bool(lookup.groups)


def every_entry(binning: Binning) -> EntryLookup:
    """A table for numbers by curve and bin, in the order of `entry_of`."""
    return EntryLookup(1 + np.arange(len(binning.axis.width) * binning.numbers))


def in_bins(
    rows: Rows, request: Request, binning: Binning, column: str, axis: int, ends: bool
) -> Request:
    """A request that also keys rows by one column's bins, and sums their places there."""
    lookup, t = request.lookup, f"t{axis}"
    values = {t: lookup.measured(binning.axis, column)}
    totals = {**row_totals(rows), **request.totals, **(extremes(column) if ends else {})}
    if column != "y":
        values[f"d{axis}"] = lookup.less(column, f"anchor_{column}", binning.anchor)
        totals[f"offset{axis}"] = f"sum({'w * ' * rows.is_weighted}d{axis})"
    return replace(
        request,
        values={**values, **request.values},
        keys={f"bin{axis}": key_of(binning, column, t, request.with_unusable), **request.keys},
        totals=totals,
    )


def located(table: pl.DataFrame, binning: Binning, column: str, axis: int) -> pl.DataFrame:
    """With the mean place and the ends of each bin. Where those were not summed, its edges."""
    table = table.with_columns(
        # A far row may have any number that its type can hold.
        pl.col(f"bin{axis}").clip(0, binning.numbers - 1).fill_null(binning.size + 1),
        w=pl.col("w" if "w" in table else "n").cast(pl.Float64),
    )
    curve, number = table["curve"].to_numpy(), table[f"bin{axis}"].to_numpy()
    if f"min_{column}" in table:
        low, high = table[f"min_{column}"].to_numpy(), table[f"max_{column}"].to_numpy()
    else:
        low, high = binning.place(number, curve, 0), binning.place(number, curve, 1)
    mean = low / 2 + high / 2
    if f"offset{axis}" in table:
        mean = binning.anchor[curve] + (table[f"offset{axis}"] / table["w"]).to_numpy()
    if f"min_{column}" in table:
        mean = np.clip(mean, low, high)
    mean = np.where(low == high, low, mean)
    return table.with_columns(**{f"x{axis}": mean, f"low{axis}": low, f"high{axis}": high})


def in_key_order(table: pl.DataFrame) -> pl.DataFrame:
    return sorted_by(table, key_columns(table))


def key_columns(table: pl.DataFrame) -> list[str]:
    return [name for name in ("curve", "bin0", "bin1", "fold") if name in table] + [
        name for name in table.columns if name.startswith("level_")
    ]


def row_totals(rows: Rows) -> dict[str, str]:
    return {"n": "count(*)"} | ({"w": "sum(w)"} if rows.is_weighted else {})
