"""Standard errors and bandwidths for dependent rows."""

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaError, GpaWarning
from gpasql._core import limits
from helpers import reference
from helpers.runs import fitted_runs
from helpers.samples import FLIGHTS, arrays, assert_close_curves, bump, covered, curve, with_mass

AT = np.linspace(0.05, 0.95, 19)


@pytest.mark.parametrize("bandwidth", ["cv", "auto"])
@pytest.mark.parametrize("quantile", [None, 0.9])
def test_clusters_of_one_row_change_nothing(bandwidth, quantile):
    frame, options = (
        curve(3000).with_row_index("id"),
        {"bandwidth": bandwidth, "quantile": quantile},
    )
    model = gpasql.fit(frame, "x", "y", cluster="id", **options)
    np.testing.assert_allclose(
        model.interval(AT), gpasql.fit(frame, "x", "y", **options).interval(AT)
    )
    assert "clusters    3,000\n" in model.summary()


@pytest.mark.parametrize("options", [{}, {"derivative": 1}, {"quantile": 0.5}])
def test_rows_that_come_twice_count_once(options):
    once = with_mass(4000, 0.3).with_row_index("id")
    twice = gpasql.fit(pl.concat([once] * 2), "x", "y", bandwidth="auto", cluster="id", **options)
    expected = gpasql.fit(once, "x", "y", bandwidth="auto", **options)
    ratios = twice.interval([0.3, *AT])["se"] / expected.interval([0.3, *AT])["se"]
    assert ratios.median() == pytest.approx(1, abs=0.25 if "derivative" in options else 0.15)
    assert "derivative" in options or ratios[0] == pytest.approx(1, abs=0.15)


def test_one_huge_cluster_among_many_is_judged_by_their_effective_number():
    hits = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        user = rng.integers(1, 100, 3000) * (rng.random(3000) > 0.8)
        frame = curve(3000, seed, np.zeros_like).with_columns(user=user)
        frame = frame.with_columns(y=pl.col("y") + rng.standard_normal(100)[user])
        with pytest.warns(GpaWarning, match=r"\d+ clusters by user, but .* only 2 in effect"):
            hits.append(covered(gpasql.fit(frame, "x", "y", bandwidth=0.2, cluster="user"), AT, 0))
    assert np.mean(hits) > 0.9


def test_a_cluster_that_is_not_a_number_is_missing():
    frame = curve(3000).with_columns(user=pl.Series(np.resize([np.nan, *range(99)], 3000)))
    assert gpasql.fit(frame, "x", "y", bandwidth=0.2, cluster="user").dropped == 30


@pytest.mark.parametrize("bandwidth", [0.2, "cv", "auto"])
def test_a_quantile_of_clustered_rows_rests_on_the_clusters(bandwidth):
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        user = np.arange(20_000) % 200
        frame = curve(20_000, seed, np.sin, noise=0.01).with_columns(user=user)
        frame = frame.with_columns(y=pl.col("y") + rng.standard_normal(200)[user])
        model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, quantile=0.5, cluster="user")
        errors.append(model.interval(AT)["se"].mean())
    # All the noise is the users', so the median is as uncertain as that of 200 rows.
    assert np.mean(errors) == pytest.approx(np.sqrt(np.pi / 2 / 200), rel=0.2)


@pytest.mark.parametrize("design", ["a mass near the curve", "a mass far off", "doses"])
def test_a_quantiles_own_level_counts_its_clusters_once(design):
    errors = []
    for seed in range(4):
        rng, user = np.random.default_rng(seed), np.arange(20_000) % 200
        x = np.where(rng.random(len(user)) < 0.2, 0.3, rng.random(len(user)))
        x = rng.choice([0.1, 0.2, 0.3, 0.4, 0.5], len(x)) if design == "doses" else x
        y = rng.standard_normal(200)[user] - (20 if "far" in design else 2) * (x == 0.3)
        frame = pl.DataFrame({"x": x, "y": y + 0.01 * rng.standard_normal(len(x)), "user": user})
        model = gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=0.5, cluster="user")
        errors.append(model.interval([0.3])["se"][0])
    # All the noise is the users', so the median is as uncertain as that of 200 rows.
    assert errors == pytest.approx([np.sqrt(np.pi / 2 / 200)] * 4, rel=0.35)


@pytest.mark.parametrize("noise", [0.001, 0.03])
def test_needless_clusters_leave_a_steep_quantiles_error_alone(noise):
    # Across a window y rises by far more than its noise, so at each x all rows lie on one side.
    frame = curve(6000, mean=lambda x: np.sin(6 * x), noise=noise)
    frame = frame.with_columns(user=pl.int_range(pl.len()) % 400)
    clustered, plain = (
        gpasql.fit(frame, "x", "y", bandwidth=0.05, quantile=0.9, cluster=cluster).grid["se"]
        for cluster in ("user", None)
    )
    ratio = clustered / plain
    assert ratio.median() == pytest.approx(1, abs=0.03)
    assert 1 / 3 < ratio.min() < ratio.max() < 1.5


@pytest.mark.parametrize("bandwidth", [0.3, "auto"])
def test_clusters_carry_a_band_over_a_step_that_independent_rows_would_not_reach(bandwidth):
    # 55% of 100 users give 3 stars and the others 4, so the median might be either.
    user = np.arange(20_000) % 100
    frame = curve(20_000).with_columns(user=user, y=3.0 + (user >= 55))
    plain, clustered = (
        gpasql.fit(frame, "x", "y", bandwidth=bandwidth, quantile=0.5, cluster=cluster)
        for cluster in (None, "user")
    )
    assert plain.interval([0.5]).row(0) == (3, 0, 3, 3)
    assert clustered.interval([0.5]).row(0)[2:] == (3, 4)


def own_curves(clusters, each, seed=0):
    """Every cluster adds a random curve of its own."""
    rng = np.random.default_rng(seed)
    user, x = np.repeat(np.arange(clusters), each), rng.random(clusters * each)
    level, size, phase = rng.standard_normal((3, clusters))[:, user]
    y = bump(x) + level + size * np.sin(6 * x + 3 * phase) + rng.standard_normal(len(x))
    return pl.DataFrame({"x": x, "y": y, "user": user, "w": rng.uniform(0.5, 3, len(x))})


@pytest.mark.parametrize("clusters", [30, 400, 6000])
@pytest.mark.parametrize("options", [{}, {"degree": 1, "weights": "w"}, {"derivative": 1}])
def test_clustered_errors_follow_the_formula(clusters, options):
    frame = own_curves(clusters, 12_000 // clusters)
    model = gpasql.fit(frame, "x", "y", bandwidth=0.1, cluster="user", **options)
    x, y, user, w = arrays(frame, "x", "y", "user", "w")
    degree, w = model.to_dict()["degree"], w if "weights" in options else 1
    residual = y - gpasql.fit(
        frame, "x", "y", bandwidth=0.1, degree=degree, weights=options.get("weights")
    ).predict(x)
    for at, _, se, _ in model.grid[:: model.grid.height // 12].rows():
        shares = reference.polynomial_shares(x, at, 0.1, degree, options.get("derivative", 0), w=w)
        assert se == pytest.approx(np.linalg.norm(np.bincount(user, shares * residual)), rel=0.1)


@pytest.mark.parametrize(
    ("degree", "derivative", "spread"),
    [(0, 0, 0.025), (2, 0, 0.025), (1, 1, 0.04), (3, 1, 0.04), (2, 2, 0.04)],
)
def test_a_large_tables_wide_bins_leave_no_ripple(degree, derivative, spread, monkeypatch):
    monkeypatch.setattr(limits, "ROWS_FOR_EXACT_CLUSTERS", 0)
    frame, h = curve(60_000).with_columns(user=pl.int_range(pl.len()) % 5000), 1 / 16
    options = {"bandwidth": h, "degree": degree}
    model = gpasql.fit(frame, "x", "y", cluster="user", derivative=derivative, **options)
    x, y = arrays(frame)
    fold = duckdb.sql("SELECT (hash(user) % 512)::INT AS fold FROM frame").fetchnumpy()["fold"]
    residual = y - gpasql.fit(frame, "x", "y", **options).predict(x)
    ratios = []
    for at, se in model.grid.filter(pl.col("x").is_between(0.2, 0.8))[::7, ["x", "se"]].rows():
        near = np.abs(x - at) < h
        shares = reference.polynomial_shares(x[near], at, h, degree, derivative)
        ratios.append(se / np.linalg.norm(np.bincount(fold[near], shares * residual[near])))
    assert np.mean(ratios) == pytest.approx(1, abs=0.015)
    assert np.std(ratios) < spread


def test_bins_for_folds_widen_before_a_fit_is_refused(monkeypatch):
    frame = curve(60_000).with_columns(user=pl.int_range(pl.len()) % 5000)
    options = {"bandwidth": 0.1, "derivative": 1, "cluster": "user"}
    monkeypatch.setattr(limits, "ROWS_FOR_EXACT_CLUSTERS", 0)
    fine = gpasql.fit(frame, "x", "y", **options).grid["se"]
    monkeypatch.setattr(limits, "MOMENTS", 4 * 512 * 35)
    wide = gpasql.fit(frame, "x", "y", **options).grid["se"]
    assert (wide != fine).all()
    assert (wide / fine).median() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("bandwidth", [0.03, "auto"])
def test_clustered_bands_cover(bandwidth):
    hits = []
    frames = (own_curves(200, 100, seed) for seed in range(30))
    for model in fitted_runs(frames, bandwidth=bandwidth, cluster="user"):
        band = model.interval(AT)
        hits.append((band["lower"].to_numpy() <= bump(AT)) & (bump(AT) <= band["upper"].to_numpy()))
    assert 0.92 <= np.mean(hits) <= 0.99


@pytest.mark.parametrize("bandwidth", ["cv", "auto"])
def test_cross_validation_leaves_out_whole_clusters(bandwidth):
    # Each user's rows lie close together, so row by row a narrow window predicts them best.
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(150), 100)
    x = rng.random(150)[user] + rng.normal(0, 0.005, len(user))
    frame = pl.DataFrame(
        {"x": x, "y": x + rng.standard_normal(150)[user] + rng.normal(0, 0.3, len(x)), "user": user}
    )
    by_row, by_user = (
        gpasql.fit(frame, "x", "y", bandwidth=bandwidth, cluster=c) for c in (None, "user")
    )
    assert by_user.bandwidth > 8 * by_row.bandwidth


def test_few_clusters():
    with pytest.warns(GpaWarning, match="only 6 clusters"):
        band = gpasql.fit(own_curves(6, 300), "x", "y", cluster="user").interval([0.5])
    assert (band["upper"][0] - band["estimate"][0]) / band["se"][0] == pytest.approx(
        2.5706, rel=1e-3
    )
    with pytest.raises(GpaError, match="only one value of user"):
        gpasql.fit(own_curves(1, 300), "x", "y", cluster="user")


def test_flights_of_one_day_are_alike():
    day = gpasql.SQL("(time_hour - INTERVAL 5 HOUR)::DATE")
    plain, by_day = (
        gpasql.fit(FLIGHTS, "dep_hour", "arr_delay", bandwidth=1, cluster=c).interval(
            [9, 13, 17, 20]
        )
        for c in (None, day)
    )
    assert (by_day["se"] / plain["se"]).is_between(3, 7).all()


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


def test_a_large_tables_fewer_bins_hardly_move_the_curve(monkeypatch):
    frame = own_curves(400, 250)
    usual = gpasql.fit(frame, "x", "y", bandwidth="auto", cluster="user")
    monkeypatch.setattr("gpasql._scan.survey.LARGE_TABLE", 1000)
    large = gpasql.fit(frame, "x", "y", bandwidth="auto", cluster="user")
    assert_close_curves(large, usual, AT, most=0.05)
    np.testing.assert_allclose(large.interval(AT)["se"], usual.interval(AT)["se"], rtol=0.01)
