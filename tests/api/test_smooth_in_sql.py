"""`gpa_smooth`, the table function."""

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaWarning
from helpers.samples import bump, curve, with_mass


@pytest.fixture(scope="module")
def con():
    with duckdb.connect() as connection:
        gpasql.register(connection)
        yield connection


def smooth(con, rows, arguments=""):
    con.register("rows", rows)
    return con.sql(f"FROM gpa_smooth('rows', x, y{arguments})").pl()


def assert_like(found, model, by=None, **options):
    expected = model.interval(found["x"], by, **options)[5:-5]
    off = (
        found[5:-5]["estimate", "lower", "upper"] - expected["estimate", "lower", "upper"]
    ).to_numpy()
    assert np.nanquantile(np.abs(off) / expected["se"].to_numpy()[:, None], 0.95) < 0.4


@pytest.mark.parametrize(
    "x",
    [
        pl.col("x"),
        1e9 + pl.col("x"),
        (12 * pl.col("x")).exp().sort(descending=True),
        (100 * pl.col("x")).cast(pl.Int16),
        (1.7e15 + 3e13 * pl.col("x")).cast(pl.Int64).cast(pl.Datetime("us", "UTC")),
        (900 * pl.col("x")).cast(pl.Int32).cast(pl.Date),
    ],
)
def test_it_is_fit_with_auto(con, x):
    rows = curve(50_000).sort("x", descending=True).with_columns(x=x)
    found = smooth(con, rows)
    assert found.columns == ["group", "x", "estimate", "se", "lower", "upper"]
    assert found["x"].dtype.is_temporal() == rows["x"].dtype.is_temporal()
    ends = rows["x"].cast(found["x"].dtype)
    assert (found["x"].min(), found["x"].max()) == (ends.min(), ends.max())
    assert_like(found, gpasql.fit(rows, "x", "y", bandwidth="auto"))


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("bandwidth := INTERVAL 9 DAY", {"bandwidth": "9d"}),
        ("bandwidth := '9d', derivative := 1", {"bandwidth": "9d", "derivative": 1}),
        ("bandwidth := 'cv', period := INTERVAL 7 DAY", {"period": "7d"}),
    ],
)
def test_its_options(con, arguments, options):
    rows = curve(30_000, mean=lambda x: np.sin(2 * np.pi * x * 100 / 7) / 4 + bump(x))
    rows = rows.with_columns(x=(8.64e12 * pl.col("x")).cast(pl.Int64).cast(pl.Datetime("us")))
    found = smooth(con, rows, f", level := 0.8, {arguments}")
    assert_like(found, gpasql.fit(rows, "x", "y", **options), level=0.8)


def test_groups_keep_their_type_and_their_own_range_and_spoil_no_other(con):
    parts = [
        curve(3000).with_columns(pl.col("x") + 1e6 * k, g=pl.lit(g, pl.Int64))
        for k, g in enumerate([7, None])
    ]
    rows = pl.concat([*parts, parts[0][:1].with_columns(g=pl.lit(8, pl.Int64))])
    with pytest.warns(GpaWarning, match="not fitted.*'8'"):
        found = smooth(con, rows, ", by := g")
    assert found["group"].unique(maintain_order=True).to_list() == [7, None]
    for part, (_, of_group) in zip(
        parts, found.group_by("group", maintain_order=True), strict=True
    ):
        assert_like(of_group, gpasql.fit(part, "x", "y", bandwidth="auto"))


def test_a_point_mass_is_a_row_that_a_join_finds(con):
    con.register("curve", smooth(con, with_mass(20_000, 0.3)))
    joined = "FROM rows ASOF JOIN curve ON rows.x >= curve.x"
    query = (
        f"SELECT count(*), avg(y - estimate) FILTER (rows.x = 0.3), stddev(y - estimate) {joined}"
    )
    assert con.execute(query).fetchall()[0] == pytest.approx((20_000, 0, 1), abs=0.03)
    beside = f"SELECT min(estimate) {joined} WHERE rows.x > 0.3001"
    assert con.execute(beside).fetchall()[0][0] == pytest.approx(1.2, abs=0.1)


def test_it_sees_what_its_query_sees_and_leaves_a_file_as_it_was(here):
    with duckdb.connect("data.duckdb") as con:
        gpasql.register(con)
        gpasql.register(con)
        con.execute("BEGIN; CREATE TEMPORARY TABLE t AS SELECT i, 2 * i AS j FROM range(99) r(i)")
        fitted = "SELECT max(x), max(estimate) FROM gpa_smooth('c', i, j)"
        query = f"WITH c AS (FROM t WHERE i < 50) {fitted}"
        assert con.execute(query).fetchone() == pytest.approx((49, 98))
        con.execute("ROLLBACK")
    with duckdb.connect("data.duckdb") as con:
        assert not con.sql("FROM duckdb_functions() WHERE function_name LIKE 'gpa%'").fetchall()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("'empty', i, i", "no usable row"),
        ("'t', 1, i", "constant x"),
        ("'t', i, i, bandwidth := 'wide'", "Cannot read bandwidth"),
        ("'t', i, i, period := '1d'", "its period is a number"),
        ("'t', i, i, derivative := 0.5", "derivative must be a whole number"),
        ("'t', i, i, level := 95", "level must lie between"),
    ],
)
def test_errors_on_the_command_line(run, call, message):
    tables = "WITH t AS (FROM range(50) r(i)), empty AS (FROM t WHERE i < 0)"
    assert "UDF" not in run("sql", f"{tables} FROM gpa_smooth({call})", fails=message).stderr


@pytest.mark.parametrize("names", ["period level bandwidth", "y x g", "raw sample cycle"])
def test_columns_may_have_the_macros_own_names(con, names):
    rows, (x, y, g) = curve(900).drop("w"), (f'"{name}"' for name in names.split())
    expected = smooth(con, rows, ", by := g")
    con.register("renamed", rows.rename(dict(zip("xyg", names.split(), strict=True))))
    found = con.sql(f"FROM gpa_smooth('renamed', {x}, {y}, by := {g})").pl()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)
