"""Runs queries on Spark's executors, where DuckDB reads each Parquet file itself."""

import itertools
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import pyarrow as pa

from gpasql._core import progress
from gpasql._core.errors import GpaError, warn
from gpasql._core.variables import Variables
from gpasql._engine.distributed import spark_session, worker
from gpasql._engine.distributed.file_tasks import FileTasks, Job
from gpasql._engine.reader import reading_order
from gpasql._io import paths

# A job's results reach the driver together, so one job takes no more files than this.
_FILES_AT_ONCE = 1024


@dataclass
class SparkFiles(FileTasks):
    """The driver lists the files, so it and the executors must share their storage."""

    session: Any

    @classmethod
    def of(cls, session: Any, patterns: Sequence[str], variables: Variables) -> Self:
        held = worker.holdings(patterns, variables)
        for pattern in patterns:
            if pattern not in held.matched:
                raise GpaError(paths.nothing_at(pattern))
        if held.binding is None:
            raise GpaError(worker.ALL_EMPTY)
        for message in held.warnings:
            warn(message)
        return cls(
            held.binding, sorted(held.partitions, key=lambda p: reading_order(p.file)), session
        )

    def _run(self, job: Job, step: str, numbers: Sequence[int]) -> Iterator[Any]:
        for done in range(0, len(numbers), _FILES_AT_ONCE):
            progress.report(step, done, len(numbers))
            calls = [job(number) for number in numbers[done : done + _FILES_AT_ONCE]]
            with spark_session.explained():
                tasks = self.session.range(len(calls), numPartitions=len(calls))
            yield from map(pickle.loads, spark_session.results(tasks, partial(_called, calls)))

    def _runners(self) -> str:
        return "Spark"

    def _threads(self) -> int:
        with spark_session.explained():
            return int(self.session.conf.get("spark.task.cpus", "1"))


def _called(calls: Sequence[tuple[Any, ...]], batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
    for place in itertools.chain.from_iterable(batch["id"].to_pylist() for batch in batches):
        function, *arguments = calls[place]
        yield pickle.dumps(function(*arguments))
