"""`gpasql.predict`: adds predictions to a source of any size."""

import os
from contextlib import closing
from typing import IO, Any

import pyarrow as pa

from gpasql._api.batches import batches
from gpasql._api.output import writer
from gpasql._core.errors import warn
from gpasql._core.storage import PathLike
from gpasql._core.variables import Terms, unused
from gpasql._results.model import Model, as_model
from gpasql._source.paths import check_output


def predict(
    model: Model,
    source: Any,
    output: PathLike | IO[bytes],
    *,
    x: Terms | None = None,
    by: Terms | None = None,
    level: float | None = None,
) -> int:
    """Write a source's rows, in order, with a `prediction` column. Returns how many there were.

    `output` is a Parquet, CSV or TSV path, or a binary stream for CSV. `x` and `by` default to the
    model's columns. With a `level`, the columns `se`, `lower` and `upper` follow.
    """
    variables = as_model(model)._fitted.variables
    if isinstance(output, str | os.PathLike):
        check_output(output, source)
    count = 0
    with writer(output) as write, closing(batches(source, variables, x, by)) as stream:
        for batch in stream:
            if level is None:
                added = [pa.array(model.predict(batch.points, batch.groups), from_pandas=True)]
            else:
                added = [c.to_arrow() for c in model.interval(batch.points, batch.groups, level)]
            rows = batch.own
            for name, column in zip(("prediction", "se", "lower", "upper"), added, strict=False):
                free = unused(name, rows.schema.names)
                if free != name and not count:
                    warn(f"The source has a column {name!r} already, so the new one is {free!r}.")
                rows = rows.append_column(free, column)
            write(rows)
            count += rows.num_rows
    return count
