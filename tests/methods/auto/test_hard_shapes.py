"""Shapes of data on which "auto" is easily confident and wrong."""

import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaWarning
from helpers.runs import fitted_runs
from helpers.samples import auto, covered, curve

AT = np.linspace(0.05, 0.95, 19)


def test_a_count_has_no_negative_mean():
    day = np.arange(200.0)
    mean = 300 * np.exp(-(((day - 100) / 8) ** 2))
    model = auto(day, np.random.default_rng(0).poisson(mean))
    assert model.interval(day)["lower"].min() == 0
    assert (np.abs(model.predict(day) - mean) < 3 * np.sqrt(mean + 0.1)).all()
    assert covered(model, day, mean).mean() > 0.85


def test_a_mean_near_zero_may_be_negative_if_y_can_be():
    frame = curve(x=np.repeat([0, 1, 2], 400), mean=lambda x: x)
    frame = frame.with_columns(y=pl.col("y") - pl.col("y").filter(x=0).mean() + 0.01)
    assert gpasql.fit(frame, "x", "y", bandwidth="auto").interval([0])["lower"][0] < 0


def test_noise_that_grows_with_the_mean_does_not_swamp_the_low_end():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    model = auto(x, np.exp(6 * x + 0.7 * rng.standard_normal(2000)))
    np.testing.assert_allclose(model.predict(AT), np.exp(6 * AT + 0.245), rtol=0.2)


def test_the_slope_between_a_few_times_is_within_its_band():
    t = np.linspace(0, 20, 12)
    size = 5 / (1 + 9 * np.exp(-0.4 * t))
    model = auto(t, size + 0.001 * np.random.default_rng(0).standard_normal(12), derivative=1)
    assert covered(model, [5.5, 20], np.array([0.5, 0.006])).all()
    np.testing.assert_allclose(model.predict([5.5, 20]), [0.5, 0.006], atol=0.08)


def test_a_simultaneous_band_holds_a_slope():
    at, held = np.linspace(0.01, 0.99, 99), []
    frames = (curve(1000, seed, lambda x: np.sin(8 * x), noise=0.5) for seed in range(40))
    for model in fitted_runs(frames, bandwidth="auto", derivative=1):
        held.append(covered(model, at, 8 * np.cos(8 * at), simultaneous=True).all())
    assert np.mean(held) >= 0.9


def test_a_surface_claims_little_where_one_row_stands():
    rng = np.random.default_rng(0)
    towns = rng.random((12, 2))[rng.integers(12, size=3000)] + rng.normal(0, 0.03, (3000, 2))
    price = np.sin(9 * towns[:, 0]) * np.cos(7 * towns[:, 1])
    frame = pl.DataFrame(towns, ["a", "b"]).with_columns(y=price + rng.normal(0, 0.2, 3000))
    model = gpasql.fit(frame, ["a", "b"], "y", bandwidth="auto")
    assert np.sqrt(np.mean((model.predict(towns) - price) ** 2)) < 0.05
    a, b, estimate, se, _ = model.grid.drop_nulls().to_numpy().T
    assert np.mean(np.abs(estimate - np.sin(9 * a) * np.cos(7 * b)) < 2 * se) > 0.85


@pytest.mark.parametrize("cluster", [None, "user"])
def test_a_slope_that_no_window_can_hold_is_not_silently_null(cluster):
    frame = curve(x=np.arange(2000) % 5).with_columns(user=pl.int_range(2000) % 97)
    frame = frame.with_columns(x=pl.when(g="a").then("x").otherwise(pl.col("w")))
    with pytest.warns(GpaWarning, match="null everywhere in these groups: 'a'"):
        model = gpasql.fit(frame, "x", "y", bandwidth=0.5, derivative=1, by="g", cluster=cluster)
    assert np.isfinite(model.interval([2], by="b").to_numpy()).all()


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {"bandwidth": 0.1, "derivative": 1}])
@pytest.mark.filterwarnings("ignore::gpasql.GpaWarning")
def test_a_group_of_two_rows_does_not_stop_the_others(options):
    frame = curve(2000).with_columns(g=pl.int_range(2000) < 2, user=pl.int_range(2000) % 97)
    model = gpasql.fit(frame, "x", "y", by="g", cluster="user", **options)
    assert np.isfinite(model.interval(AT, by=False).to_numpy()).all()


@pytest.mark.parametrize(
    ("covariates", "options"), [("x", {}), ("x", {"quantile": 0.5}), (["x", "z"], {})]
)
@pytest.mark.parametrize("distance", [10, 1e6])
def test_a_band_takes_in_what_a_grid_over_far_clumps_misses(covariates, options, distance):
    rng = np.random.default_rng(0)
    x = distance * rng.integers(3, size=6000) + rng.random(6000)
    frame = curve(x=x, mean=lambda x: 2 * (x % 1)).with_columns(z=rng.random(6000))
    model = gpasql.fit(frame, covariates, "y", bandwidth="auto", **options)
    assert covered(model, frame, 2 * (x % 1)).mean() > 0.85
    assert ("clumps" in model.summary()) == (distance > 10)
