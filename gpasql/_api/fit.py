"""`gpasql.fit`: from rows to a model."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from gpasql._core import limits
from gpasql._core.options import Bandwidth, Bounds, Grid, Length, Options, Order, Quantile
from gpasql._core.variables import Term, Terms, Variables, as_factors, by_place
from gpasql._engine.binding import regressor_name
from gpasql._engine.rows import open_rows
from gpasql._io.database import Connection
from gpasql._model.model import Model
from gpasql._scan.survey import in_units


def fit(
    source: Any,
    x: Terms,
    y: Term,
    *,
    bandwidth: Bandwidth = "cv",
    kernel: str | None = None,
    degree: int = 0,
    derivative: int = 0,
    quantile: Quantile = None,
    controls: Terms | None = None,
    controls_at: str = "group",
    factors: Terms | None = None,
    reference: Mapping[Term, Any] | None = None,
    cluster: Term | None = None,
    period: Length | None = None,
    order: Order = 1,
    grid: Grid = None,
    bounds: Bounds = None,
    by: Terms | None = None,
    weights: Term | None = None,
    counts: Term | None = None,
    sd: Term | None = None,
    where: Term | None = None,
    outside: str = "null",
    pilot_size: int | None = None,
    seed: int = 0,
    connection: Connection | None = None,
    client: Any = None,
) -> Model:
    """Fit a kernel regression of y on x. Rows are scanned in DuckDB and never held in memory.

    For real data, pass `bandwidth="auto"`. The default is the textbook estimator: Nadaraya-Watson
    at one cross-validated bandwidth, exact on its grid. Rows with a null, NaN or infinite x, y or
    weight, or with no control or cluster, are dropped and counted.

    Args:
        source: Files, folders or globs, on disk or in object storage; a Polars, pandas, Arrow
            or Spark frame; a DuckDB relation; or a table's name, with `connection`. It may be read
            more than once, so it must give the same rows each time.
        x: One to four columns of numbers, dates, times or durations, or `gpasql.SQL` expressions.
        y: A column or expression of numbers, booleans or durations, which count in seconds.
        bandwidth: "auto", "cv", "adaptive", "pilot" or "oneshot"; or the kernel's half-width in
            x's units, once or for each covariate. For times, a timedelta or text such as "7d".
        kernel: "epanechnikov", "uniform", "biweight", "triweight", "gaussian", "epanechnikov4" or
            "epanechnikov6". By default, the first Epanechnikov kernel that suits `order`.
        degree: Of the local polynomial: 0 (Nadaraya-Watson) to 3, or to 1 for several covariates.
            "auto" takes 0 to mean 2, or 3 for a derivative. A window that cannot support it uses
            a lower one.
        derivative: 1 for dy/dx, or 2 for the second derivative; per day for dates. A degree below
            it is raised to one above it.
        quantile: Fit this quantile of y, such as 0.99, in place of its mean. A list adds a last
            group, `quantile`.
        controls: Columns to hold equal: y = m(x) + their effects. Text, boolean and categorical
            ones are fixed effects. The curve is at their means.
        controls_at: With `by`, whose means those are: each "group"'s own, or "overall", so that
            the curves can be read against each other.
        factors: Controls whose numbers or dates are levels.
        reference: For any fixed effects, the level that the others are measured from, by name.
        cluster: A column whose equal values mark rows that may be dependent.
        period: The length after which x wraps around, such as 360 for a direction. For times, a
            timedelta or text: "1d" gives a daily profile, in UTC, and "7d" a weekly one.
        order: The order of interpolation, 1 to 4, or "auto" to choose on held-out rows.
        grid: The number of intervals along each covariate. By default the bandwidth decides.
        bounds: The grid's (low, high), or a pair for each covariate. Rows just outside still count.
        by: Columns whose groups each get a curve and a bandwidth.
        weights: A column of non-negative weights.
        counts: A column of whole numbers: each row stands for so many, whose mean is its y.
        sd: With `counts`, their sample standard deviation of y. Without it, they are identical.
        where: An SQL condition that rows must meet.
        outside: What to predict beyond the grid or in a gap: "null", "nearest", "zero" or "error".
            For one covariate, "linear" goes on along the slope at each end, with a widening band.
        pilot_size: The rows in the pilot sample; 10,000 by default.
        seed: Fixes the pilot sample and the held-out rows.
        connection: The DuckDB connection to run on, in place of gpasql's own.
        client: A `distributed.Client`, a `SparkSession`, or the address of either's cluster, whose
            workers read the files.

    Returns:
        The model, which holds only its grid.

    Raises:
        GpaError: If the input or the options cannot work.

    Example:
        >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth="auto")
        >>> model.predict([12, 20]).round()
        array([ 3., 17.])
    """
    started = time.perf_counter()
    variables = Variables.of(x, y, by, weights, where, controls, cluster, counts, sd)
    variables = replace(variables, controls=as_factors(variables.controls, factors, "controls"))
    levels = by_place(reference, variables.controls, "reference", "controls", "{'store': 17}")
    options = Options.of(
        variables,
        bandwidth=bandwidth,
        kernel=kernel,
        degree=degree,
        derivative=derivative,
        quantile=quantile,
        order=order,
        grid=grid,
        bounds=bounds,
        outside=outside,
        pilot_size=pilot_size,
        seed=seed,
        period=period,
        controls_at=controls_at,
    )
    options = replace(options, reference={regressor_name(k): v for k, v in levels.items()})
    # The methods load only now, so that a program that only predicts starts sooner.
    from gpasql._api.driver import fit_rows
    from gpasql._api.order import at_best_order

    with open_rows(source, variables, connection, client) as rows:
        if options.selector == "oneshot":
            remedy = "Use bandwidth='cv', which takes any number."
            limits.check(rows.partitions, limits.GROUPS, "partitions for 'oneshot'", remedy)
        rows, options = in_units(rows, options)
        options, errors = at_best_order(rows, options)
        fitted = fit_rows(rows, options)
        notes = (*fitted.notes, *rows.engine.notes())
    seconds = time.perf_counter() - started
    return Model(replace(fitted, order_errors=errors, notes=notes, seconds=seconds))
