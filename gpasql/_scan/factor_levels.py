"""The scans that list the levels of factors."""

import polars as pl

from gpasql._core import limits
from gpasql._core.errors import GpaError
from gpasql._engine.rows import Rows
from gpasql._scan.key_checks import check_keys
from gpasql._scan.request import Request, summed
from gpasql._scan.survey import may_be_identifiers

# Up to this many levels are counted exactly, even if they are then refused.
_MOST_COUNTED = 200_000


def listed_levels(rows: Rows, limit: int, remedy: str) -> list[pl.Series]:
    """The sorted values of each factor, if all together are within the limit."""
    factors = rows.factors
    if not factors:
        return []
    if may_be_identifiers(rows, factors):
        _refuse_identifiers(rows, limit, remedy)
    sets, keys = [[name] for name in factors], {name: name for name in factors}
    table = summed(rows, Request({"n": rows.count()}, keys, sets=sets, step="Listing levels"))
    levels = [table[name].drop_nulls().unique().sort() for name in factors]
    limits.check(sum(map(len, levels)), limit, "levels of fixed effects", remedy)
    for name in factors:
        check_keys(table[name], table["n"], rows.regressors[name])
    return levels


def _refuse_identifiers(rows: Rows, limit: int, remedy: str) -> None:
    counts = {f"max_{name}": f"approx_count_distinct({name})" for name in rows.factors}
    estimates = summed(rows, Request(counts, step="Counting levels")).select(list(counts))
    # The estimate is rough, so it only guards against a column of identifiers.
    if estimates.sum_horizontal().item() > _MOST_COUNTED:
        raise GpaError(
            f"This would take over {_MOST_COUNTED // 2:,} levels of fixed effects; the limit "
            f"is {limit:,}. {remedy}"
        )
