"""Values of x that keep their own means."""

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from helpers.samples import auto, bump, curve, split, with_mass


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


def test_own_levels_reach_every_predictor_the_summary_and_the_plot(here):
    frame = pl.concat([with_mass(3000, 0.3).with_columns(g=pl.lit("a")), curve().filter(g="b")])
    gpasql.fit(frame, "x", "y", bandwidth="auto", by="g").save("model.parquet")
    model = gpasql.load("model.parquet")
    assert "the rows at x = 0.3 keep their own mean\n" in model.summary()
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
