"""Shapes of data on which a smoother is easily confident and wrong."""

import duckdb
import numpy as np
import polars as pl
import pytest
from samples import arrays, bump, curve, split
from scipy import stats

import gpasql
from gpasql import GpaError, GpaWarning

AT = np.linspace(0.05, 0.95, 19)


def auto(x, y, **options):
    return gpasql.fit(pl.DataFrame({"x": x, "y": y * 1.0}), "x", "y", bandwidth="auto", **options)


def covered(model, at, truth, **options):
    _, _, lower, upper = model.interval(at, **options).to_numpy().T
    return (lower <= truth) & (truth <= upper)


def with_mass(rows, place, seed=0):
    """A rising line, but a fifth of the rows share one x and lie 3 below it."""
    rng = np.random.default_rng(seed)
    x = np.where(rng.random(rows) < 0.2, place, rng.random(rows))
    return curve(x=x, seed=seed, mean=lambda x: 4 * x - 3 * (x == place))


@pytest.mark.parametrize("place", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("rows", [2000, 100_000])
@pytest.mark.parametrize("quantile", [None, 0.5])
def test_a_value_with_many_rows_has_its_own_level(rows, place, quantile):
    frame = with_mass(rows, place)
    model = gpasql.fit(frame, "x", "y", bandwidth="auto", quantile=quantile)
    own, beside = (
        frame.filter(x=place)["y"],
        np.clip(place + np.array([-0.004, 0.004]), 0.004, 0.996),
    )
    assert model.to_dict()["levels"] == [place]
    estimate, se, *_ = model.interval([place]).row(0)
    assert se == pytest.approx((1.2533 if quantile else 1) / np.sqrt(len(own)), rel=0.2)
    assert estimate == pytest.approx(own.median() if quantile else own.mean(), abs=se / 4)
    np.testing.assert_allclose(model.predict(beside), 4 * beside, atol=15 / np.sqrt(rows))


def test_a_quantile_stays_with_the_rows_in_a_sparse_tail():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 1.2, 1000)
        median = np.exp(6 / (1 + np.exp(-12 * (x / (1 + x) - 0.4))))
        model = auto(x, median * rng.lognormal(0, 0.7, 1000), quantile=0.9, outside="nearest")
        assert (model.predict(x) / (median * np.exp(0.7 * 1.2816))).max() < 8


def test_own_levels_reach_every_predictor_the_summary_and_the_plot(here):
    frame = pl.concat([with_mass(3000, 0.3).with_columns(g=pl.lit("a")), curve().filter(g="b")])
    gpasql.fit(frame, "x", "y", bandwidth="auto", by="g").save("model.parquet")
    model = gpasql.load("model.parquet")
    assert "own levels  at x = 0.3\n" in model.summary()
    points = pl.DataFrame({"x": np.float32([0.3, 0.3, 0.301]), "g": ["a", "b", "a"]})
    expected = model.interval(points)
    np.testing.assert_allclose(expected["estimate"], [-1.8, bump(0.3), 1.2], atol=0.3)
    found = points.select(pl.col("x").gpa.predict(model), pl.col("x").gpa.se(model))
    np.testing.assert_allclose(found, expected[:, :2], rtol=1e-12)
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            found = con.sql("SELECT gpa_predict(x, g) a, gpa_predict_se(x, g) b FROM points").pl()
        np.testing.assert_allclose(found, expected[:, :2], rtol=1e-12)
    (bars,) = model.plot().axes[0].containers
    assert bars.lines[0].get_xydata().tolist() == [[0.3, expected["estimate"][0]]]


def test_a_mass_that_the_first_rows_lack_is_still_found(tmp_path):
    frame = with_mass(100_000, 0.3)
    model = gpasql.fit(
        split(frame.sort(pl.col("x") == 0.3), tmp_path, 1), "x", "y", bandwidth="auto"
    )
    assert model.predict(0.3) == pytest.approx(frame.filter(x=0.3)["y"].mean(), abs=1e-9)


def test_a_few_doses_keep_their_means():
    dose = np.repeat([0, 0.94, 1.88, 3.75, 7.5, 15, 30], [6, 3, 3, 3, 3, 3, 3])
    mean = 0.3 + 7.5 / (1 + (dose / 3) ** 3)
    y = mean * (1 + 0.1 * np.random.default_rng(0).standard_normal(len(dose)))
    model = auto(dose, y)
    for at in (7.5, 15, 30):
        assert model.predict(at)[0] == pytest.approx(y[dose == at].mean(), abs=0.1)
    assert model.grid["estimate"].min() > 0.1


def test_a_count_has_no_negative_mean():
    day = np.arange(200.0)
    mean = 300 * np.exp(-(((day - 100) / 8) ** 2))
    model = auto(day, np.random.default_rng(0).poisson(mean))
    assert model.interval(day)["lower"].min() == 0
    assert (np.abs(model.predict(day) - mean) < 3 * np.sqrt(mean + 0.1)).all()
    assert covered(model, day, mean).mean() > 0.85


def test_a_mean_near_zero_may_be_negative_if_y_can_be():
    frame = curve(x=np.repeat([0, 1, 2], 400), mean=lambda x: x)
    frame = frame.with_columns(y=pl.col("y") - pl.col("y").filter(x=0).mean() + 0.01)
    assert gpasql.fit(frame, "x", "y", bandwidth="auto").interval([0])["lower"][0] < 0


def test_noise_that_grows_with_the_mean_does_not_swamp_the_low_end():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    model = auto(x, np.exp(6 * x + 0.7 * rng.standard_normal(2000)))
    np.testing.assert_allclose(model.predict(AT), np.exp(6 * AT + 0.245), rtol=0.2)


def test_the_slope_between_a_few_times_is_within_its_band():
    t = np.linspace(0, 20, 12)
    size = 5 / (1 + 9 * np.exp(-0.4 * t))
    model = auto(t, size + 0.001 * np.random.default_rng(0).standard_normal(12), derivative=1)
    assert covered(model, [5.5, 20], np.array([0.5, 0.006])).all()
    np.testing.assert_allclose(model.predict([5.5, 20]), [0.5, 0.006], atol=0.08)


def test_a_simultaneous_band_holds_a_slope():
    at, held = np.linspace(0.01, 0.99, 99), []
    for seed in range(40):
        model = auto(*arrays(curve(1000, seed, lambda x: np.sin(8 * x), noise=0.5)), derivative=1)
        held.append(covered(model, at, 8 * np.cos(8 * at), simultaneous=True).all())
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize("sign", [1, -1], ids=["a floor", "a cap"])
def test_a_quantile_of_rainfall_is_zero_where_it_seldom_rains(sign):
    rng = np.random.default_rng(0)
    x = rng.random(200_000)
    rain = (rng.random(len(x)) < 0.4 + 0.35 * np.sin(2 * np.pi * x)) * rng.gamma(0.8, 10, len(x))
    model = auto(x, 50 + sign * rain, quantile=0.9 if sign > 0 else 0.1)
    assert (model.predict(np.linspace(0.68, 0.82, 30)) == 50).all()
    wet = stats.gamma.ppf(1 - 0.1 / 0.75, 0.8, scale=10)
    assert model.predict(0.25)[0] == pytest.approx(50 + sign * wet, abs=0.7)


def test_quantiles_of_a_y_that_spans_orders_of_magnitude():
    rng = np.random.default_rng(0)
    x = rng.random(2000)
    model = auto(x, np.exp(9 * x + 0.7 * rng.standard_normal(2000)), quantile=[0.05, 0.95])
    for tau in (0.05, 0.95):
        truth = np.exp(9 * AT + 0.7 * stats.norm.ppf(tau))
        np.testing.assert_allclose(model.predict(AT, by=tau), truth, rtol=0.25)


@pytest.mark.parametrize("unit", [1000, 0.01])
def test_ties_stay_tied_in_any_unit(unit):
    rng = np.random.default_rng(0)
    x = rng.random(20_000)
    counts = rng.poisson(np.exp(np.sin(5 * x)))
    grid = auto(x, unit * counts, quantile=0.5).grid
    assert np.isin(grid["estimate"], unit * counts).all()
    truth = unit * stats.poisson.ppf(0.5, np.exp(np.sin(5 * grid["x"].to_numpy())))
    assert np.mean(grid["estimate"].to_numpy() == truth) > 0.9


def test_quantiles_of_a_yes_or_no():
    rng = np.random.default_rng(0)
    frame = pl.DataFrame({"x": rng.random(1000), "y": rng.random(1000) < 0.8})
    assert (auto(*arrays(frame), quantile=0.5).grid["estimate"] == 1).all()
    frame = frame.with_columns(y=rng.random(1000) < frame["x"].to_numpy())
    model = gpasql.fit(frame, "x", "y", bandwidth=0.3, degree=1, quantile=[0.05, 0.95])
    assert model.grid["estimate"].is_between(0, 1).all()


def test_a_surface_claims_little_where_one_row_stands():
    rng = np.random.default_rng(0)
    towns = rng.random((12, 2))[rng.integers(12, size=3000)] + rng.normal(0, 0.03, (3000, 2))
    price = np.sin(9 * towns[:, 0]) * np.cos(7 * towns[:, 1])
    frame = pl.DataFrame(towns, ["a", "b"]).with_columns(y=price + rng.normal(0, 0.2, 3000))
    model = gpasql.fit(frame, ["a", "b"], "y", bandwidth="auto")
    assert np.sqrt(np.mean((model.predict(towns) - price) ** 2)) < 0.05
    a, b, estimate, se, _ = model.grid.drop_nulls().to_numpy().T
    assert np.mean(np.abs(estimate - np.sin(9 * a) * np.cos(7 * b)) < 2 * se) > 0.85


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


@pytest.mark.parametrize("bandwidth", [0.3, "auto"])
@pytest.mark.parametrize(("rows", "tau"), [(30, 0.99), (200, 0.999)])
def test_a_quantile_beyond_the_rows_has_no_error(bandwidth, rows, tau):
    model = gpasql.fit(curve(rows), "x", "y", bandwidth=bandwidth, quantile=tau)
    assert model.grid["se"].is_null().all()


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


@pytest.mark.parametrize("cluster", [None, "user"])
def test_a_slope_that_no_window_can_hold_is_not_silently_null(cluster):
    frame = curve(x=np.arange(2000) % 5).with_columns(user=pl.int_range(2000) % 97)
    frame = frame.with_columns(x=pl.when(g="a").then("x").otherwise(pl.col("w")))
    with pytest.warns(GpaWarning, match="null everywhere in these groups: 'a'"):
        model = gpasql.fit(frame, "x", "y", bandwidth=0.5, derivative=1, by="g", cluster=cluster)
    assert np.isfinite(model.interval([2], by="b").to_numpy()).all()


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {"bandwidth": 0.1, "derivative": 1}])
@pytest.mark.filterwarnings("ignore::gpasql.GpaWarning")
def test_a_group_of_two_rows_does_not_stop_the_others(options):
    frame = curve(2000).with_columns(g=pl.int_range(2000) < 2, user=pl.int_range(2000) % 97)
    model = gpasql.fit(frame, "x", "y", by="g", cluster="user", **options)
    assert np.isfinite(model.interval(AT, by=False).to_numpy()).all()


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


@pytest.mark.parametrize("bandwidth", [0.15, "auto"])
def test_a_slope_with_controls_carries_their_error(bandwidth):
    scores = []
    for seed in range(25):
        frame = curve(2000, seed, lambda x: x)
        z = 10 * frame["x"] + 0.05 * np.random.default_rng(seed).standard_normal(2000)
        frame = frame.with_columns(z=z, y=pl.col("y") + 2 * z)
        model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, controls="z", derivative=1)
        estimate, se, *_ = model.interval([0.5]).row(0)
        scores.append((estimate - 1) / se)
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


@pytest.mark.parametrize(
    ("covariates", "options"), [("x", {}), ("x", {"quantile": 0.5}), (["x", "z"], {})]
)
@pytest.mark.parametrize("distance", [10, 1e6])
def test_a_band_takes_in_what_a_grid_over_far_clumps_misses(covariates, options, distance):
    rng = np.random.default_rng(0)
    x = distance * rng.integers(3, size=6000) + rng.random(6000)
    frame = curve(x=x, mean=lambda x: 2 * (x % 1)).with_columns(z=rng.random(6000))
    model = gpasql.fit(frame, covariates, "y", bandwidth="auto", **options)
    assert covered(model, frame, 2 * (x % 1)).mean() > 0.85
    assert ("clumps" in model.summary()) == (distance > 10)


@pytest.mark.parametrize("cluster", [None, "user"])
@pytest.mark.parametrize("bandwidth", [0.06, "auto"])
def test_the_band_of_a_counts_quantile_reaches_the_next_count(bandwidth, cluster):
    at, hits = np.linspace(0.02, 0.98, 200), []
    for seed in range(5):
        rng, user = np.random.default_rng(seed), np.arange(6000) % 200
        x, z = rng.random(6000), rng.standard_normal(6000)
        z = rng.standard_normal(200)[user] if cluster else z
        y = stats.poisson(5 + 25 * x).ppf(stats.norm.cdf(z))
        frame = pl.DataFrame({"x": x, "y": y, "user": user})
        model = gpasql.fit(frame, "x", "y", bandwidth=bandwidth, quantile=0.9, cluster=cluster)
        hits.append(covered(model, at, stats.poisson(5 + 25 * at).ppf(0.9)))
    assert np.mean(hits) > 0.95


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
