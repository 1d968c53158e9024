"""The joint distribution of x and y, as bins whose rows lie evenly between two values of y."""

from typing import NamedTuple, Self

import numpy as np
import polars as pl

from gpasql._core import runs
from gpasql._core.arrays import Bools, Floats, Ints

_GOLDEN = (5**0.5 - 1) / 2
# A slice holds at most this share of the rows in this many bins to either side.
_SLICE, _AROUND = 0.005, 100
# The median of this many rows ignores a few outliers.
_MEDIAN_ROWS = 7


class XYBins(NamedTuple):
    """Each bin's mean x, its least and greatest y, and its Σ w, Σ w² and rows."""

    x: Floats
    least: Floats
    greatest: Floats
    weight: Floats
    squared: Floats
    rows: Floats
    #: From 0 to 1: where to put a bin when it must be one point. Bins side by side take places far
    #: apart, so together they fill their range of y evenly.
    phase: Floats

    @classmethod
    def of(cls, table: pl.DataFrame) -> Self:
        x, least, greatest, w, ww, n = (
            table[name].to_numpy() * 1.0 for name in ("x0", "low1", "high1", "w", "ww", "n")
        )
        along_x = runs.numbered(table["curve"].to_numpy(), table["bin0"].to_numpy())
        return cls(x, least, greatest, w, ww, n, np.asarray(along_x * _GOLDEN % 1))

    @property
    def as_point(self) -> Floats:
        return self.least + self.phase * (self.greatest - self.least)

    def tied_values(self) -> Floats:
        """The values of y that several rows are known to share."""
        is_one_value = self.least == self.greatest
        values, which = np.unique(self.least[is_one_value], return_inverse=True)
        return np.asarray(values[runs.total(which, self.rows[is_one_value], len(values)) > 1])

    def take(self, index: Ints | slice) -> Self:
        return type(self)(*(values[index] for values in self))

    def divided(self) -> tuple[Self, Ints]:
        """With each bin cut into thin slices of y, and the bin that each slice is from."""
        running = np.append(0, np.cumsum(self.rows))
        # The rows of the bins on either side stand for those at one x.
        around = running[np.minimum(np.arange(len(self.x)) + _AROUND, len(self.x))]
        around = around - running[np.maximum(np.arange(len(self.x)) - _AROUND, 0)]
        count = np.where(self.least < self.greatest, np.ceil(self.rows / (_SLICE * around)), 1)
        count = np.minimum(count, self.rows).astype(np.int64)
        source = np.repeat(np.arange(len(count)), count)
        bins = self.take(source)
        number, count = (
            np.arange(count.sum()) - np.repeat(np.cumsum(count) - count, count),
            np.repeat(count, count),
        )
        step = (bins.greatest - bins.least) / count
        least = bins.least + number * step
        return bins._replace(
            least=least,
            greatest=least + step,
            weight=bins.weight / count,
            squared=bins.squared / count,
            rows=bins.rows / count,
        ), source

    def less(self, values: Floats) -> Self:
        return self._replace(least=self.least - values, greatest=self.greatest - values)

    def share_below(self, q: Floats, tied: float) -> Floats:
        """The share of each bin's rows below a value. Rows at that very value count as `tied`."""
        width = self.greatest - self.least
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            share = np.clip((q - self.least) / width, 0, 1)
        return np.where(np.isnan(share), tied, share)

    def in_blocks(self, block: Ints, taus: Floats) -> Floats:
        """Quantiles (τ, block) of y, for blocks numbered from 0. τ may be by block."""
        order = runs.in_order(block, self.least / 2 + self.greatest / 2)
        reached, inside = runs.reaching(block[order], self.weight[order], taus)
        least, greatest = self.least[order[reached]], self.greatest[order[reached]]
        return np.asarray(least + inside * (greatest - least)).T


def median_block_rows(rows: Floats, most_blocks: int) -> Floats:
    """The size of the blocks whose medians show a trend. A small table still gets twenty."""
    return np.maximum(np.minimum(_MEDIAN_ROWS, rows / 20), rows / most_blocks)


def blocks_along_x(run: Ints, rows: Floats, size: Floats, is_alone: Bools) -> Ints:
    """Numbers blocks of about `size` rows in each run of sorted bins of x, which stay whole.

    The bins that are to be alone get the last numbers.
    """
    shared = rows * ~is_alone
    total, passed = runs.total(run, shared), np.cumsum(shared)
    middle = passed - shared / 2 - (passed - shared)[runs.starts(run)][run]
    count = np.maximum(np.floor(total / np.maximum(size, 1)), 1)
    within = np.floor(middle / np.maximum(total, 1)[run] * count[run])
    block = np.empty(len(run), np.int64)
    block[~is_alone] = runs.numbered(run[~is_alone], within[~is_alone])
    block[is_alone] = block[~is_alone].max() + 1 + np.arange(is_alone.sum())
    return block
