"""Speed and memory, each beside a yardstick from the same run. Needs 10 GB of temporary disk.

Run: python -m benchmarks.speed [fit questions text predict surface small cluster start]
"""

import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl
from distributed import Client, LocalCluster
from scipy.special import ndtri
from sklearn.ensemble import HistGradientBoostingRegressor

import gpasql
from benchmarks.measure import RATIO_HEADER, Row, against, machine, peak, race, ratio, table
from benchmarks.simulate import SETTINGS, SKEWED, mu1, write_parts

SETTING = SETTINGS[1]
FILES = 50
POINTS = 20_000_000


@cache
def curve_files(root: Path, rows: int) -> Path:
    return write_parts(root / str(rows), range(FILES), lambda rng: SETTING.draw(rng, rows // FILES))


def floor(folder: Path) -> None:
    duckdb.sql(f"SELECT sum(x), sum(y) FROM '{folder}/*.parquet'").fetchall()


def as_gpasql_reads(sql: str) -> None:
    with duckdb.connect() as con:
        con.execute("SET perfect_ht_threshold = 18; SET async_threads = 0")
        con.execute("SET disable_parquet_prefetching = true")
        con.sql(sql).fetchall()


def counted(folder: Path, x: str) -> None:
    """The least that a fit's query can do: it finds each row's bin of x, and sums nothing in it."""
    bin_ = f"floor(8192 * {x})::USMALLINT"
    as_gpasql_reads(f"SELECT {bin_}, count(y) FROM '{folder}/*.parquet' GROUP BY ALL")


def memory(what: str, code: str, most: float) -> Row:
    return f"{what}: peak MB", "", *against(peak(code), most, ".0f")


@cache
def skewed_files(root: Path, is_sorted: bool) -> Path:
    """1e8 rows of a log-normal x. If sorted, each file holds the next fiftieth of them."""

    def make(number: int, rng: np.random.Generator) -> pl.DataFrame:
        shares = rng.random(10**8 // FILES)
        shares = (number + np.sort(shares)) / FILES if is_sorted else shares
        x = np.exp(ndtri(shares))
        return pl.DataFrame({"x": x, "y": mu1(shares) + rng.standard_normal(len(x))})

    for number in range(FILES):
        write_parts(root / f"skewed-{is_sorted}", [number], partial(make, number))
    return root / f"skewed-{is_sorted}"


def fit(root: Path) -> Iterator[Row]:
    large, tenth = curve_files(root, 10**8), curve_files(root, 10**7)
    skewed, in_order = skewed_files(root, False), skewed_files(root, True)
    others = {
        '`"auto"`': (large, {"bandwidth": "auto"}, 0.85),
        '`"auto"`, log-normal x': (skewed, {"bandwidth": "auto"}, 1.3),
        '`"auto"`, log-normal x in sorted files': (in_order, {"bandwidth": "auto"}, 1.3),
        "default with `where`": (large, {"where": "y > -3"}, 1.3),
        "default with a given bandwidth": (large, {"bandwidth": 0.006}, 1.2),
        "default, log-normal x": (skewed, {}, 1.6),
        "default, log-normal x in sorted files": (in_order, {}, 1.6),
    }
    scan, skewed_scan, tuned, bare, skewed_bare, plain, part, *times = race(
        lambda: floor(large),
        lambda: floor(skewed),
        lambda: as_gpasql_reads(f"SELECT sum(x), sum(y) FROM '{large}/*.parquet'"),
        lambda: counted(large, "x"),
        lambda: counted(skewed, "(ln(x) / 16 + 0.5)"),
        lambda: gpasql.fit(large, "x", "y"),
        lambda: gpasql.fit(tenth, "x", "y"),
        *(partial(gpasql.fit, files, "x", "y", **own) for files, own, _ in others.values()),
    )
    yield ratio("plain: the default fit of 1e8 rows", plain, "scan floor", scan, 5)
    yield ratio("plain", plain, "the same of 1e7 rows", part, 11)
    yield ratio('`"auto"`', times[0], "scan floor", scan, 2)
    yield ratio('`"auto"`, log-normal x', times[1], "scan floor", skewed_scan, 3)
    yield ratio("the floor's sums under gpasql's settings", tuned, "scan floor", scan)
    yield ratio("a bare count by 8,192 bins of x", bare, "scan floor", scan)
    yield ratio("the same by bins of ln x", skewed_bare, "scan floor", skewed_scan)
    for (name, (_, _, most)), seconds in zip(others.items(), times, strict=True):
        yield ratio(name, seconds, "plain", plain, most)
    yield memory("plain", f"gpasql.fit('{large}', 'x', 'y')", 500)
    yield memory('`"auto"`', f"gpasql.fit('{large}', 'x', 'y', bandwidth='auto')", 400)
    yield memory(
        '`"auto"`, log-normal x', f"gpasql.fit('{skewed}', 'x', 'y', bandwidth='auto')", 400
    )
    yield memory(
        "a LazyFrame of 1e8 rows",
        f"import polars; polars.scan_parquet('{large}').gpa.fit('x', 'y')",
        600,
    )
    for folder in (skewed, in_order):
        shutil.rmtree(folder)


def questions(root: Path) -> Iterator[Row]:
    def make(rng: np.random.Generator) -> pl.DataFrame:
        rows = SETTING.draw(rng, 10**8 // FILES)
        a, b, c = rng.standard_normal((3, rows.height))
        return rows.with_columns(
            a=a + rows["x"], b=b, c=c, user=rng.integers(10**6, size=rows.height)
        )

    folder = write_parts(root / "questions", range(FILES), make)
    asked = {
        "three quantiles": ({"quantile": [0.5, 0.9, 0.99]}, 2.5),
        "three controls": ({"controls": ["a", "b", "c"]}, 4),
        "a million clusters": ({"cluster": "user"}, 4),
    }
    every = [{}, *(own for own, _ in asked.values())]
    for bandwidth in ("cv", "auto"):
        fitted = partial(gpasql.fit, folder, "x", "y", bandwidth=bandwidth)
        plain, *times = race(*(partial(fitted, **own) for own in every), rounds=3)
        for (name, (_, most)), seconds in zip(asked.items(), times, strict=True):
            yield ratio(f'{name}, `"{bandwidth}"`', seconds, "the same without", plain, most)
    for name, (own, _) in asked.items():
        yield memory(name, f"gpasql.fit('{folder}', 'x', 'y', **{own})", 1000)
    shutil.rmtree(folder)


def text(root: Path) -> Iterator[Row]:
    path, output = root / "rows.csv", root / "out.csv"
    pl.scan_parquet(curve_files(root, 10**7)).sink_csv(path)
    model = gpasql.fit(path, "x", "y")
    read, fitted, copied, predicted = race(
        lambda: duckdb.sql(f"SELECT sum(x), sum(y) FROM '{path}'").fetchall(),
        lambda: gpasql.fit(path, "x", "y"),
        lambda: duckdb.execute(f"COPY (FROM '{path}') TO '{output}'"),
        lambda: gpasql.predict(model, path, output),
        rounds=3,
    )
    yield ratio("fit of a CSV of 1e7 rows", fitted, "DuckDB's sums of it", read, 2.5)
    yield ratio("`predict` from CSV to CSV", predicted, "DuckDB's `COPY`", copied, 1.5)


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
    scan, seconds, auto = race(
        lambda: floor(folder),
        lambda: gpasql.fit(folder, ["x", "z"], "y"),
        lambda: gpasql.fit(folder, ["x", "z"], "y", bandwidth="auto"),
        rounds=3,
    )
    yield ratio("two covariates, 1e8 rows", seconds, "scan floor", scan, 20)
    yield ratio('two covariates with `"auto"`', auto, "scan floor", scan, 8)
    yield memory("two covariates, 1e8 rows", f"gpasql.fit('{folder}', ['x', 'z'], 'y')", 1000)


def small(root: Path) -> Iterator[Row]:
    frame = SETTING.draw(np.random.default_rng(0), 10_000)
    x, y = frame[["x"]].to_numpy(), frame["y"].to_numpy()
    # Not in turns: the booster's threads keep spinning for a while after it returns.
    default, auto = race(
        *(partial(gpasql.fit, frame, "x", "y", bandwidth=h) for h in ("cv", "auto")), rounds=15
    )
    (theirs,) = race(lambda: HistGradientBoostingRegressor().fit(x, y), rounds=15)
    yield ratio("10,000 rows in memory", default, "HistGradientBoosting", theirs, 0.5)
    yield ratio('the same with `"auto"`', auto, "HistGradientBoosting", theirs, 0.5)
    skewed = SKEWED.draw(np.random.default_rng(0), 24_000)
    cv, adaptive = race(
        *(partial(gpasql.fit, skewed, "x", "y", bandwidth=h) for h in ("cv", "adaptive"))
    )
    yield ratio('`"adaptive"` on 24,000 log-normal rows', adaptive, '`"cv"`', cv, 4)
    skewed.write_parquet(root / "small.parquet")
    one, two = (at_once(root / "small.parquet", count) for count in (1, 2))
    yield ratio("two processes fitting at once", two, "one alone", one, 2.5)


def at_once(path: Path, count: int) -> float:
    """The seconds that the slowest of some processes takes over twenty fits each."""
    fits = f"[gpasql.fit('{path}', 'x', 'y', bandwidth='adaptive') for _ in range(20)]"
    code = f"import gpasql, timeit; print(timeit.timeit(lambda: {fits}, number=1))"
    started = [
        subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(count)
    ]
    return max(float(process.communicate()[0]) for process in started)


def cluster(root: Path) -> Iterator[Row]:
    large = curve_files(root, 10**8)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as workers, Client(workers) as client:
        local, spread = race(
            lambda: gpasql.fit(large, "x", "y"), lambda: gpasql.fit(large, "x", "y", client=client)
        )
    yield ratio("two one-thread workers, 1e8 rows", spread, "local fit", local, 1.5)


def start(root: Path) -> Iterator[Row]:
    gpasql.fit(curve_files(root, 10**7), "x", "y", bandwidth="auto").save(root / "auto.parquet")
    command = Path(sysconfig.get_path("scripts")) / "gpasql"
    imports = "import duckdb, numpy, polars, pyarrow, rich, threadpoolctl, typer"
    lines = (
        [command, "predict", root / "auto.parquet", "--at", "0.5"],
        [sys.executable, "-c", imports],
    )
    ours, theirs = race(*(partial(subprocess.check_output, line) for line in lines), rounds=15)
    yield ratio("`gpasql predict --at`", ours, "importing the dependencies", theirs, 1.6)


def main() -> None:
    parts = {
        part.__name__: part
        for part in (fit, questions, text, predict, surface, small, cluster, start)
    }
    print(machine())
    with TemporaryDirectory() as root:
        rows = (row for name in sys.argv[1:] or parts for row in parts[name](Path(root)))
        table(RATIO_HEADER, rows)


if __name__ == "__main__":
    main()
