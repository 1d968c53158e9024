"""`gpasql.sketch`: from rows to a mergeable summary."""

from typing import Any

from gpasql._core.options import Bounds, Length, Options
from gpasql._core.variables import Term, Terms, Variables
from gpasql._engine.rows import open_rows
from gpasql._io.database import Connection
from gpasql._model.sketch import Purpose, Sketch, compact, refuse_for_sketches
from gpasql._scan.scan_cells import mergeable
from gpasql._sums.moments import Basis


def sketch(
    source: Any,
    x: Terms,
    y: Term,
    *,
    kernel: str | None = None,
    degree: int = 0,
    derivative: int = 0,
    order: int = 1,
    bounds: Bounds = None,
    period: Length | None = None,
    by: Terms | None = None,
    weights: Term | None = None,
    counts: Term | None = None,
    sd: Term | None = None,
    where: Term | None = None,
    connection: Connection | None = None,
    client: Any = None,
    quantile: None = None,
    controls: None = None,
    cluster: None = None,
) -> Sketch:
    """Summarise rows so that they can be merged with others and fitted later.

    Args:
        source: As for `gpasql.fit`, like `x`, `y`, `period`, `by`, `weights`, `counts`, `sd`,
            `where`, `connection` and `client`.
        kernel: With `degree`, `derivative` and `order`, decides which moments are kept. Any
            sketch serves `bandwidth="auto"`.
        bounds: Where the cells are finest. Give all parts the same if their ranges differ widely.
        quantile: Refused, like `controls` and `cluster`: these need more than one scan.

    Returns:
        A sketch of at most about a megabyte for one curve. A cell with one row gives that row away.

    Example:
        >>> months = [f"data/flights/month={m:02}" for m in (1, 2)]
        >>> total = sum(gpasql.sketch(month, "dep_hour", "arr_delay") for month in months)
        >>> total.fit(bandwidth="auto").rows
        50009
    """
    refuse_for_sketches(quantile=quantile, controls=controls, cluster=cluster)
    variables = Variables.of(x, y, by, weights, where, counts=counts, sd=sd)
    options = Options.of(
        variables,
        kernel=kernel,
        degree=degree,
        derivative=derivative,
        order=order,
        bounds=bounds,
        period=period,
        is_sketch=True,
    )
    with open_rows(source, variables, connection, client) as rows:
        # Cells are a power of two wide, so for a whole number to fill a cycle its length must be 1.
        rows = rows.wrapped({"x": options.period}, as_phase=True)
        variables = rows.variables
        options = options.bound(variables.x).in_phase()
        basis = Basis.of(variables, options.kernel, options.degree)
        store, dropped = mergeable(rows, basis, options)
        inputs = rows.engine.fingerprints() or ([rows.digest()] if len(store.centre) else [])
        notes = rows.engine.notes()
    ends = options.grid_ends and tuple(tuple(side.tolist()) for side in options.grid_ends)
    purpose = Purpose(variables, options.kernel.name, options.degree, options.order, ends)
    return Sketch(purpose, compact(store, purpose), dropped, tuple(inputs), tuple(notes))
