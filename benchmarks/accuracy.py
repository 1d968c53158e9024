"""The accuracy of the defaults, the adaptive bandwidth and the bands, against known means.

Run: python -m benchmarks.accuracy
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import gpasql
from benchmarks.measure import against, table
from benchmarks.simulate import DOPPLER, SETTINGS, Setting, mu1, mu2

RUNS = 40
Row = tuple[str, ...]


def mean_rmse(setting: Setting, rows: int, **options: Any) -> float:
    """Fresh points beyond the grid take the nearest estimate, so that none goes unscored."""
    errors = []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        model = gpasql.fit(setting.draw(rng, rows), "x", "y", outside="nearest", **options)
        at = setting.places(rng, rows // 2)
        errors.append(setting.rmse(model.predict(at), at))
    return float(np.mean(errors))


def coverage(degree: int) -> float:
    """The share of 95% bands that hold the mean, with noise that grows eightfold along x."""
    at, hits = np.linspace(0.02, 0.98, 97), []
    for seed in range(5 * RUNS):
        rng = np.random.default_rng(seed)
        x = rng.random(20_000)
        frame = pl.DataFrame(
            {"x": x, "y": mu1(x) + (0.25 + 1.75 * x) * rng.standard_normal(len(x))}
        )
        band = gpasql.fit(frame, "x", "y", bandwidth=0.01, degree=degree).interval(at)
        hits.append((band["lower"].to_numpy() <= mu1(at)) & (mu1(at) <= band["upper"].to_numpy()))
    return float(np.mean(hits))


def surface_rmse(scale: float) -> float:
    rng = np.random.default_rng(0)
    (a, b), at = rng.random((2, 100_000)), rng.random((10_000, 2))
    frame = pl.DataFrame(
        {"a": a, "b": scale * b, "y": mu1(a) + mu2(b) + rng.standard_normal(len(a))}
    )
    predicted = gpasql.fit(frame, ["a", "b"], "y", outside="nearest").predict(at * [1, scale])
    return float(np.sqrt(np.mean((predicted - mu1(at[:, 0]) - mu2(at[:, 1])) ** 2)))


def rows() -> Iterator[Row]:
    adaptive = {"bandwidth": "adaptive", "degree": 1}
    for number, setting in SETTINGS.items():
        default, linear = mean_rmse(setting, 50_000), mean_rmse(setting, 50_000, degree=1)
        varying = mean_rmse(setting, 50_000, **adaptive)
        yield f"setting {number}, defaults: RMSE", *against(default, 0.027, ".4f")
        compared = f"adaptive {varying:.4f} / the better `cv` of degree 0 and 1"
        yield f"setting {number}, {compared}", *against(varying / min(default, linear), 1.05)
    yield "μ₃, adaptive: RMSE", *against(mean_rmse(DOPPLER, 100_000, **adaptive), 0.075, ".4f")
    for degree in (0, 1):
        yield f"coverage of 95% bands, degree {degree}", f"{coverage(degree):.1%}", "93 to 97%"
    equal, unequal = surface_rmse(1), surface_rmse(10_000)
    yield (
        f"two covariates, RMSE on scales 1 and 10,000 / {equal:.4f} on equal ones",
        f"{unequal / equal:.4f}",
        "1",
    )


if __name__ == "__main__":
    table(["measure", "figure", "target"], rows())
