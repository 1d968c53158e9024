"""Streams a source's rows, in order, as the points that a model predicts at."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
import pyarrow as pa

from gpasql._core.errors import GpaError
from gpasql._core.progress import report
from gpasql._core.sqltext import identifier, render
from gpasql._core.units import described, shown_places
from gpasql._core.variables import Terms, Variable, Variables, numbered, several
from gpasql._results.fitted import Fitted
from gpasql._scan import passthrough
from gpasql._scan.binding import group_names
from gpasql._scan.opening import is_frame, opened
from gpasql._scan.passthrough import Passthrough
from gpasql._source.arrow import from_frame


@dataclass(frozen=True)
class Batch:
    """`own` holds the source's columns if there is no y to compare with, and else none."""

    own: pa.Table
    points: pa.RecordBatch
    groups: pa.RecordBatch | None
    y: pa.Array | None

    def by(self, quantile: float | None) -> pa.RecordBatch | None:
        """The groups, with one of a fan's quantiles as the last."""
        if quantile is None:
            return self.groups
        groups = self.points.select([]) if self.groups is None else self.groups
        return groups.append_column("gpasql quantile", pa.array(np.full(len(groups), quantile)))


def fanned(fitted: Fitted, by: Terms | None) -> tuple[Variables, dict[str, float | None]]:
    """The variables to read, and the suffix and quantile of each column to predict.

    A fan predicts all its quantiles, unless `by` ends with a column that says which.
    """
    variables = fitted.variables
    if not fitted.is_fan or (by is not None and len(several(by, "by")) == len(variables.by)):
        return variables, {"": None}
    return replace(variables, by=variables.by[:-1]), {f"_{q}": q for q in fitted.quantiles}


def stand_ins(saved: tuple[Variable, ...], given: Terms | None, role: str) -> tuple[Variable, ...]:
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


def batches(
    source: object,
    saved: Variables,
    x: Terms | None,
    by: Terms | None,
    y: Variable | None = None,
    typed: bool = False,
) -> Generator[Batch]:
    """At least one batch. `x` and `by` default to the variables that the model was fitted on.

    With no y, batches carry the source's own columns. `typed` parses those of a text file that the
    model uses; all others stay text.
    """
    groups = tuple(
        replace(own, kind=known.kind)
        for own, known in zip(stand_ins(saved.by, by, "by"), saved.by, strict=True)
    )
    also = (saved.y.label,) if saved.y and not y else ()
    variables = Variables(stand_ins(saved.x, x, "x"), y, groups, also=also)
    with ExitStack() as stack:
        if isinstance(source, pl.LazyFrame) and not y:  # two runs might give its rows in two orders
            source = _stored(source, Path(stack.enter_context(TemporaryDirectory(prefix="gpasql"))))
        table = stack.enter_context(opened(source, variables, whole=y is None))
        binding, own = table.bind(variables), None
        if not y and table.runs:
            schema, parts = passthrough.of_files(table.files, table.runs[0].keys, typed)
            own = Passthrough(schema, stack.enter_context(closing(parts)))
        elif not y and is_frame(source):
            whole = from_frame(source, None)[0]
            own = Passthrough(whole.schema, whole.batches())
        covariates = numbered("x", len(saved.x))
        for found, wanted in zip(binding.variables.x, saved.x, strict=True):
            if described(found) != described(wanted):
                raise GpaError(
                    f"The model takes {described(wanted)} for {wanted.label}; {found.label} has "
                    "none."
                )
        added = {name: f"gpasql {name}" for name in binding.columns}
        columns = [f"{sql} AS {identifier(added[name])}" for name, sql in binding.columns.items()]
        # A relation has no stored types, and its own columns come along through DuckDB.
        sql = render("batches", columns=columns if y or own else ["*", *columns])
        done, total = 0, sum(file.rows for file in table.files) or None
        for batch in stack.enter_context(closing(table.stream(sql))):
            carried = pa.table(batch.select(range(batch.num_columns - len(added))))
            points = [
                _shown(batch[added[name]], v) for name, v in zip(covariates, saved.x, strict=True)
            ]
            yield Batch(
                own.take(batch.num_rows) if own else carried,
                pa.record_batch(points, [added[name] for name in covariates]),
                batch.select([added[name] for name in group_names(len(saved.by))])
                if saved.by
                else None,
                batch[added["y"]] if y else None,
            )
            done += batch.num_rows
            report("Predicting", done, total)


def _shown(microseconds: pa.Array, variable: Variable) -> pa.Array:
    """A covariate that was measured as a double, in a type that the model takes."""
    if not variable.is_time:
        return microseconds
    values = pl.Series(microseconds).fill_nan(None)
    if variable.kind == "duration":
        return (
            (values * 1000).round().cast(pl.Int64, strict=False).cast(pl.Duration("ns")).to_arrow()
        )
    return shown_places(values.to_numpy(), variable).to_arrow()


def _stored(frame: pl.LazyFrame, folder: Path) -> Path:
    try:
        frame.sink_parquet(folder / "frame.parquet", compression="snappy")
    except pl.exceptions.PolarsError as error:
        raise GpaError(f"Cannot read the frame: {error}. Check its query.") from None
    return folder / "frame.parquet"
