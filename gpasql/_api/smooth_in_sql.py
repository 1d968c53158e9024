"""`gpasql.register`: `gpa_smooth` and `gpa_fitted`, which fit inside the caller's own query.

Their macros roll the rows up into fine bins (`sql/rollup.sql`), so they see all that the query
does. A function in Python fits those bins as counted rows, and hands back a number for the fit.
With that, others give the grid, or the curve at each row.
"""

import itertools
import threading
from collections import OrderedDict
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa

from gpasql._api.rollup_fit import RollupFit, covariate
from gpasql._core import interrupts, units, write_sql
from gpasql._core.errors import GpaError
from gpasql._core.options import period_of
from gpasql._io import database
from gpasql._predict import duckdb_udf
from gpasql._predict.duckdb_udf import Connection, Function

_POINT = ("share", "place", "estimate", "se", "lower", "upper")
_FITTED = ("estimate", "se", "residual")
# DuckDB does not say when a query ends, so the latest fits are kept, up to so many grid points.
_MOST_KEPT = 2**21
_fits, _numbers, _lock = OrderedDict[int, RollupFit](), itertools.count(1), threading.Lock()


def register(con: Connection) -> None:
    """Create `gpa_smooth(source, x, y)` and `gpa_fitted(source, x, y)`, to fit a curve in SQL.

    `gpa_smooth` gives a row for each grid point: `group`, `x`, `estimate`, `se`, `lower`, `upper`.
    `gpa_fitted` gives the source's own rows, with `estimate`, `se` and `residual`. Both take `by`,
    `bandwidth` (by default 'auto'), `derivative`, `period`, `quantile`, `weights`, `counts`, `sd`
    and `cluster`, each with `:=`, and `gpa_smooth` also `level` and `at`. The functions of
    `sql_script` come with them.

    Args:
        con: A DuckDB connection. A database file is left as it was, so there each cursor needs a
            call of its own.

    Example:
        >>> import duckdb
        >>> con = duckdb.connect()
        >>> gpasql.register(con)
        >>> curve = con.sql("FROM gpa_smooth('data/flights/*/*.parquet', dep_hour, arr_delay)")
        >>> curve.columns
        ['group', 'x', 'estimate', 'se', 'lower', 'upper']
    """
    point, fitted = (", ".join(f"{name} DOUBLE" for name in each) for each in (_POINT, _FITTED))
    functions = [
        Function("gpasql cycle", _cycle, "DOUBLE"),
        Function("gpasql cycle start", _cycle_start, "DOUBLE"),
        Function("gpasql fit", _fit, "BIGINT", takes_arrow=True, has_side_effects=True),
        Function("gpasql points", _points, f"STRUCT(curve BIGINT, {point})[]", takes_arrow=True),
        Function("gpasql fitted", _fitted, f"STRUCT({fitted})", takes_arrow=True),
    ]
    rollup = write_sql.render("rollup", sums=write_sql.render("rollup_sums"))
    macros = write_sql.render("smooth", rollup=rollup)
    duckdb_udf.install(con, functions, write_sql.sql_script() + macros)
    interrupts.listen()


def _cycle(period, sql_type):  # type: ignore[no-untyped-def]
    """DuckDB would take annotations for the types of the arguments."""
    return period and units.length(period_of(_length(period)), covariate(sql_type), "period")


def _cycle_start(sql_type):  # type: ignore[no-untyped-def]
    return covariate(sql_type).cycle[0]


def _length(text: str) -> Any:
    """Text that gpasql reads stays as it is. That of an INTERVAL becomes a duration."""
    if text.isalpha() or units.parse_length(text) is not None:
        return text
    with database.private() as con:
        parts = "SELECT 12 * year(i) + month(i), epoch(i - to_months(12 * year(i) + month(i)))"
        query = f"{parts} FROM (SELECT TRY_CAST(? AS INTERVAL) AS i)"
        ((months, seconds),) = con.execute(query, [text]).fetchall()
    if seconds is None:
        return text
    return (months * units.DURATIONS["mo"] + seconds * 1e6) * units.MICROSECOND


@interrupts.on_any_thread()
def _fit(cells, groups, *options):  # type: ignore[no-untyped-def]
    """A lateral join asks for several fits at once. One with no rows has no number."""
    numbers: list[int | None] = []
    for row in range(len(cells)):
        if not cells[row].is_valid:
            numbers.append(None)
            continue
        bandwidth, derivative, period, quantiles = (column[row].as_py() for column in options)
        fit = RollupFit.of(
            *(_as_frame(column, row) for column in (cells, groups)),
            bandwidth=_length(bandwidth or "auto"),
            derivative=int(derivative) if derivative in (0, 1, 2) else derivative,
            period=period and _length(period),
            quantile=None if quantiles in (None, [None]) else quantiles,
        )
        numbers.append(_kept(fit))
    return pa.array(numbers, pa.int64())


def _as_frame(lists: pa.ChunkedArray, row: int) -> pl.DataFrame:
    return pl.Series(lists[row].values).struct.unnest()


def _kept(fit: RollupFit) -> int:
    with _lock:
        points = fit.size + sum(other.size for other in _fits.values())
        while _fits and points > _MOST_KEPT:
            points -= _fits.popitem(last=False)[1].size
        _fits[number := next(_numbers)] = fit
    return number


def _found(number: int) -> RollupFit:
    with _lock:
        if number not in _fits:
            raise GpaError("Too many curves are being fitted at once. Split the query.")
        _fits.move_to_end(number)
        return _fits[number]


def _points(numbers, places, levels):  # type: ignore[no-untyped-def]
    point = pa.struct([("curve", pa.int64()), *((name, pa.float64()) for name in _POINT)])
    lists = [
        pa.array([], point)
        if number is None
        else _found(number).points(at, level).to_struct().to_arrow().cast(point)
        for number, at, level in zip(
            *(c.to_pylist() for c in (numbers, places, levels)), strict=True
        )
    ]
    ends = pa.array([0, *itertools.accumulate(map(len, lists))], pa.int32())
    return pa.ListArray.from_arrays(ends, pa.concat_arrays(lists))


def _fitted(numbers, hashes, x, y):  # type: ignore[no-untyped-def]
    number, hashes, x, y = (column.to_numpy() for column in (numbers.fill_null(0), hashes, x, y))
    results = np.full((len(_FITTED), len(x)), np.nan)
    for one in np.unique(number[number > 0]).tolist():
        own = number == one
        results[:, own] = _found(one).fitted(hashes[own], x[own], y[own])
    columns = [pa.array(values, from_pandas=True) for values in results]
    return pa.StructArray.from_arrays(columns, _FITTED)
