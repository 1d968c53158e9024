"""`gpasql.additive`: its arguments, and from those the rows that it reads."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._additive.terms.links import LINKS
from gpasql._core import limits
from gpasql._core.errors import GpaError
from gpasql._core.options import OUTSIDE, Length, choice, period_of
from gpasql._core.variables import (
    Term,
    Terms,
    Variable,
    Variables,
    as_factors,
    by_place,
    place_among,
    several,
)
from gpasql._engine.binding import regressor_name
from gpasql._engine.rows import open_rows
from gpasql._io.database import Connection

_ONCE = (
    "Name it once. For both a trend and a season of t, name the second as an expression: "
    'x=["t", SQL("(t)")] and period={SQL("(t)"): "1y"}, or --x t --x-sql "(t)" --period "(t)=1y".'
)


def additive(
    source: Any,
    x: Terms,
    y: Term,
    *,
    linear: Terms | None = None,
    link: str = "identity",
    exposure: Term | None = None,
    period: Mapping[Term, Length] | None = None,
    by: Term | Mapping[Term, Term] | None = None,
    df: Mapping[Term, float] | None = None,
    factors: Terms | None = None,
    reference: Mapping[Term, Any] | None = None,
    weights: Term | None = None,
    counts: Term | None = None,
    sd: Term | None = None,
    where: Term | None = None,
    cluster: Term | None = None,
    outside: str = "null",
    connection: Connection | None = None,
    client: Any = None,
) -> AdditiveModel:
    """Fit g(E y) as a sum of curves, levels and lines. Each curve picks its scale and smoothness.

    Args:
        source: As for `gpasql.fit`, like `weights`, `counts`, `sd`, `where`, `cluster`, `outside`,
            `connection` and `client`.
        x: Columns or expressions: a curve for each number or time, up to 20, and an effect for
            each level of any text or boolean.
        y: The response.
        linear: Further numbers or times, each held to a straight line.
        link: "identity"; "logit", for a y from 0 to 1; or "log", for one that is never negative.
        exposure: With "log", the time or size that each y was counted over. The model is then of
            the rate per unit of it.
        period: For any curves that wrap around, their periods by name, such as {"hour": 24}.
        by: For any curves, a factor whose levels each get their own: {"hour": "workday"}. A bare
            name serves for every curve. A factor that is not in `x` is added at its end.
        df: For any curves, the effective degrees of freedom to hold them to: {"time": 8}.
        factors: Those of `x` whose numbers or dates are levels.
        reference: For any factors, the level that the others are measured from: {"store": 17}.

    Returns:
        The model.

    Raises:
        GpaError: If the input or the options cannot work.

    Example:
        >>> model = gpasql.additive("data/flights", ["dep_hour", "origin"], "arr_delay")
        >>> model.predict({"dep_hour": [20], "origin": ["EWR"]}).round()
        array([21.])
    """
    started = time.perf_counter()
    curves, split = _with_by(as_factors(several(x, "x", _ONCE), factors, "x"), by)
    lines = () if linear is None else several(linear, "linear")
    size = None if exposure is None else Variable.of(exposure, "exposure")
    chosen, outside = LINKS[choice("link", link, LINKS)], choice("outside", outside, OUTSIDE)
    if size and link != "log":
        raise GpaError("exposure applies to link='log'. Set that, or leave it out.")
    shared = Variables.of(
        "", y, weights=weights, where=where, cluster=cluster, counts=counts, sd=sd
    )
    variables = replace(shared, x=(), terms=curves, linear=lines, exposure=size)
    _check_terms([*curves, *lines], variables)

    def by_column(given: object, option: str, example: str) -> dict[str, Any]:
        places = by_place(given, curves, option, "x", example)
        return {regressor_name(place): value for place, value in places.items()}

    periods = {z: period_of(p) for z, p in by_column(period, "period", "{'hour': 24}").items()}
    freedoms = {z: _freedom(v) for z, v in by_column(df, "df", "{'time': 8}").items()}
    references = by_column(reference, "reference", "{'store': 17}")
    # As in `fit`, these load only now.
    from gpasql._additive.additive_steps import fit_additive
    from gpasql._additive.scans.layout_steps import Wishes

    with open_rows(source, variables, connection, client) as rows:
        rows = rows.wrapped(periods)
        if None in split:  # only the source says which terms are curves
            numbers = [k for k, term in enumerate(rows.variables.terms) if not term.is_factor]
            if not numbers:
                raise GpaError("by gives each level a curve, and x has no number. Leave out by.")
            split = dict.fromkeys(numbers, split[None])
        of_curves = {
            regressor_name(k): regressor_name(v) for k, v in split.items() if k is not None
        }
        fit = fit_additive(rows, chosen, Wishes(of_curves, freedoms, references), outside)
        notes = (*fit.notes, *rows.engine.notes())
    return AdditiveModel(replace(fit, notes=notes, seconds=time.perf_counter() - started))


def _check_terms(terms: list[Variable], variables: Variables) -> None:
    if not terms:
        raise GpaError("x is empty. Name at least one covariate.")
    limits.check(len(terms), limits.TERMS, "terms", "Leave some out.")
    every = [
        term.label if term.is_sql else term.label.casefold()
        for term in (*terms, variables.y)
        if term
    ]
    if repeated := [label for label in every if every.count(label) > 1]:
        raise GpaError(f"{repeated[0]!r} is named twice among x, linear and y. {_ONCE}")


def _with_by(
    terms: tuple[Variable, ...], by: Term | Mapping[Term, Term] | None
) -> tuple[tuple[Variable, ...], dict[int | None, int]]:
    """The terms with each factor in `by` among them; and its place, by its curve's or by None."""
    named: dict[int | None, Term] = {} if by is None or isinstance(by, Mapping) else {None: by}
    if isinstance(by, Mapping):
        named.update(by_place(by, terms, "by", "x", "{'hour': 'workday'}").items())
    every, places = list(terms), {}
    for curve, factor in named.items():
        try:
            places[curve] = place_among(factor, every, "by", "x")
        except GpaError:
            places[curve] = len(every)
            every.append(Variable.of(factor, "by"))
        every[places[curve]] = replace(every[places[curve]], is_categorical=True)
    return tuple(every), places


def _freedom(df: object) -> float:
    is_number = isinstance(df, Real | str) and not isinstance(df, bool)
    with suppress(ValueError):
        if is_number and 1 <= (value := float(str(df))) <= limits.CURVE_FREEDOM:
            return value
    raise GpaError(f"df must be a number from 1, a line, to {limits.CURVE_FREEDOM}; got {df!r}.")
