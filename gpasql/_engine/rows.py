"""The observations of a fit, wherever they are, behind one way to query them."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Protocol, Self

import numpy as np
import polars as pl

from gpasql._core import units, write_sql
from gpasql._core.arrays import Floats
from gpasql._core.errors import SOURCE_CHANGED, GpaError, NoUsableRowError, listing, require
from gpasql._core.recognise_spark import is_spark, is_spark_client
from gpasql._core.variables import Variable, Variables, numbered
from gpasql._engine import reducing
from gpasql._engine.binding import Binding, group_names, regressor_names
from gpasql._engine.combining import Combine, combined
from gpasql._engine.opening import opened
from gpasql._engine.reader import PARTITION, ROW
from gpasql._engine.reducing import Reduce
from gpasql._io.paths import as_patterns

#: How many rows a fit looks at to guess its cells.
SAMPLE_ROWS = 4096
# Cross-validation leaves out one of this many folds of clusters at a time.
_FOLDS = 8


class Footer(Protocol):
    """What is known of a partition before a scan over its rows: see `File`."""

    @property
    def rows(self) -> int: ...

    @property
    def hints(self) -> tuple[tuple[tuple[float, float], ...], ...]: ...


class Engine(Protocol):
    """Runs a query on one machine, or on every partition on Dask or Spark."""

    @property
    def files(self) -> Sequence[Footer]: ...

    def query(
        self, sql: str, step: str, numbered: bool, combine: Combine, reduce: Reduce | None = None
    ) -> Iterator[pl.DataFrame]:
        """The result in parts, any of which it may `combine` on the way.

        With `reduce`, each part holds the sums of the query's rows, and not those rows.
        """

    def peek(self, sql: str) -> pl.DataFrame: ...

    def fingerprints(self) -> list[str]: ...

    def notes(self) -> list[str]: ...


@dataclass(frozen=True)
class Rows:
    """Queries read `observations`: x (or x1, x2, ...), y, w, group1, ..., z1, ..., cluster.

    A counted row also has `copies`, and perhaps `sd`. Every sum over rows must come from `count` or
    `total`, which take it as often as it counts.
    """

    engine: Engine
    binding: Binding
    #: Whether the binding refers to the numbers of rows and partitions.
    numbered: bool = False
    response: tuple[str, str] | None = None
    #: Whether every cluster is known to hold one row.
    is_independent: bool = False
    #: The steps that have run, on these rows or on any that were made from them.
    scans: list[str] = field(default_factory=list, compare=False)
    _results: dict[str, pl.DataFrame] = field(default_factory=dict, init=False, compare=False)

    @property
    def variables(self) -> Variables:
        return self.binding.variables

    @property
    def partitions(self) -> int:
        return len(self.engine.files) or 1

    @property
    def x(self) -> list[str]:
        return numbered("x", len(self.variables.x))

    @property
    def groups(self) -> list[str]:
        return group_names(len(self.variables.by))

    @property
    def regressors(self) -> dict[str, Variable]:
        """The controls, or an additive model's terms and exposure, by their columns."""
        every = self.variables.regressors
        return dict(zip(regressor_names(len(every)), every, strict=True))

    @property
    def factors(self) -> list[str]:
        """The regressors that hold levels."""
        return [name for name, variable in self.regressors.items() if variable.is_factor]

    @property
    def numeric(self) -> list[str]:
        return [name for name, variable in self.regressors.items() if not variable.is_factor]

    @property
    def exposure(self) -> str | None:
        return list(self.regressors)[-1] if self.variables.exposure else None

    @property
    def measures(self) -> list[str]:
        return [*self.x, "y", *(["w"] if self.variables.weights else []), *self.numeric]

    @property
    def usable(self) -> str:
        # One test of their sum is quicker than one for each.
        conditions = [f"isfinite({' + '.join(self.measures)})"]
        if self.is_weighted:
            conditions.append("w > 0")
        if self.is_counted:
            conditions.append("copies > 0")
        conditions += [f"{name} IS NOT NULL" for name in self.factors]
        if self.variables.cluster:
            conditions.append("cluster IS NOT NULL")
        return " AND ".join(conditions)

    def sql(self, template: str, **parts: str | Sequence[str]) -> str:
        binding = self.binding
        observations = write_sql.render(
            "observations",
            columns=[f"{sql} AS {name}" for name, sql in binding.columns.items()],
            filter=f"\n    WHERE {binding.where}" if binding.where else "",
        )
        if self.response:
            unadjusted = observations.replace("observations", "unadjusted", 1)
            y, join = self.response
            observations = write_sql.render("adjusted", unadjusted=unadjusted, y=y, join=join)
        return write_sql.render(template, observations=observations, usable=self.usable, **parts)

    def run(self, sql: str, step: str, combine: Combine, order: str = "") -> pl.DataFrame:
        """The result over all rows, perhaps in the `order` of a column.

        `combine` reduces the stacked results of several partitions.
        """
        if sql not in self._results:
            table = combined(self.engine.query(sql, step, self.numbered, combine), combine)
            self.scans.append(step)
            self._results[sql] = table.sort(order) if order else table
        return self._results[sql]

    def reduced(self, sql: str, step: str, reduce: Reduce, length: int) -> Floats:
        """So many sums, which `reduce` takes over all the rows of a query."""
        parts = self.engine.query(sql, step, self.numbered, reducing.added, reduce)
        totals = reducing.as_vector(combined(parts, reducing.added), length)
        self.scans.append(step)
        return totals

    @property
    def is_weighted(self) -> bool:
        return self.variables.weights is not None

    def weighted(self, sql: str) -> str:
        """SQL for a value times its row's weight."""
        return f"w * {sql}" if self.is_weighted else sql

    @property
    def is_counted(self) -> bool:
        return self.variables.counts is not None

    def count(self, condition: str = "") -> str:
        """SQL for the number of rows, or of those that meet a condition."""
        if self.is_counted:
            return f"coalesce(sum(CASE WHEN {condition or 'true'} THEN copies END), 0)::BIGINT"
        return f"count(nullif({condition}, false))" if condition else "count(*)"

    def total(self, sql: str) -> str:
        """SQL for the sum of a value over the rows."""
        return f"sum(copies * ({sql}))" if self.is_counted else f"sum({sql})"

    def squared(self, deviation: str) -> str:
        """SQL for the square of y less some value, as its mean over what a row stands for."""
        if not self.variables.sd:
            return f"{deviation} * {deviation}"
        spread = "CASE WHEN copies > 1 THEN sd * sd * (copies - 1) / copies ELSE 0 END"
        return f"({deviation} * {deviation} + {spread})"

    def moment(self, factors: Sequence[str], deviation: str = "y") -> str:
        """SQL for the sum of a product, whose factors may include a `deviation` of y."""
        if list(factors).count(deviation) == 2:
            factors = [*(f for f in factors if f != deviation), self.squared(deviation)]
        return self.total(" * ".join(factors)) if factors else self.count()

    @property
    def is_clustered(self) -> bool:
        return self.variables.cluster is not None and not self.is_independent

    def folds(self, count: int = _FOLDS) -> dict[str, str]:
        """The key that hashes clusters into folds, if there are clusters."""
        if not self.is_clustered:
            return {}
        kind = "UTINYINT" if count <= 2**8 else "USMALLINT" if count <= 2**16 else "BIGINT"
        return {"fold": write_sql.Code(f"(cluster & {count - 1})::{kind}", count, strays=False)}

    def first_rows(self) -> pl.DataFrame:
        """The first few usable rows."""
        sql = self.sql("peek", size=str(SAMPLE_ROWS))
        if sql not in self._results:
            self._results[sql] = self.engine.peek(sql)
        return self._results[sql]

    def peek(self) -> pl.DataFrame | None:
        """The first rows if they can save a scan: some plain ones, in files and in no groups."""
        return (
            self.first_rows()
            if self.engine.files
            and not (self.groups or self.numbered or self.is_counted)
            and self.first_rows().height
            else None
        )

    def wrapped(
        self, periods: Mapping[str, float | timedelta | None], as_phase: bool = False
    ) -> Self:
        """With each column that has a period brought into one cycle or, `as_phase`, into [0, 1)."""
        columns, variables = dict(self.binding.columns), self.variables

        def wrap(name: str, variable: Variable) -> Variable:
            period = periods.get(name)
            if not period:
                return variable
            if variable.is_factor:
                raise GpaError(f"{variable.label} holds levels, which cannot have a period.")
            variable = replace(variable, period=units.length(period, variable, "period"))
            start, whole = map(write_sql.double, (variable.cycle[0], variable.period))
            within = f"fmod({columns[name]} - {start}, {whole})"
            columns[name] = f"{within} / {whole}" if as_phase else f"({start} + {within})"
            return variable

        x, terms = map(wrap, self.x, variables.x), map(wrap, self.regressors, variables.terms)
        variables = replace(variables, x=tuple(x), terms=tuple(terms))
        return replace(self, binding=replace(self.binding, variables=variables, columns=columns))

    def without_zero(self, column: str) -> Self:
        """The same rows, of which those with a zero in some column are no longer usable."""
        columns = {**self.binding.columns, column: f"nullif({self.binding.columns[column]}, 0)"}
        return replace(self, binding=replace(self.binding, columns=columns))

    def with_response(self, y: str, join: str) -> Self:
        """The same rows with another y, which may use what a join brings."""
        return replace(self, response=(y, join))

    def ranges(self, column: str) -> Floats | None:
        """The least and greatest x or y of each row group, if the footers say. Never relied on."""
        place = self.measures.index(column)
        if self.variables.measures[place].period:
            return np.array([self.variables.measures[place].cycle]) if self.engine.files else None
        hints = [file.hints[place] for file in self.engine.files]
        return np.concatenate(hints) if hints and all(hints) else None

    def digest(self, every: bool = False) -> str:
        """Identifies the rows of a source that has no files, in whatever order they come.

        It takes in the columns that a sketch has, or else `every` one.
        """
        columns = self.binding.columns if every else [*self.measures, *self.groups, *self._counting]
        sql = self.sql("digest", columns=", ".join(columns))
        parts = self.run(sql, "Identifying the rows", lambda parts: parts)
        text = f"{parts['n'].sum()}:{sum(map(int, parts['hashes']))}"
        return hashlib.md5(text.encode(), usedforsecurity=False).hexdigest()[:16]

    @property
    def _counting(self) -> list[str]:
        return [name for name in ("copies", "sd") if name in self.binding.columns]

    def empty_columns(self) -> list[str]:
        """The labels of the variables that no row has a value of, if there are any rows."""
        variables = self.variables
        named = dict(zip(self.measures, variables.measures, strict=False)) | self.regressors
        named |= {"cluster": variables.cluster} if variables.cluster else {}
        counts = [
            f"count(*) FILTER (isfinite({name})) AS {name}"
            if name in self.measures
            else f"count({name}) AS {name}"
            for name in named
        ]
        total = self.run(self.sql("present", counts=counts), "Counting values", lambda t: t).sum()
        return [v.label for name, v in named.items() if total["n"][0] and not total[name][0]]

    def by_partition(self) -> Self:
        """The same rows, with each file as a group."""
        variables = replace(self.variables, by=(Variable("partition", kind="integer"),))
        columns = {**self.binding.columns, group_names(1)[0]: f"{PARTITION}::BIGINT"}
        binding = replace(self.binding, variables=variables, columns=columns)
        return replace(self, binding=binding, numbered=True)

    def with_draw(self, seed: int, purpose: int) -> Self:
        """The same rows with a column `draw`: a random number that the seed and the row fix."""
        salt = np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)[0]
        draw = f"hash(xor(({PARTITION}::UBIGINT << 40) + {ROW}::UBIGINT, {salt}::UBIGINT))"
        if self.is_counted:  # a row is as much likelier to be drawn as it counts for more
            draw = f"{draw} // greatest(TRY_CAST({self.binding.columns['copies']} AS UBIGINT), 1)"
        binding = replace(self.binding, columns={**self.binding.columns, "draw": draw})
        return replace(self, binding=binding, numbered=True)

    def drawn_above(self, threshold: int) -> Self:
        """The rows that a sample of the lowest draws left out."""
        return self.where(f"{self.binding.columns['draw']} > {threshold}::UBIGINT")

    def where(self, condition: str) -> Self:
        """The rows that also meet a condition on the source's own columns."""
        conditions = " AND ".join(filter(None, (self.binding.where, condition)))
        return replace(self, binding=replace(self.binding, where=conditions))

    def sample(self, size: int) -> pl.DataFrame:
        """The usable rows with the lowest draws: a simple random sample from all partitions."""
        sql = self.sql("sample", size=str(size))
        return self.run(sql, "Sampling", lambda parts: parts.bottom_k(size, by="draw")).sort("draw")


@contextmanager
def open_rows(
    source: object, variables: Variables, connection: object = None, client: object = None
) -> Iterator[Rows]:
    with _on_its_engine(source, variables, connection, client) as rows:
        try:
            yield rows
        except (ValueError, LookupError, pl.exceptions.PolarsError) as error:
            is_computed = variables.expressions or not (as_patterns(source) and connection is None)
            if cause := rows.scans and _cause(rows, error, bool(is_computed)):
                raise GpaError(cause) from None
            raise


def _cause(rows: Rows, error: Exception, is_computed: bool) -> str:
    """What further scans show to lie behind a failure, if anything."""
    with suppress(GpaError):
        # `replace` forgets the results so far.
        if is_computed and replace(rows).digest(every=True) != replace(rows).digest(every=True):
            return SOURCE_CHANGED
        if isinstance(error, NoUsableRowError) and (empty := rows.empty_columns()):
            return (
                f"The data has no usable row: {listing(list(map(repr, empty)))} is missing or "
                "infinite in every one. Leave it out, or choose another column."
            )
    return ""


@contextmanager
def _on_its_engine(
    source: object, variables: Variables, connection: object, client: object
) -> Iterator[Rows]:
    if client is None and not is_spark(source):
        with opened(source, variables, connection) as local:
            yield Rows(local, local.bind(variables))
        return
    if connection is not None:
        raise GpaError("Workers use their own DuckDB. Give client or connection, not both.")
    if is_spark(source) and (client is None or is_spark(client)):
        from gpasql._engine.distributed.spark_frame import SparkFrame

        frame = SparkFrame(source, variables)
        yield Rows(frame, frame.binding)
        return
    patterns = as_patterns(source)
    if patterns is None:
        raise GpaError("A cluster reads Parquet files. Give paths, or leave out client.")
    if is_spark_client(client):
        require("pyspark", "spark")
        from gpasql._engine.distributed.spark_files import SparkFiles
        from gpasql._engine.distributed.spark_session import session_at

        with session_at(client) as session:
            files = SparkFiles.of(session, patterns, variables)
            yield Rows(files, files.binding)
        return
    require("distributed", "dask")
    from gpasql._engine.distributed.dask_files import connected

    with connected(client, patterns, variables) as cluster:
        yield Rows(cluster, cluster.binding)
