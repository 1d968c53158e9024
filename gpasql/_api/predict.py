"""`gpasql.predict`: adds predictions to a source of any size."""

import os
from contextlib import closing
from typing import IO, Any

import numpy as np
import pyarrow as pa

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._api.batches import Inputs, batches
from gpasql._api.nulls import Nulls
from gpasql._core.errors import warn
from gpasql._core.storage import PathLike
from gpasql._core.variables import Terms, unused
from gpasql._io.output import is_parquet, writer
from gpasql._io.paths import check_output
from gpasql._model.model import Model
from gpasql._predict.in_numpy import interpolate


def predict(
    model: Model | AdditiveModel,
    source: Any,
    output: PathLike | IO[bytes],
    *,
    x: Terms | None = None,
    by: Terms | None = None,
    level: float | None = None,
    simultaneous: bool = False,
) -> int:
    """Write a source's rows, in order and unchanged, with a `prediction` column added.

    Rows are streamed, so the source may be of any size. A list of quantiles adds a column for each,
    such as `prediction_0.99`.

    Args:
        model: A fitted model.
        source: As for `gpasql.fit`.
        output: A Parquet, CSV or TSV path, or a binary stream for CSV. A file appears whole or not
            at all, and may not be one of the inputs.
        x: The covariates, if not the model's own columns. An expression must be given again, as
            SQL stored in a model is never run.
        by: The group columns, likewise.
        level: Also add `se`, `lower` and `upper`, for a band at this level.
        simultaneous: Make that band hold along the whole curve at once.

    Returns:
        How many rows were written.

    Example:
        >>> model = gpasql.fit("data/flights", "dep_hour", "arr_delay", bandwidth="auto")
        >>> gpasql.predict(model, "data/flights/month=12", "december.parquet")
        28135
    """
    inputs = Inputs.of(model, x, by)
    if isinstance(output, str | os.PathLike):
        check_output(output, source)
    level = 0.95 if simultaneous and level is None else level
    count, nulls = 0, Nulls(model._estimate)
    with (
        writer(output) as write,
        closing(batches(source, inputs, typed=is_parquet(output))) as stream,
    ):
        for batch in stream:
            rows = batch.carried
            for suffix, quantile in inputs.quantiles.items():
                at = batch.at(quantile)
                if level is None:
                    added = [pa.array(interpolate(model._estimate, *at), from_pandas=True)]
                else:
                    added = [c.to_arrow() for c in model._band(*at, level, simultaneous)]
                if rows is batch.carried:  # the quantiles of a fan have the same nulls
                    nulls.add(np.asarray(added[0].is_null()), *at)
                for stem, column in zip(
                    ("prediction", "se", "lower", "upper"), added, strict=False
                ):
                    name = stem + suffix
                    free = unused(name, rows.schema.names)
                    if free != name and not count:
                        warn(
                            f"The source has a column {name!r} already, so the new one is {free!r}."
                        )
                    rows = rows.append_column(free, column)
            write(rows)
            count += rows.num_rows
    nulls.report(count)
    return count
