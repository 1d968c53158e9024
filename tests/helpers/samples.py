"""Simulated data, and small helpers that several test modules use."""

import logging
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

import gpasql

ROOT = Path(__file__).parents[2]
FLIGHTS = ROOT / "data" / "flights"


def bump(x):
    return 4 * (x - 0.5) + 2 * np.exp(-128 * (x - 0.5) ** 2)


def wave(x):
    return np.sin(8 * (x - 0.5)) + 2 * np.exp(-128 * (x - 0.5) ** 2)


def doppler(x):
    return 24 * np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))


def curve(n=2000, seed=0, mean=bump, x=None, noise=1.0):
    """Columns x, y, a weight w and a group g."""
    rng = np.random.default_rng([seed, 1])
    x = rng.random(n) if x is None else np.asarray(x, dtype=float)
    y = mean(x) + noise * rng.standard_normal(len(x))
    w, g = rng.uniform(0.5, 3, len(x)), pl.Series(["a", "b", "c"])[rng.choice(3, len(x))]
    return pl.DataFrame({"x": x, "y": y, "w": w, "g": g})


def surface(n=3000, dims=2, seed=0):
    """Covariates a, b, ... on the unit cube, y, a weight w and a group g."""
    x = np.random.default_rng(seed).random((n, dims))
    frame = curve(seed=seed, x=x[:, 0], mean=lambda _: ripple(x), noise=0.5).drop("x")
    return frame.with_columns(**dict(zip("abcd", x.T, strict=False)))


def ripple(x):
    return np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 2:].sum(axis=1)


def arrays(frame, *names):
    return [frame[name].to_numpy() for name in names or ("x", "y")]


def split(frame, folder, parts):
    """Write a frame as consecutive Parquet files."""
    folder.mkdir(parents=True, exist_ok=True)
    for i, rows in enumerate(np.array_split(np.arange(frame.height), parts)):
        frame[rows].write_parquet(folder / f"part-{i:02}.parquet")
    return folder


def lookalikes(*folders):
    """A file in each folder. They have one size and differ in a few bytes of their y."""
    x = np.random.default_rng(0).random(300_000)
    for number, folder in enumerate(folders):
        folder.mkdir(parents=True)
        y = (np.arange(len(x)) % 2 == 0) ^ ((np.arange(len(x)) < 100_000) & bool(number))
        pq.write_table(pa.table({"x": x, "y": y}), folder / "rows.parquet", compression="none")
    return [folder / "rows.parquet" for folder in folders]


def scans(caplog, fit):
    """The statements that sum over all rows."""
    caplog.clear()
    with caplog.at_level(logging.DEBUG, "gpasql.sql"):
        fit()
    return [record.getMessage() for record in caplog.records if "GROUP BY" in record.getMessage()]


def rmse(model, mean, at):
    return np.sqrt(np.mean((model.predict(at) - mean(at)) ** 2))


def assert_close_curves(first, second, at, most=0.1):
    """Within a share of a standard error at every point."""
    band = second.interval(at)
    assert (
        np.abs(first.predict(at) - band["estimate"].to_numpy()) / band["se"].to_numpy()
    ).max() < most


def assert_same_model(first, second, tolerance=1e-9):
    assert (first.rows, first.bandwidth) == (second.rows, second.bandwidth)
    assert first.grid.schema == second.grid.schema
    for mine, theirs in zip(first.grid, second.grid, strict=True):
        if mine.dtype.is_float():
            limit = 1e-5 if mine.name == "se" else tolerance
            np.testing.assert_allclose(mine, theirs, rtol=limit, atol=limit)
        else:
            assert mine.to_list() == theirs.to_list()


def with_mass(rows, place, seed=0):
    """A rising line, but a fifth of the rows share one x and lie 3 below it."""
    rng = np.random.default_rng(seed)
    x = np.where(rng.random(rows) < 0.2, place, rng.random(rows))
    return curve(x=x, seed=seed, mean=lambda x: 4 * x - 3 * (x == place))


def auto(x, y, **options):
    return gpasql.fit(pl.DataFrame({"x": x, "y": y * 1.0}), "x", "y", bandwidth="auto", **options)


def covered(model, at, truth, **options):
    _, _, lower, upper = model.interval(at, **options).to_numpy().T
    return (lower <= truth) & (truth <= upper)
