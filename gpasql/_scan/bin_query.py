"""The SQL that puts each row in a bin, and where the bins of its result lie."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core import write_sql
from gpasql._engine.rows import Rows
from gpasql._scan.lookup import EntryLookup, Lookup
from gpasql._scan.request import Request, cell_number, extremes, key_type
from gpasql._sums.bin_plan import BinPlan
from gpasql._sums.merge import sorted_by


def key_of(bin_plan: BinPlan, column: str, t: str, is_sided: bool = True) -> str:
    """SQL for a row's bin, given its place `t` on the plan of bins's axis."""
    if not bin_plan.ties:
        return cell_number(t, 1, bin_plan.size, is_sided=is_sided)
    # A far row must not stray into the number of a tie.
    key = cell_number(t, 1, bin_plan.size, is_crowded=True, is_sided=True)
    kind, values = key_type(bin_plan.numbers), list(map(write_sql.double, bin_plan.ties))
    tied = (f"WHEN {value} THEN {bin_plan.size + 2 + i}::{kind}" for i, value in enumerate(values))
    return write_sql.Code(
        f"CASE {column} {' '.join(tied)} ELSE {key}::{kind} END", bin_plan.numbers
    )


def entry_of(bin_plan: BinPlan, key: str, lookup: Lookup) -> str:
    """SQL for a row's place, from 1, in a list with an entry for each curve and bin."""
    return lookup.entry(key, bin_plan.numbers)


def every_entry(bin_plan: BinPlan) -> EntryLookup:
    """A table for numbers by curve and bin, in the order of `entry_of`."""
    return EntryLookup(1 + np.arange(len(bin_plan.axis.width) * bin_plan.numbers))


def in_bins(
    rows: Rows, request: Request, bin_plan: BinPlan, column: str, axis: int, ends: bool
) -> Request:
    """A request that also keys rows by one column's bins, and sums their places there."""
    lookup, t = request.lookup, f"t{axis}"
    values = {t: lookup.measured(bin_plan.axis, column)}
    sums = {**row_totals(rows), **request.sums, **(extremes(column) if ends else {})}
    if column != "y":
        values[f"d{axis}"] = lookup.less(column, f"anchor_{column}", bin_plan.anchor)
        sums[f"offset{axis}"] = rows.total(rows.weighted(f"d{axis}"))
    return replace(
        request,
        values={**values, **request.values},
        keys={f"bin{axis}": key_of(bin_plan, column, t, request.with_unusable), **request.keys},
        sums=sums,
    )


def located(table: pl.DataFrame, bin_plan: BinPlan, column: str, axis: int) -> pl.DataFrame:
    """With the mean place and the ends of each bin. Where those were not summed, its edges."""
    table = table.with_columns(
        # A far row may have any number that its type can hold.
        pl.col(f"bin{axis}").clip(0, bin_plan.numbers - 1).fill_null(bin_plan.size + 1),
        w=pl.col("w" if "w" in table else "n").cast(pl.Float64),
    )
    curve, number = table["curve"].to_numpy(), table[f"bin{axis}"].to_numpy()
    if f"min_{column}" in table:
        low, high = table[f"min_{column}"].to_numpy(), table[f"max_{column}"].to_numpy()
    else:
        low, high = bin_plan.place(number, curve, 0), bin_plan.place(number, curve, 1)
    mean = low / 2 + high / 2
    if f"offset{axis}" in table:
        mean = bin_plan.anchor[curve] + (table[f"offset{axis}"] / table["w"]).to_numpy()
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
    return {"n": rows.count()} | ({"w": rows.total("w")} if rows.is_weighted else {})
