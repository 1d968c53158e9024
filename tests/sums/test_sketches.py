"""Sketches made apart, merged and fitted."""

import shutil
from datetime import timedelta
from functools import reduce
from operator import add

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpasql
from gpasql import GpaError
from helpers.reference import assert_exact
from helpers.samples import (
    FLIGHTS,
    ROOT,
    arrays,
    assert_same_model,
    bump,
    curve,
    lookalikes,
    rmse,
    split,
    surface,
)


def total(parts, x="x", **options):
    return reduce(add, (gpasql.sketch(part, x, "y", **options) for part in parts))


@given(
    seed=st.integers(0, 999),
    law=st.sampled_from(["random", "standard_normal", "standard_cauchy"]),
    scale=st.sampled_from([1e-6, 1, 3e4]),
    cuts=st.lists(st.integers(0, 700), max_size=4),
    is_sorted=st.booleans(),
    h=st.none() | st.floats(0.05, 3),
    data=st.data(),
)
def test_any_split_in_any_order(seed, law, scale, cuts, is_sorted, h, data):
    frame = curve(x=getattr(np.random.default_rng(seed), law)(size=700), mean=np.sin)
    frame = (frame.sort("x") if is_sorted else frame).with_columns(pl.col("x") * scale)
    parts = [frame[rows] for rows in np.split(np.arange(700), sorted(cuts))]
    model = total(data.draw(st.permutations(parts))).fit(bandwidth="cv" if h is None else h * scale)
    assert model.rows == 700
    assert h is None or model.bandwidth == pytest.approx(h * scale, rel=0.2)
    assert_exact(model.grid[:: model.grid.height // 150 + 1], *arrays(frame), model.bandwidth)


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 1, "weights": "w"}, {"kernel": "gaussian"}, {"order": 3}, {"by": "g"}],
)
@pytest.mark.parametrize("bandwidth", ["cv", "adaptive"])
def test_saved_sketches_give_the_direct_fit(here, options, bandwidth):
    frame = curve(3000)
    parts = frame.sort("x").with_columns(pl.col("y") + 1e3).iter_slices(1100)
    for i, part in enumerate(parts):
        gpasql.sketch(part, "x", "y", **options).save(f"{i}.parquet")
    merged = sum(gpasql.load(f"{i}.parquet") for i in range(3))
    direct = gpasql.fit(
        frame.with_columns(pl.col("y") + 1e3), "x", "y", bandwidth=bandwidth, **options
    )
    assert_same_model(merged.fit(bandwidth=bandwidth), direct, 1e-7)


def test_uniform_kernel_on_whole_numbers():
    frame = curve(x=np.arange(900) // 30, mean=np.sqrt)
    model = total(frame.iter_slices(400), kernel="uniform").fit(bandwidth=2)
    assert_exact(model.grid, *arrays(frame), 2, kernel="uniform")


def test_different_groups_merge(here):
    frame = curve(3000).with_columns(pl.col("g").replace("c", None), k=pl.col("w") > 2).sort("g")
    total(frame.iter_slices(700), by=["g", "k"]).save("s.parquet")
    assert_same_model(
        gpasql.load("s.parquet").fit(), gpasql.fit(frame, "x", "y", by=["g", "k"]), 1e-7
    )


@pytest.mark.parametrize("dims", [2, 3])
def test_several_covariates(dims):
    frame, names = surface(2000, dims).sort("a"), list("abc"[:dims])
    merged = total(frame.iter_slices(900), names)
    for model in (merged.fit(), merged.fit(bandwidth=0.3)):
        grid = model.grid.sample(200, seed=0)
        assert_exact(grid, frame[names].to_numpy(), frame["y"].to_numpy(), model.bandwidth)


def test_dates_and_a_snapped_bandwidth():
    months = sorted(FLIGHTS.iterdir())[:3]
    model = sum(gpasql.sketch(month, "time_hour", "arr_delay") for month in months).fit(
        bandwidth="7d"
    )
    assert timedelta(0) < abs(model.bandwidth - timedelta(days=7)) < timedelta(hours=1)
    assert "7d was snapped" in model.summary()
    at = model.grid[::10]
    expected = gpasql.exact(months, "time_hour", "arr_delay", at["x"], bandwidth=model.bandwidth)
    np.testing.assert_allclose(at["estimate"], expected, atol=1e-7)


def test_a_tail_of_one_sketch_is_the_bulk_of_another():
    first = curve(x=[*np.linspace(0, 1, 5000), 50.3], mean=np.sin)
    second = curve(x=np.linspace(50, 51, 4000), mean=np.sin)
    model = total([first, second]).fit(bandwidth=0.2)
    assert_exact(model.grid[-40:], *arrays(pl.concat([first, second])), model.bandwidth)


def test_a_tiny_part_with_an_outlier_spoils_nothing():
    model = total([curve(x=[0.2, 0.4, 1e6]), curve(5000)]).fit()
    assert rmse(model, bump, np.linspace(0.01, 0.99, 99)) < 0.1
    assert model.to_dict()["beyond"] == 1


def test_a_coarse_part_is_reported():
    with pytest.warns(gpasql.GpaWarning, match="same bounds"):
        total([curve(x=np.linspace(0, 500, 300)), curve(50_000)]).fit()
    parts = [curve(x=np.linspace(0, 500, 300)), curve(50_000)]
    assert total(parts, bounds=(0, 1)).fit().bandwidth < 0.05


def test_narrow_bounds_keep_few_cells_of_the_rest():
    frame = curve(x=np.random.default_rng(0).random(400_000) * 1000, mean=np.sin)
    sketch = gpasql.sketch(frame, "x", "y", bounds=(2, 3))
    assert sketch.to_dict()["cells"] <= 12_288
    model = sketch.fit(bandwidth=0.2)
    assert_exact(model.grid[::10], *arrays(frame), model.bandwidth)


def test_bounds_and_grid():
    frame = curve(3000)
    sketch = gpasql.sketch(frame, "x", "y")
    model = sketch.fit(bandwidth=0.1, bounds=(0.25, 0.75), grid=64)
    np.testing.assert_array_equal(model.grid["x"], np.linspace(0.25, 0.75, 65))
    assert model.to_dict()["beyond"] == (~frame["x"].is_between(0.25, 0.75)).sum()
    for model in (model, sketch.fit(grid=50), sketch.fit(bounds=(0.1, 0.33))):  # noqa: B020
        assert_exact(model.grid[:: model.grid.height // 60 + 1], *arrays(frame), model.bandwidth)
    with pytest.warns(gpasql.GpaWarning, match="upper bound"):
        assert sketch.fit(bounds=(0, 1), grid=50).grid.height == 51


@pytest.mark.parametrize("law", ["random", "standard_cauchy"])
def test_size_does_not_grow_with_rows(here, law):
    x = getattr(np.random.default_rng(0), law)(size=3_000_000)
    frame = pl.DataFrame(
        {"x": x, "y": np.sin(x) + np.random.default_rng(1).standard_normal(len(x))}
    )
    merged = total(frame.iter_slices(1_000_000))
    merged.save("s.parquet")
    assert (here / "s.parquet").stat().st_size < 1_000_000
    assert merged.to_dict()["cells"] <= 12_288
    model = merged.fit()
    assert_exact(model.grid[[0, -1]], *arrays(frame), model.bandwidth)


def test_an_empty_part_adds_only_its_dropped_rows(here):
    gpasql.sketch(curve(5).with_columns(y=None), "x", "y", by="g").save("empty.parquet")
    empty = gpasql.load("empty.parquet")
    merged = empty + gpasql.sketch(curve(), "x", "y", by="g")
    assert (merged.rows, merged.dropped) == (2000, 5)
    assert_same_model(merged.fit(), gpasql.fit(curve(), "x", "y", by="g"))
    with pytest.raises(GpaError, match="no usable row"):
        empty.fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "w"}, "x is 'x' .* and 'w'"),
        ({"y": "w"}, "y is"),
        ({"by": "g"}, "by is not set"),
        ({"weights": "w"}, "weights is"),
        ({"where": "x > 0"}, "where is"),
        ({"degree": 1}, "degree is 0 in one and 1"),
        ({"kernel": "biweight"}, "kernel is"),
    ],
)
def test_sketches_that_do_not_belong_together(options, message):
    other = gpasql.sketch(curve(seed=1), **{"x": "x", "y": "y", **options})
    with pytest.raises(GpaError, match=message):
        gpasql.sketch(curve(), "x", "y") + other


def test_the_same_input_twice_is_caught_but_not_the_same_name(here):
    for seed, machine in enumerate(("one", "two")):
        split(curve(seed=seed), here / machine, 2)
    shutil.copy("two/part-01.parquet", "renamed.parquet")
    both = total(["one", "two"])
    assert both.rows == 4000
    for again in ("one", "renamed.parquet"):
        with pytest.raises(GpaError, match="counted twice"):
            both + gpasql.sketch(again, "x", "y")
    with pytest.raises(GpaError, match="counted twice"):
        total([curve(), curve().reverse()])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bandwidth": "pilot"}, "need rows"),
        ({"order": "auto"}, "need rows|picks the kernel"),
        ({"degree": 1}, "lacks the moments"),
        ({"kernel": "uniform"}, "lacks the moments"),
        ({"bandwidth": 1e-6}, "half of a cell"),
        ({"grid": 100_000}, "smaller grid"),
    ],
)
def test_what_a_sketch_cannot_serve(options, message):
    with pytest.raises(GpaError, match=message):
        gpasql.sketch(curve(), "x", "y").fit(**options)


def test_files_that_look_alike_both_count(here):
    first, second = (gpasql.sketch(path, "x", "y") for path in lookalikes(here / "a", here / "b"))
    assert first._inputs[0].split(":")[0] == second._inputs[0].split(":")[0]
    assert (first + second).rows == 600_000


def test_a_version_1_sketch_still_catches_its_repeats():
    folder = ROOT / "tests" / "saved"
    with pytest.raises(GpaError, match="counted twice"):
        gpasql.load(folder / "repeat" / "sketch.parquet") + gpasql.sketch(
            folder / "repeat" / "k=NULL", "x", "y"
        )
