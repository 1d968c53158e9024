"""Lays out an additive model's terms: each factor's levels, and each curve's grid."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpasql._additive.terms.curve_grid import CurveGrid
from gpasql._additive.terms.curve_term import CurveTerm
from gpasql._additive.terms.design import Design
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._additive.terms.line_term import LineTerm
from gpasql._additive.terms.term import DesignTerm
from gpasql._core import limits, write_sql
from gpasql._core.arrays import Floats
from gpasql._core.curve import natural
from gpasql._core.errors import GpaError, warn
from gpasql._core.threads import in_parallel
from gpasql._engine.rows import Rows
from gpasql._scan.factor_levels import check_references, listed_levels, with_reference_first
from gpasql._scan.request import Request, summed

# A curve has this many intervals for each fifth root of the rows, within these numbers. Many curves
# share a budget, since the covariance grows as the square of all their nodes.
_PER_ROOT, _FEWEST_INTERVALS, _MOST_INTERVALS, _SHARED_INTERVALS = 5, 32, 128, 800
# A scan sums by the intervals of each pair of curves. It is quick while one curve's tables with all
# the others have no more cells than this, and stay in the processor's cache.
_CACHED_CELLS = 40_000
# A curve whose degrees of freedom are given has at least this many intervals for each.
_PER_FREEDOM = 4


@dataclass(frozen=True)
class Wishes:
    """What the user has asked of single terms, by their columns: z1, z2, ..."""

    #: The factor whose levels each get a curve.
    by: Mapping[str, str]
    df: Mapping[str, float]
    reference: Mapping[str, Any]


def factor_terms(rows: Rows, wishes: Wishes) -> list[FactorTerm]:
    check_references(rows, wishes.reference)
    remedy, factors = "Merge rare levels, or leave the factor out.", []
    for levels in listed_levels(rows, limits.ADDITIVE_LEVELS, remedy):
        name, variable = levels.name, rows.regressors[levels.name]
        if len(levels) == 1:
            raise GpaError(f"The covariate {variable.label!r} is constant. Leave it out.")
        in_order = pl.Series(name, sorted(levels, key=lambda level: (natural(level), level)))
        in_order = with_reference_first(in_order, variable, wishes.reference)
        factors.append(FactorTerm(name, variable, tuple(in_order)))
    return factors


def laid_out(
    rows: Rows,
    wishes: Wishes,
    factors: list[FactorTerm],
    usable: int,
    ends: dict[str, Floats],
    drawn: pl.DataFrame,
) -> Design:
    named = {factor.column: factor for factor in factors}
    split_by = {name: named[factor] for name, factor in wishes.by.items()}
    curves = [name for name in rows.numeric if rows.regressors[name] in rows.variables.terms]
    count = sum(split_by[name].size if name in split_by else 1 for name in curves)
    remedy = "Merge some levels of the factor in by, or use gpasql.fit with by."
    limits.check(count, limits.CURVES_OF_LEVELS, "curves, with one for each level", remedy)
    shared = _SHARED_INTERVALS / max(count, 1)
    in_cache = math.sqrt(_CACHED_CELLS / max(len(curves), 1))
    wanted = min(_PER_ROOT * usable**0.2, _MOST_INTERVALS, shared, in_cache)
    usual, most = int(max(wanted, _FEWEST_INTERVALS)), int(2 * min(shared, _MOST_INTERVALS))
    ends_by_level = {name: _ends_by_level(rows, name, by) for name, by in split_by.items()}

    def term_of(name: str) -> DesignTerm:
        variable = rows.regressors[name]
        if variable.is_factor:
            return named[name]
        values, (low, high) = drawn[name].to_numpy(), ends[name].tolist()
        if not 1e-100 < high / 2 - low / 2 < 1e100:
            raise GpaError(f"The range of {variable.label} is too small or too large. Rescale it.")
        if variable in rows.variables.linear:
            is_flag = ((values == low) | (values == high)).all()
            scale = 0.0 if is_flag else float(values.std())
            return LineTerm(name, variable, low, high, scale or high - low)
        df = wishes.df.get(name, 0.0)
        intervals = max(usual, math.ceil(_PER_FREEDOM * df))
        whole = CurveGrid.of(variable, ends[name], values, intervals, max(most, intervals))
        if name not in split_by:
            return CurveTerm(name, variable, (whole.laid_on(values),), df=df)
        level = drawn[split_by[name].column].to_numpy()
        grids = tuple(
            whole.between(*own).laid_on(values[level == number])
            for number, own in enumerate(ends_by_level[name])
        )
        return CurveTerm(name, variable, grids, split_by[name], df)

    terms = list(in_parallel(term_of, [name for name in rows.regressors if name != rows.exposure]))
    for term in terms:
        if isinstance(term, CurveTerm) and term.grids[0].is_crushed:
            warn(
                f"{term.variable.label} has gaps so wide that a grid cannot follow the curve "
                "between them, and its band may be too narrow. Close the gaps with an expression, "
                "or leave out the far rows with where."
            )
    columns = np.sum([term.size for term in terms])
    limits.check(columns, limits.ADDITIVE_COLUMNS, "coefficients", "Lower df, or use fewer terms.")
    return Design(terms)


def _ends_by_level(rows: Rows, name: str, factor: FactorTerm) -> list[tuple[float, float]]:
    """The least and the greatest value of a column, in each level."""
    sums = {"min_x": f"min({name})", "max_x": f"max({name})"}
    level = {"level": write_sql.level_number(factor.column, factor.levels)}
    table = summed(rows, Request(sums, level, step="Surveying levels"))
    return table.sort("level").select(list(sums)).rows()
