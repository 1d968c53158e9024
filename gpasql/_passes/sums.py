"""The main scan: one GROUP BY that sums the moments of every cell."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from gpasql._core.arrays import Ints
from gpasql._core.errors import GpaError
from gpasql._core.sqltext import double
from gpasql._moments.basis import PLACES, Basis, cell, piece
from gpasql._moments.cells import Cells, total_by_curve
from gpasql._moments.dyadic import NEAR, level
from gpasql._moments.lattice import Extent, Lattice
from gpasql._passes.lookup import Lookup
from gpasql._scan.rows import Rows

# A row this close to a window's end, in cells, is on it: x and the grid are both rounded.
_EDGE = 1e-9
_KEY_TYPES = {"UTINYINT": 2**8, "USMALLINT": 2**16, "UINTEGER": 2**32}
_FARTHEST = double(2.0**1000)

#: SQL expressions by name.
Columns = Mapping[str, str]


def grouped(
    rows: Rows,
    lookup: Lookup,
    scaled: Columns,
    keys: Columns,
    placed: Columns,
    sums: Columns,
    with_unusable: bool = False,
) -> pl.DataFrame:
    """Fill and run `sql/moments.sql`. `keys` and `placed` use `scaled`, and `sums` all three.

    Sums named `min_...` or `max_...` are extremes. Unusable rows, if kept, get null keys.
    """
    scaled = {
        **dict.fromkeys(["curve"] * bool(lookup.groups) + ["w"] * ("w" in rows.measures), ""),
        **scaled,
    }
    if with_unusable:
        scaled["usable"] = rows.usable
        keys = {name: f"CASE WHEN usable THEN {sql} END" for name, sql in keys.items()}
    grouping = ["curve"] * bool(lookup.groups) + list(keys)
    sql = rows.sql(
        "moments",
        scaled=[f"{sql} AS {name}" if sql else name for name, sql in scaled.items()],
        join=lookup.join() + ("" if with_unusable else f"\n    WHERE {rows.usable}"),
        placed=["*", *(f"{sql} AS {name}" for name, sql in {**placed, **keys}.items())],
        columns=[*grouping, *(f"{sql} AS {name}" for name, sql in sums.items())],
    )
    merged = [
        getattr(pl.col(name), name[:3] if name[:4] in ("min_", "max_") else "sum")()
        for name in sums
    ]
    table = rows.run(sql, "Scanning", lambda parts: parts.group_by(grouping).agg(merged))
    table = table.with_columns(pl.selectors.unsigned_integer().cast(pl.Int64))
    return table if lookup.groups else table.with_columns(curve=pl.lit(0, pl.Int64))


def on_lattice(
    rows: Rows,
    extent: Extent,
    lattice: Lattice,
    basis: Basis,
    is_guess: bool = False,
    ends: bool = False,
) -> Cells:
    """Moments of the cells in and around the grid. Farther rows share a cell past those.

    If the extent `is_guess`, the rows are counted afresh. `ends` adds `min_x` and `max_x`.
    """
    with_unusable = is_guess and bool(rows.binding.where)
    is_sided, is_crowded = ends or with_unusable, ends or bool(np.isfinite(lattice.room).any())
    before, stop = lattice.before.max(axis=0) + is_sided, (lattice.span + lattice.after).max(axis=0)
    lookup = Lookup(extent.keys, rows.variables.by)
    scaled, keys, on_grid = {}, {} if lattice.bandwidth is not None else rows.folds(), []
    for axis, x in enumerate(rows.x):
        t, low = f"t{PLACES[axis]}", lattice.low[:, axis]
        scale = lookup.number(f"scale_{x}", 1 / lattice.width[:, axis])
        scaled[t] = f"{lookup.less(x, f'low_{x}', low)} * {scale}"
        keys[cell(axis)] = cell_number(t, before[axis], stop[axis], is_crowded, is_sided)
        if lattice.high is not None and extent.clipped:
            high = lookup.number(f"high_{x}", lattice.high[:, axis])
            on_grid.append(f"{x} BETWEEN {lookup.number(f'low_{x}', low)} AND {high}")
    more = {"min_x": "min(x)", "max_x": "max(x)"} if ends else {}
    if on_grid:
        more["beyond"] = f"count(nullif({' AND '.join(on_grid)}, true))"
    scaled |= dict.fromkeys(rows.x * bool(more), "")
    table = _moments(
        rows,
        extent,
        lookup,
        basis,
        lattice.cuts,
        lattice.is_closed,
        scaled,
        keys,
        more,
        with_unusable,
    )
    curves = len(extent.rows)
    if is_guess:
        table, extent = recounted(table, extent, cell(0), with_unusable)
    beyond = total_by_curve(table, "beyond", curves) if on_grid else np.zeros(curves, np.int64)
    table = table.with_columns(
        (pl.col(cell(axis)) - first).fill_null(stop[axis]) for axis, first in enumerate(before)
    )
    order = "curve", *map(cell, range(basis.dims))
    return Cells(
        checked(table, basis).drop("beyond", strict=False).sort(order),
        basis,
        lattice,
        extent,
        beyond,
    )


def on_dyadic_cells(
    rows: Rows, extent: Extent, levels: Ints, basis: Basis, closed: bool
) -> pl.DataFrame:
    """Moments of cells anchored at zero that hold every row, however far out.

    Cells have the given levels near the extent. Beyond, they double in width with each doubling
    of the distance, which bounds their number.
    """
    width = np.exp2(levels)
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
        keys |= {level(axis): f"doublings_{u}", cell(axis): f"floor(t{u})"}
    table = _moments(
        rows, extent, lookup, basis, (0.0 if closed else None,) * 4, closed, scaled, keys, {}
    )
    base = levels[table["curve"].to_numpy()].T
    return checked(table, basis).with_columns(pl.col(level(i)) + own for i, own in enumerate(base))


def cell_number(
    t: str, before: int, stop: int, is_crowded: bool = False, is_sided: bool = False
) -> str:
    """floor(t) + `before`. Far rows get null or, if `is_sided`, 0 below and the last number above.

    That costs a twentieth of a scan, and frees null to stand for unusable rows.
    """
    # The narrowest type lets DuckDB index its aggregates by cell instead of hashing.
    kind = next(kind for kind, count in _KEY_TYPES.items() if before + stop < count)
    near = f"TRY_CAST(floor({t}){f' + {before}' * bool(before)} AS {kind})"
    if is_crowded:  # the cast alone would keep far rows in cells of their own, up to its range
        near = f"CASE WHEN {t} < {stop} THEN {near} END"
    far = f"(CASE WHEN {t} < 0 THEN 0 ELSE {before + stop} END)::{kind}"
    return f"coalesce({near}, {far})" if is_sided else near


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
    scaled: Columns,
    keys: Columns,
    more: Columns,
    with_unusable: bool = False,
) -> pl.DataFrame:
    places, keys = PLACES[: basis.dims], dict(keys)
    for axis, (u, cut) in enumerate(zip(places, cuts, strict=False)):
        if cut is not None:
            first, second = double(cut + closed * _EDGE), double(1 - cut - closed * _EDGE)
            keys[piece(axis)] = f"({u} > {first})::UTINYINT + ({u} >= {second})::UTINYINT"
    return grouped(
        rows,
        lookup,
        {
            **scaled,
            **dict.fromkeys(rows.others, ""),
            "y": lookup.less("y", "centre", extent.centre),
        },
        keys,
        {u: f"t{u} - floor(t{u})" for u in places},
        {**{moment.name: moment.sql for moment in basis.moments}, **more},
        with_unusable=with_unusable,
    )
