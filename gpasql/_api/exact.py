"""`gpasql.exact`: the global estimator, with no grid."""

from typing import Any

import numpy as np

from gpasql._cells.moments import name
from gpasql._core import limits, units
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError
from gpasql._core.options import Bandwidth, Options
from gpasql._core.screen import fittable
from gpasql._core.variables import Term, Terms, Variables
from gpasql._predict.arrays import columns
from gpasql._scan.database import Connection
from gpasql._scan.direct import sums_at
from gpasql._scan.rows import open_rows
from gpasql._scan.survey import surveyed
from gpasql._smooth.local import powers_up_to, solve


def exact(
    source: Any,
    x: Terms,
    y: Term,
    at: Any,
    *,
    bandwidth: Bandwidth,
    kernel: str | None = None,
    degree: int = 0,
    weights: Term | None = None,
    where: Term | None = None,
    connection: Connection | None = None,
    client: Any = None,
) -> Floats:
    """The kernel estimate at each point of `at`, summed row by row; NaN where a window is empty.

    This is what a model approximates. Its time grows with rows times points, so use it to check
    a model and not to predict. The arguments are those of `gpasql.fit`.
    """
    variables = Variables.of(x, y, None, weights, where)
    options = Options.of(variables, bandwidth=bandwidth, kernel=kernel, degree=degree)
    if options.selector != "given":
        raise GpaError("exact needs a given bandwidth. Fit a model, and pass model.bandwidth.")
    with open_rows(source, variables, connection, client) as rows:
        covariates = rows.variables.x
        points = np.column_stack(list(map(units.places, columns(at, covariates, "at"), covariates)))
        limits.check(len(points), limits.GRID_POINTS, "points", "Fit a model and predict.")
        h = options.bandwidths(covariates)
        survey = surveyed(rows)
        fittable(rows.variables, (), survey.usable, np.zeros((1, len(h)), dtype=np.bool_), 1)
        finite = np.isfinite(points).all(axis=1)
        result = np.full(len(points), np.nan)
        if not finite.any():
            return result
        wanted = {"": powers_up_to(len(h), 2 * degree), "y": powers_up_to(len(h), degree)}
        distinct, which = np.unique(points[finite], axis=0, return_inverse=True)
        sums = sums_at(rows, distinct, h, options.kernel, survey.centre[0], wanted)
    mass, response = ({p: sums[name("k" + prefix, p)] for p in wanted[prefix]} for prefix in wanted)
    estimate, _ = solve(mass, response, sums["in_window"], options.kernel)
    result[finite] = survey.centre[0] + estimate[which]
    return result
