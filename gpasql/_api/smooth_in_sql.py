"""`gpasql.register`: the table function `gpa_smooth`, which fits inside the caller's own query.

Its macro, `sql/smooth.sql`, rolls the rows up into fine bins. So it sees all that the query does.
A function in Python then fits those bins as counted rows, and hands back the grid.
"""

from collections.abc import Callable
from typing import Any

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
from duckdb.func import FunctionNullHandling, PythonUDFType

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
from gpasql._predict.duckdb_udf import Connection

#: By the start of the name of x's type, in the order in which to try them.
_KINDS: dict[str, Kind] = {
    "DATE": "date",
    "TIMESTAMP": "timestamp",
    "TIME": "time",
    "INTERVAL": "duration",
}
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
    if not isinstance(con, Connection):
        raise GpaError("register needs a DuckDB connection, such as duckdb.connect().")
    functions: dict[str, tuple[Callable[..., Any], str, PythonUDFType]] = {
        "gpasql cycle": (_cycle, "DOUBLE", PythonUDFType.NATIVE),
        "gpasql cycle start": (_cycle_start, "DOUBLE", PythonUDFType.NATIVE),
        "gpasql smooth": (_smooth, _POINTS, PythonUDFType.ARROW),
    }
    script = write_sql.sql_script() + write_sql.template("smooth")
    try:
        query = "SELECT function_name FROM duckdb_functions() WHERE function_name LIKE 'gpasql %'"
        present = {name for (name,) in con.execute(query).fetchall()}
        for name, (function, returns, kind) in functions.items():
            if name not in present:
                options = {"type": kind, "null_handling": FunctionNullHandling.SPECIAL}
                duckdb_udf.create(con, name, function, None, con.sqltype(returns), **options)
        if not duckdb_udf.is_in_memory(con):
            script = script.replace("REPLACE MACRO", "REPLACE TEMPORARY MACRO")
        con.execute(script)
    except duckdb.Error as error:
        raise GpaError(f"Cannot register gpa_smooth: {error}. Check the connection.") from None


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
    # The mean of a tied x is that very value, but for rounding.
    is_tied = (mean - col("least")).abs() <= 2.0**-44 * (col("x0").abs() + col("least").abs())
    squares = (col("dyy") - col("dy") ** 2 / n).clip(0)
    rollup = bins.select(
        "label",
        "n",
        x=pl.when(is_tied).then("least").otherwise(mean),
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
    places = [np.union1d(curve.axes()[0], curve.masses.x) for curve in fitted.curves]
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


def _out_to_the_rows(curve: Curve, places: Floats, low: float, high: float) -> Floats:
    """The outermost rows lie a part of a bin beyond their bins' means, where the grid ends."""
    if curve.beyond:
        return places
    return np.concatenate([[min(places[0], low)], places[1:-1], [max(places[-1], high)]])


def _whole_within(places: Floats) -> Floats:
    return np.asarray(np.clip(np.rint(places), np.ceil(places[0]), np.floor(places[-1])))
