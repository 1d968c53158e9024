"""A line in x costs nothing, however steep it is and however skewed x."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import gpasql


@pytest.mark.parametrize("df", [None, {"x": 1}])
def test_on_a_skewed_x(df):
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 1, 5000)
    frame = pl.DataFrame({"x": x, "y": 2 * x + rng.standard_normal(5000)})
    model = gpasql.additive(frame, "x", "y", df=df, outside="linear")
    assert model.to_dict()["terms"][0]["edf"] < 1.5
    np.testing.assert_allclose(model.predict({"x": [0.2, 4, 300]}), [0.4, 8, 600], 0.01, 0.03)


def test_its_band_is_about_that_of_least_squares():
    ratios = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        x = rng.random(5000)
        frame = pl.DataFrame({"x": x, "y": x + rng.standard_normal(5000)})
        se = gpasql.additive(frame, "x", "y").interval(frame)["se"]
        ratios.append(((se**2).mean() / (2 / 5000)) ** 0.5)
    assert 1 < np.median(ratios) < 1.25


@pytest.mark.parametrize("role", ["linear", "controls"])
def test_a_steep_one_adds_no_noise(role):
    rng = np.random.default_rng(0)
    x, (z, noise) = rng.random(30_000), rng.standard_normal((2, 30_000))
    frame = pl.DataFrame({"x": x, "z": z + x, "y": 1e5 * x + z + noise})
    fit = gpasql.additive if role == "linear" else gpasql.fit
    _, estimate, se = fit(frame, "x", "y", **{role: "z"}).coefficients.row(-1)
    peer = smf.ols("y ~ x + z", frame.to_pandas()).fit(cov_type="HC1")
    assert estimate == pytest.approx(peer.params["z"], abs=0.15 * se)
    assert se == pytest.approx(peer.bse["z"], rel=0.02)


def test_a_flag_for_a_far_sentinel_is_not_taken_for_the_line():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(5000) < 0.03, -9999, rng.random(5000))
    truth = np.sin(5 * np.maximum(x, 0))
    frame = pl.DataFrame({"x": x, "unknown": x < 0, "y": truth + rng.standard_normal(5000)})
    model = gpasql.additive(frame, ["x", "unknown"], "y")
    assert np.std(model.predict(frame) - truth) < 0.08
    assert model.terms["x"].interval([0.5])["se"][0] < 0.1
