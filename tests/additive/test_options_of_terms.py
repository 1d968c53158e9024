"""`by`, `df`, `factors`, `reference` and `outside="linear"`."""

import json
import pickle

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

import gpasql
from gpasql import GpaError
from helpers.additive_rows import fit, rows
from helpers.samples import FLIGHTS, curve


def two_shapes(n=6000, seed=0):
    rng = np.random.default_rng(seed)
    x, is_open = rng.random(n), rng.random(n) < 0.7
    truth = np.where(is_open, np.sin(14 * x), 2 + x)
    y = truth + 0.3 * rng.standard_normal(n)
    return pl.DataFrame({"x": x, "open": is_open, "y": y, "truth": truth})


def test_each_level_gets_its_own_curve_and_smoothness():
    frame = two_shapes()
    model = gpasql.additive(frame, "x", "y", by="open")
    for is_open in (False, True):
        level = frame.filter(open=is_open)
        alone = gpasql.additive(level, "x", "y", outside="nearest").interval(level)
        together = model.interval(level)
        assert (together["estimate"] - alone["estimate"]).abs().mean() < 0.15 * alone["se"].mean()
        assert together["se"].mean() == pytest.approx(alone["se"].mean(), rel=0.15)
    edf = {
        words[0]: float(words[1])
        for words in map(str.split, model.summary().splitlines())
        if words and words[0] in ("open=false", "open=true")
        if len(words) == 3
    }
    assert edf["open=false"] < 3 < 10 < edf["open=true"]
    assert model.to_dict()["by"] == {"x": "open"}


def test_a_difference_allows_for_what_the_curves_share():
    """Every day has a shock that both levels feel."""
    rng, day = np.random.default_rng(0), np.arange(12_000) // 100
    level = rng.choice(["a", "b"], len(day))
    y = 2 * rng.standard_normal(120)[day] + rng.standard_normal(len(day))
    frame = pl.DataFrame({"day": day, "level": level, "y": y})
    model = gpasql.additive(frame, "day", "y", by="level", cluster="day", df={"day": 1})
    term, at = model.terms["day"], [0, 30, 119]
    gap = term.compare("a", "b").interval(at)
    assert (gap["se"] < 0.3 * term.interval(at, by="a")["se"]).all()
    np.testing.assert_allclose(gap["estimate"], term.predict(at, "a") - term.predict(at, "b"))
    peer = smf.ols("y ~ day * level", frame.to_pandas()).fit(
        cov_type="cluster", cov_kwds={"groups": day}
    )
    assert gap["se"][0] == pytest.approx(59.5 * peer.bse["day:level[T.b]"], rel=0.25)


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
@pytest.mark.parametrize("df", [1, 3.5, 20])
def test_df_is_what_the_summary_shows(link, df):
    model = fit(rows(link), link, df={"a": df})
    (line,) = (line for line in model.summary().splitlines() if line.split()[:1] == ["a"])
    assert line.split()[1] == f"{df:.1f}"


def test_df_holds_when_the_last_step_is_long():
    """The flights are sampled, so the scan moves the fit, and with it the weights of the link."""
    week = gpasql.SQL("date_trunc('week', time_hour)")
    late, x = gpasql.SQL("arr_delay > 15"), ["dep_hour", "time_hour", "carrier"]
    model = gpasql.additive(FLIGHTS, x, late, link="logit", cluster=week, df={"dep_hour": 8})
    hour, _, carrier = (term["edf"] for term in model.to_dict()["terms"])
    assert (hour, carrier) == pytest.approx((8, 15), abs=0.04)


def test_one_degree_of_freedom_is_a_line():
    frame = rows()
    held = gpasql.additive(frame, ["b", "g"], "y", df={"b": 1})
    peer = smf.ols("y ~ b + g", frame.to_pandas()).fit()
    np.testing.assert_allclose(held.predict(frame), peer.fittedvalues, atol=5e-3)


def test_a_reference_moves_the_coefficients_and_not_the_predictions():
    frame = rows().with_columns(store=pl.col("user") % 3 + 16)
    first, chosen = (
        gpasql.additive(frame, "store", "y", linear="z", factors="store", reference=reference)
        for reference in (None, {"store": 17})
    )
    assert first.coefficients["term"].to_list() == ["(intercept)", "store=17", "store=18", "z"]
    assert chosen.coefficients["term"].to_list() == ["(intercept)", "store=16", "store=18", "z"]
    peer = smf.ols("y ~ C(store, Treatment(17)) + z", frame.to_pandas()).fit(cov_type="HC1")
    np.testing.assert_allclose(chosen.coefficients["estimate"], peer.params, rtol=1e-8)
    np.testing.assert_allclose(chosen.coefficients["se"], peer.bse, rtol=0.01)
    np.testing.assert_allclose(chosen.predict(frame), first.predict(frame), atol=1e-10)


def test_controls_take_factors_and_a_reference():
    frame = curve().with_columns(store=pl.int_range(pl.len()) % 3 + 16)
    options = {"controls": "store", "bandwidth": 0.1}
    as_text = gpasql.fit(frame.cast({"store": pl.String}), "x", "y", **options).coefficients
    model = gpasql.fit(frame, "x", "y", factors="store", reference={"store": 17}, **options)
    assert model.coefficients["term"].to_list() == ["store=16", "store=18"]
    seventeen, eighteen = as_text["estimate"]
    np.testing.assert_allclose(model.coefficients["estimate"], [-seventeen, eighteen - seventeen])


@pytest.mark.parametrize("make", ["additive", "auto", "cv"])
def test_a_line_goes_on_with_a_band_that_widens(make):
    frame, at = curve(8000, mean=lambda x: 3 * x, noise=0.2), np.array([-0.3, 1.0001, 1.1, 1.3])
    if make == "additive":
        model = gpasql.additive(frame, "x", "y", outside="linear")
    else:
        model = gpasql.fit(frame, "x", "y", bandwidth=make, degree=1, outside="linear")
    estimate, se, lower, upper = model.interval(at).to_numpy().T
    assert ((lower < 3 * at) & (3 * at < upper)).all()
    assert se[1] < se[2] < se[3] < 0.2
    slopes = np.diff(estimate[1:]) / np.diff(at[1:])
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-9)


def every_way(model, points, names, shell):
    """The estimate and the se from each predictor but NumPy."""
    columns = pl.struct(names) if len(names) > 1 else pl.col(names)
    yield points.select(columns.gpa.predict(model), columns.gpa.se(model))
    points.write_parquet("p.parquet")
    listed = ", ".join(names)
    query = f"SELECT gpa_predict({listed}), gpa_predict_se({listed}) FROM 'p.parquet'"
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            yield con.sql(query).pl()
    yield pl.read_csv(shell(model.to_sql() + query))
    gpasql.predict(model, "p.parquet", "out.parquet", level=0.95)
    yield pl.read_parquet("out.parquet")["prediction", "se"]


@pytest.mark.parametrize("link", ["identity", "logit", "log"])
def test_all_predictors_agree_with_every_option(link, shell):
    frame = rows(link).with_columns(store=pl.col("user") % 3 + 16, b=(4 * pl.col("b")).exp())
    made = fit(
        frame,
        link,
        x=["a", "g", "b", "store"],
        by={"a": "g", "b": "store"},
        df={"b": 3},
        factors="store",
        reference={"store": 17, "g": "10"},
        outside="linear",
    )
    made.save("model.parquet")
    points = pl.concat(
        [frame[:30], frame[:30].with_columns(a=pl.col("a") * 3 - 1, b=pl.col("b") * 2)]
    )
    expected = made.interval(points)
    assert expected["estimate"].null_count() == 0
    for model in (gpasql.load("model.parquet"), pickle.loads(pickle.dumps(made))):
        assert model.interval(points).equals(expected)
        assert (model.summary(), model.to_dict()) == (made.summary(), made.to_dict())
    for found in every_way(model, points, ["a", "g", "b", "store", "z"], shell):
        np.testing.assert_allclose(found, expected[:, :2], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("bandwidth", ["auto", 0.5])
def test_all_predictors_carry_one_curve_alike(bandwidth, shell):
    x = np.random.default_rng(0).lognormal(0, 1, 3000)
    made = gpasql.fit(curve(x=x, mean=np.log), "x", "y", bandwidth=bandwidth, outside="linear")
    made.save("model.parquet")
    points = pl.DataFrame({"x": [-3.0, 0.0, 1.0, 500.0]})
    expected = made.interval(points)
    assert expected["estimate"].null_count() == 0
    for found in every_way(gpasql.load("model.parquet"), points, ["x"], shell):
        np.testing.assert_allclose(found, expected[:, :2], rtol=1e-12, atol=1e-13)


def test_the_flags_and_the_reasons_for_nulls(run):
    frame = rows().with_columns(store=pl.col("user") % 3 + 16)
    frame.write_csv("rows.csv")
    terms = ["--x", "a", "--x", "b", "--x", "store", "--factor", "store", "--y", "y"]
    wishes = ["--by", "a=store", "--df", "b=2", "--reference", "store=18", "-o", "m.parquet"]
    facts = json.loads(run("additive", "rows.csv", *terms, *wishes, "--json").stdout)
    assert (facts["by"], round(facts["terms"][1]["edf"], 1)) == ({"a": "store"}, 2)
    assert [each["term"] for each in facts["coefficients"][1:]] == ["store=16", "store=17"]
    assert run("predict", "m.parquet", "rows.csv").stderr == ""

    number = pl.int_range(pl.len())
    frame[:20].with_columns(
        a=pl.col("a") + 2 * (number < 3), store=pl.col("store") + 9 * (number == 19)
    ).write_csv("new.csv")
    said = " ".join(run("predict", "m.parquet", "new.csv").stderr.split())
    assert "4 of 20" in said
    assert "--outside linear" in said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"df": {"g": 3}}, "holds levels"),
        ({"df": {"a": 0.5}}, "from 1"),
        ({"df": {"a": 90}}, "too few distinct values"),
        ({"df": {"t": 3}}, "x has only"),
        ({"by": {"g": "user"}}, "holds levels"),
        ({"by": "user", "x": ["a", "b"]}, "one for each level"),
        ({"by": "g", "x": ["g"]}, "no number"),
        ({"factors": "t"}, "x has only"),
        ({"reference": {"g": "7"}}, "7"),
        ({"reference": {"a": 0}}, "reference"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(GpaError, match=message):
        fit(rows(), **options)
