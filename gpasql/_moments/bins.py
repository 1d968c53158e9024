"""Bins: cells so fine that each counts as a point, at the mean x of its rows.

A table of bins has `curve`; `x0`, `low0` and `high0` for the first covariate, and so on, where the
rows lie between `low` and `high`; and the sums in `TOTALS`. Points can be warped and cut into any
cells afterwards, which exact moments cannot.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._core.arrays import Floats, Ints
from gpasql._moments.basis import Basis, Moment, cell
from gpasql._moments.cells import Cells
from gpasql._moments.dyadic import Dyadic

TOTALS = [Moment(0, ()), *(Moment(w, ("y",) * ys) for w in (1, 2) for ys in range(3))]


def unweighted(moment: Moment, weighted: bool) -> Moment:
    """The moment that stands for another. With no weights, w is 1."""
    return moment if weighted else moment._replace(weight=0)


def totals(weighted: bool) -> list[pl.Expr]:
    return [pl.col(unweighted(m, weighted).name).cast(pl.Float64).alias(m.name) for m in TOTALS]


def from_cells(cells: Cells) -> pl.DataFrame:
    curve = cells.table["curve"].to_numpy()
    return _from_moments(
        cells.table, cells.basis, cells.lattice.low[curve], cells.lattice.width[curve]
    )


def from_sketch(store: Dyadic) -> pl.DataFrame:
    return _from_moments(
        store.table, store.basis, np.zeros(store.levels.shape), np.exp2(store.levels)
    )


def marginal(bins: pl.DataFrame, axis: int) -> tuple[Floats, Floats]:
    """The distinct places of one curve's bins along a covariate, and their rows."""
    x, low = bins[f"x{axis}"].to_numpy(), bins[f"low{axis}"].to_numpy()
    _, which = np.unique(low, return_inverse=True)
    rows = np.bincount(which, bins["n"].to_numpy())
    places, which = np.unique(
        low[_firsts(which)] + np.bincount(which, (x - low) * bins["n"].to_numpy()) / rows,
        return_inverse=True,
    )
    return places, np.bincount(which, rows).astype(np.float64)


def into_cells(
    bins: pl.DataFrame, t: Sequence[Floats], basis: Basis, keys: Ints | None = None
) -> pl.DataFrame:
    """The moments of points whose places `t` are measured in cells. `keys` become the curves."""
    index = np.array([np.zeros(bins.height) if keys is None else keys, *t]).astype(np.int64)
    shape = index.max(axis=1) + 1
    flat, which = np.unique(np.ravel_multi_index(tuple(index), shape), return_inverse=True)
    names = ["curve", *map(cell, range(basis.dims))]
    columns: dict[str, Floats | Ints] = dict(zip(names, np.unravel_index(flat, shape), strict=True))
    size = basis.power + 2 * basis.degree + 1
    ladders = [np.vander(at - np.floor(at), max(size, 3), increasing=True).T.copy() for at in t]
    for moment in basis.moments:
        total = Moment(moment.weight or int(not basis.weighted), moment.responses)
        values = bins[total.name].to_numpy()
        for ladder, power in zip(ladders, moment.powers, strict=True):
            values = values * ladder[power] if power else values
        columns[moment.name] = np.bincount(which, values)
    return pl.DataFrame(columns)


def _firsts(which: Ints) -> Ints:
    firsts = np.empty(which.max() + 1, np.int64)
    firsts[which] = np.arange(len(which))
    return firsts


def _from_moments(table: pl.DataFrame, basis: Basis, origin: Floats, width: Floats) -> pl.DataFrame:
    columns = []
    for axis in range(basis.dims):
        u, weight = basis.position(axis), pl.col(basis.column())
        # No row of n lies more than √n standard deviations from their mean.
        reach = (
            (pl.col(basis.column(0, axis, axis)) / weight - u * u).clip(0) * pl.col("n")
        ).sqrt()
        reach = pl.when(basis.weighted & (pl.col("n") > 1)).then(1.0).otherwise(reach)
        for name, place in (
            ("x", u),
            ("low", (u - reach).clip(0)),
            ("high", (u + reach).clip(0, 1)),
        ):
            at = pl.lit(origin[:, axis]) + (pl.col(cell(axis)) + place) * pl.lit(width[:, axis])
            columns.append(at.alias(f"{name}{axis}"))
    return table.select(
        pl.selectors.by_name("curve", "fold", require_all=False), *columns, *totals(basis.weighted)
    )
