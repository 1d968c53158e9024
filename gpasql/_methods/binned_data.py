"""The data behind a curve, for plots: its rows in a few equal parts of the grid."""

from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Ints
from gpasql._core.curve import Bars, Curve, Dots
from gpasql._sums.bin_table import bins_along
from gpasql._sums.xy_table import XYBins


def with_data(curve: Curve, bins: pl.DataFrame, centre: float, tau: float | None = None) -> Curve:
    """`bins` measure y from `centre`. Given `tau`, they hold its distribution instead."""
    x = bins["x0"].to_numpy()
    part = curve.part_of(x)
    if len(curve.low) > 1:
        across = curve.part_of(bins["x1"].to_numpy(), 1)
        part = np.where(across < 0, -1, part * len(curve.parts()) + across)
    elif (part >= 0).any():
        curve = replace(curve, bars=_bars(curve, bins.filter(part >= 0)))
        part = np.where(np.isin(x, curve.masses.x), -1, part)  # these are shown apart
    if not (part >= 0).any():
        return curve
    bins, part = bins.filter(part >= 0), np.unique(part[part >= 0], return_inverse=True)[1]
    n, w, x = (bins[name].to_numpy() for name in ("n", "w", "x0"))
    weight = runs.total(part, w)
    if len(curve.low) > 1:
        y = runs.total(part, w * bins["x1"].to_numpy()) / weight
    elif tau:
        y = XYBins.of(bins).in_blocks(part, np.array([tau]))[0]
    else:
        y = centre + runs.total(part, bins["wy"].to_numpy()) / weight
    return replace(curve, dots=Dots(runs.total(part, w * x) / weight, y, runs.total(part, n)))


def _bars(curve: Curve, bins: pl.DataFrame) -> Bars:
    """Each part reaches halfway to the next value. So one that holds two whole numbers is twice as
    wide as one that holds one, and the histogram has no peaks that the counts lack."""
    by_x, _ = bins_along(bins.with_columns(curve=pl.lit(0, pl.Int64)))
    x, edges = by_x.x, curve.parts()
    part: Ints = runs.numbered(curve.part_of(x))
    low, high = x[runs.starts(part)], x[runs.lasts(part)]
    usual = np.median(np.diff(x)) if len(x) > 1 else 0
    most = np.maximum(usual, np.diff(edges)[curve.part_of(low)]) / 2
    gaps = np.concatenate([[usual or np.inf], low[1:] - high[:-1], [usual or np.inf]]) / 2
    ends = low - np.minimum(gaps[:-1], most), high + np.minimum(gaps[1:], most)
    return Bars(*ends, runs.total(part, by_x.rows))
