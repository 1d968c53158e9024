"""The main scan: one GROUP BY that sums the moments of every cell."""

import numpy as np
import polars as pl

from gpasql._cells import plan
from gpasql._cells.dyadic import NEAR, level
from gpasql._cells.lattice import Cells, Lattice, total_by_curve
from gpasql._cells.moments import PLACES, Basis, cell, piece
from gpasql._core.arrays import Ints
from gpasql._core.errors import GpaError
from gpasql._core.kernels import Kernel
from gpasql._core.sqltext import double
from gpasql._scan.curves import Curves
from gpasql._scan.rows import Rows
from gpasql._scan.survey import Survey

# A row this close to a window's end, in cells, is on it: x and the grid are both rounded.
_EDGE = 1e-9
_KEY_TYPES = {"UTINYINT": 2**8, "USMALLINT": 2**16, "UINTEGER": 2**32}
_FARTHEST = double(2.0**1000)


def on_lattice(rows: Rows, survey: Survey, lattice: Lattice, basis: Basis, kernel: Kernel) -> Cells:
    """Moments of the cells in and around the grid. Rows farther out are only counted."""
    plan.check_size(lattice, basis, survey.usable)
    before = lattice.before.max(axis=0).tolist()
    stop = (lattice.span + lattice.after).max(axis=0).tolist()
    is_crowded = bool(np.isfinite(lattice.room).any())
    query, on_grid = _Query(rows, survey, basis, kernel), []
    for axis, x in enumerate(rows.x):
        low = query.curves.number(f"low_{x}", lattice.low[:, axis])
        scale = query.curves.number(f"scale_{x}", 1 / lattice.width[:, axis])
        key = _key(f"t{PLACES[axis]}", before[axis], stop[axis], is_crowded)
        query.place(axis, f"{_minus(x, low)} * {scale}", key, lattice.cuts[axis])
        if lattice.high is not None and survey.extent.clipped.any():
            on_grid.append(
                f"{x} BETWEEN {low} AND {query.curves.number(f'high_{x}', lattice.high[:, axis])}"
            )
    if on_grid:
        query.count("beyond", f"NOT ({' AND '.join(on_grid)})")
    table, curves = query.run(), len(survey.centre)
    total = total_by_curve(table, "n", curves)
    beyond = total_by_curve(table, "beyond", curves) if on_grid else np.zeros_like(total)
    for axis in range(basis.dims):
        number = pl.col(cell(axis))
        table = table.with_columns(number.cast(pl.Int64) - before[axis]).filter(number < stop[axis])
    table = table.drop("beyond", strict=False).sort("curve", *map(cell, range(basis.dims)))
    return Cells(_checked(table, basis), lattice, basis, survey.centre, total, beyond)


def everywhere(
    rows: Rows, survey: Survey, levels: Ints, basis: Basis, kernel: Kernel
) -> pl.DataFrame:
    """Moments of cells anchored at zero that hold every row, however far out.

    Cells have the given levels near the survey's extent. Beyond, they double in width with each
    doubling of the distance, which bounds their number.
    """
    extent, width = survey.extent, np.exp2(levels)
    middle = (extent.low / 2 + extent.high / 2) / width
    near = np.maximum((extent.high / 2 - extent.low / 2) / width * (1 + 4 * NEAR), 1)
    query = _Query(rows, survey, basis, kernel)
    for axis, x in enumerate(rows.x):
        u = PLACES[axis]
        scale = query.curves.number(f"scale_{x}", 1 / width[:, axis])
        t = f"least(greatest({x} * {scale}, -{_FARTHEST}), {_FARTHEST})"
        distance = f"abs({_minus(t, query.curves.number(f'middle_{x}', middle[:, axis]))})"
        far = f"{distance} / {query.curves.number(f'near_{x}', near[:, axis])}"
        query.group(level(axis), f"CASE WHEN {far} > 1 THEN ceil(log2({far})) ELSE 0 END::BIGINT")
        query.place(
            axis, f"{t} / pow(2, {level(axis)})", f"floor(t{u})", 0.0 if kernel.closed else None
        )
    table = query.run()
    base = levels[table["curve"].to_numpy()].T
    return _checked(table, basis).with_columns(pl.col(level(i)) + own for i, own in enumerate(base))


class _Query:
    """Collects the columns of the three steps in `sql/moments.sql`."""

    def __init__(self, rows: Rows, survey: Survey, basis: Basis, kernel: Kernel) -> None:
        self._rows, self._edge = rows, _EDGE if kernel.closed else 0.0
        self.curves = Curves(survey.keys, rows.variables.by)
        self._grouping = ["curve"] if survey.keys else []
        carried = [*self._grouping, *(["w"] if basis.weighted else [])]
        self._scaled = [
            *carried,
            f"{_minus('y', self.curves.number('centre', survey.centre))} AS y",
        ]
        self._placed = [*carried, "y"]
        self._sums = [
            "count(*) AS n" if name == "n" else f"sum({' * '.join(name)}) AS {name}"
            for name in basis.names
        ]

    def group(self, name: str, sql: str) -> None:
        """Keep rows apart by a further value."""
        self._scaled.append(f"{sql} AS {name}")
        self._placed.append(name)
        self._grouping.append(name)

    def count(self, name: str, condition: str) -> None:
        self._scaled.append(f"{condition} AS is_{name}")
        self._placed.append(f"is_{name}")
        self._sums.append(f"count(nullif(is_{name}, false)) AS {name}")

    def place(self, axis: int, t: str, key: str, cut: float | None) -> None:
        """Add a covariate: `t` measures it in cells, and `key` numbers the cell."""
        u = PLACES[axis]
        self._scaled.append(f"{t} AS t{u}")
        self._placed += [f"{key} AS {cell(axis)}", f"t{u} - floor(t{u}) AS {u}"]
        self._grouping.append(cell(axis))
        if cut is not None:
            first, second = double(cut + self._edge), double(1 - cut - self._edge)
            self._placed.append(
                f"({u} > {first})::UTINYINT + ({u} >= {second})::UTINYINT AS {piece(axis)}"
            )
            self._grouping.append(piece(axis))

    def run(self) -> pl.DataFrame:
        rows, grouping = self._rows, self._grouping
        sql = rows.sql(
            "moments",
            scaled=self._scaled,
            join=self.curves.join(),
            placed=self._placed,
            columns=[*grouping, *self._sums],
        )
        table = rows.run(sql, "Scanning", lambda parts: parts.group_by(grouping).sum())
        table = table.with_columns(pl.selectors.starts_with("piece").cast(pl.Int64))
        return table if "curve" in table else table.with_columns(curve=pl.lit(0, pl.Int64))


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
    if not all(np.isfinite(table[name].to_numpy()).all() for name in squares):
        raise GpaError("The square of y or of a weight overflows. Rescale it, or filter outliers.")
    if basis.weighted and (table["ww"] == 0).any():
        raise GpaError("The square of a weight underflows. Rescale them, or filter tiny ones.")
    return table
