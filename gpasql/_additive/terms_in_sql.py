"""An additive model's terms, as a scan works them out for each row."""

from gpasql._additive.terms import FactorTerm, KeyedTerm
from gpasql._core import write_sql
from gpasql._core.arrays import Floats


def key_sql(term: KeyedTerm, column: str) -> str:
    """SQL for `term.keys`."""
    if isinstance(term, FactorTerm):
        return write_sql.level_number(column, term.levels)
    if term.warp.scale:
        centre, per = map(write_sql.double, (term.warp.centre, 1 / term.warp.scale))
        column = f"asinh(({column} - {centre}) * {per})"
    origin, per = map(write_sql.double, (term.axis.origin[0], 1 / term.axis.width[0]))
    return f"TRY_CAST(({column} - {origin}) * {per} AS USMALLINT)"


def looked_up(values: Floats, key: str) -> str:
    return write_sql.entry(values, f"{key}::BIGINT + 1", is_reused=False)
