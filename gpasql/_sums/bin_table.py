"""Tables of bins: cells so fine that each counts as a point, at the mean x of its rows.

A table has `curve`. For the first covariate it has the bin's number `bin0`, the mean `x0`, and
`low0` and `high0`, between which the rows lie; and so on. The sums in `TOTALS` follow. Points can
be warped and cut into any cells afterwards, which exact moments cannot.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.variables import Variable
from gpasql._sums.cell_table import Cells
from gpasql._sums.moments import Basis, Moment, cell
from gpasql._sums.sketch_table import Dyadic

# A cell of moments whose rows spread over less than this share of it holds one value.
_ONE_VALUE = 1e-6
_CELLS_AT_ONCE = 2**18
TOTALS = [Moment(0, ()), *(Moment(w, ("y",) * ys) for w in (1, 2) for ys in range(3))]


def unweighted(moment: Moment, weighted: bool) -> Moment:
    """The moment that stands for another. With no weights, w is 1."""
    return moment if weighted else moment._replace(weight=0)


def totals(weighted: bool) -> list[pl.Expr]:
    return [pl.col(unweighted(m, weighted).name).cast(pl.Float64).alias(m.name) for m in TOTALS]


def from_cells(cells: Cells) -> pl.DataFrame:
    def converted(part: pl.DataFrame) -> pl.DataFrame:
        curve = part["curve"].to_numpy()
        return _from_moments(
            part, cells.basis, cells.lattice.low[curve], cells.lattice.width[curve]
        )

    # In parts, or the intermediate columns of thousands of curves would double the memory.
    return pl.concat(map(converted, cells.table.iter_slices(_CELLS_AT_ONCE)))


def from_sketch(store: Dyadic, x: Variable) -> pl.DataFrame:
    """Under a period, a sketch measures x in cycles."""
    origin, unit = (x.cycle[0], x.period) if x.period else (0.0, 1.0)
    origins = np.full(store.levels.shape, origin)
    return _from_moments(store.table, store.basis, origins, unit * np.exp2(store.levels))


class Marginal(NamedTuple):
    """The bins of one covariate, sorted by curve and place, whatever further keys a table has."""

    curve: Ints
    x: Floats
    low: Floats
    high: Floats
    rows: Floats
    number: Floats | Ints
    #: For each row of the table, its bin among these.
    which: Ints

    def by_curve(self) -> list["Marginal"]:
        """Each curve's bins alone, as if they were a table's only rows."""
        ends = runs.starts(self.curve)[1:]
        columns = (np.split(values, ends) for values in (0 * self.curve, *self[1:-1]))
        return [
            Marginal._make([*own, np.arange(len(own[0]))]) for own in zip(*columns, strict=True)
        ]


def marginal(bins: pl.DataFrame, axis: int = 0) -> Marginal:
    curve, number, x, low, high, rows, weight = (
        bins[name].to_numpy()
        for name in ("curve", *(f"{s}{axis}" for s in ("bin", "x", "low", "high")), "n", "w")
    )
    order = runs.in_order(curve, number)
    run = runs.numbered(curve[order], number[order])
    first = runs.starts(run)
    low, high = np.minimum.reduceat(low[order], first), np.maximum.reduceat(high[order], first)
    # Measuring from the least keeps a shared value exact.
    offset = runs.total(run, weight[order] * (x[order] - low[run])) / runs.total(run, weight[order])
    curve, x, rows = curve[order][first], low + offset, runs.total(run, rows[order])

    by_place = runs.in_order(curve, x)  # ties are numbered after all other bins
    which = np.empty(len(run), np.int64)
    which[order] = np.argsort(by_place, kind="stable")[run]
    columns = curve, x, low, high, rows, number[order][first]
    return Marginal._make([*(values[by_place] for values in columns), which])


def along_x(bins: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """A table with one row for each bin of x, in order, and the row that each old one went to."""
    found = marginal(bins)
    places = {"x0": found.x, "low0": found.low, "high0": found.high}
    names = (moment.name for moment in TOTALS if moment.name in bins)
    sums = {name: runs.total(found.which, bins[name].to_numpy()) for name in names}
    table = pl.DataFrame({"curve": found.curve, "bin0": np.arange(len(found.x)), **places, **sums})
    return table, found.which


def _from_moments(table: pl.DataFrame, basis: Basis, origin: Floats, width: Floats) -> pl.DataFrame:
    columns = []
    for axis in range(basis.dims):
        u, weight = basis.position(axis), pl.col(basis.column())
        variance = (pl.col(basis.column(0, axis, axis)) / weight - u * u).clip(0)
        # No row of n lies more than √n standard deviations from their mean. With weights it may.
        reach = pl.lit(1.0) if basis.weighted else (variance * pl.col("n")).sqrt()
        reach = pl.when(variance > _ONE_VALUE**2).then(reach).otherwise(0.0)
        places = {
            "bin": pl.lit(0.0),
            "x": u,
            "low": (u - reach).clip(0),
            "high": (u + reach).clip(0, 1),
        }
        for name, place in places.items():
            at = pl.lit(origin[:, axis]) + (pl.col(cell(axis)) + place) * pl.lit(width[:, axis])
            columns.append(at.alias(f"{name}{axis}"))
    return table.select(
        pl.selectors.by_name("curve", "fold", require_all=False), *columns, *totals(basis.weighted)
    )
