"""The occupied cells of a batch of curves, as flat arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from gpasql._cells import moments
from gpasql._cells.moments import Basis
from gpasql._core.arrays import Floats, Ints


@dataclass(frozen=True)
class Spread:
    """For each occupied cell: weight, means, and sums of products about those means."""

    mass: Floats
    place: list[Floats]
    response: Floats
    xx: dict[tuple[int, int], Floats]
    xy: list[Floats]
    yy: Floats


@dataclass(frozen=True)
class Occupied:
    """`table` is sorted by curve, and numbers the curves from 0."""

    table: pl.DataFrame
    basis: Basis

    def column(self, name: str) -> Floats:
        return np.asarray(self.table[name].to_numpy(), dtype=np.float64)

    @cached_property
    def curve(self) -> Ints:
        return self.table["curve"].to_numpy()

    @cached_property
    def rows(self) -> Floats:
        return self.column("n")

    def of(self, curve: int) -> slice:
        """The cells of one curve."""
        return slice(*np.searchsorted(self.curve, [curve, curve + 1]))

    @cached_property
    def cell(self) -> list[Ints]:
        return [self.table[moments.cell(axis)].to_numpy() for axis in range(self.basis.dims)]

    @cached_property
    def piece(self) -> list[Ints | None]:
        names = map(moments.piece, range(self.basis.dims))
        return [self.table[name].to_numpy() if name in self.table else None for name in names]

    @cached_property
    def spread(self) -> Spread:
        return self._spread(self.basis.mass)

    @cached_property
    def squared_spread(self) -> Spread:
        """The spread under squared weights."""
        return self._spread("ww") if self.basis.weighted else self.spread

    def _spread(self, prefix: str) -> Spread:
        def moment(letters: str, *axes: int) -> Floats:
            return self.column(moments.name(prefix + letters, moments.unit(len(along), *axes)))

        along = range(self.basis.dims)
        mass = moment("")
        place = [moment("", axis) / mass for axis in along]
        response = moment("y") / mass
        return Spread(
            mass,
            place,
            response,
            {(i, j): moment("", i, j) - mass * place[i] * place[j] for i in along for j in along},
            [moment("y", axis) - mass * response * place[axis] for axis in along],
            moment("yy") - mass * response * response,
        )
