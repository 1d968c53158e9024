"""Which sums a fit needs, and how they change when a cell is widened or y is recentred.

A moment of a cell is Σ wᵃ yᵇ uᶜ over its rows: w is a row's weight, y its centred response, and u
its place within the cell, from 0 to 1. Further covariates have the places v, p and q.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Ints
from gpasql._core.kernels import Kernel
from gpasql._core.variables import Variables

PLACES = "uvpq"
Powers = tuple[int, ...]
Factor = TypeVar("Factor", float, pl.Expr)


class Moment(NamedTuple):
    """The power of the weight, the responses that are multiplied, and the powers of the places."""

    weight: int
    responses: tuple[str, ...]
    powers: Powers = ()

    @property
    def factors(self) -> list[str]:
        places = (PLACES[axis] for axis, power in enumerate(self.powers) for _ in range(power))
        return [*"w" * self.weight, *self.responses, *places]

    @property
    def name(self) -> str:
        """Its column in SQL and in a saved sketch, such as "wyuu". The count of rows is "n"."""
        return "".join(self.factors) or "n"


def cell(axis: int) -> str:
    """The name of the column that numbers cells along an axis."""
    return f"cell_{PLACES[axis]}"


def piece(axis: int) -> str:
    """The name of the column that numbers the pieces of a cut cell."""
    return f"piece_{PLACES[axis]}"


def unit(dims: int, *axes: int) -> Powers:
    """The powers of the product of the places along some axes."""
    return tuple(axes.count(axis) for axis in range(dims))


@cache
def powers_up_to(dims: int, total: int, each: int = 0) -> list[Powers]:
    """Powers up to `each` on every axis, times any `total` more places. Low degrees come first."""
    every = itertools.product(range(each + total + 1), repeat=dims)
    return sorted((p for p in every if sum(max(0, k - each) for k in p) <= total), key=sum)


@dataclass(frozen=True)
class Basis:
    """The moments that serve a local polynomial's `degree` and a kernel's (`power`)."""

    dims: int
    power: int
    degree: int
    weighted: bool

    @classmethod
    def of(cls, variables: Variables, kernel: Kernel, degree: int) -> Self:
        return cls(len(variables.x), kernel.power, degree, variables.weights is not None)

    def family(self, ys: int) -> list[Moment]:
        """The moments behind window sums of w (`ys` is 0) or of w y (1)."""
        powers = powers_up_to(self.dims, (2 - ys) * self.degree, self.power)
        return [Moment(int(self.weighted), ("y",) * ys, p) for p in powers]

    @cached_property
    def moments(self) -> list[Moment]:
        # Residuals about a plane need second moments, and their variance those under w².
        second = [
            Moment(weight, ("y",) * ys, powers)
            for weight in ((1, 2) if self.weighted else (0,))
            for ys in range(3)
            for powers in powers_up_to(self.dims, 2 - ys)
        ]
        count = Moment(0, (), unit(self.dims))
        return list(dict.fromkeys([count, *self.family(0), *self.family(1), *second]))

    @cached_property
    def names(self) -> list[str]:
        return [moment.name for moment in self.moments]

    @cached_property
    def array_size(self) -> int:
        """The doubles that a cell takes when each family is stored as a full tensor."""
        highest = {moment[:2]: 0 for moment in self.moments}
        for moment in self.moments:
            highest[moment[:2]] = max(highest[moment[:2]], *moment.powers)
        return sum(int((power + 1) ** self.dims) for power in highest.values())

    def column(self, ys: int = 0, *axes: int, squared: bool = False) -> str:
        """The name of Σ w yʸˢ times the places along some axes, or of the same under w²."""
        return Moment(self.weighted * (1 + squared), ("y",) * ys, unit(self.dims, *axes)).name

    def position(self, axis: int) -> pl.Expr:
        """The mean place of a cell's rows."""
        return (pl.col(self.column(0, axis)) / pl.col(self.column())).clip(0, 1)

    def widened(self, axis: int, offset: pl.Expr, scale: pl.Expr) -> Iterator[pl.Expr]:
        """The moments after the place along an axis becomes `offset + scale * u`."""
        for moment in self.moments:
            before, power, after = (
                moment.powers[:axis],
                moment.powers[axis],
                moment.powers[axis + 1 :],
            )
            if power:
                yield pl.sum_horizontal(
                    factor * pl.col(moment._replace(powers=(*before, lower, *after)).name)
                    for lower, factor in enumerate(binomial(offset, scale, power))
                ).alias(moment.name)

    def recentred(self, shift: pl.Expr) -> Iterator[pl.Expr]:
        """The moments after y becomes `shift + y`."""
        for moment in self.moments:
            if moment.responses:
                yield pl.sum_horizontal(
                    factor * pl.col(moment._replace(responses=moment.responses[:lower]).name)
                    for lower, factor in enumerate(
                        binomial(shift, pl.lit(1.0), len(moment.responses))
                    )
                ).alias(moment.name)


def binomial(offset: Factor, scale: Factor, power: int) -> list[Factor]:
    """The coefficients of (offset + scale * u) ** power."""
    return [offset ** (power - k) * scale**k * math.comb(power, k) for k in range(power + 1)]


def joined_piece(pieces: Ints, is_first: Bools | bool, is_last: Bools | bool) -> Ints:
    """Where the pieces (left edge, interior, right edge) of a cell go in a wider cell."""
    return np.asarray(1 - ((pieces == 0) & is_first) + ((pieces == 2) & is_last), dtype=np.int64)
