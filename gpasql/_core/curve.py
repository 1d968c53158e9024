"""One fitted curve or surface: the values on its grid, and what is known about the fit."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.warp import Warp

#: One series for each group column, with a value for each curve. Empty if there are no groups.
Keys = tuple[pl.Series, ...]
#: A control's term, estimate and standard error.
Coefficient = tuple[str, float | None, float | None]
Record = TypeVar("Record", bound=Any)
#: A plot shows at most this many groups, those with the most rows.
MOST_DRAWN = 12
#: The values that a model keeps at each grid point. The last is there only if it varies.
VALUES = ("estimate", "se", "weight", "bandwidth")
_PARTS = 40


class ClusterScores(NamedTuple):
    """The clusters' parts in an estimate's error at some places. All groups share their folds."""

    x: Floats
    variance: Floats
    #: By place and fold, in single precision: the parts over the root of the variance.
    directions: Floats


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
    #: For each covariate, the scale on which the grid is even. Empty if that is x's own.
    warps: tuple[Warp, ...] = ()
    #: The data behind a curve, for plots: a row of x, y and a count for each of a few bins. A
    #: surface has its second covariate in place of y.
    means: Floats = field(default_factory=lambda: np.empty((0, 3)))
    #: How many clusters a typical standard error rests on in effect; 0 if rows are independent.
    clusters: int = 0
    coefficients: tuple[Coefficient, ...] = ()
    #: How many clusters there are, or how many folds they were hashed into; 0 if not known.
    all_clusters: int = 0
    #: The values of x with a level of their own: a row of x, estimate, se and rows for each.
    levels: Floats = field(default_factory=lambda: np.empty((0, 4)))
    #: Where the rows lie, for plots: a row of two ends and a count for each of a few bins.
    spans: Floats = field(default_factory=lambda: np.empty((0, 3)))
    #: For each fixed effect, the term from which its other levels are measured.
    references: tuple[str, ...] = ()
    #: What a comparison of groups needs. Under clusters: their parts, along the curve and at its
    #: levels. Under controls: a row of x, and what the overall means add to the estimate and se².
    cluster_scores: ClusterScores | None = None
    level_scores: ClusterScores | None = None
    to_overall: Floats = field(default_factory=lambda: np.empty((0, 3)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.intervals)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def axes(self) -> list[Floats]:
        """The grid's places along each covariate."""
        axes = zip(self.low, self.high, self.shape, strict=True)
        return [self.warp(i).spaced(*axis) for i, axis in enumerate(axes)]

    def bandwidths(self) -> Floats:
        """One covariate's bandwidth at each grid point, whether or not it varies."""
        return np.broadcast_to(self.values.get("bandwidth", self.bandwidth[0]), self.shape)

    def near(self, x: Floats, values: Floats | None = None) -> Floats:
        """The estimate, or other values on one covariate's grid, carried over gaps and ends."""
        values = self.values["estimate"] if values is None else values
        known, warp = ~np.isnan(values), self.warp(0)
        if not (known.any() and len(x)):
            return np.full(len(x), np.nan)
        return np.interp(warp(x), warp(self.axes()[0][known]), values[known])

    def parts(self, axis: int = 0) -> Floats:
        """The edges of the bins of `means`: equal parts of the grid."""
        return self.warp(axis).spaced(self.low[axis], self.high[axis], _PARTS + 1)

    def part_of(self, x: Floats, axis: int = 0) -> Ints:
        """-1 off the grid."""
        on_grid = (x >= self.low[axis]) & (x <= self.high[axis])
        return np.where(on_grid, np.searchsorted(self.parts(axis)[1:-1], x), -1)

    def warp(self, axis: int) -> Warp:
        return self.warps[axis] if self.warps else Warp()


def drawn(curves: Sequence[Curve], most: int = MOST_DRAWN) -> list[int]:
    """The numbers of the curves with the most rows, in their order."""
    return sorted(np.argsort([-curve.rows for curve in curves], kind="stable")[:most].tolist())


def take_keys(keys: Keys, curves: Bools) -> Keys:
    return tuple(column.filter(curves) for column in keys)


def take_curves(record: Record, curves: Bools) -> Record:
    """A dataclass whose arrays and `keys` run over curves, cut down to the chosen ones."""
    fields = vars(record)
    taken = {name: value[curves] for name, value in fields.items() if isinstance(value, np.ndarray)}
    if "keys" in fields:
        return replace(record, keys=take_keys(record.keys, curves), **taken)
    return replace(record, **taken)


def natural(text: str) -> list[tuple[float, str]]:
    """A key that sorts the numbers within text by their size: 1.5, 2, 10, a2, a10."""
    pieces = re.findall(r"((?:^-)?\d+(?:\.\d+)?)|(\D+)", text)
    return [(float(number) if number else math.inf, word) for number, word in pieces]


def group_labels(keys: Keys) -> list[str]:
    """Each group as text, for people to read."""
    columns = (column.cast(pl.String).fill_null("null") for column in keys)
    return ["/".join(values) for values in zip(*columns, strict=True)]
