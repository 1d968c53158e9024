"""Fits on a local Spark, beside Spark's own binned GROUP BY of the same 1e8 rows.

Needs: the extras `bench` and `spark`, and Java
Run: python -m benchmarks.spark
"""

import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pyspark.sql import SparkSession

import gpasql
from benchmarks.measure import against, machine, race, table
from benchmarks.simulate import SETTINGS, write_parts

FILES, ROWS = 50, 2_000_000
TARGETS = {"files through `client`": 1, "a DataFrame": 4, "a DataFrame's rollup": 1.5}
MANUAL = (Path(__file__).parents[1] / "docs" / "sql.md").read_text(encoding="utf-8")
ROLLUP = MANUAL.partition("```postgresql\n")[2].partition("```")[0]


def dropped(batches: Iterator[Any]) -> Iterator[Any]:
    return iter([batch for batch in batches if batch is None])


def measured(spark: SparkSession, folder: Path) -> None:
    frame = spark.read.parquet(str(folder))
    sums = "SELECT floor(x * 4096), count(*), sum(x), sum(y), sum(y * y) FROM {rows} GROUP BY 1"
    jobs: dict[str, Callable[[], object]] = {"own": lambda: spark.sql(sums, rows=frame).collect()}
    for bandwidth in ("auto", "cv"):
        fit = partial(gpasql.fit, x="x", y="y", bandwidth=bandwidth)
        jobs[f'files through `client`, `"{bandwidth}"`'] = partial(fit, folder, client=spark)
        jobs[f'a DataFrame, `"{bandwidth}"`'] = partial(fit, frame)
    frame.createOrReplaceTempView("measurements")
    counted = partial(gpasql.fit, x="mean_x", y="mean_y", counts="n", sd="sd_y", bandwidth="auto")
    jobs['a DataFrame\'s rollup, `"auto"`'] = lambda: counted(spark.sql(ROLLUP).toArrow())
    jobs["only handing the rows to Python"] = lambda: frame.mapInArrow(dropped, "x int").collect()
    found = dict(zip(jobs, race(*jobs.values(), rounds=1), strict=True))
    own = found.pop("own")
    table(
        ["fit / Spark's `GROUP BY`", "times", "ratio", "target"],
        (
            (name, f"{s:.1f} s / {own:.1f} s", *against(s / own, TARGETS.get(name.split(",")[0])))
            for name, s in found.items()
        ),
    )


if __name__ == "__main__":
    print(machine())
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {"driver.host": "127.0.0.1", "ui.enabled": "false", "log.level": "OFF"}
    settings["ui.showConsoleProgress"] = "false"
    builder = SparkSession.builder.config(map={f"spark.{k}": v for k, v in settings.items()})
    with TemporaryDirectory() as scratch, builder.master("local[2]").getOrCreate() as session:
        parts = write_parts(Path(scratch), range(FILES), lambda rng: SETTINGS[1].draw(rng, ROWS))
        measured(session, parts)
