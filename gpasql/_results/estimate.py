"""From cells to a fit. Rows and sketches both end here."""

import numpy as np

from gpasql._cells.lattice import Scan
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve, take_keys
from gpasql._core.options import Options
from gpasql._core.screen import without
from gpasql._core.variables import Variables
from gpasql._results.fitted import Fitted
from gpasql._smooth.crossval import fewest_cells
from gpasql._smooth.curves import Smoother


def estimate(
    scan: Scan, variables: Variables, options: Options, half_width: Floats | None
) -> Fitted:
    """Fit every curve: at `half_width`, in cells by curve and covariate, or else at the best."""
    cells = scan.cells
    near = cells.table["curve"].to_numpy()[cells.within if half_width is None else slice(None)]
    empty = np.bincount(near, minlength=len(cells.rows)) == 0
    kept = without(scan.keys, {"no row within the bounds. Widen them": empty})
    cells = cells.take(kept)
    smoother = Smoother(cells, options.kernel, options.degree)
    notes = []
    if half_width is not None:
        curves = smoother.fixed(half_width[kept])
    elif options.selector == "adaptive":
        curves = smoother.adaptive()
    else:
        curves = smoother.cross_validated()
        finest = fewest_cells(len(variables.x)) * cells.lattice.width
        if (np.array([curve.bandwidth for curve in curves]) <= finest).any():
            notes.append("A bandwidth is the smallest candidate; a smaller one may fit better.")
        if any(map(_passed_over, curves)):
            notes.append("A narrower bandwidth scores under 0.5% better, but leaves holes.")
    return Fitted(
        variables,
        take_keys(scan.keys, kept),
        tuple(curves),
        selector=options.selector,
        kernel=options.kernel.name,
        degree=options.degree,
        order=options.order,
        outside=options.outside,
        rows=scan.rows,
        dropped=scan.dropped,
        partitions=scan.partitions,
        notes=tuple(notes),
    )


def _passed_over(curve: Curve) -> bool:
    """Whether some candidate scored better than the chosen one by more than rounding."""
    losses = curve.scores[:, -1]
    chosen = losses[(curve.scores[:, :-1] == curve.bandwidth).all(axis=1)]
    return bool(len(chosen) and chosen[0] - losses.min() > 1e-9 * losses.max())
