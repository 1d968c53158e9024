"""`gpasql.fit`: from rows to a model."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from gpasql._api import selectors
from gpasql._cells.moments import Basis
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.kernels import kernel_for
from gpasql._core.options import ORDERS, Bandwidth, Bounds, Grid, Options, Order
from gpasql._core.units import shown_places
from gpasql._core.variables import Term, Terms, Variables
from gpasql._predict.arrays import interpolate
from gpasql._results.estimate import estimate
from gpasql._results.fitted import Fitted
from gpasql._results.model import Model
from gpasql._scan.database import Connection
from gpasql._scan.passes import Scanner
from gpasql._scan.rows import Rows, open_rows

_VALIDATION_DRAW = 2
_VALIDATION_SHARE = 0.2
_MOST_VALIDATION_ROWS = 200_000
_FEWEST_VALIDATION_ROWS = 5


def fit(
    source: Any,
    x: Terms,
    y: Term,
    *,
    bandwidth: Bandwidth = "cv",
    kernel: str | None = None,
    degree: int = 0,
    order: Order = 1,
    grid: Grid = None,
    bounds: Bounds = None,
    by: Terms | None = None,
    weights: Term | None = None,
    where: Term | None = None,
    outside: str = "null",
    pilot_size: int | None = None,
    seed: int = 0,
    connection: Connection | None = None,
    client: Any = None,
) -> Model:
    """Fit a kernel regression of y on x. Time is linear in the rows, and memory is not.

    Args:
        source: Parquet or CSV files, folders or globs; a Polars, pandas or Arrow frame; a DuckDB
            relation; or a table's name, with `connection`.
        x: One to four columns of numbers or dates, or `gpasql.SQL` expressions.
        y: A column or expression of numbers.
        bandwidth: "cv", "pilot", "oneshot" or "adaptive"; or the kernel's half-width in x's units,
            once or for each covariate. For dates, a timedelta or text such as "7d".
        kernel: "epanechnikov", "uniform", "biweight", "triweight", "gaussian", "epanechnikov4" or
            "epanechnikov6". By default, the first Epanechnikov kernel that suits `order`.
        degree: 0 for Nadaraya-Watson, 1 for local linear.
        order: The order of interpolation, 1 to 4, or "auto" to choose on held-out rows.
        grid: The number of intervals along each covariate. By default the bandwidth decides.
        bounds: The grid's (low, high), or a pair for each covariate. Rows just outside still count.
        by: Columns whose groups each get a curve and a bandwidth.
        weights: A column of non-negative weights.
        where: An SQL condition that rows must meet.
        outside: What to predict beyond the grid or in a gap: "null", "nearest", "zero" or "error".
        pilot_size: The rows in the pilot sample; 10,000 by default.
        seed: Fixes the pilot sample and the held-out rows.
        connection: The DuckDB connection to run on, in place of gpasql's own.
        client: A `distributed.Client`, or a scheduler's address, whose workers read the files.

    Raises:
        GpaError: If the input or the options cannot work.
    """
    started = time.perf_counter()
    variables = Variables.of(x, y, by, weights, where)
    options = Options.of(
        variables,
        bandwidth=bandwidth,
        kernel=kernel,
        degree=degree,
        order=order,
        grid=grid,
        bounds=bounds,
        outside=outside,
        pilot_size=pilot_size,
        seed=seed,
    )
    with open_rows(source, variables, connection, client) as rows:
        errors = _order_errors(rows, options) if options.choose_order else ()
        if errors:
            options = _at_order(options, ORDERS[int(np.argmin(errors))])
        fitted = _fit(_scanner(rows, options), options)
        notes = (*fitted.notes, *rows.engine.notes())
    seconds = time.perf_counter() - started
    return Model(replace(fitted, order_errors=errors, notes=notes, seconds=seconds))


def _scanner(rows: Rows, options: Options) -> Scanner:
    basis = Basis.of(rows.variables, options.kernel, options.degree)
    return Scanner(rows, basis, options.kernel, options.box(rows.variables.x), options.grid)


def _fit(scanner: Scanner, options: Options) -> Fitted:
    variables = scanner.rows.variables
    if options.selector in ("cv", "adaptive"):
        return estimate(scanner.fine(), variables, options, None)
    if options.selector == "given":
        return _fit_at(scanner, options, options.bandwidths(variables.x))
    select = selectors.pilot if options.selector == "pilot" else selectors.oneshot
    choice = select(scanner, options)
    fitted = _fit_at(scanner, options, choice.bandwidth)
    curve = replace(fitted.curves[0], scores=choice.scores)
    return replace(fitted, curves=(curve,), notes=(*fitted.notes, choice.note))


def _fit_at(scanner: Scanner, options: Options, bandwidth: Floats) -> Fitted:
    scan = scanner.at(bandwidth)
    lattice = scan.cells.lattice
    half_width = np.broadcast_to(np.array(lattice.half_width), lattice.width.shape)
    fitted = estimate(scan, scanner.rows.variables, options, half_width)
    # Cells times their width gives the bandwidth back only to within rounding.
    exact = tuple(replace(curve, bandwidth=tuple(bandwidth.tolist())) for curve in fitted.curves)
    return replace(fitted, curves=exact)


def _at_order(options: Options, order: int) -> Options:
    return replace(options, order=order, kernel=kernel_for(order), choose_order=False)


def _order_errors(rows: Rows, options: Options) -> tuple[float, ...]:
    """Each order's root mean squared error on rows that its fit did not see."""
    usable = _scanner(rows, options).located().usable.sum()
    size = min(_MOST_VALIDATION_ROWS, int(_VALIDATION_SHARE * usable))
    if size < _FEWEST_VALIDATION_ROWS:
        raise GpaError(
            f"{usable} rows are too few to hold some out for order='auto'. Give an order."
        )
    drawn = rows.with_draw(options.seed, _VALIDATION_DRAW)
    held_out = drawn.sample(size)
    # The highest order's moments include all the others', so the trials share their scan.
    training = _scanner(drawn.drawn_above(held_out["draw"][-1]), options)
    x = [shown_places(held_out["x"].to_numpy(), rows.variables.x[0])]
    misses = []
    for order in ORDERS:
        trial = replace(_at_order(options, order), outside="nearest")
        fitted = _fit(replace(training, kernel=trial.kernel), trial)
        predicted = interpolate(
            fitted.interpolant("estimate"), x, [held_out[g] for g in rows.groups]
        )
        misses.append(predicted - held_out["y"].to_numpy())
    scored = ~np.isnan(misses).any(axis=0)
    if not scored.any():
        raise GpaError("No held-out row could be predicted for order='auto'. Give an order.")
    weight = held_out["w"].to_numpy()[scored] if rows.variables.weights else None
    return tuple(np.sqrt(np.average(np.square(misses)[:, scored], axis=1, weights=weight)).tolist())
