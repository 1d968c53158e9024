"""The scan behind each of Newton's steps: sums of residuals, by each term's own bins."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from gpasql._additive.links import IDENTITY, Link
from gpasql._additive.residual_sums import FoldResiduals, ResidualSums, StepResiduals
from gpasql._additive.terms import (
    STEPS,
    CurveTerm,
    DesignTerm,
    FactorTerm,
    KeyedTerm,
    LineTerm,
    column_sums,
    product,
    term_columns,
)
from gpasql._core import runs, write_sql
from gpasql._core.arrays import Floats
from gpasql._engine.rows import Rows
from gpasql._predict.in_sql import SqlAlgebra, SqlTerm
from gpasql._scan.request import Request, grouping_set, summed

# Clusters are hashed into this many folds, which leaves 2% of noise in a standard error.
_FOLDS = 1024


@dataclass(frozen=True)
class ResidualScan:
    """Sums r = w (y - μ) over all rows."""

    rows: Rows
    terms: list[DesignTerm]
    link: Link
    #: Whether to sum W too, which costs a tenth of the scan.
    with_weights: bool

    def scores(self, coefficients: Floats) -> ResidualSums:
        table = summed(self.rows, self._request(coefficients))
        keys = [name for name in table.columns if name.startswith(("key", "node", "fold"))]
        few_folds = ["fold_of_few"] if self.rows.is_clustered else []

        def by(*names: str) -> pl.DataFrame:
            return grouping_set(table, keys, names)

        whole = by() if not self._keyed else by("key" + self._keyed[0].name, *few_folds)
        score, squares = [whole.select(pl.sum("r")).to_numpy()[0]], []
        by_step, weights = {}, []
        for number, term in enumerate(self.terms):
            if isinstance(term, LineTerm):
                score.append(whole.select(pl.sum(f"r{term.column}")).to_numpy()[0])
                continue
            by_key = by(f"key{term.name}", *few_folds)
            entries = term.entries(by_key[f"key{term.name}"].to_numpy())
            score.append(column_sums(entries, by_key["r"].to_numpy(), term.size))
            squares.append(runs.total(entries.bin, by_key["rr"].to_numpy(), term.size + 1))
            if self.with_weights:
                weights.append(runs.total(entries.bin, by_key["slope"].to_numpy(), term.size + 1))
            if isinstance(term, CurveTerm):
                own = by_key.filter(pl.col(f"key{term.name}") != term.elsewhere)
                by_step[number] = _by_step(own, f"key{term.name}")
        folds = None
        if self.rows.is_clustered:
            folds = self._by_fold(by("fold"), [by("fold", f"node{t.name}") for t in self._keyed])
        total, pearson = (float(whole[name].sum()) for name in ("rr", self._pearson))
        return ResidualSums(np.concatenate(score), squares, total, pearson, by_step, weights, folds)

    @property
    def _pearson(self) -> str:
        """The sum that holds Σ r² / W."""
        return "rr" if self.link is IDENTITY and not self.rows.is_weighted else "pearson"

    @property
    def _keyed(self) -> list[KeyedTerm]:
        return [term for term in self.terms if not isinstance(term, LineTerm)]

    def _request(self, coefficients: Floats) -> Request:
        values, parts = {}, [write_sql.double(coefficients[0])]
        r, total = f"({self.rows.weighted('(y - mu)')})", self.rows.total
        square = self.rows.weighted(self.rows.squared("(y - mu)"))
        sums = {"r": total(r), "rr": total(self.rows.weighted(square))}
        for term, columns in zip(self.terms, term_columns(self.terms), strict=True):
            name, of_term = term.column, coefficients[columns]
            if isinstance(term, LineTerm):
                centre, per = map(write_sql.double, (term.centre, 1 / term.scale))
                values[f"line{name}"], sums[f"r{name}"] = (
                    f"({name} - {centre}) * {per}",
                    total(f"{r} * line{name}"),
                )
                parts.append(f"{write_sql.double(of_term[0])} * line{name}")
            else:
                values[f"key{term.name}"] = key_sql(term, {})
                effects = product(term.entries(term.every_key()), of_term)
                parts.append(looked_up(effects, f"key{term.name}"))
        mean = self.link.inverse(SqlAlgebra(), SqlTerm(f"({' + '.join(parts)})"))
        if self.rows.exposure:
            mean *= SqlTerm(self.rows.exposure)
        values["mu"] = mean.text
        if self._pearson != "rr":
            sums["pearson"] = total(f"{square} / ({self.link.slope(SqlTerm('mu'))} + 1e-300)")
        if self.with_weights:
            slope = [] if self.link is IDENTITY else [f"({self.link.slope(SqlTerm('mu'))})"]
            sums["slope"] = self.rows.moment(["w", *slope] if self.rows.is_weighted else slope)
        keys = {f"key{term.name}": f"key{term.name}" for term in self._keyed}
        sets = [[name] for name in keys]
        if self.rows.is_clustered:
            nodes = {
                f"node{t.name}": f"(key{t.name} + {STEPS // 2}) // {STEPS}"
                if isinstance(t, CurveTerm)
                else f"key{t.name} + 0"
                for t in self._keyed
            }
            sets = [[name, "fold_of_few"] for name in keys]
            sets += [["fold"], *(["fold", name] for name in nodes)]
            if self._keyed:
                keys["fold_of_few"] = self.rows.folds()["fold"]
            keys |= {name: f"({sql})::USMALLINT" for name, sql in nodes.items()} | self.rows.folds(
                _FOLDS
            )
            sums["weight"] = self.rows.moment(["w"] if self.rows.is_weighted else [])
        return Request(sums, keys, values, sets=sets, step="Summing residuals")

    def _by_fold(self, whole: pl.DataFrame, by_node: list[pl.DataFrame]) -> FoldResiduals:
        whole, tables = whole.sort("fold"), iter(by_node)
        scores = np.zeros((whole.height, term_columns(self.terms)[-1].stop))
        scores[:, 0], seen = whole["r"], np.full(scores.shape[1], whole.height)
        for term, columns in zip(self.terms, term_columns(self.terms), strict=True):
            if isinstance(term, LineTerm):
                scores[:, columns.start] = whole[f"r{term.column}"]
            else:
                table = next(tables).filter(pl.col(f"node{term.name}") < term.size)
                node = table[f"node{term.name}"].to_numpy()
                fold = np.searchsorted(whole["fold"], table["fold"])
                scores[fold, columns.start + node] = table["r"]
                seen[columns] = np.bincount(node, minlength=term.size)
        return FoldResiduals(scores, whole["weight"].to_numpy() * 1.0, seen)


def _by_step(table: pl.DataFrame, name: str) -> StepResiduals:
    key, step = np.unique(table[name].to_numpy(), return_inverse=True)
    fold = table["fold_of_few"].to_numpy() if "fold_of_few" in table else 0 * step
    sums = np.zeros((len(key), fold.max() + 1))
    sums[step, fold] = table["r"].to_numpy()
    return StepResiduals(key, sums, runs.total(step, table["rr"].to_numpy()))


def key_sql(term: KeyedTerm, sources: Mapping[str, str]) -> str:
    """SQL for `term.keys_of`. `sources` has the SQL of any columns that are not yet in scope."""
    column = f"({sources[term.column]})" if sources else term.column
    if isinstance(term, FactorTerm):
        return write_sql.level_number(column, term.levels)
    if term.warp.scale:
        centre, per = map(write_sql.double, (term.warp.centre, 1 / term.warp.scale))
        column = f"asinh(({column} - {centre}) * {per})"
    origin, per = map(write_sql.double, (term.axis.origin[0], 1 / term.axis.width[0]))
    key = f"TRY_CAST(({column} - {origin}) * {per} AS USMALLINT)"
    if not term.within:
        return key
    is_inside = f"{key_sql(term.within.factor, sources)} = {term.within.number}"
    return f"CASE WHEN {is_inside} THEN {key} ELSE {term.elsewhere}::USMALLINT END"


def looked_up(values: Floats, key: str) -> str:
    """~key is -(key + 1), which counts from a list's end. Unlike a sum, it needs no check."""
    return write_sql.entry(values[::-1], f"~({key}::BIGINT)", is_reused=False)
