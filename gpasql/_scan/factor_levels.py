"""The scans that list the levels of factors."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from gpasql._core import keys, limits
from gpasql._core.errors import GpaError, listing, suggestion
from gpasql._core.variables import Variable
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
    sets, columns = [[name] for name in factors], {name: name for name in factors}
    table = summed(rows, Request({"n": rows.count()}, columns, sets=sets, step="Listing levels"))
    levels = [table[name].drop_nulls().unique().sort() for name in factors]
    limits.check(sum(map(len, levels)), limit, "levels of fixed effects", remedy)
    for name in factors:
        check_keys(table[name], table["n"], rows.regressors[name])
    return levels


def with_reference_first(
    levels: pl.Series, variable: Variable, references: Mapping[str, Any]
) -> pl.Series:
    """`references` has, by column, the levels that the others are to be measured from."""
    if levels.name not in references:
        return levels
    wanted = references[levels.name]
    known = keys.in_arrow(levels, variable).to_pylist()
    try:
        place = known.index(keys.in_arrow([wanted], variable)[0].as_py())
    except (GpaError, ValueError):
        names = levels.to_list()
        raise GpaError(
            f"{variable.label} has no level {wanted!r}.{suggestion(str(wanted), names)} "
            f"Choose its reference from: {listing(names)}."
        ) from None
    return levels.gather([place, *(k for k in range(len(levels)) if k != place)])


def check_references(rows: Rows, references: Mapping[str, Any]) -> None:
    for name in set(references) - set(rows.factors):
        raise GpaError(
            f"reference names {rows.regressors[name].label!r}, which holds numbers and has no "
            "levels. Name it in factors too."
        )


def _refuse_identifiers(rows: Rows, limit: int, remedy: str) -> None:
    counts = {f"max_{name}": f"approx_count_distinct({name})" for name in rows.factors}
    estimates = summed(rows, Request(counts, step="Counting levels")).select(list(counts))
    # The estimate is rough, so it only guards against a column of identifiers.
    if estimates.sum_horizontal().item() > _MOST_COUNTED:
        raise GpaError(
            f"This would take over {_MOST_COUNTED // 2:,} levels of fixed effects; the limit "
            f"is {limit:,}. {remedy}"
        )
