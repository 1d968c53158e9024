"""Sums of products of the design's columns, Xᵀ diag(c) X, taken a batch of rows at a time.

Each term has a table by slot, and each pair of terms one by their two bins. A table holds the sums
of c times 1, each u and their products, from which `LocalBasis` gives those of the columns.

Most of a scan's time goes into finding a row's place in each table. So c is complex, and its two
parts are two weights that are summed for the price of one.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpasql._additive.terms.term import DesignTerm, Entries
from gpasql._core.arrays import Floats, Ints

Complexes = NDArray[np.complex128]


def paired(real: Floats | float, imaginary: Floats | float) -> Complexes:
    values = np.empty(np.broadcast(real, imaginary).shape, np.complex128)
    values.real, values.imag = real, imaginary
    return values


def add_by(table: NDArray[Any], place: Ints | None, values: NDArray[Any]) -> None:
    """Add each value to its place in a table. None is for a table with one place."""
    if place is None:
        table += values.sum()
    else:
        np.add.at(table, place, values)


def by_power(weights: NDArray[Any], entries: Entries) -> list[NDArray[Any]]:
    """The weights times 1, and times each u."""
    return [weights, *(weights * value for value in entries.values)]


def add_own(table: Complexes, entries: Entries, weighted: list[Complexes]) -> None:
    """To one term's table, by power, power and slot. Only its upper triangle is filled."""
    for power, values in enumerate(weighted):
        add_by(table[0, power], entries.slot, values)
        for earlier, value in enumerate(entries.values[:power], 1):
            add_by(table[earlier, power], entries.slot, values * value)


def by_bin(term: DesignTerm, table: NDArray[Any]) -> NDArray[Any]:
    """A table whose last axis is by slot, with each bin's slots added up."""
    return np.asarray(table.reshape(*table.shape[:-1], -1, term.slots_per_bin).sum(axis=-1))


def column_sums(term: DesignTerm, table: NDArray[Any]) -> NDArray[Any]:
    """Xᵀ c along the first axis, from sums whose first two are by power and bin."""
    columns, shares = term.basis
    total = np.zeros((term.size, *table.shape[2:]), table.dtype)
    for touched, values in zip(columns, np.tensordot(shares.T, table, 1), strict=True):
        total[touched] += values
    return total


def own_products(term: DesignTerm, table: Complexes) -> Complexes:
    """Xᵀ diag(c) X for one term, from its table."""
    (columns, shares), upper = term.basis, by_bin(term, table)
    is_upper = np.triu(np.ones(upper.shape[:2], np.bool_))[:, :, None]
    symmetric = np.where(is_upper, upper, upper.transpose(1, 0, 2))
    by_corner = np.einsum("pa,pqn,qb->abn", shares, symmetric, shares)
    matrix = np.zeros((term.size, term.size), np.complex128)
    np.add.at(matrix, (columns[:, None], columns[None]), by_corner)
    return matrix


class PairTables:
    """The tables of all pairs of terms, by power, bin, power and bin."""

    def __init__(self, terms: Sequence[DesignTerm]) -> None:
        self._terms = terms
        self._tables = {
            (a, b): np.zeros(
                (one.basis.powers, other.basis.powers, one.basis.bins * other.basis.bins),
                np.complex128,
            )
            for (a, one), (b, other) in itertools.combinations(enumerate(terms), 2)
        }

    def add(self, entries: list[Entries], weighted: list[list[Complexes]]) -> None:
        """`weighted` has c by term and power."""
        for (a, b), table in self._tables.items():
            one, other = entries[a], entries[b]
            if one.bin is None and other.bin is None:
                continue
            if one.bin is None or other.bin is None:
                cell = other.bin if one.bin is None else one.bin
            else:
                cell = one.bin * self._terms[b].basis.bins
                cell += other.bin
            # With the 1 of a term that has no bins, the sums are the other term's own.
            for p, q in np.ndindex(table.shape[:2]):
                if (p or one.bin is not None) and (q or other.bin is not None):
                    if p and q:
                        values = weighted[a][p] * other.values[q - 1]
                    else:
                        values = weighted[b][q] if q else weighted[a][p]
                    add_by(table[p, q], cell, values)
        self._add_lines(entries, weighted)

    def _add_lines(self, entries: list[Entries], weighted: list[list[Complexes]]) -> None:
        """The terms with no bins need only one product of matrices."""
        lines = [
            (number, power)
            for number, own in enumerate(entries)
            for power in range(1, len(own.values) + 1)
            if own.bin is None
        ]
        if len(lines) > 1:
            values = np.array([entries[number].values[power - 1] for number, power in lines])
            weights = weighted[0][0]
            products = paired(values * weights.real @ values.T, values * weights.imag @ values.T)
            for (j, (a, p)), (k, (b, q)) in itertools.combinations(enumerate(lines), 2):
                if a != b:
                    self._tables[a, b][p, q] += products[j, k]

    def products(self, a: int, b: int, own: list[Complexes]) -> Complexes:
        """Xᵀ diag(c) X between two terms. `own` has each term's own table."""
        one, other, table = self._terms[a], self._terms[b], self._tables[a, b]
        if one.slots == 1:
            table[0] = by_bin(other, own[b][0])
        if other.slots == 1:
            table[:, 0] = by_bin(one, own[a][0])
        by_bins = table.reshape(*table.shape[:2], one.basis.bins, other.basis.bins)
        across = column_sums(other, by_bins.transpose(1, 3, 0, 2))
        return column_sums(one, across.transpose(1, 2, 0))
