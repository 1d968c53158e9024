"""One expression for any database, and the macro on the same models."""

import sqlite3

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaError
from helpers import rollups
from helpers.portable_cases import CASES, POINTS, assert_scores_as_numpy, case, with_times
from helpers.samples import curve


def in_sqlite(rows, table):
    database = sqlite3.connect(":memory:")
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in rows.columns)
    database.execute(f"CREATE TABLE {table} ({names})")
    database.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * rows.width)})", rows.rows())
    return database


@pytest.mark.parametrize(("name", "outside"), CASES)
def test_sqlite_duckdb_and_the_macro_score_as_numpy(name, outside):
    with duckdb.connect() as con:
        con.register("points", POINTS)
        for database in (in_sqlite(POINTS, "points"), con):

            def selected(sql, database=database):
                return [
                    v
                    for (v,) in database.execute(f"SELECT {sql} FROM points ORDER BY n").fetchall()
                ]

            assert_scores_as_numpy(name, outside, selected)
        if outside == "linear":
            model, expected = case(name, outside)
            script = model.to_sql()
            columns = [
                line.split('"')[1] for line in script.splitlines() if line.startswith("--   ")
            ]
            con.execute(script).register("points", with_times(POINTS))
            found = selected(f"gpa_predict({', '.join(columns)})")
            np.testing.assert_allclose(np.array(found, np.float64), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ["order", 'a "b"\nDROP TABLE t; --'])
def test_a_columns_name_stays_a_name(name, run):
    rows = curve(900).select(pl.col("x").alias(name), "y")
    model = gpasql.fit(rows, name, "y", bandwidth=0.1)
    model.save("model.parquet")
    sql = run("export", "model.parquet", "--portable").stdout
    found = in_sqlite(rows, "t").execute(f"SELECT {sql} FROM t").fetchall()
    np.testing.assert_allclose(np.ravel(found), model.predict(rows[name]), atol=1e-12)
    duckdb.connect().execute(model.to_sql())


def test_a_surface_or_a_large_model_is_refused():
    with pytest.raises(GpaError, match="one covariate"):
        gpasql.fit(curve(900), ["x", "w"], "y", bandwidth=0.3).to_sql(portable=True)
    with pytest.raises(GpaError, match=r"the limit is .*coarser grid"):
        gpasql.fit(curve(900), "x", "y", bandwidth=0.1, grid=15_000).to_sql(portable=True)


@pytest.mark.parametrize("design", rollups.DESIGNS[:2])
def test_the_manuals_rollup_runs_on_sqlite(design):
    def rolled_up(rows):
        database = in_sqlite(rows, "measurements")
        return pl.read_database(rollups.QUERY, database, infer_schema_length=None)

    rollups.assert_fits_as_the_rows_do(design, rolled_up)


def test_the_manuals_rollup_keeps_a_capped_x_and_loses_only_the_rows_with_nan():
    is_lost = pl.int_range(pl.len()) % 100 == 0
    rows = curve(20_000).select(
        x=pl.col("x").clip(upper_bound=0.7), y=pl.when(is_lost).then(np.nan).otherwise("y"), low=1
    )
    rollup = duckdb.connect().register("measurements", rows).sql(rollups.QUERY).pl()
    assert (rollup["n"].sum(), rollup["mean_x"].max()) == (19_800, 0.7)
