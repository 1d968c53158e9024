"""The scan behind each of Newton's steps: sums of residuals, by each term's own bins."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from gpasql._additive.links import Link
from gpasql._additive.residual_sums import FoldScores, Scores
from gpasql._additive.terms import (
    STEPS,
    Binned,
    CurveTerm,
    LineTerm,
    Term,
    blocks,
    column_sums,
    product,
)
from gpasql._additive.terms_in_sql import key_sql, looked_up
from gpasql._core import runs, write_sql
from gpasql._core.arrays import Floats
from gpasql._engine.rows import Rows
from gpasql._scan.request import Request, summed

# Clusters are hashed into this many folds, which leaves 2% of noise in a standard error.
_FOLDS = 1024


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
        values, parts = {}, [write_sql.double(coefficients[0])]
        totals = {"r": "sum(r)", "rr": "sum(r * r)"}
        for term, block in zip(self.terms, blocks(self.terms), strict=True):
            name, own = term.column, coefficients[block]
            if isinstance(term, LineTerm):
                centre, per = map(write_sql.double, (term.centre, 1 / term.scale))
                values[f"line{name}"], totals[f"r{name}"] = (
                    f"({name} - {centre}) * {per}",
                    f"sum(r * line{name})",
                )
                parts.append(f"{write_sql.double(own[0])} * line{name}")
            else:
                values[f"key{name}"] = key_sql(term, name)
                effects = product(term.entries(term.every_key()), own)
                parts.append(looked_up(effects, f"key{name}"))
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
