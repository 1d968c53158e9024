"""A quantile's standard error, against a row-level formula or its spread over samples."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import gpasql
from helpers import reference
from helpers.runs import fitted_runs
from helpers.samples import arrays, curve


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_quantiles_error_is_woodruffs(tau):
    frame = curve(5000)
    x, y = arrays(frame)
    for at, _, se, _ in gpasql.fit(frame, "x", "y", bandwidth=0.1, quantile=tau).grid[::9].rows():
        shares = reference.shares(x, at, 0.1)
        reach = 2 * np.sqrt(tau * (1 - tau) * shares @ shares)
        ends = np.quantile(y, [tau - reach, tau + reach], weights=shares, method="inverted_cdf")
        assert se == pytest.approx(np.ptp(ends) / 4, rel=0.02)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_a_quantiles_error_under_auto_is_the_means_times_the_textbook_factor(tau):
    at, ratios = np.linspace(0.05, 0.95, 50), []
    for seed in range(6):
        frame = curve(20_000, seed, mean=lambda x: x)
        mean, quantile = (
            gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=q).interval(at)["se"].mean()
            for q in (None, tau)
        )
        ratios.append(quantile / mean)
    factor = np.sqrt(tau * (1 - tau)) / stats.norm.pdf(stats.norm.ppf(tau))
    assert np.mean(ratios) == pytest.approx(factor, rel=0.1)


@pytest.mark.parametrize(("tau", "law"), [(0.5, stats.norm), (0.1, stats.lognorm(1))])
def test_a_local_linear_quantiles_error_is_its_spread_over_samples(tau, law):
    def draw(seed):
        rng = np.random.default_rng(seed)
        x = rng.random(2000)
        return pl.DataFrame({"x": x, "y": 3 * x + law.rvs(size=2000, random_state=rng)})

    at, estimates, errors = [0.01, 0.3, 0.5, 0.7, 0.99], [], []
    for model in fitted_runs(map(draw, range(60)), quantile=tau, degree=1, bandwidth=0.15):
        band = model.interval(at)
        estimates.append(band["estimate"])
        errors.append(band["se"])
    ratios = np.std(estimates, axis=0) / np.mean(errors, axis=0)
    assert ratios[[0, -1]].mean() == pytest.approx(1, abs=0.2)
    assert ratios[1:-1].mean() == pytest.approx(1, abs=0.12)
