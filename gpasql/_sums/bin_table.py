"""Tables of bins: cells so fine that each counts as a point, at the mean x of its rows.

A table has `curve`. For the first covariate it has the bin's number `bin0`, the mean `x0`, and
`low0` and `high0`, between which the rows lie; and so on. The sums in `SUMS` follow. Points can
be warped and cut into any cells afterwards, which exact moments cannot.
"""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.variables import Variable
from gpasql._sums.cell_table import CellTable
from gpasql._sums.moments import Basis, Moment, cell
from gpasql._sums.sketch_table import SketchTable

# A cell of moments whose rows spread over less than this share of it holds one value.
_ONE_VALUE = 1e-6
_CELLS_AT_ONCE = 2**18
SUMS = [Moment(0, ()), *(Moment(w, ("y",) * ys) for w in (1, 2) for ys in range(3))]


def unweighted(moment: Moment, weighted: bool) -> Moment:
    """The moment that stands for another. With no weights, w is 1."""
    return moment if weighted else moment._replace(weight=0)


def all_sums(weighted: bool) -> list[pl.Expr]:
    return [pl.col(unweighted(m, weighted).name).cast(pl.Float64).alias(m.name) for m in SUMS]


def from_cells(cells: CellTable) -> pl.DataFrame:
    def converted(part: pl.DataFrame) -> pl.DataFrame:
        curve = part["curve"].to_numpy()
        return _from_moments(part, cells.basis, cells.plan.low[curve], cells.plan.width[curve])

    # In parts, or the intermediate columns of thousands of curves would double the memory.
    return pl.concat(map(converted, cells.table.iter_slices(_CELLS_AT_ONCE)))


def from_sketch(store: SketchTable, x: Variable) -> pl.DataFrame:
    """Under a period, a sketch measures x in cycles."""
    origin, unit = (x.cycle[0], x.period) if x.period else (0.0, 1.0)
    origins = np.full(store.exponents.shape, origin)
    return _from_moments(store.table, store.basis, origins, unit * np.exp2(store.exponents))


class Bins(NamedTuple):
    """The bins of one covariate, sorted by curve and place."""

    curve: Ints
    #: The mean x of the rows, and two places between which they lie.
    x: Floats
    low: Floats
    high: Floats
    rows: Floats
    #: Σ w.
    weight: Floats
    #: The number that the scan gave it.
    number: Floats | Ints

    @classmethod
    def at(cls, x: Floats, weight: Floats, rows: Floats) -> Self:
        """One curve's bins, of which only the places are known."""
        return cls(np.zeros(len(x), np.int64), x, x, x, rows, weight, np.arange(len(x)))

    def take(self, index: Ints | slice) -> Self:
        return type(self)._make(values[index] for values in self)

    def by_curve(self) -> list[Self]:
        """Each curve's bins, as if it were the only one."""
        alone = self._replace(curve=np.zeros_like(self.curve))
        ends = zip(runs.starts(self.curve), runs.lasts(self.curve) + 1, strict=True)
        return [alone.take(slice(first, stop)) for first, stop in ends]


def bins_along(table: pl.DataFrame, axis: int = 0) -> tuple[Bins, Ints]:
    """One covariate's bins, whatever further keys a table has; and the bin of each of its rows."""
    names = ("curve", f"bin{axis}", f"x{axis}", f"low{axis}", f"high{axis}", "n", "w")
    keys = table["curve"].to_numpy(), table[f"bin{axis}"].to_numpy()
    order = slice(None) if runs.is_in_order(*keys) else runs.in_order(*keys)
    curve, number, x, low, high, rows, weight = (table[name].to_numpy()[order] for name in names)
    run = runs.numbered(curve, number)
    first, bin_weight = runs.starts(run), runs.total(run, weight)
    low, high = np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)
    # Measuring from the least keeps a shared value exact.
    mean = low + runs.total(run, weight * (x - low[run])) / bin_weight
    bins = Bins(curve[first], mean, low, high, runs.total(run, rows), bin_weight, number[first])

    by_place = runs.in_order(bins.curve, bins.x)  # ties are numbered after all other bins
    bin_of = np.empty(len(run), np.int64)
    bin_of[order] = np.argsort(by_place, kind="stable")[run]
    return bins.take(by_place), bin_of


def along_x(table: pl.DataFrame) -> tuple[pl.DataFrame, Ints]:
    """A table with one row for each bin of x, in order, and the row that each old one went to."""
    bins, bin_of = bins_along(table)
    places = {"x0": bins.x, "low0": bins.low, "high0": bins.high}
    names = (moment.name for moment in SUMS if moment.name in table)
    sums = {name: runs.total(bin_of, table[name].to_numpy()) for name in names}
    keys = {"curve": bins.curve, "bin0": np.arange(len(bins.x))}
    return pl.DataFrame(keys | places | sums), bin_of


def by_fold(table: pl.DataFrame, bin_of: Ints) -> tuple[Floats, Floats] | None:
    """Σ w and Σ w y by bin and fold, if there are several folds. With no y, Σ w twice."""
    if "fold" not in table or table["fold"].n_unique() < 2:
        return None
    fold = table["fold"].to_numpy()
    shape = int(bin_of.max()) + 1, int(fold.max()) + 1
    place = np.ravel_multi_index((bin_of, fold), shape)
    weight, total = (
        runs.total(place, table[name].to_numpy(), shape[0] * shape[1]).reshape(shape)
        for name in ("w", "wy" if "wy" in table else "w")
    )
    return weight, total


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
        pl.selectors.by_name("curve", "fold", require_all=False),
        *columns,
        *all_sums(basis.weighted),
    )
