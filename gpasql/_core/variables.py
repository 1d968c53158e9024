"""What a fit reads: the columns or expressions, and the kind of value in each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal, Self, get_args

import polars as pl

from gpasql._core import limits
from gpasql._core.errors import GpaError, listing, suggestion

Kind = Literal[
    "number",
    "integer",
    "unsigned",
    "boolean",
    "text",
    "date",
    "timestamp",
    "timestamptz",
    "duration",
    "time",
]
WHOLE = ("integer", "unsigned")
DATES = ("date", "timestamp", "timestamptz")
#: The kinds that are measured in microseconds: since 1970, in length, or since midnight.
TIMES = (*DATES, "duration", "time")
_FIRST_MONDAY = 4 * 86400e6


@dataclass(frozen=True)
class SQL:
    """A DuckDB expression, for use wherever a column name is expected: `SQL("ln(price)")`.

    It sees times in UTC. A saved model keeps it only as a label, and never runs it.

    Args:
        text: One expression over the source's columns.
    """

    text: str


Term = str | SQL
Terms = Term | Sequence[Term]


@dataclass(frozen=True)
class Variable:
    """A column or an expression. Its kind is known once it has been bound to a source."""

    label: str
    is_sql: bool = False
    kind: Kind = "number"
    #: The length after which a covariate wraps around, in its own units; 0 if it does not.
    period: float = 0.0
    #: Whether its values are levels, although they are numbers or times.
    is_categorical: bool = False
    #: Whether it holds decimals so long that engines differ in the last digit of their doubles.
    is_decimal: bool = False

    @property
    def cycle(self) -> tuple[float, float]:
        """The one period that stands for all. That of a date starts on a Monday at midnight."""
        start = _FIRST_MONDAY if self.is_date else 0.0
        return start, start + self.period

    @property
    def is_time(self) -> bool:
        return self.kind in TIMES

    @property
    def is_date(self) -> bool:
        return self.kind in DATES

    @property
    def is_timestamp(self) -> bool:
        return self.kind in DATES[1:]

    @property
    def is_factor(self) -> bool:
        """Whether, as a control, it has a fixed effect for each of its values."""
        return self.is_categorical or self.kind in ("text", "boolean")

    @property
    def is_whole(self) -> bool:
        return self.kind in WHOLE

    @classmethod
    def of(cls, term: object, role: str) -> Self:
        text = term.text if isinstance(term, SQL) else term
        if not isinstance(text, str):
            raise GpaError(
                f"{role} must be a column name or gpasql.SQL('...'), not {type(text).__name__}."
            )
        return cls(text, isinstance(term, SQL))

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        if saved["kind"] not in get_args(Kind):
            raise ValueError(f"unknown kind {saved['kind']!r}")
        return cls(
            str(saved["label"]),
            bool(saved["is_sql"]),
            saved["kind"],
            float(saved.get("period", 0)),
            bool(saved.get("is_categorical")),
            bool(saved.get("is_decimal")),
        )


@dataclass(frozen=True)
class Variables:
    """The variables of a fit, by role. Predicting needs no y."""

    x: tuple[Variable, ...]
    y: Variable | None = None
    by: tuple[Variable, ...] = ()
    weights: Variable | None = None
    where: str | None = None
    controls: tuple[Variable, ...] = ()
    cluster: Variable | None = None
    #: How many rows each stands for, and their sample standard deviation of y about its y.
    counts: Variable | None = None
    sd: Variable | None = None
    #: Further columns to read if a source has them.
    also: tuple[str, ...] = ()
    #: An additive model has these in place of x: its curves and factors, and its straight lines.
    terms: tuple[Variable, ...] = ()
    linear: tuple[Variable, ...] = ()
    exposure: Variable | None = None

    @classmethod
    def of(
        cls,
        x: Terms,
        y: Term,
        by: Terms | None = None,
        weights: Term | None = None,
        where: Term | None = None,
        controls: Terms | None = None,
        cluster: Term | None = None,
        counts: Term | None = None,
        sd: Term | None = None,
    ) -> Self:
        """Check the arguments that name variables."""
        covariates = several(x, "x")
        if not covariates:
            raise GpaError("x is empty. Name at least one covariate.")
        limits.check(len(covariates), limits.COVARIATES, "covariates", "Leave some out.")
        if sd is not None and counts is None:
            raise GpaError("sd applies to rows that each stand for several. Give counts too.")
        return cls(
            covariates,
            Variable.of(y, "y"),
            () if by is None else several(by, "by"),
            None if weights is None else Variable.of(weights, "weights"),
            None if where is None else Variable.of(where, "where").label,
            () if controls is None else several(controls, "controls"),
            None if cluster is None else Variable.of(cluster, "cluster"),
            None if counts is None else Variable.of(counts, "counts"),
            None if sd is None else Variable.of(sd, "sd"),
        )

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        def optional(role: str) -> Variable | None:
            return Variable.from_json(saved[role]) if saved.get(role) else None

        return cls(
            tuple(map(Variable.from_json, saved["x"])),
            Variable.from_json(saved["y"]),
            tuple(map(Variable.from_json, saved["by"])),
            optional("weights"),
            saved["where"],
            tuple(map(Variable.from_json, saved.get("controls", ()))),
            optional("cluster"),
            optional("counts"),
            optional("sd"),
        )

    def as_json(self) -> dict[str, Any]:
        """An additive model saves its terms as x, and its exposure beside them."""
        roles = asdict(self)
        return {role: roles[role] for role in roles if role not in ("terms", "linear", "exposure")}

    @property
    def regressors(self) -> tuple[Variable, ...]:
        """Those that get coefficients, and any exposure. Each may hold numbers or levels."""
        return (*self.controls, *self.terms, *self.linear, *filter(None, [self.exposure]))

    @property
    def measures(self) -> tuple[Variable, ...]:
        """The variables that must hold numbers or times."""
        return (*self.x, *filter(None, (self.y, self.weights)))

    @property
    def all(self) -> tuple[Variable, ...]:
        single = filter(None, [self.cluster, self.counts, self.sd])
        return (*self.measures, *self.by, *self.regressors, *single)

    @property
    def expressions(self) -> list[str]:
        texts = [variable.label for variable in self.all if variable.is_sql]
        return [*texts, self.where] if self.where else texts

    def uses(self, column: str) -> bool:
        """Whether a column is named, or may be by an expression. No other is ever looked at."""
        named = (variable.label for variable in self.all if not variable.is_sql)
        is_named = column.casefold() in map(str.casefold, (*named, *self.also))
        return is_named or any(mentions(text, column) for text in self.expressions)

    @property
    def response(self) -> str:
        """The label of y."""
        return self.y.label if self.y else ""

    def differences(self, other: Self) -> str:
        """In words, what keeps two fits from being about the same thing. Empty if nothing."""
        mine, theirs = self._described(), other._described()
        return "; ".join(
            f"{role} is {mine[role]} in one and {theirs[role]} in the other"
            for role in mine
            if mine[role] != theirs[role]
        )

    def _described(self) -> dict[str, str]:
        def words(*variables: Variable | None) -> str:
            # Column names are matched without regard to case; an expression may hold strings.
            each = [
                f"{v.label if v.is_sql else v.label.lower()!r} ({v.kind})" for v in variables if v
            ]
            return ", ".join(each) or "not set"

        return {
            "x": words(*self.x),
            "period": ", ".join(f"{v.period:.15g}" for v in self.x if v.period) or "not set",
            "y": words(self.y),
            # Sketches up to version 3 took durations that were groups for integers.
            "by": words(*self.by).replace("(duration)", "(integer)"),
            "weights": words(self.weights),
            "controls": words(*self.controls),
            "cluster": words(self.cluster),
            "where": repr(self.where) if self.where else "not set",
        }


def mentions(sql: str, column: str) -> bool:
    name = re.escape(column.casefold().replace('"', '""'))
    return re.search(rf"(?<!\w){name}(?!\w)|columns\s*\(", sql.casefold()) is not None


def several(terms: object, role: str, remedy: str = "Name each one once.") -> tuple[Variable, ...]:
    """One term or a list of them, as variables."""
    items = terms if isinstance(terms, list | tuple) else [terms]
    variables = tuple(Variable.of(term, role) for term in items)
    if len(set(variables)) < len(variables):
        raise GpaError(f"{role} names the same column twice. {remedy}")
    return variables


def place_among(term: object, variables: Sequence[Variable], option: str, role: str) -> int:
    """The position of the variable that an option names. A plain name may stand for SQL."""
    label, labels = Variable.of(term, option).label, [variable.label for variable in variables]
    folded = [
        variable.label if variable.is_sql else variable.label.casefold() for variable in variables
    ]
    if label not in labels and label.casefold() not in folded:
        among = f"has only {listing(labels)}" if labels else "is empty"
        raise GpaError(f"{option} names {label!r}, and {role} {among}. Add it to {role}.")
    return labels.index(label) if label in labels else folded.index(label.casefold())


def by_place(
    given: object, variables: Sequence[Variable], option: str, role: str, example: str
) -> dict[int, Any]:
    """An option that maps some variables to values, by their positions."""
    if given is not None and not isinstance(given, Mapping):
        raise GpaError(f"{option} must name its columns, as in {example}; got {given!r}.")
    return {place_among(k, variables, option, role): v for k, v in (given or {}).items()}


def as_factors(
    variables: Sequence[Variable], factors: Terms | None, role: str
) -> tuple[Variable, ...]:
    """The same variables, of which those in `factors` hold levels."""
    named = [] if factors is None else factors if isinstance(factors, list | tuple) else [factors]
    places = {place_among(term, variables, "factors", role) for term in named}
    return tuple(replace(v, is_categorical=k in places) for k, v in enumerate(variables))


def find_column(name: str, columns: Sequence[str], place: str) -> int:
    """The position of a column. An exact match wins; otherwise case is ignored."""
    if name in columns:
        matches = [i for i, column in enumerate(columns) if column == name]
    else:
        matches = [i for i, column in enumerate(columns) if column.casefold() == name.casefold()]
    if len(matches) > 1:
        raise GpaError(
            f"{place} has {len(matches)} columns that match {name!r}. "
            "Give the exact spelling, or rename one of them."
        )
    if not matches and all(part.strip() in columns for part in name.split(",")) and "," in name:
        raise GpaError(f"{name!r} names several columns. Repeat the flag for each, or pass a list.")
    if not matches:
        raise GpaError(
            f"{place} has no column {name!r}.{suggestion(name, columns)} "
            f"Its columns are: {listing(columns, 20)}."
        )
    return matches[0]


def literal_column(name: str) -> pl.Expr:
    """A Polars column by its name, even one that `pl.col` would take for a pattern."""
    if name == "*" or (name.startswith("^") and name.endswith("$")):
        return pl.col(f"^{pl.escape_regex(name)}$")
    return pl.col(name)


def numbered(prefix: str, count: int) -> list[str]:
    """Column names for one or more of a thing: `x`, or `x1`, `x2`."""
    return [prefix] if count == 1 else [f"{prefix}{i + 1}" for i in range(count)]


def unused(name: str, taken: Sequence[str]) -> str:
    """The name itself or, if it is taken, the name with the first free suffix."""
    folded = {column.casefold() for column in taken}
    options = (f"{name}_{i}" if i else name for i in range(len(taken) + 1))
    return next(option for option in options if option.casefold() not in folded)
