"""Chooses each curve's bandwidth from its cells:  h = argmin CV(h)."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.options import Options
from gpasql._methods.exact import adaptive
from gpasql._methods.exact.cross_validation import (
    LADDER,
    CrossValidation,
    chosen,
    losses_of,
    scores,
)
from gpasql._methods.exact.derivative import derivative_bandwidth
from gpasql._methods.exact.residuals import Residuals
from gpasql._sums.cell_arrays import CellArrays, as_arrays
from gpasql._sums.cell_table import CellTable


def fewest_cells(dims: int) -> int:
    """The narrowest candidate. More covariates leave fewer cells to each."""
    return {1: 4, 2: 2}.get(dims, 1)


def choose(
    cells: CellTable, arrays: CellArrays, residuals: Residuals, options: Options
) -> tuple[Floats, list[Floats]]:
    """A batch's bandwidths in cells (curve, node, covariate), and each curve's table of scores."""
    kernel, basis = options.kernel, cells.basis
    if "fold" in cells.table:
        folds = cells.table.with_columns(curve=pl.col("fold").rank("dense").cast(pl.Int64) - 1)
        arrays, residuals = as_arrays(cells, folds), Residuals(folds, basis)
    varies = options.selector == "adaptive"
    fewest = adaptive.FEWEST_CELLS if varies else fewest_cells(basis.dims)
    validation = CrossValidation(cells, residuals, kernel, fewest)
    losses = losses_of(cells, arrays, residuals, kernel)
    if varies:
        bandwidth, table = adaptive.local_bandwidths(
            cells, arrays, residuals, validation, losses, kernel
        )
    else:
        table = validation.search(losses)
        bandwidth = chosen(table)[:, None]
    if options.derivative:

        def best_at(degree: int) -> Floats:
            if degree == basis.degree:
                return chosen(table)
            at_degree = replace(cells, basis=replace(basis, degree=degree))
            return chosen(validation.search(losses_of(at_degree, arrays, residuals, kernel)))

        linear, quadratic = best_at(1), best_at(2)
        best = derivative_bandwidth(kernel, basis.degree, options.derivative, linear, quadratic)
        wanted = bandwidth * (best / chosen(table))[:, None]
        rungs = np.searchsorted(np.sqrt(LADDER[1:] * 1.0 * LADDER[:-1]), wanted)
        ends = validation.narrowest[:, None], validation.widest[:, None]
        bandwidth = np.clip(LADDER[rungs], *ends).astype(np.float64)
    return bandwidth, scores(table, cells.plan.width)
