"""The table functions `gpa_smooth` and `gpa_fitted`, and `gpa_at` on their results."""

import signal
import threading
import time
import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import gpasql
from gpasql import GpaWarning
from gpasql._core import interrupts
from gpasql.cli.main import app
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
        ("'t', i, i, period := '1M'", "months or minutes"),
        ("'t', i, i, weights := -i", "weight is negative"),
        ("'t', i, i, counts := 1.5", "whole numbers"),
        ("'t', i, i, sd := 1", "Give counts too"),
        ("'t', 1, i", "constant x"),
        ("'t', i, i, bandwidth := 'wide'", "Cannot read bandwidth"),
        ("'t', i, i, period := '1d'", "its period is a number"),
        ("'t', i, i, derivative := 0.5", "derivative must be a whole number"),
        ("'t', i, i, level := 95", "level must lie between"),
    ],
)
def test_errors_on_the_command_line(run, call, message):
    tables = "WITH t AS (FROM range(50) r(i))"
    assert "UDF" not in run("sql", f"{tables} FROM gpa_smooth({call})", fails=message).stderr


@pytest.mark.parametrize("names", ["period level bandwidth", "y x g", "raw sample cycle"])
def test_columns_may_have_the_macros_own_names(con, names):
    rows, (x, y, g) = curve(900).drop("w"), (f'"{name}"' for name in names.split())
    expected = smooth(con, rows, ", by := g")
    con.register("renamed", rows.rename(dict(zip("xyg", names.split(), strict=True))))
    found = con.sql(f"FROM gpa_smooth('renamed', {x}, {y}, by := {g})").pl()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-6)


def with_options(size=20_000):
    rng = np.random.default_rng(1)
    rows = curve(size).with_columns(
        user=rng.integers(80, size=size), n=1 + (rng.random(size) < 0.3)
    )
    shared = rng.standard_normal(80)[rows["user"]] / 2
    return rows.with_columns(
        y=pl.col("y") + shared, w=rng.lognormal(0, 1, size), s=1 + rng.random(size)
    )


@pytest.mark.parametrize(
    "options",
    [{"quantile": 0.9}, {"weights": "w"}, {"counts": "n", "sd": "s"}, {"cluster": "user"}],
)
def test_both_take_the_options_of_fit(con, options):
    rows, arguments = with_options(), "".join(f", {k} := {v}" for k, v in options.items())
    model = gpasql.fit(rows, "x", "y", bandwidth="auto", **options)
    on_grid = smooth(con, rows, arguments + ", at := [0.1, 0.3, 0.5, 0.7, 0.9]")
    for found in (on_grid, con.sql(f"FROM gpa_fitted('rows', x, y{arguments})").pl()):
        expected = model.interval(found["x"])
        assert ((found["estimate"] - expected["estimate"]) / expected["se"]).abs().mean() < 0.3
        assert (found["se"] / expected["se"]).log().abs().mean() < 0.1


def test_a_list_of_quantiles_goes_into_the_group(con):
    rows, asked = curve(3000), ", quantile := [0.9, 0.5], at := [0.5]"
    assert smooth(con, rows, asked)["group"].to_list() == [0.5, 0.9]
    found = smooth(con, rows, asked + ", by := g > 'a'")
    assert found["group"].struct.unnest().rows() == [
        (b, q) for b in (False, True) for q in (0.5, 0.9)
    ]


def test_fitted_gives_each_row_once_with_its_own_columns(con):
    number = pl.int_range(pl.len())
    rows = with_mass(20_000, 0.3).select(
        x=pl.when(number != 0).then("x"),
        y=pl.when(number != 1).then("y"),
        g=pl.when(number == 2).then(-1).when(number % 2 == 0).then(7),
        estimate=number.cast(pl.Int32),
    )
    con.register("rows", rows)
    with pytest.warns(GpaWarning, match="not fitted"):
        found = con.sql("FROM gpa_fitted('rows', x, y, by := g)").pl()
    assert found.columns == [*rows.columns, "estimate_1", "se", "residual"]
    assert found.select(rows.columns).equals(rows)
    assert found["estimate_1"].is_null().arg_true().to_list() == [0, 2]
    assert found["residual"].is_null().arg_true().to_list() == [0, 1, 2]
    for _, mass in found.filter(x=0.3).drop_nulls("residual").group_by("g"):
        assert mass["residual"].mean() == pytest.approx(0, abs=1e-9)


def test_fitted_interpolates_a_steep_line_and_folds_a_period(con):
    x, noise = (
        1000 * np.random.default_rng(0).random(20_000),
        curve(20_000, mean=lambda x: 0 * x)["y"],
    )
    con.register(
        "rows", pl.DataFrame({"x": x, "y": 2 * x + noise, "wave": np.sin(np.pi * x) + noise})
    )
    for call in ("y", "wave, period := 2"):
        (spread,) = con.sql(
            f"SELECT stddev(residual) FROM gpa_fitted('rows', x, {call})"
        ).fetchall()[0]
        assert spread == pytest.approx(noise.std(), rel=0.01)


def test_at_reads_an_uneven_grid_by_group(con):
    rows = curve(6000).with_columns(
        x=(6 * pl.col("x")).exp(), y=pl.col("y") + 3 * (pl.col("g") == "a")
    )
    con.register("grid", smooth(con, rows, ", by := g"))
    own = con.sql("""SELECT estimate, gpa_at('grid', x, by := "group") FROM grid""").pl()
    np.testing.assert_allclose(own[:, 1], own[:, 0], atol=1e-12)
    between = "SELECT estimate, gpa_at('grid', x, by := g) FROM gpa_fitted('rows', x, y, by := g)"
    np.testing.assert_allclose(*con.sql(between).pl(), atol=0.01)
    assert con.sql("SELECT gpa_at('grid', 0, by := 'a'), gpa_at('grid', 9, by := '?')").fetchall()[
        0
    ] == (None, None)
    with pytest.raises(duckdb.Error, match="has groups"):
        con.sql("SELECT gpa_at('grid', 9)").fetchall()
    con.register("grid", smooth(con, rows))
    with pytest.raises(duckdb.Error, match="has no groups"):
        con.sql("SELECT gpa_at('grid', 9, by := 1)").fetchall()


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([0.0, 0.3]), st.sampled_from(["", ", quantile := 0.5"]))
def test_no_order_of_the_rows_changes_the_result(con, seed, sentinels, arguments):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random(9000) < sentinels, 0, 1.7e9 + rng.integers(604_800, size=9000))
    y = np.append(999_999_999, np.sin(x[1:] / 1e5) + rng.standard_normal(8999))
    rows = pl.DataFrame({"x": np.append(0, x[1:]), "y": y})
    with warnings.catch_warnings(action="ignore", category=GpaWarning):
        first, *others = (
            smooth(con, each, arguments)["x", "estimate", "se"]
            for each in (rows, rows.reverse(), rows.sample(fraction=1, shuffle=True, seed=seed))
        )
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-5, atol=1e-6)


def test_a_sentinel_in_the_last_row_leaves_the_bins_fine(con):
    rng = np.random.default_rng(0)
    x = np.append(np.where(rng.random(20_000) < 0.3, 0, 1.7e9 + 604_800 * rng.random(20_000)), 0)
    truth = np.sin(x / 5e4)
    con.register("rows", pl.DataFrame({"x": x, "y": truth + rng.standard_normal(len(x))}))
    found = con.sql("FROM gpa_fitted('rows', x, y)").pl()
    assert np.std(found["estimate"].to_numpy() - truth) < 0.06


def test_no_rows_a_lateral_join_and_text_for_a_column(con):
    assert smooth(con, curve(9)[:0]).is_empty()
    with pytest.warns(GpaWarning, match="by := 'g' is text"):
        smooth(con, curve(900), ", by := 'g'")
    each = "FROM (VALUES (0.05), (0.2)) v(h), gpa_smooth('rows', x, y, bandwidth := h, at := [0.5])"
    for h, *_, estimate in con.sql(f"SELECT h, estimate {each}").fetchall():
        assert estimate == pytest.approx(
            gpasql.fit(curve(900), "x", "y", bandwidth=h).predict(0.5)[0], abs=1e-3
        )


@pytest.mark.parametrize(
    ("x", "y", "at", "kind"),
    [
        (
            "make_timestamptz((x * 1e12)::BIGINT)::TIMESTAMPTZ_NS",
            "y",
            "",
            "TIMESTAMP WITH TIME ZONE",
        ),
        ("(TIME '00:00' + to_seconds(x * 8e4))::TIME_NS", "to_seconds(y)", "", "TIME"),
        ("DATE '2020-01-01' + (x * 900)::INT", "y", ", at := ['2021-01-01']", "DATE"),
    ],
)
def test_kinds_of_time(con, x, y, at, kind):
    con.register("rows", curve(3000))
    found = con.sql(f"FROM gpa_smooth('rows', {x}, {y}{at})")
    assert str(found.types[1]) == kind
    assert 0 < found.aggregate("max(abs(estimate))").fetchall()[0][0] < 5


@pytest.mark.parametrize(
    ("interval", "text", "days"), [("MONTH", "1mo", 30.436875), ("YEAR", "1y", 365.2425)]
)
def test_months_and_years_are_the_calendars_mean(con, interval, text, days):
    rows = curve(3000).with_columns(x=(3e14 * pl.col("x")).cast(pl.Int64).cast(pl.Datetime("us")))
    for x in (
        smooth(con, rows, f", period := INTERVAL 1 {interval}")["x"],
        gpasql.fit(rows, "x", "y", period=text, bandwidth="auto").grid["x"],
    ):
        assert (x.max() - x.min()).total_seconds() == pytest.approx(days * 86400)
    x = con.sql(f"FROM gpa_fit('rows', x, y, INTERVAL 1 {interval})").pl()["x"]
    assert (x[8] - x[0]).total_seconds() == pytest.approx(days * 86400)


def test_integer_division_changes_nothing(con):
    con.register("rows", curve(3000))
    query = "SELECT gpa_cv('rows', x, y), (SELECT sum(estimate) FROM gpa_smooth('rows', x, y))"
    expected = con.sql(query).fetchall()[0]
    con.execute("SET integer_division = true")
    found = con.sql(query).fetchall()[0]
    con.execute("RESET integer_division")
    assert found == pytest.approx(expected)


def test_ctrl_c_reaches_a_fit_on_another_thread(con):
    started, caught = threading.Event(), []

    def work():
        try:
            with interrupts.on_any_thread():
                started.set()
                for _ in range(2000):
                    time.sleep(0.005)
        except KeyboardInterrupt as error:
            caught.append(error)

    (thread := threading.Thread(target=work)).start()
    started.wait()
    with pytest.raises(KeyboardInterrupt):
        interrupts._interrupt(signal.SIGINT, None)
    thread.join()
    assert len(caught) == 1


def test_a_query_may_start_with_a_comment_or_come_from_stdin(run):
    assert run("sql", "-- the answer\nSELECT 42 AS n").stdout.split() == ["n", "42"]
    assert CliRunner().invoke(app, ["sql", "-"], input="SELECT 42 AS n").stdout.split() == [
        "n",
        "42",
    ]


def test_a_model_named_as_a_csv_gets_a_warning_with_the_way_to_one(run):
    curve(900).write_parquet("rows.parquet")
    said = run("fit", "rows.parquet", "--x", "x", "--y", "y", "-o", "curve.csv").stderr
    assert run("sql", said.split('"')[1]).stdout.startswith("x,estimate,")


def test_a_bin_of_y_does_not_pass_for_a_place_with_just_that_y(con):
    rng = np.random.default_rng(0)
    x = 10 * rng.random(400_000)
    rows = pl.DataFrame({"x": x, "y": rng.poisson(10 * np.exp(np.sin(x)))})
    found = smooth(con, rows, ", quantile := 0.9")
    expected = gpasql.fit(rows, "x", "y", quantile=0.9, bandwidth="auto").predict(found["x"])
    assert np.nanmax(np.abs(found["estimate"].to_numpy() - expected)) < 1


@pytest.mark.parametrize("option", ["weights := y", "cluster := g", "counts := w"])
def test_a_missing_column_is_not_taken_for_one_of_the_macros_own(con, option):
    con.register("rows", curve(900).select(a="x", b=pl.col("y") + 9))
    with pytest.raises(duckdb.BinderException, match="not found"):
        con.sql(f"FROM gpa_smooth('rows', a, b, {option})").fetchall()
