"""How often the bands of "auto" hold the truth, and how wide they are beside mgcv's and nprobust's.

Needs: the extra `bench`; apt-get install r-cran-mgcv
Run: python -m benchmarks.bands
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

import gpasql
from benchmarks.measure import table
from benchmarks.others import bam, lprobust
from benchmarks.simulate import Floats, mu1, mu2

RUNS, PEER_RUNS, ROWS = 300, 4, 10_000
AT = np.linspace(0.005, 0.995, 199)
PEAK = len(AT) // 2


def holds(model: gpasql.Model, truth: Floats | float, simultaneous: bool = False) -> Floats:
    _, _, lower, upper = model.interval(AT, simultaneous=simultaneous).to_numpy().T
    return (lower <= truth) & (truth <= upper)


def means() -> Iterator[tuple[str, ...]]:
    for name, mean in (("μ₁", mu1), ("μ₂", mu2)):
        for noise in ("even", "uneven"):
            samples, pointwise, whole, widths = [], [], [], []
            for seed in range(RUNS):
                rng = np.random.default_rng([seed, 7])
                x = rng.random(ROWS)
                y = mean(x) + rng.standard_normal(ROWS) * (
                    1 if noise == "even" else 0.25 + 1.75 * x
                )
                model = gpasql.fit(pl.DataFrame({"x": x, "y": y}), "x", "y", bandwidth="auto")
                samples.append((x, y, AT))
                pointwise.append(holds(model, mean(AT)))
                whole.append(holds(model, mean(AT), simultaneous=True).all())
                widths.append(model.interval(AT)["se"].mean())
            splines = np.mean([se for _, se in bam(samples[:PEER_RUNS])])
            robust = np.mean([lprobust(x, y)[2] for x, y, _ in samples[:PEER_RUNS]])
            shares = np.mean(pointwise), np.mean(pointwise, axis=0)[PEAK], np.mean(whole)
            yield (
                f"{name}, {noise} noise",
                *(f"{share:.1%}" for share in shares),
                *(f"{3.92 * se:.3f}" for se in (np.mean(widths), splines, robust)),
            )


def rare_events() -> Iterator[tuple[str, ...]]:
    for bandwidth in ("cv", "auto"):
        hits = []
        for seed in range(RUNS):
            rng = np.random.default_rng(seed)
            frame = pl.DataFrame({"x": rng.random(3000), "y": rng.random(3000) < 0.002})
            hits.append(holds(gpasql.fit(frame, "x", "y", bandwidth=bandwidth), 0.002))
        yield f'`"{bandwidth}"`', f"{np.mean(hits):.1%}"


if __name__ == "__main__":
    table(
        ["mean", "covered", "at the peak", "whole curve", "width", "mgcv's", "nprobust's"], means()
    )
    table(["3,000 rows at a rate of 0.002", "covered"], rare_events())
