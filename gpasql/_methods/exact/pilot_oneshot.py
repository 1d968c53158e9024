"""The paper's two bandwidth selectors: cross-validate on n rows, then rescale to all N.

h = h_n (n / N) ** (1 / (2k + p)),  for p covariates and a bias of order k
"""

import math
from dataclasses import replace

import numpy as np

from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, warn
from gpasql._core.options import Options
from gpasql._core.variables import Variables
from gpasql._engine.rows import Rows, open_rows
from gpasql._methods.exact.bandwidth import choose
from gpasql._methods.exact.residuals import Residuals
from gpasql._scan import survey
from gpasql._scan.scan_cells import scan_known_extent
from gpasql._smooth.asymptotics import bias_order
from gpasql._sums.cell_arrays import as_arrays, batches
from gpasql._sums.cell_table import CellTable, total_by_curve
from gpasql._sums.extent import Extent
from gpasql._sums.moments import Basis, cell

_PILOT_DRAW = 1
_FEWEST_ROWS = 10
# Partitions differ if their distributions are this far apart, and chance is this unlikely a cause.
_LEAST_DIFFERENCE = 0.05
_FALSE_ALARM = 1e-4

#: Bandwidths for all rows; the scores behind them, rescaled in the same way; and a note.
Choice = tuple[Floats, Floats, str]


def pilot(rows: Rows, basis: Basis, options: Options) -> Choice:
    """Cross-validate on a simple random sample from all partitions."""
    extent = survey.trimmed(rows, survey.screened(rows, options), options)
    sample = rows.with_draw(options.seed, _PILOT_DRAW).sample(options.pilot_size)
    variables = Variables.of(rows.x, "y", weights="w" if basis.weighted else None)
    with open_rows(sample, variables) as drawn:
        _, bandwidth, scores = _cross_validate(drawn, extent, basis, options, "The pilot sample")
    shrink = (sample.height / extent.usable) ** _rate(basis, options)
    return (
        bandwidth[0] * shrink,
        _rescaled(scores[0], shrink),
        f"The pilot had {sample.height:,} rows.",
    )


def oneshot(rows: Rows, basis: Basis, options: Options) -> Choice:
    """Cross-validate in each file, rescale each result by the file's share, and average."""
    extent = survey.trimmed(rows, survey.screened(rows, options), options)
    cells, bandwidth, scores = _cross_validate(
        rows.by_partition(), extent, basis, options, "Every partition"
    )
    if _partitions_differ(cells):
        warn(
            "The partitions differ in their distribution of x, which biases the one-shot "
            "bandwidth. Use bandwidth='cv', which does not depend on the split."
        )
    sizes = cells.extent.rows
    shrink = (sizes / extent.usable) ** _rate(basis, options)
    chosen = np.average(bandwidth * shrink[:, None], axis=0, weights=sizes)
    # The curve kept is the mean over partitions, for the candidates that most of them tried.
    stacked = np.concatenate(scores)
    tried, which, counts = np.unique(
        stacked[:, :-1], axis=0, return_inverse=True, return_counts=True
    )
    mean = np.column_stack([tried, np.bincount(which, stacked[:, -1]) / counts])
    curve = _rescaled(mean[counts == counts.max(initial=0)], np.average(shrink, weights=sizes))
    return chosen, curve, f"Cross-validation ran in each of {len(shrink):,} partition(s)."


def _cross_validate(
    part: Rows, whole: Extent, basis: Basis, options: Options, subject: str
) -> tuple[CellTable, Floats, list[Floats]]:
    """Over the extent of all rows: the curves with enough, their bandwidths and their scores."""
    options = replace(options, grid_ends=(whole.low[0], whole.high[0]), grid=None)
    cells = scan_known_extent(part, survey.occupied(part).bounded(options), basis, options)
    enough = total_by_curve(cells.within, "n", cells.curves) >= _FEWEST_ROWS
    if not enough.any():
        raise GpaError(f"{subject} has under {_FEWEST_ROWS} rows on the grid. Use bandwidth='cv'.")
    cells = cells.take(enough)
    chosen = [choose(b, as_arrays(b), Residuals(b.table, basis), options) for b in batches(cells)]
    best = np.concatenate([bandwidth[:, 0] for bandwidth, _ in chosen]) * cells.plan.width
    return cells, best, [table for _, scores in chosen for table in scores]


def _rate(basis: Basis, options: Options) -> float:
    order = bias_order(options.kernel, basis.degree, options.derivative) if basis.degree else 0
    return 1 / (2 * max(order, options.order + 1) + basis.dims)


def _rescaled(scores: Floats, shrink: float) -> Floats:
    return np.column_stack([scores[:, :-1] * shrink, scores[:, -1]])


def _partitions_differ(cells: CellTable) -> bool:
    """Compare each partition's distribution with the pooled one, along each covariate."""
    curve, counts = cells.table["curve"].to_numpy(), cells.table["n"].to_numpy()
    # By the Dvoretzky-Kiefer-Wolfowitz inequality, over all partitions and covariates at once.
    tests = cells.curves * cells.basis.dims
    chance = np.sqrt(math.log(2 * tests / _FALSE_ALARM) / (2 * cells.extent.rows))
    for axis in range(cells.basis.dims):
        _, index = np.unique(cells.table[cell(axis)].to_numpy(), return_inverse=True)
        below = np.zeros((cells.curves, index.max() + 1))
        np.add.at(below, (curve, index), counts)
        below = below.cumsum(axis=1)
        distance = np.abs(below / below[:, -1:] - below.sum(axis=0) / counts.sum()).max(axis=1)
        if (distance > np.maximum(chance, _LEAST_DIFFERENCE)).any():
            return True
    return False
