"""Estimates that rest on few rows or few events: small levels, separation and thin curves."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

import gpasql
from gpasql import GpaWarning


@pytest.mark.parametrize("law", ["rare", "skewed"])
def test_a_factor_with_no_effect_is_seldom_significant(law):
    found, shares = [], 1 / np.arange(1, 21)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        y = 1.0 * (rng.random(2000) < 0.03) if law == "rare" else rng.lognormal(0, 1.3, 2000)
        frame = pl.DataFrame({"g": rng.choice(20, 2000, p=shares / shares.sum()), "y": y})
        found.append(gpasql.additive(frame, "g", "y", factors="g").tests["p"][0])
    assert np.mean(np.array(found) < 0.05) <= 0.1


def test_a_level_with_rows_enough_keeps_its_own_small_error():
    rng, g = np.random.default_rng(0), np.repeat(["loud", "quiet"], [5000, 300])
    frame = pl.DataFrame({"g": g, "y": np.where(g == "loud", 30, 1) * rng.standard_normal(5300)})
    se = gpasql.additive(frame, "g", "y").interval({"g": ["quiet"]})["se"][0]
    assert se == pytest.approx(frame["y"][5000:].std() / 300**0.5, rel=0.01)


def test_flags_that_differ_in_one_row_have_that_rows_error():
    """Its residual is 0, and so would the sandwich be."""
    rng = np.random.default_rng(0)
    a, y = 1.0 * rng.integers(2, size=3000), rng.standard_normal(3000)
    frame = pl.DataFrame({"a": a, "b": np.append(1 - a[0], a[1:]), "x": rng.random(3000), "y": y})
    model = gpasql.additive(frame, "x", "y", linear=["a", "b"])
    np.testing.assert_allclose(model.coefficients["se"][1:], 1, rtol=0.1)
    assert model.interval(frame[1:])["se"].median() < 0.05


@pytest.mark.parametrize("cluster", [None, "user"])
def test_a_p_value_is_that_of_its_interval(cluster):
    rng = np.random.default_rng(0)
    x, z, y = rng.standard_normal((3, 60))
    columns = {"g": np.arange(60) % 2 > 0, "flag": 1 * (z > 0.8), "user": np.arange(60) // 2 % 25}
    frame = pl.DataFrame({"x": x, "z": z, "y": y + np.sin(2 * x), **columns})
    model = gpasql.additive(frame, ["x", "g", "flag"], "y", linear="z", cluster=cluster)
    lines = [line.split() for line in model.summary().splitlines()[-3:]]
    edf = 1 + sum(term["edf"] for term in model.to_dict()["terms"])
    law = stats.t(model._fit.clusters - 1 if cluster else round(60 - edf))
    for (_, estimate, se), p, line in zip(
        model.coefficients[1:].rows(), model.tests["p"][1:], lines, strict=True
    ):
        assert p == pytest.approx(2 * law.sf(abs(estimate) / se), rel=1e-6)
        assert float(line[-1]) == pytest.approx(estimate + law.isf(0.025) * se, rel=2e-3)


def test_events_with_small_survey_weights_still_count_as_events():
    rng, g = np.random.default_rng(0), np.arange(8000) % 2
    y = 1.0 * (rng.random(8000) < 0.05 + 0.03 * g)
    frame = pl.DataFrame({"g": g, "y": y, "w": rng.lognormal(0, 1, 8000) * np.where(y, 1, 100)})
    model = gpasql.additive(frame, "g", "y", factors="g", link="logit", weights="w")
    # The log of an odds ratio, by the delta method.
    cells = frame.group_by("g", "y").agg(share=(pl.col("w") ** 2).sum() / pl.sum("w") ** 2)
    assert model.coefficients["se"][1] == pytest.approx(cells["share"].sum() ** 0.5, rel=0.02)


@pytest.mark.parametrize(
    "terms", [{"x": "x", "linear": "f"}, {"x": ["x", "f"]}, {"x": ["x", "f"], "factors": "f"}]
)
def test_a_flag_whose_rows_are_all_events_gets_a_warning_and_the_exact_limit(terms):
    rng, f = np.random.default_rng(0), 1 * (np.arange(3000) < 40)
    frame = pl.DataFrame({"x": rng.random(3000), "f": f, "y": f | (rng.random(3000) < 0.3)})
    with pytest.warns(GpaWarning, match="Separation.*f=1"):
        model = gpasql.additive(frame, y="y", link="logit", **terms)
    _, estimate, se = model.coefficients.row(-1)
    least_odds_ratio = special.logit(0.025 ** (1 / 40)) - special.logit(0.3)
    assert estimate - 1.96 * se == pytest.approx(least_odds_ratio, abs=0.15)
    assert model.tests["p"][-1] < 0.05


@pytest.mark.parametrize("options", [{"factors": "day"}, {"period": {"day": 7}}])
def test_a_day_with_no_sales_gets_a_warning_and_a_band_down_to_nothing(options):
    day = np.arange(700) % 7
    y = (day != 6) * np.random.default_rng(0).gamma(25, 3e5 / 25, 700)
    with pytest.warns(GpaWarning, match="Separation.*day=6"):
        model = gpasql.additive(
            pl.DataFrame({"day": day, "y": y}), "day", "y", link="log", **options
        )
    (*_, lower, upper), (saturday, *_) = model.interval({"day": [6, 5]}).rows()
    assert lower < 1 < 100 < upper < 3000
    assert saturday == pytest.approx(y[day == 5].mean(), rel=1e-3)


def two_ranges():
    rng = np.random.default_rng(0)
    g = rng.choice(["a", "b"], 2000)
    x = rng.random(2000) * np.where(g == "b", 3, 10)
    return pl.DataFrame({"x": x, "g": g, "y": np.sin(x) + 0.3 * rng.standard_normal(2000)})


@pytest.mark.parametrize("outside", ["null", "nearest", "zero"])
def test_each_level_has_its_own_range(outside):
    model = gpasql.additive(two_ranges(), "x", "y", by="g", outside=outside)
    expected = [np.sin(8), {"null": np.nan, "nearest": np.sin(3), "zero": 0}[outside]]
    np.testing.assert_allclose(model.predict({"x": [8, 8], "g": ["a", "b"]}), expected, atol=0.1)


@pytest.mark.parametrize("x", [[5.0], [5.0] * 30, np.linspace(5, 5.001, 30)])
def test_a_level_that_hardly_varies_gets_a_warning_and_its_height(x):
    y = 7 + 0.3 * np.random.default_rng(0).standard_normal(len(x))
    level = pl.DataFrame({"x": x, "g": "c", "y": y})
    with pytest.warns(GpaWarning, match="hardly vary in x where g=c"):
        model = gpasql.additive(pl.concat([two_ranges(), level]), "x", "y", by="g")
    assert model.predict(level).mean() == pytest.approx(y.mean())
    assert model.coefficients["se"][-1] == pytest.approx(0.3 / len(x) ** 0.5, rel=0.25)


def test_small_levels_that_do_not_overlap_have_a_p_value():
    rng, g = np.random.default_rng(0), np.repeat([0, 1, 2], 50)
    x = np.round(rng.normal(1.5 + 2 * g, 0.2 + 0.2 * g), 1)
    frame = pl.DataFrame({"x": x, "g": g, "y": 0.3 * x + rng.normal(0, 0.15, 150)})
    p = gpasql.additive(frame, "x", "y", by="g").tests["p"][0]
    assert p < 1e-6


def test_a_note_says_that_the_reference_has_too_few_clusters():
    rng, school = np.random.default_rng(0), np.arange(3000) % 100
    area = np.select([school < 2, school < 70], ["a", "b"], "c")
    frame = pl.DataFrame({"area": area, "school": school, "y": rng.standard_normal(3000)})
    model = gpasql.additive(frame, "area", "y", cluster="school")
    assert model.coefficients["se"][1:].is_null().all()
    assert "their reference, a, lies in under 10 clusters" in model.summary()
    assert "with reference, such as b." in model.summary()
    again = gpasql.additive(frame, "area", "y", cluster="school", reference={"area": "b"})
    peer = smf.ols("y ~ C(area, Treatment('b'))", frame.to_pandas()).fit(
        cov_type="cluster", cov_kwds={"groups": school}
    )
    assert again.coefficients["se"][1:].to_list() == [
        None,
        pytest.approx(peer.bse.iloc[2], rel=0.1),
    ]


def test_a_level_with_a_low_mean_is_neither_pulled_up_nor_given_the_noise_of_the_rest():
    g = np.repeat(["large", "small"], [300, 15])
    y = np.random.default_rng(0).gamma(2, np.where(g == "large", 500, 0.05))
    band = gpasql.additive(pl.DataFrame({"g": g, "y": y}), "g", "y", link="log").interval(
        {"g": ["small"]}
    )
    assert band["estimate"][0] == pytest.approx(y[300:].mean(), rel=0.02)
    of_mean = 0.1 / (2 * 15) ** 0.5
    assert of_mean / 2 < band["se"][0] < 2 * of_mean


def test_a_level_that_is_too_small_to_expect_an_event_still_has_the_exact_limit():
    number = np.arange(20_000)
    frame = pl.DataFrame({"g": number < 100, "y": number >= 19_998})
    upper = gpasql.additive(frame, "g", "y", link="logit").interval({"g": [True]})["upper"][0]
    assert upper == pytest.approx(1 - 0.025 ** (1 / 100), rel=0.05)


def test_a_few_surprises_among_near_certain_events_do_not_blow_up_the_band():
    rng = np.random.default_rng(0)
    x = np.round(rng.lognormal(2.5, 1.2, 40_000)) - 15
    y = rng.random(len(x)) < special.expit(0.11 * x - 2.3)
    y[np.argsort(np.abs(x - 130))[:2]] = False
    model = gpasql.additive(pl.DataFrame({"x": x, "y": y}), "x", "y", link="logit")
    band = model.interval({"x": np.arange(-12, 10, 0.25)})
    assert (band["upper"] - band["lower"]).max() < 0.05


def test_a_curve_does_not_follow_a_few_clusters_and_call_that_an_effect():
    found, cluster = [], np.repeat(np.arange(30), 20)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x, shared = rng.standard_normal((2, 30))[:, cluster]
        frame = pl.DataFrame({"c": cluster, "x": x, "y": shared + rng.standard_normal(600)})
        found.append(gpasql.additive(frame, "x", "y", cluster="c").to_dict()["terms"][0]["edf"])
    assert np.mean(found) < 2.5
