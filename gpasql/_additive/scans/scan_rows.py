"""The rows of an additive fit as something to sum over: a bounded sample, or all of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
import pyarrow as pa

from gpasql._additive.scans.row_sums import RowSums
from gpasql._additive.scans.summation import FOLDS, StepSlopes, Summation
from gpasql._additive.terms.design import Design
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._additive.terms.links import IDENTITY, Link
from gpasql._additive.terms.term import RowBatch
from gpasql._core import write_sql
from gpasql._core.arrays import Floats
from gpasql._core.threads import in_parallel
from gpasql._engine.reducing import REDUCED_ROWS
from gpasql._engine.rows import Rows

#: Runs a job over all the batches of some rows, and adds up what it gives.
Run = Callable[[Summation | StepSlopes], Floats]


def usable_rows(rows: Rows, factors: Sequence[FactorTerm]) -> str:
    """The query for a `RowBatch`'s columns."""
    names = [name for name in rows.binding.columns if name not in ("cluster", "draw")]
    columns = {"exposure" if name == rows.exposure else name: name for name in names}
    columns |= {each.column: write_sql.level_number(each.column, each.levels) for each in factors}
    columns |= rows.folds(FOLDS)
    if rows.is_counted:
        columns["copies"] = "copies::DOUBLE"
    return rows.sql("usable", columns=[f"{sql} AS {name}" for name, sql in columns.items()])


def as_batch(rows: pl.DataFrame | pa.RecordBatch) -> RowBatch:
    if isinstance(rows, pl.DataFrame):
        return {column.name: column.to_numpy() for column in rows}
    return {name: rows[name].to_numpy(zero_copy_only=False) for name in rows.schema.names}


def in_memory(drawn: pl.DataFrame) -> Run:
    batches = [as_batch(part) for part in drawn.iter_slices(REDUCED_ROWS)]

    def run(job: Summation | StepSlopes) -> Floats:
        if len(batches) == 1:
            return job(batches)
        return np.asarray(sum(in_parallel(job, ([batch] for batch in batches))))

    return run


def by_scanning(rows: Rows, factors: Sequence[FactorTerm]) -> Run:
    sql = usable_rows(rows, factors)

    def run(job: Summation | StepSlopes) -> Floats:
        return rows.reduced(sql, "Summing residuals", partial(_on_arrow, job), job.length)

    return run


def _on_arrow(job: Summation | StepSlopes, batches: Iterator[pa.RecordBatch]) -> Floats:
    return job(map(as_batch, batches))


@dataclass
class SummedRows:
    """A `Summed`."""

    run: Run
    design: Design
    link: Link
    usual_mean: float
    is_weighted: bool
    is_clustered: bool
    #: With no link H does not depend on θ, so it is summed once.
    _information: Floats | None = field(default=None, init=False)

    def sums(self, coefficients: Floats, for_errors: bool) -> RowSums:
        needs_squares = for_errors and not self.is_clustered
        summation = Summation(
            self.design.terms,
            self.link.name,
            coefficients,
            self.usual_mean,
            is_plain=self.link is IDENTITY and not self.is_weighted,
            with_pairs=needs_squares or self._information is None,
            with_folds=for_errors and self.is_clustered,
        )
        sums = summation.read(self.run(summation))
        if self._information is not None:
            return sums._replace(information=self._information)
        if self.link is IDENTITY:
            self._information = sums.information
        return sums

    def slopes(self, coefficients: Floats, step: Floats, shares: Floats) -> Floats:
        return self.run(StepSlopes(self.design.terms, self.link.name, coefficients, step, shares))
