"""One fitted curve or surface: the values on its grid, and what is known about the fit."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import polars as pl

from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.warp import Warp

#: One series for each group column, with a value for each curve. Empty if there are no groups.
Keys = tuple[pl.Series, ...]
#: A control's term, estimate and standard error.
Coefficient = tuple[str, float | None, float | None]
COEFFICIENT_COLUMNS = {"term": pl.String, "estimate": pl.Float64, "se": pl.Float64}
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


class PointMasses(NamedTuple):
    """One curve's values of x that keep their own means, in order."""

    x: Floats
    estimate: Floats
    se: Floats
    rows: Floats
    #: How far the estimate counts against the smooth's, from 0 to 1. In a finished curve it is 1.
    share: Floats
    #: Σ l², which only a draft knows.
    unit_variance: Floats
    #: The number of the segment along which straight lines join them, or -1.
    line: Ints

    @classmethod
    def finished(cls, x: Floats, estimate: Floats, se: Floats, rows: Floats) -> Self:
        count = len(x)
        return cls(
            x, estimate, se, rows, np.ones(count), np.full(count, np.nan), np.full(count, -1)
        )

    @classmethod
    def none(cls) -> Self:
        return cls.finished(*np.empty((4, 0)))

    @classmethod
    def stacked(cls, parts: Iterable[Self]) -> Self:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def take(self, index: Ints | Bools | slice) -> Self:
        return type(self)._make(values[index] for values in self)


class Dots(NamedTuple):
    """The data behind a curve, in a few bins. A surface has its second covariate in place of y."""

    x: Floats = np.empty(0)
    y: Floats = np.empty(0)
    rows: Floats = np.empty(0)


class Bars(NamedTuple):
    """Where a curve's rows lie, in a few bins."""

    low: Floats = np.empty(0)
    high: Floats = np.empty(0)
    rows: Floats = np.empty(0)


class ToOverall(NamedTuple):
    """At some places, what the controls' overall means would add to a group's estimate and se²."""

    x: Floats = np.empty(0)
    shift: Floats = np.empty(0)
    variance: Floats = np.empty(0)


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
    #: For each covariate, the warp on which the grid is even. Empty if there is none.
    warps: tuple[Warp, ...] = ()
    #: For plots.
    dots: Dots = field(default_factory=Dots)
    bars: Bars = field(default_factory=Bars)
    #: How many clusters a typical standard error rests on in effect; 0 if rows are independent.
    clusters: int = 0
    coefficients: tuple[Coefficient, ...] = ()
    #: How many clusters there are, or how many folds they were hashed into; 0 if not known.
    all_clusters: int = 0
    masses: PointMasses = field(default_factory=PointMasses.none)
    #: For each fixed effect, the term from which its other levels are measured.
    references: tuple[str, ...] = ()
    #: What a comparison of groups needs, under clusters and under controls.
    cluster_scores: ClusterScores | None = None
    mass_scores: ClusterScores | None = None
    to_overall: ToOverall = field(default_factory=ToOverall)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(count + 1 for count in self.intervals)

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    @property
    def keeps_values(self) -> bool:
        """Whether most of its rows lie at point masses."""
        return bool(self.masses.rows.sum() > self.rows / 2)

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
        """The edges of the bins of `dots`: equal parts of the grid."""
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
