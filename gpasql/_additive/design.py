"""The design matrix X of a bounded sample of rows, and its products. It is kept sparse."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from gpasql._additive.terms import (
    DesignTerm,
    Entries,
    column_sums,
    entries_of,
    product,
    term_columns,
)
from gpasql._core import runs
from gpasql._core.arrays import Floats
from gpasql._core.threads import in_parallel


@dataclass(frozen=True)
class Design:
    #: The intercept's, and then each term's.
    entries: list[Entries]
    term_columns: list[slice]

    @property
    def size(self) -> int:
        return int(self.term_columns[-1].stop)

    def times(self, coefficients: Floats) -> Floats:
        """X coefficients."""
        each = zip(self.entries, self.term_columns, strict=True)
        first, *rest = (product(entries, coefficients[columns]) for entries, columns in each)
        return sum(rest, first)

    def sums(self, values: Floats) -> Floats:
        """Xᵀ values."""
        each = zip(self.entries, self.term_columns, strict=True)
        return np.concatenate(
            [column_sums(entries, values, b.stop - b.start) for entries, b in each]
        )

    def variances(self, covariance: Floats, rows: slice) -> Floats:
        """xᵀ V x, for a few of the rows."""
        count = len(self.entries[0].first[rows])
        dense = np.zeros((count, self.size))
        for entries, columns in zip(self.entries, self.term_columns, strict=True):
            for k, values in enumerate(entries.values):
                dense[np.arange(count), columns.start + entries.first[rows] + k] = values[rows]
        return np.asarray(((dense @ covariance) * dense).sum(axis=1))

    def gram(self, weights: Floats) -> Floats:
        """Xᵀ diag(weights) X, from sums by each pair of terms' bins."""
        pairs = list(itertools.combinations_with_replacement(range(len(self.term_columns)), 2))
        matrix = np.zeros((self.size, self.size))
        tables = in_parallel(lambda pair: self._pair(*pair, weights), pairs)
        for (j, k), table in zip(pairs, tables, strict=True):
            matrix[self.term_columns[j], self.term_columns[k]] = table
            matrix[self.term_columns[k], self.term_columns[j]] = table.T
        return matrix

    def _pair(self, j: int, k: int, weights: Floats) -> Floats:
        (down, one), (across, other) = (
            (self.term_columns[i].stop - self.term_columns[i].start, self.entries[i])
            for i in (j, k)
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
    #: One over the chance that it was drawn. A counted row stands for that times its count.
    rarity: Floats
    #: The variance of y among the rows that a counted row stands for.
    spread: Floats
    #: By term, each row's key.
    keys: list[NDArray[np.uint16]]

    @classmethod
    def of(cls, terms: list[DesignTerm], drawn: pl.DataFrame, exposure: str | None) -> Self:
        y, weight, rarity, copies, size = (
            drawn[name].to_numpy().copy() if name and name in drawn else np.ones(drawn.height)
            for name in ("y", "w", "rarity", "copies", exposure)
        )
        first = np.zeros(drawn.height, np.int64)
        entries, keys = [Entries(first, [np.ones(drawn.height)], first)], []
        for term in terms:
            of_term, of_rows = entries_of(term, drawn)
            entries.append(of_term)
            keys.append(of_rows.astype(np.uint16))
        design = Design(entries, [slice(0, 1), *term_columns(terms)])
        spread = np.zeros(drawn.height)
        if "sd" in drawn:
            spread = np.where(copies > 1, drawn["sd"].to_numpy() ** 2 * (1 - 1 / copies), 0)
        return cls(design, y, weight, rarity * copies, size, rarity, spread, keys)

    def squares(self, residuals: Floats) -> Floats:
        """The mean of r² over what each row stands for."""
        return residuals**2 + self.weight**2 * self.spread

    @property
    def is_binary(self) -> bool:
        """Whether y is only ever 0 or 1, also within counted rows."""
        return bool(np.allclose(self.y * (1 - self.y), self.spread, rtol=1e-6, atol=1e-12))
