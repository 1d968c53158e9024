"""Checks `counts` and `sd`, as a part of the survey."""

import polars as pl

from gpasql._core.errors import GpaError
from gpasql._engine.rows import Rows


def faults(rows: Rows) -> dict[str, str]:
    """Sums that count the rows at fault. In the survey, y is null in an unusable row."""
    conditions = {}
    if rows.variables.counts:
        conditions["bad_counts"] = (
            "(copies BETWEEN 0 AND 2 ** 53 AND copies = floor(copies)) IS NOT TRUE"
        )
    if rows.variables.sd:
        is_needed = "copies > 1 AND y IS NOT NULL"
        conditions["bad_sd"] = f"sd < 0 OR ({is_needed} AND isfinite(sd) IS NOT TRUE)"
    return {name: f"count(*) FILTER ({sql})" for name, sql in conditions.items()}


def refuse_faults(table: pl.DataFrame, rows: Rows) -> None:
    counts, sd = rows.variables.counts, rows.variables.sd
    if counts and (bad := table["bad_counts"].sum()):
        raise GpaError(
            f"The counts in {counts.label} must be whole and not negative, and are not in {bad:,} "
            "row(s). Correct those or leave them out with where. For fractions, use weights."
        )
    if sd and (bad := table["bad_sd"].sum()):
        raise GpaError(
            f"The sd in {sd.label} is negative, infinite or missing in {bad:,} row(s). It may be "
            "missing only where the count is 1. Correct those, or leave them out with where."
        )
