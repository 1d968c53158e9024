"""The accuracy of each selector against known means, beside mgcv and nprobust.

Needs: the extra `bench`; apt-get install r-cran-mgcv
Run: python -m benchmarks.accuracy
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

import gpasql
from benchmarks.measure import Row, against, table
from benchmarks.others import bam, lprobust
from benchmarks.simulate import DOPPLER, SETTINGS, Setting, broken, mu1, mu2

RUNS = 40


def mean_rmse(setting: Setting, rows: int, runs: int = RUNS, **options: Any) -> float:
    """Fresh points beyond the grid take the nearest estimate, so that none goes unscored."""
    errors = []
    for seed in range(runs):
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


def mgcv_rmse(setting: Setting, rows: int, k: int) -> float:
    jobs = []
    for seed in range(RUNS):
        rng = np.random.default_rng(seed)
        jobs.append((*setting.draw(rng, rows).to_numpy().T, setting.places(rng, rows // 2)))
    return float(
        np.mean(
            [setting.rmse(fit, at) for (fit, _), (*_, at) in zip(bam(jobs, k), jobs, strict=True)]
        )
    )


def slope_rmse() -> Row:
    """The first derivative of μ₂, on the points that nprobust chooses."""
    errors = []
    for seed in range(10):
        frame = SETTINGS[3].draw(np.random.default_rng(seed), 50_000)
        at, theirs, _ = lprobust(*frame.to_numpy().T, derivative=1)
        ours = [
            gpasql.fit(frame, "x", "y", derivative=1, bandwidth=h, outside="nearest").predict(at)
            for h in ("cv", "auto")
        ]
        truth = (mu2(at + 1e-6) - mu2(at - 1e-6)) / 2e-6
        errors.append(np.sqrt(np.mean((np.array([*ours, theirs]) - truth) ** 2, axis=1)))
    default, auto, theirs = np.mean(errors, axis=0)
    return (
        f'slope of μ₂: default {default:.3f} (`"auto"` {auto:.3f}) / nprobust {theirs:.3f}',
        *against(default / theirs, 1),
    )


def rows() -> Iterator[Row]:
    adaptive = {"bandwidth": "adaptive", "degree": 1}
    for number, setting in SETTINGS.items():
        default, linear = mean_rmse(setting, 50_000), mean_rmse(setting, 50_000, degree=1)
        varying = mean_rmse(setting, 50_000, **adaptive)
        yield f"setting {number}, defaults: RMSE", *against(default, 0.027, ".4f")
        compared = f"adaptive {varying:.4f} / the better `cv` of degree 0 and 1"
        auto, theirs = mean_rmse(setting, 50_000, bandwidth="auto"), mgcv_rmse(setting, 50_000, 40)
        yield (
            f'setting {number}, `"auto"` {auto:.4f} / mgcv {theirs:.4f}',
            *against(auto / theirs, 1),
        )
        yield f"setting {number}, {compared}", *against(varying / min(default, linear), 1.05)
    yield "μ₃, adaptive: RMSE", *against(mean_rmse(DOPPLER, 100_000, **adaptive), 0.075, ".4f")
    yield (
        'μ₃, `"auto"`: RMSE',
        *against(mean_rmse(DOPPLER, 100_000, bandwidth="auto"), 0.055, ".4f"),
    )
    yield (
        'setting 1, 1e7 rows, `"auto"`: RMSE',
        *against(mean_rmse(SETTINGS[1], 10**7, 5, bandwidth="auto"), 0.002, ".4f"),
    )
    for jump in (1, 3, 10):
        auto, varying = (
            mean_rmse(broken(jump), 50_000, **own) for own in ({"bandwidth": "auto"}, adaptive)
        )
        yield (
            f'a jump of {jump} and a kink, `"auto"` {auto:.4f} / adaptive {varying:.4f}',
            *against(auto / varying, 1.05),
        )
    yield slope_rmse()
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
