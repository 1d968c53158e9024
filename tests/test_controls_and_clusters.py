"""The partially linear model, and dependent rows."""

import duckdb
import numpy as np
import polars as pl
import pytest
import reference
from samples import FLIGHTS, arrays, bump, curve, split

import gpasql
from gpasql import GpaError, GpaWarning
from gpasql._core import limits

AT = np.linspace(0.05, 0.95, 19)
SHOPS = {"it's": 0.0, "b": 1.0, "": -2.0}


def confounded(rows=1500, seed=0):
    """Controls that depend on x, and noise that depends on a control."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    z, v = 3 * np.sin(3 * x) + rng.standard_normal(rows), rng.standard_normal(rows)
    shop = np.array(list(SHOPS))[np.minimum(rng.poisson(2 * x), 2)]
    y = bump(x) + 2 * z - v + (0.3 + np.abs(v)) * rng.standard_normal(rows)
    frame = pl.DataFrame(
        {"x": x, "y": y, "z": z + 1e6, "v": v, "shop": shop, "open": rng.random(rows) < x}
    )
    return frame.with_columns(
        y=pl.col("y") + pl.col("shop").replace_strict(SHOPS),
        w=rng.uniform(0.5, 3, rows),
        g=rng.integers(2, size=rows),
        user=rng.integers(60, size=rows),
    )


def columns(frame):
    indicators = (pl.col("shop").eq(level).alias(level) for level in sorted(SHOPS)[1:])
    return frame.select("z", "v", *indicators, "open").cast(pl.Float64).to_numpy()


@pytest.mark.parametrize("options", [{}, {"degree": 1, "weights": "w"}, {"cluster": "user"}])
def test_against_robinsons_estimator_on_rows(tmp_path, options):
    frame, controls = confounded(), ["z", "shop", "v", "open"]
    model = gpasql.fit(
        split(frame, tmp_path, 3), "x", "y", bandwidth=0.08, controls=controls, **options
    )
    (x, y), z = arrays(frame), columns(frame)
    method = {
        "degree": options.get("degree", 0),
        "w": frame["w"].to_numpy() if "weights" in options else 1.0,
    }
    beta, se = reference.robinson(
        x, y, z, 0.08, frame["user"] if "cluster" in options else None, **method
    )
    found = model.coefficients
    assert found["term"].to_list() == ["z", "v", "shop=b", "shop=it's", "open=true"]
    assert (np.abs(found["estimate"] - beta) < 0.1 * se).all()
    np.testing.assert_allclose(found["se"], se, rtol=0.03)
    net = y - (z - np.average(z, axis=0, weights=method["w"] * np.ones(len(x)))) @ beta
    expected = reference.estimate(x, net, model.grid["x"], 0.08, **method)
    assert (np.abs(model.grid["estimate"] - expected) < 0.1 * model.grid["se"]).all()


@pytest.mark.parametrize("bandwidth", ["cv", "auto"])
def test_coefficients_and_the_curve_are_covered(bandwidth):
    scores, errors = [], []
    for seed in range(40):
        frame = confounded(2000, seed)
        model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, controls=["z", "v", "shop"])
        scores.append(
            (model.coefficients["estimate"] - np.array([2, -1, 3, 2])) / model.coefficients["se"]
        )
        level = (
            2 * (frame["z"].mean() - 1e6)
            - frame["v"].mean()
            + frame["shop"].replace_strict(SHOPS).mean()
        )
        errors.append(model.predict(AT) - bump(AT) - level)
    assert 0.91 <= np.mean(np.abs(scores) < 1.96) <= 0.99
    assert np.sqrt(np.mean(np.square(errors))) < 0.14


@pytest.mark.parametrize("bandwidth", [0.1, "cv", "auto"])
def test_each_group_has_its_own_coefficients(bandwidth):
    frame = confounded(4000).with_columns(y=pl.col("y") + pl.col("g") * 5 * pl.col("v"))
    options = {
        "bandwidth": bandwidth,
        "controls": ["z", "v", "shop"],
        "cluster": "user",
        "where": "w > 1",
    }
    model, alone = (
        gpasql.fit(frame, "x", "y", by="g", **options),
        gpasql.fit(frame.filter(g=1), "x", "y", **options),
    )
    np.testing.assert_allclose(
        model.coefficients.filter(g=1)[:, 2:], alone.coefficients[:, 1:], rtol=1e-6
    )
    np.testing.assert_allclose(model.interval(AT, by=1), alone.interval(AT), rtol=1e-3, atol=1e-3)


def test_rows_with_a_missing_control_or_cluster_are_dropped_and_counted(tmp_path):
    frame, row = confounded(), pl.int_range(1500)
    holed = frame.with_columns(
        z=pl.when(row > 1).then("z").when(row == 1).then(np.nan),
        shop=pl.when(row != 2).then("shop"),
        user=pl.when(row != 3).then("user"),
    )
    options = {"controls": ["z", "shop"], "cluster": "user"}
    model = gpasql.fit(split(holed, tmp_path, 2), "x", "y", **options)
    assert (model.rows, model.dropped) == (1496, 4)
    np.testing.assert_allclose(
        model.interval(AT), gpasql.fit(frame[4:], "x", "y", **options).interval(AT), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ("2 * z - v", "'2 . z - v' is collinear with 'z', 'v'"),
        ("7", "'7' is constant"),
        ("3 * x + 1", "collinear with the curve in x"),
        ("x * x", "collinear with the curve in x"),
    ],
)
@pytest.mark.parametrize("bandwidth", [0.2, "auto"])
def test_a_collinear_control_is_named(control, message, bandwidth):
    with pytest.raises(GpaError, match=message):
        gpasql.fit(
            confounded(), "x", "y", bandwidth=bandwidth, controls=["z", "v", gpasql.SQL(control)]
        )


def test_nested_fixed_effects_are_named_and_change_nothing():
    frame = confounded().with_columns(region=pl.col("shop") == "b")
    with pytest.warns(GpaWarning, match="'region=true' is collinear with 'shop=b'"):
        model = gpasql.fit(frame, "x", "y", controls=["z", "shop", "region"])
    assert model.coefficients["estimate"].is_null().to_list() == [False, False, False, True]
    np.testing.assert_allclose(
        model.predict(AT), gpasql.fit(frame, "x", "y", controls=["z", "shop"]).predict(AT)
    )


def test_the_limits_on_controls():
    rng = np.random.default_rng(0)
    names, effects = [f"z{j}" for j in range(21)], rng.standard_normal(1001)
    frame = pl.DataFrame(rng.standard_normal((20_000, 21)), names).with_columns(
        x=rng.random(20_000), k=pl.int_range(20_000) % 1001
    )
    frame = frame.with_columns(
        y=pl.sum_horizontal(names[:20]) + effects[frame["k"]] + pl.col("z20") / 10,
        k=pl.col("k").cast(pl.String).str.zfill(4),
    )
    model = gpasql.fit(frame.filter(pl.col("k") != "1000"), "x", "y", controls=[*names[:20], "k"])
    np.testing.assert_allclose(
        model.coefficients["estimate"], [*np.ones(20), *(effects[1:1000] - effects[0])], atol=0.15
    )
    for controls, message in (
        (names, "numeric controls; the limit is 20"),
        ("k", "levels of fixed effects; the limit is 1,000"),
    ):
        with pytest.raises(GpaError, match=message):
            gpasql.fit(frame, "x", "y", controls=controls)


def test_the_cli_and_saved_files(run):
    confounded().write_csv("rows.csv")
    flags = "--control", "z", "--control-sql", "v > 0", "--cluster-sql", "user % 30"
    printed = run("fit", "rows.csv", "--x", "x", "--y", "y", *flags, "-o", "model.parquet").stdout
    expected = gpasql.fit(
        confounded(), "x", "y", controls=["z", gpasql.SQL("v > 0")], cluster=gpasql.SQL("user % 30")
    )
    model = gpasql.load("model.parquet")
    assert "v > 0=true" in printed
    np.testing.assert_allclose(model.coefficients[:, 1:], expected.coefficients[:, 1:], rtol=1e-6)
    np.testing.assert_allclose(model.interval(AT), expected.interval(AT), rtol=1e-6)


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
    for seed in range(30):
        band = gpasql.fit(
            own_curves(200, 100, seed), "x", "y", bandwidth=bandwidth, cluster="user"
        ).interval(AT)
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


def test_a_bandwidth_that_leaves_nothing_of_a_control():
    frame = pl.DataFrame({"x": np.arange(50.0), "z": np.arange(50) % 7, "y": np.arange(50) % 5})
    with pytest.raises(GpaError, match="'z' is constant, or collinear with the curve"):
        gpasql.fit(frame, "x", "y", controls="z", bandwidth=0.5)
