"""The partially linear model."""

import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql import GpaError, GpaWarning
from helpers import reference
from helpers.runs import fitted_runs
from helpers.samples import arrays, bump, curve, split


def panel(rows=3000):
    rng = np.random.default_rng(0)
    year, born, shop = rng.integers([2000, 1950, 0], [2020, 1980, 30], (rows, 3)).T
    return curve(rows).with_columns(
        age=year - born,
        year=year.astype(str),
        born=born.astype(str),
        shop=shop.astype(str),
        size=rng.random(30)[shop],
    )


@pytest.mark.parametrize("bandwidth", [3, "cv", "auto"])
def test_fixed_effects_that_absorb_x_are_refused(bandwidth):
    with pytest.raises(GpaError, match="The fixed effects absorb age"):
        gpasql.fit(panel(), "age", "y", controls=["year", "born"], bandwidth=bandwidth)


def test_a_control_that_is_constant_within_levels_is_named():
    with pytest.warns(GpaWarning, match="'size' is absorbed by the fixed effects of 'shop'"):
        model = gpasql.fit(panel(), "x", "y", controls=["size", "shop"])
    assert model.coefficients["estimate"].is_null().to_list() == [True] + [False] * 29


def test_levels_of_one_row_get_an_honest_error():
    frame = curve(3000).with_columns(k=(pl.int_range(3000) - 2799).clip(0).cast(pl.String))
    found = gpasql.fit(frame, "x", "y", controls="k").coefficients
    assert 0.01 < ((found["estimate"] / found["se"]).abs() > 1.96).mean() < 0.1


def test_a_fixed_effect_within_one_cluster_has_no_error():
    model = gpasql.fit(panel(), "x", "y", controls=["w", "shop"], cluster="shop", bandwidth=0.2)
    assert model.coefficients["se"].is_null().to_list() == [False] + [True] * 29


def test_too_many_levels_are_counted_truly():
    frame = curve(9000).with_columns(k=(pl.int_range(9000) % 4321).cast(pl.String))
    with pytest.raises(GpaError, match=r"4,321 levels.* A number would be a straight line"):
        gpasql.fit(frame, "x", "y", controls="k")


@pytest.mark.parametrize("bandwidth", [0.15, "auto"])
def test_a_slope_with_controls_carries_their_error(bandwidth):
    def draw(seed):
        frame = curve(2000, seed, lambda x: x)
        z = 10 * frame["x"] + 0.05 * np.random.default_rng(seed).standard_normal(2000)
        return frame.with_columns(z=z, y=pl.col("y") + 2 * z)

    scores = []
    for model in fitted_runs(map(draw, range(25)), bandwidth=bandwidth, controls="z", derivative=1):
        estimate, se, *_ = model.interval([0.5]).row(0)
        scores.append((estimate - 1) / se)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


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
    frames = (confounded(2000, seed) for seed in range(40))
    for model in fitted_runs(frames, bandwidth=bandwidth, controls=["z", "v", "shop"]):
        frame = model.frame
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
    assert "\n  v > 0  " in printed
    np.testing.assert_allclose(model.coefficients[:, 1:], expected.coefficients[:, 1:], rtol=1e-6)
    np.testing.assert_allclose(model.interval(AT), expected.interval(AT), rtol=1e-6)


def test_a_bandwidth_that_leaves_nothing_of_a_control():
    frame = pl.DataFrame({"x": np.arange(50.0), "z": np.arange(50) % 7, "y": np.arange(50) % 5})
    with pytest.raises(GpaError, match="'z' is constant, or collinear with the curve"):
        gpasql.fit(frame, "x", "y", controls="z", bandwidth=0.5)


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


@pytest.mark.parametrize("bandwidth", [0.1, "auto"])
def test_joining_bins_hardly_changes_the_error_that_controls_add(bandwidth, monkeypatch):
    """The control is nearly a function of x, so its error is most of the curve's."""
    frame = curve(20_000)
    z = np.sin(9 * frame["x"]) + (frame["x"] > 0.5) + 0.02 * (frame["w"] - 1.75)
    frame = frame.with_columns(z=z)
    plain = gpasql.fit(frame, "x", "y", bandwidth=bandwidth).interval(AT)["se"]
    joined = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, controls="z").interval(AT)["se"]
    monkeypatch.setattr("gpasql._methods.controls.coefficient_errors._MOST_JOINED", 1)
    apart = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, controls="z").interval(AT)["se"]
    assert (apart / plain).median() > 2
    np.testing.assert_allclose(joined, apart, rtol=0.01)
