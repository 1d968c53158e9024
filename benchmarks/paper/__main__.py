"""Prints our figures with the paper's in brackets, and marks those that miss their target.

Run: python -m benchmarks.paper [REPLICATIONS]
"""

import math
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import polars as pl

from benchmarks.measure import machine, table
from benchmarks.paper import airline, published, trials
from benchmarks.simulate import SETTINGS

Means = dict[str, float]
Results = dict[tuple[int, int], Means]
RMSE_RATIO = 1.08
BANDWIDTH_SLACK = 0.03


def beside(ours: float, theirs: float | None, most: float = math.inf) -> str:
    mine = "undefined" if math.isnan(ours) else f"{ours:.4f}" if ours < 0.1 else f"{ours:.3f}"
    text = f"{mine} ({'undefined' if theirs is None else f'{theirs:.3f}'})"
    return f"**{text}**" if ours > most else text


def rmse(ours: float, theirs: float) -> str:
    return beside(ours, theirs, RMSE_RATIO * theirs)


def estimators(results: Results) -> Iterator[list[str]]:
    for (number, size), means in results.items():
        yield [
            f"{number}",
            f"{published.SIZES[size]:,}",
            beside(means["global"], published.GLOBAL[number][size]),
            beside(means["one-shot"], published.ONE_SHOT[number][size]),
            f"{means['one-shot undefined']:.1%}",
            rmse(means["gpa"], published.GPA[number][size]),
            rmse(means["gpa sorted"], published.GPA_SORTED[number][size]),
        ]


def selectors(results: Results) -> Iterator[list[str]]:
    for (number, size), means in results.items():
        errors = {name: by[number][size] for name, by in published.BANDWIDTH_ERROR.items()}
        yield [
            f"{number}",
            f"{published.SIZES[size]:,}",
            *(beside(means[f"{name} h"], e, e + BANDWIDTH_SLACK) for name, e in errors.items()),
            f"{means['cv h']:.3f}",
            *(rmse(means[name], by[number][size]) for name, by in published.SELECTED_RMSE.items()),
            f"{means['cv']:.4f}",
        ]


def doppler(results: dict[int, Means]) -> Iterator[list[str]]:
    for (rows, is_sorted), figures in published.DOPPLER.items():
        means, suffix = results[rows], " sorted" * is_sorted
        cells = [
            (rmse if name.startswith("GPA") else beside)(means[name + suffix], theirs)
            for name, theirs in zip(published.DOPPLER_METHODS, figures, strict=True)
        ]
        yield [f"{rows:,}{suffix}", *cells]


def doppler_variants(results: dict[int, Means]) -> Iterator[list[str]]:
    for rows, means in results.items():
        _, linear, cubic, *_ = published.DOPPLER[rows, False]
        cubics = (rmse(means[name], cubic) for name in ("cubic, cv", "cubic, 1/5"))
        yield [f"{rows:,}", rmse(means["cv"], linear), *cubics]


def main() -> None:
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 100)
    print(f"{machine()}; {len(seeds)} replications")
    table(["flights", "h", "validation RMSE", "test RMSE", "fit and predict"], airline.rows())
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each core runs its own replication
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:

        def replicated(trial: Callable[[int], Means]) -> Means:
            runs = pl.DataFrame(list(pool.map(trial, seeds)))
            return runs.select(pl.exclude("difference").mean(), pl.col("^difference$").max()).row(
                0, named=True
            )

        cases = [(number, size) for number in SETTINGS for size in range(len(published.SIZES))]
        results = {case: replicated(partial(trials.settings_trial, *case)) for case in cases}
        names = "global", "one-shot NW", "undefined at", "GPA", "GPA sorted"
        table(["setting", "N", *names], estimators(results))
        difference = max(means["difference"] for means in results.values())
        print(f"\nSorted and random partitions' predictions differ by at most {difference:.0e}.")
        columns = [
            f"{of}, {name}" for of in ("h error", "RMSE") for name in ("one-shot", "pilot", "cv")
        ]
        table(["setting", "N", *columns], selectors(results))
        sizes = sorted({rows for rows, _ in published.DOPPLER})
        third = {rows: replicated(partial(trials.doppler_trial, rows)) for rows in sizes}
        table(["N", *published.DOPPLER_METHODS], doppler(third))
        variants = "GPA, cv", "GPA cubic, cv", "GPA cubic, pilot rescaled by 1/5"
        table(["N", *variants], doppler_variants(third))


if __name__ == "__main__":
    main()
