"""Sums that NumPy takes over a query's rows, where those rows are read.

Rows pass through in batches, and only the sums are kept. So this serves for sums that a `GROUP BY`
would take far longer over, such as the products of every pair of an additive model's terms.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl
import pyarrow as pa

from gpasql._core.arrays import Floats
from gpasql._core.threads import shared_out

#: Sums some batches into a vector, whose length is always the same. Workers must be able to pickle
#: it.
Reduce = Callable[[Iterator[pa.RecordBatch]], Floats]
#: The columns of so many rows stay in the processor's cache.
REDUCED_ROWS = 2**15


def reduced(reduce: Reduce, batches: Iterable[pa.RecordBatch], threads: int) -> pl.DataFrame:
    """The sums as a table that can travel."""
    _keep_freed_memory()
    first, *others = shared_out(reduce, batches, threads)
    return _as_table(sum(others, first))


def added(tables: pl.DataFrame) -> pl.DataFrame:
    """Combines the stacked sums of several partitions."""
    return _as_table(as_vector(tables, 0))


def as_vector(table: pl.DataFrame, length: int) -> Floats:
    totals = np.bincount(table["place"].to_numpy(), table["total"].to_numpy(), length)
    return totals.astype(np.float64, copy=False)


def _keep_freed_memory() -> None:
    """glibc would give each batch's arrays back to the system, and take a third of the time to get
    them again. It keeps up to twice the largest block that it has seen freed, to at most 64 MB."""
    np.empty(30 * 2**20, np.uint8)


def _as_table(vector: Floats) -> pl.DataFrame:
    """Zeros are left out, since a small partition has little else."""
    places = np.flatnonzero(vector)
    return pl.DataFrame({"place": places.astype(np.int32), "total": vector[places]})
