"""A Spark DataFrame as a source: DuckDB runs each query on every one of its partitions."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa
from pyspark import TaskContext
from pyspark.sql import functions as spark

from gpasql._core import progress, units
from gpasql._core.errors import GpaError
from gpasql._core.variables import Variable, Variables
from gpasql._engine.binding import View
from gpasql._engine.combining import Combine
from gpasql._engine.distributed import file_tasks, spark_session, worker
from gpasql._engine.reducing import Reduce
from gpasql._engine.source import Source
from gpasql._io import database
from gpasql._io.arrow import Stream, used_columns

# A look at the first rows takes this many, of which a filter may leave few.
_HEAD_ROWS = 2**15


class Summary(NamedTuple):
    """What a footer would say of a partition."""

    rows: int
    hints: tuple[tuple[tuple[float, float], ...], ...]


class SparkFrame:
    def __init__(self, frame: Any, variables: Variables) -> None:
        if not hasattr(type(frame), "mapInArrow") or frame.isStreaming:
            raise GpaError(
                f"Cannot read this {type(frame).__name__}. Pass a pyspark.sql.DataFrame that is "
                "not a stream; pandas on Spark gives one from to_spark()."
            )
        with spark_session.explained("Cannot read the DataFrame", "Check its query."):
            names, session = frame.columns, frame.sparkSession
            used = used_columns(names, variables)
            # Users' names never pass through Spark's parser.
            plain = [f"c{i}" for i in range(len(names))]
            self._frame = frame.toDF(*plain).select(*(plain[i] for i in used))
            types = self._frame.limit(0).toArrow().schema.types
            zone = session.conf.get("spark.sql.session.timeZone")
        # With the session's zone, an expression on a time is warned that it sees UTC.
        types = [pa.timestamp("us", zone) if getattr(kind, "tz", None) else kind for kind in types]
        self._schema = pa.schema(zip((names[i] for i in used), types, strict=True))
        unread = [name for name in names if name not in self._schema.names]
        with _source(self._schema, iter(()), unread=unread) as empty:
            self.binding = empty.bind(variables)
        self._sent = self._received = 0

    @cached_property
    def files(self) -> list[Summary]:
        """Spark finds these several times faster than it hands over rows, and they save a scan."""
        measures = self.binding.variables.measures
        columns = list(map(self._column, measures))
        ends = [end(c) for c in columns if c is not None for end in (spark.min, spark.max)]
        progress.report("Surveying")
        with spark_session.explained():
            numbered = self._frame.select(spark.spark_partition_id().alias("part"), "*")
            table = numbered.groupBy("part").agg(spark.count("*"), *ends).toArrow().sort_by("part")
        counts, *pairs = table.columns[1:]
        hints = []
        for variable, column in zip(measures, columns, strict=True):
            ranges = [units.places(pairs.pop(0), variable) for _ in range(2 * (column is not None))]
            is_known = bool(ranges) and np.isfinite(ranges).all()
            hints.append([(pair,) for pair in zip(*ranges, strict=True)] if is_known else None)
        return [
            Summary(count, tuple(ranges[i] if ranges else () for ranges in hints))
            for i, count in enumerate(counts.to_pylist())
        ]

    def query(
        self, sql: str, step: str, numbered: bool, combine: Combine, reduce: Reduce | None = None
    ) -> Iterator[pl.DataFrame]:
        partitions = len(self.files)
        progress.report(step)
        task = self._task(sql, numbered, reduce)
        results = spark_session.merged(self._frame, task, combine, partitions)
        self._sent += partitions * len(sql.encode())
        return self._read(results, sql, numbered, reduce)

    def peek(self, sql: str) -> pl.DataFrame:
        with spark_session.explained():
            head = self._frame.limit(_HEAD_ROWS).toArrow()
        self._received += head.nbytes
        with _source(self._schema, iter(head.to_batches())) as source:
            first_rows = source.peek(sql)
        if first_rows.height or head.num_rows < _HEAD_ROWS:
            return first_rows
        results = spark_session.results(self._frame, self._task(sql, False), most=1)
        return next(self._read(results, sql, False))

    def fingerprints(self) -> list[str]:
        return []

    def notes(self) -> list[str]:
        return [file_tasks.traffic("Spark", self._sent, self._received)]

    def _task(self, sql: str, numbered: bool, reduce: Reduce | None = None) -> spark_session.Task:
        file_tasks.show(sql)
        return partial(_on_partition, self._schema, sql, numbered, reduce)

    def _read(
        self, results: list[bytes], sql: str, numbered: bool, reduce: Reduce | None = None
    ) -> Iterator[pl.DataFrame]:
        self._received += sum(map(len, results))
        yield from map(pl.read_ipc_stream, results)
        if not results:  # the columns are still needed
            with _source(self._schema, iter(())) as empty:
                yield from empty.query(sql, "Scanning", numbered, reduce=reduce)

    def _column(self, variable: Variable) -> Any:
        """A measure in Spark's terms, if it is a plain column of numbers or dates."""
        if variable.is_sql or variable.kind in ("duration", "time"):
            return None
        place = self._schema.names.index(variable.label)
        column = spark.col(self._frame.columns[place])
        if pa.types.is_floating(self._schema[place].type):
            return spark.when(spark.abs(column) < math.inf, column)
        return column


def _on_partition(
    schema: pa.Schema,
    sql: str,
    numbered: bool,
    reduce: Reduce | None,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[bytes]:
    """Runs on an executor."""
    task, first = TaskContext.get(), next(batches, None)
    assert task is not None
    if first is not None:
        with _source(schema, itertools.chain([first], batches), task) as source:
            result = next(source.query(sql, "Scanning", numbered, reduce=reduce))
        if result.height:
            yield worker.packed(result)


@contextmanager
def _source(
    schema: pa.Schema,
    batches: Iterator[pa.RecordBatch],
    task: TaskContext | None = None,
    unread: list[str] | None = None,
) -> Iterator[Source]:
    """Rows that one query can read, as they arrive."""
    stream = Stream(schema, lambda: (b.rename_columns(schema.names).cast(schema) for b in batches))
    with database.private(spark_session.threads(task.cpus()) if task else None) as connection:
        relation = connection.from_arrow(stream)
        view = View.of_stream("The DataFrame", relation, schema, unread or ())
        number = task.partitionId() if task else 0
        yield Source(connection, table=view, streams=[stream], partition=number)
