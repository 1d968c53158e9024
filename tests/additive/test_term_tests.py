"""p-values, intervals and deviance, against statsmodels and SciPy."""

import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from sklearn.metrics import log_loss, mean_poisson_deviance

import gpasql
from gpasql._smooth.f_distribution import f_tail
from helpers.additive_rows import FAMILIES, fit, rows


@pytest.mark.parametrize("df", [(1, 1), (1, 40), (2.7, 13.2), (12, 5000), (400, 1e9)])
def test_the_tail_of_f(df):
    for p in (0.99, 0.5, 0.05, 1e-6):
        assert f_tail(stats.f.isf(p, *df), *df) == pytest.approx(p, rel=1e-4)


def glm(frame, link, formula):
    exposure = frame["t"].to_numpy() if link == "log" else None
    model = smf.glm(formula, frame.to_pandas(), family=FAMILIES[link](), exposure=exposure)
    return model.fit(cov_type="HC0")


@pytest.mark.parametrize("link", FAMILIES)
def test_with_no_curves_they_are_walds_tests_and_the_glms_deviance(link):
    frame = rows(link).with_columns(idle=(pl.col("user") % 4).cast(pl.String))
    model, peer = fit(frame, link, x=["g", "idle"]), glm(frame, link, "y ~ g + idle + z")
    theirs = peer.wald_test_terms(scalar=True).table.loc[["g", "idle", "z"]]
    assert model.tests.columns == ["term", "df", "statistic", "p"]
    np.testing.assert_allclose(model.tests["df"], theirs["df_constraint"])
    np.testing.assert_allclose(
        model.tests["statistic"] * model.tests["df"], theirs["statistic"], 0.02
    )
    assert model.tests["p"][1] == pytest.approx(theirs["pvalue"]["idle"], abs=0.01)
    explained = 1 - peer.deviance / glm(frame, link, "y ~ 1").deviance
    assert model.to_dict()["deviance_explained"] == pytest.approx(explained, rel=1e-3)

    (line,) = (line for line in model.summary().splitlines() if " to " in line and " z " in line)
    ends = peer.conf_int().loc["z"].to_numpy()
    shown = [float(word) for word in line.split()[-3::2]]
    np.testing.assert_allclose(shown, ends if link == "identity" else np.exp(ends), rtol=2e-3)


def test_a_curve_with_no_effect_has_even_p_values_and_a_wave_is_found():
    idle, wave = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        a, b = rng.random((2, 500))
        y = 0.5 * np.cos(4 * np.pi * a) + (0.3 + b) * rng.standard_normal(500)
        p = gpasql.additive(pl.DataFrame({"a": a, "b": b, "y": y}), ["a", "b"], "y").tests["p"]
        wave.append(p[0])
        idle.append(p[1])
    assert max(wave) < 1e-3
    assert stats.kstest(idle, "uniform").pvalue > 0.05


def test_more_levels_than_clusters_cannot_be_tested():
    frame = rows().with_columns(many=(pl.int_range(pl.len()) % 60).cast(pl.String))
    tests = fit(frame, x=["a", "many"], cluster="user").tests
    assert tests["p"].is_null().to_list() == [False, True, False]


def test_evaluate_gives_the_links_own_loss():
    frame = rows("logit")
    model = fit(frame, "logit")
    expected = log_loss(frame["y"], model.predict(frame))
    assert gpasql.evaluate(model, frame)["log_loss"] == pytest.approx(expected, rel=1e-9)
    frame = rows("log")
    model = fit(frame, "log")
    expected = mean_poisson_deviance(frame["y"], model.predict(frame) * frame["t"].to_numpy())
    assert gpasql.evaluate(model, frame)["poisson_deviance"] == pytest.approx(expected, rel=1e-9)
