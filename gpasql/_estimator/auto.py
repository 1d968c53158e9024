"""`bandwidth="auto"`: smooth each stretch of rows on its own scale, then lay one grid over them.

With g the curve on the warped scale t(x):   m = g,   m' = g' t',   m'' = g'' t'² + g' t''
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.kernels import BIWEIGHT
from gpasql._core.options import Options
from gpasql._core.warp import Warp
from gpasql._estimator.averaging import average
from gpasql._estimator.candidates import Candidates, pooled
from gpasql._estimator.levels import has_levels, with_level_means
from gpasql._moments.basis import Basis
from gpasql._moments.bins import into_cells, marginal
from gpasql._moments.warping import NUDGE, Stretch, covering, stretches

# By the number of covariates: grid points to the narrowest bandwidth, and at most along each.
_DENSITY = {1: 48, 2: 6}
_MOST_POINTS = {1: 2**15, 2: 2**9}
_SHARED_CELLS = 2**19
# A surface has a gap where no row lies within this share of the range.
_EMPTY = 1 / 6


class Piece(NamedTuple):
    """The fit on one stretch of each covariate."""

    #: The range of its rows, and the step that a grid over it needs.
    needs: list[Stretch]
    #: The places of its nodes on the warped scale, and the values there.
    nodes: list[Floats]
    values: dict[str, Floats]
    rows: float
    squares: float
    scores: Floats


def fit_auto(bins: pl.DataFrame, options: Options, centre: float = 0.0, curves: int = 1) -> Curve:
    """One of some `curves` from its bins, in which y is measured from `centre`."""
    dims, rows = 1 + ("x1" in bins), bins["n"].to_numpy()
    x = [bins[f"x{axis}"].to_numpy() for axis in range(dims)]
    parts = [
        stretches(*marginal(bins, axis), _cells(rows.sum(), dims, curves)) for axis in range(dims)
    ]
    between = ([a.high / 2 + b.low / 2 for a, b in itertools.pairwise(own)] for own in parts)
    which = np.array([np.searchsorted(cuts, at) for cuts, at in zip(between, x, strict=True)]).T
    pieces = []
    for index in itertools.product(*map(range, map(len, parts))):
        if (inside := np.asarray((which == index).all(axis=1))).any():
            along = [own[i] for own, i in zip(parts, index, strict=True)]
            pieces.append(_piece(bins.filter(inside), along, options))
    pieces.sort(key=lambda piece: piece.rows)

    needs = [[piece.needs[axis] for piece in pieces] for axis in range(dims)]
    ends = [(min(n.low for n in own), max(n.high for n in own)) for own in needs]
    low, high = options.box or np.array(ends).T
    warps, intervals = zip(
        *(_axis(needs[i], low[i], high[i], options, i, dims) for i in range(dims)), strict=True
    )
    axes = [warps[i].spaced(low[i], high[i], intervals[i] + 1) for i in range(dims)]
    values = _on_grid(pieces, axes)
    values["estimate"] += 0 if options.derivative else centre
    nearest = tuple(np.minimum(np.searchsorted(axes[i], x[i]), intervals[i]) for i in range(dims))
    if dims > 1:  # rows fill a line, but may well leave corners of a plane empty
        occupied = np.zeros_like(values["estimate"])
        occupied[nearest] = 1
        is_empty = pooled(occupied, [max(3, count * _EMPTY) for count in intervals]) < 1e-6
        values["estimate"][is_empty] = values["se"][is_empty] = np.nan
    local = [values.pop(f"bandwidth{axis}") for axis in range(dims)]
    typical = [
        np.quantile(np.nan_to_num(h[nearest]), 0.5, weights=rows, method="inverted_cdf")
        for h in local
    ]
    values |= {"bandwidth": local[0]} if dims == 1 else {}
    return Curve(
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        intervals=intervals,
        bandwidth=tuple(map(float, typical)),
        rows=int(rows.sum()),
        beyond=int(rows @ ((np.transpose(x) < low) | (np.transpose(x) > high)).any(axis=1)),
        error=math.sqrt(sum(piece.squares for piece in pieces) / bins["w"].to_numpy().sum()),
        values={name: array.ravel() for name, array in values.items()},
        scores=pieces[-1].scores,
        warps=warps if any(warp.scale for warp in warps) else (),
    )


def _cells(rows: float, dims: int, curves: int) -> int:
    """The most cells that a stretch gets along a covariate."""
    if dims > 1:
        return 64 if rows > 2000 else 32
    return max(128, min(2 ** round(math.log2(16 * math.sqrt(rows))), 4096, _SHARED_CELLS // curves))


def _piece(bins: pl.DataFrame, along: Sequence[Stretch], options: Options) -> Piece:
    dims, order = len(along), options.derivative
    t, origins = [], []
    for axis, part in enumerate(along):
        warped = part.warp(bins[f"x{axis}"].to_numpy())
        origins.append(
            np.floor(warped.min() / part.width + NUDGE) * part.width if part.width else part.low
        )
        t.append(
            np.maximum((warped - origins[-1]) / part.width + NUDGE, 0) if part.width else 0 * warped
        )
    basis = Basis(dims, BIWEIGHT.power, options.degree, not bins["w"].equals(bins["ww"]))
    folds = None
    if "fold" in bins and bins["fold"].n_unique() > 1:
        folds = into_cells(bins, t, basis, bins["fold"].rank("dense").to_numpy() - 1)
    candidates = Candidates(into_cells(bins, t, basis), folds, basis, order)
    found, squares, scores = average(candidates)
    if is_levelled := has_levels(candidates):
        found, squares = with_level_means(candidates, found)

    nodes = [
        a + part.width * (np.arange(n) - NUDGE)
        for a, part, n in zip(origins, along, candidates.dense.nodes, strict=True)
    ]
    lengths = [
        part.width * part.warp.stretch(part.warp.inverse(at))
        for part, at in zip(along, nodes, strict=True)
    ]
    chain = np.eye(order + 1)[order].reshape(-1, *[1] * dims)
    if order:  # the chain rule; too few values of x leave a derivative undefined
        chain = (
            chain * (options.unit / lengths[0]) ** order
            if candidates.cells.table.height > order
            else chain * np.nan
        )
        if order == 2 and along[0].warp.scale:
            chain[1] = -chain[2] * np.tanh(nodes[0]) * along[0].width
    allowance, variance = (
        (chain**2 * found[name]).sum(axis=0) for name in ("allowances", "variances")
    )
    values = {
        "estimate": (chain * found["estimates"]).sum(axis=0),
        "se": np.sqrt(found["noise"] * variance + allowance),
        "weight": found["weight"],
        "variance": variance,
        "allowance": allowance,
    }
    needs = []
    for axis, (part, h) in enumerate(zip(along, found["bandwidths"], strict=True)):
        values[f"bandwidth{axis}"] = h * lengths[axis].reshape(-1, *[1] * (dims - 1 - axis))
        step = 1 if is_levelled else 2 ** int(math.log2(max(1, h.min() / _DENSITY[dims])))
        ends = bins[f"low{axis}"].to_numpy().min(), bins[f"high{axis}"].to_numpy().max()
        needs.append(Stretch(*ends, part.warp, part.width * step, part.rows))
        middle = np.average(t[axis], weights=bins["n"])
        scores[:, axis] *= np.interp(middle, np.arange(len(nodes[axis])), lengths[axis])
    return Piece(needs, nodes, values, bins["n"].to_numpy().sum(), squares, scores)


def _axis(
    needs: list[Stretch], low: float, high: float, options: Options, axis: int, dims: int
) -> tuple[Warp, int]:
    """The warp and the number of intervals of a grid that resolves every piece."""
    if options.grid:
        return Warp(), options.grid[axis]
    warp, width = covering(needs, low, high, affordable=256 if dims == 1 else 32)
    count = np.ceil(np.ptp(warp(np.array([low, high]))) / width)
    return warp, int(np.clip(count, 16, _MOST_POINTS[dims]))


def _on_grid(pieces: list[Piece], axes: list[Floats]) -> dict[str, Floats]:
    """Each piece takes the grid points that a prediction at any of its rows would lean on."""
    shape = tuple(map(len, axes))
    grid = {name: np.full(shape, 0.0 if name == "weight" else np.nan) for name in pieces[0].values}
    for piece in pieces:
        values, where = np.array(list(piece.values.values())), []
        for axis, (need, nodes, places) in enumerate(
            zip(piece.needs, piece.nodes, axes, strict=True), 1
        ):
            first, last = (
                np.searchsorted(places, need.low, "right") - 1,
                np.searchsorted(places, need.high),
            )
            overlaps = need.high >= places[0] and need.low <= places[-1]
            where.append(slice(max(first, 0), last + 1) if overlaps else slice(0))
            at = np.interp(need.warp(places[where[-1]]), nodes, np.arange(len(nodes))) * bool(
                need.width
            )
            left = np.minimum(at.astype(np.int64), len(nodes) - 2)
            line = values.swapaxes(axis, -1)
            values = (line[..., left] + (at - left) * np.diff(line)[..., left]).swapaxes(axis, -1)
        for name, array in zip(piece.values, values, strict=True):
            grid[name][tuple(where)] = array
    return grid
