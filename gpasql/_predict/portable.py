"""A prediction as one expression that SQLite, PostgreSQL, Spark SQL and DuckDB all run.

They share no lists, tables or names for values. So a curve is a nest of CASE, which narrows its
grid until one piece is left, and that piece is a polynomial in the warped x. Times are in seconds.
"""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from gpasql._core import limits, write_sql
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.errors import GpaError
from gpasql._core.gaps import filled
from gpasql._core.variables import Variable
from gpasql._predict.stencil import LAST_DIGITS, NO_WEIGHT, SAME_VALUE, WHOLE_TURN, Interpolant
from gpasql._smooth.beyond import end_rises

_NULL = "NULL"
# Each CASE has up to so many. Fewer would nest deeper, which Spark is slow to parse.
_BRANCHES = 12
_REMEDY = "Fit fewer groups, or a coarser grid such as grid=2000; or score in DuckDB."
#: Words that one of the databases reserves, or that would call a function if they were not quoted.
_RESERVED = re.compile(
    r"add|all|alter|analy[sz]e|and|anti|any|array|as|asc|asof|asymmetric|at|authorization|autoincrement"
    r"|between|binary|both|by|case|cast|check|collate|collation|column|commit|concurrently|constraint"
    r"|create|cross|current_\w+|default|deferrable|delete|desc|describe|distinct|do|drop|else|end|escape"
    r"|except|exists|false|fetch|for|foreign|freeze|from|full|glob|grant|group|having|ilike|in|index"
    r"|initially|inner|insert|intersect|into|is|isnull|join|lambda|lateral|leading|left|like|limit"
    r"|localtime|localtimestamp|natural|not|nothing|notnull|null|offset|on|only|or|order|outer|overlaps"
    r"|pivot|placing|positional|primary|qualify|raise|references|returning|right|select|semi"
    r"|session_user|set|show|similar|some|summarize|symmetric|table|tablesample|then|to|trailing"
    r"|transaction|true|union|unique|unpivot|update|user|using|values|variadic|verbose|when|where"
    r"|window|with",
    re.IGNORECASE,
)


def expression(variables: Sequence[Variable], body: str, outside: str) -> str:
    """`body`, which must bind tightly, under a comment that says which columns it reads."""
    limits.check(len(body), limits.PORTABLE_CHARACTERS, "characters of portable SQL", _REMEDY)
    lines = ["A model exported by gpasql, as one expression. It reads these columns:"]
    lines += [f"  {commented(variable.label)}{_unit(variable)}" for variable in variables]
    if any(column(variable).startswith('"') for variable in variables):
        lines.append("Spark needs ANSI mode, and spark.sql.ansi.doubleQuotedIdentifiers=true.")
    if outside == "error":
        lines.append("Beyond the fitted range it is NULL, since no error is portable.")
    return "".join(f"-- {line}\n" for line in lines) + f"{body}\n"


def commented(label: str) -> str:
    """A user's text, such that it can neither end a comment, nor be expanded by Spark."""
    return json.dumps(label).replace("$", "\\u0024")


def _unit(variable: Variable) -> str:
    if variable.is_sql:
        return ", an expression that is copied as it was written"
    if variable.kind in ("timestamp", "timestamptz", "date"):
        return ", in seconds since 1970"
    return {"time": ", in seconds since midnight", "duration": ", in seconds"}.get(
        variable.kind, ""
    )


def column(variable: Variable) -> str:
    """By default Spark reads double quotes as text, so a name has them only if it must."""
    if variable.is_sql:
        return f"({variable.label}\n)" if "--" in variable.label else f"({variable.label})"
    is_plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", variable.label)
    if is_plain and not _RESERVED.fullmatch(variable.label):
        return variable.label
    return write_sql.identifier(variable.label)


def number(value: float) -> str:
    return _NULL if math.isnan(value) else write_sql.double(value)


def unit_of(variable: Variable) -> float:
    """How many of the model's own units make one of the column's."""
    return 1e6 if variable.is_time else 1.0


def is_finite(variable: Variable) -> str:
    return f"abs({column(variable)} * 1e0) < 1e308"


def bracketed(sql: str) -> str:
    """Spark would read to the end of real brackets before it knew what they were."""
    return f"CASE WHEN 1 = 1 THEN {sql} END"


def less(sql: str, value: float) -> str:
    return f"({sql} {'-' if value >= 0 else '+'} {number(abs(value))})"


def by_key(variables: Sequence[Variable], keys: Sequence[pl.Series], values: Sequence[str]) -> str:
    """Each combination of keys' own value, and NULL for any other."""
    if not variables:
        return values[0]
    tests = [_equals(variable, key) for variable, key in zip(variables, keys, strict=True)]
    cases = (
        f"WHEN {' AND '.join(test)} THEN {value}"
        for *test, value in zip(*tests, values, strict=True)
    )
    return "CASE " + "\n".join(cases) + " END"


def _equals(variable: Variable, keys: pl.Series) -> list[str]:
    name = column(variable)
    if keys.dtype.is_temporal():
        whole = keys.cast(pl.Datetime("us")) if keys.dtype == pl.Date else keys
        per_second = {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(whole.dtype, "time_unit", "ns")]
        keys = whole.to_physical() / per_second
    if keys.dtype == pl.Float32:  # it must equal a column of either precision
        spellings = zip(keys, keys.cast(pl.String), strict=True)
        return [
            f"{name} IS NULL"
            if key is None
            else f"{name} IN ({number(key)}, {number(float(text))})"
            for key, text in spellings
        ]
    return [f"{name} IS NULL" if key is None else f"{name} = {_literal(key)}" for key in keys]


def _literal(key: Any) -> str:
    if isinstance(key, bool):
        return "TRUE" if key else "FALSE"
    if isinstance(key, float):
        return number(key) if math.isfinite(key) else _NULL
    if not isinstance(key, str):
        return str(key)
    # Spark takes a backslash for an escape, and expands ${...}. Two backslashes start with one in
    # all.
    parts = [part for part in re.split(r"(\\|(?<=\$)(?={))", key) if part] or [""]
    texts = (
        r"substr('\\', 1, 1)" if p == "\\" else "'" + p.replace("'", "''") + "'" for p in parts
    )
    return " || ".join(texts) if len(parts) == 1 else f"({' || '.join(texts)})"


class _Piece(NamedTuple):
    #: Where it starts, in intervals of the grid; and its value from there to the next piece.
    start: float
    sql: str


def curves(interpolant: Interpolant, with_masses: bool = True) -> str:
    """The estimate of a model of one covariate, or of an additive model's term."""
    variables = interpolant.variables
    if len(variables.x) > 1:
        raise GpaError(
            "Portable SQL serves a curve of one covariate, or an additive model. Score a surface "
            "in DuckDB, with the usual export."
        )
    points = sum(curve.points for curve in interpolant.curves)
    limits.check(points, limits.PORTABLE_POINTS, "grid points in portable SQL", _REMEDY)
    each = [_OneCurve(interpolant, curve, with_masses).sql() for curve in interpolant.curves]
    return by_key(variables.by, interpolant.keys, each)


@dataclass(frozen=True)
class _OneCurve:
    interpolant: Interpolant
    curve: Curve
    with_masses: bool

    def sql(self) -> str:
        (variable,), outside = self.interpolant.variables.x, self.interpolant.outside
        inside = self._searched(self._pieces())
        if not variable.period:
            low, high = self.curve.low[0] / self._unit, self.curve.high[0] / self._unit
            if variable.is_decimal or variable.is_time:  # an end may come back a digit off
                low, high = low - abs(low) * LAST_DIGITS, high + abs(high) * LAST_DIGITS
            below, above = (self._beyond(end) for end in (0, -1))
            inside = (
                f"CASE WHEN {self._x} < {number(low)} THEN {below} "
                f"WHEN {self._x} > {number(high)} THEN {above} ELSE\n{inside} END"
            )
        value = f"coalesce({inside}, 0e0)" if outside == "zero" else inside
        return f"CASE WHEN {is_finite(variable)} THEN {value} END"

    @property
    def _unit(self) -> float:
        return unit_of(self.interpolant.variables.x[0])

    @property
    def _x(self) -> str:
        """In one cycle, if it has a period."""
        (variable,) = self.interpolant.variables.x
        if not variable.period:
            return column(variable)
        start, period = variable.cycle[0] / self._unit, variable.period / self._unit
        turns = f"floor({less(column(variable), start)} / {number(period)} + {WHOLE_TURN})"
        return f"({column(variable)} - {turns} * {number(period)})"

    @property
    def _values(self) -> Floats:
        values = self.curve.values["estimate"]
        return filled(values) if self.interpolant.outside == "nearest" else values

    def _warped(self, place: float) -> float:
        first, last = self.curve.warp(0)(np.array([self.curve.low[0], self.curve.high[0]]))
        return float(first + (last - first) * place / self.curve.intervals[0])

    def _pieces(self) -> list[_Piece]:
        """They start where the stencil changes, and beside each value that stands alone."""
        values, order, intervals = self._values, self.interpolant.order, self.curve.intervals[0]
        starts = np.arange(0, intervals, 1 if order % 2 else 0.5)
        # A grid point beside a gap keeps its value, as does a point mass.
        near_gap = np.convolve(np.isnan(values), np.ones(2 * order + 1))[order:-order] > 0
        alone = [(j, NO_WEIGHT, values[j]) for j in np.flatnonzero(near_gap & ~np.isnan(values))]
        if self.with_masses and len(self.curve.masses.x):
            along = self.curve.warp(0)(self.curve.masses.x) - self._warped(0)
            places = along * intervals / (self._warped(intervals) - self._warped(0))
            alone += [
                (t, SAME_VALUE, y) for t, y in zip(places, self.curve.masses.estimate, strict=True)
            ]
        middle, reach, own = np.array(alone, np.float64).reshape(-1, 3).T
        edges = np.unique(
            np.clip([*starts, *(middle - reach), *(middle + reach), intervals], 0, intervals)
        )

        pieces: list[_Piece] = []
        for start, within in zip(edges[:-1], (edges[:-1] + edges[1:]) / 2, strict=True):
            holding = own[np.abs(within - middle) < reach]
            sql = number(holding[-1]) if len(holding) else self._polynomial(values, within)
            if not pieces or pieces[-1].sql != sql:
                pieces.append(_Piece(start, sql))
        return pieces

    def _polynomial(self, values: Floats, place: float) -> str:
        """Through the grid points nearest to a place, in Newton's form."""
        order, intervals = self.interpolant.order, self.curve.intervals[0]
        first = int(np.clip(np.floor(place - (order - 1) / 2), 0, intervals - order))
        nearest = values[first : first + order + 1]
        if np.isnan(nearest).any():
            return _NULL
        warp = self.curve.warp(0)
        if warp.scale:
            t, unit = self._asinh(self._warped(place) < 0), 1.0
        else:
            t, unit = self._x, self._unit
        width = (self._warped(intervals) - self._warped(0)) / intervals / unit
        sql = ""
        for k in range(order, -1, -1):
            coefficient = number(np.diff(nearest, k)[0] / math.factorial(k) / width**k)
            rest = f"({sql})" if k < order - 1 else sql
            sql = (
                f"{coefficient} + {less(t, self._warped(first + k) / unit)} * {rest}"
                if sql
                else coefficient
            )
        return sql

    def _asinh(self, is_negative: bool) -> str:
        """Some databases lose its digits far below 0."""
        centre, scale = (value / self._unit for value in self.curve.warp(0))
        if is_negative:
            return f"-asinh({less(self._x, centre)} / {number(-scale)})"
        return f"asinh({less(self._x, centre)} / {number(scale)})"

    def _searched(self, pieces: list[_Piece]) -> str:
        if len(pieces) == 1:
            return pieces[0].sql
        size, cases = math.ceil(len(pieces) / _BRANCHES), []
        for first in range(0, len(pieces), size):
            value = self._searched(pieces[first : first + size])
            if following := pieces[first + size :]:
                edge = self.curve.warp(0).inverse(np.array(self._warped(following[0].start)))
                cases.append(f"WHEN {self._x} < {number(float(edge) / self._unit)} THEN {value}")
        return "CASE " + "\n".join([*cases, f"ELSE {value} END"])

    def _beyond(self, end: int) -> str:
        """Below the grid for 0, and above it for -1."""
        interpolant, value, x = self.interpolant, self._values[end], self.curve.axes()[0]
        if interpolant.outside == "nearest":
            masses = self.curve.masses
            at_end = masses.estimate[masses.x == x[end]] if self.with_masses else np.empty(0)
            return number(at_end[0] if len(at_end) else value)
        if interpolant.outside != "linear" or math.isnan(value):
            return _NULL
        outward = x[0] - x[1] if end == 0 else x[-1] - x[-2]
        slope = end_rises(self.curve, "estimate", interpolant.degree)[end] / outward * self._unit
        line = f"{number(value)} + {less(self._x, x[end] / self._unit)} * {number(slope)}"
        if not interpolant.y_range.is_nonnegative:
            return line
        most = f" WHEN {line} > 1 THEN 1e0" if interpolant.y_range.is_rate else ""
        return f"CASE WHEN {line} < 0 THEN 0e0{most} ELSE {line} END"
