"""Streams a source's rows, in order, as the points that a model predicts at."""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, cast

import polars as pl
import pyarrow as pa

from gpasql._additive.model.additive_model import AdditiveModel
from gpasql._core.errors import GpaError
from gpasql._core.progress import report
from gpasql._core.units import described, shown_places
from gpasql._core.variables import Terms, Variable, Variables, numbered, several
from gpasql._core.write_sql import identifier, render
from gpasql._engine import passthrough
from gpasql._engine.binding import group_names
from gpasql._engine.opening import is_frame, opened
from gpasql._engine.passthrough import Passthrough
from gpasql._io.arrow import from_frame
from gpasql._model.model import Model
from gpasql._model.predicting import as_model
from gpasql._predict.in_numpy import by_role


@dataclass(frozen=True)
class Batch:
    """`carried` holds the source's columns if there is no y to compare with, and else none."""

    carried: pa.Table
    points: list[pa.Array]
    groups: list[pa.Array]
    y: pa.Array | None

    def at(self, quantile: float | None) -> tuple[list[pa.Array], list[pa.Array]]:
        """The covariates and the groups, with one of a fan's quantiles as the last."""
        return self.points, [*self.groups, *([] if quantile is None else [pa.array([quantile])])]


class Inputs(NamedTuple):
    """The variables that a model was fitted on, and those to read in their place."""

    saved: Variables
    x: tuple[Variable, ...]
    by: tuple[Variable, ...]
    #: The suffix and the quantile of each column to predict.
    quantiles: dict[str, float | None]

    @classmethod
    def of(cls, model: object, x: Terms | None, by: Terms | None) -> "Inputs":
        """A fan predicts all its quantiles, unless `by` ends with a column that says which."""
        if isinstance(model, AdditiveModel):
            if by is not None:
                raise GpaError("An additive model takes all its columns in x. Leave out by.")
            saved, every = model._estimate.variables, model._fit.variables
            numbers, factors = by_role(model._estimate, stand_ins(every.x, x, "x"))
            return cls(replace(saved, y=every.y), tuple(numbers), tuple(factors), {"": None})
        fitted = cast(Model, as_model(model))._fitted
        saved, quantiles = fitted.variables, dict[str, float | None]({"": None})
        if fitted.is_fan and (by is None or len(several(by, "by")) != len(saved.by)):
            saved = replace(saved, by=saved.by[:-1])
            quantiles = {f"_{q}": q for q in fitted.quantiles}
        return cls(saved, stand_ins(saved.x, x, "x"), stand_ins(saved.by, by, "by"), quantiles)


def stand_ins(saved: tuple[Variable, ...], given: Terms | None, role: str) -> tuple[Variable, ...]:
    """The variables to read for one role. An expression stored in a model is never run."""
    if given is not None:
        variables = several(given, role)
        # Giving a model's own expressions again is enough.
        if variables and set(variables) == {Variable(v.label, True) for v in saved if v.is_sql}:
            return saved if len(variables) < len(saved) else variables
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
    inputs: Inputs,
    y: Variable | None = None,
    typed: bool = False,
) -> Generator[Batch]:
    """At least one batch.

    With no y, batches carry the source's own columns. `typed` parses those of a text file that the
    model uses; all others stay text.
    """
    saved = inputs.saved
    groups = tuple(
        replace(given, kind=v.kind) for given, v in zip(inputs.by, saved.by, strict=True)
    )
    also = (saved.y.label,) if saved.y and not y else ()
    variables = Variables(inputs.x, y, groups, also=also)
    with ExitStack() as stack:
        if isinstance(source, pl.LazyFrame) and not y:  # two runs might give its rows in two orders
            source = _stored(source, Path(stack.enter_context(TemporaryDirectory(prefix="gpasql"))))
        table = stack.enter_context(opened(source, variables, whole=y is None))
        binding, untouched = table.bind(variables), None
        if not y and table.file_sets:
            schema, parts = passthrough.of_files(table.files, table.file_sets[0].keys, typed)
            untouched = Passthrough(schema, stack.enter_context(closing(parts)))
        elif not y and is_frame(source):
            whole = from_frame(source, None)[0]
            untouched = Passthrough(whole.schema, whole.batches())
        covariates = numbered("x", len(saved.x))
        for bound, wanted in zip(binding.variables.x, saved.x, strict=True):
            if described(bound) != described(wanted):
                raise GpaError(
                    f"The model takes {described(wanted)} for {wanted.label}; {bound.label} has "
                    "none."
                )
        added = {name: f"gpasql {name}" for name in binding.columns}
        columns = [f"{sql} AS {identifier(added[name])}" for name, sql in binding.columns.items()]
        # A relation has no stored types, and its own columns come along through DuckDB.
        sql = render("batches", columns=columns if y or untouched else ["*", *columns])
        done, total = 0, sum(file.rows for file in table.files) or None
        for batch in stack.enter_context(closing(table.stream(sql))):
            carried = pa.table(batch.select(range(batch.num_columns - len(added))))
            points = [
                _shown(batch[added[name]], v) for name, v in zip(covariates, saved.x, strict=True)
            ]
            yield Batch(
                untouched.take(batch.num_rows) if untouched else carried,
                points,
                [batch[added[name]] for name in group_names(len(saved.by))],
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
