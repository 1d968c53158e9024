"""The time and memory of additive models, beside the scan floor and other fitters.

Needs: the extra `bench`; apt-get install r-cran-mgcv; pip install pygam interpret-core
Run: python -m benchmarks.additive_speed
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl

import gpasql
from benchmarks.additive import Row, correlated
from benchmarks.measure import against, machine, peak, race, table
from benchmarks.others import additive_bam
from benchmarks.simulate import write_parts

FILE_ROWS, SIX = 2_000_000, [f"x{j}" for j in range(6)]


def parts(folder: Path, files: int, terms: int) -> Path:
    """With a column `event` for the logit."""

    def make(rng: np.random.Generator) -> pl.DataFrame:
        frame = correlated(rng, FILE_ROWS, "identity", terms)
        return frame.with_columns(event=(pl.col("y") > 0).cast(pl.Float64))

    return write_parts(folder, range(files), make)


def floor(folder: Path, names: list[str]) -> None:
    duckdb.sql(
        f"SELECT {', '.join(f'sum({n})' for n in names)} FROM '{folder}/*.parquet'"
    ).fetchall()


def at_scale(folder: Path) -> Iterator[Row]:
    fit = partial(gpasql.additive, folder, SIX)
    jobs = (
        partial(floor, folder, [*SIX, "y"]),
        partial(fit, "y"),
        partial(fit, "event", link="logit"),
    )
    least, plain, logit = race(*jobs, rounds=1)
    yield "six terms / scan floor", f"{plain:.1f} s / {least:.2f} s", *against(plain / least, 10)
    yield "with the logit / without", f"{logit:.1f} s / {plain:.1f} s", *against(logit / plain, 3)
    yield "peak MB", "", *against(peak(f"gpasql.additive({str(folder)!r}, {SIX}, 'y')"), 600, ".0f")


def by_terms(folder: Path) -> Iterator[Row]:
    for count in (3, 6, 12, 20):
        names = [f"x{j}" for j in range(count)]
        jobs = partial(gpasql.additive, folder, names, "y"), partial(floor, folder, [*names, "y"])
        ours, least = race(*jobs, rounds=1)
        yield str(count), f"{ours:.2f} s", f"{ours / least:.1f}"


def peers(folder: Path) -> Iterator[Row]:
    """Those that need far longer or more memory get fewer rows."""
    from interpret.glassbox import ExplainableBoostingRegressor
    from pygam import LinearGAM

    frame = pl.read_parquet(folder, columns=["y", *SIX])
    (ours,) = race(partial(gpasql.additive, folder, SIX, "y"), rounds=3)
    theirs = additive_bam([(frame, frame[:9])], "identity")[0]["seconds"][0]
    yield (
        "mgcv's `bam`, `discrete = TRUE`",
        "1e7",
        f"{theirs:.1f} s / {ours:.2f} s",
        f"{theirs / ours:.0f}",
    )
    boosting = ExplainableBoostingRegressor(interactions=0, outer_bags=1)
    for name, model, power in (("pyGAM", LinearGAM(), 6), ("EBM, one bag", boosting, 5)):
        few = frame[: 10**power]
        (ours,) = race(partial(gpasql.additive, few, SIX, "y"), rounds=3)
        theirs = _seconds(partial(model.fit, few[SIX].to_numpy(), few["y"].to_numpy()))
        yield name, f"1e{power}", f"{theirs:.1f} s / {ours:.2f} s", f"{theirs / ours:.0f}"


def _seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


if __name__ == "__main__":
    print(machine())
    with TemporaryDirectory() as scratch:
        table(["1e8 rows", "times", "figure", "target"], at_scale(parts(Path(scratch), 50, 6)))
    with TemporaryDirectory() as scratch:
        table(["terms, 1e7 rows", "time", "/ scan floor"], by_terms(parts(Path(scratch), 5, 20)))
        table(["peer", "rows", "its time / ours", "ratio"], peers(Path(scratch)))
