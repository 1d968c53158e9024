"""The passes of an additive model: a survey, a sample, and sums of residuals by bin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from gpasql._core import sqltext
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.links import Link
from gpasql._moments import runs
from gpasql._moments.scores import FoldScores, Scores
from gpasql._moments.terms import (
    STEPS,
    Binned,
    CurveTerm,
    FactorTerm,
    LineTerm,
    Term,
    blocks,
    column_sums,
    product,
)
from gpasql._passes.request import Request, summed
from gpasql._passes.survey import surveyed
from gpasql._scan.rows import Rows

_DRAW = 4
# The sample holds this share of the rows, within these sizes. A larger one saves passes.
_SHARE, _FEWEST_SAMPLED, _MOST_SAMPLED = 1 / 64, 2**17, 2**19
# With fewer rows in a bin, the sample could understate its weight enough to upset Newton's steps.
_THIN = 12
# Each further sample of the thin bins is at least this many times as dense.
_DENSER = 16
# Clusters are hashed into this many folds, which leaves 2% of noise in a standard error.
_FOLDS = 1024


class Ranges(NamedTuple):
    """The counts of rows, and the least and greatest of y and of each number in the usable ones."""

    usable: int
    dropped: int
    ends: dict[str, Floats]


def ranges(rows: Rows) -> Ranges:
    columns = ["y", *rows.numeric]
    extent = surveyed(rows, columns)
    ends = np.column_stack([extent.least[0], extent.greatest[0]])
    return Ranges(extent.usable, extent.dropped, dict(zip(columns, ends, strict=True)))


def sample(rows: Rows, usable: int) -> pl.DataFrame:
    """Rows at random, or all if they are few. Each `stands_for` some number of the whole."""
    size = np.clip(_SHARE * usable, _FEWEST_SAMPLED, _MOST_SAMPLED)
    return _drawn(rows, min(1.0, size / usable), "true")


def topped_up(rows: Rows, terms: Sequence[Term], drawn: pl.DataFrame) -> pl.DataFrame:
    """The sample with more of the rows in its thin bins, such as tails and rare levels."""
    binned, rate = (
        [term for term in terms if not isinstance(term, LineTerm)],
        1 / drawn["stands_for"][0],
    )
    while rate < 1:
        index = [term.entries(term.keys(drawn[term.column])).first for term in binned]
        thin = [_thin_bins(*pair) for pair in zip(binned, index, strict=True)]
        if not (count := sum(own.sum() for own in thin)):
            break
        rate = min(1.0, rate * max(_DENSER, _MOST_SAMPLED / (_THIN * count)))
        conditions = [
            f"{_looked_up(own[term.entries(term.every_key()).first].astype(float), key)} = 1"
            for term, own in zip(binned, thin, strict=True)
            if own.any()
            for key in [_key(term, f"({rows.binding.columns[term.column]})")]
        ]
        is_thin = np.any([own[at] for own, at in zip(thin, index, strict=True)], axis=0)
        drawn = pl.concat([drawn.filter(~is_thin), _drawn(rows, rate, " OR ".join(conditions))])
    return drawn


@dataclass(frozen=True)
class Residuals:
    """Sums r = w (y - μ) over all rows. `exposure` names the column that multiplies μ."""

    rows: Rows
    terms: list[Term]
    link: Link
    exposure: str | None

    def scores(self, coefficients: Floats) -> Scores:
        table = summed(self.rows, self._request(coefficients))
        keys = [name for name in table.columns if name.startswith(("key", "node", "fold"))]

        def by(*names: str) -> pl.DataFrame:
            return (
                table.filter(pl.col(k).is_null() != (k in names) for k in keys) if keys else table
            )

        whole = by() if not self._binned else by("key" + self._binned[0].column)
        score, squares = [whole.select(pl.sum("r")).to_numpy()[0]], []
        for term in self.terms:
            if isinstance(term, LineTerm):
                score.append(whole.select(pl.sum(f"r{term.column}")).to_numpy()[0])
                continue
            own = by(f"key{term.column}")
            entries = term.entries(own[f"key{term.column}"].to_numpy())
            score.append(column_sums(entries, own["r"].to_numpy(), term.size))
            squares.append(runs.total(entries.first, own["rr"].to_numpy(), term.size))
        folds = None
        if self.rows.is_clustered:
            folds = self._by_fold(by("fold"), [by("fold", f"node{t.column}") for t in self._binned])
        return Scores(np.concatenate(score), squares, float(whole["rr"].sum()), folds)

    @property
    def _binned(self) -> list[Binned]:
        return [term for term in self.terms if not isinstance(term, LineTerm)]

    def _request(self, coefficients: Floats) -> Request:
        values, parts = {}, [sqltext.double(coefficients[0])]
        totals = {"r": "sum(r)", "rr": "sum(r * r)"}
        for term, block in zip(self.terms, blocks(self.terms), strict=True):
            name, own = term.column, coefficients[block]
            if isinstance(term, LineTerm):
                centre, per = map(sqltext.double, (term.centre, 1 / term.scale))
                values[f"line{name}"], totals[f"r{name}"] = (
                    f"({name} - {centre}) * {per}",
                    f"sum(r * line{name})",
                )
                parts.append(f"{sqltext.double(own[0])} * line{name}")
            else:
                values[f"key{name}"] = _key(term, name)
                effects = product(term.entries(term.every_key()), own)
                parts.append(_looked_up(effects, f"key{name}"))
        mean = self.link.sql.format(" + ".join(parts)) + f" * {self.exposure}" * bool(self.exposure)
        values["r"] = f"{'w * ' * self.rows.is_weighted}(y - ({mean}))"
        keys = {f"key{term.column}": f"key{term.column}" for term in self._binned}
        sets = [[name] for name in keys]
        if self.rows.is_clustered:
            nodes = {
                f"node{t.column}": f"(key{t.column} + {STEPS // 2}) // {STEPS}"
                if isinstance(t, CurveTerm)
                else f"key{t.column} + 0"
                for t in self._binned
            }
            sets += [["fold"], *(["fold", name] for name in nodes)]
            keys |= {name: f"({sql})::USMALLINT" for name, sql in nodes.items()} | self.rows.folds(
                _FOLDS
            )
            totals["weight"] = "sum(w)" if self.rows.is_weighted else "count(*)"
        return Request(totals, keys, values, sets=sets, step="Summing residuals")

    def _by_fold(self, whole: pl.DataFrame, by_node: list[pl.DataFrame]) -> FoldScores:
        whole, tables = whole.sort("fold"), iter(by_node)
        scores = np.zeros((whole.height, blocks(self.terms)[-1].stop))
        scores[:, 0], seen = whole["r"], np.full(scores.shape[1], whole.height)
        for term, block in zip(self.terms, blocks(self.terms), strict=True):
            if isinstance(term, LineTerm):
                scores[:, block.start] = whole[f"r{term.column}"]
            else:
                own = next(tables)
                node = own[f"node{term.column}"].to_numpy()
                scores[np.searchsorted(whole["fold"], own["fold"]), block.start + node] = own["r"]
                seen[block] = np.bincount(node, minlength=term.size)
        return FoldScores(scores, whole["weight"].to_numpy() * 1.0, seen)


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
    return rows.run(sql, "Sampling", lambda parts: parts).select(*names, stands_for=1 / rate)


def _thin_bins(term: Binned, index: Ints) -> Bools:
    bins = term.intervals if isinstance(term, CurveTerm) else term.size
    return np.bincount(index, minlength=bins) < _THIN


def _key(term: Binned, column: str) -> str:
    """SQL for `term.keys`."""
    if isinstance(term, FactorTerm):
        return sqltext.level_number(column, term.levels)
    if term.warp.scale:
        centre, per = map(sqltext.double, (term.warp.centre, 1 / term.warp.scale))
        column = f"asinh(({column} - {centre}) * {per})"
    origin, per = map(sqltext.double, (term.axis.origin[0], 1 / term.axis.width[0]))
    return f"TRY_CAST(({column} - {origin}) * {per} AS USMALLINT)"


def _looked_up(values: Floats, key: str) -> str:
    return sqltext.entry(values, f"{key}::BIGINT + 1", is_reused=False)
