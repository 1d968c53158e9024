"""A bandwidth for each place along one covariate, from the cross-validation losses around it.

    log h(x) = Σₖ Vₖ log hₖ / Σₖ Vₖ,    Vₖ = exp(-Lₖ(x) / (3 σ²(x)))

Lₖ(x) is candidate k's leave-one-out loss pooled around x, and σ²(x) the noise there.
"""

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.kernels import Kernel
from gpasql._methods.exact.cross_validation import CrossValidation, Losses, chosen
from gpasql._methods.exact.residuals import Residuals
from gpasql._smooth.tent_sums import pool
from gpasql._sums.cell_arrays import CellArrays
from gpasql._sums.cell_table import CellTable

# The busiest range of a curve needs a narrower window than any constant bandwidth would.
FEWEST_CELLS = 2
# Losses are pooled over this many cross-validated bandwidths on each side.
_POOL = 8.0
_TEMPERATURE = 3.0
# A lone row's loss, in noise variances.
_LONE = 4.0


def local_bandwidths(
    cells: CellTable,
    arrays: CellArrays,
    residuals: Residuals,
    validation: CrossValidation,
    losses: Losses,
    kernel: Kernel,
) -> tuple[Floats, pl.DataFrame]:
    """The bandwidth in cells (curve, node, 1), and the table of constant bandwidths."""
    ladder, curve = np.array(validation.ladders[0]), cells.table["curve"].to_numpy()
    shape = (cells.curves, arrays.nodes[0] - 1)
    flat = np.ravel_multi_index((curve, residuals.cell[0] - arrays.start[0]), shape)

    def along_x(values: Floats) -> Floats:
        return np.bincount(flat, values, shape[0] * shape[1]).reshape(shape).astype(np.float64)

    each = {(h,): losses((h,)) for h in ladder.tolist()}
    table = validation.table({h: validation.summed(loss) for h, loss in each.items()})
    overall_h, weight, cell_losses = chosen(table), residuals.weight, np.array(list(each.values()))
    # With weights, a unit of loss is a noise variance times a typical weight.
    rows = along_x(weight**2 / residuals.squared.weight)
    best = np.searchsorted(ladder, overall_h[curve, 0])
    overall = np.nan_to_num(cell_losses[best, np.arange(len(weight))])
    usual = along_x(overall).sum(axis=1) / along_x(weight).sum(axis=1)
    lone = np.maximum(_LONE * usual[curve] * weight, overall)
    loss = np.array([along_x(np.where(np.isnan(values), lone, values)) for values in cell_losses])

    allowed = ((ladder >= validation.narrowest) & (ladder <= validation.widest)).T[:, :, None]
    logs, reach = np.log(ladder), _POOL * kernel.radius * overall_h
    pooled = np.where(allowed, pool(loss, reach), np.inf)
    least = pooled.min(axis=0)
    noise = np.maximum(least / np.maximum(pool(rows, reach), 1e-6), 1e-9 * usual[:, None] + 1e-150)
    votes = np.exp(-np.minimum((pooled - least) / (_TEMPERATURE * noise), 700))
    voted = np.tensordot(logs, votes, 1) / votes.sum(axis=0)
    # A window may not grow where no row is near, so gaps in the data stay gaps.
    local = np.where(pool(rows, overall_h) > 0.1, voted, np.minimum(voted, np.log(overall_h)))
    at_nodes = np.pad(local, [(0, 0), (0, 1)], mode="edge")
    return ladder[np.searchsorted((logs[1:] + logs[:-1]) / 2, at_nodes), None] * 1.0, table
