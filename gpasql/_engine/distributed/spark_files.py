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
from gpasql._engine.combining import Combine
from gpasql._engine.distributed import spark_session, worker
from gpasql._engine.distributed.file_tasks import FileTasks, Job
from gpasql._engine.reader import reading_order
from gpasql._io import paths

# Every task is sent its whole job's list of files, so one job takes no more than this.
_FILES_AT_ONCE = 1024
# Small files share a task, which costs Spark more than they do.
_FEWEST_TASKS, _ROWS_FOR_A_TASK = 16, 2**20

Calls = Sequence[tuple[Any, ...]]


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
        for tasks, calls, _ in self._jobs(job, step, numbers):
            yield from map(pickle.loads, spark_session.results(tasks, partial(_pickled, calls)))

    def _tables(
        self, job: Job, step: str, numbers: Sequence[int], combine: Combine | None
    ) -> Iterator[bytes]:
        if combine is None:
            yield from super()._tables(job, step, numbers, combine)
            return
        for tasks, calls, count in self._jobs(job, step, numbers):
            yield from spark_session.merged(tasks, partial(_called, calls), combine, count)

    def _jobs(
        self, job: Job, step: str, numbers: Sequence[int]
    ) -> Iterator[tuple[Any, Calls, int]]:
        """For each job: a DataFrame that numbers its calls, those, and its count of partitions."""
        for done in range(0, len(numbers), _FILES_AT_ONCE):
            progress.report(step, done, len(numbers))
            calls = [job(number) for number in numbers[done : done + _FILES_AT_ONCE]]
            rows = sum(self.partitions[number].file.rows for number in numbers[done:][: len(calls)])
            count = min(len(calls), max(_FEWEST_TASKS, rows // _ROWS_FOR_A_TASK))
            with spark_session.explained():
                tasks = self.session.range(len(calls), numPartitions=count)
            yield tasks, calls, count

    def _runners(self) -> str:
        return "Spark"

    def _threads(self) -> int:
        with spark_session.explained():
            return spark_session.threads(self.session.conf.get("spark.task.cpus", "1"))


def _called(calls: Calls, batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    for place in itertools.chain.from_iterable(batch["id"].to_pylist() for batch in batches):
        function, *arguments = calls[place]
        yield function(*arguments)


def _pickled(calls: Calls, batches: Iterator[pa.RecordBatch]) -> Iterator[bytes]:
    return map(pickle.dumps, _called(calls, batches))
