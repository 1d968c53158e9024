"""The part of the coefficients' covariance V that a standard error can need.

A row has entries in at most two neighbouring columns of each term. So for each column it is enough
to keep V with the columns of the earlier terms, with itself, and with the next. A curve of a
thousand nodes then takes some thousands of numbers, and not a million.

Twenty curves still take a third of a million. So that their SQL stays small, a large V has the
covariances between curves rounded, by a step that moves no standard error by over about 0.05%.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gpasql._core.arrays import Floats, Ints

_MOST_UNROUNDED, _STEP = 2**16, 2.0**-14


@dataclass(frozen=True)
class Covariance:
    #: One record for each column, in order.
    values: Floats
    #: The intercept's column, and then each term's.
    terms: Sequence[slice]

    @classmethod
    def of(cls, matrix: Floats, terms: Sequence[slice]) -> Self:
        records = []
        for columns in terms:
            within = matrix[columns, columns]
            with_next = np.append(np.diag(within, 1), 0)
            records.append(
                np.column_stack([matrix[columns, : columns.start], np.diag(within), with_next])
            )
        return cls(np.concatenate([table.ravel() for table in records]), terms)

    @cached_property
    def starts(self) -> Ints:
        """Where each column's record starts, and last where they all end."""
        lengths = [np.full(each.stop - each.start, each.start + 2) for each in self.terms]
        return np.append(0, np.cumsum(np.concatenate(lengths)))

    @property
    def diagonal(self) -> Floats:
        return self.values[self.starts[1:] - 2]

    def variance(self, weights: Mapping[int, float]) -> float:
        """Of a weighted sum of columns, which within any one term are neighbours."""
        pairs = ((j, k) for j in weights for k in weights)
        return abs(sum(weights[j] * weights[k] * self._at(j, k) for j, k in pairs))

    def _at(self, j: int, k: int) -> float:
        earlier, later = sorted((j, k))
        start, stop = self.starts[later : later + 2]
        if start + earlier < stop - 2:  # they belong to different terms
            return float(self.values[start + earlier])
        return float(self.values[self.starts[earlier + 1] - 2 + later - earlier])


def needs_rounding(curves: Sequence[slice]) -> bool:
    """Given the columns of each term that has curves."""
    return numbers_kept([columns.stop - columns.start for columns in curves]) > _MOST_UNROUNDED


def rounded(matrix: Floats, curves: Sequence[slice], least_variance: float) -> Floats:
    """V, given those columns and the least variance of a prediction."""
    if not least_variance > 0:
        return matrix
    step, result = 2.0 ** np.floor(np.log2(least_variance * _STEP)), matrix.copy()
    for one, other in itertools.permutations(curves, 2):
        result[one, other] = np.rint(matrix[one, other] / step) * step
    return result


def numbers_kept(sizes: Sequence[int]) -> int:
    """For terms with so many columns each."""
    return int(np.dot(sizes, np.cumsum(sizes) - sizes + 3))
