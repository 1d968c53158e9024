"""`gpasql.exact`: the global estimator, with no grid."""

import math
from typing import Any

import numpy as np

from gpasql._core import limits, units
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.options import Bandwidth, Options
from gpasql._core.unfittable import fittable
from gpasql._core.variables import Term, Terms, Variables
from gpasql._engine.rows import open_rows
from gpasql._io.database import Connection
from gpasql._methods.exact.scan_direct import sums_at
from gpasql._predict.in_numpy import columns
from gpasql._scan.survey import in_units, surveyed
from gpasql._smooth.local_polynomial import dot, flat_weight, invert, is_defined
from gpasql._sums.moments import Moment, powers_up_to


def exact(
    source: Any,
    x: Terms,
    y: Term,
    at: Any,
    *,
    bandwidth: Bandwidth,
    kernel: str | None = None,
    degree: int = 0,
    derivative: int = 0,
    weights: Term | None = None,
    where: Term | None = None,
    connection: Connection | None = None,
    client: Any = None,
) -> Floats:
    """The kernel estimate at given points, summed row by row with no grid.

    This is what a model approximates. Its time grows with rows times points, so use it to check a
    model and not to predict.

    Args:
        source: As for `gpasql.fit`, like all the arguments that follow `at`.
        x: The covariates.
        y: The response.
        at: The points, of shape (n,) or (n, p).
        bandwidth: A number or duration, once or for each covariate. No selector will do.

    Returns:
        An array of shape (n,), with NaN where a window is empty.

    Example:
        >>> gpasql.exact("data/flights", "dep_hour", "arr_delay", [12], bandwidth=1).round(1)
        array([3.])
    """
    variables = Variables.of(x, y, None, weights, where)
    options = Options.of(
        variables, bandwidth=bandwidth, kernel=kernel, degree=degree, derivative=derivative
    )
    if options.selector != "given":
        raise GpaError("exact needs a given bandwidth. Fit a model, and pass model.bandwidth.")
    with open_rows(source, variables, connection, client) as rows:
        covariates = rows.variables.x
        points = np.column_stack(list(map(units.places, columns(at, covariates, "at"), covariates)))
        limits.check(len(points), limits.GRID_POINTS, "points", "Fit a model and predict.")
        (rows, options), dims = in_units(rows, options), len(covariates)
        h = np.asarray(options.bandwidth)
        extent = surveyed(rows)
        fittable(rows.variables, (), extent.rows, np.zeros((1, dims), dtype=np.bool_), 1)
        finite = np.isfinite(points).all(axis=1)
        result = np.full(len(points), np.nan)
        if not finite.any():
            return result
        terms, products = (powers_up_to(dims, k * options.degree) for k in (1, 2))
        wanted = [Moment(1, ("y",), powers) for powers in terms]
        wanted += [Moment(weight, (), powers) for weight in (1, 2) for powers in products]
        distinct, which = np.unique(points[finite], axis=0, return_inverse=True)
        sums = sums_at(rows, distinct, h, options.kernel, extent.centre[0], wanted)
    design, squared = ({p: sums[Moment(w, (), p).name] for p in products} for w in (1, 2))
    weight, in_window = sums["w"], sums["in_window"] * flat_weight(options.kernel, dims)
    inverse, supported = invert(design, squared, in_window, terms, [math.inf] * dims)
    beta = dot(inverse[derivative], [sums[moment.name] for moment in wanted[: len(terms)]])
    beta = beta * math.factorial(derivative) * (options.unit / h[0]) ** derivative
    defined = is_defined(weight, in_window, weight) & (supported >= derivative)
    result[finite] = np.where(defined, beta if derivative else beta + extent.centre[0], np.nan)[
        which
    ]
    return result
