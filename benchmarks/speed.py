"""Speed and memory, each beside a yardstick from the same run. Needs 6 GB of temporary disk.

Run: python -m benchmarks.speed [fit predict surface groups small cluster]
"""

import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
from distributed import Client, LocalCluster
from sklearn.ensemble import HistGradientBoostingRegressor

import gpasql
from benchmarks.measure import against, machine, peak, race, table
from benchmarks.simulate import SETTINGS, mu1, write_parts

Row = tuple[str, ...]
SETTING = SETTINGS[1]
FILES = 50
POINTS = 20_000_000


@cache
def curve_files(root: Path, rows: int) -> Path:
    return write_parts(root / str(rows), range(FILES), lambda rng: SETTING.draw(rng, rows // FILES))


def floor(folder: Path) -> None:
    duckdb.sql(f"SELECT sum(x), sum(y) FROM '{folder}/*.parquet'").fetchall()


def ratio(what: str, seconds: float, yardstick: str, base: float, most: float | None = None) -> Row:
    return (
        f"{what} / {yardstick}",
        f"{seconds:.3g} s / {base:.3g} s",
        *against(seconds / base, most),
    )


def memory(what: str, code: str, most: float) -> Row:
    return f"{what}: peak MB", "", *against(peak(code), most, ".0f")


def fit(root: Path) -> Iterator[Row]:
    large, tenth = curve_files(root, 10**8), curve_files(root, 10**7)
    scan, whole, part, given = race(
        lambda: floor(large),
        lambda: gpasql.fit(large, "x", "y"),
        lambda: gpasql.fit(tenth, "x", "y"),
        lambda: gpasql.fit(large, "x", "y", bandwidth=0.006),
    )
    yield ratio("default fit of 1e8 rows", whole, "scan floor", scan, 5)
    yield ratio("the same with a given bandwidth", given, "scan floor", scan)
    yield ratio("default fit of 1e8 rows", whole, "of 1e7", part, 11)
    yield memory("default fit of 1e8 rows", f"gpasql.fit('{large}', 'x', 'y')", 500)


def predict(root: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    frame, x = SETTING.draw(rng, 100_000), rng.random(POINTS)
    with duckdb.connect() as con:
        con.from_arrow(pl.DataFrame({"x": x})).create("points")
        con.create_function("same", lambda values: values, ["DOUBLE"], "DOUBLE", type="arrow")
        for points in (500, 20_000):
            model = gpasql.fit(frame, "x", "y", bandwidth=0.02, bounds=(0, 1), grid=points - 1)
            yield from predictors(con, model, x, f"{points:,} grid points")
    large, path, output = curve_files(root, 10**8), root / "model.parquet", root / "out.parquet"
    gpasql.fit(large, "x", "y").save(path)
    command = ["predict", str(path), str(large), "-o", str(output)]
    code = f"from gpasql.cli.main import app; app({command}, standalone_mode=False)"
    yield memory("`gpasql predict` on 1e8 rows", code, 1000)
    output.unlink()


def predictors(
    con: duckdb.DuckDBPyConnection, model: gpasql.Model, x: np.ndarray, size: str
) -> Iterator[Row]:
    def total(function: str) -> None:
        con.sql(f"SELECT sum({function}(x)) FROM points").fetchall()

    model.register(con, "as_udf")
    model.register(con, "as_macro", kind="macro")
    nodes, values = model.grid["x"].to_numpy(), model.grid["estimate"].to_numpy()
    ours, interp, polars = race(
        lambda: model.predict(x),
        lambda: np.interp(x, nodes, values),
        lambda: pl.LazyFrame({"x": x}).select(pl.col("x").gpa.predict(model).sum()).collect(),
        rounds=3,
    )
    yield ratio(f"`model.predict`, {size}", ours, "`np.interp`", interp, 0.2)
    yield ratio(f"Polars expression, {size}", polars, "`np.interp`", interp)
    macro, sine = race(lambda: total("as_macro"), lambda: total("sin"))
    yield ratio(f"macro, {size}", macro, "`sin`", sine, 3)
    udf, same = race(lambda: total("as_udf"), lambda: total("same"), rounds=3)
    yield ratio(f"UDF, {size}", udf, "identity UDF", same, 2)


def surface(root: Path) -> Iterator[Row]:
    def make(rng: np.random.Generator) -> pl.DataFrame:
        z = rng.random(10**8 // FILES)
        return SETTING.draw(rng, len(z)).with_columns(pl.col("y") + mu1(z), z=z)

    folder = write_parts(root / "surface", range(FILES), make)
    scan, seconds = race(
        lambda: floor(folder), lambda: gpasql.fit(folder, ["x", "z"], "y"), rounds=3
    )
    yield ratio("two covariates, 1e8 rows", seconds, "scan floor", scan, 20)
    yield memory("two covariates, 1e8 rows", f"gpasql.fit('{folder}', ['x', 'z'], 'y')", 1000)


def groups(root: Path) -> Iterator[Row]:
    def make(rng: np.random.Generator) -> pl.DataFrame:
        rows = 10**7 // FILES
        return SETTING.draw(rng, rows).with_columns(g=rng.integers(1000, size=rows))

    folder = write_parts(root / "groups", range(FILES), make)
    plain, grouped = race(
        lambda: gpasql.fit(folder, "x", "y"), lambda: gpasql.fit(folder, "x", "y", by="g"), rounds=3
    )
    yield ratio("1,000 groups, 1e7 rows", grouped, "no groups", plain, 30)
    yield memory("1,000 groups, 1e7 rows", f"gpasql.fit('{folder}', 'x', 'y', by='g')", 2000)


def small(root: Path) -> Iterator[Row]:
    frame = SETTING.draw(np.random.default_rng(0), 10_000)
    x, y = frame[["x"]].to_numpy(), frame["y"].to_numpy()
    # Not in turns: the booster's threads keep spinning for a while after it returns.
    (ours,) = race(lambda: gpasql.fit(frame, "x", "y"), rounds=15)
    (theirs,) = race(lambda: HistGradientBoostingRegressor().fit(x, y), rounds=15)
    yield ratio("10,000 rows in memory", ours, "HistGradientBoosting", theirs, 0.5)


def cluster(root: Path) -> Iterator[Row]:
    large = curve_files(root, 10**8)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as workers, Client(workers) as client:
        local, spread = race(
            lambda: gpasql.fit(large, "x", "y"), lambda: gpasql.fit(large, "x", "y", client=client)
        )
    yield ratio("two one-thread workers, 1e8 rows", spread, "local fit", local, 1.5)


def main() -> None:
    parts = {part.__name__: part for part in (fit, predict, surface, groups, small, cluster)}
    print(machine())
    with TemporaryDirectory() as root:
        rows = (row for name in sys.argv[1:] or parts for row in parts[name](Path(root)))
        table(["measure", "times", "figure", "target"], rows)


if __name__ == "__main__":
    main()
