"""One replication of each of the paper's experiments."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

import gpasql
from benchmarks.paper import published, rivals
from benchmarks.simulate import DOPPLER, SETTINGS, Floats

M = published.PARTITIONS
# The global and one-shot estimators cost time for every point, so they get fewer.
SLOW_POINTS = 1000
# Every fresh point is scored, even one in a gap of a sparse tail.
COMMON: dict[str, Any] = {"x": "x", "y": "y", "bounds": (0, 1), "outside": "nearest"}


@contextmanager
def partitioned(frame: pl.DataFrame) -> Iterator[tuple[Path, Path]]:
    """The rows as M files at random, and as M files sorted by x."""
    with TemporaryDirectory() as root:
        folders = Path(root, "random"), Path(root, "sorted")
        for folder, rows in zip(folders, (frame, frame.sort("x")), strict=True):
            folder.mkdir()
            for i, part in enumerate(rows.iter_slices(rows.height // M)):
                part.write_parquet(folder / f"{i:02}.parquet", compression="uncompressed")
        yield folders


def blocks(frame: pl.DataFrame) -> tuple[Floats, Floats]:
    return frame["x"].to_numpy().reshape(M, -1), frame["y"].to_numpy().reshape(M, -1)


def settings_trial(number: int, size: int, seed: int) -> dict[str, float]:
    setting, rows = SETTINGS[number], published.SIZES[size]
    rng = np.random.default_rng([number, rows, seed])
    frame, at = setting.draw(rng, rows), setting.places(rng, rows // 2)
    h, few = setting.best_bandwidth(rows), at[:SLOW_POINTS]
    fixed = {"bandwidth": h, "grid": int(math.log(math.log(rows)) / h), **COMMON}
    pilot = {"bandwidth": "pilot", "pilot_size": published.PILOTS[size], "seed": seed}
    with partitioned(frame) as (shuffled, ordered):
        first, second = (gpasql.fit(folder, **fixed).predict(at) for folder in (shuffled, ordered))
        selected = {
            "oneshot": gpasql.fit(shuffled, bandwidth="oneshot", **COMMON),
            "pilot": gpasql.fit(shuffled, **pilot, **COMMON),
            "cv": gpasql.fit(shuffled, **COMMON),
        }
    averaged = rivals.one_shot_nw(*blocks(frame), few, h)
    return {
        "global": setting.rmse(gpasql.exact(frame, "x", "y", few, bandwidth=h), few),
        "one-shot": setting.rmse(averaged, few),
        "one-shot undefined": float(np.isnan(averaged).mean()),
        "gpa": setting.rmse(first, at),
        "gpa sorted": setting.rmse(second, at),
        "difference": float(np.abs(first - second).max()),
        **{f"{name} h": abs(model.bandwidth / h - 1) for name, model in selected.items()},
        **{name: setting.rmse(model.predict(at), at) for name, model in selected.items()},
    }


def doppler_trial(rows: int, seed: int) -> dict[str, float]:
    """Keys are a method's name, followed by " sorted" for sorted partitions."""
    rng = np.random.default_rng([rows, seed])
    frame, at = DOPPLER.draw(rng, rows), DOPPLER.places(rng, rows // 5)
    growth = rows / published.DOPPLER_PILOT
    x, y = frame.sample(published.DOPPLER_PILOT, seed=seed).to_numpy().T
    pieces = rivals.tuned(rivals.basis_summed, x, y, np.geomspace(30, 400, 12)) * growth**0.2
    penalty = (
        rivals.tuned(rivals.ridge_one_shot, x, y, np.geomspace(1e-14, 1e-9, 11)) * growth**-0.8
    )
    pilot = {"bandwidth": "pilot", "pilot_size": published.DOPPLER_PILOT, "seed": seed, **COMMON}
    errors = {}
    with partitioned(frame) as folders:
        for folder, own, suffix in zip(
            folders, (frame, frame.sort("x")), ("", " sorted"), strict=True
        ):
            linear, cubic = (gpasql.fit(folder, order=order, **pilot) for order in (1, 3))
            # The paper states its pilot rule with the exponent 1/5 only; the cubic's rate has 1/9.
            fifth = cubic.bandwidth * growth ** (1 / 9 - 1 / 5)
            parts, few = blocks(own), at[:SLOW_POINTS]
            averaged = rivals.one_shot_nw(*parts, few, linear.bandwidth)
            defined = not np.isnan(averaged).all()
            errors["one-shot NW" + suffix] = DOPPLER.rmse(averaged, few) if defined else math.nan
            predictions = {
                "GPA": linear.predict(at),
                "GPA cubic": cubic.predict(at),
                "BE-OS": rivals.basis_one_shot(*parts, at, pieces),
                "BE-MA": rivals.basis_summed(*parts, at, pieces),
                "KRR-OS": rivals.ridge_one_shot(*parts, at, penalty),
                "cv": gpasql.fit(folder, **COMMON).predict(at),
                "cubic, cv": gpasql.fit(folder, order=3, **COMMON).predict(at),
                "cubic, 1/5": gpasql.fit(folder, order=3, bandwidth=fifth, **COMMON).predict(at),
            }
            errors |= {name + suffix: DOPPLER.rmse(p, at) for name, p in predictions.items()}
    return errors
