"""Lays out an additive model's terms: each factor's levels, and each curve's grid."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from gpasql._additive.terms import CurveTerm, DesignTerm, FactorTerm, LineTerm, OneLevel
from gpasql._core import limits
from gpasql._core.arrays import Floats
from gpasql._core.curve import natural
from gpasql._core.errors import GpaError, warn
from gpasql._core.threads import in_parallel
from gpasql._engine.rows import Rows
from gpasql._scan.factor_levels import check_references, listed_levels, with_reference_first

# A curve has this many intervals for each fifth root of the rows, within these numbers. Many curves
# share a budget, since the covariance grows as the square of all their nodes.
_PER_ROOT, _FEWEST_INTERVALS, _MOST_INTERVALS, _SHARED_INTERVALS = 5, 32, 128, 800
# A curve whose degrees of freedom are given has at least this many intervals for each.
_PER_FREEDOM = 4


@dataclass(frozen=True)
class Wishes:
    """What the user has asked of single terms, by their columns: z1, z2, ..."""

    #: The factor whose levels each get a curve.
    by: Mapping[str, str]
    df: Mapping[str, float]
    reference: Mapping[str, Any]


def laid_out(
    rows: Rows, wishes: Wishes, usable: int, ends: dict[str, Floats], drawn: pl.DataFrame
) -> list[DesignTerm]:
    factors = _factors(rows, wishes)
    curves = [name for name in rows.numeric if rows.regressors[name] in rows.variables.terms]
    count = sum(factors[wishes.by[name]].size if name in wishes.by else 1 for name in curves)
    remedy = "Merge some levels of the factor in by, or use gpasql.fit with by."
    limits.check(count, limits.CURVES_OF_LEVELS, "curves, with one for each level", remedy)
    shared = _SHARED_INTERVALS / max(count, 1)
    wanted = min(_PER_ROOT * usable**0.2, _MOST_INTERVALS, shared)
    usual, most = int(max(wanted, _FEWEST_INTERVALS)), int(2 * min(shared, _MOST_INTERVALS))

    def terms_of(name: str) -> list[DesignTerm]:
        variable = rows.regressors[name]
        if variable.is_factor:
            return [factors[name]]
        values, (low, high) = drawn[name].to_numpy(), ends[name].tolist()
        if not 1e-100 < high / 2 - low / 2 < 1e100:
            raise GpaError(f"The range of {variable.label} is too small or too large. Rescale it.")
        if variable in rows.variables.linear:
            scale = float(values.std() or high - low)
            return [LineTerm(name, variable, float(values.mean()), scale, (low, high))]
        df = wishes.df.get(name, 0.0)
        intervals = max(usual, math.ceil(_PER_FREEDOM * df))
        curve = CurveTerm.of(name, variable, ends[name], values, intervals, max(most, intervals))
        curve = replace(curve, df=df)
        if name not in wishes.by:
            return [curve]
        factor = factors[wishes.by[name]]
        return [replace(curve, within=OneLevel(factor, k)) for k in range(factor.size)]

    names = [name for name in rows.regressors if name != rows.exposure]
    terms = list(itertools.chain.from_iterable(in_parallel(terms_of, names)))
    for label in dict.fromkeys(
        t.variable.label for t in terms if isinstance(t, CurveTerm) and t.is_crushed
    ):
        warn(
            f"{label} has gaps so wide that a grid cannot follow the curve between "
            "them, and its band may be too narrow. Close the gaps with an expression, or "
            "leave out the far rows with where."
        )
    columns = np.sum([term.size for term in terms])
    limits.check(columns, limits.ADDITIVE_COLUMNS, "coefficients", "Lower df, or use fewer terms.")
    return terms


def _factors(rows: Rows, wishes: Wishes) -> dict[str, FactorTerm]:
    check_references(rows, wishes.reference)
    remedy, factors = "Merge rare levels, or leave the factor out.", {}
    for levels in listed_levels(rows, limits.ADDITIVE_LEVELS, remedy):
        name, variable = levels.name, rows.regressors[levels.name]
        if len(levels) == 1:
            raise GpaError(f"The covariate {variable.label!r} is constant. Leave it out.")
        in_order = pl.Series(name, sorted(levels, key=lambda level: (natural(level), level)))
        in_order = with_reference_first(in_order, variable, wishes.reference)
        factors[name] = FactorTerm(name, variable, in_order)
    return factors
