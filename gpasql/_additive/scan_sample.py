"""The scans that prepare an additive fit: a survey, and a bounded sample that steers the fit."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._additive.design import TOLERATED
from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.scan_residuals import key_sql, looked_up
from gpasql._additive.terms import CurveTerm, DesignTerm, KeyedTerm, LineTerm
from gpasql._core import runs, write_sql
from gpasql._core.arrays import Bools
from gpasql._engine.rows import Rows
from gpasql._scan.request import Request, summed

_DRAW = 4
# The sample's rows, at least and at most; and the most values that it holds in all its columns.
_FEWEST_SAMPLED, _MOST_SAMPLED, _MOST_VALUES = 2**17, 2**20, 2**23
# One scan usually corrects a sample of this many for each square root of the rows. Two correct one
# of this many for each cube root.
_PER_SQUARE_ROOT, _PER_CUBE_ROOT = 100, 300
# With fewer rows in a bin, the sample could understate its weight enough to upset Newton's steps.
_THIN = 12
# Each further sample of the thin bins is at least this many times as dense, or else this large.
_DENSER, _TOPPED_UP = 16, 2**19


def sample(rows: Rows, usable: int, link: Link) -> pl.DataFrame:
    """Rows at random, or all if they are few. Each has its `rarity`: one over its chance."""
    if rows.is_counted:  # they may be few, however many they stand for
        stored = summed(rows, Request({"n": "count(*)"}, step="Counting rows"))["n"].item()
        if stored <= _FEWEST_SAMPLED:
            return _drawn(rows, 1.0, "true")
    most = min(_MOST_SAMPLED, _MOST_VALUES // len(rows.binding.columns))
    wanted = _PER_SQUARE_ROOT * np.sqrt(usable)
    if wanted > most or link is not IDENTITY or rows.is_clustered:  # it takes two scans anyway
        wanted = min(_PER_CUBE_ROOT * np.cbrt(usable), most)
    size = max(wanted, _FEWEST_SAMPLED)
    return _drawn(rows, min(1.0, size / usable), "true")


def typical(drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with counted rows repeated in proportion, and each at least once."""
    if "copies" not in drawn:
        return drawn
    repeated = runs.in_proportion((drawn["copies"] * drawn["rarity"]).to_numpy(), _FEWEST_SAMPLED)
    return drawn[np.append(repeated, np.setdiff1d(np.arange(drawn.height), repeated))]


def topped_up(rows: Rows, terms: Sequence[DesignTerm], drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with more of the rows in its thin bins, such as tails and rare levels."""
    rate, sources = drawn["rate"][0], rows.binding.columns
    while rate < 1:
        thin = [
            _Thin.of_line(term, drawn, sources, rate)
            if isinstance(term, LineTerm)
            else _Thin.of(term, drawn, sources)
            for term in terms
        ]
        if not (count := sum(each.bins for each in thin)):
            break
        rate = min(1.0, rate * max(_DENSER, _TOPPED_UP / (_THIN * count)))
        condition = " OR ".join(each.condition for each in thin if each.bins)
        is_replaced = np.any([each.is_met for each in thin if each.bins], axis=0)
        drawn = pl.concat([drawn.filter(~is_replaced), _drawn(rows, rate, condition)])
    return drawn


class _Thin(NamedTuple):
    """A term's thin bins: how many, SQL for their rows, and the sampled rows that meet it."""

    bins: int
    condition: str
    is_met: Bools

    @classmethod
    def of(cls, term: KeyedTerm, drawn: pl.DataFrame, sources: Mapping[str, str]) -> Self:
        of_key = term.entries(term.every_key()).bin
        of_row = of_key.take(term.keys_of(drawn))
        held = np.bincount(of_row, minlength=of_key.max() + 1)
        is_thin = (held < _THIN) & (np.bincount(of_key) > 0)
        count = int(is_thin.sum())
        condition = f"{looked_up(is_thin[of_key].astype(float), key_sql(term, sources))} = 1"
        if not isinstance(term, CurveTerm) or term.within or is_thin.all():
            return cls(count, condition, is_thin[of_row])

        # Comparing x is far quicker than a lookup, and passes over the bins that hold most rows.
        bulk = runs.numbered(is_thin)
        is_bulk = bulk == runs.total(bulk, np.where(is_thin, 0.0, held)).argmax()
        keys = np.flatnonzero(is_bulk[of_key])[[0, -1]]
        low, high = term.axis.place(keys + np.array([-0.5, 0.5]), 0)
        x, column = drawn[term.column].to_numpy(), f"({sources[term.column]})"
        beyond = f"{column} < {write_sql.double(low)} OR {column} > {write_sql.double(high)}"
        is_beyond = (x < low) | (x > high)
        if (is_thin | is_bulk).all():
            return cls(count, beyond, is_beyond)
        return cls(count, f"(({beyond}) AND {condition})", is_beyond & is_thin[of_row])

    @classmethod
    def of_line(
        cls, term: LineTerm, drawn: pl.DataFrame, sources: Mapping[str, str], rate: float
    ) -> Self:
        """A line has no bins. Its far rows are thin if they leave Σ x² in doubt."""
        distance, rarity = (
            np.abs(drawn[term.column].to_numpy() - term.centre),
            drawn["rarity"].to_numpy(),
        )
        farthest = max(abs(end - term.centre) for end in term.ends)
        stands_for = rarity * (drawn["copies"].to_numpy() if "copies" in drawn else 1)
        squares = stands_for * (distance / farthest) ** 2
        # About 1 / rate rows lie beyond all that were drawn, and may be as far out as any.
        unseen = (distance.max() < farthest) / rate
        doubt = np.sqrt(squares**2 @ (1 - 1 / rarity)) + unseen

        count = min(round(TOLERATED**-2), drawn.height // 2)
        near = np.partition(distance, -count - 1)[-count - 1]
        is_thin = doubt > TOLERATED * squares.sum() and near < farthest
        centre, most = map(write_sql.double, (term.centre, near))
        condition = f"abs(({sources[term.column]}) - {centre}) > {most}"
        return cls(is_thin * math.ceil(count / _THIN), condition, distance > near)


def _drawn(rows: Rows, rate: float, condition: str) -> pl.DataFrame:
    names = list(rows.binding.columns)
    if rate < 1:
        rows = rows.with_draw(0, _DRAW)
        condition = (
            f"{rows.binding.columns['draw']} < {int(rate * 2**64)}::UBIGINT AND ({condition})"
        )
    rows = rows.where(f"({condition})")
    # The rate bounds the number of rows. A LIMIT would keep the scan to one thread.
    sql = rows.sql("usable")
    chance = (rate * pl.col("copies")).clip(upper_bound=1) if rows.is_counted else pl.lit(rate)
    drawn = rows.run(sql, "Sampling", lambda parts: parts)
    return drawn.select(*names, rate=rate, rarity=1 / chance)
