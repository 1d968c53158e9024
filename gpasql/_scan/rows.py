"""The observations of a fit, wherever they are, behind one way to query them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
import polars as pl

from gpasql._core import sqltext
from gpasql._core.arrays import Floats
from gpasql._core.errors import GpaError, require
from gpasql._core.variables import Variable, Variables, numbered
from gpasql._scan.binding import Binding, group_names
from gpasql._scan.opening import opened
from gpasql._scan.reader import PARTITION, ROW
from gpasql._source.parquet import File

Combine = Callable[[pl.DataFrame], pl.DataFrame]
_PARTS_AT_ONCE = 32
_PEEK_ROWS = 4096


class Engine(Protocol):
    """Runs a query on one machine, or on every partition of a cluster."""

    @property
    def files(self) -> Sequence[File]: ...

    def query(self, sql: str, step: str, numbered: bool = False) -> Iterator[pl.DataFrame]: ...

    def peek(self, sql: str) -> pl.DataFrame: ...

    def fingerprints(self) -> list[str]: ...

    def notes(self) -> list[str]: ...


@dataclass(frozen=True)
class Rows:
    """Queries read the table `observations`: x (or x1, x2, ...), y, w and group1, group2, ..."""

    engine: Engine
    binding: Binding
    #: Whether the binding refers to the numbers of rows and partitions.
    numbered: bool = False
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
    def measures(self) -> list[str]:
        return [*self.x, "y", *(["w"] if self.variables.weights else [])]

    @property
    def usable(self) -> str:
        finite = f"isfinite({' + '.join(self.measures)})"  # one test is quicker than one for each
        return f"{finite} AND w > 0" if self.variables.weights else finite

    def sql(self, template: str, **parts: str | Sequence[str]) -> str:
        binding = self.binding
        observations = sqltext.render(
            "observations",
            columns=[f"{sql} AS {name}" for name, sql in binding.columns.items()],
            filter=f"\n    WHERE {binding.where}" if binding.where else "",
        )
        return sqltext.render(template, observations=observations, usable=self.usable, **parts)

    def run(self, sql: str, step: str, combine: Combine) -> pl.DataFrame:
        """The result over all rows. `combine` reduces the stacked results of several partitions."""
        if sql not in self._results:
            parts: list[pl.DataFrame] = []
            for part in self.engine.query(sql, step, self.numbered):
                parts.append(part)
                if len(parts) == _PARTS_AT_ONCE:
                    parts = [combine(pl.concat(parts))]
            self._results[sql] = combine(pl.concat(parts)) if len(parts) > 1 else parts[0]
        return self._results[sql]

    @property
    def clusters(self) -> list[str]:
        return []

    def folds(self) -> dict[str, str]:
        return {}

    def peek(self) -> pl.DataFrame | None:
        """The first few usable rows of ungrouped files, if there are any."""
        if not self.engine.files or self.groups:
            return None
        first = self.engine.peek(self.sql("peek", size=str(_PEEK_ROWS)))
        return first if first.height else None

    def ranges(self) -> Floats | None:
        """The least and greatest x of each row group, if the footers say. Never relied on."""
        hints = [file.hint for file in self.engine.files]
        return np.concatenate(hints) if hints and all(hints) else None

    def digest(self) -> str:
        """Identifies the rows of a source that has no files, in whatever order they come."""
        sql = self.sql("digest", columns=", ".join([*self.measures, *self.groups]))
        return str(self.run(sql, "Identifying the rows", pl.DataFrame.sum).item())

    def by_partition(self) -> Self:
        """The same rows, with each file as a group."""
        variables = replace(self.variables, by=(Variable("partition", kind="integer"),))
        columns = {**self.binding.columns, group_names(1)[0]: f"{PARTITION}::BIGINT"}
        return replace(self, binding=Binding(variables, columns, self.binding.where), numbered=True)

    def with_draw(self, seed: int, purpose: int) -> Self:
        """The same rows with a column `draw`: a random number that the seed and the row fix."""
        salt = np.random.SeedSequence([seed, purpose]).generate_state(1, np.uint64)[0]
        draw = f"hash(xor(({PARTITION}::UBIGINT << 40) + {ROW}::UBIGINT, {salt}::UBIGINT))"
        binding = replace(self.binding, columns={**self.binding.columns, "draw": draw})
        return replace(self, binding=binding, numbered=True)

    def drawn_above(self, threshold: int) -> Self:
        """The rows that a sample of the lowest draws left out."""
        conditions = self.binding.where, f"{self.binding.columns['draw']} > {threshold}::UBIGINT"
        binding = replace(self.binding, where=" AND ".join(filter(None, conditions)))
        return replace(self, binding=binding)

    def sample(self, size: int) -> pl.DataFrame:
        """The usable rows with the lowest draws: a simple random sample from all partitions."""
        sql = self.sql("sample", size=str(size))
        return self.run(sql, "Sampling", lambda parts: parts.bottom_k(size, by="draw")).sort("draw")


@contextmanager
def open_rows(
    source: object, variables: Variables, connection: object = None, client: object = None
) -> Iterator[Rows]:
    if client is None:
        with opened(source, variables, connection) as local:
            yield Rows(local, local.bind(variables))
        return
    if connection is not None:
        raise GpaError("Workers use their own DuckDB. Give client or connection, not both.")
    require("distributed", "dask")
    from gpasql._scan.cluster import connected

    with connected(client, source, variables) as cluster:
        yield Rows(cluster, cluster.binding)
