"""Each part of each standard error, on data where it is large, against a row-level formula."""

import numpy as np
import polars as pl
import pytest
import reference
from samples import arrays, curve
from scipy import stats

import gpasql


def test_a_cluster_with_much_leverage_counts_for_more():
    frame = curve(3000).with_columns(user=pl.int_range(3000) % 5)
    with pytest.warns(gpasql.GpaWarning, match="only 5 clusters"):
        model = gpasql.fit(frame, "x", "y", bandwidth=0.1, degree=1, cluster="user")
    x, y, user = arrays(frame, "x", "y", "user")
    residual, _ = reference.residuals(x, y, 0.1, degree=1)
    ratios = []
    for at, _, se, _ in model.grid[2:-2:4].rows():
        shares = reference.shares(x, at, 0.1, degree=1)
        scores, leverage = np.bincount(user, shares * residual), np.bincount(user, shares)
        ratios.append(se / np.sqrt(np.sum(scores**2 / (1 - leverage))))
    assert np.median(ratios) == pytest.approx(1, abs=0.02)


def test_coefficients_are_charged_for_the_degrees_of_freedom_used():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((80, 15))
    frame = curve(80).hstack(pl.DataFrame(z, [f"z{j}" for j in range(15)]))
    model = gpasql.fit(frame, "x", "y", bandwidth=0.15, controls=frame.columns[4:])
    x, y = arrays(frame)
    _, se = reference.robinson(x, y, z, 0.15)
    free = 80 - 15 - reference.residuals(x, y, 0.15)[1].sum()
    np.testing.assert_allclose(model.coefficients["se"], se * np.sqrt(80 / free), rtol=0.02)


def test_the_curve_carries_the_error_of_the_coefficients():
    frame = curve(2000)
    x, y = arrays(frame)
    z = 10 * x + 0.3 * np.random.default_rng(1).standard_normal(len(x))
    model = gpasql.fit(frame.with_columns(z=z), "x", "y", bandwidth=0.05, degree=1, controls="z")
    (beta,), (beta_se,) = reference.robinson(x, y, z[:, None], 0.05, degree=1)
    at = model.grid["x"].to_numpy()[4:-4:10]
    own = reference.standard_error(x, y - beta * z, at, 0.05, degree=1)
    away = reference.estimate(x, z, at, 0.05, degree=1) - z.mean()
    np.testing.assert_allclose(model.interval(at)["se"], np.hypot(own, away * beta_se), rtol=0.04)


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
    at, estimates, errors = [0.01, 0.3, 0.5, 0.7, 0.99], [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.random(2000)
        frame = pl.DataFrame({"x": x, "y": 3 * x + law.rvs(size=2000, random_state=rng)})
        band = gpasql.fit(frame, "x", "y", quantile=tau, degree=1, bandwidth=0.15).interval(at)
        estimates.append(band["estimate"])
        errors.append(band["se"])
    ratios = np.std(estimates, axis=0) / np.mean(errors, axis=0)
    assert ratios[[0, -1]].mean() == pytest.approx(1, abs=0.2)
    assert ratios[1:-1].mean() == pytest.approx(1, abs=0.12)
