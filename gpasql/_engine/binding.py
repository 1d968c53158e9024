"""Matches variables to a source's columns and types, before any row is read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self, cast

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from gpasql._core import keys, limits
from gpasql._core.errors import GpaError, warn
from gpasql._core.variables import (
    DATES,
    TIMES,
    WHOLE,
    Kind,
    Variable,
    Variables,
    find_column,
    mentions,
    numbered,
)
from gpasql._core.write_sql import BINARY, TYPES, identifier, measure, string
from gpasql._io import database
from gpasql._io.arrow import declared_order, microseconds_name
from gpasql._io.database import Relation, explained

_SIGNED = ("tinyint", "smallint", "integer", "bigint", "hugeint")
_KINDS: dict[str, Kind] = {
    **dict.fromkeys((*_SIGNED, "utinyint", "usmallint", "uinteger"), "integer"),
    **dict.fromkeys(("ubigint", "uhugeint"), "unsigned"),
    **dict.fromkeys(("float", "double", "decimal"), "number"),
    **dict.fromkeys(("varchar", "enum", "uuid"), "text"),
    **dict.fromkeys(("timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"), "timestamp"),
    **dict.fromkeys(("timestamp with time zone", "timestamptz_ns"), "timestamptz"),
    "boolean": "boolean",
    "date": "date",
    "interval": "duration",
    **dict.fromkeys(("time", "time_ns"), "time"),
}
_NUMERIC = ("number", "integer", "unsigned", "boolean")
_LABELS = ("by", "controls", "terms", "cluster")
_DOUBLE_DIGITS = 15
_ALLOWED = {
    "x": (*_NUMERIC, *TIMES),
    "y": (*_NUMERIC, "duration"),
    "weights": (*_NUMERIC, "duration"),
    "counts": _NUMERIC,
    "sd": (*_NUMERIC, "duration"),
    "by": tuple(kind for kind in TYPES if kind != "time"),
    "controls": (*_NUMERIC, "duration", "text"),
    "terms": (*_NUMERIC, *TIMES, "text"),
    "cluster": tuple(TYPES),
}


@dataclass(frozen=True)
class View:
    """A set of columns to bind to. `names` are the user's, before DuckDB makes them unique."""

    place: str
    names: Sequence[str]
    relation: Relation
    #: Arrow's types of the first columns, if known, and the columns that are not read at all.
    schema: pa.Schema | None = None
    unread: Sequence[str] = ()

    @classmethod
    def of_stream(
        cls, place: str, relation: Relation, schema: pa.Schema, unread: Sequence[str]
    ) -> Self:
        """A stream's relation may have further columns, for durations."""
        return cls(
            place, [*schema.names, *relation.columns[len(schema) :]], relation, schema, unread
        )


@dataclass(frozen=True)
class Binding:
    """Variables with their kinds, and the SQL for each under the name that queries use."""

    variables: Variables
    columns: dict[str, str]
    where: str | None
    #: By column, the SQL type that all files are read as, where theirs differ.
    casts: Mapping[str, str] = field(default_factory=dict)
    #: By column, the order in which a factor's type declares its levels, if it does.
    declared: Mapping[str, Sequence[str]] = field(default_factory=dict)


def is_whole(sql_type: DuckDBPyType) -> bool:
    if sql_type.id == "decimal":
        return dict(sql_type.children)["scale"] == 0
    return _KINDS.get(sql_type.id) in WHOLE


def is_number(sql_type: DuckDBPyType) -> bool:
    return _KINDS.get(sql_type.id) in _NUMERIC


def group_names(count: int) -> list[str]:
    return [f"group{i + 1}" for i in range(count)]


def regressor_name(place: int) -> str:
    return f"z{place + 1}"


def regressor_names(count: int) -> list[str]:
    return list(map(regressor_name, range(count)))


def bind(variables: Variables, views: Sequence[View]) -> Binding:
    columns: dict[str, str] = {}
    declared: dict[str, Sequence[str]] = {}

    def bound(variable: Variable, role: str, alias: str) -> Variable:
        may_be_factor = variable in (*variables.controls, *variables.terms)
        variable, sql = _bind(variable, role, views)
        if may_be_factor and not variable.is_factor and _is_dictionary(variable, views[0]):
            variable = replace(variable, is_categorical=True)
        columns[alias] = _for_role(variable, sql, role, views)
        if may_be_factor and variable.is_factor:
            declared[alias] = _declared(variable, views[0])
        return variable

    def each(some: Sequence[Variable], role: str, aliases: Iterable[str]) -> tuple[Variable, ...]:
        return tuple(bound(v, role, alias) for v, alias in zip(some, aliases, strict=False))

    # Controls, terms and any exposure are numbered through.
    regressors = iter(regressor_names(len(variables.regressors)))
    variables = Variables(
        x=each(variables.x, "x", numbered("x", len(variables.x))),
        y=variables.y and bound(variables.y, "y", "y"),
        by=each(variables.by, "by", group_names(len(variables.by))),
        weights=variables.weights and bound(variables.weights, "weights", "w"),
        where=variables.where,
        controls=each(variables.controls, "controls", regressors),
        terms=each(variables.terms, "terms", regressors),
        linear=each(variables.linear, "terms", regressors),
        exposure=variables.exposure and bound(variables.exposure, "terms", next(regressors)),
        cluster=variables.cluster and bound(variables.cluster, "cluster", "cluster"),
        counts=variables.counts and bound(variables.counts, "counts", "copies"),
        sd=variables.sd and bound(variables.sd, "sd", "sd"),
    )
    numeric = sum(not variable.is_factor for variable in variables.controls)
    limits.check(numeric, limits.CONTROLS, "numeric controls", "Leave some out.")
    _warn_of_zones(variables, views[0])
    if variables.where is None:
        return Binding(variables, columns, None, declared=declared)
    condition = _expression(variables.where)
    for view in views:
        if _type_of(condition, view).id != "boolean":
            raise GpaError(f"where must be a condition, such as 'x > 0'; got {variables.where!r}.")
    return Binding(variables, columns, condition, declared=declared)


def _declared(variable: Variable, view: View) -> list[str]:
    sql_type = _look_up(variable, view)[2]
    if sql_type.id == "enum":
        return cast(list[str], dict(sql_type.children)["values"])
    fields = [c for c in view.schema or () if c.name == variable.label and not variable.is_sql]
    return declared_order(fields[0]) if fields else []


def _is_dictionary(variable: Variable, view: View) -> bool:
    """Whether a frame marks a column as categorical. Times of day cannot be keys."""
    columns = () if variable.is_sql or variable.kind == "time" else view.schema or ()
    return any(c.name == variable.label and pa.types.is_dictionary(c.type) for c in columns)


def _for_role(variable: Variable, sql: str, role: str, views: Sequence[View]) -> str:
    """The SQL for a variable's values in the form that its role needs."""
    is_key = role in ("by", "cluster") or (role in ("controls", "terms") and variable.is_factor)
    if variable.kind == "duration":
        exact = microseconds_name(variable.label)
        is_exact = not variable.is_sql and all(exact in view.names for view in views)
        sql = identifier(exact) if is_exact else measure(sql, variable)
        if role == "cluster":
            return f"CASE WHEN {sql} IS NOT NULL THEN hash({sql}) END"
        if not is_key:  # a covariate is in microseconds, and all else in seconds
            return sql if role in ("x", "terms") else f"{sql} / 1e6"
        sql = f"trunc({sql})"
    if not is_key:
        return measure(sql, variable)

    if role == "cluster":  # only its hash is needed, which text keeps whole
        key = f"{sql}::VARCHAR" if variable.is_decimal else keys.in_sql(sql, variable)
        is_float = variable.kind == "number" and not variable.is_decimal
        present = f"NOT isnan({key})" if is_float else f"{sql} IS NOT NULL"
        return f"CASE WHEN {present} THEN hash({key}) END"
    key = _unrounded(sql, variable) if variable.is_decimal else keys.in_sql(sql, variable)
    return key if role == "by" or variable.kind == "text" else f"{key}::VARCHAR{BINARY}"


def _unrounded(sql: str, variable: Variable) -> str:
    """A long decimal as a key, or an error if that could join it to another."""
    key = keys.in_sql(sql, variable, "TRY_CAST")
    is_rounded = f"{sql} IS NOT NULL AND {key} IS NULL"
    if variable.kind == "number":
        is_rounded = f"cast_to_type({key}::VARCHAR, {sql}) <> {sql}"
    message = f"{variable.label} has too many digits to be a key as a number. Cast it to VARCHAR"
    return f"(CASE WHEN {is_rounded} THEN error({string(message)}) ELSE {key} END)"


def _warn_of_zones(variables: Variables, view: View) -> None:
    for column in view.schema or ():
        zone = getattr(column.type, "tz", None)
        texts = [text for text in variables.expressions if mentions(text, column.name)]
        if zone not in (None, "UTC", "Etc/UTC", "+00:00") and not all(
            re.search(r"(?i)time ?zone", t) for t in texts
        ):
            warn(
                f"SQL sees {column.name!r} in UTC, not in its own zone. For local time, write "
                f"({identifier(column.name)} AT TIME ZONE '{zone}')."
            )


def _bind(variable: Variable, role: str, views: Sequence[View]) -> tuple[Variable, str]:
    in_views = [_look_up(variable, view) for view in views]
    label, sql, _ = in_views[0]
    kinds: dict[Kind, str] = {}
    is_decimal = False
    for view, (_, view_sql, sql_type) in zip(views, in_views, strict=True):
        if view_sql.casefold() != sql.casefold():
            raise GpaError(
                f"{view.place} has columns named like {label!r} in two cases. Rename one."
            )
        if sql_type.id == "null":
            continue
        kind = _KINDS.get(sql_type.id)
        if _is_long(sql_type):
            is_decimal = True
            if is_whole(sql_type) and role in _LABELS and sql_type.id == "decimal":
                kind = "integer"
        if kind == "time" and variable.is_categorical:
            raise GpaError(f"Times of day cannot be levels. Cast {label!r} to VARCHAR.")
        if kind is None or kind not in _ALLOWED["by" if variable.is_categorical else role]:
            wanted = {
                "x": "numbers or dates",
                **dict.fromkeys(("y", "weights", "counts", "sd"), "numbers"),
                "controls": "numbers or text",
                "terms": "numbers, times or text",
            }.get(role, "plain values")
            needer = "an additive model" if role == "terms" else role
            raise GpaError(
                f"{view.place} holds {sql_type} in {label!r}, and {needer} needs {wanted}. "
                "Choose another column, or convert it with an expression (gpasql.SQL, --x-sql, "
                "--y-sql)."
            )
        kinds.setdefault(kind, view.place)
    kind = _common(kinds, label, role)
    return replace(variable, label=label, kind=kind, is_decimal=is_decimal and kind != "text"), sql


def _is_long(sql_type: DuckDBPyType) -> bool:
    """Whether it has more digits than a double or a BIGINT holds."""
    if sql_type.id == "decimal":
        return bool(dict(sql_type.children)["precision"] > _DOUBLE_DIGITS)  # type: ignore[operator]
    return sql_type.id in ("hugeint", "uhugeint")


def _common(kinds: dict[Kind, str], label: str, role: str) -> Kind:
    """The kind that holds what every file has."""
    is_label = role in _LABELS
    if is_label and set(kinds) == set(WHOLE):  # as doubles, large ones would run together
        return "integer"
    if set(kinds) <= set(_NUMERIC):
        return next(iter(kinds)) if is_label and len(kinds) == 1 else "number"
    if is_label and "text" in kinds:
        return "text"
    if len(kinds) == 1:
        return next(iter(kinds))
    if set(kinds) <= set(DATES):
        return max(kinds, key=TIMES.index)
    places = " but ".join(f"{kind} values in {place}" for kind, place in kinds.items())
    raise GpaError(f"{label!r} holds {places}. Give it one type in every file.")


def _look_up(variable: Variable, view: View) -> tuple[str, str, DuckDBPyType]:
    """A variable's label as the source spells it, its SQL, and its type."""
    if variable.is_sql:
        sql = _expression(variable.label)
        return variable.label, sql, _type_of(sql, view)
    position = find_column(variable.label, [*view.names, *view.unread], view.place)
    relation = view.relation
    return view.names[position], identifier(relation.columns[position]), relation.types[position]


def _expression(text: str) -> str:
    """A user's expression in brackets. A syntax error would abort the caller's transaction."""
    sql = f"({text}\n)" if "--" in text else f"({text})"
    try:
        with database.private() as connection:
            statements = [connection.extract_statements(f"SELECT {s}") for s in (text, sql)]
    except duckdb.Error as error:
        raise explained(error, f"Cannot parse {text!r}", "Write one DuckDB expression.") from None
    if any(len(parsed) != 1 for parsed in statements):
        raise GpaError(f"Cannot parse {text!r}. Write one DuckDB expression.")
    return sql


def _type_of(sql: str, view: View) -> DuckDBPyType:
    try:
        types = view.relation.project(sql).types
    except duckdb.Error as error:
        what = f"{view.place} cannot supply {sql}"
        raise explained(error, what, "Check the names in the expression.") from None
    if len(types) != 1:
        raise GpaError(f"{sql} gives {len(types)} columns. Write an expression for one.")
    return types[0]
