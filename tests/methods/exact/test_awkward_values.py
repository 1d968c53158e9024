"""Awkward values: missing, tied, far out, offset, grouped, weighted and dated."""

import os
import subprocess
import sys
from datetime import date, datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest

import gpasql
from gpasql import GpaError, GpaWarning
from helpers.reference import assert_exact
from helpers.samples import arrays, assert_same_model, bump, curve, rmse, split, surface

WRITERS = {
    "pyarrow": lambda frame, path: pq.write_table(frame.to_arrow(), path),
    "no statistics": lambda frame, path: pq.write_table(
        frame.to_arrow(), path, write_statistics=False
    ),
    "polars": lambda frame, path: frame.write_parquet(path),
    "duckdb": lambda frame, path: duckdb.from_arrow(frame).write_parquet(str(path)),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("bad", [[None, np.nan], [np.inf, -np.inf]])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.1}])
def test_unusable_rows_are_dropped_and_counted(tmp_path, writer, bad, options):
    clean = curve().select("x", "y")
    dirty = pl.DataFrame({"x": [*bad, -0.3, 0.5], "y": [1.0, 2.0, *bad]})
    WRITERS[writer](pl.concat([dirty, clean]), tmp_path / "rows.parquet")
    model = gpasql.fit(tmp_path, "x", "y", **options)
    assert model.dropped == 4
    assert_same_model(model, gpasql.fit(clean, "x", "y", **options))


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("step", [1, 0.1, 7])
@pytest.mark.parametrize("repeats", [2, 500])
def test_three_values(degree, step, repeats):
    x = np.repeat([0, 1, 2], repeats) * step
    model = gpasql.fit(pl.DataFrame({"x": x, "y": 2 * x / step}), "x", "y", degree=degree)
    np.testing.assert_allclose(model.predict(np.unique(x)), [0, 2, 4], atol=1e-9)
    assert np.isfinite(model.predict(np.linspace(0, 2 * step, 101))).all()


@pytest.mark.parametrize(
    "options", [{}, {"order": 3}, {"bandwidth": "adaptive"}, {"kernel": "triweight"}]
)
def test_evenly_spaced_values_leave_no_holes(options):
    frame = curve(x=np.arange(4800) % 24, mean=lambda x: 5 * (x % 2), noise=0.1)
    assert np.isfinite(
        gpasql.fit(frame, "x", "y", **options).predict(np.linspace(0, 23, 999))
    ).all()


@pytest.mark.parametrize("share", [0.8, 0.97])
def test_mostly_zero(share):
    x = np.random.default_rng(0).random(50_000)
    model = gpasql.fit(curve(x=np.where(np.arange(len(x)) < share * len(x), 0, x)), "x", "y")
    assert 0 < model.bandwidth < 0.1
    assert rmse(model, bump, np.linspace(0, 0.99, 200)) < 0.2


@pytest.mark.parametrize("options", [{"bandwidth": 0.05}, {}, {"bandwidth": "adaptive"}])
def test_no_line_across_a_gap(options):
    x = np.random.default_rng(0).random(2000) + np.arange(2000) % 2 * 9
    model = gpasql.fit(curve(x=x, mean=lambda x: bump(x % 1)), "x", "y", **options)
    assert np.isnan(model.predict([0.5, 5, 9.5])).tolist() == [False, True, False]


@pytest.mark.parametrize("outlier", [1e6, -1e30, 1.7e308])
@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.05}, {"bandwidth": "pilot"}])
def test_one_far_value(tmp_path, outlier, options):
    clean = curve(5000)
    folder = split(pl.concat([clean, curve(x=[outlier], mean=np.zeros_like)]), tmp_path, 2)
    model = gpasql.fit(folder, "x", "y", **options)
    at = np.linspace(0.01, 0.99, 300)
    assert rmse(model, bump, at) < 1.05 * rmse(gpasql.fit(clean, "x", "y", **options), bump, at)
    assert "1 beyond the grid" in model.summary()


@pytest.mark.parametrize("law", ["lognormal", "standard_cauchy"])
def test_heavy_tails(tmp_path, law):
    frame = curve(x=getattr(np.random.default_rng(0), law)(size=100_000), mean=np.sin)
    model = gpasql.fit(split(frame, tmp_path, 3), "x", "y")
    core = gpasql.fit(frame.filter(pl.col("x").abs() < 6), "x", "y")
    at = frame["x"].filter(frame["x"].abs() < 5).to_numpy()
    assert rmse(model, np.sin, at) < 1.15 * rmse(core, np.sin, at)
    low, high = model.to_dict()["bounds"]
    beyond = (~frame["x"].is_between(low, high)).sum()
    assert 0 < beyond < 2000
    assert f"{beyond:,} beyond the grid" in model.summary()
    assert_exact(pl.concat([model.grid[:9], model.grid[-9:]]), *arrays(frame), model.bandwidth)


@pytest.mark.parametrize("law", ["lognormal", "standard_cauchy"])
@pytest.mark.parametrize("dims", [2, 3])
def test_the_bulk_of_several_heavy_tailed_covariates_is_resolved(law, dims):
    def mean(x):
        return np.tanh(x).sum(axis=1)

    x, names = getattr(np.random.default_rng(0), law)(size=(50_000, dims)), list("abc"[:dims])
    frame = pl.DataFrame(x, names).with_columns(y=mean(x) + curve(len(x), mean=np.zeros_like)["y"])
    assert rmse(gpasql.fit(frame, names, "y"), mean, x[(np.abs(x) < 3).all(axis=1)]) < 0.2


def test_heavy_tails_in_two_covariates():
    frame = surface(20_000).with_columns(((pl.col("b") - 0.5) * np.pi).tan())
    model = gpasql.fit(frame, ["a", "b"], "y")
    assert 0 < model.to_dict()["beyond"] < 800
    x, y = frame[["a", "b"]].to_numpy(), frame["y"].to_numpy()
    assert_exact(model.grid.sample(300, seed=0), x, y, model.bandwidth)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.3}, {"degree": 1, "by": "g"}])
def test_large_offsets(tmp_path, options):
    far = curve(5000).with_columns(pl.col("x") * 10 + 1e9, pl.col("y") + 1e9)
    near = far.with_columns(pl.col("x", "y") - 1e9)
    first, second = (
        gpasql.fit(rows, "x", "y", **options) for rows in (split(far, tmp_path, 2), near)
    )
    assert first.bandwidth == second.bandwidth
    for name, offset in (("x", 1e9), ("estimate", 1e9), ("se", 0)):
        np.testing.assert_allclose(first.grid[name] - offset, second.grid[name], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"degree": 1}, {"bandwidth": "adaptive"}, {"order": 4}])
def test_constant_y(options):
    model = gpasql.fit(curve().with_columns(y=0.1), "x", "y", **options)
    assert set(model.grid["estimate"]) == {0.1}
    assert set(model.grid["se"]) == {0}


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([2, 2, 2], [1, 2, 3], "constant x"),
        ([1, None], [None, 2], "no usable row"),
        ([], [], "no usable row"),
        ([1], [1], "only one row"),
        ([1, 2, 3], [1e200, -1e200, 0], "overflows"),
        ([0, 1e-200, 2e-200], [1, 2, 3], "Rescale x"),
        ([-1.7e308, 0, 1.7e308], [1, 2, 3], "Rescale x"),
    ],
)
def test_degenerate_data(tmp_path, in_file, x, y, message):
    frame = pl.DataFrame({"x": x, "y": y}, schema={"x": pl.Float64, "y": pl.Float64})
    with pytest.raises(GpaError, match=message):
        gpasql.fit(split(frame, tmp_path, 1) if in_file else frame, "x", "y")


@pytest.mark.parametrize("x", [[0, 5e-324], [1, 1 + 4e-16], [0, 1e-9]])
def test_a_window_far_wider_than_the_rows(x):
    model = gpasql.fit(pl.DataFrame({"x": np.array(x), "y": [1, 2]}), "x", "y", bandwidth=1)
    assert model.predict(x) == pytest.approx([1.5, 1.5])


def test_one_row_with_a_given_bandwidth():
    model = gpasql.fit(pl.DataFrame({"x": [3], "y": [7]}), "x", "y", bandwidth=1)
    assert model.predict(3) == pytest.approx([7])


@pytest.mark.parametrize("rows", [2, 3, 50])
def test_few_rows(rows):
    for seed in range(12):
        frame = curve(rows, seed)
        model = gpasql.fit(frame, "x", "y", degree=seed % 2)
        assert 0 < model.bandwidth < np.inf
        assert np.isfinite(model.predict(frame["x"])).all()


@pytest.mark.parametrize("law", ["random", "standard_normal", "lognormal", "standard_cauchy"])
def test_order_files_and_threads_do_not_matter(tmp_path, law):
    frame = curve(x=getattr(np.random.default_rng(0), law)(size=20_000), mean=np.sin)
    expected = gpasql.fit(frame, "x", "y")
    layouts = [(frame, 50), (frame.sort("x"), 50), (frame.sort("x", descending=True), 1)]
    for i, (rows, parts) in enumerate(layouts):
        with duckdb.connect(config={"threads": 1 + i % 2}) as con:
            model = gpasql.fit(split(rows, tmp_path / str(i), parts), "x", "y", connection=con)
        assert_same_model(model, expected, 1e-8)


@pytest.mark.parametrize("dtype", [pl.Int8, pl.Int64, pl.Float32, pl.Decimal(9, 3), pl.Boolean])
def test_narrow_types_are_widened_first(tmp_path, dtype):
    y = pl.col("y") > 0 if dtype == pl.Boolean else (pl.col("y") * 20).cast(dtype)
    frame = curve().with_columns(y, pl.col("x").cast(pl.Float32))
    widened = frame.with_columns(pl.col("x", "y").cast(pl.Float64))
    assert_same_model(
        gpasql.fit(split(frame, tmp_path, 1), "x", "y"), gpasql.fit(widened, "x", "y")
    )


def days():
    day = (pl.col("x") * 400).floor().cast(pl.Int32)
    return curve().with_columns(x=day, when=(day + 18_000).cast(pl.Date))


@pytest.mark.parametrize(
    "dtype", [pl.Date, pl.Datetime("ms"), pl.Datetime("ns"), pl.Datetime("us", "Asia/Kolkata")]
)
def test_dates_give_the_curve_of_their_day_numbers(tmp_path, dtype):
    when = pl.col("when").cast(pl.Datetime("us")).cast(dtype)
    folder = split(days().with_columns(when), tmp_path, 2)
    model = gpasql.fit(folder, "when", "y", bandwidth=timedelta(days=14))
    numeric = gpasql.fit(days(), "x", "y", bandwidth=14)
    assert model.bandwidth == timedelta(days=14)
    assert model.grid["x"].dtype == pl.Datetime
    np.testing.assert_allclose(model.grid["estimate"], numeric.grid["estimate"], atol=1e-9)
    for form in (
        date(2019, 7, 23),
        datetime(2019, 7, 23),
        np.datetime64("2019-07-23"),
        "2019-07-23",
    ):
        assert model.predict(form) == pytest.approx(numeric.predict(100))
    with pytest.raises(GpaError, match="dates or times"):
        model.predict(100)


def test_durations_and_bounds_for_dates():
    bounds = date(2019, 6, 1), datetime(2019, 7, 1)
    model = gpasql.fit(days(), "when", "y", bandwidth="1w 12h", bounds=bounds, grid=30)
    assert model.bandwidth == timedelta(days=7.5)
    assert model.grid["x"][1] == datetime(2019, 6, 2)
    assert isinstance(gpasql.fit(days(), ["when", "w"], "y").bandwidth[0], timedelta)
    with pytest.raises(GpaError, match="duration"):
        gpasql.fit(days(), "when", "y", bandwidth=7)
    with pytest.raises(GpaError, match="not a duration"):
        gpasql.fit(days(), "x", "y", bandwidth="7d")


def test_the_local_time_zone_does_not_matter(here):
    days().with_columns(pl.col("when").cast(pl.Datetime("us", "UTC"))).write_parquet("rows.parquet")
    code = (
        "import gpasql, datetime; m = gpasql.fit('rows.parquet', 'when', 'y'); m.save('m.parquet');"
        "print(m.predict(datetime.datetime(2019, 7, 23))[0])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env={**os.environ, "TZ": "Asia/Tokyo"}
    )
    expected = gpasql.fit("rows.parquet", "when", "y")
    assert_same_model(gpasql.load("m.parquet"), expected)
    assert float(printed) == pytest.approx(expected.predict("2019-07-23")[0])


@pytest.mark.parametrize("options", [{}, {"bandwidth": 0.1}, {"bandwidth": "adaptive"}])
def test_each_group_is_fitted_as_if_alone(options):
    far = pl.col("g") == "c"
    frame = curve(3000).with_columns(pl.col("x", "y") + far * 1e4, pl.col("g").replace("b", None))
    odd = pl.DataFrame(
        {"x": [0.5, 1, 1, None], "y": 1.0, "w": 1.0, "g": ["lone", "flat", "flat", "void"]}
    )
    with pytest.warns(GpaWarning) as caught:
        model = gpasql.fit(pl.concat([frame, odd]), "x", "y", by="g", **options)
    assert [str(w.message).split("'")[1] for w in caught] == ["void", "lone", "flat"]
    assert caught[0].filename == __file__
    assert list(model.bandwidth) == ["a", "c", None]
    assert (model.rows, model.dropped) == (3003, 1)
    assert np.isnan(model.predict([0.5, 0.5], by=["lone", "unseen"])).all()
    for (group,), rows in frame.group_by("g"):
        alone = gpasql.fit(rows, "x", "y", **options)
        assert model.bandwidth[group] == alone.bandwidth
        np.testing.assert_allclose(
            model.predict(rows["x"], [group]), alone.predict(rows["x"]), atol=1e-7
        )


def test_a_weight_counts_as_copies():
    frame = curve(300).with_columns(w=pl.int_range(300) % 4)
    copies = frame.select(pl.col("x", "y").repeat_by("w")).explode("x", "y").drop_nulls()
    weighted = gpasql.fit(frame, "x", "y", weights="w", bandwidth=0.1).grid.drop("se")
    np.testing.assert_allclose(
        weighted, gpasql.fit(copies, "x", "y", bandwidth=0.1).grid.drop("se")
    )


def test_zero_weights_are_absent_and_scale_does_not_matter():
    frame = curve().with_columns(w=pl.col("w") * (pl.col("x") < 0.8))
    model = gpasql.fit(frame, "x", "y", weights="w")
    other = gpasql.fit(frame.filter(pl.col("w") > 0), "x", "y", weights=gpasql.SQL("w * 1e6"))
    assert model.bandwidth == other.bandwidth
    np.testing.assert_allclose(model.grid.drop("weight"), other.grid.drop("weight"), atol=1e-8)


def test_a_negative_weight_is_an_error():
    with pytest.raises(GpaError, match="negative"):
        gpasql.fit(curve().with_columns(pl.col("w") - 0.51), "x", "y", weights="w")
