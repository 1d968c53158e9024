"""Which sums a fit needs, and how they change when a cell is widened or y is recentred.

A moment is named by the product it sums: "yuu" is the sum of y*u*u. `w` is a row's weight, `y` its
centred response, and `u`, `v`, `p`, `q` its place within the cell along each covariate, from 0 to
1. The count of rows is "n".
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.kernels import Kernel
from gpasql._core.variables import Variables

PLACES = "uvpq"
Powers = tuple[int, ...]
Term = TypeVar("Term", float, pl.Expr)


def name(prefix: str, powers: Powers) -> str:
    return prefix + "".join(PLACES[axis] * power for axis, power in enumerate(powers)) or "n"


def cell(axis: int) -> str:
    """The name of the column that numbers cells along an axis."""
    return f"cell_{PLACES[axis]}"


def piece(axis: int) -> str:
    """The name of the column that numbers the pieces of a cut cell."""
    return f"piece_{PLACES[axis]}"


def unit(dims: int, *axes: int) -> Powers:
    """The powers of the product of the places along some axes."""
    return tuple(axes.count(axis) for axis in range(dims))


@dataclass(frozen=True)
class Basis:
    """The moments that serve a kernel of a given polynomial degree (`power`) and a local fit."""

    dims: int
    power: int
    degree: int
    weighted: bool

    @classmethod
    def of(cls, variables: Variables, kernel: Kernel, degree: int) -> Self:
        return cls(len(variables.x), kernel.power, degree, variables.weights is not None)

    @property
    def mass(self) -> str:
        """The prefix of the moments that carry each row's weight."""
        return "w" if self.weighted else ""

    @cached_property
    def families(self) -> dict[str, list[Powers]]:
        """For each prefix, the powers of the places that go with it."""
        families = {
            self.mass: self._powers(self.power, 2 * self.degree),
            self.mass + "y": self._powers(self.power, self.degree),
            self.mass + "yy": self._powers(0, 0),
        }
        if self.weighted:  # standard errors need residuals under squared weights
            for prefix, extra in (("", 0), ("ww", 2), ("wwy", 1), ("wwyy", 0)):
                families[prefix] = self._powers(0, extra)
        return families

    def _powers(self, each: int, extra: int) -> list[Powers]:
        """Up to `each` along every axis, times any product of `extra` more places."""
        box = itertools.product(range(each + extra + 1), repeat=self.dims)
        return [powers for powers in box if sum(max(0, p - each) for p in powers) <= extra]

    def moments(self) -> Iterator[tuple[str, Powers]]:
        for prefix, family in self.families.items():
            for powers in family:
                yield prefix, powers

    @cached_property
    def names(self) -> list[str]:
        return [name(*moment) for moment in self.moments()]

    def size(self, prefix: str) -> int:
        """How many powers of one place, the zeroth included, a family holds."""
        return max(powers[0] for powers in self.families[prefix]) + 1

    @property
    def dense_size(self) -> int:
        """The doubles that one cell takes when every family is stored as a full tensor."""
        return int(sum(self.size(prefix) ** self.dims for prefix in self.families))

    def position(self, axis: int) -> pl.Expr:
        """The mean place of a cell's rows."""
        first = pl.col(name(self.mass, unit(self.dims, axis)))
        return (first / pl.col(self.mass or "n")).clip(0, 1)


def joined_piece(pieces: Ints, is_first: Bools | bool, is_last: Bools | bool) -> Ints:
    """Where the pieces (left edge, interior, right edge) of a cell go in a wider cell."""
    return np.asarray(1 - ((pieces == 0) & is_first) + ((pieces == 2) & is_last), dtype=np.int64)


def widening(offset: float, scale: float, size: int) -> Floats:
    """The matrix that takes sums of powers of u to sums of powers of `offset + scale * u`."""
    matrix = np.zeros((size, size))
    for power in range(size):
        for lower, factor in _binomial(offset, scale, power):
            matrix[power, lower] = factor
    return matrix


def widened(basis: Basis, axis: int, offset: pl.Expr, scale: pl.Expr) -> list[pl.Expr]:
    """The moments after the place along an axis becomes `offset + scale * u`."""
    return [
        pl.sum_horizontal(
            factor * pl.col(name(prefix, (*powers[:axis], lower, *powers[axis + 1 :])))
            for lower, factor in _binomial(offset, scale, powers[axis])
        ).alias(name(prefix, powers))
        for prefix, powers in basis.moments()
        if powers[axis]
    ]


def recentred(basis: Basis, shift: pl.Expr) -> list[pl.Expr]:
    """The moments after y becomes `shift + y`."""
    return [
        pl.sum_horizontal(
            factor * pl.col(name(prefix.rstrip("y") + "y" * lower, powers))
            for lower, factor in _binomial(shift, pl.lit(1.0), prefix.count("y"))
        ).alias(name(prefix, powers))
        for prefix, powers in basis.moments()
        if "y" in prefix
    ]


def _binomial(offset: Term, scale: Term, power: int) -> Iterator[tuple[int, Term]]:
    for lower in range(power + 1):
        yield lower, offset ** (power - lower) * scale**lower * math.comb(power, lower)
