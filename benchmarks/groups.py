"""What groups and fixed effects cost, beside the same fit without them; and accuracy by group.

Run: python -m benchmarks.groups [speed small accuracy]
"""

import logging
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import duckdb
import numpy as np
import polars as pl

import gpasql
from benchmarks.measure import RATIO_HEADER, Row, against, machine, own_peak, race, ratio, table
from benchmarks.simulate import DOPPLER, SETTINGS, SKEWED, broken, write_parts

ROWS, FILES, SMALL_GROUPS = 10**7, 50, 25_000
SHAPES = {
    "setting 1": SETTINGS[1],
    "setting 4": SETTINGS[4],
    "log-normal x": SKEWED,
    "a jump": broken(3),
    "μ₃": DOPPLER,
}


@cache
def files(root: Path) -> Path:
    def make(rng: np.random.Generator) -> pl.DataFrame:
        rows = SETTINGS[1].draw(rng, ROWS // FILES)
        groups = {f"g{n}": rng.integers(n, size=rows.height) for n in (50, 1000, SMALL_GROUPS)}
        rows = rows.with_columns(**groups, z=rows["x"] + rng.standard_normal(rows.height))
        return rows.with_columns(level=pl.format("level {}", "g50"))

    return write_parts(root / "rows", range(FILES), make)


def speed(root: Path) -> Iterator[Row]:
    folder, three = files(root), [0.5, 0.9, 0.99]
    cv = partial(gpasql.fit, folder, "x", "y")
    auto = partial(cv, bandwidth="auto")
    five_hundred = partial(auto, by=gpasql.SQL("g1000 // 2"))
    rows = duckdb.read_parquet(f"{folder}/*.parquet")
    binned = f"SELECT quantile_cont(y, {three}) FROM files GROUP BY g50, floor(64 * x)"
    jobs = {
        "auto": auto,
        "50": partial(auto, by="g50"),
        "1000": partial(auto, by="g1000"),
        "controls": partial(auto, controls=["z", "level"]),
        "500": five_hundred,
        "500 clustered": partial(five_hundred, cluster="g25000"),
        "500 controls": partial(five_hundred, controls="z"),
        "cv": cv,
        "cv 1000": partial(cv, by="g1000"),
        "quantiles": partial(auto, quantile=three),
        "quantiles 50": partial(auto, quantile=three, by="g50"),
        "DuckDB": lambda: rows.query("files", binned).fetchall(),
    }
    took = dict(zip(jobs, race(*jobs.values(), rounds=3), strict=True))
    yield ratio("50 groups", took["50"], "no groups", took["auto"], 6)
    yield ratio("1,000 groups", took["1000"], "no groups", took["auto"], 30)
    yield ratio('1,000 groups with `"cv"`', took["cv 1000"], "no groups", took["cv"], 10)
    by_group = partial(ratio, "three quantiles for 50 groups", took["quantiles 50"])
    yield by_group("for none", took["quantiles"], 6)
    yield by_group("`quantile_cont` by group and 64 bins", took["DuckDB"])
    yield ratio("a number and 50 levels as controls", took["controls"], "none", took["auto"], 6)
    yield ratio("500 groups with 25,000 clusters", took["500 clustered"], "none", took["500"], 4)
    yield ratio("500 groups with a control", took["500 controls"], "none", took["500"], 4)


def watched_fit(folder: str, bandwidth: str, rows: int, in_clumps: bool) -> None:
    """Prints the seconds, the peak MB and the longest wait for a report of progress."""
    moments = [time.perf_counter()]
    steps = logging.getLogger("gpasql.progress")
    steps.setLevel(logging.DEBUG)
    steps.addFilter(lambda _: moments.append(time.perf_counter()) is not None)
    paths = sorted(Path(folder).iterdir())[: rows * FILES // ROWS]
    x = gpasql.SQL("x + 30 * floor(3 * x)") if in_clumps else "x"
    gpasql.fit(paths, x, "y", by=f"g{SMALL_GROUPS}", bandwidth=bandwidth)
    moments.append(time.perf_counter())
    print(moments[-1] - moments[0], own_peak(), np.diff(moments).max())


def small(root: Path) -> Iterator[Row]:
    for bandwidth, rows, in_clumps in (
        ("auto", ROWS // 10, False),
        ("auto", ROWS // 10, True),
        ("auto", ROWS, False),
        ("cv", ROWS, False),
    ):
        call = f"watched_fit({str(files(root))!r}, {bandwidth!r}, {rows}, {in_clumps})"
        code = f"from benchmarks.groups import watched_fit; {call}"
        seconds, peak, wait = map(
            float, subprocess.check_output([sys.executable, "-c", code]).split()
        )
        yield (
            f'{rows // SMALL_GROUPS} rows each{" in three clumps" * in_clumps}, `"{bandwidth}"`',
            *against(seconds, 60, ".0f"),
            *against(peak, 2000, ",.0f"),
            f"{wait:.1f}",
        )


def accuracy(_: Path) -> Iterator[Row]:
    """Ten groups have each shape, and any others have the first."""

    def errors(groups: int, rows: int, **options: Any) -> Iterator[str]:
        rng, shapes = np.random.default_rng(0), list(SHAPES.values())
        settings = [*np.repeat(np.array(shapes), 10), *[shapes[0]] * (groups - 10 * len(shapes))]
        frames = [own.draw(rng, rows).with_columns(g=g) for g, own in enumerate(settings)]
        fit = partial(gpasql.fit, x="x", y="y", outside="nearest", **options)
        model = fit(pl.concat(frames), by="g")
        for first, shape in zip(range(0, groups, 10), shapes, strict=False):
            at, own = shape.places(rng, 3000), range(first, first + 10)
            together = [shape.rmse(model.predict(at, by=np.full(len(at), g)), at) for g in own]
            alone = [shape.rmse(fit(frames[g]).predict(at), at) for g in own]
            yield f"{np.mean(together) / np.mean(alone):.3f}"

    yield '50 groups of 200,000 rows, `"auto"`', *errors(50, 200_000, bandwidth="auto")
    yield "the same, the median", *errors(50, 200_000, bandwidth="auto", quantile=0.5)
    yield '1,000 groups of 10,000 rows, `"auto"`', *errors(1000, 10_000, bandwidth="auto")
    yield 'the same, `"cv"`', *errors(1000, 10_000)


def main() -> None:
    headers = {
        speed: RATIO_HEADER,
        small: ["25,000 groups", "seconds", "target", "peak MB", "target", "longest silence, s"],
        accuracy: ["RMSE / that of the group fitted alone", *SHAPES],
    }
    print(machine())
    with TemporaryDirectory() as root:
        for part, header in headers.items():
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                table(header, part(Path(root)))


if __name__ == "__main__":
    main()
