"""The scans that prepare an additive fit: a survey, and a bounded sample that steers the fit."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from gpasql._additive.scan_residuals import key_sql, looked_up
from gpasql._additive.terms import DesignTerm, KeyedTerm, LineTerm
from gpasql._core import runs
from gpasql._core.arrays import Bools, Ints
from gpasql._engine.rows import Rows
from gpasql._scan.request import Request, summed

_DRAW = 4
# The sample holds this share of the rows, within these sizes. A larger one saves scans.
_SHARE, _FEWEST_SAMPLED, _MOST_SAMPLED = 1 / 64, 2**17, 2**19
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
    size = np.clip(_SHARE * usable, _FEWEST_SAMPLED, _MOST_SAMPLED)
    return _drawn(rows, min(1.0, size / usable), "true")


def typical(drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with counted rows repeated in proportion, and each at least once."""
    if "copies" not in drawn:
        return drawn
    repeated = runs.in_proportion((drawn["copies"] * drawn["rarity"]).to_numpy(), _FEWEST_SAMPLED)
    return drawn[np.append(repeated, np.setdiff1d(np.arange(drawn.height), repeated))]


def topped_up(rows: Rows, terms: Sequence[DesignTerm], drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with more of the rows in its thin bins, such as tails and rare levels."""
    keyed, rate = (
        [term for term in terms if not isinstance(term, LineTerm)],
        drawn["rate"][0],
    )
    while rate < 1:
        index = [term.entries(term.keys_of(drawn)).bin for term in keyed]
        thin = [_thin_bins(*pair) for pair in zip(keyed, index, strict=True)]
        if not (count := sum(is_thin_bin.sum() for is_thin_bin in thin)):
            break
        rate = min(1.0, rate * max(_DENSER, _MOST_SAMPLED / (_THIN * count)))
        conditions = [
            f"{looked_up(is_thin_bin[term.entries(term.every_key()).bin].astype(float), key)} = 1"
            for term, is_thin_bin in zip(keyed, thin, strict=True)
            if is_thin_bin.any()
            for key in [key_sql(term, rows.binding.columns)]
        ]
        is_thin = np.any(
            [is_thin_bin[at] for is_thin_bin, at in zip(thin, index, strict=True)], axis=0
        )
        drawn = pl.concat([drawn.filter(~is_thin), _drawn(rows, rate, " OR ".join(conditions))])
    return drawn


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


def _thin_bins(term: KeyedTerm, index: Ints) -> Bools:
    bins = term.entries(term.every_key()).bin.max() + 1
    return np.bincount(index, minlength=bins) < _THIN
