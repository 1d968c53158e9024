"""NumPy, the UDF, the macro, Polars and the CLI give the same answers, and the right ones."""

import gc
import io
from dataclasses import replace
from datetime import timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpasql
from gpasql import GpaError
from helpers.samples import FLIGHTS, curve, surface

ODD = [None, float("nan"), float("inf"), -float("inf"), -1e300, 1e300, -3.0, 20.0]


def gapped():
    return curve(3000).filter(~pl.col("x").is_between(0.4, 0.6))


def skewed(only=None):
    rows = curve(3000)
    is_skewed = pl.col("g") == only if only else pl.lit(True)
    return rows.with_columns(x=pl.when(is_skewed).then((8 * pl.col("x")).exp()).otherwise("x"))


def grouped(values):
    rows = curve(150 * len(values))
    return rows.with_columns(k=pl.Series(values).gather(np.arange(rows.height) % len(values)))


def timed(dtype):
    hours = pl.datetime(2021, 3, 1) + pl.duration(hours=(pl.col("x") * 3000).cast(pl.Int64))
    return curve().with_columns(x=hours.cast(dtype))


def ticks(zone):
    """One second of times that are not whole microseconds."""
    nanoseconds = (pl.col("x") * 1e9).cast(pl.Int64) + 1_700_000_000 * 10**9
    return curve().with_columns(nanoseconds.cast(pl.Datetime("ns", zone)))


DAYS = pl.date_range(pl.date(2020, 1, 1), pl.date(2020, 1, 20), eager=True)
CASES = {
    **{f"order {n}": (gapped, "x", {"order": n, "bandwidth": 0.05}) for n in (1, 2, 3, 4)},
    **{rule: (gapped, "x", {"outside": rule, "bandwidth": 0.05}) for rule in ("nearest", "zero")},
    "adaptive": (curve, "x", {"bandwidth": "adaptive", "degree": 1}),
    "warped": (skewed, "x", {"bandwidth": "auto"}),
    "warped slopes": (skewed, "x", {"bandwidth": "auto", "derivative": 1, "outside": "nearest"}),
    "one group warped": (lambda: skewed(only="a"), "x", {"bandwidth": "auto", "by": ["g"]}),
    "warped surface": (skewed, ["x", "w"], {"bandwidth": "auto"}),
    "median": (skewed, "x", {"bandwidth": "auto", "quantile": 0.5}),
    "controls": (skewed, "x", {"bandwidth": "auto", "controls": ["w", "g"]}),
    "two": (surface, ["a", "b"], {"bandwidth": 0.03}),
    "three": (lambda: surface(dims=3), ["a", "b", "c"], {"outside": "nearest"}),
    "four": (lambda: surface(300, dims=4), ["a", "b", "c", "d"], {"outside": "zero"}),
    "two by group": (surface, ["a", "b"], {"by": ["g"]}),
    "text groups": (
        lambda: grouped(["it's", 'a"b', None, "", "null"]),
        "x",
        {"by": ["k"], "order": 3},
    ),
    "many texts": (lambda: grouped([*"abcdefghijklmnopq'", "null", None]), "x", {"by": ["k"]}),
    "many integers": (
        lambda: grouped([*range(-3, 17), None]),
        "x",
        {"by": ["k"], "outside": "zero"},
    ),
    "many dates": (lambda: grouped(DAYS), "x", {"by": ["k"]}),
    "moments": (lambda: grouped(DAYS.cast(pl.Datetime("ns", "Asia/Tokyo"))), "x", {"by": ["k"]}),
    "doubles": (lambda: grouped([0.1, 1 / 3, 1e-20]), "x", {"by": ["k"], "outside": "nearest"}),
    "two columns": (
        lambda: grouped([True, False, None]),
        "x",
        {"by": ["k", "g"], "bandwidth": 0.2},
    ),
    "date": (lambda: timed(pl.Date), "x", {"bandwidth": timedelta(days=7)}),
    "nanoseconds": (lambda: ticks(None), "x", {}),
    "zoned nanoseconds": (lambda: ticks("Europe/Paris"), "x", {"bandwidth": "50ms"}),
    "auto dates": (lambda: timed(pl.Date), "x", {"bandwidth": "auto"}),
    "zoned": (lambda: timed(pl.Datetime("ms", "America/New_York")), "x", {"by": ["g"]}),
}


def assert_close(found, expected):
    found = pl.Series(found)
    assert found.is_null().to_list() == np.isnan(expected).tolist()
    np.testing.assert_allclose(found.cast(pl.Float64), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("case", CASES)
def test_all_predictors_agree_after_saving(case, run):
    make, x, options = CASES[case]
    frame, x, by = make(), [x] if isinstance(x, str) else x, options.get("by", [])
    fitted = gpasql.fit(frame, x, "y", **options)
    fitted.save("model.parquet")
    model = gpasql.load("model.parquet")
    assert model.grid.equals(fitted.grid)
    assert (model.summary(), model.to_dict()) == (fitted.summary(), fitted.to_dict())

    points = frame.select(*x, *by).sample(150, seed=0)
    extra = (
        [*ODD, 0.5, *model.grid[:, len(by)].sample(20, seed=0)]
        if points[x[0]].dtype.is_float()
        else [None]
    )
    odd = points.head(len(extra)).with_columns(pl.Series(x[0], extra, points[x[0]].dtype))
    points = pl.concat(
        [points, odd, points.head(1).with_columns(pl.lit(None).alias(n) for n in by)],
        how="vertical_relaxed",
    )
    band = fitted.interval(points)
    expected, se = band["estimate"].to_numpy(), band["se"].to_numpy()
    assert np.isfinite(expected[:150]).mean() > 0.95
    np.testing.assert_array_equal(model.predict(points[x], points[by] if by else None), expected)

    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            con.execute("SET TimeZone = 'Pacific/Auckland'")
            model.register(con, kind=kind)
            arguments = ", ".join(points.columns)
            found = con.sql(
                f"SELECT gpa_predict({arguments}), gpa_predict_se({arguments}) FROM points"
            ).pl()
            assert_close(found[:, 0], expected)
            assert_close(found[:, 1], se)
            nulls = ", ".join(["NULL"] * points.width)
            assert con.sql(f"SELECT gpa_predict({nulls})").fetchall() == [(None,)]

    column = pl.struct(x) if x[1:] else pl.col(x[0])
    assert_close(points.with_columns(column.gpa.predict(model))["prediction"], expected)
    assert_close(points.lazy().select(column.gpa.se(model)).collect()["se"], se)

    points.write_parquet("points.parquet")
    run("predict", "model.parquet", "points.parquet", "--interval", "-o", "out.parquet")
    written = pl.read_parquet("out.parquet")
    assert written.columns == [*points.columns, "prediction", "se", "lower", "upper"]
    assert_close(written["prediction"], expected)
    assert_close(written["upper"], band["upper"].to_numpy())


def test_flights_everywhere(run, shell, here):
    run("fit", FLIGHTS, "--x", "dep_hour", "--y", "arr_delay", "-o", "delay.parquet")
    model = gpasql.load("delay.parquet")
    assert (model.rows, model.dropped) == (327_346, 9430)
    assert model.grid["estimate"].null_count() == 0
    hours = pl.read_parquet(FLIGHTS)["dep_hour"]
    expected = model.predict(hours)
    assert np.isnan(expected).sum() == 1  # a cancelled flight at 1:06
    assert_close(
        pl.read_csv(io.StringIO(run("predict", "delay.parquet", FLIGHTS).stdout))["prediction"],
        expected,
    )
    (here / "delay.sql").write_text(run("export", "delay.parquet").stdout)
    printed = shell(
        f".read delay.sql\nSELECT 1, gpa_predict(dep_hour) FROM '{FLIGHTS}/*/*.parquet';"
    )
    assert_close(pl.read_csv(printed)[:, 1], expected)


def with_values(model, function):
    """The model with its grid values replaced by a function of the grid points."""
    values = {"estimate": function(model.grid.select("^x.?$").to_numpy())}
    curves = (replace(model._fitted.curves[0], values=values),)
    return gpasql.Model(replace(model._fitted, curves=curves))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_an_order_reproduces_its_polynomials_from_the_nearest_points(order):
    model = gpasql.fit(curve(), "x", "y", order=order, bandwidth=0.2, grid=7, bounds=(0, 1))
    at, nodes = np.linspace(0, 1, 98), np.linspace(0, 1, 8)
    polynomial = np.polynomial.Polynomial([1, -2, 3, 5, -7][: order + 1])
    exact = with_values(model, lambda x: polynomial(x[:, 0]))
    np.testing.assert_allclose(exact.predict(at), polynomial(at), atol=1e-12)
    for x, found in zip(at, model.predict(at), strict=True):
        near = np.argsort(np.abs(nodes - x))[: order + 1]
        through = np.polyfit(nodes[near] - x, model.grid["estimate"].to_numpy()[near], order)
        assert found == pytest.approx(through[-1], abs=1e-9)


@pytest.mark.parametrize("dims", [2, 3, 4])
def test_the_simplex_is_kuhns_and_reproduces_planes(dims):
    model = gpasql.fit(
        surface(500, dims), list("abcd"[:dims]), "y", bandwidth=1, grid=2, bounds=(0, 1)
    )
    at = np.random.default_rng(0).random((200, dims)).round(1)  # ties and upper ends included
    slopes = np.arange(1, dims + 1)
    np.testing.assert_allclose(
        with_values(model, lambda x: x @ slopes - 3).predict(at), at @ slopes - 3, atol=1e-12
    )
    # Of all triangulations of a cube, only Kuhn's reproduces the minimum of the coordinates.
    np.testing.assert_allclose(
        with_values(model, lambda x: x.min(axis=1)).predict(at), at.min(axis=1), atol=1e-12
    )


def test_grid_points_predict_their_own_values_even_beside_a_gap():
    model = gpasql.fit(gapped(), "x", "y", bandwidth=0.03)
    assert model.grid["estimate"].null_count() > 0
    np.testing.assert_allclose(model.predict(model.grid["x"]), model.grid["estimate"], atol=1e-11)


def test_outside_rules():
    def fit(rule):
        return gpasql.fit(gapped(), "x", "y", bandwidth=0.03, outside=rule)

    at = [-1, 0.45, 0.55, 2, None]
    known = fit("null").grid.drop_nulls("estimate")
    nearest = [known["estimate"][(known["x"] - x).abs().arg_min()] for x in at[:4]]
    assert np.isnan(fit("null").predict(at)).all()
    np.testing.assert_allclose(fit("nearest").predict(at), [*nearest, np.nan])
    np.testing.assert_array_equal(fit("zero").predict(at), [0, 0, 0, 0, np.nan])


@pytest.mark.parametrize("bad", [0.5, 2.0])
def test_outside_error_in_every_engine(bad):
    model = gpasql.fit(gapped(), "x", "y", bandwidth=0.03, outside="error")
    good = pl.DataFrame({"x": [0.2, None]})
    expected = model.predict(good)
    assert_close(good.select(pl.col("x").gpa.predict(model))[:, 0], expected)
    with pytest.raises(GpaError, match="beyond the grid"):
        model.predict([0.2, bad])
    with pytest.raises(pl.exceptions.PolarsError, match="gpasql: x is beyond"):
        pl.DataFrame({"x": [0.2, bad]}).select(pl.col("x").gpa.predict(model))
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            assert_close(con.sql("SELECT gpa_predict(x) FROM good").pl()[:, 0], expected)
            with pytest.raises(duckdb.Error, match="beyond the grid"):
                con.sql(f"SELECT gpa_predict({bad})").fetchall()


def test_the_polars_expression_holds_no_python(delay):
    plan = pl.LazyFrame({"x": [8]}).select(pl.col("x").gpa.predict(delay)).explain()
    assert "python" not in plan.lower()


def test_forms_of_input():
    model = gpasql.fit(curve(x=np.linspace(0, 4, 500)), "x", "y")
    values = [3, None, 1, float("nan"), float("inf")]
    expected = [*model.predict(3), np.nan, *model.predict(np.float32(1)), np.nan, np.nan]
    assert np.isfinite(expected).sum() == 2
    masked = np.ma.array([3, 2, 1, 2, 2], mask=[0, 1, 0, 1, 1])
    forms = values, tuple(values), pd.Series(values), pl.Series(values, strict=False), masked
    for form in (
        *forms,
        np.array(values, dtype=float)[:, None],
        pd.DataFrame({"z": 0, "x": values}),
    ):
        np.testing.assert_array_equal(model.predict(form), expected)
    assert model.predict([]).shape == (0,)
    np.testing.assert_array_equal(model.predict(range(1, 4, 2)), [expected[2], expected[0]])
    for wrong in (["abc"], np.zeros((3, 2)), np.array(["2020-01-01"], "datetime64[D]"), {"x": 1}):
        with pytest.raises(GpaError):
            model.predict(wrong)


@pytest.mark.parametrize("kind", ["udf", "macro"])
def test_sql_arguments(kind):
    line = curve(x=np.linspace(0, 1, 500), mean=lambda x: x, noise=0)
    model = gpasql.fit(line, "x", "y", degree=1, bandwidth=0.1, bounds=(0, 1))
    with duckdb.connect() as con:
        model.register(con, kind=kind)
        nested = "gpa_predict(gpa_predict(gpa_predict(0.25)))"
        found = con.sql(f"SELECT gpa_predict(NULL), gpa_predict(1), {nested}").fetchall()
        assert found == [(None, pytest.approx(1), pytest.approx(0.25))]
        con.execute("CREATE SEQUENCE calls")
        counted = con.sql("SELECT gpa_predict(nextval('calls') / 100) FROM range(50)").pl()[:, 0]
        np.testing.assert_allclose(counted, np.arange(1, 51) / 100)
        drawn = con.sql("SELECT gpa_predict(random()) FROM range(1000)").pl()[:, 0]
        assert drawn.n_unique() == 1000
        assert drawn.is_between(0, 1).all()
        # Columns named like the macro's own variables are still the caller's columns.
        clash = "SELECT gpa_predict(estimates + at_x) FROM (SELECT 0.2 estimates, 0.4 at_x, 9 x)"
        assert con.sql(clash).fetchall() == [(pytest.approx(0.6),)]


@pytest.mark.parametrize("first", ["udf", "macro"])
@pytest.mark.parametrize("second", ["udf", "macro"])
def test_the_newer_model_answers_even_from_a_lost_cursor(first, second):
    one, two = (gpasql.fit(curve(100).with_columns(y=n), "x", "y") for n in (1, 2))
    with duckdb.connect() as con:
        one.register(con, kind=first)
        cursor = con.cursor()
        two.register(cursor, kind=second)
        del cursor
        gc.collect()
        assert con.sql("SELECT gpa_predict(0.5)").fetchall() == [(pytest.approx(2),)]
        gpasql.fit(surface(100).with_columns(y=3), ["a", "b"], "y").register(con, kind=first)
        assert con.sql("SELECT gpa_predict(0.5, 0.5)").fetchall() == [(pytest.approx(3),)]


@pytest.mark.parametrize("kind", ["udf", "macro"])
def test_registering_on_a_read_only_database_with_an_older_export(kind, delay, tmp_path):
    with duckdb.connect(tmp_path / "db.duckdb") as con:
        con.execute(gpasql.fit(curve(), "x", "y").to_sql())
    with duckdb.connect(tmp_path / "db.duckdb", read_only=True) as con:
        delay.register(con, kind=kind)
        assert con.sql("SELECT gpa_predict(9)").fetchall() == [(delay.predict(9)[0],)]


@pytest.mark.parametrize("kind", ["udf", "macro"])
def test_a_functions_name_is_only_a_name(kind, delay):
    with duckdb.connect() as con:
        con.execute("CREATE TABLE t AS SELECT 1")
        delay.register(con, "a\"b'; DROP TABLE t; --$name", kind)
        found = con.sql('SELECT "a""b\'; DROP TABLE t; --$name"(9) FROM t').fetchall()
        assert found == [(delay.predict(9)[0],)]
        with pytest.raises(GpaError, match="already has"):
            delay.register(con, "sin", kind)


def test_an_unseen_group_predicts_null_everywhere():
    for known in (range(3), range(20)):
        model = gpasql.fit(grouped(list(known)), "x", "y", by="k", outside="nearest")
        points = pl.DataFrame({"x": 0.5, "k": [1, 99, None, 1.5, 1e30]}, strict=False)
        expected = np.array([model.predict(0.5, by=1)[0], *[np.nan] * 4])
        np.testing.assert_array_equal(model.predict(points), expected)
        assert_close(points.select(pl.col("x").gpa.predict(model, by=pl.col("k")))[:, 0], expected)
        for kind in ("udf", "macro"):
            with duckdb.connect() as con:
                model.register(con, kind=kind)
                assert_close(con.sql("SELECT gpa_predict(x, k) FROM points").pl()[:, 0], expected)
    with pytest.raises(GpaError, match="Pass by="):
        model.predict([0.5])


@pytest.mark.parametrize(("h", "outlier"), [(0.05, 0.5), (0.013, 3), (4, 0.5)])
def test_fitting_in_plain_sql(run, shell, here, h, outlier):
    frame = pl.concat([gapped(), curve(x=[outlier, np.nan, np.inf], mean=np.zeros_like)])
    frame.rename({"x": "y", "y": "x"}).write_parquet("rows.parquet")  # names swapped on purpose
    (here / "gpa.sql").write_text(run("script").stdout)
    shell(
        f""".read gpa.sql
        CREATE TABLE rows AS FROM 'rows.parquet';
        CREATE TABLE fitted AS FROM gpa_fit('rows', y, x, {h});
        COPY fitted TO 'grid.parquet';
        COPY (SELECT gpa_at('fitted', x) FROM (SELECT y + 0.01 AS x FROM rows)) TO 'at.parquet';"""
    )
    model = gpasql.fit(frame, "x", "y", bandwidth=h)
    grid = pl.read_parquet("grid.parquet")
    np.testing.assert_allclose(grid, model.grid[grid.columns], atol=1e-9, rtol=0)
    np.testing.assert_allclose(
        pl.read_parquet("at.parquet")[:, 0], model.predict(frame["x"] + 0.01), atol=1e-9
    )


@pytest.mark.parametrize("kind", ["DOUBLE", "INTEGER", "DATE"])
def test_cross_validation_in_plain_sql(run, shell, here, kind):
    frame = curve(20_000).with_columns(x=(pl.col("x") * 2000).round())
    frame.write_parquet("rows.parquet")
    (here / "gpa.sql").write_text(run("script").stdout)
    x, day = ("DATE '2000-01-01' + x::INTEGER", 86400e6) if kind == "DATE" else (f"x::{kind}", 1)
    found = shell(
        f""".read gpa.sql
        CREATE VIEW rows AS SELECT {x} AS x, y, x AS day FROM 'rows.parquet';
        CREATE TABLE fitted AS FROM gpa_fit('rows', x, y, gpa_cv('rows', x, y));
        CREATE TABLE chosen AS SELECT gpa_cv('rows', x, y) AS h;
        SELECT gpa_number(h), gpa_at('fitted', x), gpa_at('fitted', NULL)
        FROM rows, chosen WHERE day = 1000 LIMIT 1;"""
    )
    h, estimate, at_null = pl.read_csv(found).row(0)
    given, chosen = (gpasql.fit(frame, "x", "y", bandwidth=b) for b in (h / day, "cv"))
    assert given.to_dict()["error"] ** 2 == pytest.approx(chosen.to_dict()["error"] ** 2, rel=3e-4)
    assert (estimate, at_null) == (pytest.approx(given.predict(1000)[0], rel=1e-6), None)


FRAME = curve(600)


def test_a_group_with_a_line_break_survives_the_shell(shell):
    model = gpasql.fit(FRAME.with_columns(pl.col("g") + "\r\n\\r"), "x", "y", by="g")
    query = "SELECT gpa_predict(0.5, 'a' || chr(13) || chr(10) || '\\r');"
    assert float(shell(model.to_sql() + query).split()[-1]) == pytest.approx(
        model.predict([0.5], by=["a\r\n\\r"])[0]
    )
