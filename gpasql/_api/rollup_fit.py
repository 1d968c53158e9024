"""The fit of the rollup that `sql/rollup.sql` makes, and its values on a grid or at rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._api.fit import fit
from gpasql._core import keys, units
from gpasql._core.arrays import Floats, Ints
from gpasql._core.curve import Curve
from gpasql._core.errors import GpaError, warn
from gpasql._core.variables import Kind, Variable
from gpasql._core.write_sql import string
from gpasql._model.model import Model
from gpasql._predict.in_numpy import NUMPY

#: By the start of the name of x's type, in the order in which to try them.
_KINDS: dict[str, Kind] = {
    "DATE": "date",
    "TIMESTAMP": "timestamp",
    "TIME": "time",
    "INTERVAL": "duration",
}
# The curve leaves a point mass, and takes up again, within this share of an interval of its grid.
_BESIDE_MASS = 1e-3


def covariate(sql_type: str) -> Variable:
    kinds = (kind for start, kind in _KINDS.items() if sql_type.startswith(start))
    return Variable("x", kind=next(kinds, "number"))


@dataclass(frozen=True)
class RollupFit:
    model: Model
    #: For each of its curves: its group's `curve`, `label` and `hash`, and the range of its rows.
    groups: pl.DataFrame

    @classmethod
    def of(cls, cells: pl.DataFrame, groups: pl.DataFrame, **options: Any) -> Self:
        first = groups.row(0, named=True)
        given = first["given"]
        if first["label"] is not None and first["text"] == string(first["label"]):
            warn(
                f"by := {first['text']} is text, so all rows are one group. To group by a column, "
                "name it without single quotes."
            )
        if given["sd"] and not given["counts"]:
            raise GpaError("sd is the spread within a counted row. Give counts too.")
        if groups["hash"].is_duplicated().any() or groups["label"].is_duplicated().any():
            raise GpaError("Two values of by cannot be told apart as text. Group by a plainer key.")
        is_quantile = options["quantile"] is not None
        model = fit(
            _counted_rows(cells, groups, covariate(first["type"]), is_quantile),
            "x",
            "y",
            counts="n",
            sd="sd" if given["sd"] or not is_quantile else None,
            weights="weights" if given["weights"] else None,
            cluster="cluster" if given["cluster"] else None,
            by="label" if groups.height > 1 else None,
            **options,
        )
        fitted = model._fitted
        if groups.height == 1:
            return cls(model, groups[[0] * len(fitted.curves)])
        labels = pl.DataFrame({"label": fitted.keys[0]})
        return cls(model, labels.join(groups, on="label", nulls_equal=True, maintain_order="left"))

    @cached_property
    def size(self) -> int:
        return sum(curve.points for curve in self.model._fitted.curves)

    def points(self, at: list[float | None] | None, level: float) -> pl.DataFrame:
        """For each curve, the band at some places, or else at every grid point and point mass."""
        fitted = self.model._fitted
        if at is None:
            places = [
                _places(curve, *ends) for curve, ends in zip(fitted.curves, self._ends, strict=True)
            ]
        else:
            places = [np.array(at, np.float64)] * len(fitted.curves)
        curve = np.repeat(np.arange(len(places)), list(map(len, places)))
        place, (x,) = np.concatenate(places), fitted.variables.x
        inside = units.shown_places(self._onto_grid(place, curve), x)
        band = self.model._band([inside], [key.gather(curve) for key in fitted.keys], level, False)
        shares = np.resize(fitted.quantiles or [np.nan], len(places))
        about = {
            "curve": self.groups["curve"].gather(curve),
            "share": shares[curve],
            "place": place,
        }
        return pl.DataFrame(about, nan_to_null=True).hstack(band)

    def fitted(self, hashes: Ints, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """The estimate, its error and the residual of some rows. A derivative has no residual."""
        fitted, (known, order) = self.model._fitted, self._hashes
        if len(fitted.quantiles) > 1:
            raise GpaError("gpa_fitted gives each row once, so it takes one quantile. Give one.")
        nearest = np.minimum(np.searchsorted(known, hashes), len(known) - 1)
        curve = order[nearest]
        at = np.where(known[nearest] == hashes, self._onto_grid(x, curve), np.nan)
        groups = [key.take(curve) for key in self._keys]
        with np.errstate(invalid="ignore", over="ignore"):
            estimate, se = (
                each.evaluate(NUMPY, [at], groups)
                for each in (self.model._estimate, self.model._se)
            )
            has_residual = np.isfinite(y) & (not fitted.derivative)
            return estimate, se, np.where(has_residual, y - estimate, np.nan)

    def _onto_grid(self, x: Floats, curve: Ints) -> Floats:
        """The outermost rows lie a part of a bin beyond their bins' means, where the grid ends."""
        if self.model._fitted.variables.x[0].period:
            return x
        (low, high), (first, last) = self._ends[curve].T, self._grid_ends[curve].T
        return np.where((low <= x) & (x <= high), np.clip(x, first, last), x)

    @cached_property
    def _ends(self) -> Floats:
        """By curve, those of the rows; or of its grid, if that is a cycle or leaves some out."""
        fitted = self.model._fitted
        grids = np.array([(*curve.low, *curve.high) for curve in fitted.curves])
        keeps_grid = [
            [bool(curve.beyond or fitted.variables.x[0].period)] for curve in fitted.curves
        ]
        return np.where(keeps_grid, grids, self.groups["low", "high"].to_numpy())

    @cached_property
    def _grid_ends(self) -> Floats:
        """A time goes in whole microseconds, which must not carry it off the grid."""
        fitted = self.model._fitted
        low, high = np.array([(*curve.low, *curve.high) for curve in fitted.curves]).T
        if fitted.variables.x[0].is_time:
            low, high = np.ceil(low), np.floor(high)
        return np.column_stack([low, high])

    @cached_property
    def _hashes(self) -> tuple[Ints, Ints]:
        """Those of the groups in order, and the curve of each."""
        order = np.argsort(self.groups["hash"].to_numpy())
        return self.groups["hash"].to_numpy()[order], order

    @cached_property
    def _keys(self) -> list[Any]:
        fitted = self.model._fitted
        return [keys.in_arrow(*pair) for pair in zip(fitted.keys, fitted.variables.by, strict=True)]


def _counted_rows(
    cells: pl.DataFrame, groups: pl.DataFrame, x: Variable, is_quantile: bool
) -> pl.DataFrame:
    """In an order that the rows' own does not affect."""
    col, n, weight = pl.col, pl.col("n"), pl.col("weight")
    table = cells.join(groups, on="curve")
    mean_x = (col("x0") + col("dx") / weight).clip(col("least_x"), col("most_x"))
    mean_y = col("y0") + col("dy") / weight
    if is_quantile:
        # With an x of its own, each bin of y would look like a place where y has just that value.
        in_bin = ("curve", "bin", "side")
        of_bin = col("x0") + (col("dx").sum() / weight.sum()).over(in_bin)
        is_lumped = (col("least_x") < col("most_x")).any().over(in_bin)
        mean_x = pl.when(is_lumped).then(of_bin).otherwise(mean_x)
        # A tied y must not differ from cell to cell by its rounding.
        rounding = 1e-12 * (col("y0").abs() + mean_y.abs())
        mean_y = pl.when(mean_y - col("least_y") <= rounding).then("least_y").otherwise(mean_y)
    squares = (col("dyy") - col("dy") ** 2 / weight).clip(0) * n / weight
    # With the clusters' own values, the fit puts them into the folds that it would on the rows.
    has_own_clusters = not (groups["is_coarse"][0] or cells["member"].dtype.is_nested())
    rows = table.sort("curve", "least_x", "fold", "least_y", "weight").select(
        "label",
        n=n.cast(pl.Int64),
        x=mean_x,
        y=mean_y,
        sd=pl.when(n > 1).then((squares / (n - 1)).sqrt()),
        weights=weight / n,
        cluster="member" if has_own_clusters else "fold",
    )
    return rows.with_columns(x=units.shown_places(rows["x"].to_numpy(), x))


def _places(curve: Curve, low: float, high: float) -> Floats:
    """Its grid, out to these ends. A point mass has a place on each side, for interpolation."""
    grid, masses = curve.axes()[0], curve.masses.x
    apart = masses[~np.isclose(curve.masses.estimate, curve.near(masses), rtol=1e-12, atol=0)]
    reach = np.interp(apart, grid, np.gradient(grid)) * _BESIDE_MASS
    beside = np.empty(0) if curve.keeps_values else np.append(apart - reach, apart + reach)
    inner = np.concatenate([grid[1:-1], beside[(grid[0] < beside) & (beside < grid[-1])]])
    return np.unique([min(grid[0], low), *inner, *masses, max(grid[-1], high)])
