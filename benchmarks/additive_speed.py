"""The time and memory of additive models, beside the scan floor and other fitters.

Needs: the extra `bench`; apt-get install r-cran-mgcv; pip install pygam interpret-core
Run: python -m benchmarks.additive_speed
"""

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
from scipy import special

import gpasql
from benchmarks.additive import TRUTHS, Row, correlated
from benchmarks.measure import against, machine, peak, race, ratio, table
from benchmarks.others import additive_bam
from benchmarks.simulate import Floats, write_parts

Truth = Callable[[Floats], Floats]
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


def with_tails(folder: Path, spread: Callable[[Floats], Floats], truths: Iterable[Truth]) -> Path:
    """2e7 rows of six covariates, each a function of a normal score."""

    def make(rng: np.random.Generator) -> pl.DataFrame:
        scores = 0.7 * rng.standard_normal((6, FILE_ROWS)) + 0.7 * rng.standard_normal(FILE_ROWS)
        mean = sum(f(special.expit(z)) for f, z in zip(truths, scores, strict=False))
        columns = dict(zip(SIX, spread(scores), strict=True))
        return pl.DataFrame({"y": mean + rng.standard_normal(FILE_ROWS), **columns})

    return write_parts(folder, range(10), make)


def tails() -> Iterator[Row]:
    sines = [lambda x: np.sin(6 * x)] * 6
    for name, spread, truths, most in (
        ("thin tails", special.expit, TRUTHS.values(), 15),
        ("thin tails, six sines", special.expit, sines, 15),
        ("log-normal", np.exp, TRUTHS.values(), None),
    ):
        with TemporaryDirectory() as scratch:
            folder = with_tails(Path(scratch), spread, truths)
            jobs = partial(gpasql.additive, folder, SIX, "y"), partial(floor, folder, [*SIX, "y"])
            ours, least = race(*jobs, rounds=3)
        yield ratio(f"2e7 rows, {name}", ours, "scan floor", least, most)


def at_scale(folder: Path) -> Iterator[Row]:
    fit = partial(gpasql.additive, folder, SIX)
    jobs = (
        partial(floor, folder, [*SIX, "y"]),
        partial(fit, "y"),
        partial(fit, "event", link="logit"),
    )
    least, plain, logit = race(*jobs, rounds=3)
    yield ratio("1e8 rows, uniform", plain, "scan floor", least, 15)
    yield ratio("with the logit", logit, "without", plain, 3)
    yield "peak MB", "", *against(peak(f"gpasql.additive({str(folder)!r}, {SIX}, 'y')"), 700, ".0f")


def predictors() -> Iterator[Row]:
    frame = correlated(np.random.default_rng(0), 200_000, "identity", 20)
    model = gpasql.additive(frame, frame.columns[1:], "y")
    (seconds,) = race(lambda: frame[:100].select(pl.struct(frame.columns[1:]).gpa.se(model)))
    yield "the se of 100 rows in Polars, seconds", *against(seconds, 0.45)
    yield "exported SQL, MB", *against(len(model.to_sql()) / 1e6, 2)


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


def mixed_terms(folder: Path) -> Iterator[Row]:
    """Three curves, two lines and three factors under the logit, on 4e6 rows."""

    def make(rng: np.random.Generator) -> pl.DataFrame:
        curves = {f"x{j}": rng.random(FILE_ROWS) for j in range(3)}
        lines = {f"z{j}": rng.standard_normal(FILE_ROWS) for j in range(2)}
        levels = {f"g{size}": rng.integers(size, size=FILE_ROWS) for size in (3, 12, 50)}
        eta = sum(TRUTHS[name](x) for name, x in curves.items()) + 0.3 * sum(lines.values())
        eta += 0.3 * sum(map(np.sin, levels.values())) - 1
        y = 1.0 * (rng.random(FILE_ROWS) < special.expit(eta))
        return pl.DataFrame({"y": y, **curves, **lines, **levels}).cast(
            dict.fromkeys(levels, pl.String)
        )

    write_parts(folder, range(2), make)
    frame, lines = pl.read_parquet(folder), ["z0", "z1"]
    x = [name for name in frame.columns[1:] if name not in lines]
    (ours,) = race(partial(gpasql.additive, folder, x, "y", linear=lines, link="logit"), rounds=3)
    theirs = additive_bam([(frame, frame[:9])], "logit", linear=lines)[0]["seconds"][0]
    name = "`bam`: three curves, two lines and three factors, logit"
    yield name, "4e6", f"{theirs:.1f} s / {ours:.2f} s", f"{theirs / ours:.0f}"


def _seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


if __name__ == "__main__":
    print(machine())
    with TemporaryDirectory() as scratch:
        rows = itertools.chain(tails(), at_scale(parts(Path(scratch), 50, 6)))
        table(["six terms", "times", "figure", "target"], rows)
    table(["20 curves", "figure", "target"], predictors())
    with TemporaryDirectory() as scratch:
        table(["terms, 1e7 rows", "time", "/ scan floor"], by_terms(parts(Path(scratch), 5, 20)))
        compared = list(peers(Path(scratch)))
    with TemporaryDirectory() as scratch:
        table(
            ["peer", "rows", "its time / ours", "ratio"], [*compared, *mixed_terms(Path(scratch))]
        )
