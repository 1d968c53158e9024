"""Reaches Spark, runs a function on a DataFrame's partitions, and explains what goes wrong.

Only the DataFrame API is used, so that Spark Connect serves as well.
"""

import itertools
import math
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from gpasql._core import remote
from gpasql._core.errors import GpaError
from gpasql._engine.combining import Combine, combined
from gpasql._engine.distributed import worker

#: From a partition's rows to any number of results.
Task = Callable[[Iterator[pa.RecordBatch]], Iterator[bytes]]
# The driver takes the tables of up to so many partitions. An executor merges about so many.
_COLLECTED, _MERGED_AT_ONCE = 4, 16
_OUR_ERROR = re.compile(r"gpasql\._core\.errors\.\w+: (.*)")
_PYTHON_ERROR = re.compile(r"^[\w.]+(?:Error|Exception): .*", re.MULTILINE)
_NO_MODULE = re.compile(r"No module named '(\w+)")


@contextmanager
def session_at(client: Any) -> Iterator[Any]:
    """The caller's session, or one that lasts for the block if given an address."""
    if not isinstance(client, str):
        if not hasattr(client, "createDataFrame"):
            raise GpaError(f"client must be a SparkSession, not a {type(client).__name__}.")
        yield client
        return
    if SparkSession.getActiveSession():
        raise GpaError("This process has a Spark session already. Pass it as client.")
    session = _started(client)
    try:
        yield session
    finally:
        session.stop()


def _started(address: str) -> Any:
    builder = SparkSession.builder.appName("gpasql")
    if address.startswith("sc://"):
        with explained("Cannot reach Spark Connect", "Check the address."):
            return builder.remote(address).create()
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=home and f"{home}/bin"):
        raise GpaError("Spark needs Java, and none was found. Install Java 17, or set JAVA_HOME.")
    settings = {"log.level": "OFF", "ui.enabled": "false", "ui.showConsoleProgress": "false"}
    if address.startswith("local"):
        settings["driver.host"] = "127.0.0.1"
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    with explained(f"Cannot start Spark at {address}", "Check the address and Java's version."):
        options = {f"spark.{name}": value for name, value in settings.items()}
        return builder.master(address).config(map=dict(options)).getOrCreate()


def threads(cpus: str | float) -> int:
    """For DuckDB, given the cores of a task, which may be a fraction."""
    return max(int(float(cpus)), 1)


def results(frame: Any, task: Task, most: int | None = None) -> list[bytes]:
    """What the task gives on every partition. Spark keeps the results of one attempt at each."""
    with explained():
        return _collected(_mapped(frame, task), most)


def merged(frame: Any, task: Task, combine: Combine, partitions: int) -> list[bytes]:
    """The same for tables, which the executors combine until only a few are left for the driver."""
    with explained():
        outputs = _mapped(frame, partial(_combined, task, combine))
        while partitions > _COLLECTED:
            partitions = math.ceil(partitions / _MERGED_AT_ONCE)
            # Unlike a turn-by-turn shuffle, one by key sends each table the same way on a retry.
            shuffled = outputs.repartition(partitions, "origin")
            outputs = _mapped(shuffled, partial(_combined, _received, combine))
        return _collected(outputs)


def _mapped(frame: Any, task: Task) -> Any:
    def as_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        context = TaskContext.get()
        origin = pa.array([context.partitionId() if context else 0], pa.int64())
        for result in task(batches):
            yield pa.record_batch({"result": pa.array([result], pa.binary()), "origin": origin})

    return frame.mapInArrow(as_batches, "result binary, origin long")


def _collected(outputs: Any, most: int | None = None) -> list[bytes]:
    return [bytes(row[0]) for row in (outputs.take(most) if most else outputs.collect())]


def _received(batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
    return (result.as_py() for batch in batches for result in batch["result"])


def _combined(task: Task, combine: Combine, batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
    tables = map(pl.read_ipc_stream, task(batches))
    if (first := next(tables, None)) is not None:
        yield worker.packed(combined(itertools.chain([first], tables), combine))


@contextmanager
def explained(
    what: str = "A Spark job failed", remedy: str = "See the executors' logs, and rerun."
) -> Iterator[None]:
    """One sentence in place of a Java trace with a Python one inside."""
    try:
        yield
    except GpaError:
        raise
    except Exception as error:  # those of Spark, Py4J and gRPC share no base class
        text = str(error)
        if missing := _NO_MODULE.search(text):
            raise GpaError(
                f"Spark's executors have no module {missing[1]}. Install the same gpasql[spark] "
                "on each, and name that Python in PYSPARK_PYTHON."
            ) from None
        if ours := _OUR_ERROR.search(text):
            raise GpaError(ours[1]) from None
        lines = [line.strip() for line in text.splitlines() if line.strip()] or [repr(error)]
        # Py4J's first line says only that there was an error.
        first = lines[0] if isinstance(error, PySparkException) else lines[:2][-1].lstrip(": ")
        cause = (_PYTHON_ERROR.findall(text) or [first])[-1]
        raise GpaError(f"{what}: {remote.scrubbed(Exception(cause))[:500]}. {remedy}") from None
