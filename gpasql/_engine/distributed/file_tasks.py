"""An engine that makes a task of each Parquet file. Dask or Spark then has only to run them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from gpasql._core import progress
from gpasql._engine.binding import Binding
from gpasql._engine.combining import Combine
from gpasql._engine.distributed import worker
from gpasql._engine.distributed.worker import Partition
from gpasql._engine.reducing import Reduce
from gpasql._io.files import parsed_keys
from gpasql._io.parquet import File

#: For a partition's number, a function of `worker` and its arguments.
Job = Callable[[int], tuple[Any, ...]]


@dataclass
class FileTasks(ABC):
    binding: Binding
    partitions: list[Partition]
    #: Bytes of SQL, and of results.
    sent: int = field(default=0, init=False)
    received: int = field(default=0, init=False)

    @property
    def files(self) -> list[File]:
        return [partition.file for partition in self.partitions]

    def query(
        self, sql: str, step: str, numbered: bool, combine: Combine, reduce: Reduce | None = None
    ) -> Iterator[pl.DataFrame]:
        return self._query(sql, step, numbered, range(len(self.partitions)), combine, reduce)

    def peek(self, sql: str) -> pl.DataFrame:
        """The first rows of the first partition that has any."""
        for number in range(len(self.partitions)):
            (result,) = self._query(sql, "Looking at the first rows", False, [number])
            if result.height:
                break
        return result

    def fingerprints(self) -> list[str]:
        def job(number: int) -> tuple[Any, ...]:
            return worker.fingerprint, self.partitions[number]

        return sorted(self._run(job, "Identifying the files", range(len(self.partitions))))

    def notes(self) -> list[str]:
        return [traffic(self._runners(), self.sent, self.received)]

    @abstractmethod
    def _run(self, job: Job, step: str, numbers: Sequence[int]) -> Iterator[Any]:
        """The result of each of these partitions, once, in any order."""

    def _tables(
        self, job: Job, step: str, numbers: Sequence[int], combine: Combine | None
    ) -> Iterator[bytes]:
        """The same for a query. An engine that holds all results at once must `combine` them."""
        return self._run(job, step, numbers)

    @abstractmethod
    def _runners(self) -> str:
        """Who runs the tasks, for the summary."""

    @abstractmethod
    def _threads(self) -> int:
        """How many DuckDB may use in one task."""

    def _query(
        self,
        sql: str,
        step: str,
        numbered: bool,
        numbers: Sequence[int],
        combine: Combine | None = None,
        reduce: Reduce | None = None,
    ) -> Iterator[pl.DataFrame]:
        show(sql)
        variables, threads = self.binding.variables, self._threads()
        keys = parsed_keys(self.files, variables)

        def job(number: int) -> tuple[Any, ...]:
            partition = self.partitions[number]
            file_keys = {
                key: (keys[key][0], {text: keys[key][1][text]})
                for key, text in partition.file.added_keys
            }
            query = self.binding, sql, numbered, reduce
            return worker.query, partition, number, file_keys, *query, threads

        self.sent += len(numbers) * len(sql.encode())
        for result in self._tables(job, step, numbers, combine):
            self.received += len(result)
            yield pl.read_ipc_stream(result)


def show(sql: str) -> None:
    progress.statements.debug("-- On each partition, as `source`:\n%s;", sql)


def traffic(runners: str, sent: int, received: int) -> str:
    return (
        f"{runners} ran the scan; bytes moved: {sent:,} of SQL out, {received:,} of results back."
    )
