"""`gpasql.additive`: its arguments, and from those the rows that it reads."""

import time
from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

from gpasql._additive.additive_model import AdditiveModel
from gpasql._additive.additive_steps import fit_additive
from gpasql._additive.links import LINKS
from gpasql._core import limits
from gpasql._core.errors import GpaError, listing
from gpasql._core.options import OUTSIDE, Length, choice, period_of
from gpasql._core.variables import Term, Terms, Variable, Variables, several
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
    curves = several(x, "x", _ONCE)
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
    periods = _periods({} if period is None else period, curves)
    with open_rows(source, variables, connection, client) as rows:
        rows = rows.wrapped(dict(zip(rows.regressors, periods, strict=False)))
        fit = fit_additive(rows, chosen, outside)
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


def _periods(
    given: Mapping[Term, Length], curves: tuple[Variable, ...]
) -> list[float | timedelta | None]:
    if not isinstance(given, Mapping):
        raise GpaError(f"period must name its columns, as in {{'hour': 24}}; got {given!r}.")
    periods = {
        Variable.of(name, "period").label: period_of(length) for name, length in given.items()
    }
    labels = [variable.label for variable in curves]
    if unknown := [name for name in periods if name not in labels]:
        raise GpaError(f"period names {unknown[0]!r}, and x has only {listing(labels)}.")
    return [periods.get(label) for label in labels]
