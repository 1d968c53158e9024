"""Covariates that wrap around."""

from datetime import datetime, timedelta

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaError
from helpers import reference
from helpers.samples import arrays, auto, curve, split

AT = np.linspace(0, 360, 37)


def truth(x):
    """It peaks at the seam."""
    return np.exp(1.5 * np.cos(np.radians(x)))


def wind(rows=3000, seed=0):
    return curve(x=np.random.default_rng(seed).uniform(-360, 720, rows), seed=seed, mean=truth)


def around(x, at):
    return at + (x - at + 180) % 360 - 180


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 25},
        {"bandwidth": 31.7, "degree": 2, "weights": "w"},
        {"bandwidth": 170, "degree": 1, "grid": 25},
        {"bandwidth": 40, "degree": 2, "derivative": 1},
        {"bandwidth": 30, "kernel": "uniform"},
        {"degree": 1},
        {"grid": 21},
    ],
)
def test_the_grid_is_a_naive_circular_estimator(options):
    frame = wind(600).with_columns(pl.col("x").round(0 if "kernel" in options else 9))
    model = gpasql.fit(frame, "x", "y", period=360, **options)
    x, y, w = arrays(frame, "x", "y", "w")
    method = (model.bandwidth, options.get("degree", 0), options.get("derivative", 0))
    method += (options.get("kernel", "epanechnikov"), w if "weights" in options else 1.0)
    naive = [reference.polynomial_shares(around(x, at), at, *method) @ y for at in model.grid["x"]]
    np.testing.assert_allclose(model.grid["estimate"], naive, atol=1e-9)
    assert model.grid["x"][[0, -1]].to_list() == [0, 360]
    assert (model.rows, model.to_dict()["beyond"]) == (600, 0)


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": "auto"},
        {"bandwidth": "auto", "derivative": 1},
        {"bandwidth": "auto", "quantile": 0.5},
        {"bandwidth": "auto", "controls": ["w", "g"], "cluster": "user"},
        {"bandwidth": 20, "controls": "w", "cluster": "user"},
        {"bandwidth": 20, "quantile": 0.5, "cluster": "user"},
        {"bandwidth": 30, "quantile": 0.5, "degree": 1},
        {"cluster": "user"},
    ],
)
def test_the_seam_is_a_place_like_any_other(options):
    frame = wind(6000).with_columns(user=pl.int_range(pl.len()) % 400)
    here, there = (
        gpasql.fit(frame.with_columns(pl.col("x") + turn), "x", "y", period=360, **options)
        .interval(AT + turn)
        .to_numpy()
        for turn in (0, 180)
    )
    assert (np.abs(here[:, 0] - there[:, 0]) < 0.5 * there[:, 1]).all()
    np.testing.assert_allclose(here[:, 1], there[:, 1], rtol=0.25)
    expected = (truth(AT + 1e-4) - truth(AT)) / 1e-4 if "derivative" in options else truth(AT)
    assert (np.abs(here[:, 0] - expected) < 4 * here[:, 1]).all()


def test_losses_and_noise_are_pooled_across_the_seam():
    """Half a period is a whole number of cells, so a shift by that changes nothing at all."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 4096, 6000) / 4096 + 2**-14
    y = np.exp(-(((x - 0.96) / 0.02) ** 2)) + np.where(x < 0.5, 0.1, 0.4) * rng.normal(size=6000)
    at = np.linspace(0, 1, 101)
    here, there = (auto(x + turn, y, period=1).interval(at + turn).to_numpy() for turn in (0, 0.5))
    assert (np.abs(here[:, :2] - there[:, :2]) < 1e-6 * there[:, 1:2]).all()


def test_a_quantile_chooses_its_bandwidth_around_the_cycle():
    model = gpasql.fit(wind(6000), "x", "y", period=360, quantile=0.5)
    assert model.rows == 6000
    np.testing.assert_allclose(model.predict(AT), truth(AT), atol=0.35)


def test_whole_hours_join_across_midnight_and_an_empty_night_is_null():
    hours = np.random.default_rng(0).integers(24, size=20_000)
    frame = curve(x=hours, mean=lambda x: 5.0 * (x == 0), noise=0.1)
    model = gpasql.fit(frame, "x", "y", period=24, bandwidth="auto")
    np.testing.assert_allclose(model.predict([24, -24, 23.5, 0.5]), [5, 5, 2.5, 2.5], atol=0.05)
    day = gpasql.fit(
        curve(x=np.linspace(8, 18, 999), mean=np.sin), "x", "y", period=24, bandwidth="auto"
    )
    assert np.isnan(day.predict([8, 18, 23, 3])).tolist() == [False, False, True, True]


@pytest.mark.parametrize("period", ["1d", timedelta(7)])
def test_every_predictor_takes_any_time(here, period):
    seconds = np.random.default_rng(0).integers(-(10**8), 10**9, 40_000)
    frame = curve(x=seconds, mean=lambda x: np.sin(x * 2 * np.pi / 86400))
    frame = frame.with_columns((pl.col("x") * 1e6).cast(pl.Int64).cast(pl.Datetime("us")))
    source = split(frame, here / "rows", 3)
    gpasql.fit(source, "x", "y", by="g", period=period, bandwidth="auto").save("m.parquet")
    model = gpasql.load("m.parquet")
    times = [datetime(1960, 3, 7, 6), datetime(2100, 1, 1, 18), datetime(2024, 1, 1), None]
    points = pl.DataFrame({"x": times, "g": ["a"] * 4})
    expected = model.predict(points)
    np.testing.assert_allclose(expected, [1, -1, 0, np.nan], atol=0.25)
    np.testing.assert_allclose(points.select(pl.col("x").gpa.predict(model))[:, 0], expected, 1e-12)
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            found = con.sql("SELECT gpa_predict(x, g) FROM points").pl()[:, 0]
            np.testing.assert_allclose(found, expected, rtol=1e-12)
    labels = [label.get_text() for label in model.plot().axes[1].get_xticklabels()]
    assert labels[:2] == (["00:00", "03:00"] if period == "1d" else ["Mon", "Tue"])


def test_sketches_wrap_too(here):
    frame = wind(6000)
    parts = [
        gpasql.sketch(part, "x", "y", period=360, degree=1) for part in frame.iter_slices(2500)
    ]
    sum(parts).save("s.parquet")
    total = gpasql.load("s.parquet")
    for options in ({"bandwidth": 22.5, "grid": 64}, {}):
        whole = gpasql.fit(frame, "x", "y", period=360, degree=1, **options)
        np.testing.assert_allclose(total.fit(**options).grid[:, :2], whole.grid[:, :2], atol=1e-9)
    whole = gpasql.fit(frame, "x", "y", period=360, bandwidth="auto")
    np.testing.assert_allclose(
        total.fit(bandwidth="auto").predict(AT), whole.predict(AT), atol=0.01
    )
    with pytest.raises(GpaError, match="period is 360 in one and not set"):
        total + gpasql.sketch(wind(seed=1), "x", "y", degree=1)


def test_refusals(run):
    wind(100).write_csv("a.csv")
    for flags, message in (
        (["--period", "1d"], "its period is a number"),
        (["--period", "0"], "above 0"),
        (["--period", "360", "--bandwidth", "180"], "onto itself"),
        (["--period", "360", "--bounds", "0,90"], "no ends"),
    ):
        run("fit", "a.csv", "--x", "x", "--y", "y", *flags, fails=message)
