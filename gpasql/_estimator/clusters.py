"""Standard errors that allow any dependence among the rows of a cluster.

    se² = Σ_g (Σᵢ∈g lᵢ rᵢ)² / (1 - H_g),    H_g = Σᵢ∈g lᵢ

lᵢ is a row's share of the estimate, rᵢ its residual, and H_g the cluster's share. A union of
independent clusters is a cluster, so g runs over folds into which they are hashed.
"""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._estimator.shares import shares

#: Folds beyond this many are merged. The standard error then has 1.6% of noise of its own.
MOST_FOLDS = 2048
# A cluster that makes up this much of an estimate leaves no residual to judge it by.
_LONE = 0.9
_NODES_PER_BANDWIDTH = 16


def numbered_folds(fold: pl.Series) -> tuple[Ints, int]:
    """Each fold's number from 0, and how many folds there were before any were merged."""
    number = fold.rank("dense").to_numpy().astype(np.int64) - 1
    return number % MOST_FOLDS, int(number.max()) + 1


def clustered(curve: Curve, sums: pl.DataFrame, options: Options) -> Curve:
    """`sums` has `n`, `w`, `wy` and the mean place `x0` of each `bin0` and `fold`."""
    warp, x = curve.warp(0), curve.axes()[0]
    fold, clusters = numbered_folds(sums["fold"])
    _, cell = np.unique(sums["bin0"].to_numpy(), return_inverse=True)
    t, (n, w, wy) = (
        warp(sums["x0"].to_numpy()),
        (sums[name].to_numpy() for name in ("n", "w", "wy")),
    )
    rows, weight, total = (np.bincount(cell, values).astype(np.float64) for values in (n, w, wy))
    places = np.bincount(cell, w * t) / weight
    lengths = curve.bandwidths()
    known = lengths > 0
    grid, widths = warp(x), lengths[known] / warp.stretch(x[known])

    def fits(at: Floats, term: int = 0) -> tuple[Floats, list[tuple[slice, slice, Floats]]]:
        h = np.interp(at, grid[known], widths)
        return h, list(shares(at, h, places, weight, rows, options.kernel, options.degree, term))

    level = np.concatenate([share @ total[near] for _, near, share in fits(places)[1]])
    fitted = np.interp(t, places, np.where(np.isnan(level), total / weight, level))
    by_fold = np.zeros((2, len(places), fold.max() + 1))
    np.add.at(by_fold[0], (cell, fold), wy - w * fitted)
    np.add.at(by_fold[1], (cell, fold), w)

    # The variance changes slowly, so it is worked out at a few of the grid points.
    progress = (
        np.cumsum(np.gradient(grid) / np.interp(grid, grid[known], widths)) * _NODES_PER_BANDWIDTH
    )
    defined = np.isfinite(curve.values["estimate"])
    edges = np.flatnonzero(np.diff(defined, prepend=False, append=False))
    chosen = np.union1d(
        np.unique(progress.astype(np.int64), return_index=True)[1],
        np.clip([edges, edges - 1], 0, len(x) - 1),
    )
    chosen = chosen[defined[chosen]]
    variance, order = np.empty(len(chosen)), options.derivative
    h, runs = fits(grid[chosen], order)
    for (run, near, share), (_, _, own) in zip(
        runs, fits(grid[chosen])[1] if order else runs, strict=True
    ):
        scores, leverage = share @ by_fold[0, near], own @ by_fold[1, near]
        variance[run] = (scores**2 / np.where(leverage < _LONE, 1 - leverage, np.nan)).sum(axis=1)
    variance *= (
        math.factorial(order) * (options.unit / (h * warp.stretch(x[chosen]))) ** order
    ) ** 2
    squared = np.interp(grid, grid[chosen], variance) + curve.values.get("allowance", 0)
    se = np.where(defined, np.sqrt(squared), np.nan)
    return replace(curve, values=curve.values | {"se": se}, clusters=clusters)
