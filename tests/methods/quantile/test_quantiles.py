"""Conditional quantiles."""

import io
import json

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats

import gpasql
from helpers import reference
from helpers.samples import arrays, bump, curve, split

TAUS = [0.1, 0.5, 0.9, 0.99]
AT = np.linspace(0.05, 0.95, 19)


def rows_of(make, rows, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    return pl.DataFrame({"x": x, "y": make(x, rng), "w": rng.uniform(0.5, 3, rows)})


def log_normal(x, rng):
    return np.exp(np.sin(4 * x) + (0.5 + x) * rng.standard_normal(len(x)))


def steep(x, rng):
    return 5000 * x + rng.standard_normal(len(x))


def zeros(x, rng):
    return (rng.random(len(x)) > 0.8) * rng.exponential(1 + x)


@pytest.mark.parametrize("make", [log_normal, steep, lambda x, rng: log_normal(x, rng) ** 4])
@pytest.mark.parametrize(("rows", "weights"), [(40_000, None), (300_000, None), (300_000, "w")])
def test_the_share_below_is_the_quantile(tmp_path, make, rows, weights):
    frame = rows_of(make, rows)
    folder = split(frame.sort("y") if weights else frame, tmp_path, 3)
    grid = gpasql.fit(folder, "x", "y", bandwidth=0.05, quantile=TAUS, weights=weights).grid
    x, y, w = arrays(frame, "x", "y", "w")
    for tau, at, estimate, *_ in grid[::11].rows():
        k = reference.kernel_weights(x, at, 0.05) * (w if weights else 1)
        assert np.average(y <= estimate, weights=k) == pytest.approx(tau, abs=0.002)


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {"bandwidth": 0.05, "degree": 1}])
@pytest.mark.parametrize("rows", [40_000, 300_000])
def test_a_narrow_spread_about_a_steep_trend(options, rows):
    model = gpasql.fit(rows_of(steep, rows), "x", "y", quantile=TAUS, **options)
    for tau in TAUS:
        np.testing.assert_allclose(
            model.predict(AT, by=tau) - 5000 * AT, stats.norm.ppf(tau), atol=0.25
        )


@pytest.mark.parametrize("bandwidth", [0.1, "cv", "auto"])
@pytest.mark.parametrize("rows", [20_000, 200_000])
def test_ties(bandwidth, rows):
    def fit(make, taus):
        return gpasql.fit(rows_of(make, rows), "x", "y", bandwidth=bandwidth, quantile=taus)

    counts = fit(lambda x, rng: rng.poisson(1 + 5 * x), TAUS)
    assert (counts.grid["estimate"] % 1 == 0).all()
    for tau in TAUS:
        misses = np.abs(counts.predict(AT, by=tau) - stats.poisson.ppf(tau, 1 + 5 * AT))
        assert misses.max() <= 1
        assert misses.mean() < 0.5
    mostly_zero = fit(zeros, [0.1, 0.5, 0.95])
    assert (mostly_zero.grid.filter(pl.col("quantile") < 0.8)["estimate"] == 0).all()
    np.testing.assert_allclose(mostly_zero.predict(AT, by=0.95), np.log(4) * (1 + AT), rtol=0.2)


@pytest.mark.parametrize("bandwidth", [0.1, "auto"])
@pytest.mark.parametrize("rows", [20_000, 200_000])
def test_the_median_feels_only_the_ranks_of_outliers(bandwidth, rows):
    frame, hit = rows_of(log_normal, rows), pl.int_range(rows) % 100 == 0
    large, huge = (
        gpasql.fit(
            frame.with_columns(y=pl.when(hit).then(y).otherwise("y")),
            "x",
            "y",
            bandwidth=bandwidth,
            quantile=0.5,
        ).interval(AT)
        for y in (pl.col("y") + 100, pl.col("y") * 1e6)
    )
    assert ((large["estimate"] - huge["estimate"]).abs() < 0.1 * large["se"]).all()


@pytest.mark.parametrize("bandwidth", [0.05, "cv", "auto"])
@pytest.mark.parametrize("rows", [5, 40, 2000])
def test_curves_never_cross(bandwidth, rows):
    taus = [0.01, 0.5, 0.51, 0.52, 0.99]
    frame = curve(rows)
    model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, quantile=taus[::-1])
    predicted = np.array([model.predict(frame["x"], by=tau) for tau in taus])
    assert (np.diff(predicted, axis=0) >= 0).all()


@pytest.mark.parametrize("bandwidth", [0.03, "auto"])
def test_bands_cover(bandwidth):
    hits = []
    for seed in range(15):
        model = gpasql.fit(curve(10_000, seed), "x", "y", bandwidth=bandwidth, quantile=[0.5, 0.9])
        for tau in (0.5, 0.9):
            _, _, lower, upper = model.interval(AT, by=tau).to_numpy().T
            truth = bump(AT) + stats.norm.ppf(tau)
            hits.append((lower <= truth) & (truth <= upper))
    assert 0.9 <= np.mean(hits) <= 0.99


def test_cv_is_the_leave_one_out_pinball_loss():
    frame = curve(500)
    x, y = arrays(frame)
    model = gpasql.fit(frame, "x", "y", quantile=0.75)
    assert model.bandwidth == model.cv["bandwidth"][model.cv["pinball"].arg_min()]
    for h, loss in model.cv.filter(pl.col("bandwidth") > 0.04)[::2].rows():
        weights = (reference.kernel_weights(x, at, h) * (x != at) for at in x)
        misses = y - [np.quantile(y, 0.75, weights=k, method="inverted_cdf") for k in weights]
        assert loss == pytest.approx(np.mean(misses * (0.75 - (misses < 0))), rel=0.03)


@pytest.mark.parametrize("bandwidth", [0.1, "cv", "auto"])
def test_groups_and_filters(bandwidth):
    frame = curve(6000).with_columns(y=pl.col("y") + 1e4 * (pl.col("g") == "b"))
    model = gpasql.fit(
        frame, "x", "y", bandwidth=bandwidth, quantile=[0.5, 0.9], by="g", where="w > 1"
    )
    alone = gpasql.fit(
        frame.filter(pl.col("w") > 1, g="b"), "x", "y", bandwidth=bandwidth, quantile=[0.5, 0.9]
    )
    np.testing.assert_allclose(model.predict(AT, by=("b", 0.9)), alone.predict(AT, by=0.9))
    assert model.grid.columns[:3] == ["g", "quantile", "x"]


def test_a_fan_everywhere(run):
    frame = rows_of(log_normal, 3000)
    frame.write_parquet("rows.parquet")
    flags = (
        "--x",
        "x",
        "--y",
        "y",
        "--bandwidth",
        "auto",
        "--quantile",
        "0.07,0.57",
        "--quantile",
        "0.99",
    )
    run("fit", "rows.parquet", *flags, "-o", "model.parquet", "--plot", "fan.png")
    model = gpasql.load("model.parquet")
    assert len(model.plot().axes[0].lines) == 3
    written = pl.read_csv(io.StringIO(run("predict", "model.parquet", "rows.parquet").stdout))
    scores = json.loads(run("evaluate", "model.parquet", "rows.parquet", "--json").stdout)
    for tau in (0.07, 0.57, 0.99):
        expected = model.predict(frame["x"], by=tau)
        np.testing.assert_array_equal(written[f"prediction_{tau}"], expected)
        np.testing.assert_allclose(
            frame.select(pl.col("x").gpa.predict(model, by=tau))[:, 0], expected, rtol=1e-12
        )
        for kind in ("udf", "macro"):
            with duckdb.connect() as con:
                model.register(con, kind=kind)
                found = con.sql(f"SELECT gpa_predict(x, {tau}) FROM frame").pl()[:, 0]
                np.testing.assert_allclose(found, expected, rtol=1e-12)
        misses = frame["y"].to_numpy() - expected
        assert scores[f"pinball_{tau}"] == pytest.approx(np.mean(misses * (tau - (misses < 0))))
        assert scores[f"below_{tau}"] == pytest.approx(np.mean(misses <= 0))
    assert run("predict", "model.parquet", "--at", "0.5,0.99").stdout.endswith(
        f",{model.predict(0.5, 0.99)[0]}\n"
    )
    assert "upper_0.99" in run("predict", "model.parquet", "--at", "0.5", "--interval").stdout
    run(
        "sketch",
        "rows.parquet",
        "--x",
        "x",
        "--y",
        "y",
        "--quantile",
        "0.5",
        "-o",
        "s.parquet",
        fails="Fit from the rows",
    )


@pytest.mark.parametrize("rows", [3000, 100_000])
@pytest.mark.parametrize("share", [0.85, 0.97])
def test_the_grid_covers_the_rest_of_an_x_that_is_mostly_zero(rows, share):
    rng = np.random.default_rng(0)
    frame = curve(x=rng.random(rows) * (rng.random(rows) > share), mean=lambda x: 3 * x, noise=0.1)
    model = gpasql.fit(frame, "x", "y", quantile=0.5, degree=1)
    np.testing.assert_allclose(model.predict([0, 0.5, 0.9]), [0, 1.5, 2.7], atol=0.15)
