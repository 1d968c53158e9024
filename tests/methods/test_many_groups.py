"""Many groups share few cells at first, and none may fit worse for that."""

import duckdb
import numpy as np
import polars as pl
import pytest

import gpasql
from gpasql._core import limits
from gpasql._methods.controls import scan_products as controls
from gpasql._scan import request as request
from helpers import reference
from helpers.samples import arrays, bump, curve, doppler, scans, split

AT = np.linspace(0.01, 0.99, 2000)


def cycles(x):
    """Too quick for any window on a first look's cells."""
    return np.sin(2 * np.pi * 150 * x)


def crowd(groups, rows):
    """Smooth groups, numbered from 1."""
    frame = curve(groups * rows, seed=1)
    return frame.with_columns(g=1 + pl.int_range(pl.len()) % groups)


@pytest.mark.parametrize("mean", [doppler, cycles])
@pytest.mark.parametrize(
    ("options", "groups"),
    [({"bandwidth": "auto"}, 70), ({}, 1100), ({"bandwidth": "auto", "quantile": 0.5}, 140)],
)
def test_a_sharp_group_fits_as_well_as_alone(mean, options, groups):
    sharp = curve(70_000, mean=mean).with_columns(g=pl.lit(0, pl.Int64))
    model = gpasql.fit(pl.concat([crowd(groups, 60), sharp]), "x", "y", by="g", **options)
    alone = gpasql.fit(sharp, "x", "y", **options)
    together, apart = (
        np.sqrt(np.mean((found - mean(AT)) ** 2))
        for found in (model.predict(AT, by=0), alone.predict(AT))
    )
    assert together < 1.05 * apart
    # The others keep their own curves.
    assert abs(np.nanmean(model.predict(AT, by=groups) - bump(AT))) < 0.5


def test_a_sketch_looks_again_too():
    sharp = curve(70_000, mean=doppler).with_columns(g=pl.lit(0, pl.Int64))
    model = gpasql.sketch(pl.concat([crowd(70, 60), sharp]), "x", "y", by="g").fit(bandwidth="auto")
    assert np.sqrt(np.mean((model.predict(AT, by=0) - doppler(AT)) ** 2)) < 0.1


def test_both_looks_are_exact():
    sharp = curve(3000, mean=doppler).with_columns(g=pl.lit(0, pl.Int64))
    frame = pl.concat([crowd(600, 100), sharp])
    model = gpasql.fit(frame, "x", "y", by="g")
    assert model.bandwidth[0] < 4 / 256
    for g in (0, 600):
        own = model.grid.filter(g=g).gather_every(7)
        reference.assert_exact(own, *arrays(frame.filter(g=g)), model.bandwidth[g])


@pytest.mark.parametrize("bandwidth", ["auto", "cv"])
def test_smooth_groups_take_a_survey_and_one_scan(bandwidth, here, caplog):
    folder = split(crowd(130, 600), here / "rows", 2)
    assert (
        len(scans(caplog, lambda: gpasql.fit(folder, "x", "y", by="g", bandwidth=bandwidth))) == 2
    )


def test_identifiers_are_counted_before_they_are_grouped_by(here, caplog):
    folder = split(curve(60_000).with_row_index("id"), here / "rows", 2)

    def fit():
        with pytest.raises(gpasql.GpaError, match="groups; the limit is 25,000"):
            gpasql.fit(folder, "x", "y", by="id")

    (only,) = scans(caplog, fit)
    assert "approx_count_distinct" in only


@pytest.mark.parametrize("options", [{}, {"bandwidth": "auto"}, {"cluster": "user"}])
def test_packed_keys_change_nothing_with_rows_far_off_the_grid(options, monkeypatch):
    frame = curve(40_000, x=np.random.default_rng(0).standard_cauchy(40_000), mean=np.tanh)
    frame = frame.with_columns(user=pl.int_range(pl.len()) % 97)
    packed = gpasql.fit(frame, "x", "y", by="g", bounds=(-1, 1), **options).grid
    monkeypatch.setattr(request, "_packable", lambda _: {})
    plain = gpasql.fit(frame, "x", "y", by="g", bounds=(-1, 1), **options).grid
    np.testing.assert_allclose(packed["estimate", "se"], plain["estimate", "se"], atol=1e-9)


def test_fixed_effects_in_one_pass_or_in_several(monkeypatch, here, caplog):
    rng = np.random.default_rng(0)
    frame = curve(6000).with_columns(
        z=pl.col("x") + rng.standard_normal(6000), a=rng.choice([*"pqr"], 6000), b=pl.col("w") > 2
    )
    folder, models = split(frame, here / "rows", 2), []

    def fit():
        models.append(gpasql.fit(folder, "x", "y", controls=["z", "a", "b"], by="g", weights="w"))

    together = len(scans(caplog, fit))
    monkeypatch.setattr(controls, "_MOST_JOINT_SUMS", 0)
    assert len(scans(caplog, fit)) == together + 4
    joint, apart = (model.coefficients["estimate", "se"] for model in models)
    np.testing.assert_allclose(joint, apart, rtol=1e-8)


def test_clusters_with_rows_far_beyond_the_bounds():
    frame = curve(4000, x=np.random.default_rng(0).uniform(-30, 30, 4000), mean=np.tanh)
    frame = frame.with_columns(user=pl.int_range(pl.len()) % 97)
    options = {"bandwidth": 0.5, "bounds": (-1, 1), "cluster": "user"}
    every, near = (
        gpasql.fit(frame, "x", "y", where=where, **options).grid["estimate", "se"]
        for where in (None, "abs(x) < 1.5")
    )
    np.testing.assert_allclose(every, near, rtol=0.01)


def test_controls_by_group_need_little_memory(here):
    """The curves' values at each bin make a long list, which must not be copied for every row."""
    frame = curve(20_000, x=np.random.default_rng(0).standard_cauchy(20_000), mean=np.tanh)
    frame.with_columns(
        g=pl.int_range(pl.len()) % 10, y=pl.col("y") + 2 * pl.col("w")
    ).write_parquet("rows.parquet")
    with duckdb.connect(config={"memory_limit": "200MB", "temp_directory": ""}) as con:
        model = gpasql.fit("rows.parquet", "x", "y", by="g", controls="w", connection=con)
    np.testing.assert_allclose(model.coefficients["estimate"], 2, atol=0.15)


@pytest.mark.parametrize("quantile", [None, [0.5, 0.8]])
def test_groups_in_clumps_share_the_limit_on_grid_points(quantile, monkeypatch):
    rng = np.random.default_rng(0)
    x = 100 * rng.integers(3, size=4000) + rng.random(4000)
    frame = curve(x=x, mean=lambda x: x / 50).with_columns(g=pl.int_range(pl.len()) % 40)
    options = {"by": "g", "bandwidth": "auto", "quantile": quantile}
    free = gpasql.fit(frame, "x", "y", **options)
    monkeypatch.setattr(limits, "GRID_POINTS", 100_000)
    held = gpasql.fit(frame, "x", "y", **options)
    assert held.grid.height <= 100_000 < free.grid.height / 3
    by = frame.select("g", quantile=0.5) if quantile else frame["g"]
    free_error, held_error = (np.std(own.predict(x, by=by) - x / 50) for own in (free, held))
    assert held_error < 1.02 * free_error
