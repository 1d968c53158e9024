"""One fitted curve or surface: the values on its grid, and what is known about the fit."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats

#: One series for each group column, with a value for each curve. Empty if there are no groups.
Keys = tuple[pl.Series, ...]


@dataclass(frozen=True)
class Curve:
    """Tuples have an entry for each covariate. Grid values run with the last covariate fastest."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    intervals: tuple[int, ...]
    bandwidth: tuple[float, ...]
    rows: int
    beyond: int
    #: The root mean squared leave-one-out error, if any row has a neighbour.
    error: float | None
    #: "estimate", "se" and "weight", and "bandwidth" if that varies.
    values: dict[str, Floats]
    #: One row for each candidate: its bandwidths, and then its mean squared error.
    scores: Floats

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.intervals)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def axes(self) -> list[Floats]:
        """The grid's places along each covariate."""
        return [np.linspace(*axis) for axis in zip(self.low, self.high, self.shape, strict=True)]


def take_keys(keys: Keys, curves: Bools) -> Keys:
    return tuple(column.filter(curves) for column in keys)


def group_labels(keys: Keys) -> list[str]:
    """Each group as text, for people to read."""
    columns = (column.cast(pl.String).fill_null("null") for column in keys)
    return ["/".join(values) for values in zip(*columns, strict=True)]
