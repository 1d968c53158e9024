"""Sums of products of the design's columns, Xᵀ diag(c) X, for several weights c at once.

Each term has a table by slot, and each pair of terms one by their two bins. A table holds the sums
of c times 1, each u and their products, from which `LocalBasis` gives those of the columns. Its
last axis runs over the weights.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from gpasql._additive.terms.term import DesignTerm, Entries, Places
from gpasql._core.arrays import Floats


def side_by_side(columns: Sequence[Floats | float], rows: int) -> Floats:
    """A matrix in which each row's values lie together, as `Scatter` needs them."""
    matrix = np.empty((rows, len(columns)))
    for number, column in enumerate(columns):
        matrix[:, number] = column
    return matrix


class Scatter(NamedTuple):
    """Sends some factors of each row to their places in a table. Both arrays are by row and factor.

    As a sparse matrix, it finds a place once for all the weights. And unlike NumPy's own sums by
    place, it lets other threads run. No place may lie beyond the table, since none is checked.
    """

    factors: Floats
    places: Places | None

    @classmethod
    def of(cls, place: Places | None, factors: Sequence[Floats | float], rows: int) -> Self:
        """For a table by place and factor. With no place, that has just one."""
        places = None
        if place is not None:
            places, first = np.empty((rows, len(factors)), np.int32), place * len(factors)
            for number in range(len(factors)):
                np.add(first, number, out=places[:, number])
        return cls(side_by_side(factors, rows), places)

    def add_to(self, table: Floats, weights: Floats) -> None:
        """The table's last axis is that of the weights."""
        rows, count = self.factors.shape
        sums = table.reshape(-1, weights.shape[1])
        if self.places is None:
            sums += self.factors.T @ weights
        else:
            starts = np.arange(0, rows * count + 1, count, dtype=np.int32)
            by_row = self.factors.ravel(), self.places.ravel(), starts
            sums += sparse.csc_array(by_row, shape=(len(sums), rows)) @ weights


def own_factors(entries: Entries) -> list[Floats | float]:
    """1, each u, and the product of each pair of those."""
    pairs = itertools.combinations_with_replacement(entries.values, 2)
    return [1.0, *entries.values, *(one * other for one, other in pairs)]


def by_bin(term: DesignTerm, table: Floats) -> Floats:
    """By power, power and bin, from a term's table by slot and each of its `own_factors`."""
    powers, bins = term.basis.powers, term.basis.bins
    by_factor = table.reshape(bins, term.slots_per_bin, *table.shape[1:]).sum(axis=1).swapaxes(0, 1)
    square, (earlier, later) = (
        np.empty((powers, powers, *by_factor.shape[1:])),
        np.triu_indices(powers),
    )
    square[earlier, later] = square[later, earlier] = by_factor
    return square


def column_sums(term: DesignTerm, table: Floats) -> Floats:
    """Xᵀ c along the first axis, from sums whose first two are by power and bin."""
    columns, shares = term.basis
    total = np.zeros((term.size, *table.shape[2:]))
    for touched, values in zip(columns, np.tensordot(shares.T, table, 1), strict=True):
        total[touched] += values
    return total


def own_products(term: DesignTerm, table: Floats) -> Floats:
    """Xᵀ diag(c) X for one term and one weight, from its sums by power, power and bin."""
    columns, shares = term.basis
    matrix = np.zeros((term.size, term.size))
    by_corner = np.einsum("pa,pqn,qb->abn", shares, table, shares)
    np.add.at(matrix, (columns[:, None], columns[None]), by_corner)
    return matrix


class PairTables:
    """For each pair of terms, a table by both bins, the later's power and the earlier's."""

    def __init__(self, terms: Sequence[DesignTerm], weights: int) -> None:
        self._terms, bases = terms, [term.basis for term in terms]
        self._tables = {
            (a, b): np.zeros((one.bins, later.bins, later.powers, one.powers, weights))
            for (a, one), (b, later) in itertools.combinations(enumerate(bases), 2)
        }

    def add(self, entries: list[Entries], weights: list[Floats], rows: int) -> None:
        scatters = {
            b: Scatter.of(own.bin, [1.0, *own.values], rows) for b, own in enumerate(entries) if b
        }
        for a, one in enumerate(entries[:-1]):
            by_value = [weight * value for value in one.values for weight in weights]
            weighted = side_by_side([*weights, *by_value], rows)
            repeated: dict[int, Places] = {}
            for b in range(a + 1, len(entries)):
                table, (factors, places) = self._tables[a, b], scatters[b]
                if one.bin is not None:
                    _, bins, powers, *_ = table.shape
                    if powers not in repeated:
                        repeated[powers] = np.column_stack([one.bin] * powers)
                    within = np.arange(powers, dtype=np.int32) if places is None else places
                    places = repeated[powers] * (bins * powers)
                    places += within
                Scatter(factors, places).add_to(table.reshape(-1, weighted.shape[1]), weighted)

    def products(self, a: int, b: int) -> Floats:
        """Xᵀ diag(c) X between two terms."""
        across = column_sums(self._terms[b], self._tables[a, b].transpose(2, 1, 0, 3, 4))
        return column_sums(self._terms[a], across.transpose(2, 1, 0, 3))
