"""The sandwich standard error, and its bands."""

import numpy as np
import pytest

import gpasql
from helpers import reference
from helpers.runs import fitted_runs
from helpers.samples import (
    arrays,
    bump,
    curve,
    surface,
)


@pytest.mark.parametrize("options", [{}, {"degree": 1}, {"weights": "w"}, {"kernel": "biweight"}])
def test_standard_errors_are_the_sandwich(options):
    frame = curve(700, noise=np.linspace(0.2, 3, 700), x=np.linspace(0, 1, 700))
    method = {k: v for k, v in options.items() if k != "weights"}
    method["w"] = frame["w"].to_numpy() if "weights" in options else 1.0
    grid = gpasql.fit(frame, "x", "y", bandwidth=0.07, grid=20, bounds=(0.1, 1), **options).grid
    expected = reference.standard_error(*arrays(frame), grid["x"], 0.07, **method)
    np.testing.assert_allclose(grid["se"], expected, rtol=0.04)


@pytest.mark.parametrize("degree", [0, 1])
def test_standard_errors_correct_for_leverage(degree):
    # With eight rows to a window, the correction is a tenth of the standard error.
    frame = curve(x=np.linspace(0, 1, 201))
    options = {"bandwidth": 0.02, "grid": 30, "bounds": (0.1, 0.9), "degree": degree}
    grid = gpasql.fit(frame, "x", "y", **options).grid
    expected = reference.standard_error(*arrays(frame), grid["x"], 0.02, degree=degree)
    np.testing.assert_allclose(grid["se"], expected, rtol=0.02)


@pytest.mark.parametrize(("dims", "degree"), [(2, 0), (2, 1), (3, 0)])
def test_standard_errors_with_several_covariates(dims, degree):
    frame, names = surface(900, dims), list("abc"[:dims])
    grid = gpasql.fit(frame, names, "y", bandwidth=0.35, degree=degree).grid.sample(30, seed=0)
    x, y = frame[names], frame["y"].to_numpy()
    expected = reference.standard_error(x, y, grid[:, :dims], 0.35, degree=degree)
    # Residuals are placed at their cell's mean, which errs either way and most in the corners.
    error = grid["se"].to_numpy() / expected - 1
    assert abs(error.mean()) < 0.02
    assert np.sqrt(np.mean(error**2)) < 0.04


@pytest.mark.parametrize("options", [{}, {"degree": 1, "weights": "w"}])
def test_bands_cover_the_mean_when_noise_varies(options):
    at, hits = np.linspace(0.03, 0.97, 48), []
    places = (np.random.default_rng(seed).random(20_000) for seed in range(40))
    frames = (curve(seed=seed, x=x, noise=0.3 + 2 * x) for seed, x in enumerate(places))
    for model in fitted_runs(frames, bandwidth=0.008, **options):
        band = model.interval(at)
        hits.append((band["lower"].to_numpy() <= bump(at)) & (bump(at) <= band["upper"].to_numpy()))
    hits = np.array(hits)
    assert all(0.93 <= part.mean() <= 0.97 for part in np.array_split(hits, 2, axis=1))


def test_a_lone_row_has_no_standard_error():
    frame = curve(x=[*np.linspace(0, 1, 100), 2])
    band = gpasql.fit(frame, "x", "y", bandwidth=0.1).interval([0.5, 2])
    assert band["estimate"][1] == pytest.approx(frame["y"][-1])
    assert band["se"].is_null().to_list() == [False, True]


def test_interval_level(delay):
    band = delay.interval([12], level=0.5).row(0, named=True)
    assert band["upper"] - band["estimate"] == pytest.approx(0.67449 * band["se"], rel=1e-5)
    with pytest.raises(gpasql.GpaError, match="between 0 and 1"):
        delay.interval([12], level=95)
