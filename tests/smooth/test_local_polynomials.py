"""Degrees, derivatives, and windows that cannot support their polynomial."""

import math
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpasql
from helpers import reference
from helpers.runs import fitted_runs
from helpers.samples import arrays, curve, rmse, split, wave


def wave_slope(x):
    return 8 * np.cos(8 * (x - 0.5)) - 512 * (x - 0.5) * np.exp(-128 * (x - 0.5) ** 2)


@given(
    seed=st.integers(0, 999),
    h=st.floats(0.08, 3),
    degree=st.integers(2, 3),
    derivative=st.integers(0, 2),
    kernel=st.sampled_from(["epanechnikov", "biweight", "triweight"]),
    grid=st.none() | st.integers(3, 40),
    weights=st.sampled_from([None, "w"]),
)
def test_weighted_least_squares(
    tmp_path_factory, seed, h, degree, derivative, kernel, grid, weights
):
    frame = curve(600, seed)
    options = {"degree": degree, "derivative": derivative, "kernel": kernel, "weights": weights}
    folder = split(frame, tmp_path_factory.mktemp("parts"), 1 + seed % 3)
    found = gpasql.fit(folder, "x", "y", bandwidth=h, grid=grid, **options).grid
    found = found[:: found.height // 40 + 1].filter(pl.col("x") <= frame["x"].max())
    x, y, w = arrays(frame, "x", "y", "w")
    expected = [
        reference.polynomial_shares(x, at, h, degree, derivative, kernel, w if weights else 1) @ y
        for at in found["x"]
    ]
    spread = max(np.ptp(expected), np.abs(expected).max())
    np.testing.assert_allclose(found["estimate"], expected, rtol=0, atol=1e-6 * spread)
    direct = gpasql.exact(frame, "x", "y", found["x"], bandwidth=h, **options)
    np.testing.assert_allclose(direct, expected, rtol=0, atol=1e-6 * spread)


@pytest.mark.parametrize(("degree", "derivative"), [(2, 0), (3, 0), (2, 1), (3, 2)])
def test_standard_errors_are_the_sandwich(degree, derivative):
    frame = curve(500, noise=np.linspace(0.2, 3, 500), x=np.linspace(0, 1, 500))
    x, y = arrays(frame)
    grid = gpasql.fit(frame, "x", "y", bandwidth=0.15, degree=degree, derivative=derivative).grid
    hat = np.array([reference.polynomial_shares(x, at, 0.15, degree) for at in x])
    noise = (y - hat @ y) ** 2 / (1 - np.diag(hat))
    expected = [
        math.sqrt(reference.polynomial_shares(x, at, 0.15, degree, derivative) ** 2 @ noise)
        for at in grid["x"][::10]
    ]
    # Residuals are pooled by cell, which shows at the very ends, where a few rows dominate.
    np.testing.assert_allclose(grid["se"][::10][1:-1], expected[1:-1], rtol=0.02)
    np.testing.assert_allclose(grid["se"][::10], expected, rtol=0.06)


@pytest.mark.parametrize("bandwidth", ["cv", "adaptive", "pilot", "oneshot"])
def test_a_slope_gets_a_bandwidth_that_suits_it(bandwidth):
    frame, at = curve(50_000, mean=wave), np.linspace(0.05, 0.95, 500)
    model = gpasql.fit(frame, "x", "y", derivative=1, bandwidth=bandwidth)
    assert model.to_dict()["degree"] == 2
    errors = [
        rmse(gpasql.fit(frame, "x", "y", derivative=1, bandwidth=h), wave_slope, at)
        for h in (0.03, 0.04, 0.05, 0.06, 0.08)
    ]
    assert rmse(model, wave_slope, at) < 1.25 * min(errors)


def test_derivatives_of_dates_are_per_day():
    day = np.arange(200)
    frame = pl.DataFrame({"x": pl.Series(day + 18_000).cast(pl.Date), "y": 0.5 * day**2})
    for derivative, expected in ((1, 100), (2, 1)):
        model = gpasql.fit(frame, "x", "y", bandwidth="20d", derivative=derivative)
        assert model.predict(datetime(2019, 7, 23)) == pytest.approx([expected])
        assert "per day" in model.summary()


def test_a_sketch_and_the_cli_give_the_same_slope(run, here):
    split(curve(4000), here / "rows", 2)
    flags = "--x", "x", "--y", "y", "--derivative", "1"
    run("sketch", "rows", *flags, "-o", "sketch.parquet")
    run("fit", "sketch.parquet", "--derivative", "1", "-o", "model.parquet")
    expected = gpasql.fit("rows", "x", "y", derivative=1)
    np.testing.assert_allclose(gpasql.load("model.parquet").grid, expected.grid, rtol=1e-6)
    assert gpasql.load("model.parquet").to_dict()["derivative"] == 1


def gappy(rng):
    x = rng.uniform(0, 3000, 3000)
    x = x[x % 600 < 480]
    return x, 0.4 + 0.05 * np.sin(x / 150) + rng.normal(0, 0.02, len(x))


def heavy_tailed(rng):
    x = rng.lognormal(8, 1.2, 20_000)
    return x, 60 + 8 * (np.log(x) - 8) + rng.normal(0, 5, len(x))


def clustered(rng):
    x = rng.choice([0, 1, 2.5, 7], 2000) + rng.normal(0, 0.01, 2000)
    return x, np.sin(x) + rng.normal(0, 0.3, len(x))


def linear(make, seed):
    x, y = make(np.random.default_rng(seed))
    return gpasql.fit(pl.DataFrame({"x": x, "y": y}), "x", "y", degree=1), y


@pytest.mark.parametrize("make", [gappy, heavy_tailed, clustered])
def test_no_wild_values(make):
    drawn = (make(np.random.default_rng(seed)) for seed in range(30))
    for model in fitted_runs((pl.DataFrame({"x": x, "y": y}) for x, y in drawn), degree=1):
        y = model.frame["y"].to_numpy()
        room = np.ptp(y) / 4
        assert model.grid["estimate"].drop_nulls().is_between(y.min() - room, y.max() + room).all()


def test_the_edge_of_a_gap_and_a_thin_tail():
    assert not abs(linear(gappy, 7)[0].predict(545)[0] - 0.38) > 0.05
    model = linear(heavy_tailed, 1)[0]
    assert not abs(model.predict(65_865)[0] - 85) > 15
    assert model.grid["se"].min() > 0.05


def test_four_normal_covariates_at_their_own_rows():
    x = np.random.default_rng(0).standard_normal((3000, 4))
    y = x.sum(axis=1) + np.random.default_rng(1).standard_normal(len(x))
    model = gpasql.fit(pl.DataFrame(x, list("abcd")).with_columns(y=y), list("abcd"), "y", degree=1)
    assert np.nanmax(np.abs(model.predict(x) - x.sum(axis=1))) < 4


def test_uneven_levels_do_not_force_a_wide_window():
    levels = np.array([0, 1, 3, 10, 30, 100])
    model = gpasql.fit(curve(x=np.repeat(levels, 2000), mean=np.log1p, noise=0.2), "x", "y")
    np.testing.assert_allclose(model.predict(levels), np.log1p(levels), atol=0.02)


def test_a_narrow_group_is_fitted_as_if_alone():
    frame = curve().with_columns(pl.col("x") * pl.when(pl.col("g") == "a").then(1).otherwise(100))
    alone = gpasql.fit(frame.filter(g="a"), "x", "y", bandwidth=5).grid
    beside = gpasql.fit(frame, "x", "y", by="g", bandwidth=5).grid.filter(g="a").drop("g")
    np.testing.assert_allclose(beside, alone, rtol=1e-9)


def test_the_score_and_the_error_have_their_own_names():
    x = np.random.default_rng(0).lognormal(size=20_000)
    model = gpasql.fit(curve(x=x, mean=np.log, noise=0.3 + 0.3 * x), "x", "y")
    score, error = model.cv["mse"].min() ** 0.5, model.to_dict()["error"]
    assert error > 1.1 * score
    assert f"error       {error:.4g} (leave-one-out RMSE)" in model.summary()
    assert f"cv score    {score:.4g} (the same without the tails of x" in model.summary()


def test_a_long_series_may_be_summed_in_blocks(monkeypatch):
    x, y = arrays(frame := curve(3000))
    monkeypatch.setattr("gpasql._smooth.window_sums._AT_ONCE", 1000)
    grid = gpasql.fit(frame, "x", "y", bandwidth=0.02, degree=1).grid[::23]
    expected = [reference.shares(x, at, 0.02, degree=1) @ y for at in grid["x"]]
    np.testing.assert_allclose(grid["estimate"], expected, atol=1e-9)
