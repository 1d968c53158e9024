"""Streams a source's rows, in order, as the points that a model predicts at."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from gpasql._core.errors import GpaError
from gpasql._core.progress import report
from gpasql._core.sqltext import identifier, render
from gpasql._core.variables import Terms, Variable, Variables, numbered, several
from gpasql._results.fitted import Fitted
from gpasql._scan.binding import group_names
from gpasql._scan.opening import opened


@dataclass(frozen=True)
class Batch:
    """`own` holds the source's columns if there is no y to compare with, and else none."""

    own: pa.RecordBatch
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
    source: object, saved: Variables, x: Terms | None, by: Terms | None, y: Variable | None = None
) -> Generator[Batch]:
    """At least one batch. `x` and `by` default to the variables that the model was fitted on."""
    variables = Variables(stand_ins(saved.x, x, "x"), y, stand_ins(saved.by, by, "by"))
    with opened(source, variables, whole=y is None) as table:
        binding = table.bind(variables)
        expressions = dict(binding.columns)
        covariates = numbered("x", len(saved.x))
        for name, found, wanted in zip(covariates, binding.variables.x, saved.x, strict=True):
            if found.is_time != wanted.is_time:
                kind = "dates or times" if wanted.is_time else "numbers"
                raise GpaError(
                    f"The model takes {kind} for {wanted.label}; {found.label} has none."
                )
            if wanted.is_time:
                expressions[name] = f"make_timestamp({expressions[name]}::BIGINT)"
        added = {name: f"gpasql {name}" for name in expressions}
        columns = [f"{sql} AS {identifier(added[name])}" for name, sql in expressions.items()]
        sql = render("batches", columns=columns if y else ["*", *columns])
        done, total = 0, sum(file.rows for file in table.files) or None
        names = [] if y else table.names
        with closing(table.stream(sql)) as stream:
            for batch in stream:
                own = batch.select(range(batch.num_columns - len(added)))
                yield Batch(
                    own.rename_columns(names) if names else own,
                    batch.select([added[name] for name in covariates]),
                    batch.select([added[name] for name in group_names(len(saved.by))])
                    if saved.by
                    else None,
                    batch[added["y"]] if y else None,
                )
                done += batch.num_rows
                report("Predicting", done, total)
