"""Simultaneous bands, and intervals for rates."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import gpasql
from gpasql._smooth.bands import critical_value
from helpers.runs import fitted_runs
from helpers.samples import curve, split, surface


@pytest.mark.parametrize("clusters", [2, 3, 10, 500])
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_quantile(clusters, level):
    assert critical_value(level, clusters) == pytest.approx(
        stats.t.ppf((1 + level) / 2, clusters - 1), rel=1e-4
    )


@pytest.mark.parametrize("options", [{}, {"degree": 1, "kernel": "biweight"}, {"derivative": 1}])
def test_a_simultaneous_band_holds_the_whole_curve(options):
    at, held = np.linspace(0.002, 0.998, 400), []
    frames = (curve(6000, seed, mean=np.zeros_like) for seed in range(80))
    for model in fitted_runs(frames, bandwidth=0.1, **options):
        band = model.interval(at, level=0.8, simultaneous=True)
        held.append((band["lower"] <= 0).all() and (band["upper"] >= 0).all())
    assert 0.7 <= np.mean(held) <= 0.93


def test_each_group_has_its_own_critical_value(run):
    frame = curve(6000).with_columns(x=pl.when(g="a").then(pl.col("x") * 20).otherwise("x"))
    model = gpasql.fit(frame, "x", "y", by="g", bandwidth=0.1)
    band = model.interval([0.5, 0.5], by=["a", "b"], simultaneous=True)
    wide, narrow = (band["upper"] - band["estimate"]) / band["se"]
    assert wide > narrow + 0.5 > 3
    model.save("model.parquet")
    printed = run("predict", "model.parquet", "--at", "0.5,a", "--simultaneous").stdout
    assert float(printed.split(",")[-1]) == pytest.approx(band["upper"][0])
    run("plot", "model.parquet", "--simultaneous")
    with pytest.raises(gpasql.GpaError, match="one covariate"):
        gpasql.fit(surface(300), ["a", "b"], "y").interval([[0.5, 0.5]], simultaneous=True)


@pytest.mark.parametrize("ones", [0, 1, 7, 200])
def test_one_window_gives_wilsons_interval(ones):
    frame = pl.DataFrame({"x": np.linspace(0, 1, 200), "y": np.arange(200) < ones})
    band = gpasql.fit(frame, "x", "y", bandwidth=5, kernel="uniform").interval([0.5])
    assert band.row(0)[2:] == pytest.approx(
        proportion_confint(ones, 200, method="wilson"), abs=1e-9
    )


@pytest.mark.parametrize("bandwidth", ["cv", "auto", "adaptive", 0.1])
def test_rare_events(bandwidth):
    at, hits = np.linspace(0.02, 0.98, 25), []
    frames = (
        pl.DataFrame({"x": rng.random(3000), "y": rng.random(3000) < 0.002})
        for rng in map(np.random.default_rng, range(30))
    )
    for model in fitted_runs(frames, bandwidth=bandwidth):
        estimate, _, lower, upper = model.interval(at).to_numpy().T
        assert ((lower >= 0) & (lower < upper) & (upper <= 1) & (estimate >= -1e-12)).all()
        hits.append((lower <= 0.002) & (upper >= 0.002))
    assert np.mean(hits) >= 0.9


def test_a_rate_stays_a_rate_in_a_sketch_and_a_file(here):
    frame = curve(5000).with_columns(y=(pl.col("x") > 0.5).cast(pl.Int8))
    gpasql.sketch(split(frame, here / "rows", 2), "x", "y").fit(bandwidth="auto").save(
        "model.parquet"
    )
    band = gpasql.load("model.parquet").interval(np.linspace(0.01, 0.99, 500))
    assert band["lower"].min() == 0
    assert band["upper"].max() == 1
    assert (band["upper"] > band["lower"]).all()


def test_small_values_are_not_a_rate():
    band = gpasql.fit(curve().with_columns(pl.col("y") * 1e-12), "x", "y").interval([0.1])
    assert band["upper"][0] < 0
