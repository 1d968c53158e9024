"""The bounded sample on which an additive fit lays out its grids, and from which it starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._additive.scans.scan_rows import usable_rows
from gpasql._additive.terms.factor_term import FactorTerm
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._engine.rows import Rows
from gpasql._scan.request import Request, summed

_DRAW = 4
_SAMPLED = 2**17


class Sample(NamedTuple):
    #: With the columns of a `RowBatch`. Counts are scaled down as the rows are.
    drawn: pl.DataFrame
    #: Whether it is all the rows.
    is_whole: bool

    def typical(self) -> pl.DataFrame:
        """With counted rows repeated in proportion, and each at least once."""
        if "copies" not in self.drawn:
            return self.drawn
        repeated = runs.in_proportion(self.drawn["copies"].to_numpy(), _SAMPLED)
        return self.drawn[np.append(repeated, np.setdiff1d(np.arange(self.drawn.height), repeated))]

    def mean(self) -> float:
        """Of y, for each unit of any exposure."""
        weights = self._column("w") * self._column("copies")
        return float(weights @ self._column("y") / (weights @ self._column("exposure")))

    def _column(self, name: str) -> Floats:
        return self.drawn[name].to_numpy() if name in self.drawn else np.ones(self.drawn.height)


def sample(rows: Rows, factors: Sequence[FactorTerm], usable: int) -> Sample:
    """Rows at random, or all if they are few."""
    rate = min(1.0, _SAMPLED / usable)
    if rows.is_counted and rate < 1:  # they may be few, however many they stand for
        stored = summed(rows, Request({"n": "count(*)"}, step="Counting rows"))["n"].item()
        rate = rate if stored > _SAMPLED else 1.0
    if rate < 1:
        # The rate bounds the number of rows. A LIMIT would keep the scan to one thread.
        rows = rows.with_draw(0, _DRAW)
        rows = rows.where(f"({rows.binding.columns['draw']} < {int(rate * 2**64)}::UBIGINT)")
    drawn = rows.run(usable_rows(rows, factors), "Sampling", lambda parts: parts)
    if rows.is_counted and rate < 1:  # a row is as much likelier to be drawn as it counts for more
        drawn = drawn.with_columns(copies=(pl.col("copies") * rate).clip(lower_bound=1))
    return Sample(drawn, rate == 1)
