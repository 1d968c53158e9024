"""Checks the values of a group column or a factor, once a scan has listed them."""

import polars as pl

from gpasql._core.errors import GpaError, listing, warn
from gpasql._core.variables import Variable

# Days since 1970, from the year 1 to the year 9999.
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896
# A spelling is rare if it has under this share of the rows of the commonest one like it.
_RARE = 0.1


def check_keys(values: pl.Series, rows: pl.Series, variable: Variable) -> None:
    """`rows` counts each entry of `values`, which may repeat."""
    if values.dtype == pl.String:
        _warn_of_spellings(values, rows, variable)
    elif variable.is_date:
        day = values.to_physical() // (86_400_000_000 if variable.is_timestamp else 1)
        if not day.is_between(_FIRST_DAY, _LAST_DAY).all():
            raise GpaError(
                f"{variable.label} holds dates that are infinite, or beyond the years 1 to 9999. "
                "Leave them out with where, or cast the column to VARCHAR with an expression."
            )


def _warn_of_spellings(values: pl.Series, rows: pl.Series, variable: Variable) -> None:
    alike = pl.col("value").str.normalize("NFKC").str.strip_chars().str.to_lowercase()
    count = pl.col("rows")
    rare = (
        pl.LazyFrame({"value": values, "rows": rows})
        .drop_nulls()
        .group_by("value")
        .agg(count.sum())
        .with_columns(usual=pl.col("value").sort_by(count).last().over(alike))
        .filter(count < _RARE * count.max().over(alike))
        .sort("value")
        .collect(engine="in-memory")
    )
    if rare.height:
        pairs = [f"{value!a} beside {usual!a}" for value, _, usual in rare.rows()]
        warn(
            f"Some rare values of {variable.label} differ from a common one only in case, padding "
            f"or Unicode form, and are kept apart: {listing(pairs, 3)}. To join them, use an "
            "expression such as lower(trim(nfc_normalize(column)))."
        )
