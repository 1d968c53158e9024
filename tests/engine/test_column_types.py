"""Durations, times and odd columns are read without rounding, or left alone."""

from datetime import time, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import gpasql
from gpasql import GpaError
from helpers.samples import assert_same_model, curve, split

FRAME = curve(600)


@pytest.fixture(scope="module")
def expected():
    return gpasql.fit(FRAME, "x", "y")


def test_durations_have_one_unit(here, run):
    seconds = curve(x=np.arange(1, 401)).with_columns((pl.col("y") * 1000).round() / 1000)
    for unit, part in zip(("ms", "us"), seconds.iter_slices(200), strict=True):
        part.select(
            ((pl.col("x", "y") * 1000).round().cast(pl.Int64).cast(pl.Duration("ms"))).cast(
                pl.Duration(unit)
            )
        ).write_parquet(f"{unit}.parquet")
    plain = gpasql.fit(seconds, "x", "y", bandwidth=30).predict([90, 250])
    model = gpasql.fit(["ms.parquet", "us.parquet"], "x", "y", bandwidth="30s")
    assert (model.bandwidth, model.grid["x"][0]) == (timedelta(seconds=30), timedelta(seconds=1))
    points = pl.DataFrame({"x": [timedelta(seconds=90), timedelta(seconds=250)]})
    assert_predicts(model, points, plain, run, "1m30s")
    assert "y (seconds)" in model.plot().axes[0].get_ylabel()


def test_nanoseconds_are_not_rounded(here):
    frame = FRAME.with_columns(y=pl.lit(350).cast(pl.Duration("ns")))
    for source in (frame, split(frame, here, 1)):
        assert gpasql.fit(source, "x", "y").predict(0.5) == pytest.approx([350e-9])


def test_a_time_of_day(here, run):
    minutes = curve(x=np.arange(360, 1200), mean=np.sqrt)
    split(minutes.with_columns((pl.col("x") * 60e9).cast(pl.Int64).cast(pl.Time)), here / "rows", 2)
    model = gpasql.fit("rows", "x", "y", bandwidth="1h")
    plain = gpasql.fit(minutes, "x", "y", bandwidth=60).predict([570, 900])
    assert_predicts(model, pl.DataFrame({"x": [time(9, 30), time(15)]}), plain, run, "09:30")
    assert "06:00:00" in model.summary()
    assert "12:00:00" in [label.get_text() for label in model.plot().axes[1].get_xticklabels()]


def assert_predicts(model, points, expected, run, first):
    model.save("model.parquet")
    gpasql.predict(model, points, "out.parquet")
    found = [
        gpasql.load("model.parquet").predict(points),
        points.select(pl.col("x").gpa.predict(model))[:, 0],
        pl.read_parquet("out.parquet")["prediction"],
    ]
    for kind in ("udf", "macro"):
        with duckdb.connect() as con:
            model.register(con, kind=kind)
            found.append(con.sql("SELECT gpa_predict(x) FROM points").pl()[:, 0])
    np.testing.assert_allclose(found, [expected] * 5, rtol=1e-9)
    assert float(
        run("predict", "model.parquet", "--at", first).stdout.split(",")[-1]
    ) == pytest.approx(expected[0])
    with pytest.raises(GpaError, match="must be"):
        model.predict(90)


def test_a_column_of_objects_is_not_rounded():
    values = [0.49 if i % 100 == 99 else 0 for i in range(100_000)]
    frame = pd.DataFrame({"x": np.arange(100_000), "y": pd.Series(values, dtype=object)})
    assert gpasql.fit(frame, "x", "y", bandwidth=1e4).predict(5e4) == pytest.approx(
        [0.0049], rel=1e-3
    )


def test_columns_that_are_not_used_never_matter(here, expected):
    frame = FRAME.to_pandas().assign(
        cut=pd.cut(FRAME["w"].to_numpy(), 3), period=pd.Period("2024-01"), odd=object()
    )
    FRAME.with_columns(wide=pl.lit(1, pl.Int128)).write_parquet("rows.parquet")
    for source in (frame, frame.set_index("x"), "rows.parquet"):
        assert_same_model(gpasql.fit(source, "x", "y", where="w > 0"), expected)
    half = FRAME.cast({"x": pl.Float16})
    for source in (half, half.to_pandas(), split(half, here / "half", 1)):
        assert_same_model(
            gpasql.fit(source, "x", "y"), gpasql.fit(half.cast({"x": pl.Float64}), "x", "y")
        )
    with pytest.raises(GpaError, match="Its columns are: y, x, w, g"):
        gpasql.fit(FRAME, "z", "y")
