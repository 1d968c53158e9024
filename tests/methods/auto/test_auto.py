"""`bandwidth="auto"`: a smooth curve over all rows, whatever x is like."""

import json
from datetime import timedelta

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

import gpasql
from gpasql.sklearn import GPARegressor
from helpers import reference_auto
from helpers.runs import fitted_runs
from helpers.samples import (
    FLIGHTS,
    ROOT,
    arrays,
    assert_close_curves,
    bump,
    curve,
    doppler,
    ripple,
    rmse,
    split,
    surface,
    wave,
)

INSIDE = np.linspace(0.005, 0.995, 500)


def auto(source, x="x", **options):
    return gpasql.fit(source, x, "y", bandwidth="auto", **options)


def draw(law, rows, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "even": lambda: rng.random(rows),
        "log-normal": lambda: rng.lognormal(0, 2, rows),
        "cauchy": lambda: rng.standard_cauchy(rows),
        "counts": lambda: np.floor(rng.lognormal(2, 1.5, rows)),
        "mostly zero": lambda: rng.exponential(size=rows) * (rng.random(rows) < 0.1),
        "far from zero": lambda: 1e9 + rng.normal(size=rows),
    }[law]()


LAWS = ["even", "log-normal", "cauchy", "counts", "mostly zero", "far from zero"]


def gentle(x):
    return np.arcsinh(x - np.median(x))


# A positive y is fitted twice, and the first fit's rounding to cells carries into the second.
@pytest.mark.parametrize(("y", "most"), [("y", 0.1), ("positive", 0.2)])
def test_against_a_row_level_version(y, most):
    frame = curve(300, noise=0.5).with_columns(positive=(pl.col("y") / 2).exp())
    at = np.linspace(0.02, 0.98, 49)
    estimate, se, _, _ = gpasql.fit(frame, "x", y, bandwidth="auto").interval(at).to_numpy().T
    expected, expected_se = reference_auto.estimate(*arrays(frame, "x", y), at)
    assert (np.abs(estimate - expected) < most * se).all()
    np.testing.assert_allclose(se, expected_se, rtol=0.06)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("rows", [300, 60_000])
def test_every_row_gets_a_smooth_estimate(law, rows):
    frame = curve(x=draw(law, rows), mean=gentle, noise=0.5)
    model, x = auto(frame), frame["x"].sort().to_numpy()
    predicted = model.predict(x)
    assert np.isfinite(predicted).all()
    assert np.isfinite(model.predict(np.linspace(*np.quantile(x, [0.001, 0.999]), 2000))).all()
    # A window holds five values or more, and among counts this mean turns within fewer.
    bias = 0.025 if law == "counts" else 0
    assert np.sqrt(np.mean((predicted - gentle(x)) ** 2)) < 3 / np.sqrt(rows) + bias
    assert np.abs(np.diff(predicted)).sum() < 1.25 * np.ptp(gentle(x))


@pytest.mark.parametrize("law", LAWS)
def test_splits_and_orders_do_not_matter(tmp_path, law):
    frame = curve(x=draw(law, 80_000), mean=gentle)
    expected = auto(frame)
    for i, (rows, parts) in enumerate(
        [(frame, 7), (frame.sort("x"), 20), (frame.sort("x", descending=True), 1)]
    ):
        assert_close_curves(auto(split(rows, tmp_path / str(i), parts)), expected, frame["x"])


def test_accuracy():
    assert np.mean([rmse(auto(curve(50_000, s)), bump, INSIDE) for s in range(6)]) < 0.0206
    assert (
        rmse(auto(curve(100_000, mean=doppler)), doppler, np.linspace(0.001, 0.999, 9999)) < 0.055
    )


@pytest.mark.parametrize("rows", [2000, 60_000])
@pytest.mark.parametrize(
    ("sentinels", "count"), [([-9999], 1), ([-9999], 500), ([-9999, -999, 1e30], 40)]
)
def test_a_sentinel_does_not_bend_the_bulk(tmp_path, rows, sentinels, count):
    clean = curve(rows)
    marked = curve(x=np.repeat(sentinels, count), mean=lambda x: 0 * x + 50)
    model = auto(split(pl.concat([clean, marked]), tmp_path, 2))
    assert_close_curves(model, auto(clean), INSIDE, most=0.5)
    assert model.predict(sentinels) == pytest.approx(50, abs=3)
    assert np.isnan(model.predict([-5000, -3])).all()


@pytest.mark.parametrize(("shift", "gap"), [(9, 5), (1.5, 1.25)])
def test_a_wide_empty_stretch_stays_a_gap(shift, gap):
    x = draw("even", 4000) + np.arange(4000) % 2 * shift
    model = auto(curve(x=x, mean=np.sin))
    assert np.isnan(model.predict([0.5, gap, shift + 0.5])).tolist() == [False, True, False]
    assert model.interval([gap])["se"].is_null().all()


@pytest.mark.parametrize("levels", [[0, 1], [0, 1, 3, 10, 30, 100], range(24)])
def test_levels_keep_their_means(levels):
    frame = curve(x=np.repeat(levels, 2000), mean=lambda x: 3 * np.sin(5 * x), noise=0.2)
    model, means = auto(frame), frame.group_by("x").agg(pl.col("y").mean())
    np.testing.assert_allclose(model.predict(means["x"]), means["y"], atol=0.02)
    assert model.grid["estimate"].null_count() == 0


def test_tied_rows_are_not_learnt_by_heart():
    x = np.repeat(np.arange(300) / 300, 200)
    effects = np.repeat(np.random.default_rng(0).normal(0, 0.5, 300), 200)
    model = auto(curve(x=x, mean=lambda x: x + effects))
    assert np.abs(np.diff(model.predict(INSIDE))).sum() < 2


@pytest.mark.parametrize("rows", [2, 3, 4, 10, 30])
def test_few_rows(rows):
    for seed in range(8):
        frame = curve(rows, seed)
        assert np.abs(auto(frame).predict(frame["x"])).max() < 10


def test_a_line_through_two_rows_has_no_standard_error():
    band = auto(pl.DataFrame({"x": [1, 2], "y": [10, 20]})).interval([1, 1.5])
    assert band["estimate"].to_list() == pytest.approx([10, 15])
    assert band["se"].to_list() == [None, None]


def test_a_constant_and_a_line_are_reproduced():
    assert auto(curve().with_columns(y=0.1)).predict(INSIDE) == pytest.approx(0.1, abs=1e-12)
    assert auto(curve(mean=lambda x: 3 * x, noise=0)).predict(INSIDE) == pytest.approx(3 * INSIDE)


@pytest.mark.parametrize("rows", [3000, 90_000])
def test_each_group_is_fitted_as_if_alone(rows):
    frame = curve(rows).with_columns(x=pl.when(g="a").then((9 * pl.col("x")).exp()).otherwise("x"))
    model = auto(frame, by="g", weights="w")
    for own in frame.partition_by("g"):
        alone = auto(own, weights="w").interval(own["x"])
        assert (np.abs(model.predict(own) - alone["estimate"]) < 0.1 * alone["se"]).all()


def test_weights_move_the_curve_and_their_scale_does_not():
    frame = curve(20_000).with_columns(
        y=pl.col("y") + 4 * (pl.col("w") > 2), w=1 + 9 * (pl.col("w") > 2)
    )
    model, lift = auto(frame, weights="w"), 4 * np.average(frame["w"] > 1, weights=frame["w"])
    assert rmse(model, lambda x: bump(x) + lift, INSIDE) < 0.1
    assert_close_curves(auto(frame, weights=gpasql.SQL("w * 1e6")), model, INSIDE, most=1e-4)


@pytest.mark.parametrize("derivative", [1, 2])
def test_derivatives_on_a_warped_scale(derivative):
    frame = curve(x=np.random.default_rng(0).lognormal(size=100_000), mean=np.log, noise=0.02)
    at = np.array([0.3, 0.5, 1, 2, 4])
    band = auto(frame, derivative=derivative).interval(at)
    truth = 1 / at if derivative == 1 else -1 / at**2
    np.testing.assert_allclose(band["estimate"], truth, rtol=0.05 * derivative)
    assert (np.abs(band["estimate"] - truth) < 3 * band["se"]).all()


def test_dates():
    model = gpasql.fit(FLIGHTS, "time_hour", "arr_delay", bandwidth="auto", where="month = 6")
    assert isinstance(model.bandwidth, timedelta)
    assert model.grid["x"].dt.month().mode().item() == 6


@pytest.mark.parametrize("rows", [5000, 60_000])
def test_two_covariates_beat_one_bandwidth(tmp_path, rows):
    frame = surface(rows).with_columns(b=(6 * pl.col("b")).exp())
    at = np.random.default_rng(1).uniform(0.02, 0.98, (2000, 2))
    errors = [
        np.mean(
            (
                gpasql.fit(source, ["a", "b"], "y", bandwidth=h, outside="nearest").predict(
                    np.column_stack([at[:, 0], np.exp(6 * at[:, 1])])
                )
                - ripple(at)
            )
            ** 2
        )
        for source, h in ((split(frame, tmp_path, 2), "auto"), (frame, "cv"))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_a_surface_is_defined_at_its_rows_and_not_in_empty_corners():
    rng = np.random.default_rng(0)
    a, b, y = rng.random((3, 5000))
    clumped = pl.DataFrame({"a": rng.integers(4, size=5000) + 1e-3 * ndtri(a), "b": b, "y": y})
    assert np.isfinite(auto(clumped, ["a", "b"]).predict(clumped)).all()
    diagonal = auto(clumped.with_columns(a=b + a / 10), ["a", "b"])
    assert np.isnan(diagonal.predict([[0.55, 0.5], [0.1, 0.9]])).tolist() == [False, True]


def test_three_covariates_mean_cv():
    model = auto(surface(500, dims=3), ["a", "b", "c"])
    assert model.to_dict()["selector"] == "cv"
    assert 'bandwidth="auto" means "cv"' in model.summary()


@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian", "degree": 1}, {"weights": "w"}])
@pytest.mark.parametrize("law", ["even", "counts"])
def test_sketches(law, options):
    frame = curve(x=draw(law, 20_000), mean=gentle)
    total = sum(gpasql.sketch(part, "x", "y", **options) for part in frame.iter_slices(7000))
    assert_close_curves(
        total.fit(bandwidth="auto"), auto(frame, weights=options.get("weights")), frame["x"]
    )


@pytest.mark.parametrize("name", ["sketch", "sketch-groups"])
def test_a_version_1_sketch(name):
    sketch = gpasql.load(ROOT / "tests" / "saved" / "v1" / f"{name}.parquet")
    model, plain = sketch.fit(bandwidth="auto"), sketch.fit()
    assert model.rows == plain.rows
    assert model.to_dict()["error"] < 1.02 * plain.to_dict()["error"]
    saved = json.loads((ROOT / "tests" / "saved" / "v1" / f"{name}.json").read_text())
    band, truth = model.interval(saved["at"], saved["by"]), bump(np.array(saved["at"]))
    assert ((band["lower"] < truth) & (band["upper"] > truth) & (band["se"] < 0.5)).all()


def test_bounds_and_grid():
    frame = curve(5000)
    model = auto(frame, bounds=(0.2, 1.5), grid=130)
    np.testing.assert_allclose(model.grid["x"], np.linspace(0.2, 1.5, 131))
    assert_close_curves(model, auto(frame), model.grid["x"][:80])
    assert np.isnan(model.predict([0.1, 1.3])).all()
    with pytest.raises(gpasql.GpaError, match="no row within the bounds"):
        auto(frame, bounds=(5, 6))


def test_scikit_learn_and_the_shell(shell, here):
    frame = curve(x=draw("log-normal", 3000), mean=gentle)
    model = (
        GPARegressor(bandwidth="auto").fit(frame[["x"]].to_numpy(), frame["y"].to_numpy()).model_
    )
    assert "log-like" in model.summary()
    frame.write_parquet("rows.parquet")
    (here / "model.sql").write_text(model.to_sql())
    printed = shell(".read model.sql\nSELECT gpa_predict(x) FROM 'rows.parquet';")
    np.testing.assert_allclose(
        pl.read_csv(printed)[:, 0], model.predict(frame["x"]), rtol=1e-12, atol=1e-12
    )
    with duckdb.connect() as con:
        assert_close_curves(auto("rows.parquet", connection=con), model, frame["x"])


@pytest.mark.parametrize("mean", [bump, wave])
def test_bands_allow_for_bias(mean):
    at, inside, whole = np.linspace(0.01, 0.99, 99), [], []
    places = (draw("even", 4000, seed) for seed in range(60))
    frames = (curve(seed=k, x=x, mean=mean, noise=0.25 + 1.75 * x) for k, x in enumerate(places))
    for model in fitted_runs(frames, bandwidth="auto"):
        for hits, simultaneous in ((inside, False), (whole, True)):
            band = model.interval(at, simultaneous=simultaneous)
            hits.append(
                (band["lower"].to_numpy() <= mean(at)) & (mean(at) <= band["upper"].to_numpy())
            )
    assert 0.93 <= np.mean(inside) <= 0.98
    assert np.mean(inside, axis=0)[49] >= 0.88
    assert np.all(whole, axis=1).mean() >= 0.9


def test_a_poor_default_fit_suggests_auto(delay):
    assert 'The fit is jagged. Try bandwidth="auto".' in delay.summary()
    skewed = gpasql.fit(curve(x=draw("log-normal", 5000), mean=gentle), "x", "y").summary()
    assert "has gaps where rows are few and stops short of some rows" in skewed
    assert "auto" not in gpasql.fit(curve(50_000), "x", "y").summary()


def test_a_skewed_x_gets_a_readable_axis_and_its_data():
    frame = curve(x=draw("log-normal", 5000), mean=gentle).rename({"y": "<y>"})
    model = gpasql.fit(frame, "x", "<y>", bandwidth="auto")
    *_, axis, labels = model.summary().splitlines()
    assert axis.count("┬") >= 3
    assert len(labels.split()) == axis.count("┬") + 2
    assert "&lt;y&gt; ~ x" in model._repr_html_()
    top, bottom = model.plot().axes
    assert bottom.get_xscale() == "function"
    x, y = np.asarray(top.collections[-1].get_offsets()).T
    assert len(x) > 20
    assert np.median(np.abs(y - model.predict(x))) < 0.2
