"""Additive models, against dense row-level solves and statsmodels."""

import duckdb
import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm
from distributed import Client
from sklearn.model_selection import cross_val_score

import gpasql
from gpasql import SQL, GpaError, GpaWarning
from gpasql._additive.solving import newton, reml
from gpasql.sklearn import AdditiveRegressor
from helpers.additive_rows import FAMILIES, INVERSES, fit, rows, sample_only
from helpers.samples import split


@pytest.mark.parametrize("link", FAMILIES)
def test_at_fixed_smoothness_it_is_a_naive_penalised_solve(link, monkeypatch):
    monkeypatch.setattr(reml, "best_smoothness", lambda *_: np.array([300.0, 3000.0]))
    monkeypatch.setattr(reml, "_MOST_AVERAGED", -1)  # no smoothness is chosen
    monkeypatch.setattr(newton, "_CLOSE", 1e-5)
    frame = rows(link)
    model, (y, w) = fit(frame, link, weights="w"), frame["y", "w"].to_numpy().T
    hats = [np.maximum(0, 1 - np.abs(frame[[n]].to_numpy() * 32 - np.arange(33))) for n in "ab"]
    x = np.column_stack([*hats, frame["g"] == "2", frame["g"] == "10", frame["z"] - 50])
    bends = np.diff(np.eye(33), 2, axis=0)
    penalty = np.zeros((69, 69))
    penalty[:66, :66] = np.kron(np.diag([300, 3000]), bends.T @ bends)
    size, theta = frame["t"].to_numpy() if link == "log" else 1, np.zeros(69)
    for _ in range(25):
        mean = INVERSES[link](x @ theta) * size
        slope = w * {"identity": 1, "logit": mean * (1 - mean), "log": mean}[link]
        inverse = np.linalg.pinv(x.T * slope @ x + penalty, 1e-11)
        theta += inverse @ (x.T @ (w * (y - mean)) - penalty @ theta)
    # Under a link, the weak prior against separation moves the fit by about this much.
    tolerance = 1e-9 if link == "identity" else 1e-3
    np.testing.assert_allclose(model.predict(frame) * size, mean, rtol=tolerance, atol=tolerance)

    squares = (w * (y - mean)) ** 2
    covariance = inverse @ (x.T * squares @ x + squares.sum() / slope.sum() * penalty / 4) @ inverse
    se = np.sqrt(((x @ covariance) * x).sum(axis=1)) * slope / w / size
    np.testing.assert_allclose(model.interval(frame)["se"], se, rtol=0.05)


@pytest.mark.parametrize("link", FAMILIES)
@pytest.mark.parametrize("cluster", [None, "user"])
def test_with_no_curves_it_is_a_glm_with_robust_errors(link, cluster):
    frame = rows(link)
    found = fit(frame, link, x=["g"], cluster=cluster).coefficients
    assert found["term"].to_list() == ["(intercept)", "g=2", "g=10", "z"]
    x = sm.add_constant(np.column_stack([frame["g"] == "2", frame["g"] == "10", frame["z"]]))
    exposure = frame["t"].to_numpy() if link == "log" else None
    # Clusters whose hashes share a fold count as one.
    folds = duckdb.sql("SELECT hash(user) & 1023 FROM frame").pl()[:, 0].cast(int).to_numpy()
    errors = (
        {"cov_type": "cluster", "cov_kwds": {"groups": folds}} if cluster else {"cov_type": "HC0"}
    )
    peer = sm.GLM(frame["y"].to_numpy(), x, FAMILIES[link](), exposure=exposure).fit(**errors)
    assert (np.abs(found["estimate"] - peer.params) < 0.02 * peer.bse).all()
    np.testing.assert_allclose(found["se"], peer.bse, rtol=0.01)


def test_products_may_be_taken_a_few_rows_at_a_time(monkeypatch):
    frame = rows(n=5000)
    whole = fit(frame).interval(frame[:99])
    monkeypatch.setattr("gpasql._additive.scans.scan_rows.REDUCED_ROWS", 999)
    np.testing.assert_allclose(fit(frame).interval(frame[:99]), whole, rtol=1e-6, atol=1e-8)


def test_terms_are_centred_models_and_one_with_no_effect_is_flat():
    frame = rows(n=20_000).with_columns(pl.col("w") ** 8)
    model = fit(frame, x=["a", "g", "b", "w"])
    truth = np.sin(6 * frame["a"].to_numpy())
    band = model.terms["a"].interval(frame["a"], simultaneous=True)
    assert band["estimate"].mean() == pytest.approx(0, abs=1e-9)
    assert pl.Series(truth - truth.mean()).is_between(band["lower"], band["upper"]).all()
    facts = {term["term"]: term for term in model.to_dict()["terms"]}
    assert facts["a"]["sd"] == pytest.approx(truth.std(), rel=0.03)
    assert (facts["w"]["sd"] < 0.02, facts["w"]["edf"] < 3, facts["a"]["edf"] > 6) == (True,) * 3
    assert "additive" in model.terms["w"].summary()


def test_clusters_widen_the_bands_and_calm_a_trend():
    rng, day = np.random.default_rng(0), np.arange(20_000) // 100
    frame = pl.DataFrame(
        {"day": day, "y": rng.standard_normal(200)[day] + rng.standard_normal(20_000)}
    )
    plain, clustered = (gpasql.additive(frame, "day", "y", cluster=c) for c in (None, "day"))
    assert clustered.to_dict()["terms"][0]["edf"] < 6 < 20 < plain.to_dict()["terms"][0]["edf"]
    band = clustered.interval(frame)
    assert ((band["lower"] < 0) & (band["upper"] > 0)).mean() > 0.9


@pytest.mark.parametrize(
    ("link", "outside"), [("identity", "null"), ("logit", "nearest"), ("log", "zero")]
)
def test_all_predictors_agree_before_and_after_saving(link, outside, here, shell):
    frame = rows(link).with_columns(
        a=(pl.col("a") * 86400e6 + pl.col("user") * 86400e6).cast(pl.Int64).cast(pl.Datetime("us")),
        b=(pl.col("b") * 8).exp(),
        flag=pl.col("user") < 9,
    )
    made = fit(frame, link, x=["a", "g", "b", "flag"], period={"a": "1d"}, outside=outside)
    made.save("model.parquet")
    model, number = gpasql.load("model.parquet"), pl.int_range(pl.len())
    points = frame[:50].with_columns(
        a=pl.col("a") + pl.duration(days=9999),
        g=pl.when(number != 1).then("g").otherwise(pl.lit("unseen")),
        z=pl.when(number != 2).then("z"),
        b=pl.when(number != 3).then("b").otherwise(1e9),
    )
    expected = made.interval(points)
    assert model.interval(points).equals(expected)
    assert model.summary() == made.summary()
    assert (
        expected["estimate"].is_null().arg_true().to_list() == [1, 2, 3][: 2 + (outside == "null")]
    )
    np.testing.assert_allclose(expected["estimate"][4:], made.predict(frame[4:50]), rtol=1e-9)
    columns = pl.struct("a", "g", "b", "flag", "z")
    found = [points.select(columns.gpa.predict(model), columns.gpa.se(model))]
    query = (
        "SELECT gpa_predict(a, g, b, flag, z), gpa_predict_se(a, g, b, flag, z) FROM 'p.parquet'"
    )
    points.write_parquet("p.parquet")
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            found.append(con.sql(query).pl())
    found.append(pl.read_csv(shell(model.to_sql() + query)))
    gpasql.predict(model, "p.parquet", "out.parquet", level=0.95)
    found.append(pl.read_parquet("out.parquet")["prediction", "se"])
    for own in found:
        np.testing.assert_allclose(own, expected[:, :2], rtol=1e-12, atol=1e-13)


def test_the_commands(run, here):
    frame = rows("log").with_columns(g="no. " + pl.col("g"))
    frame.write_csv("rows.csv")
    terms = ["--x", "a", "--x", "g", "--x-sql", "b * 2", "--linear", "z", "--period", "a=1"]
    link = ["--y", "y", "--link", "log", "--exposure", "t"]
    printed = run(
        "additive", "rows.csv", *terms, *link, "-o", "m.parquet", "--plot", "m.png"
    ).stdout
    assert printed == run("info", "m.parquet").stdout
    model = gpasql.load("m.parquet")
    predicted = run("predict", "m.parquet", "--at", "0.3,no. 10,1,50").stdout.split(",")[-1]
    queried = run("sql", "m.parquet", "SELECT gpa_predict(0.3, 'no. 10', 1, 50)").stdout.split()[-1]
    assert float(predicted) == float(queried) == pytest.approx(np.exp(np.sin(1.8) + 0.25), rel=0.2)
    run("evaluate", "m.parquet", "rows.csv", fails="Give it again")
    scores = gpasql.evaluate(model, frame, x=SQL("b * 2"))
    assert (scores["rows"], abs(scores["bias"]) < 1e-3) == (4000, True)
    assert len(model.plot().axes) == 4
    run("plot", "m.parquet", "--cv", fails="one plot")


def test_a_dask_cluster_and_scikit_learn(here, monkeypatch):
    frame = rows()
    whole = fit(frame, cluster="user").interval(frame)
    sample_only(monkeypatch, 1000)
    options = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **options) as client:
        model = fit(split(frame, here / "rows", 3), client=client, cluster="user")
    band = model.interval(frame)
    assert ((band["estimate"] - whole["estimate"]).abs() < 0.2 * whole["se"]).all()
    np.testing.assert_allclose(band["se"], whole["se"], rtol=0.05)
    x = frame.select("a", "b", "z", one=1).to_numpy()
    assert cross_val_score(AdditiveRegressor(), x, frame["eta"].to_numpy(), cv=2).min() > 0.8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": ["a", "a"]}, "twice"),
        ({"x": "a", "linear": "a"}, "twice"),
        ({"x": ["a", SQL("3 * a + 1")]}, "is collinear with 'a'"),
        ({"x": ["g", SQL("(g = '2')::INT")]}, "is collinear with 'g'"),
        ({"x": ["a", SQL("1")]}, "constant"),
        ({"x": ["a", SQL("'one'")]}, "constant"),
        ({"x": "a", "link": "logit"}, "from 0 to 1"),
        ({"x": "a", "link": "log"}, "never negative"),
        ({"x": "a", "y": SQL("0"), "link": "log"}, "always 0"),
        ({"x": "a", "exposure": "t"}, "applies to link='log'"),
        ({"x": "a", "y": "t", "link": "log", "exposure": "eta"}, "exposure eta is negative"),
        ({"x": "a", "weights": "eta"}, "weight eta is negative"),
        ({"x": "a", "linear": "g"}, "Move it to x"),
        ({"x": "a", "period": {"b": 1}}, "x has only a"),
        ({"x": "a", "where": "a > 2"}, "no usable row"),
        ({"x": [SQL(f"a + {k} * b") for k in range(21)]}, "21 curves; the limit is 20"),
        ({"x": SQL("z::VARCHAR")}, "4,000 levels.*500"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(GpaError, match=message):
        gpasql.additive(rows(), **{"y": "y", **options})


def test_separation_nested_factors_and_no_convergence(monkeypatch):
    frame = rows("logit")
    with pytest.warns(GpaWarning, match="Separation.*g=10"):
        model = fit(frame.with_columns(pl.col("y") * (pl.col("g") != "10")), "logit")
    assert model.predict(frame.filter(g="10")).max() < 0.01
    with pytest.warns(GpaWarning, match="Separation"):
        gpasql.additive(frame, ["a", "b"], SQL("a > 0.5"), link="logit")
    with pytest.warns(GpaWarning, match="follow from other factors"):
        nested = fit(frame, x=["g", SQL("g = '2'")])
    assert nested.coefficients["estimate"].null_count() == 1
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    monkeypatch.setattr(newton, "_MOST_PASSES", 1)
    with pytest.raises(GpaError, match="did not converge"):
        gpasql.additive(frame, "a", SQL("a > 0.5"), link="logit")


def test_exact_data_a_sentinel_and_a_large_offset():
    x = np.append(np.linspace(0, 1, 999), 99_999)
    frame = pl.DataFrame({"x": x, "y": 1e9 + np.sin(6 * np.minimum(x, 1)), "flat": 3.0})
    np.testing.assert_allclose(gpasql.additive(frame, "x", "y").predict(x), frame["y"], 0, 0.1)
    np.testing.assert_allclose(gpasql.additive(frame, "x", "flat").predict(x), 3)


DESIGNS = {
    "two clumps": (lambda rng, n: rng.random(n) + 20 * rng.integers(2, size=n), lambda x: x % 20),
    "a sentinel": (
        lambda rng, n: np.where(rng.random(n) < 0.03, -9999, rng.random(n)),
        lambda x: np.maximum(x, 0),
    ),
    "long tails": (lambda rng, n: rng.standard_cauchy(n), lambda x: np.arctan(x) / np.pi),
    "doses": (lambda rng, n: rng.choice([0, 1, 2, 4, 8, 16, 33.0], n), lambda x: x / (4 + x)),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_precise_curve_lies_within_its_band_wherever_the_rows_are(design):
    (draw, scale), hits = DESIGNS[design], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = draw(rng, 20_000)
        truth = np.sin(8 * scale(x))
        frame = pl.DataFrame({"x": x, "y": truth + 0.02 * rng.standard_normal(len(x))})
        estimate, _, lower, upper = gpasql.additive(frame, "x", "y").interval(frame).to_numpy().T
        # Nine straight pieces, as each clump gets, miss this wave by 0.021.
        assert np.sqrt(np.mean((estimate - truth) ** 2)) < 0.03
        hits.append((lower <= truth) & (truth <= upper))
    assert np.mean(hits) > 0.85


def test_a_warning_if_clumps_are_too_far_apart_to_follow():
    with pytest.warns(GpaWarning, match="gaps so wide"):
        gpasql.additive(rows(), SQL("a + 1e5 * (user % 3)"), "y")


def test_a_gap_does_not_set_the_scale_of_the_plot():
    model = gpasql.additive(rows(), SQL("a + 20 * (user % 2)"), "y")
    assert max(map(abs, model.plot().axes[0].get_ylim())) < 3
