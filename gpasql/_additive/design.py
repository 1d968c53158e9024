"""The design matrix X of a bounded sample of rows, and its products.

Rows that share a term's key share their entries in its columns. So X is kept as each term's entries
by key and its key by row, and most products take one look-up or one sum by key.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._additive.terms import DesignTerm, Entries, LineTerm, column_sums, product, term_columns
from gpasql._core import runs
from gpasql._core.arrays import Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._core.threads import in_parallel

# The entries of so many rows stay in the processor's cache.
_ROWS_AT_ONCE = 2**16
# Twice through the terms brings every margin to within a fraction of a percent.
_RAKES = 2
#: A sample may misjudge a weight by this share. A standard error is then off by as much.
TOLERATED = 0.02


class TermMatrix(NamedTuple):
    """One term's columns of X."""

    columns: slice
    by_key: Entries
    #: Each row's key. On a straight line, which has no bins, every row has its own.
    keys: Ints
    has_bins: bool = True

    @classmethod
    def of(cls, term: DesignTerm, columns: slice, drawn: pl.DataFrame) -> Self:
        if isinstance(term, LineTerm):
            standard = (drawn[term.column].to_numpy() - term.centre) / term.scale
            first = np.zeros(drawn.height, np.int64)
            return cls(columns, Entries(first, [standard], first), np.arange(drawn.height), False)
        return cls(columns, term.entries(term.every_key()), term.keys_of(drawn))

    @property
    def size(self) -> int:
        return int(self.columns.stop - self.columns.start)

    def entries(self, rows: slice) -> Entries:
        (first, values, bins), keys = self.by_key, self.keys[rows]
        return Entries(first.take(keys), [each.take(keys) for each in values], bins.take(keys))

    def key_totals(self, values: Floats) -> Floats:
        return runs.total(self.keys, values, len(self.by_key.first))

    def bin_totals(self, values: Floats) -> Floats:
        return runs.total(self.by_key.bin, self.key_totals(values), self.size + 1)

    def at_rows(self, by_bin: Floats) -> Floats:
        return by_bin.take(self.by_key.bin).take(self.keys)

    def felt(self, values: Floats) -> Floats:
        """Totals as its coefficients feel them: by bin or, on a line, by each row's leverage."""
        if self.has_bins:
            return self.bin_totals(values)
        return np.array([values @ self.by_key.values[0] ** 2])

    def times(self, coefficients: Floats) -> Floats:
        """Its part of X coefficients, given those of all terms."""
        return product(self.by_key, coefficients[self.columns]).take(self.keys)

    def sums(self, values: Floats) -> Floats:
        """Its part of Xᵀ values."""
        return column_sums(self.by_key, self.key_totals(values), self.size)


@dataclass(frozen=True)
class Design:
    """Column 0 is the intercept's."""

    terms: list[TermMatrix]

    @property
    def size(self) -> int:
        return int(self.terms[-1].columns.stop)

    def times(self, coefficients: Floats) -> Floats:
        """X coefficients."""
        total = np.full(len(self.terms[0].keys), coefficients[0])
        for term in self.terms:
            total += term.times(coefficients)
        return total

    def sums(self, values: Floats) -> Floats:
        """Xᵀ values."""
        return np.concatenate([[values.sum()], *(term.sums(values) for term in self.terms)])

    def variances(self, covariance: Floats, rows: slice) -> Floats:
        """xᵀ V x, for a few of the rows."""
        count = len(self.terms[0].keys[rows])
        dense = np.zeros((count, self.size))
        dense[:, 0] = 1
        for term in self.terms:
            entries = term.entries(rows)
            for k, values in enumerate(entries.values):
                dense[np.arange(count), term.columns.start + entries.first + k] = values
        return np.asarray(((dense @ covariance) * dense).sum(axis=1))

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X. Only the products of two different terms need to go row by row."""
        upper = np.zeros((self.size, self.size))
        upper[0, 0] = weights.sum()
        for term in self.terms:
            totals, own = term.key_totals(weights), (term.by_key, term.size)
            upper[0, term.columns] = column_sums(term.by_key, totals, term.size)
            upper[term.columns, term.columns] = _products(*own, *own, totals)

        # Each run of rows fills a table for each pair, so it must be long enough to repay that.
        pairs = list(itertools.combinations(self.terms, 2))
        run = max([_ROWS_AT_ONCE, *(one.size * other.size for one, other in pairs)])
        runs_of_rows = [slice(first, first + run) for first in range(0, len(weights), run)]
        each = in_parallel if len(runs_of_rows) > 1 else map
        for tables in each(partial(self._between_terms, weights), runs_of_rows):
            for (one, other), table in zip(pairs, tables, strict=True):
                upper[one.columns, other.columns] += table
        return np.triu(upper) + np.triu(upper, 1).T

    def _between_terms(self, weights: Floats, rows: slice) -> list[Floats]:
        """For each pair of terms, their products over some rows."""
        sized = [(term.entries(rows), term.size) for term in self.terms]
        pairs = itertools.combinations(sized, 2)
        return [_products(*one, *other, weights[rows]) for one, other in pairs]


def _products(one: Entries, down: int, other: Entries, across: int, weights: Floats) -> Floats:
    """Σ weights times each of one term's columns times each of another's."""
    cell, table = one.first * across + other.first, np.zeros(down * across)
    for a, left in enumerate(one.values):
        weighted = weights * left
        for b, right in enumerate(other.values):
            shift = a * across + b
            table[shift:] += runs.total(cell, weighted * right, len(table) - shift)
    return table.reshape(down, across)


@dataclass(frozen=True)
class Sample:
    """The rows that steer a fit."""

    design: Design
    y: Floats
    #: A row's own weight, and how many rows of the whole it stands for.
    weight: Floats
    stands_for: Floats
    exposure: Floats
    #: One over the chance that it was drawn. A counted row stands for that times its count.
    rarity: Floats
    #: The variance of y among the rows that a counted row stands for.
    spread: Floats

    @classmethod
    def of(cls, terms: list[DesignTerm], drawn: pl.DataFrame, exposure: str | None) -> Self:
        ones = np.ones(drawn.height)
        y, weight, rarity, copies, size = (
            drawn[name].to_numpy().copy() if name and name in drawn else ones
            for name in ("y", "w", "rarity", "copies", exposure)
        )
        each = zip(terms, term_columns(terms), strict=True)
        design = Design([TermMatrix.of(term, columns, drawn) for term, columns in each])
        spread = np.zeros(drawn.height)
        if "sd" in drawn:
            spread = np.where(copies > 1, drawn["sd"].to_numpy() ** 2 * (1 - 1 / copies), 0)
        return cls(design, y, weight, rarity * copies, size, rarity, spread)

    @lazy
    def gram(self) -> Floats:
        """Xᵀ diag(w) X, as the sample has it for all rows."""
        return self.design.gram(self.weight * self.stands_for)

    @property
    def misjudges_bins(self) -> bool:
        """Whether it leaves the weight of some bin in doubt, such as that of a rare level."""
        weights = self.weight * self.exposure * self.stands_for
        variances = weights**2 * (1 - 1 / self.rarity)
        return any(
            (term.bin_totals(variances) > (TOLERATED * term.bin_totals(weights)) ** 2).any()
            for term in self.design.terms
            if term.has_bins
        )

    def raked(self, values: Floats, totals: list[Floats]) -> Floats:
        """Scaled to add up to given totals, in the bins of each term that has some.

        The rows that were certain to be drawn stand only for themselves, and stay as they are.
        """
        by_chance = values * (self.rarity > 1)
        certain, binned = values - by_chance, [t for t in self.design.terms if t.has_bins]
        each = zip(binned, totals, strict=True)
        left = [np.maximum(total - term.bin_totals(certain), 0) for term, total in each]
        for _ in range(_RAKES):
            for term, total in zip(binned, left, strict=True):
                by_chance *= term.at_rows(runs.ratio(total, term.bin_totals(by_chance)))
        return np.asarray(certain + by_chance)

    def squares(self, residuals: Floats) -> Floats:
        """The mean of r² over what each row stands for."""
        return residuals**2 + self.weight**2 * self.spread

    @property
    def is_binary(self) -> bool:
        """Whether y is only ever 0 or 1, also within counted rows."""
        return bool(np.allclose(self.y * (1 - self.y), self.spread, rtol=1e-6, atol=1e-12))
