"""The design matrix X of a bounded sample of rows, and its products. It is never made dense."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from gpasql._additive.terms import Entries, Term, blocks, column_sums, entries_of, product
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.threads import in_parallel


@dataclass(frozen=True)
class Design:
    #: The intercept's, and then each term's.
    entries: list[Entries]
    blocks: list[slice]

    @classmethod
    def of(cls, terms: list[Term], rows: pl.DataFrame) -> Self:
        intercept = Entries(np.zeros(rows.height, np.int64), [np.ones(rows.height)])
        entries = [entries_of(term, rows[term.column]) for term in terms]
        return cls([intercept, *entries], [slice(0, 1), *blocks(terms)])

    @property
    def size(self) -> int:
        return int(self.blocks[-1].stop)

    def times(self, coefficients: Floats) -> Floats:
        """X coefficients."""
        each = zip(self.entries, self.blocks, strict=True)
        first, *rest = (product(entries, coefficients[block]) for entries, block in each)
        return sum(rest, first)

    def sums(self, values: Floats) -> Floats:
        """Xᵀ values."""
        each = zip(self.entries, self.blocks, strict=True)
        return np.concatenate([column_sums(own, values, b.stop - b.start) for own, b in each])

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X, from sums by each pair of terms' bins."""
        pairs = list(itertools.combinations_with_replacement(range(len(self.blocks)), 2))
        matrix = np.zeros((self.size, self.size))
        tables = in_parallel(lambda pair: self._pair(*pair, weights), pairs)
        for (j, k), table in zip(pairs, tables, strict=True):
            matrix[self.blocks[j], self.blocks[k]] = table
            matrix[self.blocks[k], self.blocks[j]] = table.T
        return matrix

    def _pair(self, j: int, k: int, weights: Floats) -> Floats:
        (down, one), (across, other) = (
            (self.blocks[i].stop - self.blocks[i].start, self.entries[i]) for i in (j, k)
        )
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
