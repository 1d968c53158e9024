"""Runs a model over a whole source, a batch at a time: `gpasql.predict` and `gpasql.evaluate`."""

import math
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np
import pyarrow as pa

from gpasql import _output, _units
from gpasql._errors import GpaError, warn
from gpasql._model import Model, as_model
from gpasql._progress import report
from gpasql._scan.source import opened
from gpasql._source.paths import check_output
from gpasql._storage import PathLike
from gpasql._variables import Term, Terms, Variable, Variables, several, unused

#: The source's own columns, the points to predict at, their groups, and y.
_Batch = tuple[pa.RecordBatch, pa.Table, pa.Table | None, pa.Array | None]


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
    if isinstance(output, str | os.PathLike):
        check_output(output, source)
    variables = _variables(model, x, by)
    count = 0
    with _batches(model, source, variables) as batches, _output.writer(output) as write:
        for own, points, groups, _ in batches:
            if level is None:
                added = [pa.array(model.predict(points, groups), from_pandas=True)]
            else:
                added = [column.to_arrow() for column in model.interval(points, groups, level)]
            for name, column in zip(("prediction", "se", "lower", "upper"), added, strict=False):
                free = unused(name, own.schema.names)
                if free != name and not count:
                    warn(f"The source has a column {name!r} already, so the new one is {free!r}.")
                own = own.append_column(free, column)
            write(own)
            count += own.num_rows
    return count


def evaluate(
    model: Model,
    source: Any,
    *,
    x: Terms | None = None,
    y: Term | None = None,
    by: Terms | None = None,
) -> dict[str, float | None]:
    """Compare predictions with y, unweighted. `x`, `y` and `by` default to the model's columns.

    Returns the counts `rows` (scored), `dropped` (no finite y) and `unpredicted`, and `rmse`,
    `mae`, `bias` (mean of prediction less y) and `r2`, which is None if y is constant.
    """
    saved = as_model(model)._fitted.variables.y
    (response,) = _stand_ins((saved,) if saved else (), y, "y")
    variables = replace(_variables(model, x, by), y=response)
    totals = np.zeros(6)
    seen = finite = 0
    centre = None
    with _batches(model, source, variables) as batches:
        for _, points, groups, observed in batches:
            actual = _units.places(observed, response)
            miss = model.predict(points, groups) - actual
            seen, finite = seen + len(actual), finite + int(np.isfinite(actual).sum())
            actual, miss = actual[np.isfinite(miss)], miss[np.isfinite(miss)]
            if len(miss):
                centre = np.median(actual) if centre is None else centre
                actual = actual - centre
                sums = miss @ miss, np.abs(miss).sum(), miss.sum(), actual.sum(), actual @ actual
                totals += np.array([len(miss), *sums])
    rows, squares, absolute, signed, total, spread = totals.tolist()
    if not rows:
        raise GpaError("No row has both a finite y and a prediction. Check the source's columns.")
    spread -= total * total / rows
    return {
        "rows": int(rows),
        "dropped": seen - finite,
        "unpredicted": finite - int(rows),
        "rmse": math.sqrt(squares / rows),
        "mae": absolute / rows,
        "bias": signed / rows,
        "r2": 1 - squares / spread if spread > 0 else None,
    }


def _variables(model: Model, x: Terms | None, by: Terms | None) -> Variables:
    saved = as_model(model)._fitted.variables
    return Variables(_stand_ins(saved.x, x, "x"), by=_stand_ins(saved.by, by, "by"))


def _stand_ins(saved: tuple[Variable, ...], given: Terms | None, role: str) -> tuple[Variable, ...]:
    """The variables to read for one role. An expression stored in a model is never run."""
    if given is not None:
        variables = several(given, role)
        if len(variables) != len(saved):
            raise GpaError(
                f"The model takes {len(saved)} column(s) for {role}; got {len(variables)}."
            )
        return variables
    for variable in saved:
        if variable.is_sql:
            raise GpaError(
                f"The model's {role} is the expression {variable.label}, and SQL from a model is "
                f"never run. Give it again: --{role}-sql on the command line, or "
                f"{role}=gpasql.SQL(...)."
            )
    return saved


@contextmanager
def _batches(model: Model, source: Any, variables: Variables) -> Iterator[Iterator[_Batch]]:
    """With no y to compare, the source's own columns come along."""
    whole = variables.y is None
    with opened(source, variables, whole=whole) as table:
        binding = table.bind(variables)
        fitted = model._fitted.variables.x
        for found, wanted in zip(binding.variables.x, fitted, strict=True):
            if found.is_time != wanted.is_time:
                kind = "dates or times" if wanted.is_time else "numbers"
                raise GpaError(
                    f"The model takes {kind} for {wanted.label}, and {found.label} has none."
                )
        columns = ["source.*"] * whole + [
            f'{sql} AS "gpasql {name}"' for name, sql in binding.columns.items()
        ]
        sql = f"WITH batches AS (SELECT {', '.join(columns)} FROM source)\nFROM batches"
        total = sum(file.rows for file in table.files) or None
        names = table.names

        def split(stream: Iterator[pa.RecordBatch]) -> Iterator[_Batch]:
            done = 0
            for batch in stream:
                own = batch.num_columns - len(binding.columns)
                added = iter(batch.columns[own:])
                x = [_typed(next(added), variable) for variable in fitted]
                y = None if whole else next(added)
                groups = list(added)
                kept = batch.select(range(own))
                yield (
                    kept.rename_columns(names) if len(names) == own else kept,
                    _frame(x),
                    _frame(groups) if groups else None,
                    y,
                )
                done += batch.num_rows
                report("Predicting", done, total)

        with closing(table.stream(sql)) as stream:
            yield split(stream)


def _typed(column: pa.Array, variable: Variable) -> pa.Array:
    return column.cast(pa.int64()).cast(pa.timestamp("us")) if variable.is_time else column


def _frame(columns: list[pa.Array]) -> pa.Table:
    return pa.table(columns, names=[f"gpasql {i}" for i in range(len(columns))])
