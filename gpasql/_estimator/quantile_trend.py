"""Quantiles with `bandwidth="auto"`: Newton's method, in which each step is a mean regression.

    z = q(x) + s(x) (τ - 1[y < q(x)]),    s = dQ/dτ

If q is near the τ-quantile, the mean of z given x is nearer still. So smoothing z gives the next q,
with its standard error. The first q is the smooth of the medians of small blocks of rows, plus the
quantile of what that leaves. Sorting the curves at each x keeps them from crossing.
"""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.options import Options
from gpasql._estimator.auto import fit_auto
from gpasql._moments.distribution import Distribution

_STEPS = 2
_MEDIAN_ROWS = 7
# A block that measures s has at least this many rows beyond the quantile.
_TAIL_ROWS = 12
# Whole numbers are rounded back if their quartiles about the trend are less than this far apart.
_COARSE = 8


def block_medians(
    rows: Distribution, bins: Ints | None = None
) -> tuple[Floats, Floats, Floats, Floats]:
    """The median x, weight, rows and median y of each of many small blocks."""
    block = _blocks(rows, max(min(_MEDIAN_ROWS, rows.rows.sum() / 20), rows.rows.sum() / 512), bins)
    half = np.array([0.5])
    x = rows._replace(least=rows.x, greatest=rows.x).in_blocks(block, half)[0]
    weight, count = (
        np.bincount(block, values).astype(np.float64) for values in (rows.weight, rows.rows)
    )
    return x, weight, count, rows.in_blocks(block, half)[0]


def fit_auto_quantiles(table: pl.DataFrame, options: Options, curves: int) -> list[Curve]:
    """One curve for each quantile, all on one grid."""
    rows, free = Distribution.of(table), replace(options, box=None, grid=None)
    _, bins = np.unique(table["bin0"].to_numpy(), return_inverse=True)
    least, greatest = rows.least.min(), rows.greatest.max()
    is_whole = not (rows.least % 1).any() and not (rows.greatest % 1).any()
    if is_whole:  # spreading each value over a unit gives y a density, and rounding undoes it
        rows = rows._replace(least=rows.least - 0.5, greatest=rows.greatest + 0.5)
    x, weight, count, medians = block_medians(rows, bins)
    trend = np.full_like(rows.x, medians[0])
    if len(x) > 1:
        ends = np.append(rows.x.min(), x[1:]), np.append(x[:-1], rows.x.max())
        trend = _at(
            _smoothed(
                x, *ends, count / count.mean(), weight, weight**2, medians, 0 * x, free, curves
            ),
            rows.x,
        )

    w, n, ww = (
        np.bincount(bins, values).astype(np.float64)
        for values in (rows.weight, rows.rows, rows.squared)
    )
    edges = table.group_by("bin0").agg(pl.col("low0").min(), pl.col("high0").max()).sort("bin0")
    low, high = edges["low0"].to_numpy(), edges["high0"].to_numpy()
    x = np.clip(np.bincount(bins, rows.weight * rows.x) / w, low, high)
    quartiles = rows.less(trend).in_blocks(0 * bins, np.array([0.25, 0.75]))
    is_coarse = is_whole and np.ptp(quartiles) < _COARSE
    fits = []
    for tau in options.quantiles:
        q = trend
        for step in range(_STEPS):
            shift, sparsity = _about(rows.less(q), bins, tau)
            q = q if step else q + shift
            below = rows.share_below(q, tau)
            z = np.bincount(bins, rows.weight * (q + sparsity * (tau - below))) / w
            noise = np.bincount(bins, rows.weight * sparsity**2) / w * tau * (1 - tau)
            curve = _smoothed(
                x, low, high, n, w, ww, z, noise, options if step == _STEPS - 1 else free, curves
            )
            q = _at(curve, rows.x)
        known = np.sqrt(np.interp(curve.axes()[0], x, noise) * curve.values["variance"])
        fits.append((curve, np.fmax(curve.values["se"], known)))

    grid = max((curve for curve, _ in fits), key=lambda curve: curve.points)
    at, gaps = grid.axes()[0], 0 * grid.values["estimate"]
    estimates = [np.round(_at(curve, at)) if is_coarse else _at(curve, at) for curve, _ in fits]
    done = []
    for (curve, se), estimate in zip(
        fits, np.sort(np.clip(estimates, least, greatest), axis=0), strict=True
    ):
        values = {
            "estimate": estimate + gaps,
            "se": _at(curve, at, se) + gaps,
            "weight": np.interp(at, curve.axes()[0], curve.values["weight"]),
        }
        values["bandwidth"] = _at(curve, at, curve.values["bandwidth"]) + gaps
        done.append(
            replace(
                grid, values=values, bandwidth=curve.bandwidth, error=None, scores=np.empty((0, 2))
            )
        )
    return done


def _blocks(rows: Distribution, size: float, bins: Ints | None) -> Ints:
    """Runs of about `size` rows along x, which keep each bin of x whole."""
    bins = np.unique(rows.x, return_inverse=True)[1] if bins is None else bins
    counts = np.bincount(bins, rows.rows)
    count = max(1, int(counts.sum() / max(size, 1)))
    block = ((np.cumsum(counts) - counts / 2) / counts.sum() * count).astype(np.int64)
    return np.unique(block, return_inverse=True)[1][bins]


def _about(left: Distribution, bins: Ints, tau: float) -> tuple[Floats, Floats]:
    """At each bin, the quantile of some residuals nearby and its slope in τ."""
    tail, total = min(tau, 1 - tau), left.rows.sum()
    size = max(_TAIL_ROWS / tail, total**0.65)
    block = _blocks(left, size, bins)
    reach = tail * min(0.7, 1.5 * (tail * size) ** -0.25)
    lower, middle, upper = left.in_blocks(block, np.array([tau - reach, tau, tau + reach]))
    x = np.bincount(block, left.rows * left.x) / np.bincount(block, left.rows)
    return np.interp(left.x, x, middle), np.interp(left.x, x, (upper - lower) / (2 * reach))


def _smoothed(
    x: Floats,
    low: Floats,
    high: Floats,
    n: Floats,
    w: Floats,
    ww: Floats,
    mean: Floats,
    noise: Floats,
    options: Options,
    curves: int,
) -> Curve:
    """The curve through bins with given means, whose rows have the variance `noise`."""
    centre = float(np.median(mean))
    y = mean - centre
    square = y * y + noise * (1 - ww / w**2)
    sums = {
        "n": np.maximum(n, 1),
        "w": w,
        "ww": ww,
        "wy": w * y,
        "wwy": ww * y,
        "wyy": w * square,
        "wwyy": ww * square,
    }
    return fit_auto(
        pl.DataFrame({"x0": x, "low0": low, "high0": high, **sums}), options, centre, curves
    )


def _at(curve: Curve, x: Floats, values: Floats | None = None) -> Floats:
    values = curve.values["estimate"] if values is None else values
    known, warp = ~np.isnan(values), curve.warp(0)
    return (
        np.interp(warp(x), warp(curve.axes()[0][known]), values[known])
        if known.any()
        else x * math.nan
    )
