"""The choice of a bandwidth and of an order, and the accuracy that they give."""

import numpy as np
import polars as pl
import pytest

import gpasql
from helpers import reference
from helpers.samples import (
    arrays,
    assert_same_model,
    bump,
    curve,
    doppler,
    ripple,
    rmse,
    split,
    surface,
)

INSIDE = np.linspace(0.005, 0.995, 2000)


@pytest.mark.parametrize("options", [{}, {"degree": 1}, {"weights": "w"}, {"kernel": "gaussian"}])
def test_cv_curve_is_leave_one_out_on_all_rows(options):
    frame = curve(500)
    method = {k: v for k, v in options.items() if k != "weights"}
    w = frame["w"].to_numpy() if "weights" in options else 1.0
    model = gpasql.fit(frame, "x", "y", **options)
    assert model.bandwidth == model.cv["bandwidth"][model.cv["mse"].arg_min()]
    for h, mse in model.cv.filter(pl.col("bandwidth") > 0.02)[::4].rows():
        assert mse == pytest.approx(
            reference.leave_one_out(*arrays(frame), h, w, **method), rel=0.005
        )


def test_cv_for_two_covariates_is_leave_one_out():
    frame = surface(600)
    best = gpasql.fit(frame, ["a", "b"], "y").cv.sort("mse").row(0)
    expected = reference.leave_one_out(frame[["a", "b"]], frame["y"].to_numpy(), best[:2])
    assert best[2] == pytest.approx(expected, rel=0.01)


def test_cv_charges_for_rows_with_no_neighbour():
    frame = curve(x=[*np.linspace(0, 0.3, 55), 0.5, *np.linspace(0.7, 1, 55)])
    scores = gpasql.fit(frame, "x", "y").cv.filter(pl.col("bandwidth").is_between(0.04, 0.15))
    assert scores.height > 5
    for h, mse in scores.rows():
        assert mse == pytest.approx(reference.score_with_lone_rows(*arrays(frame), h), rel=0.005)


def test_default_accuracy():
    errors = [rmse(gpasql.fit(curve(50_000, seed), "x", "y"), bump, INSIDE) for seed in range(10)]
    assert np.mean(errors) < 0.027


def test_adaptive_is_narrow_where_the_curve_is_busy():
    frame = curve(100_000, mean=doppler)
    model = gpasql.fit(frame, "x", "y", bandwidth="adaptive", degree=1)
    width = np.interp([0.03, 0.8], model.grid["x"], model.grid["bandwidth"])
    assert width[1] > 8 * width[0]
    assert rmse(model, doppler, np.random.default_rng(0).random(20_000)) < 0.075


def test_scales_of_covariates_do_not_matter():
    frame = surface(5000)
    at = np.random.default_rng(1).uniform(0.01, 0.99, (500, 2))
    equal = gpasql.fit(frame, ["a", "b"], "y")
    unequal = gpasql.fit(frame.with_columns(pl.col("b") * 10_000), ["a", "b"], "y")
    np.testing.assert_allclose(unequal.predict(at * [1, 10_000]), equal.predict(at), atol=1e-9)
    assert rmse(equal, ripple, at) < 0.08


def test_an_irrelevant_covariate_gets_a_wide_bandwidth():
    frame = curve(5000).rename({"w": "idle"})
    h = gpasql.fit(frame, ["x", "idle"], "y").bandwidth
    assert h[0] < 0.08
    assert h[1] > 1


@pytest.mark.parametrize("selector", ["pilot", "oneshot"])
def test_selectors_find_about_the_best_bandwidth(tmp_path, selector):
    frame = curve(60_000)
    for i, (start, rows) in enumerate([(0, 5000), (5000, 15_000), (20_000, 40_000)]):
        frame.slice(start, rows).write_parquet(tmp_path / f"{i}.parquet")
    model = gpasql.fit(tmp_path, "x", "y", bandwidth=selector)
    assert model.bandwidth == pytest.approx(0.0251, rel=0.3)
    assert model.cv.height > 10
    reference.assert_exact(model.grid[::20], *arrays(frame), model.bandwidth)


@pytest.mark.parametrize(
    ("x", "options", "rate"),
    [("a", {}, 1 / 5), ("a", {"order": 3}, 1 / 9), (["a", "b"], {}, 1 / 6)],
)
def test_selectors_shrink_the_bandwidth_at_the_optimal_rate(tmp_path, x, options, rate):
    for copy in range(4):
        surface(5000).write_parquet(tmp_path / f"{copy}.parquet")
    one, four = (
        gpasql.fit(source, x, "y", bandwidth="oneshot", **options).bandwidth
        for source in (tmp_path / "0.parquet", tmp_path)
    )
    np.testing.assert_allclose(np.divide(four, one), 4**-rate, rtol=1e-9)


def test_pilot_is_seeded_and_unbiased_on_sorted_files(tmp_path):
    folder = split(curve(30_000).sort("x"), tmp_path, 10)
    fits = [
        gpasql.fit(folder, "x", "y", bandwidth="pilot", pilot_size=3000, seed=seed)
        for seed in (0, *range(8))
    ]
    assert_same_model(fits[0], fits[1])
    assert len({tuple(model.cv["mse"]) for model in fits[1:]}) == 8
    assert np.mean([model.bandwidth for model in fits]) == pytest.approx(0.0288, rel=0.2)
    assert "3,000 rows" in fits[0].summary()


def test_oneshot_warns_when_partitions_differ(tmp_path):
    folder = split(curve(5000).sort("x"), tmp_path, 5)
    with pytest.warns(gpasql.GpaWarning, match="bandwidth='cv'"):
        gpasql.fit(folder, "x", "y", bandwidth="oneshot")


@pytest.mark.parametrize("selector", ["pilot", "oneshot"])
def test_selectors_with_two_covariates_and_weights(tmp_path, selector):
    folder = split(surface(9000), tmp_path, 3)
    model = gpasql.fit(folder, ["a", "b"], "y", bandwidth=selector, weights="w")
    assert rmse(model, ripple, np.random.default_rng(1).uniform(0.01, 0.99, (500, 2))) < 0.08


def test_order_is_chosen_on_held_out_rows():
    def mean(x):
        return np.sin(40 * x) * np.sin(np.pi * x) ** 4

    frame = curve(20_000, mean=mean, noise=0.02)
    model = gpasql.fit(frame, "x", "y", order="auto", bandwidth=0.02)
    errors = model.to_dict()["order_errors"]
    assert list(errors) == ["1", "2", "3", "4"]
    assert errors[str(model.order)] == min(errors.values()) < 0.7 * errors["1"]
    assert_same_model(model, gpasql.fit(frame, "x", "y", order=model.order, bandwidth=0.02))


def test_held_out_rows_are_not_fitted():
    # So narrow a window would reproduce each row that it had seen.
    frame = curve(x=np.arange(300), mean=np.zeros_like)
    model = gpasql.fit(frame, "x", "y", order="auto", bandwidth=0.9)
    assert min(model.to_dict()["order_errors"].values()) > 1
