"""The one way in which sums combine: over partitions, over folds, and into wider cells."""

from collections.abc import Sequence

import polars as pl

from gpasql._core import runs


def merged(table: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """One row for each combination of keys, in the order of their first appearance.

    A column's name says how it merges: `min_...` and `max_...` are extremes, `typical_...` takes
    the median, and any other is added up.
    """
    totals = [_merging(name) for name in table.columns if name not in keys]
    if not keys:
        return table.select(totals)
    return table.group_by(keys, maintain_order=True).agg(totals).select(table.columns)


def sorted_by(table: pl.DataFrame, keys: Sequence[str]) -> pl.DataFrame:
    """A scan often gives its table in order, which is far quicker to check than to sort."""
    is_in_order = runs.is_in_order(*(table[name].to_numpy() for name in keys))
    return table if is_in_order else table.sort(keys)


def _merging(name: str) -> pl.Expr:
    column = pl.col(name)
    rules = {"min": column.min, "max": column.max, "typical": column.median}
    return rules.get(name.partition("_")[0], column.sum)()
