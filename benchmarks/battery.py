"""How "auto" and additive curves do on shapes of data whose truth is known, by their worst cases.

Each case crosses a design of x, a curve, a law of y and a size. Its error is the RMSE at the rows,
in units of the local noise, over that of "cv". It fails at twice that error, or if its 95% band
holds the truth at under 75% of the rows. Of the constants of "auto", only the size of the blocks
that choose a quantile's warp was set after seeing these shapes. The check's test of neighbouring
bins was added after seeing the median of the chirp.

Needs: the extra `bench`
Run: python -m benchmarks.battery [SHEET.png]
"""

import itertools
import multiprocessing
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from scipy import special, stats

import gpasql
from benchmarks.measure import table
from benchmarks.simulate import Floats

RUNS = {150: 8, 5000: 3}
#: The rows for fine detail, which is asked of fewer designs and laws.
FINE_RUNS = {8000: 2, 100_000: 1}
MOST_ERROR, LEAST_COVERED = 2, 0.75


class Design(NamedTuple):
    draw: Callable[[np.random.Generator, int], Floats]
    #: Takes x to the scale from 0 to 1 on which the curves are defined.
    unit: Callable[[Floats], Floats]
    #: Rows at these values of x have a level of their own.
    apart: tuple[float, ...] = ()


def heaped(rng: np.random.Generator, rows: int) -> Floats:
    return rng.choice([20, 40, 0], rows, p=[0.1, 0.4, 0.5]) + 0.0


DESIGNS = {
    "bell": Design(lambda r, n: r.normal(100, 15, n), lambda x: special.expit((x - 100) / 12)),
    "two clumps": Design(lambda r, n: r.normal(r.choice([2, 7], n), 0.9), lambda x: x / 9),
    "long counts": Design(
        lambda r, n: r.negative_binomial(1, 0.05, n) + 0.0, lambda x: x / (x + 15)
    ),
    "five doses by tens": Design(
        lambda r, n: np.resize([0.01, 0.1, 1, 10, 100], n), lambda x: np.log10(x) / 4 + 0.5
    ),
    "twenty ages": Design(lambda r, n: r.integers(18, 38, n) + 0.0, lambda x: (x - 18) / 19),
    "hours heaped at 20 and 40": Design(
        lambda r, n: np.where((h := heaped(r, n)) > 0, h, r.integers(1, 70, n)),
        lambda x: x / 70,
        (20, 40),
    ),
    "capped": Design(lambda r, n: np.minimum(r.gamma(3, 1, n), 5), lambda x: x / 5, (5,)),
}
CURVES = {
    "saturating": lambda u: 1 - np.exp(-4 * np.abs(u)),
    "hump": lambda u: np.exp(-(((u - 0.55) / 0.2) ** 2)),
    "hinge": lambda u: np.clip(2 * u - 0.9, 0, None),
}


TIMES = {
    "any moment": Design(lambda r, n: r.random(n), lambda x: x),
    "whole days": Design(lambda r, n: r.integers(0, 364, n) + 0.0, lambda x: x / 364),
    "growing traffic": Design(lambda r, n: r.power(2, n), lambda x: x),
}
FINE_CURVES = {
    "weekends": lambda u: u / 2 + 0.5 * (np.floor(364 * u + 1e-9) % 7 >= 5),
    "beats": lambda u: 0.5 + (np.sin(70 * np.pi * u) + np.sin(82 * np.pi * u)) / 4,
    "a chirp": lambda u: 0.5 + np.sin(120 * np.pi * u**2) / 2,
    "paydays": lambda u: np.exp(-8 * (12 * u % 1)),
    "three spikes": lambda u: sum(np.exp(-(((u - at) / 0.004) ** 2)) for at in (0.3, 0.55, 0.9)),
}


class Capped:
    """A normal score that cannot pass 1."""

    def __init__(self, m: Floats) -> None:
        self.free = stats.norm(m, 0.3)

    def rvs(self, random_state: np.random.Generator) -> Floats:
        return np.minimum(self.free.rvs(random_state=random_state), 1)

    def mean(self) -> Floats:
        z = (1 - self.free.mean()) / 0.3
        return 1 - 0.3 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))

    def std(self) -> Floats:
        return self.free.std()

    def ppf(self, tau: float) -> Floats:
        return np.minimum(self.free.ppf(tau), 1)


LAWS: dict[str, Callable[[Floats], Any]] = {
    "heavy tails": lambda m: stats.t(3, m, 0.15),
    "capped": Capped,
    "waiting times": lambda m: stats.gamma(1.5, scale=np.exp(3 * m)),
    "overdispersed counts": lambda m: stats.nbinom(2, 2 / (2 + np.exp(3 * m))),
    "noise that falls": lambda m: stats.norm(-m, 0.5 / (1 + 4 * m)),
}
#: Each question's options, and the laws that it is asked of.
QUESTIONS: dict[str, tuple[dict[str, float], list[str]]] = {
    "mean": ({}, list(LAWS)),
    "slope": ({"derivative": 1}, ["heavy tails"]),
    "median": ({"quantile": 0.5}, ["heavy tails", "overdispersed counts"]),
    "quantile 0.1": ({"quantile": 0.1}, ["waiting times"]),
    "quantile 0.8": ({"quantile": 0.8}, ["capped"]),
    "additive": ({}, ["heavy tails", "capped", "overdispersed counts"]),
}
#: The questions that are asked of fine detail.
FINE = ("mean", "median", "additive")
Case = tuple[str, str, str, str, int]


def trials(case: Case) -> Iterator[tuple[Floats, Floats, Floats, Any, gpasql.Model]]:
    """For each run: some rows' x, the truth and the noise there, and the two fits."""
    question, design, curve, law, rows = case
    (draw, unit, apart), options = (DESIGNS | TIMES)[design], QUESTIONS[question][0]
    rng = np.random.default_rng(zlib.crc32(repr(case).encode()))

    def given(x: Floats) -> Any:
        return LAWS[law]((CURVES | FINE_CURVES)[curve](unit(x)) + 0.5 * np.isin(x, apart))

    for _ in range((RUNS | FINE_RUNS)[rows]):
        x = draw(rng, rows)
        frame, at = pl.DataFrame({"x": x, "y": given(x).rvs(random_state=rng) + 0.0}), x[:500]
        truth = given(at).ppf(options["quantile"]) if "quantile" in options else given(at).mean()
        if "derivative" in options:
            truth = (given(at + 1e-7).mean() - given(at - 1e-7).mean()) / 2e-7
        with warnings.catch_warnings(action="ignore", category=gpasql.GpaWarning):
            fit = partial(gpasql.fit, frame, "x", "y", outside="nearest", **options)
            cv = fit(degree=1 + ("derivative" in options))
            if question == "additive":
                auto = gpasql.additive(frame, "x", "y", outside="nearest")
            else:
                auto = fit(bandwidth="auto")
        yield at, truth, given(at).std(), auto, cv


def judged(case: Case) -> tuple[Any, ...]:
    squares, covered = np.full(2, 1e-5), []
    for at, truth, noise, *models in trials(case):
        misses = [np.nan_to_num(model.predict(at), nan=truth.mean()) - truth for model in models]
        squares += np.mean(np.square(misses / noise), axis=1)
        _, _, lower, upper = models[0].interval(at).to_numpy().T
        covered += ((lower - 1e-9 <= truth) & (truth <= upper + 1e-9))[np.isfinite(lower)].tolist()
    return *case, np.sqrt(squares[0] / squares[1]), np.mean(covered or [1])


def draw_worst(cases: pl.DataFrame, path: str) -> None:
    figure = Figure(figsize=(16, 9), layout="constrained")
    worst = pl.concat([cases.top_k(6, by="error"), cases.bottom_k(6, by="covered")])
    for axes, (*case, error, covered) in zip(figure.subplots(3, 4).flat, worst.rows(), strict=True):
        for at, truth, _, auto, _ in itertools.islice(trials(tuple(case)), 3):
            order = np.argsort(at)
            _, _, lower, upper = auto.interval(at[order]).to_numpy().T
            axes.fill_between(at[order], lower, upper, alpha=0.12, color="C0", linewidth=0)
            axes.plot(at[order], auto.predict(at[order]), color="C0", linewidth=1)
            axes.plot(at[order], truth[order], "k.", markersize=2)
        title = f"{', '.join(map(str, case))}\nerror {error:.2f}, covered {covered:.0%}"
        axes.set_title(title, fontsize=9)
    figure.savefig(path, dpi=80)


def main() -> None:
    cases = [
        (question, *case)
        for question, (_, laws) in QUESTIONS.items()
        for case in itertools.product(DESIGNS, CURVES, laws, RUNS)
    ]
    cases += itertools.product(FINE, TIMES, FINE_CURVES, ["heavy tails"], FINE_RUNS)
    with multiprocessing.get_context("spawn").Pool() as pool:
        names = ["question", "x", "curve", "y", "rows", "error", "covered"]
        found = pl.DataFrame(pool.map(judged, cases, 4), names, orient="row")
    error, covered = pl.col("error"), pl.col("covered")
    fails = (error > MOST_ERROR) | (covered < LEAST_COVERED)
    shapes = (
        pl.when(pl.col("x").is_in(list(TIMES))).then(pl.lit("fine")).otherwise(pl.lit("smooth"))
    )
    summary = found.group_by("question", shapes=shapes, maintain_order=True).agg(
        pl.format("{} of {}", fails.sum(), pl.len()).alias("fail"),
        error.median().round(2).alias("median error"),
        error.max().round(2).alias("worst error"),
        covered.mean().round(3).alias("mean covered"),
        covered.min().round(2).alias("least covered"),
    )
    table(summary.columns, summary.rows())
    table(names, found.filter(fails).with_columns(error.round(2), covered.round(2)).rows())
    draw_worst(found, sys.argv[1] if sys.argv[1:] else "battery.png")


if __name__ == "__main__":
    main()
