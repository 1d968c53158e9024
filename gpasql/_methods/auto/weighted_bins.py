"""Bins as the smoother takes them: weighted, and summed into the cells of their segment."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints
from gpasql._core.lazy import lazy
from gpasql._core.options import Options, Round
from gpasql._methods.auto.segment_axes import SegmentAxes
from gpasql._sums.bin_table import along_x, by_fold
from gpasql._sums.cell_arrays import CellArrays
from gpasql._sums.moments import powers_up_to


@dataclass(frozen=True)
class WeightedBins:
    """The bins of a batch of segments."""

    segment: Ints
    #: By covariate and bin: the place, and the same in cells.
    x: Floats
    t: Floats
    #: Segments, and then the cells along each covariate.
    shape: tuple[int, ...]
    rows: Floats
    #: Σ w and Σ w².
    weight: Floats
    squared: Floats
    #: The mean of y, and the mean square of the rows about it.
    mean: Floats
    spread: Floats
    #: The variance of a row, up to a factor. An infinite one keeps a bin out of the fit.
    variance: Floats
    #: Whether all the rows of a bin share one value of x.
    is_one_value: Bools
    #: The variance of a row, where that need not be estimated.
    known_noise: Floats | None = None
    #: With clusters, Σ w and Σ w y by bin and fold.
    folds: tuple[Floats, Floats] | None = None
    #: Whether each segment is one cycle of a periodic x.
    wraps: bool = False
    #: Whether the curve may follow single values of x. Rows are then left out one at a time.
    follows_values: bool = False

    @classmethod
    def in_segments(
        cls, table: pl.DataFrame, dims: int, cells: int, options: Options
    ) -> tuple[SegmentAxes, Self, Ints]:
        """Also gives the bin of each row of the table. A curve's bins are in order of x."""
        by_x, bin_of = along_x(table) if dims == 1 else (table, np.arange(table.height))
        segments, segment = SegmentAxes.of(by_x, dims, cells, options)
        x = np.array([by_x[f"x{axis}"].to_numpy() for axis in range(dims)])
        rows, w, ww, wy, wwy, wwyy = (
            by_x[name].to_numpy() * 1.0 if name in by_x else np.zeros(by_x.height)
            for name in ("n", "w", "ww", "wy", "wwy", "wwyy")
        )
        mean = wy / w
        bins = cls(
            segment=segment,
            x=x,
            t=np.array(
                [axis.measure(at, segment) for axis, at in zip(segments.axes, x, strict=True)]
            ),
            shape=segments.shape,
            rows=rows,
            weight=w,
            squared=ww,
            mean=mean,
            spread=np.maximum((wwyy - 2 * mean * wwy) / ww + mean**2, 0) * (rows > 1),
            variance=np.ones(by_x.height),
            is_one_value=(by_x["low0"] == by_x["high0"]).to_numpy() & (dims == 1),
            folds=by_fold(table, bin_of),
            wraps=options.wraps,
            follows_values=options.round > Round.USUAL,
        )
        return segments, bins, bin_of

    @classmethod
    def stacked(cls, batches: Sequence[Self]) -> Self:
        """Batches of one shape, as one."""
        first, segments = batches[0], batches[0].shape[0]
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(batch, name) for batch in batches], axis=-1)
            for name in (field.name for field in fields(first))
            if isinstance(getattr(first, name), np.ndarray)
        }
        arrays["segment"] += segments * np.repeat(np.arange(len(batches)), len(first.segment))
        folds = None
        if first.folds is not None:
            weight, total = np.concatenate([batch.folds or () for batch in batches], axis=1)
            folds = weight, total
        shape = segments * len(batches), *first.shape[1:]
        return replace(first, **arrays, shape=shape, folds=folds)

    @property
    def dims(self) -> int:
        return len(self.t)

    @property
    def leaves_out_cells(self) -> bool:
        """A surface's cells are too coarse to be left out whole."""
        return self.dims == 1 and not self.follows_values

    @lazy
    def index(self) -> Ints:
        """Each bin's cell along each covariate."""
        return np.clip(self.t.astype(np.int64), 0, self.shape[1] - 1)

    @lazy
    def cell(self) -> Ints:
        """Each bin's cell, numbered through the whole batch."""
        return np.asarray(np.ravel_multi_index((self.segment, *self.index), self.shape))

    @lazy
    def precision(self) -> Floats:
        """The weight that a bin has in the fit."""
        return self.weight / self.variance

    def by_cell(self, values: Floats) -> Floats:
        return runs.total(self.cell, values, math.prod(self.shape)).reshape(self.shape)

    def by_segment(self, cells: Floats) -> Floats:
        """The totals of some values in cells, shaped to broadcast against those."""
        return np.asarray(cells.sum(axis=tuple(range(1, 1 + self.dims)), keepdims=True))

    def cell_means(self, values: Floats) -> Floats:
        """0 in an empty cell."""
        return runs.ratio(self.by_cell(self.precision * values), self.by_cell(self.precision))

    def moments(self, values: Floats, degree: int) -> Floats:
        """Σ values uᵏ in each cell, as a tensor of `CellArrays`."""
        segments, *cells = self.shape
        tensor = np.zeros([*(n for count in cells for n in (count, 1, degree + 1)), segments])
        products = {(0,) * self.dims: values}
        for powers in powers_up_to(self.dims, degree):
            if any(powers):
                axis = int(np.argmax(powers))
                lower = tuple(power - (i == axis) for i, power in enumerate(powers))
                products[powers] = products[lower] * self.within_cell[axis]
            slot = tuple(part for power in powers for part in (slice(None), 0, power))
            tensor[slot] = np.moveaxis(self.by_cell(products[powers]), 0, -1)
        return tensor

    def as_arrays(self, degree: int) -> CellArrays:
        """The moments for a local polynomial whose kernel is constant within each cell."""
        return replace(
            self.holding(self.moments(self.precision, 2 * degree)),
            response=self.moments(self.precision * self.mean, degree),
            squared_weight=self.moments(self.squared / self.variance**2, 2 * degree),
        )

    def holding(self, moments: Floats) -> CellArrays:
        """Cells that hold only some `moments`, as their weights."""
        totals, dims = moments[(slice(None), slice(None), slice(1)) * self.dims], self.dims
        return CellArrays(
            moments, totals, totals, (0,) * dims, (1,) * dims, (None,) * dims, self.wraps
        )

    def by_fold(self) -> tuple["WeightedBins", "WeightedBins"]:
        """With a segment for each segment and fold: the rows of that fold, and all the others."""
        assert self.folds is not None
        weight, total = self.folds
        count = weight.shape[1]

        def holding(weight: Floats, total: Floats) -> WeightedBins:
            share = (weight / self.weight[:, None]).ravel()
            return replace(
                self,
                segment=(self.segment[:, None] * count + np.arange(count)).ravel(),
                x=self.x.repeat(count, axis=1),
                t=self.t.repeat(count, axis=1),
                shape=(self.shape[0] * count, *self.shape[1:]),
                rows=self.rows.repeat(count) * share,
                weight=weight.ravel(),
                squared=self.squared.repeat(count) * share,
                mean=runs.ratio(total, weight).ravel(),
                spread=self.spread.repeat(count),
                variance=self.variance.repeat(count),
                folds=None,
            )

        others = (sums.sum(axis=1, keepdims=True) - sums for sums in (weight, total))
        return holding(weight, total), holding(*others)

    def at(self, values: Floats) -> Floats:
        """From the nodes, which bound the cells, to the bins."""
        return _from_nodes(values, self.dims, self._nodes)

    @lazy
    def _nodes(self) -> list[tuple[Ints, Floats]]:
        segments, *cells = self.shape
        return nodes_around((segments, *(count + 1 for count in cells)), self.segment, self.t)

    @lazy
    def within_cell(self) -> Floats:
        return self.t - self.index


def nodes_of_cell(u: Floats) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Each node of a cell, and its share in linear interpolation at places u within the cell."""
    for sides in itertools.product((0, 1), repeat=len(u)):
        first, *rest = (place if side else 1 - place for place, side in zip(u, sides, strict=True))
        yield sides, math.prod(rest, start=first)


def interpolated(values: Floats, segment: Ints, t: Floats) -> Floats:
    """Values (..., segment, *nodes), at places t (covariate, place) in given segments."""
    return _from_nodes(values, len(t), nodes_around(values.shape[-1 - len(t) :], segment, t))


def _from_nodes(values: Floats, dims: int, around: list[tuple[Ints, Floats]]) -> Floats:
    flat = values.reshape(*values.shape[: -1 - dims], -1)
    first, *rest = (share * flat.take(node, axis=-1) for node, share in around)
    return sum(rest, first)


def nodes_around(shape: Sequence[int], segment: Ints, t: Floats) -> list[tuple[Ints, Floats]]:
    """For each node of the cells that hold some places: its flat index, and its share."""
    last = np.array(shape[1:])[:, None] - 1
    t = np.clip(t, 0, last)
    index = np.minimum(t.astype(np.int64), last - 1)
    first = np.ravel_multi_index((segment, *index), shape)
    return [
        (first + np.ravel_multi_index((0, *sides), shape), share)
        for sides, share in nodes_of_cell(t - index)
    ]
