"""The design matrix X: the intercept's column, and then each term's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gpasql._additive.terms.term import Block, DesignTerm, Entries, RowBatch
from gpasql._core.arrays import Floats
from gpasql._core.lazy import lazy


class _HasColumns(Protocol):
    @property
    def size(self) -> int: ...


def term_columns(terms: Sequence[_HasColumns], first: int = 1) -> list[slice]:
    """Each term's columns. Column 0 is the intercept's."""
    ends = np.cumsum([first, *(term.size for term in terms)]).tolist()
    return list(map(slice, ends, ends[1:]))


class PlacedBlock(NamedTuple):
    block: Block
    #: The number of its term, its own number there, and its columns of X.
    term: int
    number: int
    columns: slice


@dataclass(frozen=True)
class Design:
    terms: Sequence[DesignTerm]

    @lazy
    def columns(self) -> list[slice]:
        return term_columns(self.terms)

    @property
    def size(self) -> int:
        return int(self.columns[-1].stop)

    @lazy
    def blocks(self) -> list[PlacedBlock]:
        placed = []
        for number, (term, columns) in enumerate(zip(self.terms, self.columns, strict=True)):
            blocks = term.blocks()
            for k, own in enumerate(term_columns(blocks, columns.start)):
                placed.append(PlacedBlock(blocks[k], number, k, own))
        return placed

    def blocks_of(self, term: int) -> list[PlacedBlock]:
        return [placed for placed in self.blocks if placed.term == term]

    def entries(self, rows: RowBatch) -> list[Entries]:
        return [term.entries(rows) for term in self.terms]

    def times(self, entries: list[Entries], coefficients: Floats) -> Floats:
        """X coefficients, in the rows that have these entries."""
        count = len(entries[0].values[0] if entries[0].bin is None else entries[0].bin)
        total = np.full(count, coefficients[0])
        for term, columns, (bins, _, values) in zip(self.terms, self.columns, entries, strict=True):
            polynomials = term.basis.polynomials(coefficients[columns])
            constant, *slopes = polynomials if bins is None else polynomials.take(bins, axis=1)
            total += constant
            for slope, value in zip(slopes, values, strict=True):
                total += slope * value
        return total

    def dense(self, rows: RowBatch) -> Floats:
        """X itself, for a few rows."""
        count = len(rows["y"])
        matrix = np.zeros((count, self.size))
        matrix[:, 0] = 1
        for term, columns in zip(self.terms, self.columns, strict=True):
            bins, _, values = term.entries(rows)
            touched = columns.start + term.basis.columns[:, [0] if bins is None else bins]
            matrix[np.arange(count), touched] = term.basis.shares.T @ [np.ones(count), *values]
        return matrix

    def centred(self, by_column: Floats, weights: Floats) -> Floats:
        """The same η with each block's mean at 0, along the first axis. `weights` is Xᵀ w.

        A mean moves to the intercept or, if the block is for one level, first to that level.
        """
        result = by_column.copy()
        starts = {t.column: c.start for t, c in zip(self.terms, self.columns, strict=True)}
        for block, _, _, columns in sorted(self.blocks, key=lambda each: not each.block.level):
            if (total := weights[columns].sum()) > 0:
                mean = weights[columns] @ result[columns] / total
                result[columns] -= mean
                result[starts[block.level[0]] + block.level[1] if block.level else 0] += mean
        return result
