"""An additive model's curves as the records that a model of one covariate holds.

The dots are partial residuals:  m + Σ r / Σ W  in each bin.
"""

import itertools
from dataclasses import replace

import numpy as np

from gpasql._additive.inference.coefficient_covariance import CentredFit
from gpasql._additive.inference.curve_check import CurveCheck
from gpasql._additive.terms.curve_grid import CurveGrid
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.curve import Bars, ClusterScores, Curve, Dots, PointMasses
from gpasql._sums.histogram import FEW_VALUES

# Partial residuals get this many bins for each degree of freedom, within these numbers.
_BINS_PER_FREEDOM, _FEWEST_BINS, _MOST_BINS = 2, 32, 512
# A local linear fit with Epanechnikov's kernel spends this many degrees of freedom on a bandwidth.
_FREEDOM_PER_BANDWIDTH = 0.75


def as_curve(check: CurveCheck, estimates: CentredFit) -> Curve:
    """Its bandwidth is that of a local line with as many degrees of freedom."""
    grid, slots, columns = check.grid, check.slots, check.placed.columns
    x, coefficients, edf = grid.nodes, estimates.coefficients[columns], estimates.edf[columns].sum()
    covariance = estimates.covariance[columns, columns]
    length = np.ptp(grid.warp(x[[0, -1]]))
    h = _FREEDOM_PER_BANDWIDTH * length / max(edf, 1) * grid.warp.stretch(x)

    # A row is shared between the two nodes beside it.
    interval = np.minimum(slots.place + 1e-9, grid.intervals - 1).astype(np.int64)
    by_interval = runs.total(interval, slots.rows, grid.intervals)
    on_right = runs.total(
        interval, slots.rows * np.maximum(slots.place - interval, 0), grid.intervals
    )
    counts = np.append(by_interval - on_right, 0) + np.append(0, on_right)
    values = {
        "estimate": grid.at_nodes(coefficients),
        "se": grid.at_nodes(np.sqrt(np.abs(np.diag(covariance)))),
        "weight": counts,
        "bandwidth": h,
    }
    return Curve(
        low=(grid.low,),
        high=(grid.high,),
        intervals=(grid.intervals,),
        bandwidth=(float(h[np.searchsorted(np.cumsum(counts), counts.sum() / 2)]),),
        rows=round(counts.sum()),
        beyond=0,
        error=None,
        values=values,
        scores=np.empty((0, 2)),
        warps=(grid.warp,) if grid.warp.scale else (),
        dots=_dots(check, coefficients, edf),
        masses=_at_values(check, coefficients, covariance),
        bars=Bars(x[:-1], x[1:], by_interval),
    )


def _dots(check: CurveCheck, coefficients: Floats, edf: float) -> Dots:
    """In bins that are fine enough to show the curve's turns, or the detail that it has missed."""
    grid, (place, rows, weight, _, _, residuals) = check.grid, check.slots
    count = np.clip(_BINS_PER_FREEDOM * edf, _FEWEST_BINS, _MOST_BINS)
    count = _MOST_BINS if check.verdict.needs_refining else int(count)
    part = np.minimum((place + 1e-9) / grid.intervals * count, count - 1).astype(np.int64)
    partial = weight * grid.interpolated(coefficients, place) + residuals.sum(axis=1)
    sums = (weight, weight * grid.x_at(place), partial, rows)
    total, x, y, rows = (runs.total(part, by_slot) for by_slot in sums)
    shown = total > 0
    return Dots(x[shown] / total[shown], y[shown] / total[shown], rows[shown])


def _at_values(check: CurveCheck, coefficients: Floats, covariance: Floats) -> PointMasses:
    """The curve at each of a few values. The errors of the nodes beside one overstate its own."""
    grid = check.grid
    is_on_grid = grid.has_node_for_each_value and grid.intervals > 1
    if is_on_grid or not 0 < len(grid.values) <= FEW_VALUES:
        return PointMasses.none()
    shares = _shares(grid, grid.values)
    se = np.sqrt(np.abs(((shares @ covariance) * shares).sum(axis=1)))
    rows = np.interp(grid.place(grid.values), check.slots.place, check.slots.rows)
    return PointMasses.finished(grid.values, shares @ coefficients, se, rows)


def _shares(grid: CurveGrid, x: Floats) -> Floats:
    """By x and column, the weights of interpolation. Beyond the grid they are those of its end."""
    place = np.clip(grid.place(x), 0, grid.intervals)
    by_node = np.maximum(1 - np.abs(place[:, None] - np.arange(grid.intervals + 1)), 0)
    if grid.wraps:
        by_node[:, 0] += by_node[:, -1]
    return np.asarray(by_node[:, : grid.size])


def with_shared_errors(
    curves: list[Curve], checks: list[CurveCheck], covariance: Floats
) -> list[Curve]:
    """Gives the levels' curves what `compare` needs: at each x, a root of their covariance.

    Its columns are independent sources of error, as clusters are.
    """
    grids, columns = [check.grid for check in checks], [check.placed.columns for check in checks]

    def roots(x: Floats) -> Floats:
        """By curve, x and source."""
        shares = [_shares(grid, x) for grid in grids]
        matrices = np.empty((len(x), len(curves), len(curves)))
        for (a, one), (b, other) in itertools.product(enumerate(columns), repeat=2):
            matrices[:, a, b] = ((shares[a] @ covariance[one, other]) * shares[b]).sum(axis=1)
        values, turn = np.linalg.eigh(matrices)
        root = turn * np.sqrt(np.maximum(values, 0))[:, None] @ turn.transpose(0, 2, 1)
        return np.asarray(root.transpose(1, 0, 2))

    def scores(x: Floats, root: Floats, se: Floats | None) -> ClusterScores:
        """`se` is as the curve gives it. The root stands for all of that."""
        variance = (root**2).sum(axis=1) if se is None else se**2
        return ClusterScores(x, variance, runs.ratio(root, np.sqrt(variance)[:, None]))

    places, tied = _common_places(grids), np.unique(np.concatenate([c.masses.x for c in curves]))
    done = []
    for curve, root, at_values in zip(curves, roots(places), roots(tied), strict=True):
        own = (places >= curve.low[0]) & (places <= curve.high[0])
        smooth = scores(places[own], root[own], curve.near(places[own], curve.values["se"]))
        exact = scores(tied, at_values, None) if len(tied) else None
        done.append(replace(curve, cluster_scores=smooth, mass_scores=exact))
    return done


def _common_places(grids: list[CurveGrid]) -> Floats:
    """Every grid's ends, and enough of their nodes to be about as fine as each."""
    places = np.array([end for grid in grids for end in (grid.low, grid.high)])
    for grid in sorted(grids, key=lambda each: -each.intervals / (each.high - each.low)):
        taken = np.rint(np.clip(grid.place(places), 0, grid.intervals)).astype(np.int64)
        places = np.append(places, np.delete(grid.nodes, taken))
    return np.unique(places)
