"""Takes an additive fit's sums over batches of rows. The same code serves a sample and a scan.

The sums are kept in one vector, so that those of threads and of partitions can simply be added.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gpasql._additive.scans.cross_products import (
    PairTables,
    Scatter,
    by_bin,
    column_sums,
    own_factors,
    own_products,
    side_by_side,
)
from gpasql._additive.scans.row_residuals import RowResiduals
from gpasql._additive.scans.row_sums import ByFold, RowSums, TermSums, Totals
from gpasql._additive.terms.design import Design
from gpasql._additive.terms.links import LINKS
from gpasql._additive.terms.term import DesignTerm, Entries, RowBatch
from gpasql._core import runs
from gpasql._core.arrays import Floats

#: Clusters are hashed into this many folds, which leaves 2% of noise in a standard error. The check
#: of a curve needs only a few.
FOLDS, FEW_FOLDS = 1024, 8
# The weights of `RowResiduals` that are summed by slot, by pair of bins and by fold. Without a link
# or weights, the last four by slot repeat others.
_BY_SLOT, _BY_PAIR, _BY_FOLD = ["W", "r²", "r", "e⁴", "e²", "wW", "w", "1"], ["W", "r²"], ["r", "w"]
_IF_PLAIN = {"e²": "r²", "wW": "W", "w": "W", "1": "W"}

#: A table's kind, and the numbers of the terms that it is for.
_Name = tuple[str | int, ...]


@dataclass(frozen=True)
class Summation:
    """It travels to the workers, so it holds the link's name, and no matrix."""

    terms: Sequence[DesignTerm]
    link: str
    coefficients: Floats
    #: A mean of y that is near that of all rows, for each unit of exposure.
    usual_mean: float
    #: Whether there is neither a link nor weights.
    is_plain: bool
    with_pairs: bool
    with_folds: bool

    @property
    def length(self) -> int:
        return sum(map(math.prod, self._shapes().values()))

    def __call__(self, batches: Iterable[RowBatch]) -> Floats:
        vector, design = np.zeros(self.length), Design(self.terms)
        tables = self._tables(vector)
        pairs = PairTables(self.terms if self.with_pairs else (), len(_BY_PAIR))
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in batches:
                self._add(tables, pairs, design, rows)
        for a, b in self._pairs():
            tables["pair", a, b][:] = pairs.products(a, b)
        return vector

    @property
    def _by_slot(self) -> list[str]:
        return [name for name in _BY_SLOT if not (self.is_plain and name in _IF_PLAIN)]

    def _pairs(self) -> Iterable[tuple[int, int]]:
        return itertools.combinations(range(len(self.terms) if self.with_pairs else 0), 2)

    def _shapes(self) -> dict[_Name, tuple[int, ...]]:
        shapes: dict[_Name, tuple[int, ...]] = {("totals",): (len(Totals._fields),)}
        for number, term in enumerate(self.terms):
            powers = term.basis.powers
            shapes["own", number] = term.slots, powers * (powers + 1) // 2, len(self._by_slot)
            if self.with_folds:
                shapes["folds", number] = term.basis.bins, FOLDS, powers, len(_BY_FOLD)
                shapes["few folds", number] = term.slots, FEW_FOLDS, 1
        for a, b in self._pairs():
            shapes["pair", a, b] = self.terms[a].size, self.terms[b].size, len(_BY_PAIR)
        return shapes

    def _tables(self, vector: Floats) -> dict[_Name, Floats]:
        """Views of the vector."""
        shapes = self._shapes()
        parts = np.split(vector, np.cumsum(list(map(math.prod, shapes.values())))[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def _add(
        self, tables: dict[_Name, Floats], pairs: PairTables, design: Design, rows: RowBatch
    ) -> None:
        entries, count = design.entries(rows), len(rows["y"])
        residuals = RowResiduals.of(
            rows, LINKS[self.link], design.times(entries, self.coefficients)
        )
        tables["totals",] += residuals.totals(self.usual_mean)
        weights = residuals.weights()
        by_slot = side_by_side([weights[name] for name in self._by_slot], count)
        for number, own in enumerate(entries):
            Scatter.of(own.slot, own_factors(own), count).add_to(tables["own", number], by_slot)
        if self.with_pairs:
            pairs.add(entries, [weights[name] for name in _BY_PAIR], count)
        if self.with_folds:
            by_fold = side_by_side([weights[name] for name in _BY_FOLD], count)
            for number, own in enumerate(entries):
                of_term = tables["folds", number], tables["few folds", number]
                _add_by_fold(*of_term, own, rows, by_fold)

    def read(self, vector: Floats) -> RowSums:
        """The sums that a vector holds. Without pairs, the matrices have each term's own part."""
        design, tables = Design(self.terms), self._tables(vector)
        matrices = np.zeros((len(_BY_PAIR), design.size, design.size))
        vectors, of_terms = np.zeros((design.size, len(self._by_slot))), []
        for number, (term, columns) in enumerate(zip(self.terms, design.columns, strict=True)):
            table = by_bin(term, tables["own", number])
            vectors[columns] = column_sums(term, table[0])
            for matrix, name in zip(matrices, _BY_PAIR, strict=True):
                matrix[columns, columns] = own_products(term, self._of(table, name))
            of_terms.append(self._of_term(tables, number, table))
        # A term's columns add up to the intercept's.
        vectors[0] = vectors[design.columns[0]].sum(axis=0)
        matrices[:, 0] = matrices[:, :, 0] = [self._of(vectors, name) for name in _BY_PAIR]
        for a, b in self._pairs():
            one, later, table = design.columns[a], design.columns[b], tables["pair", a, b]
            matrices[:, one, later], matrices[:, later, one] = np.moveaxis(table, 2, 0), table.T
        return RowSums(
            information=matrices[0],
            squares=matrices[1],
            score=self._of(vectors, "r"),
            rows=self._of(vectors, "1"),
            weight=self._of(vectors, "w"),
            weighted_information=self._of(vectors, "wW"),
            terms=of_terms,
            totals=self._about_exact_mean(Totals(*tables["totals",].tolist())),
            folds=self._by_fold(tables) if self.with_folds else None,
        )

    def _of(self, table: Floats, name: str) -> Floats:
        """The sums of one weight."""
        return table[..., self._by_slot.index(_IF_PLAIN.get(name, name) if self.is_plain else name)]

    def _of_term(self, tables: dict[_Name, Floats], number: int, binned: Floats) -> TermSums:
        term, by_slot = self.terms[number], tables["own", number].swapaxes(0, 1)
        residuals = self._of(by_slot[0], "r")[:, None]
        if self.with_folds:
            residuals = tables["few folds", number][..., 0]
        moments = by_slot[0] if term.has_levels else by_slot[0].sum(axis=0, keepdims=True)
        return TermSums(
            rows=self._of(by_slot[0], "1"),
            information=self._of(by_slot[0], "W"),
            weighted_information=self._of(by_slot[0], "wW"),
            squares=self._of(by_slot[0], "r²"),
            mean_value=runs.ratio(
                self._of(by_slot[term.basis.powers - 1], "W"), self._of(by_slot[0], "W")
            ),
            residuals=residuals,
            products=own_products(term, self._of(binned, "w")),
            kurtosis=_kurtosis(*(self._of(moments, name) for name in ("1", "e²", "e⁴"))),
        )

    def _about_exact_mean(self, totals: Totals) -> Totals:
        """The deviance about any mean is that about the rows' own, plus that between the two."""
        mean = np.array([totals.y / totals.exposure])
        between = LINKS[self.link].deviance(mean, np.array([self.usual_mean]))[0] * totals.exposure
        return totals._replace(null_deviance=totals.null_deviance - float(between))

    def _by_fold(self, tables: dict[_Name, Floats]) -> ByFold:
        sums = [
            column_sums(term, tables["folds", number].transpose(2, 0, 1, 3))
            for number, term in enumerate(self.terms)
        ]
        scores, weights = np.concatenate([sums[0].sum(axis=0, keepdims=True), *sums]).T
        has_rows = weights[:, 0] > 0
        return ByFold(scores[has_rows], weights[has_rows, 0], (weights > 0).sum(axis=0))


def _add_by_fold(
    table: Floats, of_few: Floats, entries: Entries, rows: RowBatch, weights: Floats
) -> None:
    fold = rows["fold"].astype(np.int32) % FOLDS
    place = fold if entries.bin is None else entries.bin * FOLDS + fold
    Scatter.of(place, [1.0, *entries.values], len(fold)).add_to(table, weights)
    if entries.slot is not None:
        place = entries.slot * FEW_FOLDS + fold % FEW_FOLDS
        Scatter.of(place, [1.0], len(fold)).add_to(of_few, weights[:, :1])


def _kurtosis(rows: Floats, squares: Floats, fourths: Floats) -> float:
    """The mean over the rows of their bin's own."""
    with np.errstate(over="ignore", invalid="ignore"):
        each = runs.ratio(rows * fourths, squares**2)
    return float(np.average(np.nan_to_num(each, nan=0, posinf=0), weights=rows))


@dataclass(frozen=True)
class StepSlopes:
    """Sums r times the change in η, after each of some shares of a step."""

    terms: Sequence[DesignTerm]
    link: str
    coefficients: Floats
    step: Floats
    shares: Floats

    @property
    def length(self) -> int:
        return len(self.shares)

    def __call__(self, batches: Iterable[RowBatch]) -> Floats:
        design, link, totals = Design(self.terms), LINKS[self.link], np.zeros(self.length)
        for rows in batches:
            entries = design.entries(rows)
            eta, change = (design.times(entries, v) for v in (self.coefficients, self.step))
            with np.errstate(over="ignore", invalid="ignore"):
                for k, share in enumerate(self.shares):
                    totals[k] += (
                        RowResiduals.of(rows, link, eta + share * change).residuals() @ change
                    )
        return totals
