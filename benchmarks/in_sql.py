"""Fits in SQL: the time of `gpa_smooth` and `gpa_fitted`, and the choice of `gpa_cv`.

Needs: the extra `bench`
Run: python -m benchmarks.in_sql
"""

import subprocess
import sysconfig
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import polars as pl

import gpasql
from benchmarks.measure import RATIO_HEADER, Row, against, machine, peak, race, ratio, table
from benchmarks.simulate import SETTINGS, SKEWED, write_parts

FILES, ROWS = 50, 2_000_000
FLIGHTS = Path(__file__).parents[1] / "data" / "flights"


def times(scratch: Path) -> Iterator[Row]:
    con = duckdb.connect()
    gpasql.register(con)
    for name, setting in (("uniform", SETTINGS[1]), ("log-normal", SKEWED)):
        folder = write_parts(scratch, range(FILES), partial(setting.draw, rows=ROWS))
        query = con.sql(f"FROM gpa_smooth('{folder}/*.parquet', x, y)")
        fit = partial(gpasql.fit, folder, "x", "y", bandwidth="auto")
        in_sql, in_python = race(query.fetchall, fit, rounds=3)
        yield ratio(f"`gpa_smooth`, {name} x", in_sql, "`fit`", in_python, 2)
        fitted = f"SELECT stddev(residual) FROM gpa_fitted('{folder}/*.parquet', x, y)"
        (with_rows,) = race(con.sql(fitted).fetchall, rounds=1)
        yield ratio(f"`gpa_fitted`, {name} x", with_rows, "`gpa_smooth`", in_sql, None)
    program = "import duckdb; con = duckdb.connect(); gpasql.register(con); "
    program += f"con.sql({fitted!r}).fetchall()"
    yield "`gpa_fitted`, peak MB", "", *against(peak(program), 1000, ".0f")


def choices(scratch: Path) -> Iterator[Row]:
    tables = {f"setting {k}": s.draw(np.random.default_rng(k), 50_000) for k, s in SETTINGS.items()}
    tables["flights"] = pl.read_parquet(FLIGHTS).select(x="dep_hour", y="arr_delay")
    shell = [Path(sysconfig.get_path("scripts")) / "duckdb", "-csv", "-noheader"]
    for name, rows in tables.items():
        rows.write_parquet(scratch / "rows.parquet")
        script = f"{gpasql.sql_script()} SELECT gpa_cv('rows.parquet', x, y);"
        h = float(subprocess.check_output(shell, input=script.encode(), cwd=scratch))
        ours, chosen = (gpasql.fit(rows, "x", "y", bandwidth=each) for each in (h, "cv"))
        excess = 100 * ((ours.to_dict()["error"] / chosen.to_dict()["error"]) ** 2 - 1)
        yield name, f"{h:.4g} / {chosen.bandwidth:.4g}", *against(abs(excess), 0.1, ".4f")


if __name__ == "__main__":
    print(machine())
    with TemporaryDirectory() as first, TemporaryDirectory() as second:
        header = ["data", "`gpa_cv` / `fit`'s bandwidth", "difference in loss, %", "target"]
        table(header, choices(Path(first)))
        table(RATIO_HEADER, times(Path(second)))
