"""The main scan: one GROUP BY that sums the moments of every cell."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._arrays import Floats, Ints
from gpasql._cells import plan
from gpasql._cells.lattice import Cells, Lattice
from gpasql._cells.moments import PLACES, Basis, cell, piece
from gpasql._errors import GpaError
from gpasql._scan.rows import Rows
from gpasql._scan.survey import Survey
from gpasql._sqltext import double

# A row this close to a window's end, in cells, is on it: x and the grid are both rounded.
_EDGE = 1e-9
_KEY_TYPES = {"UTINYINT": 2**8, "USMALLINT": 2**16, "UINTEGER": 2**32}
_FARTHEST = double(2.0**1000)


def on_lattice(rows: Rows, survey: Survey, lattice: Lattice, basis: Basis, closed: bool) -> Cells:
    """Moments of the cells in and around the grid. Rows farther out are only counted."""
    plan.check_size(lattice, basis, survey.usable)
    before = lattice.before.max(axis=0).tolist()
    stop = (lattice.span + lattice.after).max(axis=0).tolist()
    is_crowded = bool(np.isfinite(lattice.room).any())
    keys = [_key(f"t{PLACES[i]}", before[i], stop[i], is_crowded) for i in range(basis.dims)]
    counted = lattice.high if survey.extent.clipped.any() else None
    table = _scan(
        rows, survey, basis, lattice.low, lattice.width, keys, lattice.cuts, closed, counted
    )

    def by_curve(name: str) -> Ints:
        counts = np.bincount(table["curve"].to_numpy(), table[name].to_numpy(), len(survey.centre))
        return counts.astype(np.int64)

    total = by_curve("n")
    beyond = np.zeros_like(total) if counted is None else by_curve("beyond")
    cells = [cell(axis) for axis in range(basis.dims)]
    shifted = (
        pl.col(name).cast(pl.Int64) - first for name, first in zip(cells, before, strict=True)
    )
    near = (pl.col(name) < last for name, last in zip(cells, stop, strict=True))
    table = table.with_columns(shifted).filter(near).drop("beyond", strict=False)
    return Cells(
        _checked(table.sort("curve", *cells), basis), lattice, basis, survey.centre, total, beyond
    )


def everywhere(
    rows: Rows, survey: Survey, width: Floats, basis: Basis, closed: bool
) -> pl.DataFrame:
    """Moments of every occupied cell, however far out, with cells numbered from zero as doubles."""
    keys = [f"floor(t{place})" for place in PLACES[: basis.dims]]
    cuts = [0.0 if closed else None] * basis.dims
    return _checked(_scan(rows, survey, basis, None, width, keys, cuts, closed, None), basis)


def _scan(
    rows: Rows,
    survey: Survey,
    basis: Basis,
    low: Floats | None,
    width: Floats,
    keys: Sequence[str],
    cuts: Sequence[float | None],
    closed: bool,
    high: Floats | None,
) -> pl.DataFrame:
    """With `high`, rows outside [low, high] are also counted as `beyond`."""
    numbers = {"centre": survey.centre}
    for axis, x in enumerate(rows.x):
        numbers[f"scale_{x}"] = 1 / width[:, axis]
        for name, ends in (("low", low), ("high", high)):
            if ends is not None:
                numbers[f"{name}_{x}"] = ends[:, axis]
    terms, join = rows.per_curve(survey.keys, numbers)

    carried = ["curve"] if survey.keys else []
    scaled, placed, grouping = [*carried], [*carried], [*carried]
    for axis, x in enumerate(rows.x):
        u = PLACES[axis]
        if low is None:
            t = f"least(greatest({x} * {terms[f'scale_{x}']}, -{_FARTHEST}), {_FARTHEST})"
        else:
            t = f"{_minus(x, terms[f'low_{x}'])} * {terms[f'scale_{x}']}"
        scaled.append(f"{t} AS t{u}")
        placed += [f"{keys[axis]} AS {cell(axis)}", f"t{u} - floor(t{u}) AS {u}"]
        grouping.append(cell(axis))
        if (cut := cuts[axis]) is not None:
            edge = _EDGE if closed else 0
            past = (f"{u} > {double(cut + edge)}", f"{u} >= {double(1 - cut - edge)}")
            placed.append(f"({past[0]})::UTINYINT + ({past[1]})::UTINYINT AS {piece(axis)}")
            grouping.append(piece(axis))
    weight = ["w"] if basis.weighted else []
    scaled += [f"{_minus('y', terms['centre'])} AS y", *weight]
    placed += ["y", *weight]
    sums = ["count(*) AS n" if n == "n" else f"sum({' * '.join(n)}) AS {n}" for n in basis.names]
    if high is not None:
        inside = (f"{x} BETWEEN {terms[f'low_{x}']} AND {terms[f'high_{x}']}" for x in rows.x)
        scaled.append(f"{' AND '.join(inside)} AS on_grid")
        placed.append("on_grid")
        sums.append("count(nullif(on_grid, true)) AS beyond")

    sql = rows.sql("moments", scaled=scaled, join=join, placed=placed, columns=[*grouping, *sums])
    table = rows.run(sql, "Scanning", lambda parts: parts.group_by(grouping).sum())
    pieces = pl.selectors.starts_with("piece").cast(pl.Int64)
    return table.with_columns(
        pieces, *([] if survey.keys else [pl.lit(0, pl.Int64).alias("curve")])
    )


def _key(t: str, before: int, stop: int, is_crowded: bool) -> str:
    """A cell's number from 0, or NULL for a row far from the grid."""
    number = f"floor({t}) + {before}" if before else f"floor({t})"
    # The narrowest type lets DuckDB index its aggregates by cell instead of hashing.
    kind = next(kind for kind, count in _KEY_TYPES.items() if before + stop <= count)
    key = f"TRY_CAST({number} AS {kind})"
    # The cast alone would keep far rows in cells of their own, up to the type's range.
    return f"CASE WHEN {t} < {stop} THEN {key} END" if is_crowded else key


def _minus(name: str, term: str) -> str:
    if term.lstrip("-") == double(0):
        return name
    return f"({name} + {term[1:]})" if term.startswith("-") else f"({name} - {term})"


def _checked(table: pl.DataFrame, basis: Basis) -> pl.DataFrame:
    squares = [prefix for prefix in basis.families if prefix.endswith("yy")]
    if not all(np.isfinite(table[name].to_numpy().sum()) for name in squares):
        raise GpaError("The square of y or of a weight overflows. Rescale it, or filter outliers.")
    if basis.weighted and (table["ww"] == 0).any():
        raise GpaError(
            "The square of a weight underflows. Rescale the weights, or filter tiny ones."
        )
    return table
