"""An additive curve gets the intervals that its rows call for, and errors to match."""

import logging

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special

import gpasql
from gpasql import SQL, GpaWarning
from gpasql._additive.model import covariance
from gpasql._additive.model.covariance import Covariance
from helpers.additive_rows import sample_only


def cyclic(count, rows, seed=0):
    rng = np.random.default_rng(seed)
    x, other, noise, more = *rng.random((2, rows)), *rng.standard_normal((2, rows))
    mean = np.sin(2 * np.pi * count * x)
    columns = {"y": mean + noise / 2, "count": rng.poisson(4 * np.exp(mean)), "z": mean + more}
    return pl.DataFrame({"x": x, "other": other, "mean": mean, **columns})


def holds(band, truth):
    return ((band["lower"].to_numpy() <= truth) & (truth <= band["upper"].to_numpy())).mean()


@pytest.mark.parametrize("cluster", [None, SQL("floor(other * 1e6) % 200")])
def test_a_cycle_is_followed_and_a_control_that_has_it_gets_no_effect(cluster):
    frame = cyclic(21, 5000)
    model = gpasql.additive(frame, ["x", "other"], "y", linear="z", cluster=cluster)
    assert np.std(model.predict(frame) - frame["mean"].to_numpy()) < 0.1
    assert holds(model.interval(frame), frame["mean"].to_numpy()) > 0.9
    _, estimate, se = model.coefficients.row(1)
    assert abs(estimate) < 3 * se
    assert model.terms["other"].grid.height == 33


def test_a_cycle_in_counts():
    frame = cyclic(21, 5000)
    model = gpasql.additive(frame, "x", "count", link="log")
    assert np.std(np.log(model.predict(frame)) - frame["mean"].to_numpy()) < 0.1


def test_a_thousand_intervals_keep_a_small_covariance(here):
    frame = cyclic(128, 20_000)
    model = gpasql.additive(frame, ["x", "other"], "y")
    model.save("model.parquet")
    assert model.terms["x"].grid.height > 1000
    assert (here / "model.parquet").stat().st_size < 700_000
    assert len(model.to_sql()) < 1_200_000
    points = frame[:20]
    with duckdb.connect() as con:
        gpasql.load("model.parquet").register(con, kind="macro")
        se = con.from_arrow(points).project("gpa_predict_se(x, other)").pl()[:, 0]
    np.testing.assert_allclose(se, model.interval(points)["se"], rtol=1e-12)


def test_the_kept_covariance_is_the_whole_one_for_any_row():
    root = np.random.default_rng(0).standard_normal((9, 9))
    whole = root @ root.T
    kept = Covariance.of(whole, [slice(0, 1), slice(1, 5), slice(5, 6), slice(6, 9)])
    weights = {0: 1.0, 3: 0.25, 4: 0.75, 5: -2.0, 6: 0.5, 7: 0.5}
    row = np.array([weights.get(column, 0) for column in range(9)])
    assert kept.variance(weights) == pytest.approx(row @ whole @ row)
    np.testing.assert_array_equal(kept.diagonal, np.diag(whole))


def test_a_cycle_beyond_any_grid_widens_the_band_and_shows_in_the_dots():
    frame = cyclic(750, 200_000)
    with pytest.warns(GpaWarning, match="along x that the curve cannot follow.*period"):
        model = gpasql.additive(frame, "x", "y")
    assert holds(model.interval(frame[:2000]), frame["mean"].to_numpy()[:2000]) > 0.9
    assert np.std(model._fit.effects[0].curves[0].dots.y) > 0.1


def test_a_trend_does_not_swallow_its_season():
    rng, t = np.random.default_rng(0), np.arange(2016)
    season = np.sin(2 * np.pi * t / 24) * (1 + (t % 168 < 120))
    wander = np.convolve(rng.standard_normal(2016), 0.9 ** np.arange(60), "same") / 20
    frame = pl.DataFrame({"t": t, "hour": t, "y": season + t / 1000 + wander})
    with pytest.warns(GpaWarning, match="along t .* give a cluster"):
        model = gpasql.additive(frame, ["t", "hour"], "y", period={"hour": 168})
    band = model.terms["hour"].interval(t[:168])
    assert np.std(band["estimate"].to_numpy() - season[:168]) < 0.06
    assert band["se"].max() < 0.2


def test_a_smooth_fit_takes_a_survey_a_sample_and_one_scan(caplog, monkeypatch):
    sample_only(monkeypatch, 30_000)
    with caplog.at_level(logging.DEBUG, "gpasql.sql"):
        gpasql.additive(cyclic(1, 90_000), ["x", "other"], "y")
    assert len(caplog.records) == 3


@pytest.mark.parametrize(
    ("values", "period"),
    [(np.arange(24), {"x": 24}), (np.arange(1, 13), None), (10.0 ** np.arange(-2, 3), None)],
)
def test_a_few_values_get_the_errors_of_their_means(values, period):
    rng, which = np.random.default_rng(0), np.arange(24_000) % len(values)
    y = rng.standard_normal(len(values))[which] + rng.standard_normal(24_000)
    model = gpasql.additive(pl.DataFrame({"x": values[which], "y": y}), "x", "y", period=period)
    of_mean = (len(values) / 24_000) ** 0.5
    np.testing.assert_allclose(model.interval({"x": values})["se"], of_mean, rtol=0.1)
    np.testing.assert_allclose(model.terms["x"].interval(values)["se"], of_mean, rtol=0.2)


def test_a_number_with_two_values_has_two_points_and_a_coefficient():
    frame = cyclic(1, 3000).with_columns(flag=(pl.col("other") > 0.7).cast(pl.Int8))
    model = gpasql.additive(frame, ["x", "flag"], "y")
    as_line = gpasql.additive(frame, "x", "y", linear="flag")
    assert model.coefficients.row(1) == pytest.approx(as_line.coefficients.row(1))
    assert model.terms["flag"].grid["x"].to_list() == [0, 1]


def test_a_categorical_of_numbers_is_a_factor():
    rng = np.random.default_rng(0)
    store, effects = np.arange(4000) % 100, rng.standard_normal(100)
    x, noise = rng.random(4000), rng.standard_normal(4000) / 10
    frame = pd.DataFrame({"x": x, "store": pd.Categorical(store), "y": x + effects[store] + noise})
    model = gpasql.additive(frame, ["x", "store"], "y")
    np.testing.assert_allclose(
        model.coefficients["estimate"][1:], effects[1:] - effects[0], atol=0.1
    )
    np.testing.assert_allclose(model.predict(frame), x + effects[store], atol=0.07)
    assert gpasql.fit(frame, "x", "y", controls="store").coefficients.height == 99
    assert gpasql.additive(frame, "x", "y", linear="store").coefficients.height == 2


def test_a_band_allows_for_the_choice_of_smoothness():
    hits = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.random(2000)
        chance = special.expit(-4 + 0.7 * np.sin(2 * np.pi * x))
        frame = pl.DataFrame({"x": x, "y": rng.random(2000) < chance})
        hits.append(holds(gpasql.additive(frame, "x", "y", link="logit").interval(frame), chance))
    assert np.mean(hits) > 0.92


@pytest.mark.parametrize("name", ["a", "z"])
def test_a_level_with_no_event_reaches_the_exact_limit(name):
    y = np.append(np.zeros(30), np.random.default_rng(0).poisson(1, 1000))
    frame = pl.DataFrame({"g": [name] * 30 + ["m", "n"] * 500, "y": y})
    with pytest.warns(GpaWarning, match="Separation"):
        upper = gpasql.additive(frame, "g", "y", link="log").interval(frame)["upper"]
    assert upper[0] == pytest.approx(-np.log(0.025) / 30, rel=0.1)
    assert upper[30] < 1.2


def test_separation_by_two_curves_gives_a_fit_and_a_warning():
    frame = cyclic(1, 2000, seed=3)
    with pytest.warns(GpaWarning, match="Separation"):
        y = SQL("sin(6.28 * x) + sin(6.28 * other) > 0")
        model = gpasql.additive(frame, ["x", "other"], y, link="logit")
    assert gpasql.evaluate(model, frame, y=y)["mae"] < 0.02


def test_the_dispersion_is_pearsons():
    rng = np.random.default_rng(0)
    size, g = rng.lognormal(4, 2, 64), np.arange(64) % 4
    frame = pl.DataFrame({"g": g.astype(str), "size": size, "y": rng.poisson(size / (1 + g))})
    model = gpasql.additive(frame, "g", "y", link="log", exposure="size")
    peer = sm.GLM(frame["y"].to_numpy(), np.eye(4)[g], sm.families.Poisson(), exposure=size).fit()
    assert model.to_dict()["dispersion"] == pytest.approx(peer.pearson_chi2 / 60, rel=1e-3)


def test_many_curves_export_small_with_the_same_errors(monkeypatch, shell):
    rng, names = np.random.default_rng(0), [f"x{j}" for j in range(12)]
    x = rng.random((12, 3000)) + rng.random(3000)
    frame = pl.DataFrame(
        {"y": np.sin(4 * x[0]) + rng.standard_normal(3000), **dict(zip(names, x, strict=True))}
    )
    model = gpasql.additive(frame, names, "y")
    monkeypatch.setattr(covariance, "_MOST_UNROUNDED", 10**9)
    unrounded, points = gpasql.additive(frame, names, "y"), frame[:200]
    se = model.interval(points)["se"]
    np.testing.assert_allclose(se, unrounded.interval(points)["se"], rtol=5e-4)
    assert len(model.to_sql()) < len(unrounded.to_sql()) / 3

    points.write_parquet("p.parquet")
    query = f"SELECT gpa_predict_se({', '.join(names)}) FROM 'p.parquet'"
    for found in (
        pl.read_csv(shell(model.to_sql() + query)),
        points.select(pl.struct(names).gpa.se(model)),
    ):
        np.testing.assert_allclose(found[:, 0], se, rtol=1e-12)
