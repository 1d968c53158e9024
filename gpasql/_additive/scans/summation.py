"""Takes an additive fit's sums over batches of rows. The same code serves a sample and a scan.

The sums are kept in one vector, so that those of threads and of partitions can simply be added.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpasql._additive.scans import cross_products
from gpasql._additive.scans.cross_products import Complexes, PairTables, add_by, by_bin, paired
from gpasql._additive.scans.row_sums import ByFold, RowSums, TermSums, Totals
from gpasql._additive.terms.design import Design
from gpasql._additive.terms.links import IDENTITY, LINKS, Link
from gpasql._additive.terms.term import DesignTerm, Entries, RowBatch
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._predict.in_numpy import NUMPY

#: Clusters are hashed into this many folds, which leaves 2% of noise in a standard error. The check
#: of a curve needs only a few.
FOLDS, FEW_FOLDS = 1024, 8
# A μ whose slope is under this share of the usual is at its limit, for all that the rows can say.
_SATURATED = 1e-6

#: By name, and by the numbers of the terms that they are for.
_Tables = dict[tuple[str | int, ...], Complexes]


class Observed(NamedTuple):
    """What some rows hold besides their covariates. A column that they lack is one number."""

    y: Floats
    weight: Floats
    copies: Floats
    exposure: Floats
    #: The variance of y among the rows that a counted row stands for.
    spread: Floats

    @classmethod
    def of(cls, rows: RowBatch) -> "Observed":
        one = np.ones(1)
        weight, copies, exposure = (rows.get(name, one) for name in ("w", "copies", "exposure"))
        spread = np.zeros(1)
        if "sd" in rows:
            spread = np.where(copies > 1, rows["sd"] ** 2 * (1 - 1 / copies), 0)
        return cls(rows["y"], weight, copies, exposure, spread)

    def total(self, values: Floats) -> float:
        """Over the rows, each as often as it counts."""
        if len(self.copies) > 1:
            return float((self.copies * values).sum())
        return float(self.copies[0] * np.broadcast_to(values, self.y.shape).sum())

    def weighted_total(self, values: Floats) -> float:
        if len(self.weight) > 1:
            return self.total(self.weight * values)
        return float(self.weight[0] * self.total(values))

    def deviance(self, link: Link, mean: Floats) -> float:
        return self.weighted_total(link.deviance(self.y, mean))


@dataclass(frozen=True)
class Summation:
    """It travels to the workers, so it holds the link's name, and no matrix."""

    terms: Sequence[DesignTerm]
    link: str
    coefficients: Floats
    #: A mean of y that is near that of all rows, for each unit of exposure.
    usual_mean: float
    #: Whether W is just 1 in every row, so that its sums are those of w and of the rows too.
    is_plain: bool
    with_pairs: bool
    with_folds: bool

    @property
    def length(self) -> int:
        return 2 * sum(map(math.prod, self._shapes().values()))

    def __call__(self, batches: Iterable[RowBatch]) -> Floats:
        vector, design = np.zeros(self.length), Design(self.terms)
        tables, pairs = self._tables(vector), PairTables(self.terms if self.with_pairs else ())
        with np.errstate(over="ignore", invalid="ignore"):
            for rows in batches:
                self._add(tables, pairs, design, rows)
        own = [tables["own", number] for number in range(len(self.terms))]
        for a, b in self._pairs():
            tables["pair", a, b][:] = pairs.products(a, b, own)
        return vector

    def _pairs(self) -> Iterable[tuple[int, int]]:
        return itertools.combinations(range(len(self.terms) if self.with_pairs else 0), 2)

    def _shapes(self) -> dict[tuple[str | int, ...], tuple[int, ...]]:
        shapes: dict[tuple[str | int, ...], tuple[int, ...]] = {
            ("totals",): (len(Totals._fields),),
            ("moments",): (1,),
            ("folds",): (FOLDS,),
        }
        for number, term in enumerate(self.terms):
            powers = term.basis.powers
            shapes["own", number] = (powers, powers, term.slots)  # under W and r²
            shapes["score", number] = (powers, term.slots)  # under r and w W
            if not self.is_plain:
                shapes["weights", number] = (powers, powers, term.slots)  # under w and 1
            if term.has_levels:
                shapes["moments", number] = (term.slots,)  # e² and e⁴
            if self.with_folds:
                shapes["folds", number] = (powers, term.basis.bins * FOLDS)
                shapes["few folds", number] = (term.slots * FEW_FOLDS,)
        for a, b in self._pairs():
            shapes["pair", a, b] = (self.terms[a].size, self.terms[b].size)
        return shapes

    def _tables(self, vector: Floats) -> _Tables:
        """Views of the vector."""
        shapes = self._shapes()
        ends = np.cumsum(list(map(math.prod, shapes.values())))
        parts = np.split(vector.view(np.complex128), ends[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def _add(self, tables: _Tables, pairs: PairTables, design: Design, rows: RowBatch) -> None:
        link, entries, observed = LINKS[self.link], design.entries(rows), Observed.of(rows)
        y, weight, copies, exposure, spread = observed
        mean = link.mean(NUMPY, design.times(entries, self.coefficients)) * exposure
        variance = np.ones(1) if link is IDENTITY else link.slope(mean)
        deviation = y - mean
        square = deviation**2 + spread
        pearson = square / (variance + 1e-300)
        fourth = pearson**2
        if "sd" in rows:
            fourth += _hidden_fourth(link, observed, deviation) / (variance**2 + 1e-300)

        counted = copies * weight
        r, information = counted * deviation, counted * variance
        main = paired(information, counted * weight * square)
        scores = paired(r, weight * information)
        weights = np.broadcast_to(paired(counted, copies), y.shape)
        weighted = [cross_products.by_power(main, own) for own in entries]
        if self.with_pairs:
            pairs.add(entries, weighted)
        for number, (term, own) in enumerate(zip(self.terms, entries, strict=True)):
            cross_products.add_own(tables["own", number], own, weighted[number])
            for table, values in zip(
                tables["score", number], cross_products.by_power(scores, own), strict=True
            ):
                add_by(table, own.slot, values)
            if not self.is_plain:
                cross_products.add_own(
                    tables["weights", number], own, cross_products.by_power(weights, own)
                )
            if term.has_levels:
                add_by(tables["moments", number], own.slot, copies * paired(pearson, fourth))
            if self.with_folds:
                _add_by_fold(tables, number, own, rows, paired(r, counted))
        if self.with_folds:
            add_by(tables["folds",], rows["fold"], paired(r, counted))
        tables["moments",] += complex(observed.total(pearson), observed.total(fourth))
        tables["totals",] += self._totals(observed, mean, variance, square, pearson)

    def _totals(
        self, observed: Observed, mean: Floats, variance: Floats, square: Floats, pearson: Floats
    ) -> Totals:
        link, (y, weight, _, exposure, spread) = LINKS[self.link], observed
        hidden, not_binary, saturated = spread, np.ones(1), np.zeros(1)
        if link.domain == (0, 1):
            not_binary = 1.0 * ~np.isclose(y * (1 - y), spread, rtol=1e-6, atol=1e-12)
            if spread.any():
                hidden = y * link.deviance(np.ones(1), y) + (1 - y) * link.deviance(np.zeros(1), y)
        if link is not IDENTITY:
            is_near = variance < _SATURATED * link.slope(self.usual_mean) * exposure
            saturated = 1.0 * (is_near & (link.slope(y) == 0))
        return Totals(
            rows=observed.total(np.ones(1)),
            y=observed.weighted_total(y),
            exposure=observed.weighted_total(exposure),
            squares=observed.weighted_total(weight * square),
            pearson=observed.weighted_total(pearson),
            plain_squares=observed.total(square),
            plain_variance=observed.total(variance),
            deviance=observed.deviance(link, mean),
            null_deviance=observed.deviance(link, self.usual_mean * exposure),
            hidden_deviance=observed.weighted_total(hidden),
            spread_rows=observed.total(np.sign(spread)),
            not_binary=observed.total(not_binary),
            saturated=observed.total(saturated),
        )

    def read(self, vector: Floats) -> RowSums:
        """The sums that a vector holds. Without pairs, the matrices have each term's own part."""
        design, tables = Design(self.terms), self._tables(vector)
        totals = Totals(*tables["totals",].real.tolist())
        matrix = np.zeros((design.size, design.size), np.complex128)
        scores, weights = np.zeros((2, design.size), np.complex128)
        of_terms = []
        for number, (term, columns) in enumerate(zip(self.terms, design.columns, strict=True)):
            matrix[columns, columns] = cross_products.own_products(term, tables["own", number])
            if self.is_plain:
                under_weights = paired(*[matrix[columns, columns].real] * 2)
            else:
                under_weights = cross_products.own_products(term, tables["weights", number])
            # A row's entries add up to 1, so its products with them all are those with the
            # intercept.
            matrix[0, columns] = matrix[columns, 0] = matrix[columns, columns].sum(axis=1)
            weights[columns] = under_weights.sum(axis=1)
            scores[columns] = cross_products.column_sums(
                term, by_bin(term, tables["score", number])
            )
            of_terms.append(self._of_term(tables, number, under_weights.real, totals.rows))
        for by_column in (matrix[0], scores, weights):
            by_column[0] = by_column[design.columns[0]].sum()
        for a, b in self._pairs():
            matrix[design.columns[a], design.columns[b]] = tables["pair", a, b]
            matrix[design.columns[b], design.columns[a]] = tables["pair", a, b].T
        return RowSums(
            information=matrix.real.copy(),
            squares=matrix.imag.copy(),
            score=scores.real,
            rows=weights.imag,
            weight=weights.real,
            weighted_information=scores.imag,
            terms=of_terms,
            totals=self._about_exact_mean(totals),
            folds=self._by_fold(tables) if self.with_folds else None,
        )

    def _of_term(self, tables: _Tables, number: int, own_products: Floats, rows: float) -> TermSums:
        own, score = tables["own", number][0], tables["score", number][0]
        by_slot = own[0].real if self.is_plain else tables["weights", number][0, 0].imag
        residuals = score.real[:, None]
        if self.with_folds:
            residuals = tables["few folds", number].real.reshape(-1, FEW_FOLDS)
        if self.terms[number].has_levels:
            kurtosis = _kurtosis(by_slot, tables["moments", number])
        else:
            kurtosis = _kurtosis(np.array([rows]), tables["moments",])
        return TermSums(
            rows=by_slot,
            information=own[0].real,
            weighted_information=score.imag,
            squares=own[0].imag,
            mean_value=runs.ratio(own[-1].real, own[0].real, 0.5),
            residuals=residuals,
            products=own_products,
            kurtosis=kurtosis,
        )

    def _about_exact_mean(self, totals: Totals) -> Totals:
        """The deviance about any mean is that about the rows' own, plus that between the two."""
        mean = np.array([totals.y / totals.exposure])
        between = LINKS[self.link].deviance(mean, np.array([self.usual_mean]))[0] * totals.exposure
        return totals._replace(null_deviance=totals.null_deviance - float(between))

    def _by_fold(self, tables: _Tables) -> ByFold:
        sums = [tables["folds",][None]]
        for number, term in enumerate(self.terms):
            table = tables["folds", number].reshape(term.basis.powers, -1, FOLDS)
            sums.append(cross_products.column_sums(term, table))
        by_fold = np.vstack(sums).T[sums[0][0].imag > 0]
        return ByFold(by_fold.real, by_fold[:, 0].imag, (by_fold.imag > 0).sum(axis=0))


def _hidden_fourth(link: Link, observed: Observed, deviation: Floats) -> Floats:
    """What the rows within a counted row add to the square of their mean square.

    They are taken to be normal or, under a link, a multiple of a Poisson count.
    """
    spread = observed.spread
    fourth = 2 * spread * (2 * deviation**2 + spread)
    if link is not IDENTITY:
        multiple = runs.ratio(spread, link.slope(observed.y))
        fourth += spread * multiple**2
    return fourth


def _add_by_fold(
    tables: _Tables, number: int, entries: Entries, rows: RowBatch, values: Complexes
) -> None:
    """`values` holds r and w."""
    fold = rows["fold"].astype(np.int64)
    cell = fold if entries.bin is None else entries.bin * FOLDS + fold
    for table, own in zip(
        tables["folds", number], cross_products.by_power(values, entries), strict=True
    ):
        add_by(table, cell, own)
    if entries.slot is not None:
        add_by(tables["few folds", number], entries.slot * FEW_FOLDS + fold % FEW_FOLDS, values)


def _kurtosis(rows: Floats, moments: Complexes) -> float:
    """The mean over the rows of their bin's own, from Σ e² and Σ e⁴ by bin."""
    with np.errstate(over="ignore", invalid="ignore"):
        each = runs.ratio(rows * moments.imag, moments.real**2)
    return float(np.average(np.nan_to_num(each, nan=0, posinf=0), weights=rows))


@dataclass(frozen=True)
class StepDeviances:
    """Sums the deviance after each of some shares of a step."""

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
            entries, observed = design.entries(rows), Observed.of(rows)
            eta, change = (design.times(entries, v) for v in (self.coefficients, self.step))
            with np.errstate(over="ignore", invalid="ignore"):
                for k, share in enumerate(self.shares):
                    mean = link.mean(NUMPY, eta + share * change) * observed.exposure
                    totals[k] += observed.deviance(link, mean)
        return totals
