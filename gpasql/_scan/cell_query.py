"""The exact scan: one GROUP BY that sums the moments of every cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Ints
from gpasql._core.errors import GpaError
from gpasql._core.write_sql import double
from gpasql._engine.rows import Rows
from gpasql._scan.lookup import Lookup
from gpasql._scan.request import (
    Columns,
    Request,
    Result,
    ScanPlan,
    cell_number,
    extremes,
    if_usable,
    summed,
)
from gpasql._sums.cell_plan import CellPlan
from gpasql._sums.cell_table import CellTable, total_by_curve
from gpasql._sums.extent import Extent
from gpasql._sums.merge import sorted_by
from gpasql._sums.moments import PLACES, Basis, cell, piece
from gpasql._sums.sketch_table import NEAR, exponent

# A row this close to a window's end, in cells, is on it: x and the grid are both rounded.
_EDGE = 1e-9
_FARTHEST = double(2.0**1000)


def in_cells(
    rows: Rows,
    extent: Extent,
    plan: CellPlan,
    basis: Basis,
    check: Callable[[CellTable], Result | ScanPlan[Result]],
    is_guess: bool = False,
    ends: bool = False,
) -> ScanPlan[Result]:
    """Moments of the cells in and around the grid. Farther rows share a cell past those.

    If the extent `is_guess`, the rows are counted afresh. `ends` adds `min_x` and `max_x`.
    """
    with_unusable = is_guess and bool(rows.binding.where)
    is_sided, is_crowded = ends or with_unusable, ends or bool(np.isfinite(plan.room).any())
    before, stop = plan.before.max(axis=0) + is_sided, (plan.span + plan.after).max(axis=0)
    lookup = Lookup(extent.keys, rows.variables.by)
    values, keys, on_grid = {}, {} if plan.bandwidth is not None else rows.folds(), []
    for axis, x in enumerate(rows.x):
        t = f"t{PLACES[axis]}"
        values[t] = lookup.measured(plan.axis(axis), x)
        keys[cell(axis)] = cell_number(t, before[axis], stop[axis], is_crowded, is_sided)
        if plan.high is not None and extent.clipped:
            low = lookup.number(f"low_{x}", plan.low[:, axis])
            high = lookup.number(f"high_{x}", plan.high[:, axis])
            on_grid.append(f"{x} BETWEEN {low} AND {high}")
    if on_grid:
        values["on_grid"] = " AND ".join(on_grid)
    request = _moments(rows, extent, lookup, basis, plan.cuts, plan.is_closed, values, keys)
    sums = {**request.sums, **(extremes("x") if ends else {})}
    if on_grid:
        sums["beyond"] = rows.count("NOT on_grid")
    if with_unusable:
        request = replace(request, keys=if_usable(request.keys), with_unusable=True)

    def read(table: pl.DataFrame) -> Result | ScanPlan[Result]:
        counted, curves = extent, len(extent.rows)
        if is_guess:
            table, counted = recounted(table, extent, cell(0), with_unusable)
        beyond = total_by_curve(table, "beyond", curves) if on_grid else np.zeros(curves, np.int64)
        table = checked(table, basis).with_columns(
            (pl.col(cell(axis)) - first).fill_null(stop[axis]) for axis, first in enumerate(before)
        )
        table = sorted_by(
            table.drop("beyond", strict=False), ["curve", *map(cell, range(basis.dims))]
        )
        return check(CellTable(table, basis, plan, counted, beyond))

    return ScanPlan(replace(request, sums=sums), read)


def in_sketch_cells(
    rows: Rows, extent: Extent, exponents: Ints, basis: Basis, closed: bool
) -> pl.DataFrame:
    """Moments of cells anchored at zero that hold every row, however far out.

    Cells have the given exponents near the extent. Beyond, they double in width with each doubling
    of the distance, which bounds their number.
    """
    width = np.exp2(exponents)
    middle = (extent.low / 2 + extent.high / 2) / width
    near = np.maximum((extent.high / 2 - extent.low / 2) / width * (1 + 4 * NEAR), 1)
    lookup, scaled = Lookup(extent.keys, rows.variables.by), {}
    keys: dict[str, str] = {}
    for axis, x in enumerate(rows.x):
        u, scale = PLACES[axis], lookup.number(f"scale_{x}", 1 / width[:, axis])
        t = f"least(greatest({x} * {scale}, -{_FARTHEST}), {_FARTHEST})"
        distance = lookup.less(t, f"middle_{x}", middle[:, axis])
        far = f"abs({distance}) / {lookup.number(f'near_{x}', near[:, axis])}"
        scaled[f"doublings_{u}"] = f"CASE WHEN {far} > 1 THEN ceil(log2({far})) ELSE 0 END::BIGINT"
        scaled[f"t{u}"] = f"{t} / pow(2, doublings_{u})"
        keys |= {exponent(axis): f"doublings_{u}", cell(axis): f"floor(t{u})"}
    cuts = (0.0 if closed else None,) * basis.dims
    table = summed(rows, _moments(rows, extent, lookup, basis, cuts, closed, scaled, keys))
    base = exponents[table["curve"].to_numpy()].T
    return checked(table, basis).with_columns(
        pl.col(exponent(i)) + nearest for i, nearest in enumerate(base)
    )


def recounted(
    table: pl.DataFrame, guess: Extent, key: str, with_unusable: bool
) -> tuple[pl.DataFrame, Extent]:
    """One curve's usable rows, and its extent with the true counts. Footers know no filter."""
    total = int(table["n"].sum()) if with_unusable else guess.usable
    table = table.drop_nulls(key) if with_unusable else table
    usable = int(table["n"].sum())
    return table, replace(
        guess, rows=np.array([usable]), usable=usable, dropped=max(0, total - usable)
    )


def checked(table: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    squares = basis.column(2), basis.column(2, squared=True)
    if not all(np.isfinite(table[name].to_numpy()).all() for name in squares):
        raise GpaError("The square of y or of a weight overflows. Rescale it, or filter outliers.")
    if basis.weighted and (table["ww"] == 0).any():
        raise GpaError("The square of a weight underflows. Rescale them, or filter tiny ones.")
    return table


def _moments(
    rows: Rows,
    extent: Extent,
    lookup: Lookup,
    basis: Basis,
    cuts: tuple[float | None, ...],
    closed: bool,
    values: Columns,
    keys: Columns,
) -> Request:
    """`values` has each covariate in cells, as `tu`, `tv` and so on."""
    places, keys = PLACES[: basis.dims], dict(keys)
    for axis, (u, cut) in enumerate(zip(places, cuts, strict=False)):
        if cut is not None:
            first, second = double(cut + closed * _EDGE), double(1 - cut - closed * _EDGE)
            keys[piece(axis)] = f"({u} > {first})::UTINYINT + ({u} >= {second})::UTINYINT"
    values = {
        **values,
        **{u: f"t{u} - floor(t{u})" for u in places},
        "y": lookup.less("y", "centre", extent.centre),
    }
    return Request({m.name: rows.moment(m.factors) for m in basis.moments}, keys, values, lookup)
