"""The scans that prepare an additive fit: a survey, and a bounded sample that steers the fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._additive.scan_residuals import key_sql, looked_up
from gpasql._additive.terms import CurveTerm, DesignTerm, KeyedTerm, LineTerm
from gpasql._core import runs, write_sql
from gpasql._core.arrays import Bools
from gpasql._engine.rows import Rows
from gpasql._scan.request import Request, summed

_DRAW = 4
_FEWEST_SAMPLED, _MOST_SAMPLED = 2**17, 2**19
# One scan usually corrects a sample of this share of the rows. Two correct one of this many for
# each cube root of the rows.
_SHARE, _PER_CUBE_ROOT = 1 / 64, 300
# With fewer rows in a bin, the sample could understate its weight enough to upset Newton's steps.
_THIN = 12
# Each further sample of the thin bins is at least this many times as dense.
_DENSER = 16


def sample(rows: Rows, usable: int) -> pl.DataFrame:
    """Rows at random, or all if they are few. Each has its `rarity`: one over its chance."""
    if rows.is_counted:  # they may be few, however many they stand for
        stored = summed(rows, Request({"n": "count(*)"}, step="Counting rows"))["n"].item()
        if stored <= _FEWEST_SAMPLED:
            return _drawn(rows, 1.0, "true")
    wanted = _SHARE * usable
    if wanted > 2 * _MOST_SAMPLED:  # even the largest sample would need a second scan
        wanted = _PER_CUBE_ROOT * np.cbrt(usable)
    size = np.clip(wanted, _FEWEST_SAMPLED, _MOST_SAMPLED)
    return _drawn(rows, min(1.0, size / usable), "true")


def typical(drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with counted rows repeated in proportion, and each at least once."""
    if "copies" not in drawn:
        return drawn
    repeated = runs.in_proportion((drawn["copies"] * drawn["rarity"]).to_numpy(), _FEWEST_SAMPLED)
    return drawn[np.append(repeated, np.setdiff1d(np.arange(drawn.height), repeated))]


def topped_up(rows: Rows, terms: Sequence[DesignTerm], drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with more of the rows in its thin bins, such as tails and rare levels."""
    keyed, rate = [term for term in terms if not isinstance(term, LineTerm)], drawn["rate"][0]
    while rate < 1:
        thin = [_Thin.of(term, drawn, rows.binding.columns) for term in keyed]
        if not (count := sum(each.bins for each in thin)):
            break
        rate = min(1.0, rate * max(_DENSER, _MOST_SAMPLED / (_THIN * count)))
        condition = " OR ".join(sql for each in thin for sql in each.conditions)
        is_replaced = np.any([each.is_met for each in thin], axis=0)
        drawn = pl.concat([drawn.filter(~is_replaced), _drawn(rows, rate, condition)])
    return drawn


class _Thin(NamedTuple):
    """A term's thin bins: how many, SQL for their rows, and the sampled rows that meet it."""

    bins: int
    conditions: list[str]
    is_met: Bools

    @classmethod
    def of(cls, term: KeyedTerm, drawn: pl.DataFrame, sources: Mapping[str, str]) -> Self:
        of_row, of_key = (term.entries(k).bin for k in (term.keys_of(drawn), term.every_key()))
        is_thin = np.bincount(of_row, minlength=of_key.max() + 1) < _THIN
        count, conditions, is_met = int(is_thin.sum()), [], np.zeros(drawn.height, np.bool_)

        # Thin bins are mostly a curve's tails, and comparing x is far quicker than a lookup.
        if isinstance(term, CurveTerm) and not term.within and not is_thin.all():
            first, last = np.flatnonzero(~is_thin)[[0, -1]]
            keys = np.flatnonzero((first <= of_key) & (of_key <= last))[[0, -1]]
            low, high = term.axis.place(keys + np.array([-0.5, 0.5]), 0)
            x, column = drawn[term.column].to_numpy(), f"({sources[term.column]})"
            if first > 0:
                conditions.append(f"{column} < {write_sql.double(low)}")
                is_met |= x < low
            if last < len(is_thin) - 1:
                conditions.append(f"{column} > {write_sql.double(high)}")
                is_met |= x > high
            is_thin[:first] = is_thin[last:] = False
        if is_thin.any():
            conditions.append(
                f"{looked_up(is_thin[of_key].astype(float), key_sql(term, sources))} = 1"
            )
            is_met |= is_thin[of_row]
        return cls(count, conditions, is_met)


def _drawn(rows: Rows, rate: float, condition: str) -> pl.DataFrame:
    names = list(rows.binding.columns)
    if rate < 1:
        rows = rows.with_draw(0, _DRAW)
        condition = (
            f"{rows.binding.columns['draw']} < {int(rate * 2**64)}::UBIGINT AND ({condition})"
        )
    rows = rows.where(f"({condition})")
    # The limit is far above what chance could give, and only bounds the memory.
    sql = rows.sql("peek", size=str(4 * _MOST_SAMPLED))
    chance = (rate * pl.col("copies")).clip(upper_bound=1) if rows.is_counted else pl.lit(rate)
    drawn = rows.run(sql, "Sampling", lambda parts: parts)
    return drawn.select(*names, rate=rate, rarity=1 / chance)
