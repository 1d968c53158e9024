"""Differences of groups, and controls at common values."""

import re

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import gpasql
from gpasql import GpaError
from gpasql._model.comparison import away_from_zero
from helpers import reference
from helpers.samples import ROOT, arrays, bump, curve, surface

AT = np.linspace(0.1, 0.9, 9)


def days(seed=0, rows=3000, shock=5.0):
    """Group a lies x above the others, and all share each day's shock."""
    frame, rng = curve(rows, seed), np.random.default_rng(seed)
    day = rng.integers(60, size=rows)
    y = pl.col("y") + pl.col("x") * (pl.col("g") == "a") + shock * rng.standard_normal(60)[day]
    return frame.with_columns(y=y, day=day)


def unequal(seed=0, rows=4000):
    """At equal controls a lies 1 above b, but b has the far larger z, and more of level 10."""
    frame, rng = curve(rows, seed).filter(pl.col("g") != "c"), np.random.default_rng(seed)
    is_a = (frame["g"] == "a").to_numpy()
    z = rng.standard_normal(len(is_a)) + 3 * ~is_a
    level = np.where(rng.random(len(z)) < 0.6 - 0.5 * is_a, "10", rng.choice(["1.5", "2"], len(z)))
    return frame.with_columns(y=pl.col("y") + is_a + z + 2 * (level == "10"), z=z, level=level)


def test_independent_groups_add_their_variances():
    model = gpasql.fit(curve(), "x", "y", by="g", bandwidth=0.1, bounds=(0, 1))
    a, b = (model.interval(AT, group) for group in "ab")
    found = model.compare("a", "b").interval(AT)
    np.testing.assert_allclose(found["estimate"], a["estimate"] - b["estimate"], atol=1e-12)
    np.testing.assert_allclose(found["se"], np.hypot(a["se"], b["se"]), rtol=1e-3)


def test_shared_clusters_match_a_row_level_sandwich(here):
    frame, h = days(), 0.15
    gpasql.fit(frame, "x", "y", by="g", bandwidth=h, degree=1, cluster="day").save("m.parquet")
    model, parts = gpasql.load("m.parquet"), []
    for group in "ab":
        x, y, day = arrays(frame.filter(g=group), "x", "y", "day")
        residuals = reference.residuals(x, y, h, degree=1)[0]
        shares = [reference.shares(x, at, h, degree=1) for at in AT]
        parts.append(
            [np.bincount(day, s * residuals) / np.sqrt(1 - np.bincount(day, s)) for s in shares]
        )
    naive = np.sqrt((np.subtract(*parts) ** 2).sum(axis=1))
    found = model.compare("a", "b").interval(AT)["se"]
    np.testing.assert_allclose(found, naive, rtol=0.04)
    assert (found < 0.8 * model.interval(AT, "a")["se"]).all()


@pytest.mark.parametrize("options", [{}, {"quantile": [0.25, 0.5]}, {"derivative": 1}])
@pytest.mark.parametrize("values", [0, 7])
def test_a_shared_shock_cancels(options, values):
    frame = days(rows=60_000)
    if values:
        frame = frame.with_columns((pl.col("x") * (values - 1)).round() / (values - 1))
    model = gpasql.fit(frame, "x", "y", by="g", bandwidth="auto", cluster="day", **options)
    tau = options.get("quantile", [None])[-1]
    found = model.compare("a", "b").interval(AT, tau)
    truth = 1 if "derivative" in options else AT
    assert ((found["estimate"] - truth).abs() < 3.5 * found["se"]).all()
    if "derivative" not in options:
        own = model.interval(AT, ("a", tau) if tau else "a")["se"]
        assert found["se"].mean() < 0.5 * own.mean()


@pytest.mark.parametrize("bandwidth", ["auto", 0.1])
def test_controls_are_held_at_common_values(bandwidth):
    frame = unequal()
    options = {"by": "g", "controls": ["z", "level"], "bandwidth": bandwidth}
    own = gpasql.fit(frame, "x", "y", **options)
    overall = gpasql.fit(frame, "x", "y", **options, controls_at="overall")
    assert (own.predict(AT, "a") < own.predict(AT, "b") - 2).all()
    assert "each group's own means" in own.summary()
    assert 'controls_at="overall"' in own.summary()
    assert 'controls_at="overall"' not in overall.summary()

    gap, same = (model.compare("a", "b").interval(AT) for model in (own, overall))
    np.testing.assert_allclose(gap[:, :2], same[:, :2], atol=0.02)
    shown = overall.predict(AT, "a") - overall.predict(AT, "b")
    np.testing.assert_allclose(same["estimate"], shown, atol=0.01)

    # Least squares in each group, on the true curve and the controls less their overall means.
    columns = np.column_stack([frame["z"], frame["level"] == "10", frame["level"] == "2"])
    design = sm.add_constant(columns - columns.mean(axis=0))
    x, y, g = arrays(frame, "x", "y", "g")
    a, b = (sm.OLS((y - bump(x))[g == k], design[g == k]).fit() for k in "ab")
    assert gap["estimate"].mean() == pytest.approx(a.params[0] - b.params[0], abs=0.05)
    added = overall.interval(AT, "a")["se"] ** 2 - own.interval(AT, "a")["se"] ** 2
    assert added.mean() == pytest.approx(a.bse[0] ** 2 - a.scale / a.nobs, rel=0.25)


def test_levels_are_listed_in_natural_order_and_the_reference_is_named():
    model = gpasql.fit(unequal(), "x", "y", controls="level")
    assert model.coefficients["term"].to_list() == ["level=2", "level=10"]
    assert "measured from level=1.5" in model.summary()
    assert model.to_dict()["references"] == ["level=1.5"]


def test_groups_that_share_no_level_cannot_be_held_equal():
    frame = unequal().with_columns(pl.col("level") + pl.col("g"))
    with pytest.raises(GpaError, match="no level that they all share"):
        gpasql.fit(frame, "x", "y", by="g", controls="level", controls_at="overall")
    with pytest.raises(GpaError, match="common values"):
        gpasql.fit(frame, "x", "y", by="g", controls="level").compare("a", "b")


@pytest.mark.parametrize("options", [{"bandwidth": "auto"}, {"degree": 1}])
@pytest.mark.parametrize("digits", [9, 2])
def test_groups_that_meet_give_the_jump(options, digits):
    x = np.random.default_rng(0).random(20_000).round(digits)
    frame = curve(x=x, mean=lambda x: 8 * x + 2 * (x >= 0.4), noise=0.3)
    model = gpasql.fit(frame, "x", "y", by=gpasql.SQL("x >= 0.4"), **options)
    jump = model.compare(True, False)
    estimate, se, *_ = jump.interval([0.4]).row(0)
    assert abs(estimate - 2) < 3 * se < 0.15
    assert "jump" in jump.summary()
    assert np.isnan(jump.predict([0.3, 0.5])).all()


def cutoff(x, y, **options):
    model = gpasql.fit(pl.DataFrame({"x": x, "y": y}), "x", "y", by=gpasql.SQL("x >= 0"), **options)
    return model.compare(True, False)


def test_a_jump_between_whole_numbers_is_at_the_first_of_the_upper_side():
    rng, hits = np.random.default_rng(0), 0
    x = np.arange(20_000) % 20 - 10
    kinked = (x >= 0) + 0.4 * np.maximum(x, 0) + rng.standard_normal(len(x)) / 2
    jump = cutoff(x, kinked, bandwidth="auto")
    assert jump.predict(0)[0] == pytest.approx(1, abs=0.06)
    assert re.search(r"jump .* at 0\n", jump.summary())
    for noise in rng.standard_normal((12, len(x))):
        band = cutoff(x, (x >= 0) + np.exp(x / 6) + noise / 2, bandwidth="auto").interval([0])
        hits += band["lower"][0] < 1 < band["upper"][0]
    assert hits >= 10


def test_a_wide_grid_does_not_move_the_cutoff():
    x = np.linspace(-100, 100, 2001)
    assert re.search(r"jump .* at 0\n", cutoff(x, np.sign(x), bandwidth=17.7, degree=1).summary())


def test_the_error_of_a_kink_is_of_the_size_of_its_noise():
    rng, kinks = np.random.default_rng(0), []
    for x in rng.uniform(-0.5, 0.5, (20, 5000)):
        y = 1.5 * np.maximum(x, 0) + 0.3 * rng.standard_normal(5000)
        kinks.append(cutoff(x, y, bandwidth="auto", derivative=1).grid["estimate", "se"].row(4))
    estimate, se = np.array(kinks).T
    assert (np.abs(estimate - 1.5) < 2 * se).mean() >= 0.95
    assert np.median(se) < 0.8


def test_a_summary_agrees_with_the_band_at_point_masses():
    frame = curve(x=np.arange(6000) % 20, mean=np.zeros_like).with_columns(
        y=pl.col("y") + ((pl.col("g") == "a") & (pl.col("x") != 7)) * 0.8
    )
    gap = gpasql.fit(frame, "x", "y", by="g", bandwidth="auto").compare("a", "b")
    (ranges,) = away_from_zero(gap._fitted)
    listed = [any(part.low <= x <= part.high for part in ranges) for x in range(20)]
    assert listed == (gap.interval(range(20), simultaneous=True)["lower"] > 0).to_list()
    assert not listed[7]


def test_a_difference_is_an_ordinary_model(here, run):
    gpasql.fit(days(shock=0, rows=30_000), "x", "y", by="g", bandwidth="auto").save("m.parquet")
    printed = run("compare", "m.parquet", "a", "b", "-o", "gap.parquet", "--plot", "gap.png").stdout
    assert "y in g a minus g b" in printed
    assert "above zero" in printed
    assert "below zero" not in printed
    assert "holds zero throughout" in run("compare", "m.parquet", "b", "c").stdout
    gap = gpasql.load("gap.parquet")
    assert gap.grid.equals(gpasql.load("m.parquet").compare("a", "b").grid)
    with duckdb.connect() as con:
        gap.register(con, kind="macro")
        assert con.sql("SELECT gpa_predict(0.7)").fetchall()[0][0] == gap.predict(0.7)[0]
    run("compare", "m.parquet", "a", "A", fails="Did you mean 'a'")
    run("compare", "m.parquet", "a", "a", fails="two different")
    run("compare", "gap.parquet", "a", "b", fails="no groups")
    with pytest.raises(GpaError, match="difference"):
        gpasql.evaluate(gap, curve())


def test_surfaces_and_groups_far_apart():
    model, at = gpasql.fit(surface(), ["a", "b"], "y", by="g", bandwidth=0.3), [[0.4, 0.6]]
    expected = model.predict(at, "a") - model.predict(at, "b")
    assert model.compare("a", "b").predict(at) == pytest.approx(expected, abs=0.02)
    apart = curve().with_columns(pl.col("x") + 5 * (pl.col("g") == "a"))
    with pytest.raises(GpaError, match="neither overlap"):
        gpasql.fit(apart, "x", "y", by="g").compare("a", "b")


def test_a_file_that_lacks_what_is_needed_says_so():
    for name in ("controls", "cluster"):
        with pytest.raises(GpaError, match="earlier gpasql"):
            gpasql.load(ROOT / f"tests/saved/v2/model-groups-{name}.parquet").compare("a", "b")
    plain = gpasql.load(ROOT / "tests/saved/v2/model-rate-groups.parquet")
    expected = plain.predict(AT, "a") - plain.predict(AT, "b")
    np.testing.assert_allclose(plain.compare("a", "b").predict(AT), expected, atol=0.005)
