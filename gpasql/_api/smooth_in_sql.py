"""`gpasql.register`: the table function `gpa_smooth`, which fits inside the caller's own query.

Its macro, `sql/smooth.sql`, rolls the rows up into fine bins. So it sees all that the query does.
A function in Python then fits those bins as counted rows, and hands back the grid.
"""

from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from gpasql._api.fit import fit
from gpasql._core import units, write_sql
from gpasql._core.arrays import Floats
from gpasql._core.curve import Curve
from gpasql._core.errors import GpaError
from gpasql._core.options import period_of
from gpasql._core.variables import Kind, Variable
from gpasql._io import database
from gpasql._model.model import Model
from gpasql._predict import duckdb_udf
from gpasql._predict.duckdb_udf import Connection, Function

#: By the start of the name of x's type, in the order in which to try them.
_KINDS: dict[str, Kind] = {
    "DATE": "date",
    "TIMESTAMP": "timestamp",
    "TIME": "time",
    "INTERVAL": "duration",
}
# A value stands for its bin if it lies within this share of the bin's width from their mean.
_TIED = 0.05
_POINTS = (
    "STRUCT(curve BIGINT, place DOUBLE, estimate DOUBLE, se DOUBLE, lower DOUBLE, upper DOUBLE)[]"
)


def register(con: Connection) -> None:
    """Create `gpa_smooth(source, x, y)` on a DuckDB connection, to fit a curve in SQL.

    It also takes `by`, `bandwidth` (by default 'auto'), `derivative`, `period` and `level`, each
    with `:=`. It gives a row for each grid point: `group`, `x`, `estimate`, `se`, `lower`, `upper`.
    The functions of `sql_script` come with it.

    Args:
        con: The connection. A database file is left as it was.

    Example:
        >>> import duckdb
        >>> con = duckdb.connect()
        >>> gpasql.register(con)
        >>> curve = con.sql("FROM gpa_smooth('data/flights/*/*.parquet', dep_hour, arr_delay)")
        >>> curve.columns
        ['group', 'x', 'estimate', 'se', 'lower', 'upper']
    """
    functions = [
        Function("gpasql cycle", _cycle, "DOUBLE"),
        Function("gpasql cycle start", _cycle_start, "DOUBLE"),
        Function("gpasql smooth", _smooth, _POINTS, takes_arrow=True),
    ]
    duckdb_udf.install(con, functions, write_sql.sql_script() + write_sql.template("smooth"))


def _covariate(sql_type: str) -> Variable:
    kinds = (kind for start, kind in _KINDS.items() if sql_type.startswith(start))
    return Variable("x", kind=next(kinds, "number"))


def _cycle(period, sql_type):  # type: ignore[no-untyped-def]
    """DuckDB would take annotations for the types of the arguments."""
    return period and units.length(period_of(_length(period)), _covariate(sql_type), "period")


def _cycle_start(sql_type):  # type: ignore[no-untyped-def]
    return _covariate(sql_type).cycle[0]


def _length(text: str) -> Any:
    """Text that gpasql reads stays as it is. That of an INTERVAL becomes a duration."""
    if text.isalpha() or units.parse_length(text) is not None:
        return text
    with database.private() as con:
        ((seconds,),) = con.execute("SELECT epoch(TRY_CAST(? AS INTERVAL))", [text]).fetchall()
    return text if seconds is None else f"{seconds:f}s"


def _smooth(bins, groups, *constants):  # type: ignore[no-untyped-def]
    sql_type, bandwidth, derivative, period, level = (column[0].as_py() for column in constants)
    if not bins[0].is_valid:
        raise GpaError("gpa_smooth has no usable row. A row needs finite values of x and y.")
    x, about = _covariate(sql_type), pl.Series(groups[0].values).struct.unnest()
    model = fit(
        _rollup(pl.Series(bins[0].values).struct.unnest().join(about, on="curve"), x),
        "x",
        "y",
        counts="n",
        sd="sd",
        by="label" if about.height > 1 else None,
        bandwidth=_length(bandwidth or "auto"),
        derivative=int(derivative) if derivative in (0, 1, 2) else derivative,
        period=period and _length(period),
    )
    points = _points(model, about, level).to_struct().to_arrow()
    return pa.ListArray.from_arrays([0, len(points)], points)


def _rollup(bins: pl.DataFrame, x: Variable) -> pl.DataFrame:
    col, n = pl.col, pl.col("n")
    mean = col("x0") + col("dx") / n
    # A value of x that most of a bin's rows share lies almost at their mean, and is kept exactly.
    one, other = col("one"), col("other")
    nearer = pl.when((one - mean).abs() < (other - mean).abs()).then(one).otherwise(other)
    width = pl.min_horizontal((mean - col("x0")).abs() * 2.0**-10, mean.abs() * 2.0**-7)
    is_tied = (mean - nearer).abs() <= _TIED * width + 2.0**-44 * (col("x0").abs() + mean.abs())
    squares = (col("dyy") - col("dy") ** 2 / n).clip(0)
    rollup = bins.select(
        "label",
        "n",
        x=pl.when(is_tied).then(nearer).otherwise(mean),
        y=col("y0") + col("dy") / n,
        sd=pl.when(n > 1).then((squares / (n - 1)).sqrt()),
    )
    return rollup.with_columns(x=units.shown_places(rollup["x"].to_numpy(), x))


def _points(model: Model, about: pl.DataFrame, level: float) -> pl.DataFrame:
    """The band at every grid point and point mass, by the number of each group."""
    fitted, (x,) = model._fitted, model._fitted.variables.x
    if fitted.keys:
        labels = pl.DataFrame({"label": fitted.keys[0]})
        about = labels.join(about, on="label", nulls_equal=True, maintain_order="left")
    places = list(map(_places, fitted.curves))
    at = np.concatenate(places)
    of_point = about[np.repeat(np.arange(about.height), list(map(len, places)))]
    ends = zip(fitted.curves, places, about["low"], about["high"], strict=True)
    shown = at if x.period else np.concatenate([_out_to_the_rows(*each) for each in ends])
    # A time comes back in whole microseconds, which must not carry it off the grid.
    inside = np.concatenate([_whole_within(p) for p in places]) if x.is_time else at
    band = model.interval(
        units.shown_places(inside, x), of_point["label"] if fitted.keys else None, level
    )
    return pl.DataFrame({"curve": of_point["curve"], "place": shown}).hstack(band)


def _places(curve: Curve) -> Floats:
    """The curve takes up again just after a point mass, so that ASOF JOIN finds each."""
    grid, masses = curve.axes()[0], curve.masses.x
    after = masses + np.interp(masses, grid, np.gradient(grid)) / 1000
    after = after[:0] if curve.keeps_values else after[after < grid[-1]]
    return np.unique(np.concatenate([grid, masses, after]))


def _out_to_the_rows(curve: Curve, places: Floats, low: float, high: float) -> Floats:
    """The outermost rows lie a part of a bin beyond their bins' means, where the grid ends."""
    if curve.beyond:
        return places
    return np.concatenate([[min(places[0], low)], places[1:-1], [max(places[-1], high)]])


def _whole_within(places: Floats) -> Floats:
    return np.asarray(np.clip(np.rint(places), np.ceil(places[0]), np.floor(places[-1])))
