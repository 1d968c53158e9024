"""Reaches Spark, runs a function on a DataFrame's partitions, and explains what goes wrong.

Only the DataFrame API is used, so that Spark Connect serves as well.
"""

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from gpasql._core import remote
from gpasql._core.errors import GpaError

#: From a partition's rows to any number of results.
Task = Callable[[Iterator[pa.RecordBatch]], Iterator[bytes]]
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


def results(frame: Any, task: Task, most: int | None = None) -> list[bytes]:
    """What the task gives on every partition. Spark keeps the results of one attempt at each."""

    def as_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for result in task(batches):
            yield pa.record_batch({"result": pa.array([result], pa.binary())})

    with explained():
        outputs = frame.mapInArrow(as_batches, "result binary")
        return [bytes(row[0]) for row in (outputs.take(most) if most else outputs.collect())]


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
