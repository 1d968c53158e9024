"""Quantiles of a y that is tied, skewed or thinly observed."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import gpasql
from helpers.samples import arrays, auto, covered, curve

AT = np.linspace(0.05, 0.95, 19)


def test_a_quantile_stays_with_the_rows_in_a_sparse_tail():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 1.2, 1000)
        median = np.exp(6 / (1 + np.exp(-12 * (x / (1 + x) - 0.4))))
        model = auto(x, median * rng.lognormal(0, 0.7, 1000), quantile=0.9, outside="nearest")
        assert (model.predict(x) / (median * np.exp(0.7 * 1.2816))).max() < 8


@pytest.mark.parametrize("sign", [1, -1], ids=["a floor", "a cap"])
def test_a_quantile_of_rainfall_is_zero_where_it_seldom_rains(sign):
    rng = np.random.default_rng(0)
    x = rng.random(200_000)
    rain = (rng.random(len(x)) < 0.4 + 0.35 * np.sin(2 * np.pi * x)) * rng.gamma(0.8, 10, len(x))
    model = auto(x, 50 + sign * rain, quantile=0.9 if sign > 0 else 0.1)
    assert (model.predict(np.linspace(0.68, 0.82, 30)) == 50).all()
    wet = stats.gamma.ppf(1 - 0.1 / 0.75, 0.8, scale=10)
    assert model.predict(0.25)[0] == pytest.approx(50 + sign * wet, abs=0.7)


def test_quantiles_of_a_y_that_spans_orders_of_magnitude():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    model = auto(x, np.exp(9 * x + 0.7 * rng.standard_normal(2000)), quantile=[0.05, 0.95])
    for tau in (0.05, 0.95):
        truth = np.exp(9 * AT + 0.7 * stats.norm.ppf(tau))
        np.testing.assert_allclose(model.predict(AT, by=tau), truth, rtol=0.25)


@pytest.mark.parametrize("unit", [1000, 0.01])
def test_ties_stay_tied_in_any_unit(unit):
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    counts = rng.poisson(np.exp(np.sin(5 * x)))
    grid = auto(x, unit * counts, quantile=0.5).grid
    assert np.isin(grid["estimate"], unit * counts).all()
    truth = unit * stats.poisson.ppf(0.5, np.exp(np.sin(5 * grid["x"].to_numpy())))
    assert np.mean(grid["estimate"].to_numpy() == truth) > 0.9


def test_quantiles_of_a_yes_or_no():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.random(1000), "y": rng.random(1000) < 0.8})
    assert (auto(*arrays(frame), quantile=0.5).grid["estimate"] == 1).all()
    frame = frame.with_columns(y=rng.random(1000) < frame["x"].to_numpy())
    model = gpasql.fit(frame, "x", "y", bandwidth=0.3, degree=1, quantile=[0.05, 0.95])
    assert model.grid["estimate"].is_between(0, 1).all()


@pytest.mark.parametrize("bandwidth", [0.3, "auto"])
@pytest.mark.parametrize(("rows", "tau"), [(30, 0.99), (200, 0.999)])
def test_a_quantile_beyond_the_rows_has_no_error(bandwidth, rows, tau):
    model = gpasql.fit(curve(rows), "x", "y", bandwidth=bandwidth, quantile=tau)
    assert model.grid["se"].is_null().all()


@pytest.mark.parametrize("cluster", [None, "user"])
@pytest.mark.parametrize("bandwidth", [0.06, "auto"])
def test_the_band_of_a_counts_quantile_reaches_the_next_count(bandwidth, cluster):
    at, hits = np.linspace(0.02, 0.98, 200), []
    for seed in range(5):
        rng, user = np.random.default_rng(seed), np.arange(6000) % 200
        x, z = rng.random(6000), rng.standard_normal(6000)
        z = rng.standard_normal(200)[user] if cluster else z
        y = stats.poisson(5 + 25 * x).ppf(stats.norm.cdf(z))
        frame = pl.DataFrame({"x": x, "y": y, "user": user})
        model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, quantile=0.9, cluster=cluster)
        hits.append(covered(model, at, stats.poisson(5 + 25 * at).ppf(0.9)))
    assert np.mean(hits) > 0.95
