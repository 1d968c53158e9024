"""Frames and objects as Arrow streams, which DuckDB can read any number of times."""

import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import polars as pl
import pyarrow as pa

from gpasql._core.errors import GpaError
from gpasql._core.lazy import lazy
from gpasql._core.units import microseconds
from gpasql._core.variables import Variables, literal_column
from gpasql._io.files import REQUESTS

BATCH_ROWS = 131_072
_ORDER = b"gpasql order"


class Stream:
    """Makes its batches afresh for each query, and keeps any failure, whose type DuckDB loses."""

    def __init__(self, schema: pa.Schema, batches: Callable[[], Iterable[pa.RecordBatch]]) -> None:
        self.schema, self.batches = schema, batches
        self.failure: Exception | None = None

    def __arrow_c_schema__(self) -> object:
        return self._served.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return pa.RecordBatchReader.from_batches(self._served, self._guarded()).__arrow_c_stream__()

    @lazy
    def _served(self) -> pa.Schema:
        return with_microseconds(self.schema.empty_table()).schema

    def _guarded(self) -> Iterator[pa.RecordBatch]:
        try:
            yield from map(with_microseconds, self.batches())
        except Exception as error:
            self.failure = error
            raise


def microseconds_name(name: str) -> str:
    """The column that holds a duration as a DOUBLE. An INTERVAL would drop its nanoseconds."""
    return f"gpasql microseconds {name.casefold()}"


def with_microseconds(table: Any) -> Any:
    """A table or batch in types that DuckDB takes, with a further column for each duration."""
    for i, column in enumerate(table.schema):
        is_dictionary = pa.types.is_dictionary(column.type)
        if pa.types.is_float16(column.type.value_type if is_dictionary else column.type):
            table = table.set_column(i, column.name, table.column(i).cast(pa.float32()))
        elif pa.types.is_timestamp(column.type) and column.type.unit in ("s", "ms"):
            # As DuckDB reads them from Parquet. Otherwise it would round a constant beside them.
            finer = table.column(i).cast(pa.timestamp("us", column.type.tz))
            table = table.set_column(i, column.name, finer)
        elif pa.types.is_duration(column.type):
            table = table.append_column(
                microseconds_name(column.name), microseconds(table.column(i))
            )
    return table


def prefetched(jobs: Iterable[Callable[[], pa.Table]]) -> Iterator[pa.RecordBatch]:
    """The jobs' rows in order. More run ahead as more are read, so that a LIMIT fetches little."""
    pool, running = ThreadPoolExecutor(REQUESTS), deque[Future[pa.Table]]()
    try:
        for started, job in enumerate(jobs, 1):
            running.append(pool.submit(job))
            while len(running) > min(started // 3, REQUESTS):
                yield from running.popleft().result().to_batches(BATCH_ROWS)
        while running:
            yield from running.popleft().result().to_batches(BATCH_ROWS)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def used_columns(names: Sequence[str], variables: Variables | None) -> list[int]:
    """Their places. If none is used, the first still carries the number of rows."""
    used = [i for i, name in enumerate(names) if not variables or variables.uses(name)]
    return used if used or not names else [0]


def from_frame(frame: Any, variables: Variables | None) -> tuple[Stream, list[str]]:
    """The columns that the variables use, or else all, and the names of the others."""
    if type(frame).__module__.startswith("dask"):
        raise GpaError(
            "A Dask DataFrame cannot be read. Pass its Parquet files with client=, or its "
            ".compute()."
        )

    used = partial(used_columns, variables=variables)
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        names = frame.collect_schema().names()
        chosen = frame.select(literal_column(names[i]) for i in used(names))
        if variables:
            chosen = chosen.cast(dict.fromkeys((pl.Int128, pl.UInt128), pl.Decimal(38, 0)))
        if isinstance(chosen, pl.LazyFrame):
            schema = pl.DataFrame(schema=chosen.collect_schema()).to_arrow().schema
            stream = Stream(
                schema,
                lambda: (
                    batch
                    for part in chosen.collect_batches(chunk_size=BATCH_ROWS, lazy=True)
                    for batch in part.to_arrow().to_batches()
                ),
            )
            return stream, [name for name in names if name not in schema.names]
        table = chosen.to_arrow()
    elif isinstance(frame, pa.Table | pa.RecordBatch):
        names = frame.schema.names
        table = pa.table(frame.select(used(names)))
    else:
        index = [
            name for name in frame.index.names if name is not None and name not in frame.columns
        ]
        columns = [
            *(frame.iloc[:, i] for i in range(frame.shape[1])),
            *map(frame.index.get_level_values, index),
        ]
        names = [str(column.name) for column in columns]
        table = pa.table(
            [_from_pandas(columns[i]) for i in used(names)], [names[i] for i in used(names)]
        )
    table = _with_orders(table)
    return Stream(table.schema, lambda: table.to_batches(BATCH_ROWS)), [
        n for n in names if n not in table.schema.names
    ]


def _with_orders(table: pa.Table) -> pa.Table:
    """With the values of each ordered dictionary in its field, where a schema alone shows them."""
    for i, (field, column) in enumerate(zip(table.schema, table.columns, strict=True)):
        if getattr(field.type, "ordered", False) and column.num_chunks:
            values = list(map(str, column.chunk(0).dictionary.to_pylist()))
            metadata = (field.metadata or {}) | {_ORDER: json.dumps(values)}
            table = table.set_column(i, field.with_metadata(metadata), column)
    return table


def declared_order(field: pa.Field) -> list[str]:
    """The levels of an ordered Categorical or an Enum, as text. Empty for any other column."""
    if _ORDER in (field.metadata or {}):
        return list(json.loads(field.metadata[_ORDER]))
    if not (pa.types.is_dictionary(field.type) and field.metadata):
        return []
    kind = pl.DataFrame(pa.schema([field]).empty_table()).dtypes[0]
    return kind.categories.to_list() if isinstance(kind, pl.Enum) else []


def _from_pandas(column: Any) -> pa.Array:
    """Every value decides the type of a column of objects."""
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError) as error:
        try:
            return pa.array(column.astype("float64"), from_pandas=True)
        except (TypeError, ValueError):
            raise GpaError(
                f"Cannot read column {column.name!r} of the frame: {error}. Give it one type."
            ) from None
