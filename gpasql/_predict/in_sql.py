"""Prediction as DuckDB macros, in a script that needs no Python."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from gpasql._core import keys, write_sql
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.variables import Variable, numbered, unused
from gpasql._core.write_sql import identifier, string
from gpasql._predict.portable import commented
from gpasql._predict.stencil import CODE, OUTSIDE_MESSAGE, Paired, Predictor, Value, pair_by_pair

_AND, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(5)
# Searching a list is quick for a few groups. For more, a cast to ENUM is a hash lookup.
_FEW_GROUPS = 16


@dataclass(frozen=True)
class SqlTerm:
    """A piece of SQL, and how tightly it binds."""

    text: str
    binds: int = _ATOM
    #: The parts of a term that adds a whole number to another.
    offset: "tuple[SqlTerm, int] | None" = None

    def __str__(self) -> str:
        return self.text

    def _join(self, operator: str, other: Value, binds: int) -> "SqlTerm":
        # Floating-point arithmetic is not associative, so the right side keeps its brackets.
        return SqlTerm(f"{self._within(binds)} {operator} {_term(other)._within(binds + 1)}", binds)

    def _within(self, binds: int) -> str:
        return self.text if self.binds >= binds else f"({self.text})"

    def __add__(self, other: Value) -> "SqlTerm":
        total = self._join("+", other, _SUM)
        return replace(total, offset=(self, other)) if isinstance(other, int) else total

    def __radd__(self, other: Value) -> "SqlTerm":
        return _term(other) + self

    def __sub__(self, other: Value) -> "SqlTerm":
        return self._join("-", other, _SUM)

    def __rsub__(self, other: Value) -> "SqlTerm":
        return _term(other) - self

    def __mul__(self, other: Value) -> "SqlTerm":
        return self._join("*", other, _PRODUCT)

    def __rmul__(self, other: Value) -> "SqlTerm":
        return _term(other) * self

    def __abs__(self) -> "SqlTerm":
        return SqlTerm(f"abs({self})")

    def __and__(self, other: Value) -> "SqlTerm":
        return self._join("AND", other, _AND)

    def __ge__(self, other: Value) -> "SqlTerm":
        return self._join(">=", other, _COMPARISON)

    def __gt__(self, other: Value) -> "SqlTerm":
        return self._join(">", other, _COMPARISON)

    def __le__(self, other: Value) -> "SqlTerm":
        return self._join("<=", other, _COMPARISON)

    def __lt__(self, other: Value) -> "SqlTerm":
        return self._join("<", other, _COMPARISON)


def _term(value: SqlTerm | float) -> SqlTerm:
    if isinstance(value, SqlTerm):
        return value
    return SqlTerm(str(value) if isinstance(value, int) else write_sql.double(value))


@dataclass
class SqlAlgebra:
    """A missing value is NULL. Collects the named values and the arrays that a formula uses."""

    #: Each named value, and how many layers of names it rests on.
    names: dict[str, tuple[SqlTerm, int]] = field(default_factory=dict)
    arrays: dict[str, Floats] = field(default_factory=dict)

    def name(self, name: str, value: SqlTerm) -> SqlTerm:
        if value.text.isidentifier():
            return value
        words = set(re.findall(r"\w+", value.text))
        depth = max(
            (below + 1 for used, (_, below) in self.names.items() if used in words), default=0
        )
        name = unused(name, list(self.names))
        self.names[name] = value, depth
        return SqlTerm(name)

    def layers(self) -> list[dict[str, str]]:
        """The names in as few nested scopes as can be: each one doubles DuckDB's planning time."""
        layers: dict[int, dict[str, str]] = {}
        for name, (value, depth) in self.names.items():
            layers.setdefault(depth, {})[name] = value.text
        return list(layers.values())

    def floor(self, value: SqlTerm) -> SqlTerm:
        return SqlTerm(f"floor({value})::BIGINT")

    def fraction(self, value: SqlTerm) -> SqlTerm:
        return value - SqlTerm(f"floor({value})")

    def clip(self, value: SqlTerm, low: Value, high: Value) -> SqlTerm:
        return SqlTerm(f"least(greatest({value}, {_term(low)}), {_term(high)})")

    def greatest(self, values: Sequence[SqlTerm]) -> SqlTerm:
        return SqlTerm(f"greatest({', '.join(map(str, values))})") if values[1:] else values[0]

    def is_finite(self, value: SqlTerm) -> SqlTerm:
        return SqlTerm(f"isfinite({value})")

    def asinh(self, value: SqlTerm) -> SqlTerm:
        return SqlTerm(f"asinh({value})")

    def exp(self, value: SqlTerm) -> SqlTerm:
        return SqlTerm(f"exp({value})")

    def sqrt(self, value: SqlTerm) -> SqlTerm:
        return SqlTerm(f"sqrt({value})")

    def reciprocal(self, value: SqlTerm) -> SqlTerm:
        return _term(1.0)._join("/", value, _PRODUCT)

    def when(self, condition: SqlTerm, value: Value) -> SqlTerm:
        return SqlTerm(f"CASE WHEN {condition} THEN {_term(value)} END")

    def flag(self, condition: SqlTerm) -> SqlTerm:
        return SqlTerm(f"({condition})::BIGINT")

    def otherwise(self, value: SqlTerm, fallback: SqlTerm) -> SqlTerm:
        return SqlTerm(f"coalesce({value}, {fallback})")

    def required(self, value: SqlTerm, condition: SqlTerm) -> SqlTerm:
        return self.otherwise(
            value, self.when(condition, SqlTerm(f"error({string(OUTSIDE_MESSAGE)})"))
        )

    def take(self, name: str, array: Floats, index: SqlTerm) -> SqlTerm:
        self.arrays[name] = array
        # Lists count from one. Folding that into a constant saves an addition on every row.
        start, offset = index.offset or (index, 0)
        return SqlTerm(f"{name}s[{start + (offset + 1)}]")

    def over_pairs(self, name: str, table: Floats, entries: Sequence[Paired]) -> Value:
        return pair_by_pair(self, name, table, entries)

    def position(self, value: SqlTerm, known: pl.Series, variable: Variable) -> SqlTerm:
        if variable.is_timestamp:
            return self.position(_microseconds(value), known.dt.epoch("us"), CODE)
        given = self.name("given", value)
        if variable.kind == "duration":  # an interval, or a number of microseconds
            interval = f"epoch_us(TRY_CAST({given}::VARCHAR AS INTERVAL))"
            number = f"TRY_CAST({given}::VARCHAR AS BIGINT)"
            either = f"CASE WHEN typeof({given}) = 'INTERVAL' THEN {interval} ELSE {number} END"
            return self.position(SqlTerm(either), known, CODE)
        key = keys.in_sql(given.text, variable, "TRY_CAST" if variable.is_whole else "CAST")
        if len(known) <= _FEW_GROUPS or variable.kind == "number":
            position = f"list_position({keys.sql_list(known, variable)}, {key}) - 1"
        else:
            labels = known.cast(pl.String)
            blank = unused("null", labels.drop_nulls().to_list())  # ENUM cannot hold NULL
            members = ", ".join(map(string, labels.fill_null(blank)))
            text = f"nullif(({key})::VARCHAR, {string(blank)})"
            text = f"CASE WHEN {given} IS NULL THEN {string(blank)} ELSE {text} END"
            position = f"enum_code(TRY_CAST({text} AS ENUM({members})))::BIGINT"
        if variable.is_whole:  # 1.5 is not group 1
            return SqlTerm(
                f"CASE WHEN {key}::DOUBLE IS NOT DISTINCT FROM {given}::DOUBLE THEN {position} END"
            )
        return SqlTerm(position, _SUM)


def check_name(name: object) -> None:
    if not isinstance(name, str) or not name or "\0" in name:
        raise GpaError(
            f"The function's name must be some text, such as 'gpa_predict'; got {name!r}."
        )


def script(estimate: Predictor, se: Predictor, name: str, temporary: bool = False) -> str:
    """SQL that creates the macros `name` and `name_se`, and the table `name_grid` behind them."""
    check_name(name)
    variables = estimate.variables
    x, groups = numbered("x", len(variables.x)), numbered("by_group", len(variables.by))
    table = identifier(f"{name}_grid")
    arrays: dict[str, Floats] = {}

    def body(interpolant: Predictor) -> str:
        ops = SqlAlgebra()
        inputs = {f"at_{name}": name for name in (*x, *groups)}
        places = []
        for name, variable in zip(x, variables.x, strict=True):
            place = SqlTerm(f"at_{name}")
            if variable.is_time and not variable.is_date:
                place = ops.name("micros", SqlTerm(write_sql.measure(place.text, variable)))
            elif variable.is_time:
                place = ops.name("micros", SqlTerm(f"{_microseconds(place)}::DOUBLE"))
            else:
                inputs[place.text] += "::DOUBLE"
            places.append(place)
        result = interpolant.evaluate(ops, places, [SqlTerm(f"at_{name}") for name in groups])
        arrays.update(ops.arrays)
        # A lambda may not hold a subquery, so the arrays come in beside the arguments.
        inputs |= {f"{array}s": f"(SELECT {array}s FROM {table})" for array in ops.arrays}
        return _nested([inputs, *ops.layers()], result.text)

    scope = "TEMPORARY " if temporary else ""
    named = list(zip([*x, *groups], [*variables.x, *variables.by], strict=True))
    parameters = dict(named[place] for place in estimate.arguments)
    return (
        write_sql.render(
            "predict",
            TABLE=f"{scope}TABLE",
            MACRO=f"{scope}MACRO",
            table=table,
            name=identifier(name),
            se_name=identifier(f"{name}_se"),
            parameters=", ".join(parameters),
            columns="\n".join(f"--   {p}: {commented(v.label)}" for p, v in parameters.items()),
            estimate=body(estimate),
            se=body(se),
            arrays=[f"{write_sql.compact_doubles(array)} AS {n}s" for n, array in arrays.items()],
        )
        + "\n"
    )


def _nested(layers: list[dict[str, str]], result: str) -> str:
    """An expression inside one `invoke` for each layer of names, the first outermost."""
    lines = []
    for depth, layer in enumerate(layers, 1):
        lines.append(f"{'  ' * depth}invoke(lambda {', '.join(layer)}:")
    lines.append(f"{'  ' * (len(layers) + 1)}{result}")
    for depth, layer in reversed(list(enumerate(layers, 1))):
        lines += [f"{'  ' * depth}, /* {name} = */ {value}" for name, value in layer.items()]
        lines[-1] += ")"
    return "\n".join(lines)


def _microseconds(argument: SqlTerm) -> SqlTerm:
    """A date or time of any type. One with no zone is UTC, whatever the session's zone."""
    zoned = f"typeof({argument}) IN ('TIMESTAMP WITH TIME ZONE', 'TIMESTAMPTZ_NS')"
    return SqlTerm(
        f"CASE WHEN {zoned} THEN epoch_us({argument}::TIMESTAMPTZ) "
        f"ELSE epoch_us({argument}::TIMESTAMP) END"
    )
